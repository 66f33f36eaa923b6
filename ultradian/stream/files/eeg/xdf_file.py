"""The XDF container, a chunk at a time. pyxdf would hold the whole file in memory."""

import logging
import re
import struct
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO
from xml.etree import ElementTree

import numpy as np

from ultradian.errors import InputError
from ultradian.stream.codec import Array
from ultradian.stream.files.stamps import WILD_S
from ultradian.stream.files.text.lines import open_bytes
from ultradian.stream.packets import MAX_CHANNELS

log = logging.getLogger(__name__)

_FILE_HEADER = 1
_STREAM_HEADER = 2
_SAMPLES = 3
_CLOCK_OFFSET = 4
_LARGEST_CHUNK = 64 << 20
_TYPES = {"int8": "i1", "int16": "<i2", "int32": "<i4", "int64": "<i8", "float32": "<f4", "double64": "<f8"}
_RESET_S = 1.0  # an offset that moves further than this between two measurements belongs to another clock
_FIT_POINTS = 300
_UNIX_STAMPS_FROM = 3e8  # LSL's own clock counts from the machine's start
_LATEST_STAMP = 1e12
_FIRST_CHUNKS = 5
_ZEROS_IN_A_CUT_CHUNK = 32


@dataclass
class Stream:
    number: int
    name: str
    kind: str
    source_id: str
    rate_hz: float
    dtype: np.dtype[Any] | None  # None for text
    labels: list[str]
    units: list[str]
    types: list[str]
    samples: int = 0
    is_unix: bool = False  # its stamps are
    starts: list[float] = field(default_factory=list)  # when it began, by each of its first chunks
    offsets: array[float] = field(default_factory=lambda: array("d"))  # the sender's time and its offset, in turn

    @property
    def has_stamps_in_seconds(self) -> bool:
        return self.first_stamp > -_LATEST_STAMP / 2

    @property
    def first_stamp(self) -> float:
        """Unless that is a wild one."""
        usual = float(np.median(self.starts))
        return (
            usual if self.rate_hz and len(self.starts) > 2 and abs(self.starts[0] - usual) > WILD_S else self.starts[0]
        )


class Clock:
    """Takes a stream's stamps, in order, to the recorder's clock: one robust line for each run between resets."""

    def __init__(self, stream: Stream) -> None:
        points = np.array(stream.offsets).reshape(-1, 2)
        points = points[(np.abs(points) < 1e12).all(axis=1)]
        steps = np.diff(points, axis=0)
        runs = np.split(points, np.flatnonzero((steps[:, 0] < 0) | (np.abs(steps[:, 1]) > _RESET_S)) + 1)
        # One measurement on its own is a bad one, not a clock.
        self._runs = [_line(run) for run in [run for run in runs if len(run) > 1] or runs[:1] if len(run)]

    def correct(self, stamps: Array) -> Array:
        if not self._runs:
            return stamps
        first, last, offset, slope = self._runs[0]
        corrected = stamps + offset + slope * (stamps - first)
        if len(self._runs) > 1:
            later = np.flatnonzero(_outside(stamps, *self._runs[1][:2]) < _outside(stamps, first, last))
            if len(later):
                del self._runs[0]
                corrected[later[0] :] = self.correct(stamps[later[0] :])
        return corrected


def _outside(stamps: Array, first: float, last: float) -> Array:
    return np.maximum(0, np.maximum(first - stamps, stamps - last))


