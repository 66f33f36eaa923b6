"""Envelope DFA, Higuchi dimension and band power of each channel over a trailing window."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress

import msgspec
import numpy as np

from ultradian.online.dsp.compiled import kernel
from ultradian.online.dsp.sample_buffer import SampleBuffer
from ultradian.online.dsp.spectrum import densities
from ultradian.online.eeg.windows import Windows
from ultradian.online.estimator import Estimator, known
from ultradian.online.fractal import higuchi
from ultradian.online.fractal.dfa import RunningDfa
from ultradian.online.fractal.filters import BANDS, FractalSettings, extend_runs, filter_bank, resample
from ultradian.online.fractal.trailing import Trailing
from ultradian.stream.codec import Array
from ultradian.stream.events import first_sample_at
from ultradian.stream.packets import Layout
from ultradian.updates import Fractal

_SHOWN_HZ = 30


@dataclass(frozen=True, slots=True)
class Spectrum:
    """The lead's power density over one block, in bins of 0.5 Hz from 0.5 Hz up. It is for display only."""

    t: float
    density: Array


class FractalState(msgspec.Struct):
    origin_s: float = 0.0
    layout: Layout | None = None
    start_s: int = 0  # of the next block, on the signal's grid
    buffer: SampleBuffer = msgspec.field(default_factory=SampleBuffer, name="tape")
    verdicts: SampleBuffer = msgspec.field(default_factory=SampleBuffer)  # 1 for each clean window
    dfa: RunningDfa = msgspec.field(default_factory=RunningDfa)
    steps: Trailing = msgspec.field(default_factory=Trailing)
    powers: Trailing = msgspec.field(default_factory=Trailing)
    coverage: Trailing = msgspec.field(default_factory=Trailing)
    tail: Array | None = None  # resampled signal for the power segments that straddle two blocks


@kernel
def _remove_baseline(raw: Array, edges: Array, clean: Array, margin_s: int, baseline: Array) -> None:
    """Subtracts the mean of each row's clean seconds inside the margins."""
    for row in range(len(raw)):
        total = 0.0
        count = 0
        for second in range(margin_s, clean.shape[1] - margin_s):
            if clean[row, second]:
                samples = raw[row, edges[second] - edges[0] : edges[second + 1] - edges[0]]
                count += len(samples)
                for i in range(len(samples)):
                    total += samples[i]
        mean = baseline[row, 0] = total / count if count else 0.0
        for i in range(raw.shape[1]):
            raw[row, i] -= mean


