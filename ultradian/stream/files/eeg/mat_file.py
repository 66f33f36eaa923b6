"""The MATLAB 5 file of an EEGLAB data set, parted into its samples and a small file of all else.

SciPy, through which MNE reads it, loads each array whole, and a damaged one can crash it outright.
"""

import io
import math
import struct
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ultradian.scratch import Scratch

HEADER_BYTES = 128
LITTLE_ENDIAN_VERSION_5 = b"\0\1IM"  # how the header ends

_TAG = struct.Struct("<II")  # type and size
_INT32 = 5
_MATRIX = 14
_COMPRESSED = 15
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "<i2", 4: "<u2", 5: "<i4", 6: "<u4", 7: "<f4", 9: "<f8", 12: "<i8", 13: "<u8"}
_TEXT_TYPES = {2: "latin-1", 4: "utf-16-le", 16: "utf-8", 17: "utf-16-le", 18: "utf-32-le"}
_PLAIN_TYPES = _NUMBER_TYPES.keys() | _TEXT_TYPES.keys()
_BOUNDARY = {"boundary".encode(encoding) for encoding in _TEXT_TYPES.values()}
_STRUCT_CLASS = 2
_TEXT_CLASS = 4
_SPARSE_CLASS = 5
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX_FLAG = 0x800
_DEEPEST = 50
_PIECE_BYTES = 1 << 16
_LARGEST_FIELD_BYTES = 1 << 27
# The fields that describe the samples. Others, such as `times` and `icaact`, are as long as the recording.
_KEPT_FIELDS = ("nbchan", "trials", "pnts", "srate", "xmin", "xmax", "chanlocs", "chaninfo", "event", "etc", "ALLEEG")


class Numbers(NamedTuple):
    """An array of samples. `read` takes an offset and a size in bytes."""

    dtype: np.dtype[Any]
    size: int
    read: Callable[[int, int], bytes]


class _Inflated(io.RawIOBase):
    """The content of a compressed element of `size` bytes, at which `file` stands."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        self._file = file
        self._left = size
        self._unpacker = zlib.decompressobj()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        content = b""
        while not content and not self._unpacker.eof:
            packed = self._unpacker.unconsumed_tail
            if not packed:
                packed = self._file.read(min(self._left, _PIECE_BYTES))
                self._left -= len(packed)
            try:
                content = self._unpacker.decompress(packed, len(buffer))
            except zlib.error as error:
                raise ValueError(str(error)) from None
            if not packed:
                break
        buffer[: len(content)] = content
        return len(content)


class _Span:
    """The next `size` bytes of a stream, which is read only forwards."""

    def __init__(self, stream: BinaryIO | _Span, size: int) -> None:
        self._stream = stream
        self.left = size

    def read(self, size: int) -> bytes:
        content = self._stream.read(size) if size <= min(self.left, _LARGEST_FIELD_BYTES) else b""
        if len(content) < size:
            raise ValueError("an element has an impossible type or size")
        self.left -= size
        return content

    def skip(self) -> None:
        while self.left:
            self.read(min(self.left, _PIECE_BYTES))

    def tag(self) -> tuple[int, int, int]:
        """The next element's type, its size, and the padding after it. A small one lies within its tag."""
        (kind,) = struct.unpack("<I", self.read(4))
        if size := kind >> 16:
            return kind & 0xFFFF, size, -size % 4
        (size,) = struct.unpack("<I", self.read(4))
        return kind, size, -size % 8

    def element(self) -> tuple[int, bytes]:
        kind, size, padding = self.tag()
        content = self.read(size)
        self.read(min(padding, self.left))
        return kind, content


def _packed(kind: int, content: bytes) -> bytes:
    return _TAG.pack(kind, len(content)) + content + bytes(-len(content) % 8)


def _check_matrix(content: bytes, depth: int = 0) -> None:
    """Its elements must have known types and fit inside it, and it must have just the parts that its flags promise."""
    span = _Span(io.BytesIO(content), len(content))
    kinds = []
    while span.left:
        kind, inner = span.element()
        if kind not in _PLAIN_TYPES | {_MATRIX} or depth > _DEEPEST:
            raise ValueError("an element has an impossible type or size")
        if kind == _MATRIX and inner:
            _check_matrix(inner, depth + 1)
        kinds.append(kind)
    (flags,) = struct.unpack_from("<8xI", content)
    is_complex = bool(flags & _COMPLEX_FLAG)
    counts = {_TEXT_CLASS: 1, _SPARSE_CLASS: 3 + is_complex} | dict.fromkeys(_NUMERIC_CLASSES, 1 + is_complex)
    count = counts.get(flags & 0xFF)
    parts = kinds[3:]  # after its flags, shape and name
    if count and (len(parts) != count or _MATRIX in parts):
        raise ValueError("an array lacks its values")


