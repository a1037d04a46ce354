"""Printing for people. Text from files and messages is never read as markup or escape codes."""

import logging
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Table
from rich.text import Text

out = Console(
    markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else 160
)
err = Console(markup=False, highlight=False, emoji=False, stderr=True)

ROWS = 40  # of a table, unless --all is given


def plain(text: object, style: str = "") -> Text:
    return Text(re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", str(text)), style)


def say(*parts: Text | str) -> None:
    out.print(
        Text.assemble(*(plain(p) if isinstance(p, str) else p for p in parts)), soft_wrap=True
    )


def complain(text: str, label: str = "error") -> None:
    style = "bold red" if label == "error" else "yellow"
    err.print(Text.assemble((f"{label}: ", style), plain(text)), soft_wrap=True)


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def number(value: float | None, decimals: int = 1, sign: str = "") -> str:
    return "" if value is None else f"{round(value, decimals) + 0.0:{sign}.{decimals}f}"


def table(
    title: str, columns: Sequence[str], rows: Iterable[Sequence[object]], left_out: int = 0
) -> None:
    """A column whose heading begins with > is set to the right. Empty columns are left out."""
    cells = [[cell if isinstance(cell, Text) else plain(cell) for cell in row] for row in rows]
    if not cells:
        return
    used = [k for k in range(len(columns)) if any(row[k] for row in cells)]
    shown = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading in (columns[k] for k in used):
        is_number = heading.startswith(">")
        shown.add_column(
            heading.lstrip(">"), justify="right" if is_number else "left", overflow="fold"
        )
    for row in cells:
        shown.add_row(*(row[k] for k in used))
    say("\n", plain(title, "bold"))
    out.print(shown)
    if left_out > 0:
        say(plain(f"and {left_out:,} more; --all or --json shows them", "dim"))


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yields a function of the work done and the total. It shows only on a terminal."""
    with Progress(console=err, transient=True, disable=not err.is_terminal) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


class _LogToTerminal(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        complain(self.format(record), "error" if record.levelno >= logging.ERROR else "note")


def show_log() -> None:
    log = logging.getLogger("opsbus")
    log.handlers, log.propagate = [_LogToTerminal(logging.WARNING)], False
