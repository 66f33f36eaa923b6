"""The theta/delta ratio of each window (Lombardi et al. 2020)."""

import math
from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import Field

from ultradian.online.dsp.spectrum import low_powers
from ultradian.online.eeg.windows import Windows
from ultradian.online.estimator import Estimator, NoState
from ultradian.stream.settings import Duration, Frozen, Range
from ultradian.updates import Ratio

_ROUNDING_BINS = 1e-9


class RatioSettings(Frozen):
    """The ratio of theta to delta power in each window, and the rhythm that dominates it."""

    segment_s: Annotated[Duration, Field(ge=0.5)] = Field(
        default=2.0,
        description="The length, in seconds, of the half-overlapping Hann segments of a window's Welch spectrum.",
    )
    delta_hz: Range = Field(default=(0.5, 4.0), description="The delta band, in Hz, without its upper edge.")
    theta_hz: Range = Field(default=(4.0, 8.0), description="The theta band, in Hz, without its upper edge.")
    threshold: Annotated[float, Field(ge=1)] = Field(
        default=1.0,
        description="Theta dominates a window whose ratio is above this, and delta one whose ratio is below 1 over it.",
    )


class RatioEstimator(Estimator[NoState]):
    """Gives a `Ratio` for every window of the lead channel. That of a bad window has no values."""

    reads = (Windows,)

    def __init__(self, settings: RatioSettings) -> None:
        self._settings = settings
        self._delta_bins = _bins_of(settings.delta_hz, settings.segment_s)
        self._theta_bins = _bins_of(settings.theta_hz, settings.segment_s)
        self.state = NoState()

    def update(self, windows: Windows) -> Iterator[Ratio]:
        if windows.partial:
            return
        clean = windows.clean[0].tolist()
        spectra = self._spectra(windows)
        unit = windows.layout.units[0]
        for offset, good in enumerate(clean):
            t = windows.end_s(offset)
            delta = sum(spectra[offset][self._delta_bins])
            theta = sum(spectra[offset][self._theta_bins])
            if good and delta > 0:
                ratio = theta / delta
                yield Ratio(t=t, delta=delta, theta=theta, ratio=ratio, state=self._dominant_rhythm(ratio), unit=unit)
            else:
                yield Ratio(t=t, unit=unit)

    def _spectra(self, windows: Windows) -> list[list[float]]:
        """Each window's power in each bin up to the top of the bands. Inside a gap there are no bins."""
        if windows.lead is None:
            return [[] for _ in range(windows.first, windows.stop)]
        segment = min(round(self._settings.segment_s * windows.layout.rate_hz), windows.lead.shape[1])
        bins = max(self._delta_bins.stop, self._theta_bins.stop)
        return low_powers(windows.lead, segment, bins).tolist()

    def _dominant_rhythm(self, ratio: float) -> Literal["theta", "delta"] | None:
        threshold = self._settings.threshold
        if ratio > threshold:
            return "theta"
        if ratio < 1 / threshold:
            return "delta"
        return None


def _bins_of(band_hz: tuple[float, float], segment_s: float) -> slice:
    """Bin k counts as k / segment_s Hz, so that a rate of 199.97 Hz does not move the 4 Hz bin into delta."""
    low_hz, high_hz = band_hz
    return slice(math.ceil(low_hz * segment_s - _ROUNDING_BINS), math.ceil(high_hz * segment_s - _ROUNDING_BINS))
