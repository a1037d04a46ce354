"""Recordings of inputs, and historians' exports, as entries to replay.

A recording is a sequence of msgpack records, each after its length as four big-endian bytes: a
Header, then an Entry for each input, which holds the bytes as they were sent.
"""

import logging
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import BinaryIO, TypeVar

import msgspec

from opsbus.errors import InputError
from opsbus.formats.tables import REMARKS, TIME, Row, Table, read_table

MAGIC, FORMAT = b"opsbus recording\n", 1
LARGEST_RECORD = 65 * 2**20  # a NATS server carries no more

_WORDS = {"open": 0.0, "off": 0.0, "false": 0.0, "closed": 1.0, "on": 1.0, "true": 1.0}
_GOOD = {"", "1", "true", "yes", "good", "valid", "ok"}
_BAD = {"0", "false", "no", "bad", "invalid", "uncertain", "questionable"}


class Header(msgspec.Struct):
    model: str | None
    format: int = FORMAT


class Entry(msgspec.Struct):
    received: float
    topic: str
    data: bytes


Record = TypeVar("Record", Header, Entry)


def append(file: BinaryIO, record: Header | Entry) -> None:
    """Each record is flushed, so a recorder that is killed loses nothing before it."""
    packed = msgspec.msgpack.encode(record)
    file.write(MAGIC * isinstance(record, Header) + len(packed).to_bytes(4, "big") + packed)
    file.flush()


def read_entries(path: Path) -> tuple[Header, Iterator[Entry]]:
    try:
        with path.open("rb") as file:
            is_recording = file.read(len(MAGIC)) == MAGIC
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if not is_recording:
        return Header(model=None), iter(_from_historian(path))
    records = _records(path)
    header = _decoded(path, next(records, b""), Header)
    if header.format > FORMAT:
        raise InputError(
            f"{path}: it has format {header.format}; this release reads up to {FORMAT}"
        )
    return header, (_decoded(path, record, Entry) for record in records)


def _records(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        file.seek(len(MAGIC))
        while prefix := file.read(4):
            if (size := int.from_bytes(prefix, "big")) > LARGEST_RECORD:
                raise InputError(f"{path}: the recording is damaged at byte {file.tell() - 4}")
            if len(prefix) < 4 or len(record := file.read(size)) < size:
                logging.getLogger("opsbus").warning("%s: its last record is cut short", path)
                return
            yield record


def _decoded(path: Path, record: bytes, kind: type[Record]) -> Record:
    try:
        return msgspec.msgpack.decode(record, type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"{path}: the recording is damaged: {error}") from None


def _from_historian(path: Path) -> list[Entry]:
    """Wide, with a column for each tag; or long, with the columns tag and value."""
    table = read_table(path, TIME)
    samples = sorted(_samples(table), key=lambda sample: sample[0])
    entries = []
    for time, group in groupby(samples, key=lambda sample: sample[0]):
        _, points, values = zip(*group, strict=True)
        entries.append(
            Entry(
                time,
                "telemetry",
                msgspec.msgpack.encode({"time": time, "points": points, "values": values}),
            )
        )
    return entries


def _samples(table: Table) -> Iterator[tuple[float, str, float | None]]:
    tag = next(
        (name for name in ("tag", "point", "tagname", "tag_name", "name") if name in table.columns),
        None,
    )
    if tag and "value" not in table.columns:
        raise table.place.error(
            table.header_line, f"there is a column {tag}, but none called value"
        )
    tags = [key for key in table.columns if key != "time" and not REMARKS.fullmatch(key)]
    for row in table:
        time = row.time()
        if tag:
            if not row.text(tag):
                raise row.error(f"this row has no {tag}")
            yield time, row.text(tag), _value(row, "value") if _is_good(row) else None
        else:
            filled = filter(row.text, tags)
            yield from ((time, table.headings[table.columns[c]], _value(row, c)) for c in filled)


def _value(row: Row, column: str) -> float | None:
    """A historian writes words such as "Bad Input" in place of a value that it lacks."""
    text = row.text(column).lower()
    return row.number(column) if any(map(str.isdigit, text.lstrip("#")[:3])) else _WORDS.get(text)


def _is_good(row: Row) -> bool:
    quality = (row.text("valid") or row.text("quality")).lower()
    if quality not in _GOOD | _BAD:
        raise row.error(f"the quality {quality[:40]!r} is not one of good, bad, uncertain, 1 and 0")
    return quality in _GOOD
