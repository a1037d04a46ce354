"""Today's violations as rows of the table of known ones."""

import math
from collections.abc import Iterable

from opsbus.formats.known_table import KnownRow
from opsbus.grid.findings import Contingency, Violation
from opsbus.grid.monitoring import ANY_OUTAGE, Known, Monitoring

HEADROOM = 0.03  # of a power
HEADROOM_PU = 0.003  # for a voltage

_Key = tuple[str, str, str]  # kind, element and outage


def known_rows(
    intact: list[Violation], contingencies: list[Contingency], earlier: Iterable[KnownRow] = ()
) -> list[KnownRow]:
    """The earlier rows stay, with their notes. One that is passed now takes the new value."""
    rows: dict[_Key, list[KnownRow]] = {}
    for row in earlier:
        rows.setdefault(row.known[:3], []).append(row)
    for violation in intact:
        _cover(rows, violation, "")
    for violation in _worst(contingencies):
        _cover(rows, violation, ANY_OUTAGE)
    for outage in contingencies:
        if outage.outcome == "diverged":
            known = Known("diverged", "", outage.id)
            rows.setdefault(known[:3], [KnownRow(known)])
    return [row for alike in rows.values() for row in alike]


def _worst(contingencies: list[Contingency]) -> list[Violation]:
    """For each element, on each side of its limits."""
    worst: dict[tuple[str, str, int], Violation] = {}
    for outage in contingencies:
        for violation in outage.violations:
            key = violation.kind, violation.element, violation.side
            if _past(violation) > _past(worst.setdefault(key, violation)):
                worst[key] = violation
    return list(worst.values())


def _past(violation: Violation) -> float:
    return abs(violation.value - violation.limit)


def _cover(rows: dict[_Key, list[KnownRow]], violation: Violation, outage: str) -> None:
    key = violation.kind, violation.element, outage
    alike = rows.setdefault(key, [])
    standing = [*alike, *rows.get((violation.kind, violation.element, ""), ())]
    if _marked(violation, standing).known:
        return
    known = Known(*key, _with_headroom(violation), round(violation.limit, 4))
    for place, row in enumerate(alike):
        if _marked(violation, [row]).known_value is not None:  # it is on the same side
            alike[place] = KnownRow(known, row.note)
            return
    alike.append(KnownRow(known))


def _marked(violation: Violation, rows: list[KnownRow]) -> Violation:
    bare = Violation(violation.kind, violation.element, violation.value, violation.limit)
    return Monitoring(known=tuple(row.known for row in rows)).marked(bare, after_outage=True)


def _with_headroom(violation: Violation) -> float:
    """Rounded away from the limit, so that the written value still covers it."""
    is_voltage = violation.kind == "voltage"
    headroom = HEADROOM_PU if is_voltage else HEADROOM * abs(violation.value)
    steps = 10_000 if is_voltage else 100
    side = violation.side
    return side * math.ceil((side * violation.value + headroom) * steps) / steps
