"""MessagePack for structs that hold NumPy arrays. It stores data only: decoding runs no code."""

from functools import cache
from typing import Any

import msgspec
import numpy as np

type Array = np.ndarray[Any, Any]

_ARRAY = 1
_DTYPES = ("<f8", "<f4", "<i8", "|b1")


def _encode_array(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray):
        raise NotImplementedError(f"cannot store a {type(value).__name__}")
    number, dtype = _stored_dtype(value.dtype)
    parts = (number, value.shape, value.astype(dtype, copy=False).tobytes())
    return msgspec.msgpack.Ext(_ARRAY, msgspec.msgpack.encode(parts))


@cache
def _stored_dtype(given: np.dtype[Any]) -> tuple[int, np.dtype[Any]]:
    """The same type with its least significant byte first, and its place among `_DTYPES`."""
    stored = given.newbyteorder("<")
    return _DTYPES.index(stored.str), stored


def _decode_array(_code: int, data: memoryview) -> Array:
    dtype, shape, content = msgspec.msgpack.decode(data)
    return np.frombuffer(content, _DTYPES[dtype]).reshape(shape).copy()


def encode(value: object) -> bytes:
    return msgspec.msgpack.encode(value, enc_hook=_encode_array)


def decode(data: bytes | msgspec.Raw, kind: Any) -> Any:
    return msgspec.msgpack.decode(data, type=kind, ext_hook=_decode_array)
