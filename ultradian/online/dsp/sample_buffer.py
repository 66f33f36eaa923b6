"""Recent samples by their number on the grid. Small packets wait here until a whole window is in."""

import msgspec
import numpy as np

from ultradian.stream.codec import Array

_PIECES_TO_JOIN = 8
_MOST_JOINED_VALUES = 2048


class SampleBuffer(msgspec.Struct):
    """Pieces of a signal, written in order, with or without gaps between them. A range excludes its `stop`."""

    channels: int = 0
    pieces: list[tuple[int, Array]] = []  # (number of the first sample, one row a channel)

    @property
    def stop(self) -> int:
        """The number of the sample after the last one held, or 0 if none is held."""
        if not self.pieces:
            return 0
        first, values = self.pieces[-1]
        return first + values.shape[1]

    def write(self, first: int, values: Array) -> None:
        """Keep `values`, which must not be changed afterwards, as the samples from number `first` on."""
        self.pieces.append((first, values))
        if len(self.pieces) >= _PIECES_TO_JOIN:
            self._join_last_pieces()

    def _join_last_pieces(self) -> None:
        """If they are small and have no gap. Otherwise the packet that ends a window would pay for reading them all."""
        start, _ = self.pieces[-_PIECES_TO_JOIN]
        length = self.stop - start
        if length * self.channels > _MOST_JOINED_VALUES:
            return
        parts = [values for _, values in self.pieces[-_PIECES_TO_JOIN:]]
        if sum(part.shape[1] for part in parts) == length:
            self.pieces[-_PIECES_TO_JOIN:] = [(start, np.concatenate(parts, axis=1))]

    def has(self, start: int, stop: int) -> bool:
        """Whether any sample of the range is held."""
        return any(first < stop and first + values.shape[1] > start for first, values in self.pieces)

    def read(self, start: int, stop: int) -> Array:
        """A copy of the range, with NaN where nothing was written."""
        result = np.empty((self.channels, stop - start))
        filled_to = start
        for first, values in self.pieces:
            end = first + values.shape[1]
            if first >= stop or end <= start:
                continue
            if first > filled_to:
                result[:, filled_to - start : first - start] = np.nan
            if first < start or end > stop:  # only a part of this piece is wanted
                values = values[:, max(0, start - first) : stop - first]
                first = max(start, first)
                end = min(stop, end)
            result[:, first - start : end - start] = values
            filled_to = max(filled_to, end)
        if filled_to < stop:
            result[:, filled_to - start :] = np.nan
        return result

    def forget(self, before: int) -> None:
        """Drop the samples whose numbers are below `before`."""
        kept = []
        for first, values in self.pieces:
            if first + values.shape[1] <= before:
                continue
            if first >= before:
                kept.append((first, values))
            else:
                kept.append((before, values[:, before - first :].copy()))  # a view would keep the whole piece alive
        self.pieces = kept


def runs(flags: Array) -> list[tuple[int, int]]:
    """Start and stop of each run of true values."""
    changes = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    starts = changes[::2].tolist()
    stops = changes[1::2].tolist()
    return list(zip(starts, stops, strict=True))