def _line(run: Array) -> tuple[float, float, float, float]:
    """The span of the measurements, and the Theil-Sen line through them."""
    times, offsets = run[:: 1 + len(run) // _FIT_POINTS].T
    apart = np.subtract.outer(times, times)
    rise = np.subtract.outer(offsets, offsets)
    slope = float(np.median(rise[apart > 0] / apart[apart > 0])) if (apart > 0).any() else 0.0
    return times[0], run[-1, 0], float(np.median(offsets - slope * (times - times[0]))), slope


def _number(content: bytes, at: int) -> tuple[int, int]:
    """A number that is preceded by its own width, and where it ends."""
    width = content[at]
    if width not in (1, 4, 8):
        raise ValueError("a length in it is unreadable")
    return int.from_bytes(content[at + 1 : at + 1 + width], "little"), at + 1 + width


def _element(content: bytes) -> ElementTree.Element:
    text = content.decode(errors="replace")
    if re.search("<!(ENTITY|DOCTYPE)", text):
        raise ValueError("a header declares XML entities")
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise ValueError(f"a header is not XML: {error}") from None


def _stream(number: int, info: ElementTree.Element) -> Stream:
    name, kind, source_id, form = (info.findtext(key, "") for key in ("name", "type", "source_id", "channel_format"))
    count = int(info.findtext("channel_count", ""))
    rate_hz = float(info.findtext("nominal_srate") or 0)
    if not 0 < count <= 16 * MAX_CHANNELS or not 0 <= rate_hz < 1e7:
        raise ValueError(f"a stream claims {count} channels at {rate_hz:g} Hz")
    described = (info.findall("desc/channels/channel") + [ElementTree.Element("channel")] * count)[:count]
    labels = [channel.findtext("label") or channel.findtext("name") or "" for channel in described]
    units, types = ([channel.findtext(key, "").strip() for channel in described] for key in ("unit", "type"))
    dtype = None if form == "string" else np.dtype(_TYPES[form])
    return Stream(number, name, kind, source_id, rate_hz, dtype, labels, units, types)


def _decode(stream: Stream, content: bytes, previous: float) -> tuple[Array, Any]:
    """A chunk's stamps, and its values as an array or as rows of text. An unstamped sample follows the one before."""
    count, at = _number(content, 0)
    if count > len(content):
        raise ValueError(f"a chunk of {len(content)} bytes claims {count} samples")
    width = len(stream.labels)
    step_s = 1 / stream.rate_hz if stream.rate_hz else 0.0
    size = width * stream.dtype.itemsize if stream.dtype else 0
    if stream.dtype and len(content) - at == count * (9 + size):
        stamped = np.frombuffer(content, [("", "u1"), ("t", "<f8"), ("values", stream.dtype, (width,))], count, at)
        return stamped["t"].copy(), stamped["values"]
    stamps = np.empty(count)
    rows = list[Any]()
    for row in range(count):
        previous = struct.unpack_from("<d", content, at + 1)[0] if content[at] else previous + step_s
        stamps[row] = previous
        at = at + (9 if content[at] else 1)
        if stream.dtype:
            rows.append(content[at : (at := at + size)])
            continue
        rows.append([])
        for _ in range(width):
            length, at = _number(content, at)
            rows[-1].append(content[at : (at := at + length)].decode(errors="replace"))
    return stamps, np.frombuffer(b"".join(rows), stream.dtype).reshape(count, width) if stream.dtype else rows


def _note_chunk(stream: Stream, content: bytes, count: int) -> None:
    if len(stream.starts) < _FIRST_CHUNKS:
        elapsed_s = stream.samples / stream.rate_hz if stream.rate_hz else 0.0
        unstamped = stream.starts[-1] + elapsed_s if stream.starts else 0.0
        stream.starts.append(float(_finite(_decode(stream, content, unstamped)[0])[0]) - elapsed_s)
    stream.samples += count


def _finite(stamps: Array) -> Array:
    """A stamp that is no number becomes a wild one."""
    return np.where(np.abs(stamps) < _LATEST_STAMP, stamps, -_LATEST_STAMP)


def _is_zeros_to_the_end(file: BinaryIO) -> bool:
    return not any(piece.strip(b"\0") for piece in iter(lambda: file.read(1 << 16), b""))


class XdfFile:
    """`unix_start` is the time of the first sample, if a stream is stamped in Unix time."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.written = ""
        self.is_whole = True
        streams: dict[int, Stream] = {}
        for tag, number, content in self._chunks():
            if tag == _FILE_HEADER:
                self.written = _element(content).findtext("datetime", "")
            elif tag == _STREAM_HEADER:
                streams[number] = _stream(number, _element(content))
            elif tag == _CLOCK_OFFSET and number in streams:
                streams[number].offsets.extend(struct.unpack("<dd", content))
            elif tag == _SAMPLES and number in streams and (count := _number(content, 0)[0]):
                _note_chunk(streams[number], content, count)
        self.streams = list(streams.values())
        self._settle_clocks()
        if not self.is_whole:
            log.warning("%s: it is cut short. Reading the whole chunks.", path)

    def _settle_clocks(self) -> None:
        """Streams on LSL's clock count from their first sample, and so do those in Unix time: nothing links the two."""
        on_lsl_clock = []
        in_unix_time = []
        for stream in (stream for stream in self.streams if stream.samples):
            first = float(Clock(stream).correct(np.array([stream.first_stamp]))[0])
            if first > _UNIX_STAMPS_FROM:
                stream.offsets = array("d")  # they are between LSL's clocks, and would spoil Unix stamps
                in_unix_time.append(stream.first_stamp)
                stream.is_unix = True
            else:
                on_lsl_clock.append(first)
        self._zero = min(on_lsl_clock, default=0.0)
        self.unix_start = min(in_unix_time, default=None)
        if on_lsl_clock and in_unix_time:
            log.warning(
                "%s: some streams are stamped in Unix time and some by LSL's clock. "
                "The first samples of both kinds are taken as simultaneous.",
                self.path,
            )

    def _chunks(self) -> Iterator[tuple[int, int, bytes]]:
        """Each chunk's tag, stream number and content."""
        with open_bytes(self.path) as file:
            file.read(4)
            while width := file.read(1):
                if width == b"\0" and _is_zeros_to_the_end(file):  # space that a crashed recorder had reserved
                    self.is_whole = False
                    return
                length, _ = _number(width + file.read(min(width[0], 8)), 0)
                if length > _LARGEST_CHUNK:
                    raise InputError(f"{self.path}: an XDF chunk claims {length} bytes. The file is damaged.")
                content = file.read(length)
                if len(content) < max(length, 2):
                    self.is_whole = False
                    return
                if content[-1] == 0 and file.peek(1)[:1] == b"\0":  # type: ignore[attr-defined]
                    self.is_whole = False  # the zeros may have begun within this chunk
                    if content.endswith(bytes(_ZEROS_IN_A_CUT_CHUNK)):
                        continue
                tag = int.from_bytes(content[:2], "little")
                yield tag, int.from_bytes(content[2:6], "little"), content[2 if tag == _FILE_HEADER else 6 :]

    def samples(self, stream: Stream) -> Iterator[tuple[Array, Any]]:
        """Stamps in seconds from the first sample of any stream, and their values."""
        clock = Clock(stream)
        zero = (self.unix_start or 0.0) if stream.is_unix else self._zero
        previous = 0.0
        for tag, number, content in self._chunks():
            if (tag, number) == (_SAMPLES, stream.number):
                stamps, values = _decode(stream, content, previous)
                stamps = _finite(stamps)
                if len(stamps):
                    previous = float(stamps[-1])
                    yield clock.correct(stamps) - zero, values
