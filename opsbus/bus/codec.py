"""Bytes to messages and back."""

import math
import re
from typing import TypeVar

import msgspec

from opsbus.bus.inputs import Forecast, Telemetry
from opsbus.errors import InputError

Message = TypeVar("Message", bound=msgspec.Struct)

encode = msgspec.msgpack.Encoder().encode

_LOOKS_LIKE_JSON = re.compile(rb"(?:\xef\xbb\xbf)?(?=\s*[{\[])")
_NOT_A_NUMBER = re.compile(rb"-?(?:NaN|Infinity)(?=\s*[\],}])")


def decode_input(data: bytes, kind: type[Message], most_bytes: int) -> Message:
    """From msgpack or JSON, with every number finite. Raises InputError."""
    if len(data) > most_bytes:
        raise InputError(
            f"the message is too large: {len(data)} bytes, over the limit of {most_bytes}"
        )
    as_json = _LOOKS_LIKE_JSON.match(data)
    try:
        if as_json:
            if kind is Telemetry:  # a point without a value must not cost the rest of its frame
                data = _NOT_A_NUMBER.sub(b"null", data)
            message = msgspec.json.decode(data[as_json.end() :], type=kind)
        else:
            message = msgspec.msgpack.decode(data, type=kind)
    except msgspec.ValidationError as error:
        if not as_json and data[:1] and not (data[0] >> 4 == 8 or data[0] in (0xDE, 0xDF)):
            raise InputError("cannot decode the message: it is not a msgpack or JSON map") from None
        raise InputError(f"not a valid {kind.__name__.lower()} message: {error}"[:300]) from None
    except RecursionError:
        raise InputError("cannot decode the message: it is nested too deeply") from None
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        if as_json and _NOT_A_NUMBER.search(data):
            raise InputError("the message holds NaN or Infinity, not a finite number") from None
        raise InputError(f"cannot decode the message: {error}"[:300]) from None
    _check_finite(message)
    return message


def decode_output(data: bytes, kind: type[Message]) -> Message | None:
    """None for what is not one. Only our services should publish these, but anyone might."""
    try:
        return msgspec.msgpack.decode(data, type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return None


def _check_finite(message: msgspec.Struct) -> None:
    for name, value in msgspec.structs.asdict(message).items():
        if isinstance(message, Telemetry) and isinstance(value, list):
            continue
        numbers = value if isinstance(value, list) else [value] if isinstance(value, float) else []
        if isinstance(message, Forecast) and name == "p_mw":  # nested, and checked where it is used
            continue
        if numbers and isinstance(numbers[0], float) and not all(map(math.isfinite, numbers)):
            place = next(k for k, number in enumerate(numbers) if not math.isfinite(number))
            where = f"{name}[{place}]" if isinstance(value, list) else name
            shown = "NaN" if math.isnan(numbers[place]) else "infinite"
            raise InputError(f"{where} is {shown}, not a finite number")
