"""Node-breaker data. It is not applied, but is checked against the buses and branches."""

from collections import defaultdict
from collections.abc import Iterator

from opsbus.formats import caveats
from opsbus.formats.psse import layouts
from opsbus.formats.psse.fields import unquoted
from opsbus.formats.psse.reading import Identity, Reading
from opsbus.formats.psse.records import Layout, Record

_OTHER_ENDS = {"B": 1, "2": 1, "3": 2}  # by the kind of equipment
_LISTED = 10


class Substations:
    def __init__(self) -> None:
        self._at_odds: dict[int, int] = {}  # the line of each bus that its switches contradict

    def read(self, reading: Reading, head: Record) -> None:
        nodes = {node.whole("NI"): node for node in _part(reading, head, layouts.NODE)}
        live = {number for number, node in nodes.items() if node.is_on()}
        joined = {number: number for number in nodes}
        for switch in _part(reading, head, layouts.NODE_SWITCH):
            ends = [_node(switch, end, nodes) for end in ("NI", "NJ")]
            if switch.code("STAT", 1, range(3)) and live.issuperset(ends):
                joined[_root(joined, ends[0])] = _root(joined, ends[1])

        parts_of_bus, buses_of_part = defaultdict(set), defaultdict(set)
        for terminal in _part(reading, head, layouts.TERMINAL):
            if reading.in_service.get(_identity(terminal), False):
                bus = terminal.whole("I")
                if (node := _node(terminal, "NI", nodes)) not in live:
                    self._at_odds.setdefault(bus, head.line)
                parts_of_bus[bus].add(_root(joined, node))
                buses_of_part[_root(joined, node)].add(bus)
        for bus, parts in parts_of_bus.items():
            if len(parts) > 1 or any(len(buses_of_part[part]) > 1 for part in parts):
                self._at_odds.setdefault(bus, head.line)

    def report(self, reading: Reading) -> None:
        if not (buses := list(self._at_odds)):
            return
        reading.case.caveat(caveats.SWITCHES_AT_ODDS, len(buses))
        more = f" and {len(buses) - _LISTED} more" if len(buses) > _LISTED else ""
        reading.case.note(
            self._at_odds[buses[0]],
            "THE TOPOLOGY MAY BE WRONG: substation switches split or join buses, or cut off "
            f"equipment in service, at bus {', '.join(map(str, buses[:_LISTED]))}{more}. They are "
            "not applied; have PSS/E update the buses from the switches, and save the case again",
        )


def _part(reading: Reading, head: Record, layout: Layout) -> Iterator[Record]:
    while (record := reading.records.next()) and not record.ends_file:
        if record.ends_section:
            return
        record.layout = layout
        yield record
    cause = f"the substation that begins on line {head.line} is cut short"
    raise reading.case.error(reading.records.line, cause)


def _node(record: Record, name: str, nodes: dict[int, Record]) -> int:
    if (number := record.whole(name)) not in nodes:
        raise record.error(f"the substation has no node {number}")
    return number


def _root(joined: dict[int, int], node: int) -> int:
    while joined[node] != node:
        joined[node] = joined[joined[node]]
        node = joined[node]
    return node


def _identity(terminal: Record) -> Identity:
    kind = terminal.text("TYPE").upper()
    ends = "IJK"[: 1 + _OTHER_ENDS.get(kind, 0)]
    name = unquoted(terminal.fields[-1]) if len(terminal.fields) > 2 + len(ends) else ""
    return kind, tuple(sorted(abs(terminal.whole(end)) for end in ends)), name.upper() or "1"
