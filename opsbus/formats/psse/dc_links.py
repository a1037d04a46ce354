"""Two-terminal and VSC DC lines, as the fixed injections that their schedules ask for."""

import math

from opsbus.formats import caveats
from opsbus.formats.dc_line import (
    Characteristic,
    DcState,
    Order,
    current_for,
    limited_state,
    note_low_voltage,
)
from opsbus.formats.psse import layouts
from opsbus.formats.psse.converters import ceiling, connect_converter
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
    r = head.real("RDC")
    state = _scheduled_state(head)
    if state.ka:
        own = ceiling(reading, rectifier, is_rectifier=True)
        at_inverter = Characteristic(own.no_load_kv, own.ohms + r)
        limited = _state(head, at_inverter, ceiling(reading, inverter, is_rectifier=False))
        if limited != state:
            note_low_voltage(reading.case, head.line, is_solved=limited is not None)
        state = limited or state
    connect_converter(reading, rectifier, state.inverter_kv + r * state.ka, state.ka)
    connect_converter(reading, inverter, state.inverter_kv, -state.ka)
    reading.note(head, "a two-terminal DC line is a fixed injection at each end")
    reading.case.caveat(caveats.DC_LINKS)


def _schedule(head: Record) -> Characteristic:
    return Characteristic(head.positive("VSCHD"), head.real("RCOMP", 0.0))


def _order(head: Record, *ceilings: Characteristic) -> Order:
    """A power is the rectifier's, or if it is negative the inverter's."""
    value = head.real("SETVL")
    if head.whole("MDC") != BY_POWER:
        return Order(abs(value) / 1000)
    order = Order(abs(value), is_power=True, ohms=head.real("RDC") * (value > 0))
    lines = _schedule(head), *ceilings
    ka = max(map(order.ka, lines))
    switch_kv = head.real("VCMOD", 0.0)
    if switch_kv and (math.isinf(ka) or min(line.kv(ka) for line in lines) < switch_kv):
        return Order(abs(value) / head.positive("VSCHD"))
    return order


def _scheduled_state(head: Record) -> DcState:
    ka = _order(head).ka(_schedule(head))
    if math.isinf(ka) or _schedule(head).kv(ka) <= 0:
        raise head.error(_OVERLOADED)
    return DcState(_schedule(head).kv(ka), ka)


def _state(head: Record, rectifier: Characteristic, inverter: Characteristic) -> DcState | None:
    order = _order(head, rectifier, inverter)
    return limited_state(order, _schedule(head), rectifier, inverter, head.real("DELTI", 0.0))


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
    reading.case.caveat(caveats.DC_LINKS)


def is_cut_off(reading: Reading, head: Record, ends: list[Record], bus_field: str) -> bool:
    buses = [reading.bus(end, bus_field) for end in ends]
    if cut_off := any(bus.kind == BusKind.ISOLATED for bus in buses):
        reading.note(head, "a DC line with a converter on a disconnected bus is blocked")
    return cut_off


def _vsc_injections(
    reading: Reading, head: Record, holding: Record, scheduled: Record
) -> list[float]:
    """The MW into the AC grid at each end. The current runs towards the scheduled one."""
    kv, mw, ka = holding.positive("DCSET"), scheduled.real("DCSET"), 0.0
    for _ in range(20):  # the loss depends on the current, but little
        found = current_for(mw + _loss_mw(scheduled, ka), kv, -head.real("RDC", 0.0))
        if found is None or abs(found) > 1e6:
            reading.note(head, f"{_OVERLOADED}, so it is taken to have no losses")
            return [-mw, mw]
        ka = found
    return [-kv * ka - _loss_mw(holding, ka), mw]


def _loss_mw(end: Record, ka: float) -> float:
    kw = end.real("ALOSS", 0.0) + end.real("BLOSS", 0.0) * 1000 * abs(ka)
    return max(kw, end.real("MINLOSS", 0.0)) / 1000
