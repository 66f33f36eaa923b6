"""Reference of the fractal estimator: whole envelopes, textbook DFA and Higuchi lengths, and SciPy's spectrogram."""

import warnings
from fractions import Fraction

import numpy as np
from scipy import interpolate, signal

from ultradian.offline.recorded import Signal
from ultradian.offline.reference import Rows
from ultradian.online.settings import Settings
from ultradian.stream.codec import Array

BANDS = ("theta", "alpha", "beta")
POWER_BANDS = (*BANDS, "delta")


def to_rate(x: Array, from_hz: float, to_hz: int) -> Array:
    ratio = Fraction(to_hz / from_hz).limit_denominator(max(4000, int(from_hz)))
    return signal.resample_poly(x, ratio.numerator, ratio.denominator, axis=-1)


def fir(x: Array, taps: int, band_hz: tuple[float, float], rate_hz: int) -> Array:
    return signal.oaconvolve(x, signal.firwin(taps, band_hz, pass_zero=False, fs=rate_hz)[None], "same", -1)


def box_residuals(envelope: Array, size: int) -> Array:
    """The mean squared residual of a line through each whole box's running sum. NaN if the box holds one."""
    profile = np.cumsum(envelope[: len(envelope) // size * size].reshape(-1, size), 1)
    basis = np.linalg.qr(np.vander(np.arange(size), 2))[0]
    profile -= (profile @ basis) @ basis.T
    return np.einsum("ij,ij->i", profile, profile) / size


def exponent(scales: Array, squares: Array) -> float:
    usable = squares > 0
    if usable.sum() < max(2, len(scales) / 2):
        return np.nan
    return np.polyfit(np.log(scales[usable]), np.log(squares[usable]) / 2, 1)[0]


def higuchi(x: Array, k_max: int) -> float:
    """The paper's curve lengths, over the steps that touch no NaN."""
    ks = np.arange(1, k_max + 1)
    mean = np.nanmean if np.isnan(x).any() else np.mean
    lengths = [np.mean([mean(np.abs(np.diff(x[m::k]))) * (len(x) - 1) / k / k for m in range(k)]) for k in ks]
    return -np.polyfit(np.log(ks), np.log(lengths), 1)[0]


def clean_seconds(eeg: Signal, good: Array, window_s: float) -> Array:
    """(channel, second). Samples after the last whole window are as good as it was."""
    seconds = len(eeg.edges(1.0)) - 1
    tail = eeg.eeg[:, eeg.edges(window_s)[-1] :]
    good = np.c_[good, (good[:, -1] if good.size else True) & np.isfinite(tail).all(1)]
    return (
        good[:, ((np.arange(seconds) + 1e-6) // window_s).astype(int)]
        & good[:, ((np.arange(seconds) + 1 - 1e-6) // window_s).astype(int)]
    )


def _block(eeg: Signal, clean: Array, start: int, s: Settings) -> tuple[Array, Array]:
    """One block as (signal, broad band, envelopes...) by channel, and its clean seconds."""
    f = s.fractal
    margin = s.fractal.margin_s
    seconds = np.arange(start - margin, start + f.step_s + margin + 1)
    edges = np.ceil(seconds * eeg.rate_hz - 1e-4).astype(int)
    inner = slice(margin, -margin)
    ok = clean[:, np.clip(seconds[:-1], 0, clean.shape[1] - 1)] & (seconds[:-1] >= 0) & (seconds[:-1] < clean.shape[1])
    raw = eeg.eeg[:, np.clip(np.arange(edges[0], edges[-1]), 0, eeg.values.shape[1] - 1)]
    own = np.repeat(
        ok & (np.arange(ok.shape[1]) >= margin) & (np.arange(ok.shape[1]) < margin + f.step_s), np.diff(edges), 1
    )
    baseline = np.array([[row[mine].mean() if mine.any() else 0.0] for row, mine in zip(raw, own, strict=True)])
    for row, mine in zip(raw, own, strict=True):
        there = np.flatnonzero(np.isfinite(row))
        if not mine.any():
            row[:] = 0
        elif len(there) < len(row):
            row[:] = interpolate.interp1d(there, row[there], "nearest", fill_value="extrapolate")(np.arange(len(row)))
    x = to_rate(raw - baseline, eeg.rate_hz, f.rate_hz)
    if s.eeg.reference == "average" and len(x) > 1 and own.any():
        voters = np.where(ok.sum(0) > 1, ok, own.any(1, keepdims=True))[
            :, np.minimum(np.arange(x.shape[1]) // f.rate_hz, ok.shape[1] - 1)
        ]
        x = x - np.average(x, 0, voters)
        baseline = baseline - baseline[own.any(1)].mean()
        ok = ok & (ok.sum(0) > 1)
    n = np.arange(f.hilbert_taps) - f.hilbert_taps // 2
    hilbert = np.pi * n / 2 * np.sinc(n / 2) ** 2 * np.hamming(f.hilbert_taps)
    narrow = (fir(x, band.order + 1, band.hz, f.rate_hz) for band in f.bands)
    envelopes = [np.hypot(y, signal.oaconvolve(y, hilbert[None], "same", -1)) for y in narrow]
    layers = np.array([x + baseline, fir(x, f.hfd_taps, f.hfd_band_hz, f.rate_hz), *envelopes])
    return np.where(
        np.repeat(ok[:, inner], f.rate_hz, 1), layers[..., margin * f.rate_hz :][..., : f.step_s * f.rate_hz], np.nan
    ), ok[:, inner]


def _channel_rows(layers: Array, clean: Array, s: Settings) -> Rows:
    f = s.fractal
    rate_hz = s.fractal.rate_hz
    (plain, broad, *envelopes) = layers
    scales = [np.array([scale for scale in f.scales_s if scale >= band.smallest_scale_s]) for band in f.bands]
    boxes = [
        [box_residuals(envelope, scale * rate_hz) for scale in own]
        for envelope, own in zip(envelopes, scales, strict=True)
    ]
    segment = f.power_segment_s * rate_hz
    hop_s = f.power_segment_s // 2
    hz, _, density = signal.spectrogram(
        np.pad(plain, (0, segment), constant_values=np.nan), rate_hz, "hamming", segment, segment // 2
    )
    edges_hz = (f.theta.hz, f.alpha.hz, f.beta.hz, f.delta_hz)
    powers = [density[(hz >= low - 1e-9) & (hz <= high + 1e-9)].mean(0) for low, high in edges_hz]
    rows = []
    for end in range(f.step_s, len(clean) + 1, f.step_s):
        start = max(0, end - f.window_s)
        last = slice(end - f.step_s, end)
        coverage = clean[start:end].sum() / f.window_s
        hfd = np.nan
        dfa = [np.nan] * len(BANDS)
        power = [np.nan] * len(POWER_BANDS)
        if coverage >= f.min_coverage - 1e-9:
            hfd = higuchi(broad[start * rate_hz : end * rate_hz], f.k_max)
            means = [
                [np.nanmean(r[-(-start // n) : end // n]) for n, r in zip(own, residuals, strict=True)]
                for own, residuals in zip(scales, boxes, strict=True)
            ]
            dfa = [exponent(own, np.array(squares)) for own, squares in zip(scales, means, strict=True)]
            power = [np.nanmean(p[-(-start // hop_s) : end // hop_s - 1]) for p in powers]
        recent = higuchi(broad[last.start * rate_hz : end * rate_hz], f.k_max) if clean[last].all() else np.nan
        bands = {"dfa": dict(zip(BANDS, dfa, strict=True)), "power": dict(zip(POWER_BANDS, power, strict=True))}
        rows.append({"kind": "fractal", "t": end, "hfd": hfd, "hfd_30s": recent, "coverage": coverage, **bands})
    return rows


def fractal(eeg: Signal, good: Array, s: Settings) -> Rows:
    f = s.fractal
    clean = clean_seconds(eeg, good, s.windows.length_s)
    length_s = eeg.values.shape[1] / eeg.rate_hz
    ends = [
        end
        for end in range(f.step_s, clean.shape[1] + 1, f.step_s)
        if end + f.margin_s <= length_s + 1e-6 or length_s - end < 0.999 / eeg.rate_hz
    ]
    if not ends:
        return []
    layers, clean = (
        np.concatenate(parts, -1)
        for parts in zip(*(_block(eeg, clean, end - f.step_s, s) for end in ends), strict=True)
    )
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a mean of nothing is NaN, as it should be
        by_channel = [_channel_rows(layers[:, row], clean[row], s) for row in range(len(clean))]
        overall = np.nanmean([[row["hfd"] for row in rows] for rows in by_channel], 0)
    return [
        row
        | {"t": eeg.origin_s + row["t"], "channel": label, "unit": unit, "hfd_global": mean if len(clean) > 1 else None}
        for label, unit, rows in zip(eeg.layout.channels, eeg.layout.units, by_channel, strict=False)
        for row, mean in zip(rows, overall, strict=True)
    ]
