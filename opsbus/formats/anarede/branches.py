"""Lines, transformers and series capacitors."""

import cmath
import math

from opsbus.formats import caveats
from opsbus.formats.anarede.records import Record, real_number
from opsbus.formats.anarede.tables import CircuitKey, Tables, circuit_key
from opsbus.formats.builder import Branch, CaseBuilder, Tap

UNRATED = 9999
PLAUSIBLE_RATIO = 0.1, 10.0  # outside this, a column has slipped or a point is missing


def add_branches(tables: Tables, lines: list[Record]) -> dict[CircuitKey, Branch]:
    """Adds DLIN's `lines` and then DCSC. Returns them by the key that other blocks use."""
    case, circuits = tables.case, dict[CircuitKey, Branch]()
    controls = {circuit_key(record): record for record in tables.circuits("DCTR")}
    for record in lines:
        branch = _branch(tables, record, complex(record.real("R%"), record.real("X%")))
        branch.charging = record.real("Mvar") / case.base_mva
        branch.closed &= "D" not in (record.text("dDe"), record.text("dPa"))
        _make_transformer(tables, branch, record, controls.pop(circuit_key(record), None))
        circuits.setdefault(circuit_key(record), branch)
    for record in controls.values():
        case.note(record.line, "DCTR data for a circuit that does not exist is ignored")
    for record in tables.circuits("DCSC"):
        branch = _branch(tables, record, 1j * _series_reactance(case, record))
        circuits.setdefault(circuit_key(record), branch)
    return circuits


def hang_open_ended(case: CaseBuilder, lines: list[Record]) -> None:
    """A line that is open at one end still charges from the other, with its reactors."""
    for record, branch in zip(lines, case.branches, strict=False):
        from_is_open, to_is_open = record.text("dDe") == "D", record.text("dPa") == "D"
        if from_is_open == to_is_open:  # ANAREDE writes state D beside either opening
            continue
        half, squared = 0.5j * branch.charging, branch.ratio**2
        at_from, at_to = half + branch.from_shunt * squared, half + branch.to_shunt
        near, far = (at_to, at_from) if from_is_open else (at_from, at_to)
        if not (divisor := 1 + far * branch.impedance):
            raise case.error(record.line, "the open line is in resonance")
        seen = near + far / divisor
        if from_is_open:
            case.buses[branch.to_bus].shunt += seen
        else:
            case.buses[branch.from_bus].shunt += seen / squared
        cause = "a line open at one end is out of service, and leaves a shunt at its other end"
        case.note(record.line, cause)


def _branch(tables: Tables, record: Record, percent: complex) -> Branch:
    case, least = tables.case, tables.deck.constants.get("ZMIN", 0.001)
    if abs(percent) < least * 0.99:  # a value that ANAREDE has raised is stored rounded
        percent = cmath.rect(least, cmath.phase(percent) if percent else math.pi / 2)
        case.note(record.line, f"an impedance below ZMIN is raised to it, {least:g}%")
    ends = [case.bus(record.line, record.whole(end)).id for end in ("De", "Pa")]
    branch = Branch(record.line, ends[0], ends[1], percent / 100, str(record.whole("Nc")))
    ratings = record.real("Cn"), record.real("Ce")
    branch.rate_a, branch.rate_b = (0.0 if r == UNRATED else r / case.base_mva for r in ratings)
    # MFCT has ANAREDE divide each flow by its voltage before it compares it with the rating.
    branch.rating_is_current = tables.deck.asks_for("MFCT")
    if record.is_on and 0 < (real_number(record.text("Cq")) or 0) < ratings[0] != UNRATED:
        case.caveat(caveats.EQUIPMENT_RATINGS)
    branch.closed = record.is_on
    case.branches.append(branch)
    return branch


def _series_reactance(case: CaseBuilder, record: Record) -> float:
    if record.text("B") == "L":  # bypassed
        return 0.0
    holds_reactance = record.text("C", "X") == "X"
    if not holds_reactance:
        case.note(record.line, "a series capacitor keeps its stored reactance, not its flow")
        case.caveat(caveats.FLOW_CONTROLS)
    for name in ("Vsp", "Xv", "Xmax")[not holds_reactance :]:
        if name in record:
            return record.real(name)
    raise case.error(record.line, "the series capacitor has no reactance (Xv)")


def _make_transformer(
    tables: Tables, branch: Branch, record: Record, control: Record | None
) -> None:
    case, (least, most) = tables.case, (record.real("Tmn"), record.real("Tmx"))
    branch.is_transformer = bool(record.real("Tap") or record.real("Phs") or least < most)
    branch.ratio = record.real("Tap") or 1.0
    branch.shift = -math.radians(record.real("Phs"))  # ANAREDE's angle advances the from bus
    if not PLAUSIBLE_RATIO[0] <= branch.ratio <= PLAUSIBLE_RATIO[1]:
        cause = f"the tap reads as {branch.ratio:g}; without a point, it has three decimals"
        raise case.error(record.line, cause)
    control = control or Record(record.line, {})
    if control.text("C", "F").upper() != "F":
        case.note(control.line, "a phase shifter keeps its stored angle, not its flow")
        case.caveat(caveats.FLOW_CONTROLS)
    if least == most:
        return
    # The sign of Bc only says on which side of the transformer the bus lies.
    watched = case.buses.get(abs(record.whole("Bc")) or branch.from_bus)
    if not watched:
        case.note(record.line, "a tap changer whose controlled bus does not exist is fixed")
        return
    positions = record.whole("Ns") or control.whole("Ns") or tables.deck.constants.get("TSTP", 33)
    step = (most - least) / (positions - 1) if positions > 1 else 0.0
    # A band narrower than a step could lie between two positions.
    margin = max(tables.deck.constants.get("TLVC", 0.5) / 100, step)
    band = control.real("Vmin") or watched.vm - margin, control.real("Vmax") or watched.vm + margin
    branch.tap = Tap(watched.id, *band, least, most, step)
