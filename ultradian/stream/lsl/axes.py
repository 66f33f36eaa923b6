"""Packets from samples that a wireless sender stamps on arrival, a bunch alike, and may send as a stream an axis."""

import threading
from collections import deque
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ultradian.stream.codec import Array
from ultradian.stream.packets import Layout, Samples

_PACKET_S = 30.0
_JUMP_S = 0.1
_IRREGULAR_JUMP_S = 0.25
_IRREGULAR_PACKET = 64
_ALIKE_S = 5e-4
_LARGEST_BUNCH = 512
_MOST_WAITING = 50_000
_USUAL_HZ = 25.0
_LATE_S = 0.5
_PATIENCE_S = 1.0


class Cutter:
    """One for each stream, since a pull can end inside a bunch."""

    def __init__(self) -> None:
        self._stamp: float | None = None
        self._next_t = 0.0

    def cut(self, times: Array, rate_hz: float) -> list[tuple[float, int, int]]:
        """Time, start and stop of each stretch whose stamps do not jump."""
        if not len(times):
            return []
        steps = np.diff(times)
        jumps = np.abs(steps - 1 / rate_hz) > _JUMP_S if rate_hz else np.abs(steps) > _IRREGULAR_JUMP_S
        starts = []
        for start, stop in pairwise([0, *(np.flatnonzero(jumps) + 1).tolist(), len(times)]):
            while start < stop:
                starts.append(start)
                if rate_hz:
                    start += int(_PACKET_S * rate_hz) or 1
                else:  # only the first sample of a bunch has a stamp that can date a packet
                    start += _IRREGULAR_PACKET
                    start += int(np.argmax(np.r_[steps[start - 1 : start + _LARGEST_BUNCH], 1.0] > _ALIKE_S))
        pieces = [(float(times[start]), start, stop) for start, stop in pairwise([*starts, len(times)])]
        if rate_hz:
            if self._stamp is not None and abs(times[0] - self._stamp) * rate_hz < 0.25:
                pieces[0] = (self._next_t, *pieces[0][1:])
            t, start, stop = pieces[-1]
            self._stamp = float(times[-1])
            self._next_t = t + (stop - start) / rate_hz
        return pieces


def unfinished(times: Array) -> int:
    """How many samples at the end belong to a bunch that may yet go on."""
    last = int(np.argmax(np.r_[np.abs(np.diff(times))[::-1], 1.0] > _ALIKE_S)) + 1
    return last if last <= _LARGEST_BUNCH else 0


class _Sample(NamedTuple):
    t: float
    place: int  # in its bunch, whose samples are stamped alike
    value: float


class AxisJoiner:
    """Joins three streams, as EmotiBit sends them. Their readers share one. A sample that lacks an axis is left out.

    Each axis is stamped as it arrives, so axes that are in step are paired in order, though one may come late.
    Stamps that stay apart mean that an axis has lost samples, and then the stamps decide.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()  # held until the result is delivered, so that results keep their order
        self._waiting: list[deque[_Sample]] = [deque(maxlen=_MOST_WAITING) for _ in range(3)]
        self._latest = [_Sample(-np.inf, 0, 0.0)] * 3
        self._units: list[str | None] = [None] * 3
        self._apart_s = _PATIENCE_S
        self._cutter = Cutter()

    def add(self, axis: int, own: Layout, times: Array, values: Array) -> list[Samples]:
        """The packets that are now complete."""
        sample = self._latest[axis]
        alike_s = 0.25 / own.rate_hz if own.rate_hz else _ALIKE_S
        for t, value in zip(times.tolist(), values.tolist(), strict=True):
            sample = _Sample(t, sample.place + 1 if abs(t - sample.t) < alike_s else 0, value)
            self._waiting[axis].append(sample)
        self._latest[axis] = sample
        self._units[axis] = own.units[0]
        rows = np.array(self._rows(1 / (own.rate_hz or _USUAL_HZ)), float).reshape(-1, 4)
        layout = Layout(own.rate_hz, ("x", "y", "z"), tuple(self._units))
        pieces = self._cutter.cut(rows[:, 0], own.rate_hz)
        return [Samples("accel", t, layout, rows[start:stop, 1:].copy()) for t, start, stop in pieces]

    def _rows(self, step_s: float) -> list[list[float]]:
        waiting = self._waiting
        rows = []
        while all(waiting):
            stamps = [own[0].t for own in waiting]
            places = [own[0].place for own in waiting]
            first = min(stamps)
            last = max(stamps)
            near = last - first <= step_s / 2
            together = near and len(set(places)) == 1
            if together or (last - first <= _LATE_S and self._apart_s < _PATIENCE_S):
                self._apart_s = 0.0 if together else self._apart_s + step_s
                rows.append([first, *(own.popleft().value for own in waiting)])
                continue
            self._apart_s = _PATIENCE_S
            ahead = waiting[stamps.index(last)]
            if ahead[-1].t < last - _LATE_S:  # a wild stamp, or the clock has stepped back
                ahead.popleft()
            else:
                waiting[places.index(min(places)) if near else stamps.index(first)].popleft()
        return rows
