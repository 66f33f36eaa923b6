"""Cuts the lead channel, the EOG and the EMG into scoring epochs, each as soon as its last sample is in."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import msgspec
import numpy as np

from ultradian.online.dsp.compiled import kernel
from ultradian.online.dsp.sample_buffer import SampleBuffer
from ultradian.online.eeg.quality import OK
from ultradian.online.eeg.windows import Windows
from ultradian.online.estimator import Estimator, NoState
from ultradian.stream.codec import Array
from ultradian.stream.events import EegBlock, first_sample_at
from ultradian.stream.packets import Layout

type _Samples = tuple[Array | None, Array | None, Array | None]  # an epoch's EEG, EMG and EOG


@dataclass(frozen=True, slots=True)
class EegEpoch:
    """One epoch's samples. `eeg` is None if it cannot be scored, and `emg` or `eog` if there is no usable one."""

    end_s: float
    duration_s: float
    layout: Layout
    eeg: Array | None
    emg: Array | None
    eog: Array | None = None


class EpochState(msgspec.Struct):
    """The samples of the epoch in progress, and what the quality check found in them."""

    layout: Layout | None = None
    epoch: int = msgspec.field(default=0, name="next")  # the number of the epoch in progress
    buffer: SampleBuffer = msgspec.field(default_factory=SampleBuffer, name="tape")
    faults: dict[int, str] = msgspec.field(default_factory=dict, name="bad")  # of the lead, by window number


class EpochCutter(Estimator[EpochState]):
    """Makes an `EegEpoch` of every `epoch_s` of signal, and leaves out the samples of those that cannot be scored."""

    reads = (Windows, EegBlock)
    can_wait = True

    def __init__(self, epoch_s: float, window_s: float, flat_s: float) -> None:
        self._epoch_s = epoch_s
        self._window_s = window_s
        self._flat_s = flat_s
        self.state = EpochState()

    def update(self, event: Windows | EegBlock) -> Iterator[EegEpoch]:
        if isinstance(event, Windows):
            self._note_faults(event)
            return
        state = self.state
        rate_hz = event.layout.rate_hz
        self._store(event)
        first_epoch = state.epoch
        while self._completes_epoch(event):
            eeg, emg, eog = self._usable_samples(event.layout)
            state.epoch += 1
            yield EegEpoch(event.origin_s + state.epoch * self._epoch_s, self._epoch_s, event.layout, eeg, emg, eog)
        if state.epoch > first_epoch:
            self._forget_before(state.epoch * self._epoch_s, rate_hz)

    def only_stores(self, event: Windows | EegBlock) -> bool:
        return isinstance(event, Windows) or not self._completes_epoch(event)

    def _completes_epoch(self, block: EegBlock) -> bool:
        return first_sample_at((self.state.epoch + 1) * self._epoch_s, block.layout.rate_hz) <= block.stop

    def _note_faults(self, windows: Windows) -> None:
        for number, condition in enumerate(windows.lead_conditions, windows.first):
            if condition not in ("ok", "missing"):
                self.state.faults[number] = condition

    def _store(self, block: EegBlock) -> None:
        """Keep the lead, which is the block's first row, and the EOG and the EMG, which follow the other EEG."""
        state = self.state
        layout = block.layout
        if layout != state.layout:
            state.layout = layout
            state.buffer = SampleBuffer(1 + layout.has_eog + layout.has_emg)
        values = block.values
        if len(values) != state.buffer.channels:
            values = values[[0, *range(layout.eeg_count, len(values))]]
        state.buffer.write(block.first, values)

    def _forget_before(self, start_s: float, rate_hz: float) -> None:
        state = self.state
        state.buffer.forget(first_sample_at(start_s, rate_hz))
        state.faults = {
            number: condition for number, condition in state.faults.items() if number * self._window_s >= start_s - 1e-6
        }

    def _usable_samples(self, layout: Layout) -> _Samples:
        """The EEG, the EMG and the EOG of the epoch in progress, each None if it is absent or cannot be used."""
        state = self.state
        rate_hz = layout.rate_hz
        start = first_sample_at(state.epoch * self._epoch_s, rate_hz)
        stop = first_sample_at((state.epoch + 1) * self._epoch_s, rate_hz)
        if self._is_spoilt() or not state.buffer.has(start, stop):
            return None, None, None
        return _live_rows(state.buffer.read(start, stop), layout, self._flat_s)

    def _is_spoilt(self) -> bool:
        """Movement belongs to wake, so artefacts spoil an epoch only if they fill half of it. Any other fault does."""
        state = self.state
        windows_per_epoch = self._epoch_s / self._window_s
        first_window = math.ceil(state.epoch * windows_per_epoch - 1e-9)
        stop_window = math.floor((state.epoch + 1) * windows_per_epoch + 1e-9)
        windows = range(first_window, stop_window)
        faults = [state.faults[number] for number in windows if number in state.faults]
        if not faults:
            return False
        return set(faults) != {"artefact"} or len(faults) >= len(windows) / 2


class WindowEpochs(Estimator[NoState]):
    """`EpochCutter` for epochs that are as long as the windows, as a rodent's are. It need keep no samples."""

    reads = (Windows,)
    can_wait = True

    def __init__(self, flat_s: float) -> None:
        self._flat_s = flat_s
        self.state = NoState()

    def update(self, windows: Windows) -> Iterator[EegEpoch]:
        layout = windows.layout
        length_s = windows.length_s
        for offset, condition in enumerate(windows.lead_conditions):
            samples: _Samples = (None, None, None)
            if condition == OK and windows.raw is not None:
                number = windows.first + offset
                start = first_sample_at(number * length_s, layout.rate_hz) - windows.first_sample
                stop = first_sample_at((number + 1) * length_s, layout.rate_hz) - windows.first_sample
                samples = _live_rows(windows.raw[:, start:stop], layout, self._flat_s)
            yield EegEpoch(windows.end_s(offset), length_s, layout, *samples)


def _live_rows(rows: Array, layout: Layout, flat_s: float) -> _Samples:
    """The lead is the first of the `rows`. Any EOG and then any EMG are the last."""
    most_held = max(2, flat_s * layout.rate_hz)
    has_emg = layout.has_emg
    eeg = _if_alive(rows[0], most_held)
    emg = _if_alive(rows[-1], most_held) if has_emg else None
    eog = _if_alive(rows[-1 - has_emg], most_held) if layout.has_eog else None
    return eeg, emg, eog


def _if_alive(samples: Array, most_held: float) -> Array | None:
    """None if a sample is missing, or one value is held for so many samples or for the whole epoch."""
    has_nan, longest_hold = _missing_and_longest_hold(samples)
    return None if has_nan or longest_hold >= min(len(samples), most_held) else samples


@kernel
def _missing_and_longest_hold(samples: Array) -> tuple[bool, int]:
    """Whether any sample is NaN, and the most samples in a row that have one value."""
    has_nan = False
    longest = 0
    held = 0
    previous = np.nan
    for i in range(len(samples)):
        has_nan |= np.isnan(samples[i])
        held = held + 1 if samples[i] == previous else 1
        longest = max(longest, held)
        previous = samples[i]
    return has_nan, longest
