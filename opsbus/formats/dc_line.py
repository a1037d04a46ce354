"""The voltage and current of a line-commutated DC line, in kV, kA, ohms and MW.

At its least tap and angle, a converter gives the most DC voltage that its AC voltage allows. That
ceiling falls in a straight line as the current rises, and so does the scheduled voltage. The DC
line runs on the lowest of the three lines. Where that is the rectifier's, the inverter takes over
the control of the current, and holds it a margin below the order.
"""

import math
from typing import NamedTuple

from opsbus.formats import caveats
from opsbus.formats.builder import CaseBuilder

LEAST_VOLTAGE_SHARE = 0.5  # of the schedule; real controls would cut the order long before this


class Characteristic(NamedTuple):
    """A DC voltage at the inverter's end, against the current."""

    no_load_kv: float
    ohms: float

    def kv(self, ka: float) -> float:
        return self.no_load_kv - self.ohms * ka


NO_CEILING = Characteristic(math.inf, 0.0)


class Order(NamedTuple):
    """A power or a current."""

    value: float
    is_power: bool = False
    ohms: float = 0.0  # from the inverter to where the power is measured

    def ka(self, voltage: Characteristic) -> float:
        """The current that meets the order on this characteristic; infinite if none does."""
        if not self.is_power:
            return self.value
        ka = current_for(self.value, voltage.no_load_kv, self.ohms - voltage.ohms)
        return math.inf if ka is None else ka


class DcState(NamedTuple):
    inverter_kv: float
    ka: float


def current_for(mw: float, kv: float, ohms: float) -> float | None:
    """The smaller root of mw = (kv + ohms·I)·I."""
    discriminant = kv**2 + 4 * ohms * mw
    if discriminant < 0:
        return None
    return 2 * mw / (kv + math.sqrt(discriminant))


def limited_state(
    order: Order,
    scheduled: Characteristic,
    rectifier: Characteristic,
    inverter: Characteristic,
    margin: float,
) -> DcState | None:
    """None if the converters cannot come near the schedule. `margin` is a share of the order."""
    lines = scheduled, rectifier, inverter

    def shortfall(ka: float) -> float:
        """How far the rectifier's ceiling is below the voltage that the inverter would hold."""
        return min(scheduled.kv(ka), inverter.kv(ka)) - rectifier.kv(ka)

    ka = max(order.ka(line) for line in lines)
    if math.isinf(ka):
        return None
    if shortfall(ka) > 0:
        reduced = order._replace(value=order.value * (1 - min(max(margin, 0), 1)))
        least_ka = max(reduced.ka(line) for line in lines)
        # Within the margin, the current settles where the two converters' lines cross.
        spare = max(-shortfall(least_ka), 0)
        ka = least_ka + (ka - least_ka) * spare / (spare + shortfall(ka))
    kv = min(line.kv(ka) for line in lines)
    return DcState(kv, ka) if kv > LEAST_VOLTAGE_SHARE * scheduled.no_load_kv else None


def note_low_voltage(case: CaseBuilder, line: int, *, is_solved: bool) -> None:
    if is_solved:
        case.note(line, "a converter is at its least tap and angle, so the DC voltage is lowered")
    else:
        case.note(line, "a DC link keeps its schedule, though its converters cannot reach it")
        case.caveat(caveats.DC_OUT_OF_REACH)
