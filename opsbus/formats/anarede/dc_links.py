"""Two-terminal DC links, as the fixed power that their converters exchange with the AC buses."""

import math
from collections import defaultdict
from typing import NamedTuple

from opsbus.formats import caveats
from opsbus.formats.anarede.converter import Bridge, CapacitorBridge
from opsbus.formats.anarede.records import Record
from opsbus.formats.anarede.tables import Tables
from opsbus.formats.builder import Bus
from opsbus.formats.dc_line import (
    LEAST_VOLTAGE_SHARE,
    NO_CEILING,
    Characteristic,
    DcState,
    Order,
    limited_state,
    note_low_voltage,
)
from opsbus.grid.network import BusKind

_DEFAULT_MARGIN_PCT = 10.0


class Terminal(NamedTuple):
    converter: Record  # DCNV
    control: Record  # DCCV
    pole: Record  # DCBA
    neutral: Record
    bus: Bus

    @property
    def sign(self) -> int:
        """1 for a rectifier, -1 for an inverter."""
        return 1 if self.converter.text("T") == "R" else -1

    @property
    def reactance(self) -> float:
        """Of commutation, in ohms a bridge."""
        converter = self.converter
        return converter.real("Xc") / 100 * converter.real("Vfs") ** 2 / converter.real("Snt")


def add_dc_links(tables: Tables) -> None:
    case = tables.case
    links = {record.whole("No"): record for record in tables.keyed("DELO", "No")}
    conductance: defaultdict[frozenset[int], float] = defaultdict(float)
    for line in tables.circuits("DCLI"):
        ohms = line.real("R")
        conductance[frozenset(map(line.whole, ("De", "Pa")))] += 1 / ohms if ohms > 0 else math.inf
    terminals = _terminals(tables)
    for number in links.keys() - terminals.keys():
        case.note(links[number].line, "a DC link without converters carries no power")
    for number, ends in terminals.items():
        link = links.get(number, Record(ends[0].converter.line, {}))
        if not link.is_on or any(end.bus.kind == BusKind.ISOLATED for end in ends):
            continue
        for rectifier, inverter, ohms in _poles(tables, ends, conductance):
            _add_pole(tables, link, rectifier, inverter, ohms)
        case.caveat(caveats.DC_LINKS)


def _terminals(tables: Tables) -> dict[int, list[Terminal]]:
    """By the number of their link."""
    case, found = tables.case, defaultdict(list)
    dc_buses = {record.whole("No"): record for record in tables.keyed("DCBA", "No")}
    controls = {record.whole("No"): record for record in tables.keyed("DCCV", "No")}
    for converter in tables.keyed("DCNV", "No"):
        tables.require("DCNV", converter, "CA", "CC", "T", "p", "Xc", "Vfs", "Snt")
        if min(map(converter.real, ("p", "Vfs", "Snt"))) <= 0 or converter.real("Xc") < 0:
            raise case.error(converter.line, "the converter's p, Xc, Vfs and Snt must be positive")
        if not (pole := dc_buses.get(converter.whole("CC"))):
            raise case.error(converter.line, f"DCBA has no DC bus {converter.whole('CC')}")
        if not (control := controls.get(converter.whole("No"))):
            raise case.error(converter.line, "DCCV has no control data for this converter")
        neutral = dc_buses.get(converter.whole("EL"), Record(converter.line, {}))
        bus = case.bus(converter.line, converter.whole("CA"))
        found[pole.whole("Elo", 1)].append(Terminal(converter, control, pole, neutral, bus))
    return found


def _poles(
    tables: Tables, ends: list[Terminal], conductance: dict[frozenset[int], float]
) -> list[tuple[Terminal, Terminal, float]]:
    """Each polarity's rectifier and inverter, and the resistance between them."""
    poles = []
    for is_negative in (False, True):
        pair = [end for end in ends if (end.pole.text("P") == "-") == is_negative]
        if not pair:
            continue
        pair.sort(key=lambda end: -end.sign)
        dc_buses = frozenset(end.pole.whole("No") for end in pair)
        if [end.sign for end in pair] != [1, -1] or (
            len(dc_buses) > 1 and dc_buses not in conductance
        ):
            cause = "only a pole with one rectifier and one inverter, joined by DCLI, can be read"
            raise tables.case.error(pair[0].converter.line, cause)
        poles.append((pair[0], pair[1], 1 / conductance[dc_buses] if len(dc_buses) > 1 else 0.0))
    if len(poles) == 1:  # in a bipole, next to no current returns through the electrodes
        rectifier, inverter, ohms = poles[0]
        return [(rectifier, inverter, ohms + sum(max(e.neutral.real("Rs"), 0) for e in ends))]
    return poles


