"""Reads a table of faults."""

import math
import re
from pathlib import Path
from typing import NamedTuple

from opsbus.errors import InputError
from opsbus.formats.decimals import parse_number
from opsbus.formats.element_names import HEADINGS, Elements
from opsbus.formats.tables import Default, Row, bare, find_table, key_of
from opsbus.grid.dynamics import FAULT_X_PU, Fault
from opsbus.grid.network import Network

_CONTROLS = r"\x1b\[[\d;]*m|[\x00-\x1f\x7f-\x9f]"  # a name is shown on one line of a terminal
_OTHER_NAMES = {"id": "name", "tripped_circuit": "circuit", "ckt": "circuit"}
_TIME = "(?:(?:fault)?(?:clear|clearing|clearance|duration)(?:time)?|tc|tcl|tclear|tclearing)"
_TIME_UNITS = {
    "clearing_s": "s|secs?|seconds?",
    "clearing_ms": "ms|msecs?|milliseconds?",
    "clearing_cycles": "cyc|cycles?",
}
# A list of faults often keeps an earlier study's results beside them.
_RESULT = re.compile("cct|critical|margin|outcome|stable|lost_at|simulated|reason")
_TRIP = "(?:trip|tripped|open|opened)"
_TRIP_COLUMNS = ("tripped_from", "tripped_to", "tripped_gen", "tripped")


class FaultTable(NamedTuple):
    faults: list[Fault]
    notices: list[str]
    untimed: int  # how many rows give no clearing time
    in_cycles: bool  # some times rest on the network's frequency


def read_faults(path: Path, network: Network, clearing_s: float) -> FaultTable:
    """`clearing_s` is for the rows that give none."""
    table = find_table(path, _keys, "fault_bus")
    results = filter(_RESULT.search, table.columns)
    table = table.with_defaults(("name", "fault_bus", *results), *_defaults(clearing_s))
    elements = Elements(network)
    faults: dict[str, Fault] = {}
    units: list[set[str]] = []
    for row in table:
        times = _clearing_times(row, network.frequency_hz)
        units.append(set(times))
        time_s = max(times.values(), default=clearing_s)
        x_pu = row.number("fault_x_pu", FAULT_X_PU)
        try:
            fault = _fault(row, network, elements, time_s, x_pu)
        except InputError as error:
            raise row.error(error) from None
        name = fault.id
        while name in faults:
            name += f" (line {row.line})"
        faults[name] = fault._replace(id=name)
    notices = table.unread_notices()
    untimed = units.count(set())
    if untimed:
        notices.append(f"{table.place}: a fault without a clearing_s clears after {clearing_s:g} s")
    return FaultTable(list(faults.values()), notices, untimed, {"clearing_cycles"} in units)


def _keys(cells: list[str]) -> list[str] | None:
    keys = [_OTHER_NAMES.get(key, key) for key in map(key_of, cells)]
    if "fault_bus" not in keys:
        words = [re.sub("^faulted", "fault", bare(cell)) for cell in cells]
        keys = [
            "fault_bus" if word == "faultbus" else key
            for word, key in zip(words, keys, strict=True)
        ]
    return keys if "fault_bus" in keys else None


