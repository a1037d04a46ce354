"""What a MATPOWER case holds or lacks that could change a verdict, and is not in the model."""

import re

import numpy as np

from opsbus.formats import caveats
from opsbus.formats.matlab_value import Value
from opsbus.formats.matpower_columns import GEN_UNUSED
from opsbus.formats.matpower_extras import CAVEATS
from opsbus.grid.network import Branches, Generators, Network

# Costs, plans, maps and labels. Any other field that is not read may hold a device or a limit.
_HARMLESS = re.compile(
    r"dclinecost|N|Cw|H|fparm|softlims|ne_branch|.*(?:name|coord|geo|label|location|descr).*"
)
_MEANINGS = {"if": "mpc.if (interface limits)"}
_PANDAPOWER_FIELDS = {"bus_dc", "branch_dc", "tcsc", "ssc", "branch_g"}


def caveats_of(network: Network, fields: dict[str, Value], unread: list[Value]) -> list[str]:
    found = []
    if _is_from_pandapower(network, fields):
        found += caveats.PANDAPOWER_RATINGS.caveats(network)
        found += caveats.PANDAPOWER_BANDS.caveats(network)
    parts = [value.name.partition(".")[0] for value in unread if _may_matter(value)]
    found += caveats.unread(_MEANINGS.get(part, f"mpc.{part}") for part in parts)
    counts = {
        caveats.CAPABILITY_CURVES: _count_capability_curves(network),
        caveats.ANGLE_LIMITS: _count_angle_limits(network.branches),
    }
    found += [caveat.of(count) for caveat, count in counts.items() if count]
    if _has_own_participation(network.generators):
        found.append(caveats.PARTICIPATION)
    return found


def _is_from_pandapower(network: Network, fields: dict[str, Value]) -> bool:
    """A copy that another program has saved again keeps only the band of 0 to 2 pu."""
    if CAVEATS in fields:  # which has the count, less what a supplement has supplied
        return False
    has_its_band = ((network.buses.vm_min == 0) & (network.buses.vm_max == 2)).any()
    has_its_state = "internal" in fields and "order" not in fields
    return bool(has_its_band or has_its_state or _PANDAPOWER_FIELDS & fields.keys())


def _may_matter(value: Value) -> bool:
    is_text = value.words not in ([], [["?"]])  # the second is a struct in a .mat file
    is_label = is_text and len(value.words) == 1 and len(value.words[0]) == 1
    return not is_label and not _HARMLESS.fullmatch(value.name.partition(".")[0])


def _count_capability_curves(network: Network) -> int:
    """Those that cut into their unit's Mvar range."""
    units = network.generators
    curve = np.nan_to_num(units.unused_columns[:, :6]) / network.base_mva
    p1, p2, q1_min, q1_max, q2_min, q2_max = curve.T
    cuts = (np.minimum(q1_max, q2_max) < units.q_max) | (np.maximum(q1_min, q2_min) > units.q_min)
    return int((cuts & (p1 != p2)).sum())


def _count_angle_limits(branches: Branches) -> int:
    """Some files write 180 degrees for no limit."""
    return int(((branches.angle_min > -np.pi) | (branches.angle_max < np.pi)).sum())


def _has_own_participation(units: Generators) -> bool:
    factors = np.nan_to_num(units.unused_columns[:, GEN_UNUSED.index("apf")])
    return not caveats.are_in_proportion(factors, units.p_max)
