"""FACTS devices, induction machines and GNE devices, which the network has no model of."""

import math

from opsbus.formats import caveats
from opsbus.formats.psse import layouts
from opsbus.formats.psse.reading import Reading, Unstated
from opsbus.formats.psse.records import Record
from opsbus.grid.network import BusKind

_HOLDS_FLOW = 1, 5  # the values of MODE with which a series element delivers PDES and QDES
_ELECTRICAL = 2  # the PCODE with which PSET is the power at the terminals


def read_facts(reading: Reading, record: Record) -> None:
    reading.lay_out(record, layouts.FACTS)
    if not (mode := record.code("MODE", 1, range(9))):
        return
    ends = [reading.bus(record, end) for end in ("IJ" if record.whole("J", 0) else "I")]
    if any(bus.kind == BusKind.ISOLATED for bus in ends):
        return
    reading.note(record, "a FACTS device is a fixed injection at each of its buses")
    reading.case.caveat(caveats.FACTS_DEVICES)
    if len(ends) == 1:
        most = abs(record.limit("SHMX", 9999.0)) / reading.case.base_mva * (ends[0].vm or 1)
        what = "the Mvar of a STATCOM"
        reading.unstated.append(Unstated(record.line, ends[0], what, "0", -most, most))
    elif mode in _HOLDS_FLOW:
        delivered = reading.power(record, "PDES", "QDES")
        ends[0].link -= delivered.real
        ends[1].link += delivered
        what = "the Mvar at a series FACTS device's sending end"
        reading.unstated.append(Unstated(record.line, ends[0], what))
    else:
        what, fallback = "the flow through a series FACTS device", "0, as if it were open"
        for bus in ends:
            reading.unstated.append(Unstated(record.line, bus, what, fallback, includes_p=True))


def read_induction_machine(reading: Reading, record: Record) -> None:
    bus, on = reading.bus(reading.lay_out(record, layouts.INDUCTION_MACHINE)), record.is_on()
    reading.identify(record, "I", [bus], record.text("ID", "1"), on)
    if on:
        bus.constant_power += record.real("PSET") / reading.case.base_mva
        reading.note(record, "an induction machine is a load of constant power")
        reading.case.caveat(caveats.INDUCTION_MACHINES)
        has_losses = record.code("PCODE", 1, (1, 2)) != _ELECTRICAL
        what = "what an induction machine draws beyond PSET"
        reading.unstated.append(
            Unstated(record.line, bus, what, includes_p=has_losses, is_load=True)
        )


def read_gne(reading: Reading, head: Record) -> None:
    """Its lines are counted off, since one of them may hold a single 0."""
    head.layout = {"NTERM": 2}
    after_buses = 3 + head.code("NTERM", 1, range(1, 100))
    head.layout = {name: after_buses + k for k, name in enumerate(("NREAL", "NINTG", "NCHAR"))}
    lines = sum(math.ceil(head.code(name, 0, range(10_000)) / 10) for name in head.layout)
    has_status = len(head.fields) > after_buses + 3
    for _ in range(lines + (not has_status)):
        reading.records.continuation(head)
    reading.note(head, "a GNE device is left out, with whatever power it exchanges")
    reading.case.caveat(caveats.GNE_DEVICES)
