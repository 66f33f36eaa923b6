"""Time stamps that come in bursts, jitter, wander or go wild: the rate that they show, and where the true holes are."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ultradian.stream.codec import Array

log = logging.getLogger(__name__)

DRIFT = 4e-4  # how fast times may follow stamps that wander, which is within what the timeline takes for drift
WILD_S = 60.0  # a stamp this far from its neighbours is wrong, not late
_PIECE_S = 10.0
_LOOK_S = 5.0  # how long stamps may take to come back after a stall or a wild value
_JITTER_S = 0.1
_LONGEST_BURST_S = 2.0
_ROUNDING_S = 0.0011  # of stamps that are written in milliseconds
_STEP_BACK_S = 1.0  # less is jitter
_BACKLOG_BURSTS = 4  # a burst of this many usual ones, and some samples more, is a backlog
_BACKLOG_SAMPLES = 40
_USUAL_RATES_HZ = (100, 125, 128, 160, 200, 220, 250, 256, 400, 500, 512, 1000, 1024, 2000, 2048)


def usual_step(stamps: Array) -> float:
    """The step between stamps in which most of the time passes. For samples that come in bursts, it is their period."""
    steps = np.diff(stamps)
    forward = np.sort(steps[steps > 0])
    short = forward[forward <= _LONGEST_BURST_S]
    if not len(short):
        return float(np.median(forward)) if len(forward) else 0.0
    weighted = float(short[np.searchsorted(np.cumsum(short), short.sum() / 2)])
    is_regular = np.count_nonzero(short > weighted / 2) >= 3  # or else these are holes
    return weighted if is_regular else float(np.median(forward))


def longest_step(usual_s: float) -> float:
    """A longer step between two stamps may be a hole."""
    return max(1.5 * usual_s, usual_s + _JITTER_S)


def are_exact(stamps: Array, step_s: float) -> bool:
    """Whether each sample has a stamp of its own from a steady clock. Samples may be missing."""
    steps = np.diff(stamps)
    if not len(steps):
        return False
    is_even = np.abs(steps - step_s) <= _ROUNDING_S + step_s / 100
    return bool(steps.min() >= 0 and np.mean(is_even) >= 0.97 and np.mean(steps > 0) > 0.97)


class Count(NamedTuple):
    """Samples, the time that they took between the holes, and by how much that time may be wrong."""

    samples: int
    total_s: float
    error_s: float

    @property
    def rate_hz(self) -> float:
        return self.samples / self.total_s if self.total_s > 0 else 0.0

    def agrees_with(self, rate_hz: float) -> bool:
        return rate_hz > 0 and abs(self.samples / rate_hz - self.total_s) <= self.error_s + self.total_s * DRIFT / 2

    def round_rate_hz(self) -> float:
        """A device's usual rate or a whole number, if the stamps allow it."""
        usual_hz = min(_USUAL_RATES_HZ, key=lambda hz: abs(hz - self.rate_hz))
        fitting = (hz for hz in (usual_hz, round(self.rate_hz)) if self.agrees_with(hz))
        return float(next(fitting, round(self.rate_hz, 4)))


def _burst_starts(stamps: Array, previous: float, step_s: float) -> Array:
    """Where samples come singly, each is a burst."""
    return np.flatnonzero(~(np.abs(np.diff(stamps, prepend=previous)) <= step_s / 4))


def count_samples(batches: Iterable[Array], head: Array, longest_s: float | None = None) -> Count:
    """From one burst's start to the next. `head` has the first stamps, and a step over `longest_s` is a hole.

    The backlog after a stall is left out, as the stall is.
    """
    step_s = usual_step(head)
    is_exact = are_exact(head, step_s)
    starts = _burst_starts(head, math.nan, step_s)
    if len(starts) < 3:
        return Count(0, 0.0, 0.0)
    usual_size = float(np.median(np.diff(starts)))
    if longest_s is None:
        longest_s = 2.5 * step_s + _ROUNDING_S if is_exact else longest_step(step_s)
    if usual_size > 2:  # bursts differ in length, but a clock that shows whole seconds does not skip one
        longest_s = max(longest_s, 2.5 * step_s if step_s < 1 else longest_step(step_s))
    periods_s = np.diff(head[starts])
    periods_s = periods_s[np.abs(periods_s) <= longest_s]
    error_s = 0.0 if is_exact or not len(periods_s) else min(step_s, _JITTER_S) + 3 * float(periods_s.std())
    samples = 0
    total_s = 0.0
    last_start = (0, math.nan)  # its sample, counted from the batch's first, and its stamp
    previous = math.nan
    for stamps in batches:
        starts = _burst_starts(stamps, previous, step_s)
        sizes = np.diff(starts, prepend=last_start[0])
        between_s = np.diff(stamps[starts], prepend=last_start[1])
        is_usual = (np.abs(between_s) <= longest_s) & (sizes <= _BACKLOG_BURSTS * usual_size + _BACKLOG_SAMPLES)
        samples += int(sizes[is_usual].sum())
        total_s += float(between_s[is_usual].sum())
        sample, stamp = (int(starts[-1]), float(stamps[starts[-1]])) if len(starts) else last_start
        last_start = (sample - len(stamps), stamp)
        previous = float(stamps[-1])
    return Count(samples, total_s, error_s)


class Piece(NamedTuple):
    """Samples with no hole among them. Its times are free of the stamps' jitter."""

    start_s: float
    end_s: float
    values: Array
    after_hole: bool
    longest_step_s: float


