"""The measures as the papers computed them, on a finished recording and free to look ahead."""

import warnings

import numpy as np
import pandas as pd
from scipy import signal

from ultradian.offline.hypnograms import spans
from ultradian.offline.recorded import Signal
from ultradian.offline.reference import fractal, wrist
from ultradian.online.settings import Settings
from ultradian.stream.codec import Array

_SHORTEST_S = 40
_TEMPLATE_BINS = 72
_PEAK_LEAD = 4


def zero_phase(eeg: Signal) -> Array:
    """The lead through a linear-phase FIR that passes 0.5 to 25 Hz, each unbroken run on its own."""
    x = eeg.values[0]
    rate_hz = eeg.rate_hz
    taps = signal.firwin(int(6.6 * rate_hz) | 1, (0.25, min(25.25, 0.49 * rate_hz)), pass_zero=False, fs=rate_hz)
    y = np.full(len(x), np.nan)
    for start, stop in spans(np.isfinite(x)):
        if stop - start >= rate_hz:
            run = np.pad(x[start:stop] - x[start:stop].mean(), len(taps) // 2, "reflect")
            y[start:stop] = signal.oaconvolve(run, taps, "valid")
    return y


def fractal_windows(eeg: Signal, good: Array, s: Settings) -> pd.DataFrame:
    """Each 600 s as a recording of its own, with the FFT's Hilbert transform. A shorter recording is one window."""
    f = s.fractal
    rate_hz = s.fractal.rate_hz
    clean = fractal.clean_seconds(eeg, good, s.windows.length_s)
    length_s = min(f.window_s, clean.shape[1])
    edges = eeg.edges(1.0)
    rows = []
    for end in range(length_s, clean.shape[1] + 1, length_s) if length_s >= _SHORTEST_S else ():
        samples = slice(edges[end - length_s], edges[end])
        ok = clean[:, end - length_s : end]
        channels = (_filled(eeg.values[channel, samples]) for channel in range(len(clean)))
        x = np.array(
            [fractal.to_rate(raw - raw.mean(), eeg.rate_hz, rate_hz)[: length_s * rate_hz] for raw in channels]
        )
        usable = ok.mean(1) >= f.min_coverage
        if s.eeg.reference == "average" and usable.sum() > 1:
            x, ok = _on_the_average(x, ok & usable[:, None], rate_hz)
            usable = ok.mean(1) >= f.min_coverage
        for channel in np.flatnonzero(usable):
            veil = np.where(np.repeat(ok[channel], rate_hz)[: x.shape[1]], 0.0, np.nan)
            head = {"t": eeg.origin_s + end, "length_s": length_s, "channel": eeg.layout.channels[channel]}
            rows.append(head | {"coverage": ok[channel].mean()} | _fractal_measures(x[channel], veil, length_s, s))
    return pd.DataFrame(rows)


def _on_the_average(x: Array, clean: Array, rate_hz: int) -> tuple[Array, Array]:
    """The signals and their clean seconds. Only clean channels enter the mean, or one's artefact would be in all."""
    has_average = clean.sum(0) > 1
    weights = np.repeat(np.where(has_average, clean, clean.any(1, keepdims=True)), rate_hz, 1)[:, : x.shape[1]]
    return x - np.average(x, 0, weights), clean & has_average


def _filled(x: Array) -> Array:
    return pd.Series(x).ffill().bfill().fillna(0).to_numpy() if np.isnan(x).any() else x


def _fractal_measures(x: Array, veil: Array, length_s: int, s: Settings) -> dict[str, float]:
    f = s.fractal
    rate_hz = s.fractal.rate_hz
    result = {"hfd": fractal.higuchi(fractal.fir(x[None], f.hfd_taps, f.hfd_band_hz, rate_hz)[0] + veil, f.k_max)}
    hz, _, density = signal.spectrogram(
        x + veil, rate_hz, "hamming", f.power_segment_s * rate_hz, f.power_segment_s * rate_hz // 2
    )
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        for name, band in zip(fractal.BANDS, f.bands, strict=True):
            envelope = np.abs(signal.hilbert(fractal.fir(x[None], band.order + 1, band.hz, rate_hz)[0])) + veil
            scales = np.array([scale for scale in f.scales_s if band.smallest_scale_s <= scale <= length_s / 4])
            squares = np.array([np.nanmean(fractal.box_residuals(envelope, scale * rate_hz)) for scale in scales])
            result[f"dfa_{name}"] = fractal.exponent(scales, squares)
            result[f"power_{name}"] = np.nanmean(density[(hz >= band.hz[0]) & (hz <= band.hz[1])])
        result["power_delta"] = np.nanmean(density[(hz >= f.delta_hz[0]) & (hz <= f.delta_hz[1])])
    return result


def bins_with_hindsight(epochs: Array, start: float, s: Settings) -> pd.DataFrame:
    """A run of zeros that proves to be off-wrist is masked from its first bin."""
    bins = wrist.make_bins(epochs, start, s)
    off_wrist = np.zeros(len(bins), bool)
    for first, stop in spans((bins.counts == 0).to_numpy()):
        off_wrist[first:stop] = stop - first >= s.lids.off_wrist_bins
    return wrist.with_lids(bins, off_wrist)


def sleep_bouts(counts: pd.Series, s: Settings) -> list[tuple[int, int]]:
    """First bin and stop of each bout. Empty for under 12 h of bins, which give no trend."""
    b = s.sleep_bouts
    bin_s = s.lids.bin_s
    trend = counts.rolling(round(b.trend_s / bin_s), round(min(b.min_trend_s, b.trend_s) / bin_s), center=True).mean()
    rest = (counts <= b.rest_share * trend).to_numpy()
    bouts = [(0, 0)]
    for seed, stop in spans(rest):
        flags = rest[seed : seed + _TEMPLATE_BINS]
        if stop - seed < b.open_bins or seed < bouts[-1][1] or flags.all():
            continue
        r = np.corrcoef(flags, np.tri(len(flags) - 1, len(flags)))[0, 1:]
        peaks = [k for k in range(len(r) - _PEAK_LEAD) if (r[k] > r[k + 1 : k + 1 + _PEAK_LEAD]).all()]
        if peaks:
            bouts.append((seed, seed + 1 + max(peaks, key=r.__getitem__)))
    return bouts[1:]