def _boundaries(span: _Span) -> tuple[tuple[int, bytes], bytes]:
    """The shape and the parts of a structure of events, with only those that may mark a cut."""
    width = span.element()
    names = span.element()
    fields = len(names[1]) // int.from_bytes(width[1], "little")
    kept = []
    while span.left and fields:
        event = b"".join(_packed(*span.element()) for _ in range(fields))
        if any(word in event for word in _BOUNDARY):
            kept.append(event)
    return (_INT32, struct.pack("<ii", 1, len(kept))), _packed(*width) + _packed(*names) + b"".join(kept)


def file_reader(path: Path, start: int) -> Callable[[int, int], bytes]:
    """Reads at an offset from byte `start`."""

    def read(offset: int, size: int) -> bytes:
        with path.open("rb") as file:
            file.seek(start + offset)
            return file.read(size)

    return read


class SetFile:
    """`data` is the samples, or the name of the file that has them. `header` is a MATLAB file of the other fields."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.data: Numbers | str | None = None
        with path.open("rb") as file:
            self._file = file
            self.header = bytearray(file.read(HEADER_BYTES))
            while len(tag := file.read(_TAG.size)) == _TAG.size:
                kind, size = _TAG.unpack(tag)
                end = file.tell() + size
                self._is_compressed = kind == _COMPRESSED
                stream: Any = file
                if self._is_compressed:
                    stream = io.BufferedReader(_Inflated(file, size))
                    kind, size = _TAG.unpack(stream.read(_TAG.size))
                if kind != _MATRIX:
                    raise ValueError("an element has an impossible type or size")
                span = _Span(stream, size)
                self._take(span, None, 0)
                if self._is_compressed:
                    span.skip()
                    stream.read(1)  # which verifies its checksum
                file.seek(end)

    def _take(self, span: _Span, field: str | None, depth: int) -> None:
        """A variable, or a field of the structure `EEG`, in which older versions keep everything."""
        if not span.left:
            return
        flags = span.element()
        shape = span.element()
        own_name = span.element()[1].decode("latin-1")
        name = field or own_name
        array_class = flags[1][0]
        if name == "EEG" and array_class == _STRUCT_CLASS and depth < _DEEPEST:
            self._take_fields(span, depth)
        elif name == "data" and array_class == _TEXT_CLASS:
            kind, content = span.element()
            self.data = content.decode(_TEXT_TYPES[kind])
        elif name == "data" and array_class in _NUMERIC_CLASSES:
            self.data = self._numbers(span, math.prod(np.frombuffer(shape[1], "<i4").tolist()))
        elif name in _KEPT_FIELDS:
            if name == "event" and array_class == _STRUCT_CLASS:
                shape, parts = _boundaries(span)
            else:
                parts = span.read(span.left)
            content = _packed(*flags) + _packed(*shape) + _packed(1, name.encode()) + parts
            _check_matrix(content)
            self.header += _packed(_MATRIX, content)

    def _take_fields(self, span: _Span, depth: int) -> None:
        width = int.from_bytes(span.element()[1], "little")
        names = span.element()[1]
        for at in range(0, len(names), width):
            _, size, _ = span.tag()
            field = _Span(span, size)
            self._take(field, names[at : at + width].partition(b"\0")[0].decode("latin-1"), depth + 1)
            field.skip()

    def _numbers(self, span: _Span, count: int) -> Numbers:
        """They are read where they lie, unless they are compressed."""
        kind, size, _ = span.tag()
        dtype = np.dtype(_NUMBER_TYPES[kind])
        if size != count * dtype.itemsize or size > span.left:
            raise ValueError("its samples do not fill their array")
        if not self._is_compressed:
            return Numbers(dtype, size, file_reader(self._path, self._file.tell()))
        scratch = Scratch()
        for done in range(0, size, _PIECE_BYTES):
            scratch.append(span.read(min(_PIECE_BYTES, size - done)))
        return Numbers(dtype, size, scratch.read)