class PieceCutter:
    """Cuts stamped samples at each hole, and otherwise every few seconds.

    A stamp's lag is how far it is behind the count of samples. Bursts, stalls and wild stamps leave the least lag as
    it was, while lost samples raise it for good. `on_step_back` is told when and by how much it falls for good.
    """

    def __init__(self, path: Path, rate_hz: float, hole_s: float, on_step_back: Callable[[float, float], None]) -> None:
        self._path = path
        self._rate_hz = rate_hz
        self._hole_s = hole_s
        self._on_step_back = on_step_back
        self._look = math.ceil(_LOOK_S * rate_hz)
        self._near = math.ceil(2 * hole_s * rate_hz) + 1  # samples among which one is surely on time
        self._length = max(1, round(_PIECE_S * rate_hz))
        self._stamps = np.empty(0)
        self._shift_s = 0.0  # undoes the steps back
        self._bias_s: float | None = None  # of the first stamp after a hole, against the least lag
        self._is_first = True
        self._wild = 0

    def cut(self, batches: Iterable[tuple[Array, Array]]) -> Iterator[Piece]:
        values = None
        for stamps, more in batches:
            self._stamps = np.concatenate((self._stamps, stamps + self._shift_s))
            values = more if values is None else np.concatenate((values, more))
            while len(self._stamps) > self._length + self._look + self._near:
                yield (piece := self._next_piece(values))
                values = values[len(piece.values) :]
        while values is not None and len(values):
            yield (piece := self._next_piece(values))
            values = values[len(piece.values) :]
        if self._wild:
            log.warning("%s: %d wild time stamps were replaced by counting samples.", self._path, self._wild)

    def _lags(self, first: int, stop: int) -> Array:
        stamps = self._stamps[max(0, first) : stop]
        return stamps - (max(0, first) + np.arange(len(stamps))) / self._rate_hz

    def _restamp(self, first: int, stop: int, lag_s: float) -> None:
        self._wild += int(np.count_nonzero(np.abs(self._lags(first, stop) - lag_s) > WILD_S))
        self._stamps[first:stop] = lag_s + np.arange(first, stop) / self._rate_hz

    def _next_piece(self, values: Array) -> Piece:
        hole = self._find_hole()
        length = min(hole or self._length, len(self._stamps))
        within = hole or len(self._stamps)
        least_lag_s = float(self._lags(0, min(self._near, within)).min())
        after_hole = self._bias_s is None and not self._is_first
        if self._bias_s is None:
            self._bias_s = float(self._stamps[0]) - least_lag_s
        last = min(length + self._near, within)
        end_s = float(self._lags(last - self._near, last).min()) + self._bias_s + length / self._rate_hz
        longest_step_s = float(np.diff(self._stamps[:last]).max(initial=0))
        piece = Piece(round(least_lag_s + self._bias_s, 9), end_s, values[:length], after_hole, longest_step_s)
        self._stamps = self._stamps[length:]
        self._bias_s = None if hole else self._bias_s
        self._is_first = False
        return piece

    def _find_hole(self) -> int | None:
        """The first sample after a hole in the next piece. Mends the stamps at every other jump."""
        settled = 0
        while True:
            steps = np.diff(self._stamps[settled : self._length + self._near + 1])
            jumps = np.flatnonzero(np.abs(steps) > self._hole_s)
            if not len(jumps):
                return None
            at = settled + int(jumps[0]) + 1
            resumed = self._mend(at)
            if resumed is None:
                return at
            settled = resumed

    def _mend(self, at: int) -> int | None:
        """Where the stamps are sound again after the jump to `at`. None if it is a hole."""
        before_s = float(self._lags(at - self._near, at).min())
        ahead_s = self._lags(at, at + self._look)
        back = np.flatnonzero(np.abs(ahead_s - before_s) <= max(_JITTER_S, self._hole_s / 3))
        if len(back):
            self._restamp(at, at + int(back[0]), before_s)
            return at + int(back[0])
        rise_s = float(np.median(ahead_s)) - before_s
        is_last = len(self._stamps) - at <= self._rate_hz
        if is_last and not 0 < rise_s < WILD_S:
            self._restamp(at, len(self._stamps), before_s)
            return len(self._stamps) - 1
        if self._is_first and at <= self._rate_hz and abs(rise_s) > WILD_S:
            self._restamp(0, at, before_s + rise_s)
            return at
        if rise_s > 0:
            return None
        if rise_s < -_STEP_BACK_S:
            self._on_step_back(float(self._stamps[at - 1]), -rise_s)
            self._stamps[at:] -= rise_s
            self._shift_s -= rise_s
        return at


def gathered(
    pieces: Iterable[tuple[Array, Array]], batch_values: int, cost_of_a_piece: int = 0
) -> Iterator[tuple[Array, Array]]:
    """Small pieces of stamps and their rows, joined into batches of about `batch_values` values.

    Each piece counts as `cost_of_a_piece` values more, for the memory that its arrays take however small they are.
    """
    stamps: list[Array] = []
    values: list[Array] = []
    size = 0
    for more_stamps, more_values in pieces:
        stamps.append(more_stamps)
        values.append(more_values)
        size += max(len(more_stamps), more_values.size) + cost_of_a_piece
        if size >= batch_values:
            yield np.concatenate(stamps), np.concatenate(values)
            stamps = []
            values = []
            size = 0
    if stamps:
        yield np.concatenate(stamps), np.concatenate(values)
