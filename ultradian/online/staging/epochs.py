"""Cuts the lead channel and the EMG into scoring epochs, each as soon as its last sample is in."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import msgspec
import numpy as np

from ultradian.online.dsp.sample_buffer import SampleBuffer, runs
from ultradian.online.eeg.windows import Windows
from ultradian.online.estimator import Estimator
from ultradian.stream.codec import Array
from ultradian.stream.events import EegBlock, first_sample_at
from ultradian.stream.packets import Layout


@dataclass(frozen=True, slots=True)
class EegEpoch:
    """`eeg` is None in an epoch that cannot be scored, and `emg` where there is no usable one."""

    end_s: float
    duration_s: float
    layout: Layout
    eeg: Array | None
    emg: Array | None


class EpochState(msgspec.Struct):
    layout: Layout | None = None
    next: int = 0
    buffer: SampleBuffer = msgspec.field(default_factory=SampleBuffer, name="tape")
    bad: dict[int, str] = {}  # the lead's windows that are not ok, by number


class EpochCutter(Estimator[EpochState]):
    """Movement belongs to wake, so artefacts spoil an epoch only if they fill half of it. Any other fault does."""

    reads = (Windows, EegBlock)
    can_wait = True

    def __init__(self, epoch_s: float, window_s: float, flat_s: float) -> None:
        self._epoch_s = epoch_s
        self._window_s = window_s
        self._flat_s = flat_s
        self.state = EpochState()

    def update(self, event: Windows | EegBlock) -> Iterator[EegEpoch]:
        state = self.state
        layout = event.layout
        if isinstance(event, Windows):
            for number, condition in enumerate(event.lead_conditions, event.first):
                if condition not in ("ok", "missing"):
                    state.bad[number] = condition
            return
        if layout != state.layout:
            state.layout = layout
            state.buffer = SampleBuffer(1 + layout.has_emg)
        is_all = len(event.values) == state.buffer.channels
        state.buffer.write(event.first, event.values if is_all else event.values[[0, -1][: state.buffer.channels]])
        first = state.next
        while (stop := first_sample_at((state.next + 1) * self._epoch_s, layout.rate_hz)) <= event.stop:
            rows = self._usable(first_sample_at(state.next * self._epoch_s, layout.rate_hz), stop, layout.rate_hz)
            state.next += 1
            yield EegEpoch(event.origin_s + state.next * self._epoch_s, self._epoch_s, layout, *rows)
        if state.next > first:
            state.buffer.forget(first_sample_at(state.next * self._epoch_s, layout.rate_hz))
            state.bad = {n: c for n, c in state.bad.items() if n * self._window_s >= state.next * self._epoch_s - 1e-6}

    def _usable(self, start: int, stop: int, rate_hz: float) -> tuple[Array | None, Array | None]:
        state = self.state
        per_epoch = self._epoch_s / self._window_s
        inside = range(math.ceil(state.next * per_epoch - 1e-9), math.floor((state.next + 1) * per_epoch + 1e-9))
        faults = [state.bad[number] for number in inside if number in state.bad]
        spoilt = faults and (set(faults) != {"artefact"} or 2 * len(faults) >= len(inside))
        if spoilt or not state.buffer.has(start, stop):
            return None, None
        rows = [row if self._is_alive(row, rate_hz) else None for row in state.buffer.read(start, stop)]
        return rows[0], rows[1] if len(rows) > 1 else None

    def _is_alive(self, x: Array, rate_hz: float) -> bool:
        same = x[1:] == x[:-1]
        stuck = max(2, self._flat_s * rate_hz) - 1
        repeats = np.count_nonzero(same)
        if math.isnan(x @ x) or repeats == len(same):
            return False
        return bool(repeats < stuck or all(stop - start < stuck for start, stop in runs(same)))
