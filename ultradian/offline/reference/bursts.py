"""References of the burst finder and of the burst statistics."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from ultradian.offline.hypnograms import spans
from ultradian.offline.reference import Rows
from ultradian.offline.reference.intervals import log_scale_intervals, power_law_interval
from ultradian.online.settings import Settings
from ultradian.stream.codec import Array


def find_bursts(ratios: Array, threshold: float) -> pd.DataFrame:
    """`first` and `length` are in windows."""
    bad = np.r_[True, np.isnan(ratios), True]
    runs = np.vstack([spans(ratios > threshold), spans(ratios < 1 / threshold)])
    first, stop = runs[np.argsort(runs[:, 0])].T
    rhythm = np.array(["delta", "theta"], object)[(ratios[first] > threshold).astype(int)]
    censored = bad[first] | bad[stop + 1]
    return pd.DataFrame({"rhythm": rhythm, "first": first, "length": stop - first, "censored": censored})


def lengths_of(bursts: pd.DataFrame, rhythm: str) -> Array:
    return bursts.length.to_numpy()[(bursts.rhythm == rhythm).to_numpy() & ~bursts.censored.to_numpy()]


def pairs_of(bursts: pd.DataFrame) -> Array:
    """The length of each theta burst and of the delta burst after it, as two rows."""
    whole = ~bursts.censored.to_numpy()
    theta = (bursts.rhythm == "theta").to_numpy()
    lengths = bursts.length.to_numpy()
    paired = whole[:-1] & whole[1:] & theta[:-1] & ~theta[1:]
    return np.array([lengths[:-1][paired], lengths[1:][paired]])


def power_law(lengths: Array) -> float:
    if lengths.max() == 1:
        return np.nan
    mean_log = np.log(lengths).mean()
    return optimize.fminbound(lambda a: a * mean_log + np.log(special.zeta(a)), 1.01, 20, xtol=1e-8)


def weibull_cost(lengths: Array) -> Callable[[Array], float]:
    """Minus the log-likelihood, as a function of the logarithms of shape and scale."""
    distinct, counts = np.unique(lengths, return_counts=True)

    def cost(logs: Array) -> float:
        with np.errstate(over="ignore"):
            above, beyond = np.exp(-((np.array([distinct - 1, distinct]) / np.exp(logs[1])) ** np.exp(logs[0])))
        return -counts @ np.log(np.maximum(above - beyond, 1e-300))

    return cost


def weibull(lengths: Array) -> tuple[float, float]:
    """Shape, and scale in windows."""
    if len(np.unique(lengths)) < 3:
        return np.nan, np.nan
    cost = weibull_cost(lengths)
    shape, scale = np.exp(optimize.fmin(cost, [0, np.log(lengths.mean())], xtol=1e-7, ftol=1e-9, disp=False))
    return shape, scale


def fluctuations(sequence: Array, smallest: int) -> tuple[Array, Array]:
    """Box sizes and F of a sequence. Empty if it is too short."""
    if len(sequence) // 4 < 2 * smallest or np.ptp(sequence) == 0:
        return np.empty(0), np.empty(0)
    sizes = np.unique(np.rint(np.geomspace(smallest, len(sequence) // 4, 12)).astype(int))
    profile = np.cumsum(sequence - sequence.mean())
    found = []
    for n in sizes:
        boxes = profile[: len(profile) // n * n].reshape(-1, n).T
        found.append(np.sqrt(np.polyfit(np.arange(n), boxes, 1, full=True)[1].mean() / n))
    return sizes, np.array(found)


def sequence_dfa(sequence: Array, smallest: int) -> float:
    sizes, found = fluctuations(sequence, max(3, smallest))
    return np.polyfit(np.log(sizes), np.log(found), 1)[0] if len(sizes) and found.min() > 3e-5 else np.nan


def statistics(bursts: pd.DataFrame, s: Settings) -> dict[str, float]:
    least = s.burst_stats.min_bursts
    recent = s.burst_stats.recent_bursts
    smallest = s.burst_stats.dfa_smallest_box
    theta = lengths_of(bursts, "theta")
    delta = lengths_of(bursts, "delta")
    pairs = pairs_of(bursts)[:, -recent:]
    shape, scale = weibull(delta) if len(delta) >= least else (np.nan, np.nan)
    return {
        "n_theta": len(theta),
        "n_delta": len(delta),
        "alpha": power_law(theta) if len(theta) >= least else np.nan,
        "weibull_shape": shape,
        "weibull_scale_s": scale * s.windows.length_s,
        "dfa_theta": sequence_dfa(theta[-recent:], smallest) if len(theta) >= least else np.nan,
        "dfa_delta": sequence_dfa(delta[-recent:], smallest) if len(delta) >= least else np.nan,
        "coupling": stats.spearmanr(*pairs).statistic
        if pairs.shape[1] >= least and np.ptp(pairs, axis=1).all()
        else np.nan,
    }


def intervals(bursts: pd.DataFrame, fitted: dict[str, float], s: Settings) -> dict[str, Array | None]:
    """The `_ci` fields that go with the `statistics` in `fitted`."""
    found: dict[str, Array | None] = dict.fromkeys(("alpha_ci", "weibull_shape_ci", "weibull_scale_s_ci"))
    window_s = s.windows.length_s
    if np.isfinite(fitted["alpha"]):
        found["alpha_ci"] = power_law_interval(fitted["alpha"], len(lengths_of(bursts, "theta")))
    if np.isfinite(fitted["weibull_shape"]):
        estimates = np.array([fitted["weibull_shape"], fitted["weibull_scale_s"] / window_s])
        shape, scale = log_scale_intervals(weibull_cost(lengths_of(bursts, "delta")), estimates)
        found["weibull_shape_ci"] = shape
        found["weibull_scale_s_ci"] = scale * window_s
    return found


def burst_rows(ratios: Array, origin_s: float, s: Settings) -> Rows:
    bursts = find_bursts(ratios, s.ratio.threshold)
    w = s.windows.length_s
    rows = [
        {
            "kind": "burst",
            "t": origin_s + (a + n) * w,
            "rhythm": name,
            "start": origin_s + a * w,
            "duration_s": n * w,
            "censored": censored,
        }
        for name, a, n, censored in bursts.itertuples(index=False)
    ]
    marks = np.arange(1, int(len(ratios) * w / s.burst_stats.every_s + 1e-9) + 1) * s.burst_stats.every_s
    for windows in np.unique(np.ceil(marks / w - 1e-9)):
        known = bursts[bursts["first"] + bursts.length < windows]  # a burst is over once another window has come
        fitted = statistics(known, s)
        rows.append({"kind": "burst_stats", "t": origin_s + windows * w, **fitted, **intervals(known, fitted, s)})
    return rows
