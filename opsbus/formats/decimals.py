"""Numbers as tables spell them."""

import re
from collections.abc import Iterable

_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_PLAIN = re.compile(r"-?\d++(?:\.\d++)?")
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:[1-9]\d{{0,2}}(?:[{other} '’\u202f]\d{{3}})++|\d*+)"
        rf"(?:[{mark}]\d*+)?(?:[eE][+-]?\d++)?"
    )
    for mark, other in (".,", ",.")
}
_NOT_FINITE = re.compile(r"[+-]?(?:inf|infinity|nan)", re.IGNORECASE)


def decimal_marks(cells: Iterable[str], separator: str) -> str:
    """Which of `.` and `,` divide off decimals in this table. `1.234` itself shows nothing."""
    if not separator:  # a workbook, whose own numbers have a dot whatever its text has
        return "."
    shown = ""
    for cell in cells:
        for mark in ".,":
            if mark in cell and mark not in shown and _shows(mark, cell.replace("\u2212", "-")):
                shown += mark
    return shown or ("," if separator == ";" else ".")


def parse_number(text: str, marks: str) -> float:
    """Raises ValueError with the cause."""
    text = text.replace("\u2212", "-")
    if marks == "." and _PLAIN.fullmatch(text):  # nearly every number: much faster
        return float(text)
    if either := _EITHER.fullmatch(text):
        whole, fraction = text.split(either[1])
        if marks == either[1]:
            return float(f"{whole}.{fraction}")
        raise ValueError(f"is ambiguous here; write {whole}{fraction} or {text}0")
    for mark, spelling in _SPELLINGS.items():
        if spelling.fullmatch(text):
            try:
                return float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", "."))
            except ValueError:
                break
    if _NOT_FINITE.fullmatch(text):
        return float(text)
    raise ValueError("is not a number")


def _shows(mark: str, cell: str) -> bool:
    is_spelled = _SPELLINGS[mark].fullmatch(cell) and cell[-1].isdigit()
    return bool(is_spelled and not _EITHER.fullmatch(cell))