def _add_pole(
    tables: Tables, link: Record, rectifier: Terminal, inverter: Terminal, ohms: float
) -> None:
    case = tables.case
    held = inverter if inverter.pole.text("T") == "1" != rectifier.pole.text("T") else rectifier
    leader = inverter if rectifier.control.text("F") == "F" else rectifier
    tables.require("DCCV", leader.control, "C", "Vsp")
    kv, order = abs(held.pole.real("Vd")) or link.real("V"), abs(leader.control.real("Vsp"))
    if kv <= 0:
        raise case.error(held.pole.line, "the DC link has no voltage (Vd)")
    scheduled = Characteristic(kv, 0.0 if held is inverter else ohms)
    if leader.control.text("C") == "C":
        wanted = Order(order / 1000)
    else:  # at the leader's own pole
        wanted = Order(order, is_power=True, ohms=ohms if leader is rectifier else 0.0)
    current = wanted.ka(scheduled)
    if math.isinf(current):
        raise case.error(leader.control.line, "the DC line cannot carry the order (Vsp)")
    state = DcState(scheduled.kv(current), current)
    if current:
        ceilings = _ceiling(rectifier, ohms), _ceiling(inverter, 0.0)
        limited = limited_state(wanted, scheduled, *ceilings, _margin(inverter, current))
        if limited != state:
            note_low_voltage(case, link.line, is_solved=limited is not None)
        state = limited or state
    for end, line_ohms in ((rectifier, ohms), (inverter, 0.0)):
        vd = state.inverter_kv + state.ka * (line_ohms + end.sign * end.converter.real("Rra"))
        if vd <= LEAST_VOLTAGE_SHARE * kv:
            raise case.error(leader.control.line, "the DC line cannot carry the order (Vsp)")
        drawn = complex(end.sign * vd * state.ka, _reactive(tables, end, vd, state.ka))
        end.bus.link -= drawn / case.base_mva
    case.note(link.line, "a DC link is a fixed injection of P and Q at each end")
    if link.text("M") == "H":
        case.note(link.line, "a DC link in high-Mvar mode is taken to be in normal mode")


def _ceiling(end: Terminal, line_ohms: float) -> Characteristic:
    """The most voltage at the inverter's pole that a converter allows."""
    least_tap = end.control.real("Tmn")
    if end.converter.real("CCC") > 0 or not 0 < least_tap <= end.control.real("Tmx"):
        return NO_CEILING
    bridges = 3 / math.pi * end.converter.whole("p")
    peak = math.sqrt(2) * end.converter.real("Vfs") * end.bus.vm / least_tap
    no_load_kv = bridges * peak * math.cos(math.radians(end.control.real("Dtn")))
    ohms = bridges * end.reactance + end.sign * end.converter.real("Rra") + line_ohms
    return Characteristic(no_load_kv, ohms)


def _margin(inverter: Terminal, ka: float) -> float:
    """As a share of this current. The file gives it in % of the nominal one."""
    nominal_ka = inverter.converter.real("Ino") / 1000 or ka
    return inverter.control.real("Marg", _DEFAULT_MARGIN_PCT) / 100 * nominal_ka / ka


def _reactive(tables: Tables, end: Terminal, vd: float, current: float) -> float:
    converter, control = end.converter, end.control
    if not abs(control.real("Dsp")) < 90:
        raise tables.case.error(control.line, "the converter's angle (Dsp) must be under 90°")
    count, kv = converter.whole("p"), converter.real("Vfs")
    reactance = end.reactance
    bridge, angle = Bridge(vd / count, current, reactance), math.radians(control.real("Dsp"))
    if not current:
        return 0.0
    if (farads := converter.real("CCC") * 1e-6) > 0:
        capacitor = 1 / (2 * math.pi * (abs(converter.real("Fr")) or 60) * farads)
        if not reactance or math.isclose(capacitor, reactance, rel_tol=1e-6):
            raise tables.case.error(converter.line, "the converter's Xc does not suit its CCC")
        return count * CapacitorBridge(bridge, capacitor).reactive(angle, is_margin=end.sign < 0)
    untapped = math.sqrt(2) * kv * end.bus.vm
    tap, least, most = untapped / bridge.peak_for(angle), control.real("Tmn"), control.real("Tmx")
    if 0 < least <= most and not least <= tap <= most:  # the tap can no longer hold the angle
        degrees = math.degrees(bridge.angle_for(untapped / min(max(tap, least), most)))
        degrees = min(max(degrees, control.real("Dtn")), abs(control.real("Dtm")) or 85, 85)
        angle = math.radians(degrees)
        tables.case.note(control.line, "a converter's tap is at its limit, so its angle is not Dsp")
    return count * bridge.reactive(angle)
