"""The signal conditioning of Croce et al. 2018: resampling, band envelopes and the broad band for HFD."""

import math
from fractions import Fraction
from functools import lru_cache
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from ultradian.online.dsp import design
from ultradian.online.dsp.compiled import kernel
from ultradian.online.dsp.sample_buffer import runs
from ultradian.stream.codec import Array
from ultradian.stream.settings import Frozen, Range, Share

Seconds = Annotated[int, Field(ge=1, le=7200)]
Taps = Annotated[int, Field(ge=3, le=4001)]
BANDS = ("theta", "alpha", "beta")
_VECTOR = 32  # a sum of a multiple of this many terms leaves none over for scalar instructions


class Band(Frozen):
    hz: Range
    order: Taps
    smallest_scale_s: Seconds


class FractalSettings(Frozen):
    rate_hz: Annotated[int, Field(ge=20, le=2000)] = 125
    step_s: Seconds = 30
    window_s: Seconds = 600
    min_coverage: Share = 0.5
    theta: Band = Band(hz=(4, 7.5), order=62, smallest_scale_s=4)
    alpha: Band = Band(hz=(8, 13), order=31, smallest_scale_s=2)
    beta: Band = Band(hz=(15, 25), order=16, smallest_scale_s=2)
    hilbert_taps: Taps = 63
    scales_s: tuple[Seconds, ...] = (2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 24, 30, 40, 50, 60)
    hfd_band_hz: Range = (1.0, 40.0)
    hfd_taps: Taps = 251
    k_max: Annotated[int, Field(ge=2, le=64)] = 8
    power_segment_s: Annotated[Seconds, Field(multiple_of=2)] = 8

    @property
    def bands(self) -> tuple[Band, ...]:
        return tuple(getattr(self, name) for name in BANDS)

    @property
    def margin_s(self) -> int:
        """How far the filters reach on either side, with half a second for the resampler."""
        taps = max(self.hfd_taps, *(band.order + self.hilbert_taps for band in self.bands))
        return math.ceil(taps / 2 / self.rate_hz + 0.5)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if max(self.hfd_band_hz[1], *(band.hz[1] for band in self.bands)) >= self.rate_hz / 2:
            raise ValueError("every band must end below half of rate_hz")
        if self.window_s % self.step_s:
            raise ValueError("window_s must be a multiple of step_s")
        if len(set(self.scales_s)) < 2 or max(self.scales_s) > self.window_s:
            raise ValueError("scales_s needs two or more scales, none longer than window_s")
        if self.hilbert_taps % 2 == 0:
            raise ValueError("hilbert_taps must be odd")
        return self


@lru_cache(maxsize=64)
def _resampler(from_hz: float, to_hz: int) -> tuple[int, int, Array]:
    """The filter of SciPy's resample_poly: its step, its delay, and one row of reversed taps for each phase."""
    ratio = Fraction(to_hz / from_hz).limit_denominator(max(4000, int(from_hz)))
    up = ratio.numerator
    down = ratio.denominator
    wide = max(up, down)
    taps = up * design.anti_alias(wide) if wide > 1 else np.ones(1)
    width = math.ceil(len(taps) / up / _VECTOR) * _VECTOR
    return down, len(taps) // 2, np.pad(taps, (0, up * width - len(taps))).reshape(width, up).T[:, ::-1].copy()


@kernel
def _polyphase(x: Array, padded: Array, phases: Array, down: int, delay: int, out: Array) -> None:
    up, width = phases.shape
    stride = down // up
    turn = down % up
    for row in range(len(out)):
        for i in range(x.shape[1]):
            padded[width + i] = x[row, i]
        first = delay // up + 1
        phase = delay % up
        for m in range(out.shape[1]):
            total = 0.0
            for i in range(width):
                total += phases[np.uintp(phase), i] * padded[np.uintp(first + i)]
            out[row, m] = total
            first = first + stride
            phase = phase + turn
            if phase >= up:
                first = first + 1
                phase = phase - up


