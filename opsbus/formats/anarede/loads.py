"""Loads, and how they vary with the voltage."""

from bisect import bisect_left, bisect_right
from functools import cached_property

from opsbus.formats.anarede.buses import PLAUSIBLE_VM
from opsbus.formats.anarede.records import Record
from opsbus.formats.anarede.tables import ADD, ELIMINATE, Tables, operation
from opsbus.formats.builder import Bus, CaseBuilder

Shares = tuple[float, ...]  # A, B, C and D: the percentages of P, then of Q, that go by V and by V²


def add_loads(tables: Tables, records: list[Record]) -> None:
    case, shares = tables.case, _shares_by_bus(tables)
    for record in records:
        bus = case.buses[record.whole("No")]
        load = complex(record.real("Pl"), record.real("Ql"))
        _add_load(case, bus, record, load, shares.get(bus.id, ()))
    for bus, record in tables.at_buses("DCAI", "Gr"):
        running = record.whole("UOp", record.whole("U", 1)) * record.is_on
        load = running * complex(record.real("P"), record.real("Q"))
        _add_load(case, bus, record, load, tuple(map(record.real, "ABCD")))
    for bus, record in tables.at_buses("DINJ"):
        bus.constant_power -= complex(record.real("Pinj"), record.real("Qinj")) / case.base_mva
        bus.shunt += 1j * record.real("SHfic") / case.base_mva
        case.note(record.line, "an equivalent injection (DINJ) is taken off its bus's load")


def _add_load(case: CaseBuilder, bus: Bus, record: Record, load: complex, shares: Shares) -> None:
    load /= case.base_mva
    if not load or not any(shares):
        bus.constant_power += load
        return
    measured_at = record.real("Vf") or 1.0
    if not PLAUSIBLE_VM[0] <= measured_at <= PLAUSIBLE_VM[1]:
        raise case.error(record.line, f"the load's voltage (Vf) reads as {measured_at:g} pu")
    current = complex(load.real * shares[0], load.imag * shares[2]) / 100
    admittance = complex(load.real * shares[1], load.imag * shares[3]) / 100
    bus.constant_power += load - current - admittance
    bus.constant_current += current / measured_at
    bus.constant_admittance += admittance / measured_at**2


def _shares_by_bus(tables: Tables) -> dict[int, Shares]:
    shares: dict[int, Shares] = {}
    selector = _Selector(tables)
    for record in tables.deck.records["DCAR"]:
        action = operation(record)
        for number in selector.buses(record):
            before = (0.0,) * 4 if action == ADD else shares.get(number, (0.0,) * 4)
            shares[number] = tuple(map(record.real, "ABCD", before))
            if action == ELIMINATE:
                del shares[number]
    return shares


class _Selector:
    """ANAREDE's selection language: two clauses, each a range or a pair of items."""

    def __init__(self, tables: Tables) -> None:
        self.tables, self.case = tables, tables.case

    @cached_property
    def _sorted(self) -> dict[str, list[tuple[float, int]]]:
        buses, fields = self.case.buses.values(), {"BARR": "id", "AREA": "area", "TENS": "base_kv"}
        return {kind: sorted((getattr(b, f), b.id) for b in buses) for kind, f in fields.items()}

    def buses(self, record: Record) -> set[int]:
        self.tables.require("DCAR", record, "tp1")
        kinds = {record.text(f"tp{k}").upper() for k in "1234"} - {""}
        if not kinds <= self._sorted.keys():
            cause = "DCAR data that selects by other than BARR, AREA or TENS is ignored"
            self.case.note(record.line, cause)
            self.case.unread.append("DCAR selection")
            return set()
        first, second = self._clause(record, 1), self._clause(record, 3)
        if record.text("C2") == "S":
            return first & second
        return first - second if record.text("C2") == "X" else first | second

    def _clause(self, record: Record, at: int) -> set[int]:
        items = []
        for k in (k for k in (at, at + 1) if f"tp{k}" in record or f"no{k}" in record):
            self.tables.require("DCAR", record, f"tp{k}", f"no{k}")
            items.append((record.text(f"tp{k}").upper(), record.real(f"no{k}")))
        if record.text(f"C{at}") != "A":
            return {bus for kind, value in items for bus in self._between(kind, value, value)}
        if len(items) != 2 or items[0][0] != items[1][0]:
            raise self.case.error(record.line, "a range in DCAR needs two ends of one kind")
        return self._between(items[0][0], *sorted(value for _, value in items))

    def _between(self, kind: str, low: float, high: float) -> set[int]:
        pairs = self._sorted[kind]
        span = bisect_left(pairs, (low,)), bisect_right(pairs, (high, float("inf")))
        return {number for _, number in pairs[slice(*span)]}
