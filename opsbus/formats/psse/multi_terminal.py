"""Multi-terminal DC lines: a small DC grid is solved for each converter's voltage and current."""

import numpy as np

from opsbus.arrays import Floats
from opsbus.formats import caveats
from opsbus.formats.dc_line import LEAST_VOLTAGE_SHARE, note_low_voltage
from opsbus.formats.psse import layouts
from opsbus.formats.psse.converters import ceiling, connect_converter
from opsbus.formats.psse.dc_links import BLOCKED, BY_POWER, is_cut_off
from opsbus.formats.psse.reading import Reading
from opsbus.formats.psse.records import Record

_COUNTS = range(101)  # PSS/E allows 20
_LEAST_OHMS = 1e-5


def read_multi_terminal(reading: Reading, head: Record) -> None:
    reading.lay_out(head, layouts.MULTI_TERMINAL)
    branch = layouts.DC_BRANCH if reading.version > 30 else layouts.DC_BRANCH_30
    parts = (
        ("NCONV", layouts.MULTI_TERMINAL_CONVERTER),
        ("NDCBS", layouts.DC_BUS),
        ("NDCLN", branch),
    )
    converters, buses, branches = (
        [reading.continuation(head, layout) for _ in range(head.code(count, None, _COUNTS))]
        for count, layout in parts
    )
    if head.code("MDC", BLOCKED, range(3)) == BLOCKED or is_cut_off(
        reading, head, converters, "IB"
    ):
        return
    places = {bus.whole("IDC"): place for place, bus in enumerate(buses)}
    poles, conductance = _poles(converters, buses, places), _conductance(buses, branches, places)
    kv, ka = _within_ceilings(reading, head, converters, poles, conductance)
    for converter, dc_kv, dc_ka in zip(converters, kv.tolist(), ka.tolist(), strict=True):
        connect_converter(reading, converter, dc_kv, dc_ka)
    reading.note(head, "a multi-terminal DC line is a fixed injection at each converter")
    reading.case.caveat(caveats.DC_LINKS)


def _within_ceilings(
    reading: Reading, head: Record, converters: list[Record], poles: Floats, conductance: Floats
) -> tuple[Floats, Floats]:
    """A pole's voltage is lowered until each of its converters can reach its own."""
    shares = np.ones(len(converters))  # of the scheduled voltage
    scheduled = _solve(head, converters, poles, conductance, shares)
    if scheduled is None:
        raise head.error("the DC line's schedule has no solution")
    is_negative = np.array([converter.whole("CNVCOD", 1) < 0 for converter in converters])
    state: tuple[Floats, Floats] | None = scheduled
    for _ in range(100):
        if state is None or shares.min() < LEAST_VOLTAGE_SHARE:
            break
        kv, ka = state
        most_kv = [_most_kv(reading, *pair) for pair in zip(converters, ka, strict=True)]
        room = np.array(most_kv) / kv
        if room.min() > 1 - 1e-9:
            if shares.min() < 1:
                note_low_voltage(reading.case, head.line, is_solved=True)
            return state
        for pole in (is_negative, ~is_negative):
            shares[pole] *= room[pole].min(initial=1)
        state = _solve(head, converters, poles, conductance, shares)
    note_low_voltage(reading.case, head.line, is_solved=False)
    return scheduled


def _most_kv(reading: Reading, converter: Record, ka: float) -> float:
    return ceiling(reading, converter, is_rectifier=ka > 0).kv(abs(ka)) if ka else np.inf


def _across(record: Record, first: str, second: str, places: dict[int, int]) -> Floats:
    """Gives the voltage between two DC buses. Bus 0 is the ground."""
    row = np.zeros(max(places.values(), default=-1) + 1)
    for name, sign in ((first, 1), (second, -1)):
        if number := abs(record.whole(name, 0)):
            if number not in places:
                raise record.error(f"the line has no DC bus {number}")
            row[places[number]] += sign
    return row


def _poles(converters: list[Record], buses: list[Record], places: dict[int, int]) -> Floats:
    by_ac_bus, rows = {bus.whole("IB", 0): bus for bus in buses}, []
    for converter in converters:
        if not (bus := by_ac_bus.get(converter.whole("IB"))):
            raise converter.error("no DC bus names this converter's bus")
        polarity = -1 if converter.whole("CNVCOD", 1) < 0 else 1
        rows.append(polarity * _across(bus, "IDC", "IDC2", places))
    return np.array(rows)


def _conductance(buses: list[Record], branches: list[Record], places: dict[int, int]) -> Floats:
    returns = {bus.whole("IDC2", 0) for bus in buses}
    paths = [(_across(branch, "IDC", "JDC", places), branch.real("RDC")) for branch in branches]
    paths += [
        (_across(bus, "IDC", "", places), bus.real("RGRND", 0.0))
        for bus in buses
        if bus.whole("IDC") in returns
    ]
    matrix = np.eye(len(buses)) * 1e-9  # so that a bus with nothing on it has a voltage
    for row, ohms in paths:
        matrix += np.outer(row, row) / max(ohms, _LEAST_OHMS)
    return matrix


def _solve(
    head: Record, converters: list[Record], poles: Floats, conductance: Floats, shares: Floats
) -> tuple[Floats, Floats] | None:
    """One converter on each pole holds a share of its voltage; the others their orders."""
    holders = head.whole("VCONV"), head.whole("VCONVN", 0)
    holds = np.array([converter.whole("IB") in holders for converter in converters], bool)
    if not holds.any():
        raise head.error("VCONV is not the bus of one of the line's converters")
    order = np.array([converter.real("SETVL") for converter in converters])
    held_kv, count = abs(order * shares)[holds], len(conductance)
    matrix = np.block([[conductance, -poles[holds].T], [poles[holds], np.zeros([holds.sum()] * 2)]])
    kv = np.full(len(converters), held_kv.max())
    for _ in range(100):
        if not 1e-6 < kv.min() <= kv.max() < 1e6:
            break
        ka = np.where(holds, 0, order / (kv if head.whole("MDC") == BY_POWER else 1000))
        try:
            found = np.linalg.solve(matrix, np.concatenate([ka @ poles, held_kv]))
        except np.linalg.LinAlgError:
            break
        ka[holds], before, kv = found[count:], kv, poles @ found[:count]
        if abs(kv - before).max() < 1e-7 and abs(ka).max() < 1e6:
            return kv, ka
    return None
