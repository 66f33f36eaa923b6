"""Envelope DFA, Higuchi dimension (HFD) and band power of each channel over a trailing window.

EEG is taken in blocks of `step_s`. Each block is conditioned, filtered and reduced to sums once, and a report adds up
the sums that lie in the trailing window. Whole seconds count from the signal's first sample.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import msgspec
import numpy as np

from ultradian.online.dsp.sample_buffer import SampleBuffer
from ultradian.online.eeg.windows import Windows
from ultradian.online.estimator import Estimator, known
from ultradian.online.fractal import higuchi
from ultradian.online.fractal.conditioning import ConditionedBlock, Conditioner
from ultradian.online.fractal.dfa import RunningDfa
from ultradian.online.fractal.filters import filter_bank
from ultradian.online.fractal.power import PowerMeter
from ultradian.online.fractal.settings import BANDS, POWER_BANDS, FractalSettings
from ultradian.online.fractal.trailing import Trailing
from ultradian.stream.codec import Array
from ultradian.stream.events import first_sample_at
from ultradian.stream.packets import Layout
from ultradian.updates import Fractal

_ROUNDING_S = 1e-6
_ROUNDING_SHARE = 1e-9


@dataclass(frozen=True, slots=True)
class Spectrum:
    """The lead's power density over one block, in bins of 0.5 Hz from 0.5 Hz up. It is for display only."""

    t: float
    density: Array


class FractalState(msgspec.Struct):
    """The EEG that is still to be measured, and the sums of the trailing window."""

    origin_s: float = 0.0
    layout: Layout | None = None
    start_s: int = 0  # of the next block
    buffer: SampleBuffer = msgspec.field(default_factory=SampleBuffer, name="tape")
    clean_windows: SampleBuffer = msgspec.field(default_factory=SampleBuffer, name="verdicts")  # one flag a window
    dfa: RunningDfa = msgspec.field(default_factory=RunningDfa)
    differences: Trailing = msgspec.field(default_factory=Trailing, name="steps")  # each block's sums for HFD
    powers: Trailing = msgspec.field(default_factory=Trailing)  # each segment's band powers
    coverage: Trailing = msgspec.field(default_factory=Trailing)  # each block's number of clean seconds
    tail: Array | None = None  # the end of the last block, for the power segments that straddle two blocks


class _Measures(NamedTuple):
    """A report's values, by channel. NaN is a value that cannot be computed."""

    coverage: list[float]
    hfd: list[float]
    hfd_of_block: list[float]
    dfa: list[list[float]]  # and then by band
    power: list[list[float]]  # and then by band
    lead_spectrum: Array | None


