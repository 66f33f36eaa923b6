"""A look through a MATLAB 5 file before SciPy reads it, since a damaged one can crash SciPy's reader outright."""

import struct
import zlib
from pathlib import Path
from typing import BinaryIO

_HEADER_BYTES = 128
_LITTLE_ENDIAN_VERSION_5 = b"\0\1IM"
_MATRIX = 14
_COMPRESSED = 15
_PLAIN_TYPES = frozenset((1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18))
_NUMERIC_CLASSES = range(6, 16)
_TEXT_CLASS = 4
_SPARSE_CLASS = 5
_COMPLEX_FLAG = 0x800
_DEEPEST = 50
_PIECE_BYTES = 1 << 16


def check_mat_file(path: Path) -> None:
    """Raises `ValueError` unless its elements have known types and fit inside each other."""
    with path.open("rb") as file:
        if file.read(_HEADER_BYTES).endswith(_LITTLE_ENDIAN_VERSION_5):
            _walk(file, path.stat().st_size, depth=0)


def _walk(file: BinaryIO, end: int, depth: int) -> list[int]:
    """The types of the elements up to `end`."""
    types = []
    while (at := file.tell()) + 8 <= end:
        kind, size = struct.unpack("<II", file.read(8))
        if kind >> 16:  # a small element lies within its tag
            kind &= 0xFFFF
            size = 0
        if kind not in _PLAIN_TYPES | {_MATRIX, _COMPRESSED} or at + 8 + size > end or depth > _DEEPEST:
            raise ValueError(f"the element at byte {at} has an impossible type or size")
        if kind == _COMPRESSED:
            _check_sum(file, size)
        elif kind == _MATRIX and size:
            _check_matrix(file, at + 8 + size, depth)
        file.seek(at + 8 + size + (0 if kind == _COMPRESSED else -size % 8))
        types.append(kind)
    return types


def _check_matrix(file: BinaryIO, end: int, depth: int) -> None:
    """After its flags, shape and name, it must have just the parts that its flags promise."""
    at = file.tell()
    (flags,) = struct.unpack("<8xI", file.read(12))
    file.seek(at)
    parts = _walk(file, end, depth + 1)[3:]
    is_complex = bool(flags & _COMPLEX_FLAG)
    counts = {_TEXT_CLASS: 1, _SPARSE_CLASS: 3 + is_complex} | dict.fromkeys(_NUMERIC_CLASSES, 1 + is_complex)
    count = counts.get(flags & 0xFF)
    if count and (len(parts) != count or not _PLAIN_TYPES.issuperset(parts)):
        raise ValueError(f"the array at byte {at} lacks its values")


def _check_sum(file: BinaryIO, size: int) -> None:
    unpacker = zlib.decompressobj()
    try:
        for done in range(0, size, _PIECE_BYTES):
            packed = file.read(min(_PIECE_BYTES, size - done))
            while packed and not unpacker.eof:
                unpacker.decompress(packed, _PIECE_BYTES)
                packed = unpacker.unconsumed_tail
    except zlib.error as error:
        raise ValueError(str(error)) from None
