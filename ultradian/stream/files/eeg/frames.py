"""BCI2000 and EGI's simple binary format: a header, and then a frame for each sample with every channel's value.

MNE loads the first whole and without its gains, and holds the second's events as whole channels.
"""

import logging
import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np

from ultradian.errors import InputError, quoted
from ultradian.stream.channels import unique_labels
from ultradian.stream.codec import Array
from ultradian.stream.files.eeg.choosing.choice import choose_channels, peek_spans
from ultradian.stream.files.signal import Channel, FileSignal, ReadOptions
from ultradian.stream.files.text.lines import first_bytes
from ultradian.stream.packets import MAX_RATE_HZ, Samples
from ultradian.stream.timing.zones import unix_time
from ultradian.stream.units import unit_factor

log = logging.getLogger(__name__)

_PIECE_BYTES = 1 << 19
_LARGEST_HEADER_BYTES = 1 << 24
_BCI2000_TYPES = {"int16": "<i2", "int32": "<i4", "float32": "<f4"}
_BCI2000_GAIN = re.compile(r"([-+.\d]+(?:e[-+]?\d+)?)(.*)", re.IGNORECASE)  # in microvolts, unless it has a unit
_CTIME = "%a %b %d %H:%M:%S %Y"
_EGI_HEADER = struct.Struct(">I6HI5HIH")
_EGI_TYPES = {2: ">i2", 4: ">f4", 6: ">f8"}  # by version. The odd ones are segmented
_EGI_EVENT_NAME_BYTES = 4


class _Frames(NamedTuple):
    """Microvolts are (value - zero) * gain. `more_bytes` follow the channels in each frame."""

    labels: list[str]
    rate_hz: float
    first_byte: int
    dtype: np.dtype[Any]
    more_bytes: int
    gains: Array
    zeros: Array
    stated_count: int | None = None


class _EgiHeader(NamedTuple):
    version: int
    year: int
    month: int
    day: int
    hour: int
    minute: int
    second: int
    millisecond: int
    rate_hz: int
    channel_count: int
    board_gain: int
    bits: int
    range_uv: int
    sample_count: int
    event_kinds: int

    @property
    def start(self) -> datetime:
        whole = datetime(self.year, self.month, self.day, self.hour, self.minute, self.second)
        return whole + timedelta(milliseconds=self.millisecond)

    @property
    def step_uv(self) -> float:
        """The values are steps of the amplifier, unless its bits and range are given as 0."""
        return self.range_uv / 2.0**self.bits if self.bits and self.range_uv else 1.0