class FractalEstimator(Estimator[FractalState]):
    """Gives a `Fractal` for each channel after each block.

    It waits for a margin of signal beyond the block, which its filters need, so the size of packets cannot matter.
    """

    reads = (Windows,)
    signals = ("eeg",)
    can_wait = True

    def __init__(self, settings: FractalSettings, window_s: float, average_reference: bool) -> None:
        self._settings = settings
        self._quality_window_s = window_s  # that of `Windows`; the trailing window is `settings.window_s`
        self._margin_s = settings.margin_s
        self._conditioner = Conditioner(settings, window_s, average_reference)
        self._filters = filter_bank(settings)
        self._power_meter = PowerMeter(settings)
        scales_s = np.array(settings.scales_s)
        self._scales_used = np.array([scales_s >= band.smallest_scale_s for band in settings.bands], float)
        self.state = FractalState()

    def update(self, windows: Windows) -> Iterator[Fractal | Spectrum]:
        channels = len(windows.clean)
        if windows.layout != self.state.layout:
            self.state = FractalState(
                origin_s=windows.origin_s,
                layout=windows.layout,
                start_s=self.state.start_s,
                buffer=SampleBuffer(channels),
                clean_windows=SampleBuffer(channels),
            )
        state = self.state
        state.clean_windows.write(windows.first, windows.clean)
        if windows.raw is not None:
            state.buffer.write(windows.first_sample, windows.raw[:channels])
        if windows.partial:
            received_s = state.buffer.stop / windows.layout.rate_hz
        else:
            received_s = windows.stop * self._quality_window_s
        while self._has_next_block(received_s):
            yield from self._next_block()

    def only_stores(self, windows: Windows) -> bool:
        return not self._has_next_block(windows.stop * self._quality_window_s)

    def _has_next_block(self, received_s: float) -> bool:
        return self.state.start_s + self._settings.step_s + self._margin_s <= received_s + _ROUNDING_S

    def finish(self) -> Iterator[Fractal | Spectrum]:
        """A block that ends exactly with the data is reported too, though nothing follows for its filters."""
        state = self.state
        end_s = state.start_s + self._settings.step_s
        if state.layout and state.buffer.stop == first_sample_at(end_s, state.layout.rate_hz):
            yield from self._next_block()

    def _next_block(self) -> Iterator[Fractal | Spectrum]:
        state = self.state
        assert state.layout
        end_s = state.start_s + self._settings.step_s
        from_s = end_s - self._settings.window_s
        t = state.origin_s + end_s
        block = self._conditioner.read(state.buffer, state.layout.rate_hz, state.clean_windows, state.start_s)
        if block.clean.any() or state.coverage.holds_any(from_s):
            measures = self._measure(block, from_s, end_s)
        else:
            measures = self._skip_block()
        if measures.lead_spectrum is not None:
            yield Spectrum(t, measures.lead_spectrum)

        state.start_s = end_s
        needed_from_s = end_s - self._margin_s
        state.buffer.forget(first_sample_at(needed_from_s, state.layout.rate_hz))
        state.clean_windows.forget(math.floor(needed_from_s / self._quality_window_s))
        yield from self._report(t, measures)

    def _measure(self, block: ConditionedBlock, from_s: int, end_s: int) -> _Measures:
        """Add the block to the trailing window, which now runs from `from_s` to `end_s`, and measure that."""
        state = self.state
        settings = self._settings
        margin = self._margin_s * settings.rate_hz
        clean_s = block.clean.sum(axis=1)
        broad_band = self._filters.broad_band(block.signals)
        unfiltered = block.signals[:, margin:-margin] + block.baselines
        if clean_s.min() < settings.step_s:
            not_clean = np.repeat(~block.clean, settings.rate_hz, axis=1)
            broad_band[not_clean] = np.nan
            unfiltered[not_clean] = np.nan

        envelopes = self._filters.envelopes(block.signals)
        exponents = state.dfa.advance(envelopes, block.clean, end_s, from_s, settings.scales_s, self._scales_used)
        hfd, hfd_of_block = self._higuchi_dimensions(broad_band, from_s)
        hfd_of_block[clean_s < settings.step_s] = np.nan
        power, lead_spectrum = self._band_powers(unfiltered, from_s, end_s)
        clean_in_window_s = state.coverage.advance(from_s, np.array([state.start_s]), clean_s[:, None]).sums[:, 0]
        return _Measures(
            coverage=(clean_in_window_s / settings.window_s).tolist(),
            hfd=hfd.tolist(),
            hfd_of_block=hfd_of_block.tolist(),
            dfa=exponents.T.tolist(),
            power=power.tolist(),
            lead_spectrum=lead_spectrum,
        )

    def _higuchi_dimensions(self, broad_band: Array, from_s: int) -> tuple[Array, Array]:
        """Each channel's HFD over the trailing window, and over this block alone."""
        state = self.state
        channels = len(broad_band)
        of_block = higuchi.difference_sums(broad_band, self._settings.k_max)
        totals = state.differences.advance(from_s, np.array([state.start_s]), of_block[..., None])
        of_window = totals.sums.reshape(of_block.shape)
        dimensions = higuchi.dimension(np.concatenate((of_window, of_block), axis=1))  # one call is quicker than two
        return dimensions[:channels], dimensions[channels:]

    def _band_powers(self, unfiltered: Array, from_s: int, end_s: int) -> tuple[Array, Array | None]:
        """The mean density over the trailing window as (channel, band), and the lead's spectrum in this block."""
        state = self.state
        channels = len(unfiltered)
        segment_samples = self._power_meter.segment_samples
        if state.tail is None:
            state.tail = np.full((channels, segment_samples), np.nan)
        with_tail = np.concatenate((state.tail, unfiltered), axis=1)
        state.tail = with_tail[:, -segment_samples:].copy()
        segments = self._power_meter.measure(with_tail, end_s)
        totals = state.powers.advance(from_s, segments.starts_s, segments.band_powers)
        means = totals.sums / np.where(totals.counts, totals.counts, np.nan)
        return means.reshape(channels, len(POWER_BANDS)), segments.lead_spectrum

    def _skip_block(self) -> _Measures:
        """Empty the trailing window, of which nothing is clean. Hours of a gap must pass quickly."""
        state = self.state
        state.dfa = RunningDfa()
        state.differences = Trailing()
        state.powers = Trailing()
        state.coverage = Trailing()
        state.tail = None
        channels = state.buffer.channels
        unknown = [math.nan] * channels
        return _Measures(
            coverage=[0.0] * channels,
            hfd=unknown,
            hfd_of_block=unknown,
            dfa=[[math.nan] * len(BANDS)] * channels,
            power=[[math.nan] * len(POWER_BANDS)] * channels,
            lead_spectrum=None,
        )

    def _report(self, t: float, measures: _Measures) -> Iterator[Fractal]:
        """One update a channel. A channel with too little clean signal has no values for the trailing window."""
        layout = self.state.layout
        assert layout
        min_coverage = self._settings.min_coverage - _ROUNDING_SHARE
        covered = [coverage >= min_coverage for coverage in measures.coverage]
        hfd_global = _global_hfd(measures.hfd, covered)
        for channel, is_covered in enumerate(covered):
            yield Fractal(
                t=t,
                channel=layout.channels[channel],
                hfd=known(measures.hfd[channel]) if is_covered else None,
                hfd_30s=known(measures.hfd_of_block[channel]),
                hfd_global=hfd_global,
                dfa=_by_band(BANDS, measures.dfa[channel]) if is_covered else dict.fromkeys(BANDS),
                power=_by_band(POWER_BANDS, measures.power[channel]) if is_covered else dict.fromkeys(POWER_BANDS),
                coverage=measures.coverage[channel],
                unit=layout.units[channel],
            )


def _global_hfd(hfd: list[float], covered: list[bool]) -> float | None:
    """The mean over the channels that have an HFD. A recording of one channel has none."""
    if len(hfd) == 1:
        return None
    present = [value for value, is_covered in zip(hfd, covered, strict=True) if is_covered and math.isfinite(value)]
    return sum(present) / len(present) if present else None


def _by_band(bands: tuple[str, ...], values: list[float]) -> dict[str, float | None]:
    return dict(zip(bands, map(known, values), strict=True))
