"""A change of sample rate with anti-aliasing, equal to SciPy's `resample_poly`."""

import math
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ultradian.online.dsp import design
from ultradian.online.dsp.compiled import kernel
from ultradian.stream.codec import Array

_MAX_DENOMINATOR = 4000  # of the ratio of the rates, unless the input's rate is higher still
_VECTOR_TERMS = 32  # a sum of a multiple of this many terms leaves none over for scalar instructions


class _PolyphaseFilter(NamedTuple):
    """A low-pass at `up` times the input's rate, of whose output every `down`th sample is kept."""

    up: int
    down: int
    delay: int  # in samples at the raised rate
    phases: Array  # `up` rows of reversed taps, one for each place that an output can have between two inputs


def resample(signals: Array, from_hz: float, to_hz: int, length: int) -> Array:
    """The first `length` samples of each row at the new rate. Beyond its ends, a row is taken to be 0."""
    low_pass = _design_filter(from_hz, to_hz)
    inputs_reached = (length * low_pass.down + low_pass.delay) // low_pass.up + 1
    padded = np.zeros(low_pass.phases.shape[1] + max(signals.shape[1], inputs_reached))
    resampled = np.empty((len(signals), length))
    _apply_filter(np.ascontiguousarray(signals), padded, low_pass.phases, low_pass.down, low_pass.delay, resampled)
    return resampled


@lru_cache(maxsize=64)
def _design_filter(from_hz: float, to_hz: int) -> _PolyphaseFilter:
    ratio = Fraction(to_hz / from_hz).limit_denominator(max(_MAX_DENOMINATOR, int(from_hz)))
    up = ratio.numerator
    down = ratio.denominator
    taps = np.ones(1) if ratio == 1 else up * design.anti_alias(max(up, down))
    taps_per_phase = math.ceil(len(taps) / up / _VECTOR_TERMS) * _VECTOR_TERMS
    padded = np.pad(taps, (0, up * taps_per_phase - len(taps)))
    phases = padded.reshape(taps_per_phase, up).T
    return _PolyphaseFilter(up, down, delay=len(taps) // 2, phases=phases[:, ::-1].copy())


@kernel
def _apply_filter(signals: Array, padded: Array, phases: Array, down: int, delay: int, out: Array) -> None:
    """`padded` is room for one row with zeros around it. Unsigned indices spare Numba a check for negative ones."""
    up, taps_per_phase = phases.shape
    inputs_per_output = down // up
    phases_per_output = down % up
    for row in range(len(out)):
        for i in range(signals.shape[1]):
            padded[taps_per_phase + i] = signals[row, i]
        first = delay // up + 1
        phase = delay % up
        for sample in range(out.shape[1]):
            total = 0.0
            for i in range(taps_per_phase):
                total += phases[np.uintp(phase), i] * padded[np.uintp(first + i)]
            out[row, sample] = total
            first += inputs_per_output
            phase += phases_per_output
            if phase >= up:
                first += 1
                phase -= up
