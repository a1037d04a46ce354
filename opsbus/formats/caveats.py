"""What a case file lacks or hides that could change a verdict.

Each caveat is a clause that follows "secure, but". Those about stand-ins for missing limits are
counted again whenever a supplement supplies some of the limits.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opsbus.arrays import Bools, Floats
from opsbus.grid.network import BusKind, Network

CUT_SHORT = "the file may be cut short"

_MOST_NAMED = 3
_LARGEST_UNIT = 1e6  # per unit; it stands for one without a limit

Supplied = Mapping[str, Iterable[int]]  # by a supplement's column, the positions that it fills


class Caveat(NamedTuple):
    """A clause with a place for a number of things."""

    clause: str
    one: str
    many: str = ""  # if it is not `one` with an s

    def of(self, count: int) -> str:
        noun = self.one if count == 1 else self.many or f"{self.one}s"
        return self.clause.format(f"{count:,} {noun}")

    def count_in(self, text: str) -> int:
        """0 if the text is another caveat."""
        for number in re.findall(r"\d[\d,]{0,15}", text):
            count = int(number.replace(",", ""))
            if self.of(count) == text:
                return count
        return 0


DC_LINKS = Caveat("fixed MW and Mvar stand in for {}", "DC link")
DC_OUT_OF_REACH = Caveat("the AC voltage is too low for the schedule of {}", "DC link")
FACTS_DEVICES = Caveat("fixed MW and Mvar stand in for {}", "FACTS device")
INDUCTION_MACHINES = Caveat("a constant load stands in for {}", "induction machine")
GNE_DEVICES = Caveat("the power of {} is left out", "GNE device")
FLOW_CONTROLS = Caveat("the flow control of {} is not applied", "branch", "branches")
MULTI_SECTION_LINES = Caveat("the sections of {} are separate outages", "multi-section line")
SWITCHES_AT_ODDS = Caveat("substation switches contradict the topology at {}", "bus", "buses")
SVC_SLOPES = Caveat("the slope of {} is left out", "SVC")
STEP_UPS = Caveat("the step-up reactance of {} is left out", "generator group")
EQUIPMENT_RATINGS = Caveat("a lower equipment rating is not applied on {}", "branch", "branches")
CAPABILITY_CURVES = Caveat("the capability curve is not applied to {}", "unit")
ANGLE_LIMITS = Caveat("only an OPF applies the angle limits of {}", "branch", "branches")
PARTICIPATION = "lost generation is shared by Pmax, not by the file's participation factors"


def unread(parts: Iterable[str]) -> list[str]:
    """One caveat for all the parts of a file that are not read, or none."""
    names = list(dict.fromkeys(parts))
    if not names:
        return []
    if len(names) > _MOST_NAMED + 1:
        names[_MOST_NAMED:] = [f"{len(names) - _MOST_NAMED} more parts"]
    if len(names) == 1:
        return [f"the file's {names[0]} is not read"]
    return [f"the file's {', '.join(names[:-1])} and {names[-1]} are not read"]


def are_in_proportion(factors: Floats, p_max: Floats) -> bool:
    """Whether participation factors, if there are any, share a loss as Pmax does."""
    if not factors.any():
        return True
    sizes = p_max.clip(0, _LARGEST_UNIT)
    gaps = abs(factors * sizes.sum() - sizes * factors.sum())
    return bool((gaps <= 0.01 * factors.sum() * sizes.sum()).all())


class StandIn(NamedTuple):
    """A value that takes the place of a limit which the file does not give."""

    caveat: Caveat
    find: Callable[[Network, Supplied], Bools]  # the elements that may still have it

    def caveats(self, network: Network) -> list[str]:
        count = int(self.find(network, {}).sum())
        return [self.caveat.of(count)] if count else []


def assumed_band(low: float, high: float) -> StandIn:
    clause = f"the file has no voltage limits for {{}}, so {low:g} to {high:g} pu is assumed"
    return _band(clause, low, high)


def _band(clause: str, low: float, high: float) -> StandIn:
    def find(network: Network, supplied: Supplied) -> Bools:
        buses = network.buses
        lacks_low = _unsupplied(buses.vm_min == low, supplied, "vm_min_pu")
        lacks_high = _unsupplied(buses.vm_max == high, supplied, "vm_max_pu")
        lacking: Bools = (lacks_low | lacks_high) & (buses.kind != BusKind.ISOLATED)
        return lacking

    return StandIn(Caveat(clause, "bus", "buses"), find)


def _with_pandapower_ratings(network: Network, supplied: Supplied) -> Bools:
    """Without `max_loading_percent`, it writes 100 MVA. Older releases fill in 250 MVA."""
    branches = network.branches
    normal = branches.rate_a * network.base_mva
    emergency = branches.rate_c * network.base_mva
    is_round = np.isclose(normal, 100) | (np.isclose(normal, 250) & np.isclose(emergency, 250))
    lacks_normal = _unsupplied(is_round, supplied, "rate_a_mva")
    lacks_emergency = _unsupplied(np.isclose(emergency, 250), supplied, "rate_c_mva")
    return lacks_normal | lacks_emergency


def _unsupplied(is_stand_in: Bools, supplied: Supplied, column: str) -> Bools:
    left = is_stand_in.copy()
    left[list(supplied.get(column, ()))] = False
    return left


USUAL_BAND = 0.9, 1.1
ANAREDE_BAND = 0.8, 1.2
PANDAPOWER_BANDS = _band("the voltage limits of {} are pandapower's placeholders", 0.0, 2.0)
PANDAPOWER_RATINGS = StandIn(
    Caveat("the ratings of {} are pandapower's placeholders, NOT REAL ONES", "branch", "branches"),
    _with_pandapower_ratings,
)
_STAND_INS = (
    assumed_band(*USUAL_BAND),
    assumed_band(*ANAREDE_BAND),
    PANDAPOWER_BANDS,
    PANDAPOWER_RATINGS,
)


def recounted(network: Network, supplied: Supplied) -> Network:
    """Without the caveats whose stand-ins have all been replaced, and with the others' counts."""
    texts = (_recounted(text, network, supplied) for text in network.caveats)
    return replace(network, caveats=tuple(dict.fromkeys(filter(None, texts))))


def _recounted(text: str, network: Network, supplied: Supplied) -> str:
    for stand_in in _STAND_INS:
        before = stand_in.caveat.count_in(text)
        if before:
            # A file may state the very value that stands in elsewhere, so the count cannot grow.
            left = min(before, int(stand_in.find(network, supplied).sum()))
            return stand_in.caveat.of(left) if left else ""
    return text
