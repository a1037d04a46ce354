"""The running model as it is kept on the bus: msgpack with a format version, never a pickle."""

from dataclasses import replace
from typing import Any, get_origin

import msgspec
import numpy as np

from opsbus.errors import InputError
from opsbus.grid.dynamics import DynamicCriteria
from opsbus.grid.network import Network
from opsbus.grid.outages import Criteria

FORMAT = 3  # each adds optional parts, which an older reader would silently leave out


class Model(msgspec.Struct, frozen=True):
    network: Network
    criteria: Criteria
    format: int = FORMAT
    dynamic: DynamicCriteria | None = None


class _Versioned(msgspec.Struct):
    format: int


def pack(model: Model) -> bytes:
    return msgspec.msgpack.encode(model, enc_hook=_pack_array)


def unpack(packed: bytes) -> Model:
    try:
        if (found := msgspec.msgpack.decode(packed, type=_Versioned).format) > FORMAT:
            raise InputError(
                f"the model on the bus has format {found}; this release reads up to {FORMAT}"
            )
        return _with_age(msgspec.msgpack.decode(packed, type=Model, dec_hook=_unpack_array))
    except msgspec.DecodeError as error:
        raise InputError(f"the model on the bus is damaged: {error}") from None


def _with_age(model: Model) -> Model:
    """Before format 3, the readers skipped limits that only these other formats have."""
    if model.format >= 3 or model.network.file_format == "MATPOWER":
        return model
    caveat = "an older release read this model and skipped some limits, so load its case again"
    return msgspec.structs.replace(model, network=replace(model.network, caveats=(caveat,)))


def _pack_array(array: Any) -> tuple[str, tuple[int, ...], bytes]:
    kind = {"f": "<f8", "i": "<i8", "b": "|b1"}[array.dtype.kind]
    return kind, array.shape, array.astype(kind).tobytes()


def _unpack_array(wanted: Any, packed: Any) -> Any:
    if (get_origin(wanted) or wanted) is not np.ndarray:
        raise NotImplementedError(wanted)
    kind, shape, data = packed
    return np.frombuffer(data, kind).reshape(shape).copy()