def resample(x: Array, from_hz: float, to_hz: int, length: int) -> Array:
    down, delay, phases = _resampler(from_hz, to_hz)
    up, width = phases.shape
    padded = np.zeros(width + max(x.shape[1], (length * down + delay) // up + 1))
    _polyphase(np.ascontiguousarray(x), padded, phases, down, delay, out := np.empty((len(x), length)))
    return out


def extend_runs(x: Array) -> None:
    """Let each side of a hole run on at its edge value, in place, for the filters' sake alone."""
    for row in x:
        for start, stop in runs(np.isnan(row)):
            middle = stop if stop == len(row) else start if start == 0 else (start + stop) // 2
            row[start:middle] = row[start - 1] if start else 0.0
            row[middle:stop] = row[stop] if stop < len(row) else 0.0


@kernel
def _correlate(x: Array, first: int, taps: Array, stride: int, out: Array) -> None:
    """out[i] is the sum of taps[k] · x[first + i + k · stride]. Eight taps at a time save loads and stores."""
    for i in range(len(out)):
        out[i] = 0.0
    for k in range(0, len(taps) - 7, 8):
        h0 = taps[k]
        h1 = taps[k + 1]
        h2 = taps[k + 2]
        h3 = taps[k + 3]
        h4 = taps[k + 4]
        h5 = taps[k + 5]
        h6 = taps[k + 6]
        h7 = taps[k + 7]
        at = np.uintp(first + k * stride)
        s = np.uintp(stride)
        a1 = at + s
        a2 = at + s + s
        a3 = at + s + s + s
        a4 = at + s + s + s + s
        for i in range(np.uintp(len(out))):
            out[i] += (h0 * x[at + i] + h1 * x[a1 + i] + h2 * x[a2 + i] + h3 * x[a3 + i]) + (
                h4 * x[a4 + i] + h5 * x[a4 + s + i] + h6 * x[a4 + s + s + i] + h7 * x[a4 + s + s + s + i]
            )
    for k in range(len(taps) // 8 * 8, len(taps)):
        tap = taps[k]
        shifted = x[first + k * stride :]
        for i in range(len(out)):
            out[i] += tap * shifted[i]


@kernel
def _magnitudes(real: Array, imaginary: Array) -> None:
    for i in range(len(imaginary)):
        imaginary[i] = np.sqrt(real[i] * real[i] + imaginary[i] * imaginary[i])


class FilterBank:
    """All FIR filters for a block with its margins. Delays are compensated."""

    def __init__(self, settings: FractalSettings) -> None:
        rate_hz = settings.rate_hz
        self._reach = settings.hilbert_taps // 2
        self._margin = settings.margin_s * rate_hz
        self._step = settings.step_s * rate_hz
        lag = np.arange(-self._reach, self._reach + 1)
        self._odd_from = 1 - self._reach % 2  # the Hilbert filter is 0 at even lags
        self._hilbert = (-2 / (np.pi * np.where(lag, lag, 1)) * np.hamming(len(lag)))[self._odd_from :: 2].copy()
        self._bands = [design.fir_band(band.order + 1, band.hz, rate_hz) for band in settings.bands]
        self._broad = design.fir_band(settings.hfd_taps, settings.hfd_band_hz, rate_hz)

    def apply(self, x: Array) -> tuple[Array, Array]:
        """Envelopes as (band, channel, sample), and the broad band as (channel, sample), without margins."""
        envelopes = np.empty((len(BANDS), len(x), self._step))
        broad = np.empty((len(x), self._step))
        narrow = np.empty(self._step + 2 * self._reach)
        for channel, row in enumerate(x):
            _correlate(row, self._margin - len(self._broad) // 2, self._broad, 1, broad[channel])
            for taps, envelope in zip(self._bands, envelopes[:, channel], strict=True):
                _correlate(row, self._margin - self._reach - len(taps) // 2, taps, 1, narrow)
                _correlate(narrow, self._odd_from, self._hilbert, 2, envelope)
                _magnitudes(narrow[self._reach :], envelope)
        return envelopes, broad


filter_bank = lru_cache(maxsize=16)(FilterBank)
