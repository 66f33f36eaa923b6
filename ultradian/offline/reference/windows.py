"""References of the window judge and of the ratio."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import signal

from ultradian.offline.hypnograms import spans
from ultradian.offline.recorded import Signal
from ultradian.offline.reference import Rows
from ultradian.online.settings import Settings
from ultradian.stream.codec import Array


def causal_bandpass(x: Array, order: int, band_hz: tuple[float, float], rate_hz: float) -> Array:
    """Each unbroken run on its own. Taking off its first sample is the same as starting at steady state."""
    sections = signal.butter(order, band_hz, "bandpass", fs=rate_hz, output="sos")
    y = np.full(len(x), np.nan)
    for start, stop in spans(np.isfinite(x)):
        y[start:stop] = signal.sosfilt(sections, x[start:stop] - x[start])
    return y


def cut(x: Array, edges: Array, length_s: float, rate_hz: float) -> Array:
    return x[edges[:-1, None] + np.arange(int(length_s * rate_hz + 1e-4))]


def _shape(x: Array, rate_hz: float, s: Settings) -> str:
    changes = np.flatnonzero(np.diff(x)) + 1
    firsts = np.r_[0, changes]
    lengths = np.diff(np.r_[0, changes, len(x)])
    on_rail = np.isin(x[firsts], (x.min(), x.max()))
    if len(changes) and np.maximum(lengths[on_rail] - 2, 0).sum() >= s.quality.rail_share * len(x):
        return "railed"
    return "flat" if lengths.max() >= max(2, min(len(x), round(s.quality.flat_s * rate_hz))) else "ok"


class Described(NamedTuple):
    """What each window shows by itself. `rms` and `peak` are of the filtered signal, and the others of the raw one."""

    conditions: Array
    rms: Array
    peak: Array
    mean: Array
    median: Array


def judge(eeg: Signal, channel: int, s: Settings) -> Array:
    """Each window's condition."""
    x = eeg.values[channel]
    edges = eeg.edges(s.windows.length_s)
    if len(edges) < 2:
        return np.array([], object)
    y = causal_bandpass(x, s.windows.filter_order, s.windows.band_hz, eeg.rate_hz)
    return judge_by_the_past(describe(x, y, edges, eeg, channel, s), s)


def describe(x: Array, y: Array, edges: Array, eeg: Signal, channel: int, s: Settings) -> Described:
    """`x` are samples of the channel, `y` the same when filtered, and `edges` those of their windows."""
    q = s.quality
    rate_hz = eeg.rate_hz
    raw = cut(x, edges, s.windows.length_s, rate_hz)
    filtered = cut(y, edges, s.windows.length_s, rate_hz)
    missing = np.add.reduceat(np.isnan(x[: edges[-1]]), edges[:-1]) > 0
    rms = np.sqrt(np.mean(filtered**2, 1))
    conditions = np.array(
        ["missing" if gone else _shape(w, rate_hz, s) for w, gone in zip(raw, missing, strict=True)], object
    )
    conditions[~missing & (rms <= (q.flat_rms_uv if eeg.layout.units[channel] else 0))] = "flat"
    hz, power = signal.periodogram(np.nan_to_num(raw), rate_hz, np.hanning(raw.shape[1]))
    aliases = [abs(mains - rate_hz * round(mains / rate_hz)) for mains in (50, 60)]
    hum = np.any([(np.abs(hz - alias) <= 1.5) & (alias > 30) for alias in aliases], 0)
    conditions[(conditions == "ok") & (power[:, hum].sum(1) > q.mains_ratio * power[:, ~hum & (hz >= 0.5)].sum(1))] = (
        "mains"
    )
    return Described(conditions, rms, np.abs(filtered).max(1), raw.mean(1), np.median(raw, 1))


def judge_by_the_past(windows: Described, s: Settings) -> Array:
    """The conditions, with the artefacts and rails that show only against the windows before."""
    q = s.quality
    conditions = windows.conditions.copy()
    sound = conditions == "ok"
    size = max(1, round(q.scale_window_s / s.windows.length_s))
    scale = (
        pd.Series(windows.rms[sound], np.flatnonzero(sound))
        .rolling(size, min(size, q.scale_warm_up_windows))
        .quantile(q.scale_quantile)
    )
    limit = q.artefact_factor * scale.reindex(range(len(conditions))).ffill().shift().to_numpy()
    if not s.keep_artefacts:
        conditions[sound & (windows.peak > limit)] = "artefact"
    level = pd.Series(windows.mean).where(conditions == "ok").ffill().to_numpy()
    conditions[(conditions == "flat") & (np.abs(windows.median - level) > limit)] = "railed"
    return conditions


def quality(eeg: Signal, conditions: Array, length_s: float) -> Rows:
    return [
        {
            "kind": "quality",
            "signal": "eeg",
            "channel": label,
            "t": start + length_s,
            "start": start,
            "condition": row[i],
            "message": None,
        }
        for label, row in zip(eeg.layout.channels, conditions, strict=False)
        for i in np.flatnonzero(row != np.r_[["ok"], row][:-1])
        for start in [eeg.origin_s + i * length_s]
    ]


def band_powers(filtered: Array, eeg: Signal, length_s: float, s: Settings) -> Array:
    """Delta and theta of each window, as two rows."""
    return window_powers(cut(filtered, eeg.edges(length_s), length_s, eeg.rate_hz), eeg.rate_hz, s)


def window_powers(windows: Array, rate_hz: float, s: Settings) -> Array:
    """The same of windows that are cut already, with one row each."""
    if not len(windows):
        return np.empty((2, 0))
    segment = min(round(s.ratio.segment_s * rate_hz), windows.shape[1])
    hz, density = signal.welch(np.nan_to_num(windows), rate_hz, "hann", segment)
    nominal = np.arange(len(hz)) / s.ratio.segment_s
    return np.array(
        [density[:, (nominal >= lo) & (nominal < hi)].sum(1) * hz[1] for lo, hi in (s.ratio.delta_hz, s.ratio.theta_hz)]
    )


def ratio_rows(eeg: Signal, filtered: Array, good: Array, s: Settings) -> Rows:
    delta, theta = np.where(good, band_powers(filtered, eeg, s.windows.length_s, s), np.nan)
    ratios = theta / delta
    threshold = s.ratio.threshold
    states = np.select([ratios > threshold, ratios < 1 / threshold], ["theta", "delta"], "")
    return [
        {
            "kind": "ratio",
            "t": eeg.origin_s + (i + 1) * s.windows.length_s,
            "delta": d,
            "theta": h,
            "ratio": r,
            "state": state or None,
            "unit": eeg.layout.units[0],
        }
        for i, (d, h, r, state) in enumerate(zip(delta, theta, ratios, states.tolist(), strict=True))
    ]


def ratio(eeg: Signal, good: Array, s: Settings) -> Rows:
    return ratio_rows(
        eeg, causal_bandpass(eeg.values[0], s.windows.filter_order, s.windows.band_hz, eeg.rate_hz), good, s
    )
