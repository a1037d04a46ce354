"""The statements of a contingency file, without its comments."""

import re
from collections.abc import Iterator

from opsbus.errors import InputError
from opsbus.formats.psse.fields import split_fields

_REMARK = re.compile(r"(COM|COMMENT)\b|[!#]|@!|/(?!\*)", re.IGNORECASE)
_MARK = re.compile(r"""(?<!\S)('[^']*+'|"[^"]*+")|(/\*)|(?<!\S)/""")


def statements(text: str) -> Iterator[tuple[int, str]]:
    """Each line that has something left, with its number."""
    lines, place = text.split("\n"), 0
    while place < len(lines):
        line, place = lines[place].strip(), place + 1
        if _REMARK.match(line):
            continue
        line, is_open = _without_comments(line)
        if line.strip(" \t,"):
            yield place, line
        if is_open and (last := _closing_line(lines, place)) is not None:
            place, lines[last] = last, lines[last].partition("*/")[2]


def _without_comments(line: str) -> tuple[str, bool]:
    """What is left, and whether a /* is still open."""
    kept, start, place = [], 0, 0
    while mark := _MARK.search(line, place):
        place = mark.end()
        if mark[1]:  # a name
            continue
        kept.append(line[start : mark.start()])
        if not mark[2] or (close := line.find("*/", place)) < 0:
            return " ".join(kept).strip(), bool(mark[2])
        start = place = close + 2
    return " ".join([*kept, line[start:]]).strip(), False


def _closing_line(lines: list[str], start: int) -> int | None:
    """Some programs never close a /*, and mean it for the rest of its line."""
    for place in range(start, len(lines)):
        before, closes, _ = lines[place].partition("*/")
        if "/*" in before:
            break
        if closes:
            return place
    return None


class Words:
    """A statement, taken word by word."""

    def __init__(self, statement: str) -> None:
        self._left = [word for word in reversed(split_fields(statement)[0]) if word]

    def __bool__(self) -> bool:
        return bool(self._left)

    def peek(self) -> str:
        """The next word, which is not taken; empty at the end."""
        return self._left[-1] if self._left else ""

    def take(self, *keywords: str) -> str:
        """The next word in capitals if it is one of these; otherwise nothing is taken."""
        return self._left.pop().upper() if self._left and self._left[-1].upper() in keywords else ""

    def expect(self, *keywords: str) -> str:
        if not (word := self.take(*keywords)):
            found = repr(self._left[-1]) if self._left else "the end of the line"
            raise InputError(f"expected {' or '.join(keywords)}, but found {found}")
        return word

    def value(self, what: str) -> str:
        if not self._left:
            raise InputError(f"the line ends where {what} should be")
        return self._left.pop()

    def finish(self) -> None:
        if self._left:
            rest = " ".join(reversed(self._left))
            raise InputError(f"{rest[:60]!r} is not supported at the end of this statement")
