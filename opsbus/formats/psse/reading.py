"""What the readers of a RAW file's sections share."""

import math
from dataclasses import dataclass, field

from opsbus.formats.builder import Bus, CaseBuilder
from opsbus.formats.psse.records import Layout, Record, Records
from opsbus.grid.network import BusKind

# A kind of equipment, by its letter in substation data; its buses, rising; and its id.
Identity = tuple[str, tuple[int, ...], str]


@dataclass(frozen=True)
class Unstated:
    """Power that a device exchanges with a bus, but that the file does not give."""

    line: int
    bus: Bus
    what: str
    fallback: str = "0"
    q_min: float = -math.inf
    q_max: float = math.inf
    includes_p: bool = False
    is_load: bool = False


@dataclass
class Reading:
    records: Records
    version: int
    case: CaseBuilder
    lines_rated_by_current: bool = False
    transformers_rated_by_current: bool = False
    unstated: list[Unstated] = field(default_factory=list)
    in_service: dict[Identity, bool] = field(default_factory=dict)
    _largest_id: int = 0

    def lay_out(self, record: Record, layout: Layout) -> Record:
        record.layout = layout
        if any(record.fields[len(layout) :]):
            surplus = f"fields past those of version {self.version} are ignored"
            self.note(record, f"{surplus}; check the version, and for a stray comma or blank")
        return record

    def continuation(self, first: Record, layout: Layout) -> Record:
        return self.lay_out(self.records.continuation(first), layout)

    def note(self, record: Record, text: str) -> None:
        self.case.note(record.line, text)

    def power(self, record: Record, active: str, reactive: str) -> complex:
        return record.pair(active, reactive) / self.case.base_mva

    def bus(self, record: Record, name: str = "I") -> Bus:
        """A minus sign only marks the metered end."""
        bus = self.case.bus(record.line, abs(record.whole(name)))
        if bus.is_star:
            raise record.error(f"there is no bus {bus.id} in the bus data")
        return bus

    def watched_bus(self, record: Record, name: str) -> Bus | None:
        """The bus whose voltage a device controls, if the record names one that exists."""
        number = abs(record.whole(name, 0))
        if (bus := self.case.buses.get(number)) and not bus.is_star:
            return bus
        if number:
            self.note(record, f"{name} names a bus that is not in the bus data, and is ignored")
        return None

    def add_star(self, record: Record, beside: Bus, name: str) -> Bus:
        self._largest_id = (self._largest_id or max(self.case.buses)) + 1
        place = beside.base_kv, beside.area, beside.zone
        star = Bus(record.line, self._largest_id, BusKind.LOAD, name, *place, is_star=True)
        return self.case.add_bus(star)

    def identify(self, record: Record, kind: str, buses: list[Bus], name: str, on: bool) -> None:
        identity = kind, tuple(sorted([bus.id for bus in buses])), name.upper()
        if identity in self.in_service and record.field("ID") + record.field("CKT"):
            self.note(record, "a record repeats the buses and id of an earlier one; both are kept")
        self.in_service[identity] = on or self.in_service.get(identity, False)
