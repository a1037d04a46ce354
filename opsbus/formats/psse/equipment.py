"""Buses, loads, fixed shunts, lines, switches and areas: the records of one line each."""

import math

from opsbus.formats import caveats
from opsbus.formats.builder import Branch, Bus
from opsbus.formats.psse import layouts
from opsbus.formats.psse.fields import is_quoted
from opsbus.formats.psse.reading import Reading
from opsbus.formats.psse.records import Record
from opsbus.grid.network import BusKind

_AT_REACTIVE_LIMIT = -2  # a solved case's mark on a bus of type 2


def read_bus(reading: Reading, record: Record) -> None:
    reading.lay_out(record, layouts.BUS if reading.version > 30 else layouts.BUS_30)
    at_limit = record.whole("IDE", 1) == _AT_REACTIVE_LIMIT
    bus = Bus(
        record.line,
        record.whole("I"),
        BusKind.VOLTAGE_CONTROLLED if at_limit else record.code("IDE", 1, range(1, 5)),
        record.text("NAME"),
        record.real("BASKV", 0.0),
        record.whole("AREA", 1),
        record.whole("ZONE", 1),
        record.real("VM", 1.0),
        math.radians(record.real("VA", 0.0)),
        record.real("NVLO", caveats.USUAL_BAND[0]),
        record.real("NVHI", caveats.USUAL_BAND[1]),
        reading.power(record, "GL", "BL"),
    )
    record.whole("OWNER", 1)  # not used, but a voltage here would show that fields have slipped
    if bus.id <= 0 or bus.base_kv < 0 or bus.vm < 0:
        raise record.error("a bus's number must be positive, and its voltages not negative")
    bus.band_is_assumed = not (record.field("NVLO") and record.field("NVHI"))
    if bus.vm_max <= 0 or bus.vm_max < bus.vm_min:
        reading.note(record, "a bus's NVLO and NVHI are not a band, so 0.9 to 1.1 pu is used")
        bus.vm_min, bus.vm_max = caveats.USUAL_BAND
        bus.band_is_assumed = True
    _read_emergency_band(reading, record, bus)
    reading.case.add_bus(bus)


def _read_emergency_band(reading: Reading, record: Record, bus: Bus) -> None:
    """A limit that is left off is the normal one, since PSS/E's default could be wider."""
    low = record.real("EVLO", 0.0) or bus.vm_min
    high = record.real("EVHI", 0.0) or bus.vm_max
    if 0 <= low < high:
        bus.set_emergency_band(low, high)
    elif (low, high) != (bus.vm_min, bus.vm_max):
        reading.note(record, "a bus's EVLO and EVHI are not a band, so its normal band is used")


def read_load(reading: Reading, record: Record) -> None:
    bus, on = reading.bus(reading.lay_out(record, layouts.LOAD)), record.is_on()
    power, current = reading.power(record, "PL", "QL"), reading.power(record, "IP", "IQ")
    admittance = reading.power(record, "YP", "YQ")
    if record.is_on("DGENF", 0):
        power -= reading.power(record, "DGENP", "DGENQ")
    reading.identify(record, "L", [bus], record.text("ID", "1"), on)
    if on:
        bus.constant_power += power
        bus.constant_current += current
        bus.constant_admittance += admittance.conjugate()  # an inductive load's YQ is negative


def read_fixed_shunt(reading: Reading, record: Record) -> None:
    bus, on = reading.bus(reading.lay_out(record, layouts.FIXED_SHUNT)), record.is_on()
    reading.identify(record, "F", [bus], record.text("ID", "1"), on)
    bus.shunt += reading.power(record, "GL", "BL") * on


def read_branch(reading: Reading, record: Record) -> None:
    reading.lay_out(record, layouts.BRANCH if reading.version > 33 else layouts.BRANCH_33)
    name = record.field("NAME")
    if not is_quoted(name) and name.replace(".", "", 1).isdecimal():
        cause = f"version {reading.version} has the branch's name where this record has {name}"
        raise record.error(f"{cause}; check the version in the file's first line")
    _add_line(reading, record, complex(record.real("R", 0.0), record.real("X")), record.is_on())


def read_switch(reading: Reading, record: Record) -> None:
    reading.lay_out(record, layouts.SWITCH)
    closed = record.code("STAT", 1, range(3)) > 0  # 2 is stuck closed
    _add_line(reading, record, 1j * record.real("X", 0.0001), closed)


def read_area(reading: Reading, record: Record) -> None:
    reading.lay_out(record, layouts.AREA)
    number = record.whole("I")
    if name := record.text("ARNAME"):
        reading.case.area_names[number] = name
    if record.whole("ISW", 0) and record.real("PDES", 0.0):
        reading.note(record, "an area's scheduled interchange is not held")


def read_multi_section_line(reading: Reading, record: Record) -> None:
    reading.note(record, "the sections of a multi-section line are separate branches in outages")
    reading.case.caveat(caveats.MULTI_SECTION_LINES)


def ratings(record: Record) -> tuple[float, float, float]:
    return record.real("RATE1", 0.0), record.real("RATE2", 0.0), record.real("RATE3", 0.0)


def _add_line(reading: Reading, record: Record, impedance: complex, closed: bool) -> None:
    start, end, base = reading.bus(record), reading.bus(record, "J"), reading.case.base_mva
    branch = Branch(
        record.line,
        start.id,
        end.id,
        impedance,
        record.text("CKT", "1"),
        record.text("NAME"),
        record.real("B", 0.0),
        record.pair("GI", "BI"),
        record.pair("GJ", "BJ"),
        closed=closed,
        rating_is_current=reading.lines_rated_by_current,
    )
    branch.rate_a, branch.rate_b, branch.rate_c = [mva / base for mva in ratings(record)]
    reading.identify(record, "B", [start, end], branch.circuit, closed)
    if start is end:
        # It stays in the list, so that the branches after it keep their ids.
        reading.note(record, "a branch from a bus to itself is opened; its shunts stay on the bus")
        start.shunt += (1j * branch.charging + branch.from_shunt + branch.to_shunt) * closed
        loose_end = reading.add_star(record, start, "loose end")
        loose_end.kind, branch.to_bus, branch.closed = BusKind.ISOLATED, loose_end.id, False
    reading.case.branches.append(branch)
