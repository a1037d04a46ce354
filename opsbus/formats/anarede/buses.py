"""Buses, with their voltage groups and areas."""

import math

from opsbus.formats import caveats
from opsbus.formats.anarede.records import Record
from opsbus.formats.anarede.tables import Tables
from opsbus.formats.builder import Bus, CaseBuilder
from opsbus.grid.network import BusKind

PLAUSIBLE_VM = 0.3, 2.0  # outside this, a column has slipped or a point is missing

_KINDS = {"1": BusKind.VOLTAGE_CONTROLLED, "2": BusKind.SLACK}


def add_buses(tables: Tables, records: list[Record]) -> None:
    case = tables.case
    base_kv = {_group(r, "G"): r.real("kV") for r in tables.deck.records["DGBT"]}
    bands = {_group(r, "G"): r for r in tables.deck.records["DGLT"]}
    case.assumed_band = caveats.ANAREDE_BAND
    for record in records:
        kind = _KINDS.get(record.text("T"), BusKind.LOAD) if record.is_on else BusKind.ISOLATED
        if record.text("T") == "3" and tables.deck.asks_for("VLIM"):
            case.note(record.line, "a bus of type 3 is a plain load bus: VLIM is not applied")
        bus = Bus(
            record.line,
            record.whole("No"),
            kind,
            record.text("nome"),
            base_kv.get(_group(record, "Gb"), 0.0),
            area=record.whole("Are", 1),
            vm=_voltage(case, record, kind),
            va=math.radians(record.real("A")),
            shunt=1j * record.real("Sh") / case.base_mva,
        )
        _set_bands(case, bus, bands.get(_group(record, "Gl"), Record(record.line, {})))
        case.add_bus(bus)
    for record in tables.keyed("DARE", "Ar"):
        if name := record.text("nome").strip("* "):
            case.area_names[record.whole("Ar")] = name


def _group(record: Record, name: str) -> str:
    return record.text(name).upper().lstrip("0")  # blank is group 0


def _set_bands(case: CaseBuilder, bus: Bus, limits: Record) -> None:
    """A blank emergency limit is the normal one."""
    bus.vm_min = limits.real("Vmn", case.assumed_band[0])
    bus.vm_max = limits.real("Vmx", case.assumed_band[1])
    bus.band_is_assumed = "Vmn" not in limits or "Vmx" not in limits
    emergency = limits.real("Vmne") or bus.vm_min, limits.real("Vmxe") or bus.vm_max
    for low, high in ((bus.vm_min, bus.vm_max), emergency):
        if low > min(high, PLAUSIBLE_VM[1]):
            raise case.error(limits.line, f"{low:g} to {high:g} pu is not a voltage band")
    bus.set_emergency_band(*emergency)


def _voltage(case: CaseBuilder, record: Record, kind: BusKind) -> float:
    vm = record.real("V", 1.0)
    if PLAUSIBLE_VM[0] <= vm <= PLAUSIBLE_VM[1]:
        return vm
    if kind == BusKind.ISOLATED or (kind == BusKind.LOAD and not vm):
        return 1.0
    cause = f"the voltage reads as {vm:g} pu; 1 pu is written 1000 or 1., in columns 25-28"
    raise case.error(record.line, cause)
