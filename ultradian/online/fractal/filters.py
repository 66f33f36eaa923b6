"""The FIR filters of Croce et al. 2018: each band's envelope for DFA, and the broad band for Higuchi's dimension."""

from functools import lru_cache

import numpy as np

from ultradian.online.dsp import design
from ultradian.online.dsp.compiled import kernel
from ultradian.online.fractal.settings import BANDS, FractalSettings
from ultradian.stream.codec import Array


class FilterBank:
    """Filters a block that has its margins, and gives it back without them and without delay. It keeps no state."""

    def __init__(self, settings: FractalSettings) -> None:
        rate_hz = settings.rate_hz
        self._margin_samples = settings.margin_s * rate_hz
        self._block_samples = settings.step_s * rate_hz
        self._band_taps = [design.fir_band(band.order + 1, band.hz, rate_hz) for band in settings.bands]
        self._broad_taps = design.fir_band(settings.hfd_taps, settings.hfd_band_hz, rate_hz)

        # The Hilbert filter is 2 / (pi * lag) at odd lags and 0 at even ones, so only every second tap is kept.
        # Its sign is turned because `_correlate` does not reverse the taps.
        self._hilbert_reach = settings.hilbert_taps // 2
        self._first_odd_lag = 1 - self._hilbert_reach % 2  # its place among the lags
        lags = np.arange(-self._hilbert_reach, self._hilbert_reach + 1)
        odd = lags % 2 == 1
        self._hilbert_taps = -2 / (np.pi * lags[odd]) * np.hamming(len(lags))[odd]

    def envelopes(self, signals: Array) -> Array:
        """The modulus of each band's analytic signal, as (band, channel, sample)."""
        reach = self._hilbert_reach
        envelopes = np.empty((len(BANDS), len(signals), self._block_samples))
        band_passed = np.empty(self._block_samples + 2 * reach)
        in_block = band_passed[reach:]
        for channel, signal in enumerate(signals):
            for band, taps in enumerate(self._band_taps):
                envelope = envelopes[band, channel]
                _correlate(signal, self._margin_samples - reach - len(taps) // 2, taps, 1, band_passed)
                _correlate(band_passed, self._first_odd_lag, self._hilbert_taps, 2, envelope)
                _replace_by_modulus(in_block, envelope)
        return envelopes

    def broad_band(self, signals: Array) -> Array:
        """The band in which Higuchi's dimension is measured, as (channel, sample)."""
        first = self._margin_samples - len(self._broad_taps) // 2
        filtered = np.empty((len(signals), self._block_samples))
        for channel in range(len(signals)):
            _correlate(signals[channel], first, self._broad_taps, 1, filtered[channel])
        return filtered


@lru_cache(maxsize=16)
def filter_bank(settings: FractalSettings) -> FilterBank:
    """The one bank that all subjects with these settings share."""
    return FilterBank(settings)


@kernel
def _correlate(x: Array, first: int, taps: Array, stride: int, out: Array) -> None:
    """Set out[i] to the sum over k of taps[k] * x[first + i + k * stride].

    This is the busiest loop of the EEG measures. Taking eight taps in each pass saves loading and storing `out`, and
    unsigned indices spare Numba a check for negative ones.
    """
    for i in range(len(out)):
        out[i] = 0.0

    taps_in_eights = len(taps) // 8 * 8
    step = np.uintp(stride)
    for k in range(0, taps_in_eights, 8):
        tap0 = taps[k]
        tap1 = taps[k + 1]
        tap2 = taps[k + 2]
        tap3 = taps[k + 3]
        tap4 = taps[k + 4]
        tap5 = taps[k + 5]
        tap6 = taps[k + 6]
        tap7 = taps[k + 7]
        at0 = np.uintp(first + k * stride)
        at1 = at0 + step
        at2 = at1 + step
        at3 = at2 + step
        at4 = at3 + step
        at5 = at4 + step
        at6 = at5 + step
        at7 = at6 + step
        for i in range(np.uintp(len(out))):
            first_four = tap0 * x[at0 + i] + tap1 * x[at1 + i] + tap2 * x[at2 + i] + tap3 * x[at3 + i]
            last_four = tap4 * x[at4 + i] + tap5 * x[at5 + i] + tap6 * x[at6 + i] + tap7 * x[at7 + i]
            out[i] += first_four + last_four

    for k in range(taps_in_eights, len(taps)):
        tap = taps[k]
        shifted = x[first + k * stride :]
        for i in range(len(out)):
            out[i] += tap * shifted[i]


@kernel
def _replace_by_modulus(real: Array, imaginary: Array) -> None:
    """Overwrite `imaginary` with the modulus of the complex signal."""
    for i in range(len(imaginary)):
        imaginary[i] = np.sqrt(real[i] * real[i] + imaginary[i] * imaginary[i])
