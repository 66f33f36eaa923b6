"""The settings of the fractal measures. The defaults are those of Croce et al. 2018."""

import math
from typing import Annotated, Self

from pydantic import Field, model_validator

from ultradian.stream.settings import Frozen, Range, Share

Seconds = Annotated[int, Field(ge=1, le=7200)]
Taps = Annotated[int, Field(ge=3, le=4001)]

BANDS = ("theta", "alpha", "beta")  # those of the paper, which have an envelope
POWER_BANDS = (*BANDS, "delta")

_RESAMPLER_REACH_S = 0.5


class Band(Frozen):
    """A frequency band whose envelope and power are measured."""

    hz: Range = Field(description="The edges of the band, in Hz.")
    order: Taps = Field(description="The order of its Hamming-window FIR filter, which has one tap more.")
    smallest_scale_s: Seconds = Field(
        description="Its shortest DFA scale, in seconds. Below that, the filter itself correlates the envelope."
    )


class FractalSettings(Frozen):
    """Detrended fluctuation analysis (DFA) of band envelopes, Higuchi's fractal dimension (HFD) and band power."""

    rate_hz: Annotated[int, Field(ge=20, le=2000)] = Field(
        default=125, description="The rate, in Hz, to which EEG is first resampled. Both DFA and HFD depend on it."
    )
    step_s: Seconds = Field(default=30, description="How often the measures are reported, in seconds.")
    window_s: Seconds = Field(
        default=600, description="How many of the latest seconds each report covers. It is a multiple of `step_s`."
    )
    min_coverage: Share = Field(
        default=0.5, description="The share of that trailing window that must be clean for values to be given."
    )
    theta: Band = Field(default=Band(hz=(4, 7.5), order=62, smallest_scale_s=4), description="The theta band.")
    alpha: Band = Field(default=Band(hz=(8, 13), order=31, smallest_scale_s=2), description="The alpha band.")
    beta: Band = Field(default=Band(hz=(15, 25), order=16, smallest_scale_s=2), description="The beta band.")
    delta_hz: Range = Field(
        default=(0.5, 4.0), description="The edges of the delta band, in Hz. It has a power and no DFA."
    )
    hilbert_taps: Taps = Field(
        default=63, description="The odd number of taps of the Hilbert filter that gives each band's envelope."
    )
    scales_s: tuple[Seconds, ...] = Field(
        default=(2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 24, 30, 40, 50, 60),
        description="The lengths of the DFA's boxes, in seconds.",
    )
    hfd_band_hz: Range = Field(default=(1.0, 40.0), description="The band, in Hz, to which EEG is filtered for HFD.")
    hfd_taps: Taps = Field(default=251, description="The number of taps of the Hamming-window FIR filter for HFD.")
    k_max: Annotated[int, Field(ge=2, le=64)] = Field(
        default=8, description="The longest lag of Higuchi's method, in samples at `rate_hz`."
    )
    power_segment_s: Annotated[Seconds, Field(multiple_of=2)] = Field(
        default=8, description="The length of the half-overlapping Hamming segments for band power, in even seconds."
    )

    @property
    def bands(self) -> tuple[Band, ...]:
        """In the order of `BANDS`."""
        return tuple(getattr(self, name) for name in BANDS)

    @property
    def power_bands_hz(self) -> tuple[tuple[float, float], ...]:
        """In the order of `POWER_BANDS`."""
        return (*(band.hz for band in self.bands), self.delta_hz)

    @property
    def margin_s(self) -> int:
        """How far the resampler and the filters together reach on either side of a sample."""
        envelope_taps = max(band.order for band in self.bands) + self.hilbert_taps
        longest_taps = max(self.hfd_taps, envelope_taps)
        return math.ceil(longest_taps / 2 / self.rate_hz + _RESAMPLER_REACH_S)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        highest_hz = max(self.hfd_band_hz[1], *(high_hz for _, high_hz in self.power_bands_hz))
        if highest_hz >= self.rate_hz / 2:
            raise ValueError("every band must end below half of rate_hz")
        if self.window_s % self.step_s:
            raise ValueError("window_s must be a multiple of step_s")
        if len(set(self.scales_s)) < 2 or max(self.scales_s) > self.window_s:
            raise ValueError("scales_s needs two or more scales, none longer than window_s")
        if self.hilbert_taps % 2 == 0:
            raise ValueError("hilbert_taps must be odd")
        return self
