"""Reads what an outstation sends.

c104 ties each address to one type, and drops values of any other. Outstations commonly answer an
interrogation without time tags and report changes with them, so the bytes are read here.
"""

import math
import struct
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

INVALID, NOT_TOPICAL, BLOCKED, OVERFLOW = 0x80, 0x40, 0x10, 0x01
UNUSABLE = (
    INVALID | NOT_TOPICAL | BLOCKED
)  # a substituted value is the operator's word, and is used

SETPOINT, END_OF_INITIALISATION, INTERROGATION = 50, 70, 100  # types
CONFIRMATION = 7  # a cause
UNKNOWN = {44: "type", 45: "cause", 46: "common address", 47: "address"}  # causes of refusals

_HEADER = struct.Struct("<2xB3xBBBxH")
_ADDRESS_BYTES = 3

Reading = tuple[float, bool]  # a value, and whether it is valid


def _single(status: int) -> Reading:
    return status & 1, not status & UNUSABLE


def _double(status: int) -> Reading:
    return status & 3 == 2, status & 3 in (1, 2) and not status & UNUSABLE


def _measured(value: float, quality: int = 0) -> Reading:
    return value, not quality & (UNUSABLE | OVERFLOW)


def _step(position: int, quality: int) -> Reading:
    in_transit = position & 0x80
    return _measured((position & 0x3F) - (position & 0x40), INVALID if in_transit else quality)


def _normalised(value: int, quality: int = 0) -> Reading:
    return _measured(value / 2**15, quality)


def _float(value: float, quality: int) -> Reading:
    # The shortest decimal, so that a tap of 0.978 is the model's and not 0.97799998.
    return _measured(float(str(np.float32(value))), quality) if math.isfinite(value) else (0, False)


# Each kind's type without a time tag, with one of 3 bytes and with one of 7.
_KINDS: list[tuple[tuple[int, ...], str, Callable[..., Reading]]] = [
    ((1, 2, 30), "B", _single),
    ((3, 4, 31), "B", _double),
    ((5, 6, 32), "BB", _step),
    ((9, 10, 34), "hB", _normalised),
    ((21,), "h", _normalised),
    ((11, 12, 35), "hB", _measured),
    ((13, 14, 36), "fB", _float),
]
_ELEMENTS = {
    type_id: (struct.Struct(f"<{layout}{tag_bytes}x"), read)
    for types, layout, read in _KINDS
    for type_id, tag_bytes in zip(types, (0, 3, 7), strict=False)
}


@dataclass(frozen=True)
class Asdu:
    type: int
    count: int
    is_sequence: bool  # only the first object has an address, and the others follow on
    cause: int
    is_negative: bool
    common_address: int
    objects: bytes

    @classmethod
    def of(cls, frame: bytes) -> "Asdu | None":
        """None for the link's own frames, and for data that is marked as a test."""
        if len(frame) < _HEADER.size:
            return None
        control, type_id, shape, cause, station = _HEADER.unpack_from(frame)
        if control & 1 or cause & 0x80:
            return None
        count, is_sequence, objects = shape & 0x7F, bool(shape & 0x80), frame[_HEADER.size :]
        return cls(type_id, count, is_sequence, cause & 0x3F, bool(cause & 0x40), station, objects)

    @property
    def refusal(self) -> str | None:
        if self.cause in UNKNOWN:
            return f"refused (unknown {UNKNOWN[self.cause]})"
        return "refused" if self.is_negative else None

    def address(self, offset: int = 0) -> int:
        return int.from_bytes(self.objects[offset : offset + _ADDRESS_BYTES], "little")

    def readings(self) -> dict[int, Reading]:
        """By address; none if it is of another type. Raises ValueError if its length is wrong."""
        if self.type not in _ELEMENTS or not self.count:
            return {}
        element, read = _ELEMENTS[self.type]
        stride = element.size + (0 if self.is_sequence else _ADDRESS_BYTES)
        if len(self.objects) != _ADDRESS_BYTES + element.size + stride * (self.count - 1):
            raise ValueError(f"a message of type {self.type} has the wrong length")
        readings = {}
        for k in range(self.count):
            address = self.address() + k if self.is_sequence else self.address(k * stride)
            value, valid = read(*element.unpack_from(self.objects, _ADDRESS_BYTES + k * stride))
            readings[address] = float(value), valid
        return readings
