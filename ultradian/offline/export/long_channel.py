"""Facts about a whole channel, found a piece at a time, so that it need not fit in memory."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ultradian.offline.hypnograms import spans
from ultradian.offline.recorded import Signal
from ultradian.stream.codec import Array

PIECE_SAMPLES = 1 << 18
_DIGIT_BITS = 16
_SIGN = np.uint64(1 << 63)


@dataclass(frozen=True)
class LongChannel:
    """`length` samples, of which number `lead` is the signal's first. They are NaN where the signal has none."""

    signal: Signal
    channel: int
    lead: int
    length: int

    def read(self, first: int, stop: int) -> Array:
        values = np.full(min(stop, self.length) - first, np.nan)
        skipped = max(0, self.lead - first)
        own = self.signal.values[self.channel, first + skipped - self.lead : max(0, first + len(values) - self.lead)]
        values[skipped : skipped + len(own)] = own
        return values

    def pieces(self, overlap: int = 0) -> Iterator[Array]:
        return (self.read(first, first + PIECE_SAMPLES + overlap) for first in range(0, self.length, PIECE_SAMPLES))

    def extent(self) -> tuple[float, float, int]:
        """The least and the greatest value, which are 0 if there is none, and the number of values."""
        low = math.inf
        high = -math.inf
        count = 0
        for piece in self.pieces():
            known = piece[~np.isnan(piece)]
            low = known.min(initial=low)
            high = known.max(initial=high)
            count += len(known)
        return (low, high, count) if count else (0.0, 0.0, 0)

    def mostly_changes_by_less(self, limit: float) -> bool:
        """Whether most changes from one sample to the next are under the limit. Repeated values do not count."""
        under = 0
        total = 0
        for piece in self.pieces(overlap=1):
            changes = np.abs(np.diff(piece))
            under += int(np.count_nonzero((changes > 0) & (changes < limit)))
            total += int(np.count_nonzero(changes > 0))
        return 2 * under > total

    def median(self, count: int) -> float:
        """Exactly, of its `count` values."""
        lower = _ranked(self.pieces, (count - 1) // 2)
        up_to_lower = 0
        next_higher = math.inf
        for piece in self.pieces():
            up_to_lower += int(np.count_nonzero(piece <= lower))
            next_higher = piece[piece > lower].min(initial=next_higher)
        return lower if up_to_lower > count // 2 else (lower + next_higher) / 2


def _ranked(pieces: Callable[[], Iterable[Array]], rank: int) -> float:
    """The value that `rank` others precede, by radix selection: each pass over the pieces finds 16 of its bits."""
    found = 0
    digits = 1 << _DIGIT_BITS
    for shift in range(64 - _DIGIT_BITS, -1, -_DIGIT_BITS):
        counts = np.zeros(digits, int)
        for piece in pieces():
            bits = piece[~np.isnan(piece)].view(np.uint64)
            heads = np.where(bits & _SIGN, ~bits, bits | _SIGN) >> shift  # these rise with the values
            counts += np.bincount((heads[heads >> _DIGIT_BITS == found] % digits).astype(int), minlength=digits)
        digit = int(np.searchsorted(counts.cumsum(), rank, "right"))
        rank -= int(counts[:digit].sum())
        found = found * digits + digit
    key = np.uint64(found)
    return float((key ^ _SIGN if key & _SIGN else ~key).view(np.float64))


def missing_spans(signal: Signal) -> list[Array]:
    """Rows of start and stop: first of where no channel has a value, then of each channel's other missing samples."""
    channels, length = signal.values.shape
    found: list[list[list[int]]] = [[] for _ in range(channels + 1)]
    size = max(1, PIECE_SAMPLES // channels)
    for first in range(0, length, size):
        is_missing = np.isnan(signal.values[:, first : first + size])
        if not is_missing.any():
            continue
        is_absent = np.logical_and.reduce(is_missing)
        for runs, flags in zip(found, (is_absent, *(is_missing & ~is_absent)), strict=True):
            for start, stop in (first + spans(flags)).tolist():
                if runs and runs[-1][1] == start:
                    runs[-1][1] = stop
                else:
                    runs.append([start, stop])
    return [np.array(runs, int).reshape(-1, 2) for runs in found]
