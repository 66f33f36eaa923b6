"""Recent samples by their number on the grid. Small packets wait here until a whole window is in."""

import msgspec
import numpy as np

from ultradian.stream.codec import Array


class SampleBuffer(msgspec.Struct):
    channels: int = 0
    pieces: list[tuple[int, Array]] = []  # (number of the first sample, one row a channel)

    @property
    def stop(self) -> int:
        return self.pieces[-1][0] + self.pieces[-1][1].shape[1] if self.pieces else 0

    def write(self, first: int, values: Array) -> None:
        self.pieces.append((first, values))

    def has(self, start: int, stop: int) -> bool:
        return any(first < stop and first + values.shape[1] > start for first, values in self.pieces)

    def read(self, start: int, stop: int) -> Array:
        """A copy, with NaN where nothing was written."""
        result = np.empty((self.channels, stop - start))
        filled = start
        for first, values in self.pieces:
            end = first + values.shape[1]
            if first < stop and end > start:
                if first > filled:
                    result[:, filled - start : first - start] = np.nan
                if first < start or end > stop:
                    values = values[:, max(0, start - first) : stop - first]
                    first = max(start, first)
                    end = min(stop, end)
                result[:, first - start : end - start] = values
                filled = max(filled, end)
        if filled < stop:
            result[:, filled - start :] = np.nan
        return result

    def forget(self, before: int) -> None:
        self.pieces = [
            (first, values) if first >= before else (before, values[:, before - first :].copy())
            for first, values in self.pieces
            if first + values.shape[1] > before
        ]


def runs(flags: Array) -> list[tuple[int, int]]:
    """Start and stop of each run of true values."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))
