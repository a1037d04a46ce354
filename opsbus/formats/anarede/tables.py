"""What is left of a block once its additions, eliminations and modifications are applied."""

from collections.abc import Iterable, Iterator

from opsbus.formats.anarede.blocks import Deck
from opsbus.formats.anarede.records import Record
from opsbus.formats.builder import Bus, CaseBuilder

ADD, ELIMINATE, MODIFY = "A", "E", "M"
CircuitKey = tuple[int, int, int]  # the lower bus, the higher bus, the circuit

_LETTERS = {"0": ADD, "1": ELIMINATE, "2": MODIFY}
_SWAPPED = {"De": "Pa", "dDe": "dPa", "Shde": "Shpa", "ED": "EP"}
_SWAPPED |= {second: first for first, second in _SWAPPED.items()}
_OWN_CIRCUITS = ("DLIN", "DCSC", "DCLI")  # the other blocks refer to circuits of DLIN


def operation(record: Record) -> str:
    letter = record.text("O", ADD)
    return _LETTERS.get(letter, letter)


def circuit_key(record: Record) -> CircuitKey:
    ends = record.whole("De"), record.whole("Pa")
    return min(ends), max(ends), record.whole("Nc", 1)


class Tables:
    def __init__(self, case: CaseBuilder, deck: Deck) -> None:
        self.case, self.deck = case, deck
        eliminations = (r for r in deck.records["DBAR"] if operation(r) == ELIMINATE)
        self._eliminated_on = {record.whole("No"): record.line for record in eliminations}

    def require(self, code: str, record: Record, *names: str) -> None:
        for name in names:
            if name not in record:
                raise self.case.error(record.line, f"{code}'s {name} is blank")

    def keyed(self, code: str, *names: str) -> list[Record]:
        """In file order. `names` are the fields that tell records apart; the first is required."""
        return self.merged(code, self.deck.records[code], *names)

    def merged(self, code: str, records: Iterable[Record], *names: str) -> list[Record]:
        table: dict[object, Record] = {}
        for record in records:
            self.require(code, record, names[0])
            key = tuple(record.values.get(name) for name in names)
            if code == "DBAR" and operation(record) != ELIMINATE:
                self._check_bus(record, table.get(key))
            self._apply(code, table, key, record)
        return list(table.values())

    def at_buses(self, code: str, *names: str) -> Iterator[tuple[Bus, Record]]:
        for record in self.keyed(code, "No", *names):
            if bus := self.bus(code, record, record.whole("No")):
                yield bus, record

    def bus(self, code: str, record: Record, number: int) -> Bus | None:
        if self._went_with_bus(record, number):
            return None
        if number not in self.case.buses:
            self.case.note(record.line, f"{code} data for a bus that does not exist is ignored")
        return self.case.buses.get(number)

    def circuits(self, code: str) -> list[Record]:
        """In file order. A circuit is the same whichever of its ends is named first."""
        table: dict[object, Record] = {}
        free: dict[tuple[int, int], int] = {}
        for record in self.deck.records[code]:
            self.require(code, record, "De", *(() if code == "DBSH" else ("Pa",)))
            key, action = circuit_key(record), operation(record)
            if code != "DCLI" and any(self._went_with_bus(record, end) for end in key[:2]):
                continue
            if code in _OWN_CIRCUITS and action == ADD:
                while "Nc" not in record and key in table:
                    free[key[:2]] = free.get(key[:2], 1) + 1
                    key = *key[:2], free[key[:2]]
                record.values["Nc"] = key[2]
                if key in table:
                    cause = "a circuit has the number of an earlier one; both are kept, in parallel"
                    self.case.note(record.line, cause)
                    table[record.line] = record
                    continue
            elif code in _OWN_CIRCUITS and action == MODIFY and key not in table:
                name = "-".join(map(str, key))
                raise self.case.error(record.line, f"there is no circuit {name} to modify")
            if key in table and table[key].whole("De") != record.whole("De"):
                self._turn_round(record)
            if code == "DBSH":  # a line can have a bank at each end
                end = record.whole("Extr") or record.whole("De")
                self._apply(code, table, (*key, end) if record.whole("Pa") else key[:2], record)
            else:
                self._apply(code, table, key, record)
        return list(table.values())

    def _went_with_bus(self, record: Record, number: int) -> bool:
        return self._eliminated_on.get(number, 0) > record.line

    def _check_bus(self, record: Record, earlier: Record | None) -> None:
        number = record.whole("No")
        if operation(record) == MODIFY and not earlier:
            raise self.case.error(record.line, f"there is no bus {number} to modify")
        if operation(record) == ADD and earlier:
            cause = f"bus {number} is already defined on line {earlier.line}"
            raise self.case.error(record.line, f"{cause}; to modify it, write M in column 6")

    def _turn_round(self, record: Record) -> None:
        if operation(record) == MODIFY and any(n in record for n in ("Tap", "Tmn", "Tmx", "Phs")):
            cause = "to modify a transformer's tap, name its buses in the order of its first record"
            raise self.case.error(record.line, cause)
        record.values = {_SWAPPED.get(name, name): value for name, value in record.values.items()}

    def _apply(self, code: str, table: dict[object, Record], key: object, record: Record) -> None:
        if operation(record) == ELIMINATE:
            if not table.pop(key, None):
                self.case.note(record.line, f"{code} eliminates something that does not exist")
        elif earlier := table.get(key):
            if operation(record) == ADD and not record.values.items() <= earlier.values.items():
                self.case.note(record.line, f"{code} gives an item again; the later values stand")
            earlier.values |= record.values
            earlier.groups += record.groups
        else:
            table[key] = record