def _from_frames(path: Path, name: str, options: ReadOptions, frames: _Frames) -> FileSignal:
    if not (frames.labels and 1 <= frames.rate_hz <= MAX_RATE_HZ and frames.more_bytes >= 0):
        raise ValueError("its header gives no channels or an impossible rate")
    width = len(frames.labels)
    frame_bytes = width * frames.dtype.itemsize + frames.more_bytes
    stored, rest = divmod(path.stat().st_size - frames.first_byte, frame_bytes)
    count = min(stored, frames.stated_count or stored)
    if count < 1:
        raise InputError(f"{path}: it has no samples. Copy it again.")
    is_cut = stored < frames.stated_count if frames.stated_count else rest > 0
    if is_cut:
        log.warning("%s: it is cut short. Reading the whole samples.", path)
    step = max(1, _PIECE_BYTES // frame_bytes)

    def read(columns: list[int], first: int, stop: int) -> Array:
        length = stop - first
        with path.open("rb") as file:
            file.seek(frames.first_byte + first * frame_bytes)
            content = file.read(length * frame_bytes)
        rows = np.ndarray((length, width), frames.dtype, content, strides=(frame_bytes, frames.dtype.itemsize))
        with np.errstate(invalid="ignore", over="ignore"):
            return (rows[:, columns] - frames.zeros[columns]) * frames.gains[columns]

    def peek(column: int) -> Array:
        spans = peek_spans(count, frames.rate_hz, step)
        return np.concatenate([read([column], first, stop)[:, 0] for first, stop in spans])

    channels = [Channel(label, frames.rate_hz, "uV", "eeg") for label in unique_labels(frames.labels)]
    columns, layout, available = choose_channels(path, channels, options, peek)

    def packets() -> Iterator[Samples]:
        for first in range(0, count, step):
            yield Samples("eeg", first / frames.rate_hz, layout, read(columns, first, min(first + step, count)))

    return FileSignal(name, "eeg", None, packets, layout, available=available)


def read_egi(path: Path, options: ReadOptions) -> FileSignal:
    header = _EgiHeader._make(_EGI_HEADER.unpack(first_bytes(path, _EGI_HEADER.size)))
    if header.version not in _EGI_TYPES:
        raise InputError(f"{path}: this is no continuous EGI recording. In Net Station, export it unsegmented.")
    dtype = np.dtype(_EGI_TYPES[header.version])
    frames = _Frames(
        labels=[f"E{number}" for number in range(1, header.channel_count + 1)],
        rate_hz=float(header.rate_hz),
        first_byte=_EGI_HEADER.size + _EGI_EVENT_NAME_BYTES * header.event_kinds,
        dtype=dtype,
        more_bytes=header.event_kinds * dtype.itemsize,
        gains=np.full(header.channel_count, header.step_uv),
        zeros=np.zeros(header.channel_count),
        stated_count=header.sample_count,
    )
    return replace(_from_frames(path, "EGI", options, frames), start=unix_time(header.start, options.zone))


def _parameter(header: str, name: str) -> list[str]:
    """The words after its name. They are encoded as in a URL."""
    line = re.search(rf"^\S+ +\w+ +{name}= *(.*)", header, re.MULTILINE)
    return [unquote(word) for word in line[1].split()] if line else []


def _list(header: str, name: str) -> list[str]:
    """A list begins with its length, or with a label for each item in braces."""
    words = _parameter(header, name)
    if words[:1] == ["{"]:
        labels = words[1 : words.index("}")]
        return words[words.index("}") + 1 :][: len(labels)]
    return words[1 : 1 + int(words[0])] if words else []


def _gain_uv(text: str) -> float:
    match = _BCI2000_GAIN.fullmatch(text)
    factor = unit_factor("eeg", match[2].replace("muV", "uV") or "uV") if match else None
    if match is None or factor is None:
        raise ValueError(f"the gain {text!r} is not in volts")
    return float(match[1]) * factor


def _storage_start(path: Path, header: str, options: ReadOptions) -> float | None:
    """Older versions write it as C's ctime does."""
    text = " ".join(_parameter(header, "StorageTime")[:1])
    with suppress(ValueError):
        moment = datetime.fromisoformat(text) if text[:1].isdigit() else datetime.strptime(text, _CTIME)
        return unix_time(moment, options.zone)
    if text.strip("%"):
        log.warning("%s: its start, %s, is not understood. --start sets the start.", path, quoted(text))
    return None


def read_bci2000(path: Path, options: ReadOptions) -> FileSignal:
    """The first line gives the sizes, and the parameters below it give the rest."""
    sizes = dict(re.findall(r"(\w+)= *(\S+)", first_bytes(path).partition(b"\n")[0].decode("latin-1")))
    header_bytes = int(sizes["HeaderLen"])
    header = first_bytes(path, min(max(1, header_bytes), _LARGEST_HEADER_BYTES)).decode("latin-1")
    width = int(sizes["SourceCh"])
    gains = _list(header, "SourceChGain")[:width]
    zeros = _list(header, "SourceChOffset")[:width]
    if not len(gains) == len(zeros) == width:
        raise ValueError("it lacks a gain or an offset for some channels")
    names = _list(header, "ChannelNames")[:width]
    frames = _Frames(
        labels=[*names, *map(str, range(len(names) + 1, width + 1))],
        rate_hz=float(_parameter(header, "SamplingRate")[0].removesuffix("Hz")),
        first_byte=header_bytes,
        dtype=np.dtype(_BCI2000_TYPES[sizes.get("DataFormat", "int16")]),
        more_bytes=int(sizes["StatevectorLen"]),
        gains=np.array([_gain_uv(gain) for gain in gains]),
        zeros=np.array(zeros, float),
    )
    return replace(_from_frames(path, "BCI2000", options, frames), start=_storage_start(path, header, options))
