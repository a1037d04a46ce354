"""Reads a PSS/E RAW case."""

from collections.abc import Callable
from pathlib import Path

from opsbus.formats.psse import dc_links, equipment, other_devices
from opsbus.formats.psse.balance import settle
from opsbus.formats.psse.generators import Plants
from opsbus.formats.psse.header import begin_reading, is_raw
from opsbus.formats.psse.multi_terminal import read_multi_terminal
from opsbus.formats.psse.reading import Reading
from opsbus.formats.psse.records import Record
from opsbus.formats.psse.sections import Section, walk
from opsbus.formats.psse.substations import Substations
from opsbus.formats.psse.switched_shunts import read_switched_shunt
from opsbus.formats.psse.transformers import Transformers
from opsbus.grid.network import Network

__all__ = ["is_raw", "read_raw"]


def read_raw(path: Path, text: str) -> Network:
    reading = begin_reading(path, text)
    plants, transformers, substations = Plants(), Transformers(), Substations()
    readers: dict[Section, Callable[[Reading, Record], None]] = {
        Section.BUS: equipment.read_bus,
        Section.LOAD: equipment.read_load,
        Section.FIXED_SHUNT: equipment.read_fixed_shunt,
        Section.GENERATOR: plants.read,
        Section.BRANCH: equipment.read_branch,
        Section.SWITCH: equipment.read_switch,
        Section.TRANSFORMER: transformers.read,
        Section.AREA: equipment.read_area,
        Section.TWO_TERMINAL: dc_links.read_two_terminal,
        Section.VSC: dc_links.read_vsc,
        Section.CORRECTION: transformers.read_table,
        Section.MULTI_TERMINAL: read_multi_terminal,
        Section.MULTI_SECTION: equipment.read_multi_section_line,
        Section.ZONE: _skip_label,
        Section.TRANSFER: _skip_label,
        Section.OWNER: _skip_label,
        Section.FACTS: other_devices.read_facts,
        Section.SWITCHED_SHUNT: read_switched_shunt,
        Section.GNE: other_devices.read_gne,
        Section.INDUCTION_MACHINE: other_devices.read_induction_machine,
        Section.SUBSTATION: substations.read,
    }
    for section, record in walk(reading):
        readers[section](reading, record)
    if not reading.case.buses:
        raise reading.case.error(reading.records.line, "the file has no buses")
    transformers.correct_impedances(reading)
    substations.report(reading)
    settle(reading)  # before the plants' stored Mvar are shared anew
    plants.set_controls(reading)
    return reading.case.network()


def _skip_label(_: Reading, record: Record) -> None:
    """Zones, owners and transfers change no result, but a device's record among them would."""
    if any(record.fields[6:]):
        raise record.error("this is too long for a zone, owner or transfer; check the version")