def _defaults(clearing_s: float) -> list[Default]:
    time = f"the default clearing_s of {clearing_s:g} s"
    times = tuple(_TIME_UNITS)
    seconds, milliseconds, cycles = _TIME_UNITS.values()
    no_trip = "the default, a fault that trips nothing,"
    return [
        Default(
            "clearing_s",
            time,
            spellings=f"{_TIME}(?:in)?(?:{seconds})?",
            hints="clear|duration|delay|cycle|tempo|(?:time|ms|sec|seconds)$",
            values=r"[\d.,]+ ?(?:m?s|cycles?)?",
            unless=times,
        ),
        Default("clearing_ms", time, f"(?:{_TIME}|time)?(?:in)?(?:{milliseconds})", unless=times),
        Default("clearing_cycles", time, f"(?:{_TIME}|time)?(?:in)?(?:{cycles})", unless=times),
        Default(
            "tripped_from",
            no_trip,
            spellings=f"(?:{_TRIP}|line|branch)?(?:{HEADINGS['from_bus']})",
            hints="from|^(?:bus[1ai]|ibus)$",
            unless=_TRIP_COLUMNS,
        ),
        Default(
            "tripped_to",
            no_trip,
            spellings=f"(?:{_TRIP}|line|branch)?(?:{HEADINGS['to_bus']})",
            hints="^(?:bus[2bj]|jbus)$",
            unless=_TRIP_COLUMNS,
        ),
        # Without it, a branch that has a twin is refused, so nothing is assumed.
        Default("circuit", no_trip, f"{_TRIP}?(?:{HEADINGS['circuit']})", unless=_TRIP_COLUMNS),
        Default(
            "tripped_gen",
            "the default, a fault that trips no unit,",
            spellings=f"{_TRIP}(?:gen|generator|unit)|(?:gen|generator|unit){_TRIP}",
            hints="^(?:gen|generator|unit|machine)s?(?:id|no)?$|(?:trip|lost|drop).*(?:gen|unit)",
            unless=("tripped",),
        ),
        Default(
            "tripped",
            no_trip,
            spellings=f"trips?|{_TRIP}(?:branch(?:es)?|lines?|elements?)|(?:branch|line){_TRIP}",
            hints="trip|open|outage|lost|remove|disconnect|branch|line|element|transformer",
            values=r"(?:branch\.|gen\.|(?!\d{4}-\d\d-)\d+-)\d.*",
            unless=_TRIP_COLUMNS,
        ),
        Default(
            "fault_x_pu",
            f"the default fault_x_pu of {FAULT_X_PU:g}",
            spellings="(?:faultx|xfault|xf|faultreactance|x|reactance)pu",
            hints="impedance|reactance|resistance|ohm|^(?:fault)?[rxz](?:f|fault)?(?:pu)?$",
        ),
    ]


def _clearing_times(row: Row, frequency_hz: float) -> dict[str, float]:
    """In seconds, by the unit in which the row gives each. A cell's unit outranks its column's."""
    per_second = {"clearing_s": 1.0, "clearing_ms": 1000.0, "clearing_cycles": frequency_hz}
    times = {}
    for column in filter(row.text, _TIME_UNITS):
        text = row.text(column)
        unit = column
        for key, spellings in _TIME_UNITS.items():
            with_unit = re.fullmatch(rf"(.*\d)\s*(?:{spellings})", text, re.IGNORECASE)
            if with_unit:
                text = with_unit[1]
                unit = key
        try:
            times[unit] = parse_number(text, row.table.decimal_marks) / per_second[unit]
        except ValueError as error:
            raise row.error(f"{row.table.heading(column)} {text[:40]!r} {error}") from None
        if not 0 <= times[unit] <= 10:
            raise row.error(
                f"{row.table.heading(column)} is {text[:40]}, and must be from 0 to 10 seconds. "
                "Other units go under clearing_ms or cycles"
            )
    # Columns that repeat one time in several units are often rounded.
    if times and not math.isclose(min(times.values()), max(times.values()), rel_tol=0.05):
        given = " and ".join(f"{time_s:.3g} s" for time_s in times.values())
        raise row.error(f"the clearing times disagree: {given}, at {frequency_hz:g} Hz")
    return times


def _fault(row: Row, network: Network, elements: Elements, clearing_s: float, x_pu: float) -> Fault:
    if not 0 <= x_pu < math.inf:
        raise InputError("fault_x_pu must be a finite number, and not negative")
    if not row.text("fault_bus"):
        raise InputError("the row has no fault_bus")
    bus = elements.bus(row.text("fault_bus"))
    ends = [row.text("tripped_from"), row.text("tripped_to")]
    words = re.findall(r"[^\s+,;]+", row.text("tripped"))
    units = [word for word in words if word.lower().startswith("gen.")]
    branches = [word for word in words if word not in units]
    if any(ends):
        if not all(ends):
            raise InputError("a tripped branch needs both tripped_from and tripped_to")
        ids = network.buses.id[list(map(elements.bus, ends))]
        circuit = re.sub(r"^(\d+)[.,]0$", r"\1", row.text("circuit"))
        branches.insert(0, "-".join(filter(None, [*map(str, ids), circuit])))
    elif row.text("circuit"):
        raise InputError("a circuit needs its tripped_from and tripped_to")
    lost = tuple(dict.fromkeys(map(elements.branch, branches)))
    off = tuple(dict.fromkeys(map(elements.gen, filter(None, [row.text("tripped_gen"), *units]))))
    parts = [f"bus.{network.buses.id[bus]}", *(f"branch.{k + 1}" for k in lost)]
    name = " ".join(re.sub(_CONTROLS, " ", row.text("name")).split())
    name = name or "+".join([*parts, *(f"gen.{k + 1}" for k in off)])
    return Fault(name, bus, clearing_s, lost, off, x_pu)
