"""Two- and three-winding transformers.

PSS/E puts an ideal transformer at each winding, with its ratio t on the bus's base voltage, and
the impedance between them. Two windings make one branch, with ratio t1/t2 and impedance Z·t2².
Three make a star.
"""

import math
from dataclasses import dataclass

from opsbus.formats import caveats
from opsbus.formats.builder import Branch, Bus, Tap
from opsbus.formats.psse import layouts
from opsbus.formats.psse.corrections import Correction, read_correction
from opsbus.formats.psse.equipment import ratings
from opsbus.formats.psse.reading import Reading
from opsbus.formats.psse.records import Record
from opsbus.grid.network import BusKind

_IN_KV, _OF_NOMINAL = 2, 3  # values of CW
_SYSTEM_BASE, _LOSS_AND_MAGNITUDE = 1, 3  # values of CZ
_WINDING_OUT = 4, 2, 3  # the STAT that takes out each winding alone
_OTHER_CONTROLS = {2: "reactive flow", 3: "active flow", 4: "a DC line", 5: "active flow"}


@dataclass
class _Winding:
    record: Record
    bus: Bus
    unit: float  # turns WINDV, RMA and RMI into ratios
    ratio: float


@dataclass
class _Corrected:
    """A transformer that waits for its tables, which come later in the file."""

    head: Record
    windings: list[_Winding]
    impedances: list[complex]
    branches: list[Branch]


class Transformers:
    def __init__(self) -> None:
        self._tables: dict[int, Correction] = {}
        self._corrected: list[_Corrected] = []

    def read(self, reading: Reading, head: Record) -> None:
        reading.lay_out(head, layouts.TRANSFORMER)
        buses = [reading.bus(head, end) for end in ("IJK" if head.whole("K", 0) else "IJ")]
        cw, cz, cm = (_units(reading, head, *code) for code in (("CW", 3), ("CZ", 3), ("CM", 2)))
        measured = reading.continuation(head, layouts.IMPEDANCES)
        pairs = ("1-2", "2-3", "3-1") if len(buses) == 3 else ("1-2",)
        impedances = [_impedance(reading, measured, pair, cz) for pair in pairs]
        windings = [_winding(reading, head, bus, cw) for bus in buses]
        status = head.code("STAT", 1, range(5))
        if len(buses) == 3:
            branches = _star(reading, head, measured, windings, status)
        else:
            if status > 1:
                reading.note(head, "a two-winding transformer has a three-winding one's STAT")
            closed, (first, second) = status in (1, _WINDING_OUT[2]), windings
            branches = [_branch(reading, head, first, second.bus, second.ratio, closed)]
        _set_impedances(branches, windings, impedances)
        magnetising = head.pair("MAG1", "MAG2")
        if cm == 2 and magnetising:
            magnetising = _from_no_load_test(reading, head, measured, windings[0])
        branches[0].from_shunt = magnetising
        reading.case.branches += branches
        reading.identify(head, str(len(buses)), buses, branches[0].circuit, status == 1)
        if any(winding.record.whole("TAB", 0) for winding in windings[: len(branches)]):
            self._corrected.append(_Corrected(head, windings, impedances, branches))

    def read_table(self, reading: Reading, first: Record) -> None:
        number, table = read_correction(reading, first)
        if table.settings:
            self._tables[number] = table

    def correct_impedances(self, reading: Reading) -> None:
        for transformer in self._corrected:
            branches, windings = transformer.branches, transformer.windings
            tapped = windings[: len(branches)]
            if len(branches) == 3 and transformer.head.is_on("ZCOD", 0):
                # The tables scale the measured impedances, by the one winding that moves.
                moving = next((w for w in tapped if w.record.whole("COD", 0)), None)
                factors = [self._factor(reading, w, moving or w) for w in tapped]
                scaled = [z * f for z, f in zip(transformer.impedances, factors, strict=True)]
                _set_impedances(branches, windings, scaled)
            else:
                for branch, winding in zip(branches, tapped, strict=True):
                    branch.impedance *= self._factor(reading, winding, winding)

    def _factor(self, reading: Reading, winding: _Winding, moving: _Winding) -> complex:
        record = winding.record
        if not (number := record.whole("TAB", 0)):
            return 1
        if not (table := self._tables.get(number)):
            reading.note(record, "TAB names a correction table that is not there, and is ignored")
            return 1
        reading.note(record, "an impedance is corrected at its present tap, and then kept")
        mode = abs(moving.record.whole("COD", 0))
        by_angle = (
            mode in (3, 5) or table.settings[0] <= 0 or (not mode and table.looks_like_angles)
        )
        return table.factor(moving.record.real("ANG", 0.0) if by_angle else moving.ratio)


def _units(reading: Reading, head: Record, name: str, most: int) -> int:
    if not head.whole(name, 1):
        reading.note(head, f"a transformer's {name} is 0, and is taken as 1")
        return 1
    return head.code(name, 1, range(1, most + 1))


