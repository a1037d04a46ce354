"""Two-terminal and VSC DC lines, as the fixed injections that their schedules ask for."""

import math

from opsbus.formats.psse import layouts
from opsbus.formats.psse.converters import connect_converter
from opsbus.formats.psse.generators import reactive_at_power_factor
from opsbus.formats.psse.reading import Reading, Unstated
from opsbus.formats.psse.records import Record
from opsbus.grid.network import BusKind

BLOCKED, BY_POWER = 0, 1  # values of MDC

_HOLDS_VOLTAGE, _HOLDS_POWER = 1, 2  # values of a VSC's TYPE
_OVERLOADED = "the DC line cannot carry its schedule at its voltage"


def read_two_terminal(reading: Reading, head: Record) -> None:
    reading.lay_out(head, layouts.TWO_TERMINAL)
    rectifier, inverter = ends = [reading.records.continuation(head) for _ in range(2)]
    for end in ends:
        reading.lay_out(end, layouts.converter(end, reading.version))
    mode = head.code("MDC", BLOCKED, range(3))
    if mode == BLOCKED or is_cut_off(reading, head, ends, "IB"):
        return
    r, compounding = head.real("RDC"), head.real("RCOMP", 0.0)
    order, scheduled_kv = head.real("SETVL"), head.positive("VSCHD")
    if mode == BY_POWER:  # at the rectifier, or if it is negative at the inverter
        ka = _current(abs(order), scheduled_kv, r * (order > 0) - compounding)
        if ka is None:
            raise head.error(_OVERLOADED)
        if scheduled_kv - compounding * ka < head.real("VCMOD", 0.0):
            ka = abs(order) / scheduled_kv
    else:
        ka = abs(order) / 1000
    if (inverter_kv := scheduled_kv - compounding * ka) <= 0:
        raise head.error(_OVERLOADED)
    connect_converter(reading, rectifier, inverter_kv + r * ka, ka)
    connect_converter(reading, inverter, inverter_kv, -ka)
    reading.note(head, "a two-terminal DC line is a fixed injection at each end")


def read_vsc(reading: Reading, head: Record) -> None:
    reading.lay_out(head, layouts.VSC)
    ends = [reading.continuation(head, layouts.VSC_CONVERTER) for _ in range(2)]
    ends = [end for end in ends if end.code("TYPE", None, range(3))]
    if not head.is_on("MDC") or not ends or is_cut_off(reading, head, ends, "IBUS"):
        return
    ends.sort(key=lambda end: end.whole("TYPE"))
    if len(ends) == 1:
        injections = [-_loss_mw(ends[0], 0)]
    elif [end.whole("TYPE") for end in ends] == [_HOLDS_VOLTAGE, _HOLDS_POWER]:
        injections = _vsc_injections(reading, head, *ends)
    else:
        raise head.error("one converter must hold the DC voltage (TYPE 1), and one the power")
    base = reading.case.base_mva
    for end, mw in zip(ends, injections, strict=True):
        bus = reading.bus(end, "IBUS")
        bus.link += mw / base
        if end.code("MODE", 1, (1, 2)) == 2:
            bus.link += 1j * reactive_at_power_factor(mw / base, end, "ACSET")
        else:
            limits = sorted((end.limit("MINQ", -9999.0) / base, end.limit("MAXQ", 9999.0) / base))
            what = "the Mvar of a VSC that controls voltage"
            reading.unstated.append(Unstated(end.line, bus, what, "0", limits[0], limits[1]))
        if 0 < end.real("SMAX", 0.0) < abs(mw):
            reading.note(end, "a VSC is scheduled above its rating, and is not cut back")
    reading.note(head, "a VSC DC line is a fixed injection at each end")


def is_cut_off(reading: Reading, head: Record, ends: list[Record], bus_field: str) -> bool:
    buses = [reading.bus(end, bus_field) for end in ends]
    if cut_off := any(bus.kind == BusKind.ISOLATED for bus in buses):
        reading.note(head, "a DC line with a converter on a disconnected bus is blocked")
    return cut_off


def _current(mw: float, kv: float, ohms: float) -> float | None:
    """The smaller root of mw = (kv + ohms·I)·I."""
    if (discriminant := kv**2 + 4 * ohms * mw) < 0:
        return None
    return 2 * mw / (kv + math.sqrt(discriminant))


def _vsc_injections(
    reading: Reading, head: Record, holding: Record, scheduled: Record
) -> list[float]:
    """The MW into the AC grid at each end. The current runs towards the scheduled one."""
    kv, mw, ka = holding.positive("DCSET"), scheduled.real("DCSET"), 0.0
    for _ in range(20):  # the loss depends on the current, but little
        found = _current(mw + _loss_mw(scheduled, ka), kv, -head.real("RDC", 0.0))
        if found is None or abs(found) > 1e6:
            reading.note(head, f"{_OVERLOADED}, so it is taken to have no losses")
            return [-mw, mw]
        ka = found
    return [-kv * ka - _loss_mw(holding, ka), mw]


def _loss_mw(end: Record, ka: float) -> float:
    kw = end.real("ALOSS", 0.0) + end.real("BLOSS", 0.0) * 1000 * abs(ka)
    return max(kw, end.real("MINLOSS", 0.0)) / 1000
