"""Packets from samples that a wireless sender stamps on arrival, a bunch alike, and may send as a stream an axis."""

import threading
from collections import deque
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ultradian.stream.codec import Array
from ultradian.stream.packets import Layout, Samples

_LONGEST_PACKET_S = 30.0
_JUMP_S = 0.1  # a step between stamps that is this far from the usual begins a new packet
_IRREGULAR_JUMP_S = 0.25  # the same for a stream that states no rate
_IRREGULAR_PACKET_SAMPLES = 64
_ALIKE_S = 5e-4  # stamps closer than this are of one bunch, if the stream states no rate
_ALIKE_PERIODS = 0.25  # and if it does
_LARGEST_BUNCH = 512
_MOST_WAITING_SAMPLES = 50_000
_USUAL_HZ = 25.0
_LATE_S = 0.5  # how much later than the others one axis may be stamped
_PATIENCE_S = 1.0  # for how long the axes may be apart and still be paired in order


class Piece(NamedTuple):
    """The samples of one packet, as a slice of those that were pulled, and the time of the first."""

    t: float
    start: int
    stop: int


class Cutter:
    """Cuts pulled samples into packets. Each stream needs its own, since a pull can end inside a bunch."""

    def __init__(self) -> None:
        self._last_stamp: float | None = None
        self._next_t = 0.0

    def cut(self, times: Array, rate_hz: float) -> list[Piece]:
        """Stretches whose stamps do not jump. `rate_hz` is 0 for a stream that states none."""
        if not len(times):
            return []
        starts = _packet_starts(times, rate_hz)
        pieces = [Piece(float(times[start]), start, stop) for start, stop in pairwise([*starts, len(times)])]
        if rate_hz:
            if self._last_stamp is not None and abs(times[0] - self._last_stamp) * rate_hz < _ALIKE_PERIODS:
                pieces[0] = pieces[0]._replace(t=self._next_t)  # the last pull's bunch goes on
            last = pieces[-1]
            self._last_stamp = float(times[-1])
            self._next_t = last.t + (last.stop - last.start) / rate_hz
        return pieces


def _packet_starts(times: Array, rate_hz: float) -> list[int]:
    """A packet begins after each jump, and wherever the one before it would grow too long."""
    steps_s = times[1:] - times[:-1]
    is_jump = np.abs(steps_s - 1 / rate_hz) > _JUMP_S if rate_hz else np.abs(steps_s) > _IRREGULAR_JUMP_S
    (jumps,) = is_jump.nonzero()
    after_jumps = [jump + 1 for jump in jumps.tolist()]
    starts = []
    for start, stop in pairwise([0, *after_jumps, len(times)]):
        while start < stop:
            starts.append(start)
            if rate_hz:
                start += int(_LONGEST_PACKET_S * rate_hz) or 1
            else:  # only the first sample of a bunch has a stamp that can date a packet
                start += _IRREGULAR_PACKET_SAMPLES
                start += _steps_within_bunch(steps_s[start - 1 : start + _LARGEST_BUNCH])
    return starts


def _steps_within_bunch(steps_s: Array) -> int:
    """How many of these steps between stamps come before the first that leaves the bunch."""
    leaves = np.append(steps_s > _ALIKE_S, True)
    return int(np.argmax(leaves))


def unfinished(times: Array) -> int:
    """How many samples at the end belong to a bunch that may yet go on."""
    steps_from_the_end_s = np.abs(np.diff(times))[::-1]
    last_bunch = _steps_within_bunch(steps_from_the_end_s) + 1
    return last_bunch if last_bunch <= _LARGEST_BUNCH else 0


class _Sample(NamedTuple):
    t: float
    index_in_bunch: int
    value: float


class AxisJoiner:
    """Joins three streams, as EmotiBit sends them. Their readers share one. A sample that lacks an axis is left out.

    Each axis is stamped as it arrives, so axes that are in step are paired in order, though one may come late.
    Stamps that stay apart mean that an axis has lost samples, and then the stamps decide.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()  # held until the result is delivered, so that results keep their order
        self._waiting: list[deque[_Sample]] = [deque(maxlen=_MOST_WAITING_SAMPLES) for _ in range(3)]
        self._latest = [_Sample(-np.inf, 0, 0.0)] * 3
        self._units: list[str | None] = [None] * 3
        self._apart_s = _PATIENCE_S  # how long it is since the three stamps agreed
        self._cutter = Cutter()

    def add(self, axis: int, own: Layout, times: Array, values: Array) -> list[Samples]:
        """Take the samples of one axis, whose stream has the layout `own`. Returns the packets now complete."""
        sample = self._latest[axis]
        alike_s = _ALIKE_PERIODS / own.rate_hz if own.rate_hz else _ALIKE_S
        for t, value in zip(times.tolist(), values.tolist(), strict=True):
            is_same_bunch = abs(t - sample.t) < alike_s
            sample = _Sample(t, sample.index_in_bunch + 1 if is_same_bunch else 0, value)
            self._waiting[axis].append(sample)
        self._latest[axis] = sample
        self._units[axis] = own.units[0]

        rows = np.array(self._join(step_s=1 / (own.rate_hz or _USUAL_HZ)), float).reshape(-1, 4)
        joined_times = rows[:, 0]
        xyz = rows[:, 1:]
        layout = Layout(own.rate_hz, ("x", "y", "z"), tuple(self._units))
        pieces = self._cutter.cut(joined_times, own.rate_hz)
        return [Samples("accel", t, layout, xyz[start:stop].copy()) for t, start, stop in pieces]

    def _join(self, step_s: float) -> list[list[float]]:
        """Rows of time, x, y and z, for as long as each axis has a sample waiting."""
        rows = []
        while all(self._waiting):
            stamps = [queue[0].t for queue in self._waiting]
            indices = [queue[0].index_in_bunch for queue in self._waiting]
            spread_s = max(stamps) - min(stamps)
            is_near = spread_s <= step_s / 2
            if is_near and len(set(indices)) == 1:
                self._apart_s = 0.0
            elif spread_s <= _LATE_S and self._apart_s < _PATIENCE_S:
                self._apart_s += step_s
            else:
                self._apart_s = _PATIENCE_S
                self._waiting[self._axis_without_partner(stamps, indices, is_near)].popleft()
                continue
            rows.append([min(stamps), *(queue.popleft().value for queue in self._waiting)])
        return rows

    def _axis_without_partner(self, stamps: list[float], indices: list[int], is_near: bool) -> int:
        """The axis whose first waiting sample can never be joined. Usually that is the earliest."""
        latest_stamp = max(stamps)
        axis_ahead = stamps.index(latest_stamp)
        if self._waiting[axis_ahead][-1].t < latest_stamp - _LATE_S:  # a wild stamp, or the clock has stepped back
            return axis_ahead
        if is_near:
            return indices.index(min(indices))
        return stamps.index(min(stamps))
