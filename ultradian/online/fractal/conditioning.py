"""Makes a block of raw EEG ready for the filters: without its offset, resampled, and re-referenced if asked."""

import math
from typing import NamedTuple

import numpy as np

from ultradian.online.dsp.compiled import kernel
from ultradian.online.dsp.sample_buffer import SampleBuffer, runs
from ultradian.online.fractal.resampling import resample
from ultradian.online.fractal.settings import FractalSettings
from ultradian.stream.codec import Array

_ROUNDING_WINDOWS = 1e-9
_ROUNDING_SAMPLES = 1e-4  # as in `first_sample_at`


class ConditionedBlock(NamedTuple):
    """A block at the measures' own rate, one row a channel."""

    signals: Array  # with both margins, and less the baselines
    baselines: Array  # one column
    clean: Array  # for each second, without the margins


class Conditioner:
    """Reads a block, with a margin on either side, from the buffers that it is given. It keeps no state."""

    def __init__(self, settings: FractalSettings, window_s: float, average_reference: bool) -> None:
        self._rate_hz = settings.rate_hz
        self._step_s = settings.step_s
        self._margin_s = settings.margin_s
        self._window_s = window_s
        self._average_reference = average_reference

    def read(self, samples: SampleBuffer, raw_hz: float, clean_windows: SampleBuffer, start_s: int) -> ConditionedBlock:
        """The block that begins at `start_s`. What is not clean in it holds finite values that mean nothing."""
        margin_s = self._margin_s
        from_s = start_s - margin_s
        to_s = start_s + self._step_s + margin_s
        length = (to_s - from_s) * self._rate_hz
        clean = self._clean_seconds(clean_windows, from_s, to_s)
        channels = len(clean)
        clean_in_block = clean[:, margin_s:-margin_s]
        usable = clean_in_block.sum(axis=1) > 0  # of each channel
        if not usable.any():
            return ConditionedBlock(np.zeros((channels, length)), np.zeros((channels, 1)), clean_in_block)

        second_edges = np.ceil(np.arange(from_s, to_s + 1) * raw_hz - _ROUNDING_SAMPLES).astype(int)
        raw = samples.read(second_edges[0], second_edges[-1])
        # The short FIR filters pass a little of an amplifier's offset, so it is taken off first.
        baselines = np.empty((channels, 1))
        _remove_baselines(raw, second_edges, clean, margin_s, baselines)
        if not clean.all():
            raw[~usable] = 0.0
            _bridge_gaps(raw)
        signals = resample(raw, raw_hz, self._rate_hz, length)

        if self._average_reference and channels > 1:
            # A second has a common average only if two or more channels are clean in it. Elsewhere that of the
            # usable channels stands in, so that the filters meet no jump.
            has_average = clean.sum(axis=0) > 1
            in_average = np.where(has_average, clean, usable[:, None])
            weights = np.repeat(in_average, self._rate_hz, axis=1)
            signals -= (signals * weights).sum(axis=0) / np.maximum(weights.sum(axis=0), 1)
            baselines -= baselines[usable].mean()
            clean_in_block = (clean & has_average)[:, margin_s:-margin_s]
        return ConditionedBlock(signals, baselines, clean_in_block)

    def _clean_seconds(self, clean_windows: SampleBuffer, from_s: int, to_s: int) -> Array:
        """As (channel, second). A second is clean if every window that it overlaps is, and it overlaps two at most."""
        first = math.floor(from_s / self._window_s + _ROUNDING_WINDOWS)
        stop = math.ceil(to_s / self._window_s - _ROUNDING_WINDOWS)
        clean = clean_windows.read(first, stop) == 1
        if clean.all():
            return np.ones((len(clean), to_s - from_s), bool)
        seconds = np.arange(from_s, to_s)
        window_at_start = np.floor(seconds / self._window_s + _ROUNDING_WINDOWS).astype(int)
        window_at_end = np.ceil((seconds + 1) / self._window_s - _ROUNDING_WINDOWS).astype(int) - 1
        return np.ascontiguousarray(clean[:, window_at_start - first] & clean[:, window_at_end - first])


def _bridge_gaps(signals: Array) -> None:
    """Let each side of a gap run on at its edge value, in place. Otherwise the filters would spread the NaN."""
    for signal in signals:
        for start, stop in runs(np.isnan(signal)):
            has_before = start > 0
            has_after = stop < len(signal)
            if has_before and has_after:
                middle = (start + stop) // 2
                signal[start:middle] = signal[start - 1]
                signal[middle:stop] = signal[stop]
            elif has_before:
                signal[start:] = signal[start - 1]
            elif has_after:
                signal[:stop] = signal[stop]
            else:
                signal[:] = 0.0


@kernel
def _remove_baselines(raw: Array, second_edges: Array, clean: Array, margin_s: int, baselines: Array) -> None:
    """Subtract from each channel the mean of its clean seconds between the margins, and note it in `baselines`."""
    first_sample = second_edges[0]
    for channel in range(len(raw)):
        total = 0.0
        count = 0
        for second in range(margin_s, clean.shape[1] - margin_s):
            if clean[channel, second]:
                samples = raw[channel, second_edges[second] - first_sample : second_edges[second + 1] - first_sample]
                count += len(samples)
                for i in range(len(samples)):
                    total += samples[i]
        baseline = total / count if count else 0.0
        baselines[channel, 0] = baseline
        for i in range(raw.shape[1]):
            raw[channel, i] -= baseline
