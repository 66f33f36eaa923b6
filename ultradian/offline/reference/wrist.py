"""References of counts, LIDS, off-wrist, live sleep bouts and the cosine fit."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import signal, stats

from ultradian.offline.hypnograms import spans
from ultradian.offline.recorded import Recorded, Signal
from ultradian.offline.reference import Rows
from ultradian.offline.reference.windows import causal_bandpass
from ultradian.online.settings import Settings
from ultradian.stream.codec import Array
from ultradian.stream.timing.zones import find_zone, local_time

FIT_FIELDS = ("period_min", "amplitude", "offset", "r", "p", "p_shuffle", "mri", "onset_phase_deg")


def counts_from_acceleration(accel: Signal, s: Settings) -> Array:
    """Rows of end, duration and count."""
    a = s.activity
    edges = accel.edges(s.activity.epoch_s)
    length_g = np.linalg.norm(
        [causal_bandpass(x, a.filter_order, a.band_hz, accel.rate_hz) for x in accel.values], axis=0
    )
    length_g[length_g < a.dead_band_g] = 0
    counts = [piece.mean() * a.epoch_s * a.counts_per_g_s for piece in np.split(length_g, edges)[1:-1]]
    return np.c_[accel.origin_s + a.epoch_s * np.arange(1, len(edges)), np.full(len(counts), a.epoch_s), counts]


def activity_of(recorded: Recorded, s: Settings) -> tuple[str, Array] | None:
    if recorded.counts is None and recorded.accel is None:
        return None
    source, epochs = (
        ("accel", counts_from_acceleration(recorded.accel, s)) if recorded.accel else ("counts", recorded.counts)
    )
    assert epochs is not None
    return (source, epochs * [1, 1, s.count_scale]) if len(epochs) else None


def make_bins(epochs: Array, start: float, s: Settings) -> pd.DataFrame:
    """Each bin's end `t`, its `counts`, and its place in a run of `zeros`."""
    bin_s = s.lids.bin_s
    (ends, durations, counts) = epochs.T
    moment = local_time(start, find_zone(s.timezone))
    clock_s = 3600 * moment.hour + 60 * moment.minute + moment.second + moment.microsecond / 1e6
    numbers = ((clock_s + ends - durations + 1e-3) // bin_s).astype(int)
    sums = pd.DataFrame({"counts": counts, "covered": durations * np.isfinite(counts)}).groupby(numbers).sum()
    sums = sums.reindex(range(numbers[0], numbers[-1] + 1), fill_value=0)
    bins = pd.DataFrame({"t": (sums.index + 1) * bin_s - clock_s})
    bins["counts"] = (
        (sums.counts * bin_s / sums.covered).where(sums.covered >= s.lids.min_coverage * bin_s - 1e-6).to_numpy()
    )
    zero = bins.counts == 0
    bins["zeros"] = zero.groupby((~zero).cumsum()).cumsum()
    return bins


def with_lids(bins: pd.DataFrame, off_wrist: Array) -> pd.DataFrame:
    raw = (100 / (bins.counts + 1)).mask(off_wrist)
    return bins.assign(off_wrist=off_wrist, lids_raw=raw, lids=smoothed(raw.to_numpy()))


def smoothed(raw: Array) -> Array:
    """The centred mean of three bins along the last axis, over those present."""
    padded = np.pad(raw, [(0, 0)] * (raw.ndim - 1) + [(1, 1)], constant_values=np.nan)
    three = np.array([padded[..., :-2], raw, padded[..., 2:]])
    return np.where(np.isnan(raw), np.nan, np.nansum(three, 0) / np.maximum(np.isfinite(three).sum(0), 1))


def cosine_fit(raw: Array, s: Settings) -> dict[str, float]:
    there = np.flatnonzero(np.isfinite(raw))
    fit = s.lids_fit
    if len(there) < 6 or np.ptp(raw[there]) == 0:
        return dict.fromkeys(FIT_FIELDS, np.nan)
    trials = np.tile(raw, (fit.shuffles + 1, 1))
    trials[1:, there] = raw[there][np.argsort(np.random.RandomState(fit.seed).rand(fit.shuffles, len(there)))]
    y = smoothed(trials)[:, there].T
    minutes = there * s.lids.bin_s / 60
    results = []
    for period in fit.periods:
        design = np.c_[np.ones(len(y)), np.cos(2 * np.pi * minutes / period), np.sin(2 * np.pi * minutes / period)]
        weights = np.linalg.pinv(design, 1e-7) @ y
        results.append([*weights, (design @ weights).std(0) / np.maximum(y.std(0), 1e-150)])
    offset, a, b, r = np.transpose(results, (1, 0, 2))
    mri = 2 * np.hypot(a, b) * r
    peaks = np.zeros(r.shape, bool)
    peaks[signal.argrelmax(mri)] = True
    if not peaks[:, 0].any():
        return dict.fromkeys(FIT_FIELDS, np.nan)
    best = np.argmax(mri[:, 0] * peaks[:, 0])
    highest = (mri * peaks).max(0)
    wave = a[best, 0] * np.cos(2 * np.pi * minutes / fit.periods[best]) + b[best, 0] * np.sin(
        2 * np.pi * minutes / fit.periods[best]
    )
    phase = np.angle(a[best, 0] + 1j * b[best, 0], deg=True) % 360
    test = stats.pearsonr(wave, y[:, 0])
    shuffled = np.mean(highest >= highest[0] - 1e-10)
    values = (
        fit.periods[best],
        np.hypot(a, b)[best, 0],
        offset[best, 0],
        test.statistic,
        test.pvalue,
        shuffled,
        highest[0],
        phase,
    )
    return dict(zip(FIT_FIELDS, values, strict=True))


def live_bouts(bins: pd.DataFrame, s: Settings) -> list[dict[str, Any]]:
    """Each with its `first` bin, its `stop`, and the bin at which it was `closed`, which may be past the end."""
    b = s.sleep_bouts
    size = round(s.sleep_bouts.trend_s / s.lids.bin_s)
    day = bins.counts.rolling(size, 1)
    trend = day.mean().where(day.count() * s.lids.bin_s >= min(b.min_trend_s, b.trend_s)).ffill()
    limit = (b.rest_share * trend).fillna(np.maximum(b.provisional_counts, b.rest_share * day.mean()))
    off = bins.off_wrist.to_numpy()
    rest = (bins.counts <= limit + 1e-9).to_numpy() & ~off
    closers = np.r_[
        [a + b.close_bins - 1 for a, z in spans(~rest) if z - a >= b.close_bins], np.flatnonzero(off), len(bins)
    ]
    bouts: list[dict[str, Any]] = []
    for first, stop in spans(rest):
        if stop - first >= b.open_bins and not (bouts and first <= bouts[-1]["closed"]):
            closed = int(closers[closers > first].min())
            unworn = closed < len(bins) and off[closed]
            end = closed + 1 - bins.zeros[closed] if unworn else np.flatnonzero(rest[:closed])[-1] + 1
            cancelled = unworn and end - first < b.open_bins
            bouts.append(
                {
                    "first": first,
                    "stop": max(end, first),
                    "closed": closed,
                    "cancelled": cancelled,
                    "provisional": np.isnan(trend[first]),
                    "rest": rest,
                }
            )
    return bouts


def _bout_rows(bins: pd.DataFrame, bout: dict[str, Any], s: Settings) -> Rows:
    first = bout["first"]
    bin_s = s.lids.bin_s
    t = bins.t.to_numpy()
    opened = bout["first"] + s.sleep_bouts.open_bins - 1
    start = t[first] - bin_s
    closed_t = t[min(bout["closed"], len(t) - 1)]
    event = {"kind": "sleep_bout", "start": start, "provisional": bout["provisional"]}
    ending = {"event": "cancel", "end": None} if bout["cancelled"] else {"event": "end", "end": t[bout["stop"] - 1]}
    rows = [event | {"t": t[opened], "event": "start", "end": None}, event | {"t": closed_t, **ending}]
    so_far = [(t[i], np.flatnonzero(bout["rest"][: i + 1])[-1] + 1, False) for i in range(opened, bout["closed"])]
    for when, stop, final in [*so_far, (closed_t, bout["stop"], True)]:
        fits = s.lids_fit.min_bout_s <= (stop - first) * bin_s <= s.lids_fit.max_bout_s
        if fits or (final and len(rows) > 2):
            fit = cosine_fit(bins.lids_raw.to_numpy()[first : stop if fits else first], s)
            rows.append(
                {
                    "kind": "lids_fit",
                    "t": when,
                    "start": start,
                    "end": start + (stop - first) * bin_s,
                    "final": final,
                    **fit,
                }
            )
    return rows


def wrist(source: str, epochs: Array, start: float, s: Settings) -> Rows:
    bins = make_bins(epochs, start, s)
    # It lasts, through missing bins too, until the device moves.
    state = pd.Series(np.select([bins.zeros >= s.lids.off_wrist_bins, bins.counts > 0], [1, 0], np.nan))
    bins = with_lids(bins, (state.ffill() == 1).to_numpy())
    rows = [{"kind": "activity", "t": t, "duration_s": d, "counts": n, "source": source} for t, d, n in epochs]
    rows += [{"kind": "lids", **row} for row in bins[["t", "counts", "lids_raw", "lids"]].to_dict("records")]
    for change in bins[bins.off_wrist != bins.off_wrist.shift(fill_value=False)].itertuples():
        condition, back = ("off_wrist", change.zeros) if change.off_wrist else ("ok", 1)
        rows.append(
            {
                "kind": "quality",
                "signal": source,
                "channel": None,
                "t": change.t,
                "condition": condition,
                "start": change.t - back * s.lids.bin_s,
                "message": None,
            }
        )
    return rows + [row for bout in live_bouts(bins, s) for row in _bout_rows(bins, bout, s)]
