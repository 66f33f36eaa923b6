"""Band power by Welch's method, one segment at a time, and the spectrum that the dashboard shows."""

from typing import NamedTuple

import numpy as np

from ultradian.online.dsp.spectrum import densities
from ultradian.online.fractal.settings import FractalSettings
from ultradian.stream.codec import Array

_SHOWN_UP_TO_HZ = 30
_SHOWN_BINS_PER_HZ = 2
_ROUNDING_HZ = 1e-9


class SegmentPowers(NamedTuple):
    """What is found in the segments that end within one block."""

    starts_s: Array
    band_powers: Array  # mean density as (channel, band, segment); NaN for a segment that is not clean
    lead_spectrum: Array | None  # mean density of the lead's clean segments, in the bins that are shown


class PowerMeter:
    """Measures half-overlapping segments, which end at the multiples of half their length. It keeps no state."""

    def __init__(self, settings: FractalSettings) -> None:
        self._rate_hz = settings.rate_hz
        self._block_s = settings.step_s
        self._segment_s = settings.power_segment_s
        self.segment_samples = self._segment_s * self._rate_hz
        self._band_weights = _band_weights(settings)
        self._bins_per_shown_bin = self._segment_s // _SHOWN_BINS_PER_HZ
        bins_for_display = _SHOWN_UP_TO_HZ * self._segment_s + self._bins_per_shown_bin
        self._bins = max(len(self._band_weights), bins_for_display)

    def measure(self, signals: Array, end_s: int) -> SegmentPowers:
        """`signals` holds the block that ends at `end_s` and one segment before it, with NaN where it is not clean."""
        hop_s = self._segment_s // 2
        block_start_s = end_s - self._block_s
        first_end_s = (block_start_s // hop_s + 1) * hop_s
        first_start_s = first_end_s - self._segment_s
        starts_s = np.arange(first_start_s, end_s - self._segment_s + 1, hop_s)

        first_sample = signals.shape[1] - (end_s - first_start_s) * self._rate_hz
        density = densities(signals, first_sample, self.segment_samples, self._rate_hz, self._bins)
        powers = density[..., : len(self._band_weights)] @ self._band_weights  # (channel, segment, band)
        lead_is_clean = np.isfinite(powers[0, :, 0])
        return SegmentPowers(starts_s, powers.transpose(0, 2, 1), self._shown_spectrum(density[0, lead_is_clean]))

    def _shown_spectrum(self, density: Array) -> Array | None:
        """Average (segment, bin) over the segments, and over the bins around each of 0.5 Hz, 1 Hz, 1.5 Hz and so on."""
        segments, bins = density.shape
        if not segments:
            return None
        width = self._bins_per_shown_bin
        first = width - width // 2
        shown_bins = min(_SHOWN_UP_TO_HZ * _SHOWN_BINS_PER_HZ, (bins - first) // width)
        totals = density.sum(axis=0)[first : first + shown_bins * width]
        return totals.reshape(shown_bins, width).sum(axis=1) / (segments * width)


def _band_weights(settings: FractalSettings) -> Array:
    """The (bin, band) matrix that averages a spectrum over each band, edges included. It ends at the last bin used."""
    frequencies_hz = np.fft.rfftfreq(settings.power_segment_s * settings.rate_hz, 1 / settings.rate_hz)
    weights = np.zeros((len(frequencies_hz), len(settings.power_bands_hz)))
    for column, (low_hz, high_hz) in enumerate(settings.power_bands_hz):
        inside = (frequencies_hz > low_hz - _ROUNDING_HZ) & (frequencies_hz < high_hz + _ROUNDING_HZ)
        weights[inside, column] = 1 / max(1, int(inside.sum()))
    last_bin = np.flatnonzero(weights.any(axis=1)).max()
    return weights[: last_bin + 1].copy()