def _impedance(reading: Reading, measured: Record, pair: str, cz: int) -> complex:
    """On the system's MVA base. The ratios on both sides take care of the voltage base."""
    r, x = measured.real(f"R{pair}", 0.0), measured.real(f"X{pair}")
    if cz == _SYSTEM_BASE:
        return complex(r, x)
    rated_mva = measured.positive(f"SBASE{pair}", reading.case.base_mva)
    if cz == _LOSS_AND_MAGNITUDE:
        r /= 1e6 * rated_mva
        if abs(r) > abs(x):
            raise measured.error(f"the load loss R{pair} is more than impedance X{pair} allows")
        x = math.copysign(math.sqrt(x * x - r * r), x)
    return complex(r, x) * reading.case.base_mva / rated_mva


def _winding(reading: Reading, head: Record, bus: Bus, cw: int) -> _Winding:
    record = reading.records.continuation(head)
    reading.lay_out(record, layouts.winding(record, reading.version))
    if cw != _IN_KV:
        unit = _nominal_ratio(record, bus) if cw == _OF_NOMINAL else 1.0
        return _Winding(record, bus, unit, unit * record.positive("WINDV", 1.0))
    if (base_kv := bus.base_kv) < 1e-6:
        if (base_kv := record.real("NOMV", 0.0)) < 1e-6:
            raise record.error(f"WINDV is in kV, but bus {bus.id} has no base kV, and NOMV is 0")
        reading.note(record, "a winding's bus has no base kV, so NOMV is taken for it")
    return _Winding(record, bus, 1 / base_kv, record.positive("WINDV", base_kv) / base_kv)


def _nominal_ratio(record: Record, bus: Bus) -> float:
    is_known = record.real("NOMV", 0.0) and bus.base_kv >= 1e-6
    return record.positive("NOMV") / bus.base_kv if is_known else 1.0


def _from_no_load_test(
    reading: Reading, head: Record, measured: Record, first: _Winding
) -> complex:
    """MAG1 is the loss in watts, and MAG2 the current on the winding's own bases."""
    base = reading.case.base_mva
    conductance = head.real("MAG1", 0.0) / (1e6 * base)
    magnitude = head.real("MAG2", 0.0) * measured.positive("SBASE1-2", base) / base
    if 0 < abs(magnitude) < conductance:
        reading.note(head, "an exciting current is too small for its loss, so only the loss counts")
    susceptance = -math.sqrt(max(magnitude**2 - conductance**2, 0))
    return complex(conductance, susceptance) / _nominal_ratio(first.record, first.bus) ** 2


def _star(
    reading: Reading, head: Record, measured: Record, windings: list[_Winding], status: int
) -> list[Branch]:
    star = reading.add_star(head, windings[0].bus, f"{head.text('NAME')} star".strip())
    star.vm, star.va = measured.real("VMSTAR", 1.0), math.radians(measured.real("ANSTAR", 0.0))
    closed = [status not in (0, out) for out in _WINDING_OUT]
    ends = [winding.bus for winding, on in zip(windings, closed, strict=True) if on]
    if all(bus.kind == BusKind.ISOLATED for bus in ends):
        star.kind = BusKind.ISOLATED
    return [
        _branch(reading, head, w, star, 1.0, on) for w, on in zip(windings, closed, strict=True)
    ]


def _branch(
    reading: Reading, head: Record, winding: _Winding, end: Bus, end_ratio: float, closed: bool
) -> Branch:
    record, base = winding.record, reading.case.base_mva
    names = head.text("CKT", "1"), head.text("NAME")
    branch = Branch(head.line, winding.bus.id, end.id, 0j, *names, is_transformer=True)
    branch.ratio, branch.shift = winding.ratio / end_ratio, math.radians(record.real("ANG", 0.0))
    branch.rate_a, branch.rate_b, branch.rate_c = [mva / base for mva in ratings(record)]
    branch.rating_is_current = reading.transformers_rated_by_current
    branch.closed = closed
    mode = record.code("COD", 0, range(-5, 6))  # negative if the control is switched off
    if mode == 1:
        branch.tap = _tap(reading, winding, end_ratio)
    elif mode > 1 and closed:
        reading.note(record, f"a transformer that controls {_OTHER_CONTROLS[mode]} is fixed")
        reading.case.caveat(caveats.FLOW_CONTROLS)
    return branch


def _tap(reading: Reading, winding: _Winding, end_ratio: float) -> Tap | None:
    record = winding.record
    if not (watched := reading.watched_bus(record, "CONT")):
        reading.note(record, "a tap changer without a bus to control is fixed")
        return None
    if record.pair("CR", "CX"):
        reading.note(record, "a tap changer's load drop compensation is ignored")
    least, most = (
        record.real(name, ratio / winding.unit) * winding.unit / end_ratio
        for name, ratio in (("RMI", 0.9), ("RMA", 1.1))
    )
    positions = record.whole("NTP", 33)
    step = (most - least) / (positions - 1) if positions > 1 else 0.0
    return Tap(watched.id, record.real("VMI", 0.9), record.real("VMA", 1.1), least, most, step)


def _set_impedances(branches: list[Branch], windings: list[_Winding], z: list[complex]) -> None:
    if len(branches) == 1:
        branches[0].impedance = z[0] * windings[1].ratio ** 2
        return
    for leg, branch in enumerate(branches):
        branch.impedance = (z[leg] + z[leg - 1] - z[leg - 2]) / 2
