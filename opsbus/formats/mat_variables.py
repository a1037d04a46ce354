"""The variables in a .mat file of level 5, which MATLAB's `save -v6` and `-v7` write.

scipy.io trusts a file's sizes and type codes, so that one wrong byte can crash the process or
exhaust its memory. Here each is checked against the bytes that are there.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from opsbus.arrays import Floats
from opsbus.formats.text import MAX_FILE_BYTES

HEADER_BYTES = 128

_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_NUMBERS |= {12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED, _UTF8, _UTF16, _UTF32 = 14, 15, 16, 17, 18
_CELL, _STRUCT, _CHAR, _OPAQUE = 1, 2, 4, 17
_NUMERIC_CLASSES = range(6, 16)
_IS_COMPLEX = 0x800
_LONGEST_TEXT = 2**20  # characters; nothing in a case comes near


class DamageError(ValueError):
    """The bytes do not follow the format."""


class _Element(NamedTuple):
    kind: int
    data: memoryview


class Variable:
    """An array whose contents are decoded only when they are asked for."""

    def __init__(self, element: _Element, byte_order: str) -> None:
        if element.kind != _MATRIX:
            raise DamageError("an array is missing")
        self._order, self._data = byte_order, element.data
        self._flags, self.shape, self.name = _NUMERIC_CLASSES[0], [0, 0], ""
        if not element.data:
            return
        parts = _elements(element.data, byte_order)
        self._flags = self._integers(_next(parts))[0]
        if self._class == _OPAQUE:  # a string or a table, whose contents are undocumented
            self.shape = [1, 1]
        else:
            self.shape = self._integers(_next(parts))
        self.name = bytes(_next(parts).data).decode("latin-1")
        if len(self.shape) < 2:
            raise DamageError("an array has no size")

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def numbers(self) -> Floats | None:
        """None unless this is a real matrix."""
        if self._class not in _NUMERIC_CLASSES or self._flags & _IS_COMPLEX or len(self.shape) > 2:
            return None
        if not self.size:
            return np.zeros((0, 0))
        values = self._array(_next(self._contents()))
        if len(values) != self.size or self.size > MAX_FILE_BYTES // 8:
            raise DamageError("an array's size does not match its numbers, or is past the limit")
        with np.errstate(invalid="ignore"):
            return values.astype(float).reshape(self.shape, order="F")

    def words(self) -> list[list[str]] | None:
        """None unless this is a matrix of characters, or a cell array of strings and numbers."""
        if self._class == _CHAR:
            return [[row] for row in self._text_rows()]
        if self._class != _CELL:
            return None
        cells = [Variable(part, self._order)._word() for part in self._contents()]
        if len(cells) != self.size:
            raise DamageError("a cell array's size does not match its cells")
        words = [cell for cell in cells if cell is not None]
        rows = self.shape[0] if cells else 0
        return [words[row::rows] for row in range(rows)] if len(words) == len(cells) else None

    def fields(self) -> dict[str, "Variable"]:
        """Empty unless this is a single struct."""
        if self._class != _STRUCT or self.size != 1:
            return {}
        parts = self._contents()
        length, names = self._integers(_next(parts))[0] or 1, bytes(_next(parts).data)
        return {
            names[start : start + length].partition(b"\0")[0].decode("latin-1"): Variable(
                _next(parts), self._order
            )
            for start in range(0, len(names), length)
        }

    @property
    def _class(self) -> int:
        return self._flags & 0xFF

    def _contents(self) -> Iterator[_Element]:
        parts = _elements(self._data, self._order)
        for _ in ("flags", "shape", "name"):
            _next(parts)
        return parts

    def _word(self) -> str | None:
        if self._class == _CHAR:
            return " ".join(self._text_rows())
        if (numbers := self.numbers()) is None or numbers.size > 1:
            return None
        return f"{numbers.item():.15g}" if numbers.size else ""

    def _text_rows(self) -> list[str]:
        if not self.size:
            return []
        part = _next(self._contents())
        width = {_UTF16: 16, 4: 16, _UTF32: 32}.get(part.kind)
        wide = f"utf-{width}-{'le' if self._order == '<' else 'be'}"
        encoding = wide if width else "utf-8" if part.kind == _UTF8 else "latin-1"
        text, rows = bytes(part.data).decode(encoding, errors="replace"), self.shape[0]
        if rows > min(len(text), _LONGEST_TEXT) or (rows > 1 and len(text) != self.size):
            raise DamageError("a text's size does not match its characters")
        return [text[row::rows].rstrip("\0") for row in range(rows)]

    def _array(self, part: _Element) -> np.ndarray:
        if part.kind not in _NUMBERS or len(part.data) % int(_NUMBERS[part.kind][1]):
            raise DamageError("an array's numbers are of no known type")
        return np.frombuffer(part.data, self._order + _NUMBERS[part.kind])

    def _integers(self, part: _Element) -> list[int]:
        values = self._array(part)
        if values.dtype.kind == "f" or not 0 < len(values) <= 32 or values.min() < 0:
            raise DamageError("an array's description is not valid")
        return [int(value) for value in values]


def read_variables(raw: bytes) -> dict[str, Variable]:
    order = "<" if raw[HEADER_BYTES - 2 : HEADER_BYTES] == b"IM" else ">"
    variables, room = {}, MAX_FILE_BYTES
    for stored in _elements(memoryview(raw)[HEADER_BYTES:], order):
        element = stored
        if stored.kind == _COMPRESSED:
            unpacked = _unpacked(stored.data, room)
            room -= len(unpacked)
            element = _next(_elements(memoryview(unpacked), order))
        variable = Variable(element, order)
        variables[variable.name] = variable
    return variables


def _unpacked(data: memoryview, room: int) -> bytes:
    stream = zlib.decompressobj()
    try:
        unpacked = stream.decompress(data, room + 1)
    except zlib.error:
        raise DamageError("its compressed data is corrupt") from None
    if len(unpacked) > room:
        raise DamageError(f"it unpacks to more than the limit of {MAX_FILE_BYTES >> 20} MiB")
    if not stream.eof:
        raise DamageError("its compressed data is cut short")
    return unpacked


def _elements(data: memoryview, order: str) -> Iterator[_Element]:
    offset = 0
    while offset < len(data):
        if offset + 8 > len(data):
            raise DamageError("it is cut short")
        kind, size = struct.unpack_from(f"{order}II", data, offset)
        if kind >> 16:  # up to four bytes share their tag's eight
            yield _Element(kind & 0xFFFF, data[offset + 4 : offset + 8][: kind >> 16])
            offset += 8
            continue
        if offset + 8 + size > len(data):
            raise DamageError("it is cut short")
        yield _Element(kind, data[offset + 8 : offset + 8 + size])
        offset += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _next(parts: Iterator[_Element]) -> _Element:
    if (part := next(parts, None)) is None:
        raise DamageError("an array is incomplete")
    return part
