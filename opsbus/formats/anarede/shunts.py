"""Line reactors (DSHL), and banks of reactors and capacitors at buses and on lines (DBSH)."""

from itertools import accumulate

from opsbus.formats.anarede.records import Record
from opsbus.formats.anarede.tables import CircuitKey, Tables, circuit_key
from opsbus.formats.builder import Bank, Branch, Bus


def add_shunts(tables: Tables, circuits: dict[CircuitKey, Branch]) -> None:
    case = tables.case
    for record in tables.circuits("DSHL"):
        for side, size, state in (("De", "Shde", "ED"), ("Pa", "Shpa", "EP")):
            if record.real(size) and record.text(state) != "D":
                susceptance = record.real(size) / case.base_mva
                _add_to_line(tables, circuits, record, record.whole(side), susceptance)
    for record in tables.circuits("DBSH"):
        groups = [group for group in tables.merged("DBSH", record.groups, "G") if group.is_on]
        present = _present_mvar(tables, record, groups) / case.base_mva
        if record.whole("Pa"):
            end = record.whole("Extr") or record.whole("De")
            _add_to_line(tables, circuits, record, end, present)
            if record.text("C") != "F":
                case.note(record.line, "a bank on a line is fixed, even with controls on")
        elif bus := tables.bus("DBSH", record, record.whole("De")):
            bus.shunt = (0 if record.text("A") == "S" else bus.shunt) + 1j * present
            if record.text("C") != "F" and groups:
                _add_control(tables, bus, record, groups, present)


def _add_to_line(
    tables: Tables, circuits: dict[CircuitKey, Branch], record: Record, end: int, susceptance: float
) -> None:
    branch = circuits.get(circuit_key(record))
    if not branch:
        tables.case.note(record.line, "a shunt on a circuit that does not exist is ignored")
    elif end == branch.from_bus:
        branch.from_shunt += 1j * susceptance
    elif end == branch.to_bus:
        branch.to_shunt += 1j * susceptance
    else:
        raise tables.case.error(record.line, f"bus {end} (Extr) is not an end of the bank's line")


def _present_mvar(tables: Tables, bank: Record, groups: list[Record]) -> float:
    """The units in operation, unless the bank is continuous and so can rest between steps."""
    in_steps = sum(group.whole("UOp", group.whole("U", 1)) * group.real("Sht") for group in groups)
    if "Qini" not in bank:
        return in_steps
    if bank.text("C", "C") == "C" or not bank.groups:
        return bank.real("Qini")
    if abs(bank.real("Qini") - in_steps) > 0.05 + 1e-3 * abs(in_steps):
        cause = "a bank's Qini is not the sum of its units in operation; the units are used"
        tables.case.note(bank.line, cause)
    return in_steps


def _add_control(
    tables: Tables, bus: Bus, record: Record, groups: list[Record], present: float
) -> None:
    case = tables.case
    watched = case.buses.get(abs(record.whole("Bctrl")) or bus.id)
    if not watched:
        case.note(record.line, "a bank whose controlled bus does not exist is fixed")
        return
    units = [g.real("Sht") / case.base_mva for g in groups for _ in range(g.whole("U", 1))]
    # Reactors and capacitors each come in by the order of their groups, and never together.
    settings = [0.0, present]
    settings += [*accumulate(u for u in units if u < 0), *accumulate(u for u in units if u > 0)]
    band = record.real("Vmn", watched.vm_min), record.real("Vmx", watched.vm_max)
    is_continuous = record.text("C", "C") == "C"
    case.banks.append(
        Bank(record.line, bus.id, watched.id, *band, present, settings, is_continuous)
    )
