"""Samples kept in a temporary file, and sliced as an array would be. Only what is asked for is in memory."""

import bisect
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, overload

import numpy as np

from ultradian.scratch import Scratch
from ultradian.stream.codec import Array

TILE_VALUES = 1 << 18
_VALUE_BYTES = 8


class NotKeptError(LookupError):
    """Samples are asked for that were said not to be wanted."""


class SampleFile:
    """Rows of samples, in the order in which they were appended.

    They are written in tiles, each channel after channel, so that one channel can be read without the others.
    A tile with no row that is wanted is not written.
    """

    def __init__(self, scratch: Scratch, channels: int) -> None:
        self.channels = channels
        self._scratch = scratch
        self._tile_rows = max(1, TILE_VALUES // channels)
        self._offsets: list[int | None] = []  # of each tile but the last
        self._last_tile = np.empty((channels, self._tile_rows))
        self._last_rows = 0
        self._is_last_wanted = False

    def append(self, rows: Array, is_wanted: bool = True) -> Rows:
        first = len(self._offsets) * self._tile_rows + self._last_rows
        appended = Rows(self, first, first + len(rows))
        self._is_last_wanted |= is_wanted
        while len(rows):
            if self._last_rows == self._tile_rows:
                self._offsets.append(self._scratch.append(self._last_tile.data) if self._is_last_wanted else None)
                self._last_rows = 0
                self._is_last_wanted = is_wanted
            fitting = rows[: self._tile_rows - self._last_rows]
            self._last_tile[:, self._last_rows : self._last_rows + len(fitting)] = fitting.T
            self._last_rows += len(fitting)
            rows = rows[len(fitting) :]
        return appended

    def has_kept(self, first: int, stop: int) -> bool:
        return None not in self._offsets[first // self._tile_rows : (stop - 1) // self._tile_rows + 1]

    def read_into(self, out: Array, channels: Sequence[int], first: int) -> None:
        """Fills `out`, which has one row for each of `channels`, with the samples from `first` on."""
        done = 0
        while done < out.shape[1]:
            tile, at = divmod(first + done, self._tile_rows)
            count = min(self._tile_rows - at, out.shape[1] - done)
            for row, channel in enumerate(channels):
                out[row, done : done + count] = self._of_tile(tile, channel, at, count)
            done += count

    def _of_tile(self, tile: int, channel: int, at: int, count: int) -> Array:
        if tile == len(self._offsets):
            return self._last_tile[channel, at : at + count]
        offset = self._offsets[tile]
        if offset is None:
            raise NotKeptError
        offset += (channel * self._tile_rows + at) * _VALUE_BYTES
        return np.frombuffer(self._scratch.read(offset, count * _VALUE_BYTES))


@dataclass(frozen=True, slots=True)
class Rows:
    """Consecutive rows of a `SampleFile`. Slicing them reads nothing."""

    file: SampleFile
    first: int
    stop: int

    def __len__(self) -> int:
        return self.stop - self.first

    def __getitem__(self, rows: slice) -> Rows:
        chosen = range(self.first, self.stop)[rows]
        return Rows(self.file, chosen.start, chosen.start + len(chosen))

    def read(self) -> Array:
        """One row a sample."""
        values = np.empty((len(self), self.file.channels))
        self.file.read_into(values.T, range(self.file.channels), self.first)
        return values


class _Placed(NamedTuple):
    """Rows, and the number of their first sample in the signal."""

    first: int
    rows: Rows

    @property
    def stop(self) -> int:
        return self.first + len(self.rows)


@dataclass(frozen=True)
class FiledValues:
    """Stands for an array with one row a channel and NaN where samples are missing. Holes take no room.

    `values[channels, first:stop]` reads those samples. `values[first:stop]` picks channels, and reads nothing.
    `values[channel]` and `np.asarray(values)` read it from end to end, which a long recording may not allow.
    """

    _parts: list[_Placed]
    _channels: range
    _samples: range

    @classmethod
    def of(cls, stretches: Iterable[tuple[int, Rows]]) -> FiledValues:
        """From rows in order, each with the number of its first sample. Where two overlap, the later counts."""
        parts: list[_Placed] = []
        for first, rows in stretches:
            while parts and parts[-1].stop > first:
                earlier = parts.pop()
                if earlier.first < first:
                    parts.append(_Placed(earlier.first, earlier.rows[: first - earlier.first]))
            last = parts[-1] if parts else None
            if last and (last.stop, last.rows.file, last.rows.stop) == (first, rows.file, rows.first):
                parts[-1] = _Placed(last.first, replace(last.rows, stop=rows.stop))
            else:
                parts.append(_Placed(first, rows))
        return cls(parts, range(parts[0].rows.file.channels), range(parts[-1].stop))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._channels), len(self._samples)

    def __len__(self) -> int:
        return len(self._channels)

    def between(self, first: int, stop: int) -> FiledValues:
        """These samples of every channel, unread."""
        return replace(self, _samples=self._samples[first:stop])

    def is_kept(self) -> bool:
        """Whether all of it can be read."""
        for first, rows in self._parts:
            own = rows[max(0, self._samples.start - first) : max(0, self._samples.stop - first)]
            if len(own) and not own.file.has_kept(own.first, own.stop):
                return False
        return True

    @overload
    def __getitem__(self, key: slice) -> FiledValues: ...

    @overload
    def __getitem__(self, key: int | tuple[int | slice, slice]) -> Array: ...

    def __getitem__(self, key: int | slice | tuple[int | slice, slice]) -> Array | FiledValues:
        if isinstance(key, slice):
            return replace(self, _channels=self._channels[key])
        channels, samples = key if isinstance(key, tuple) else (key, slice(None))
        if not isinstance(samples, slice) or samples.step:
            raise TypeError("samples in a file are read in consecutive stretches.")
        if isinstance(channels, slice):
            return self._read(self._channels[channels], self._samples[samples])
        return self._read([self._channels[channels]], self._samples[samples])[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:, :], dtype)

    def _read(self, channels: Sequence[int], samples: range) -> Array:
        values = np.full((len(channels), len(samples)), np.nan)
        index = bisect.bisect_right(self._parts, samples.start, key=lambda part: part.stop)
        while index < len(self._parts) and self._parts[index].first < samples.stop:
            part = self._parts[index]
            first = max(part.first, samples.start)
            out = values[:, first - samples.start : part.stop - samples.start]
            part.rows.file.read_into(out, channels, part.rows.first + first - part.first)
            index += 1
        return values
