"""References of counts, LIDS, off-wrist, live sleep bouts and the cosine fit."""

from collections.abc import Callable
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


def counts_from_acceleration(accel: Signal, settings: Settings) -> Array:
    """Rows of end, duration and count."""
    activity = settings.activity
    axes = [causal_bandpass(axis, activity.filter_order, activity.band_hz, accel.rate_hz) for axis in accel.values]
    return count_rows(counts_of_filtered(axes, accel.edges(activity.epoch_s), settings), accel.origin_s, settings)


def counts_of_filtered(axes: list[Array], edges: Array, settings: Settings) -> list[float]:
    """The count of each epoch between `edges`."""
    activity = settings.activity
    length_g = np.linalg.norm(axes, axis=0)
    length_g[length_g < activity.dead_band_g] = 0
    return [piece.mean() * activity.epoch_s * activity.counts_per_g_s for piece in np.split(length_g, edges)[1:-1]]


def count_rows(counts: list[float], origin_s: float, settings: Settings) -> Array:
    epoch_s = settings.activity.epoch_s
    return np.c_[origin_s + epoch_s * np.arange(1, len(counts) + 1), np.full(len(counts), epoch_s), counts]


def activity_of(
    recorded: Recorded, settings: Settings, count: Callable[[Signal, Settings], Array] = counts_from_acceleration
) -> tuple[str, Array] | None:
    """Where the counts come from, and their rows."""
    if recorded.counts is None and recorded.accel is None:
        return None
    source, epochs = ("accel", count(recorded.accel, settings)) if recorded.accel else ("counts", recorded.counts)
    assert epochs is not None
    return (source, epochs * [1, 1, settings.count_scale]) if len(epochs) else None