class FractalEstimator(Estimator[FractalState]):
    """Works on fixed blocks with a margin on either side, so the size of packets cannot matter."""

    reads = (Windows,)
    signals = ("eeg",)
    can_wait = True

    def __init__(self, settings: FractalSettings, window_s: float, average_reference: bool) -> None:
        self._settings = settings
        self._window_s = window_s
        self._average_reference = average_reference
        self._margin_s = settings.margin_s
        self._filters = filter_bank(settings)
        scales_s = np.array(settings.scales_s)
        self._scales_used = np.array([scales_s >= band.smallest_scale_s for band in settings.bands], float)
        hz = np.fft.rfftfreq(settings.power_segment_s * settings.rate_hz, 1 / settings.rate_hz)
        inside = np.array([(hz > b.hz[0] - 1e-9) & (hz < b.hz[1] + 1e-9) for b in settings.bands])
        self._band_means = (
            (inside / np.maximum(1, inside.sum(1, keepdims=True))).T[: inside.nonzero()[1].max() + 1].copy()
        )
        self.state = FractalState()

    def update(self, windows: Windows) -> Iterator[Fractal | Spectrum]:
        if windows.layout != self.state.layout:
            channels = len(windows.clean)
            start_s = self.state.start_s
            self.state = FractalState(
                windows.origin_s, windows.layout, start_s, SampleBuffer(channels), SampleBuffer(channels)
            )
        state = self.state
        state.verdicts.write(windows.first, windows.clean)
        if windows.raw is not None:
            state.buffer.write(windows.first_sample, windows.raw[: len(windows.clean)])
        known_s = state.buffer.stop / windows.layout.rate_hz if windows.partial else windows.stop * self._window_s
        while self.state.start_s + self._settings.step_s + self._margin_s <= known_s + 1e-6:
            yield from self._next_block()

    def finish(self) -> Iterator[Fractal | Spectrum]:
        """A block that ends exactly with the data is reported too, though nothing follows for its filters."""
        state = self.state
        end_s = state.start_s + self._settings.step_s
        if state.layout and state.buffer.stop == first_sample_at(end_s, state.layout.rate_hz):
            yield from self._next_block()

    def _next_block(self) -> Iterator[Fractal | Spectrum]:
        state = self.state
        settings = self._settings
        margin_s = self._margin_s
        assert state.layout
        rate_hz = settings.rate_hz
        end_s = state.start_s + settings.step_s
        from_s = end_s - settings.window_s
        starts = np.array([state.start_s])
        x, baseline, clean_with_margins = self._conditioned(state.start_s - margin_s, end_s + margin_s)
        clean = clean_with_margins[:, margin_s:-margin_s]
        clean_s = clean.sum(1)
        if not clean_s.any() and not state.coverage.holds_any(from_s):
            yield from self._empty_block(end_s)
            return
        envelopes, broad = self._filters.apply(x)
        plain = x[:, margin_s * rate_hz : -margin_s * rate_hz] + baseline
        if clean_s.min() < settings.step_s:
            dirty = np.repeat(~clean, rate_hz, 1)
            broad[dirty] = plain[dirty] = np.nan

        dfa = state.dfa.advance(envelopes, clean, end_s, from_s, settings.scales_s, self._scales_used).T.tolist()
        steps = higuchi.difference_sums(broad, settings.k_max)
        all_steps = state.steps.advance(from_s, starts, steps[..., None])[0].reshape(steps.shape)
        hfd, hfd_block = higuchi.dimension(np.concatenate((all_steps, steps), 1)).reshape(2, -1).tolist()
        power, spectrum = self._band_powers(plain, end_s, from_s)
        if len(spectrum):
            yield Spectrum(state.origin_s + end_s, spectrum)
        coverage = (state.coverage.advance(from_s, starts, clean_s[:, None])[0][:, 0] / settings.window_s).tolist()
        covered = [share >= settings.min_coverage - 1e-9 for share in coverage]
        present = [value for value in compress(hfd, covered) if math.isfinite(value)]
        hfd_global = sum(present) / len(present) if len(hfd) > 1 and present else None

        self._pass(end_s)
        for row, is_covered in enumerate(covered):
            yield Fractal(
                t=state.origin_s + end_s,
                channel=state.layout.channels[row],
                hfd=known(hfd[row]) if is_covered else None,
                hfd_30s=known(hfd_block[row]) if clean_s[row] == settings.step_s else None,
                hfd_global=hfd_global,
                dfa=dict(zip(BANDS, map(known, dfa[row]), strict=True)) if is_covered else dict.fromkeys(BANDS),
                power=dict(zip(BANDS, map(known, power[row]), strict=True)) if is_covered else dict.fromkeys(BANDS),
                coverage=coverage[row],
                unit=state.layout.units[row],
            )

    def _empty_block(self, end_s: int) -> Iterator[Fractal]:
        """Deep in a gap there is nothing to compute, and hours of it must pass quickly."""
        state = self.state
        nothing = dict.fromkeys(BANDS)
        assert state.layout
        self.state = FractalState(state.origin_s, state.layout, state.start_s, state.buffer, state.verdicts)
        self._pass(end_s)
        for channel, unit in zip(state.layout.channels[: state.buffer.channels], state.layout.units, strict=False):
            yield Fractal(
                t=state.origin_s + end_s,
                channel=channel,
                hfd=None,
                hfd_30s=None,
                hfd_global=None,
                dfa=nothing.copy(),
                power=nothing.copy(),
                coverage=0.0,
                unit=unit,
            )

    def _pass(self, end_s: int) -> None:
        state = self.state
        assert state.layout
        state.start_s = end_s
        state.buffer.forget(first_sample_at(end_s - self._margin_s, state.layout.rate_hz))
        state.verdicts.forget(math.floor((end_s - self._margin_s) / self._window_s))

    def _clean_seconds(self, start_s: int, stop_s: int) -> Array:
        first = math.floor(start_s / self._window_s + 1e-9)
        last = math.ceil(stop_s / self._window_s - 1e-9)
        good = self.state.verdicts.read(first, last) == 1
        if good.all():
            return np.ones((len(good), stop_s - start_s), bool)
        seconds = np.arange(start_s, stop_s)
        firsts = np.floor(seconds / self._window_s + 1e-9).astype(int)
        lasts = np.ceil((seconds + 1) / self._window_s - 1e-9).astype(int) - 1
        return np.ascontiguousarray(good[:, firsts - first] & good[:, lasts - first])

    def _conditioned(self, start_s: int, stop_s: int) -> tuple[Array, Array, Array]:
        """The resampled signal less its baseline, the baseline, and which seconds are clean."""
        state = self.state
        rate_hz = self._settings.rate_hz
        margin_s = self._margin_s
        assert state.layout
        clean = self._clean_seconds(start_s, stop_s)
        length = (stop_s - start_s) * rate_hz
        inner = clean[:, margin_s:-margin_s]
        if not inner.any():
            return np.zeros((len(clean), length)), np.zeros((len(clean), 1)), clean
        raw_hz = state.layout.rate_hz
        edges = np.ceil(np.arange(start_s, stop_s + 1) * raw_hz - 1e-4).astype(int)
        raw = state.buffer.read(edges[0], edges[-1])
        # These short FIR filters pass a little of an amplifier's offset, so it is taken off first.
        _remove_baseline(raw, edges, clean, margin_s, baseline := np.empty((len(raw), 1)))
        if not clean.all():
            raw[~inner.any(1)] = 0.0
            extend_runs(raw)
        x = resample(raw, raw_hz, rate_hz, length)
        if self._average_reference and len(x) > 1:
            weights = np.repeat(np.where(clean.sum(0) > 1, clean, inner.any(1, keepdims=True)), rate_hz, 1)
            x -= (x * weights).sum(0) / np.maximum(weights.sum(0), 1)
            baseline = baseline - baseline[inner.any(1)].mean()
            clean = clean & (clean.sum(0) > 1)
        return x, baseline, clean

    def _band_powers(self, x: Array, end_s: int, from_s: int) -> tuple[list[list[float]], Array]:
        """Mean density as (channel, band), and the lead's `Spectrum`. `x` is the block, NaN where not clean."""
        state = self.state
        settings = self._settings
        rate_hz = settings.rate_hz
        segment_s = settings.power_segment_s
        length = segment_s * rate_hz
        hop_s = segment_s // 2
        x = np.concatenate((np.full((len(x), length), np.nan) if state.tail is None else state.tail, x), 1)
        state.tail = x[:, -length:].copy()
        first_end_s = (end_s - settings.step_s) // hop_s * hop_s + hop_s
        first = x.shape[1] - (end_s - first_end_s + segment_s) * rate_hz
        density = densities(x, first, length, rate_hz, max(len(self._band_means), _SHOWN_HZ * segment_s + hop_s))
        power = density[..., : len(self._band_means)] @ self._band_means
        lead = density[0, np.isfinite(power[0, :, 0]), hop_s - hop_s // 2 :]
        bins = min(2 * _SHOWN_HZ, lead.shape[1] // hop_s)
        spectrum = (
            lead.sum(0)[: bins * hop_s].reshape(bins, hop_s).sum(1) / (len(lead) * hop_s) if len(lead) else np.empty(0)
        )
        starts_s = np.arange(first_end_s, end_s + 1, hop_s) - segment_s
        sums, counts = state.powers.advance(from_s, starts_s, power.transpose(0, 2, 1))
        return (sums / np.where(counts, counts, np.nan)).reshape(len(x), -1).tolist(), spectrum
