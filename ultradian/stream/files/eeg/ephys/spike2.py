"""Spike2's 32-bit .smr: a table of channels, each of which begins a chain of blocks.

Neo maps the whole file and indexes every block before it gives a sample, so its memory grows with the recording.
"""

import logging
import struct
from collections.abc import Iterator
from datetime import datetime
from functools import partial
from pathlib import Path

import numpy as np

from ultradian.stream.files.eeg.ephys.tracks import Block, Track, from_tracks
from ultradian.stream.files.signal import Channel, FileSignal, ReadOptions
from ultradian.stream.files.text.lines import first_bytes
from ultradian.stream.timing.zones import unix_time

log = logging.getLogger(__name__)

# The version, base units in a tick, ticks in a conversion, the number of channels, and the base unit in seconds
_FILE_HEAD = struct.Struct("<h18xHH6xh12xd")
_DATE = struct.Struct("<52x6BH")  # hundredths, second, minute, hour, day, month, year
# The first block, the number of blocks and its high word, ticks in a sample, the title, the kind, the scale,
# the offset, the unit, and conversions in a sample
_CHANNEL_HEAD = struct.Struct("<6xi4xH4xH80xi2x10p4xBxff6pH")
_BLOCK_HEAD = struct.Struct("<4xii6xH")  # the next block, the first sample's tick, and the number of samples
_CHANNELS_AT = 512
_SAMPLE_TYPES = {1: "<i2", 9: "<f4"}  # by kind of channel. The other kinds are events
_STEPS_PER_UNIT = 6553.6  # of a 16-bit converter that spans 10 V
_FIRST_VERSION_WITH_DATE = 6
_FIRST_BIG_VERSION = 9  # which counts positions in sectors
_SECTOR_BYTES = 512


class _Spike2File:
    """The file's header, from which the track of each waveform is made."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._head = first_bytes(path)
        self._version, units_per_tick, self._ticks_per_conversion, self._count, unit_s = _FILE_HEAD.unpack_from(
            self._head
        )
        self._is_old = self._version < _FIRST_VERSION_WITH_DATE
        self._tick_s = units_per_tick * (1e-6 if self._is_old else unit_s)
        self._position_bytes = _SECTOR_BYTES if self._version >= _FIRST_BIG_VERSION else 1
        self._has_warned = False

    def start(self, options: ReadOptions) -> float | None:
        hundredths, second, minute, hour, day, month, year = _DATE.unpack_from(self._head)
        try:
            moment = datetime(year, month, day, hour, minute, second, 10_000 * hundredths)
        except ValueError:  # zeros, where none was set
            return None
        return None if self._is_old else unix_time(moment, options.zone)

    def tracks(self) -> Iterator[Track]:
        for number in range(self._count):
            fields = _CHANNEL_HEAD.unpack_from(self._head, _CHANNELS_AT + number * _CHANNEL_HEAD.size)
            first, count, count_high, ticks, title, kind, scale, offset, unit, conversions = fields
            count += count_high << 16 if self._version >= _FIRST_BIG_VERSION else 0
            if kind not in _SAMPLE_TYPES or not count:
                continue
            step_s = (conversions * self._ticks_per_conversion if self._is_old else ticks) * self._tick_s
            rate_hz = float(f"{1 / step_s:.9g}") if step_s > 0 else 0.0
            dtype = np.dtype(_SAMPLE_TYPES[kind])
            line = (scale / _STEPS_PER_UNIT, offset) if dtype.kind == "i" else (1.0, 0.0)
            channel = Channel(title.decode("latin-1").strip(), rate_hz, unit.decode("latin-1").strip() or None)
            yield Track(channel, count, partial(self._blocks, first, count, dtype, line))

    def _blocks(
        self, position: int, count: int, dtype: np.dtype[np.generic], line: tuple[float, float], skipped: int
    ) -> Iterator[Block]:
        """`line` is the gain and the offset."""
        gain, offset = line
        with self._path.open("rb") as file:
            for number in range(count):
                head = b""
                if position > 0:
                    file.seek(position * self._position_bytes)
                    head = file.read(_BLOCK_HEAD.size)
                position, tick, samples = _BLOCK_HEAD.unpack(head.ljust(_BLOCK_HEAD.size, b"\0"))
                size = samples * dtype.itemsize
                content = file.read(size) if number >= skipped else b""
                if not samples or (number >= skipped and len(content) < size):
                    self._warn_of_cut()
                    return
                if content:
                    with np.errstate(invalid="ignore"):
                        values = np.frombuffer(content, dtype).astype(float) * gain + offset
                    yield Block(tick * self._tick_s, values)

    def _warn_of_cut(self) -> None:
        if not self._has_warned:
            log.warning("%s: it is cut short. Reading the whole blocks.", self._path)
        self._has_warned = True


def read_spike2(path: Path, options: ReadOptions) -> FileSignal:
    file = _Spike2File(path)
    return from_tracks(path, "Spike2", list(file.tracks()), file.start(options), options)