def make_bins(epochs: Array, start: float, settings: Settings) -> pd.DataFrame:
    """Each bin's end `t`, its `counts`, and its place in a run of `zeros`."""
    bin_s = settings.lids.bin_s
    (ends, durations, counts) = epochs.T
    moment = local_time(start, find_zone(settings.timezone))
    clock_s = 3600 * moment.hour + 60 * moment.minute + moment.second + moment.microsecond / 1e6
    numbers = ((clock_s + ends - durations + 1e-3) // bin_s).astype(int)
    sums = pd.DataFrame({"counts": counts, "covered": durations * np.isfinite(counts)}).groupby(numbers).sum()
    sums = sums.reindex(range(numbers[0], numbers[-1] + 1), fill_value=0)
    bins = pd.DataFrame({"t": (sums.index + 1) * bin_s - clock_s})
    bins["counts"] = (
        (sums.counts * bin_s / sums.covered).where(sums.covered >= settings.lids.min_coverage * bin_s - 1e-6).to_numpy()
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


def cosine_fit(raw: Array, settings: Settings) -> dict[str, float]:
    present = np.flatnonzero(np.isfinite(raw))
    fit = settings.lids_fit
    if len(present) < 6 or np.ptp(raw[present]) == 0:
        return dict.fromkeys(FIT_FIELDS, np.nan)
    trials = np.tile(raw, (fit.shuffles + 1, 1))
    trials[1:, present] = raw[present][np.argsort(np.random.RandomState(fit.seed).rand(fit.shuffles, len(present)))]
    series = smoothed(trials)[:, present].T
    minutes = present * settings.lids.bin_s / 60
    angles = 2 * np.pi * minutes / np.array(fit.periods)[:, None]
    designs = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=-1)  # one for each period
    weights = np.linalg.pinv(designs, 1e-7) @ series
    offset, cosine, sine = np.transpose(weights, (1, 0, 2))
    r = (designs @ weights).std(1) / np.maximum(series.std(0), 1e-150)
    mri = 2 * np.hypot(cosine, sine) * r
    peaks = np.zeros(r.shape, bool)
    peaks[signal.argrelmax(mri)] = True
    if not peaks[:, 0].any():
        return dict.fromkeys(FIT_FIELDS, np.nan)
    best = np.argmax(mri[:, 0] * peaks[:, 0])
    highest = (mri * peaks).max(0)
    wave = cosine[best, 0] * np.cos(2 * np.pi * minutes / fit.periods[best]) + sine[best, 0] * np.sin(
        2 * np.pi * minutes / fit.periods[best]
    )
    phase = np.angle(cosine[best, 0] + 1j * sine[best, 0], deg=True) % 360
    test = stats.pearsonr(wave, series[:, 0])
    shuffled = np.mean(highest >= highest[0] - 1e-10)
    values = (
        fit.periods[best],
        np.hypot(cosine, sine)[best, 0],
        offset[best, 0],
        test.statistic,
        test.pvalue,
        shuffled,
        highest[0],
        phase,
    )
    return dict(zip(FIT_FIELDS, values, strict=True))


def live_bouts(bins: pd.DataFrame, settings: Settings) -> list[dict[str, Any]]:
    """Each with its `first` bin, its `stop`, and the bin at which it was `closed`, which may be past the end."""
    rules = settings.sleep_bouts
    trend_bins = round(settings.sleep_bouts.trend_s / settings.lids.bin_s)
    day = bins.counts.rolling(trend_bins, 1)
    trend = day.mean().where(day.count() * settings.lids.bin_s >= min(rules.min_trend_s, rules.trend_s)).ffill()
    limit = (rules.rest_share * trend).fillna(np.maximum(rules.provisional_counts, rules.rest_share * day.mean()))
    off_wrist = bins.off_wrist.to_numpy()
    rest = (bins.counts <= limit + 1e-9).to_numpy() & ~off_wrist
    closers = np.r_[
        [begin + rules.close_bins - 1 for begin, until in spans(~rest) if until - begin >= rules.close_bins],
        np.flatnonzero(off_wrist),
        len(bins),
    ]
    bouts: list[dict[str, Any]] = []
    for first, stop in spans(rest):
        if stop - first >= rules.open_bins and not (bouts and first <= bouts[-1]["closed"]):
            closed = int(closers[closers > first].min())
            unworn = closed < len(bins) and off_wrist[closed]
            end = closed + 1 - bins.zeros[closed] if unworn else np.flatnonzero(rest[:closed])[-1] + 1
            cancelled = unworn and end - first < rules.open_bins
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


def _bout_rows(bins: pd.DataFrame, bout: dict[str, Any], settings: Settings) -> Rows:
    first = bout["first"]
    bin_s = settings.lids.bin_s
    t = bins.t.to_numpy()
    opened = bout["first"] + settings.sleep_bouts.open_bins - 1
    start = t[first] - bin_s
    closed_t = t[min(bout["closed"], len(t) - 1)]
    event = {"kind": "sleep_bout", "start": start, "provisional": bout["provisional"]}
    ending = {"event": "cancel", "end": None} if bout["cancelled"] else {"event": "end", "end": t[bout["stop"] - 1]}
    rows = [event | {"t": t[opened], "event": "start", "end": None}, event | {"t": closed_t, **ending}]
    so_far = [(t[i], np.flatnonzero(bout["rest"][: i + 1])[-1] + 1, False) for i in range(opened, bout["closed"])]
    for when, stop, final in [*so_far, (closed_t, bout["stop"], True)]:
        fits = settings.lids_fit.min_bout_s <= (stop - first) * bin_s <= settings.lids_fit.max_bout_s
        if fits or (final and len(rows) > 2):
            fit = cosine_fit(bins.lids_raw.to_numpy()[first : stop if fits else first], settings)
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


def wrist(source: str, epochs: Array, start: float, settings: Settings) -> Rows:
    bins = make_bins(epochs, start, settings)
    # It lasts, through missing bins too, until the device moves.
    state = pd.Series(np.select([bins.zeros >= settings.lids.off_wrist_bins, bins.counts > 0], [1, 0], np.nan))
    bins = with_lids(bins, (state.ffill() == 1).to_numpy())
    rows = [
        {"kind": "activity", "t": t, "duration_s": duration_s, "counts": counts, "source": source}
        for t, duration_s, counts in epochs
    ]
    rows += [{"kind": "lids", **row} for row in bins[["t", "counts", "lids_raw", "lids"]].to_dict("records")]
    for change in bins[bins.off_wrist != bins.off_wrist.shift(fill_value=False)].itertuples():
        condition, bins_ago = ("off_wrist", change.zeros) if change.off_wrist else ("ok", 1)
        rows.append(
            {
                "kind": "quality",
                "signal": source,
                "channel": None,
                "t": change.t,
                "condition": condition,
                "start": change.t - bins_ago * settings.lids.bin_s,
                "message": None,
            }
        )
    return rows + [row for bout in live_bouts(bins, settings) for row in _bout_rows(bins, bout, settings)]
