"""The procedures of Lombardi et al. 2020 on burst lengths, which are counted in windows."""

import warnings

import numpy as np
import pandas as pd
from scipy import optimize, stats

from ultradian.stream.codec import Array

FEWEST = 50


def log_density(lengths: Array, step: float = 0.18) -> pd.DataFrame:
    """Bins grow by `step` decades and hold whole numbers of windows. The error is binomial."""
    if not len(lengths):
        return pd.DataFrame(columns=["length", "density", "error", "count"], dtype=float)
    edges = np.unique(np.rint(10 ** np.arange(0, np.log10(lengths.max() + 1) + 2 * step, step)))
    counts = np.histogram(lengths, edges - 0.5)[0]
    widths = np.diff(edges)
    share = counts / len(lengths)
    columns = {
        "length": np.sqrt(edges[:-1] * (edges[1:] - 1)),
        "density": share / widths,
        "error": np.sqrt(share * (1 - share) / len(lengths)) / widths,
    }
    return pd.DataFrame(columns | {"count": counts})[counts > 0]


def binned_exponent(density: pd.DataFrame) -> float:
    if len(density) < 3:
        return np.nan
    return -np.polyfit(np.log(density.length), np.log(density.density), 1, w=np.sqrt(density["count"]))[0]


def binned_weibull_shape(density: pd.DataFrame) -> float:
    if len(density) < 4:
        return np.nan

    def misfit(logs: Array) -> Array:
        fitted = stats.weibull_min.logpdf(density.length - 0.5, np.exp(logs[0]), scale=np.exp(logs[1]))
        return np.sqrt(density["count"]) * (fitted - np.log(density.density))

    return float(
        np.exp(optimize.least_squares(misfit, [-0.3, np.log(density.length.median())], bounds=([-3, -8], [2, 12])).x[0])
    )


def collapse_distance(samples: list[Array]) -> float:
    """The largest KS distance between any two samples, each divided by its mean. 0 is a perfect collapse."""
    scaled = [sample / sample.mean() for sample in samples if len(sample) >= FEWEST]
    pairs = ((a, b) for i, a in enumerate(scaled) for b in scaled[:i])
    return max((stats.ks_2samp(a, b, method="asymp").statistic for a, b in pairs), default=np.nan)


def quiet_times(bursts: pd.DataFrame, longer_than: int) -> Array:
    """From the end of one theta burst over the threshold to the start of the next, with no bad window between."""
    stretch = bursts.censored.cumsum()
    kept = bursts[(bursts.rhythm == "theta") & (bursts.length > longer_than) & ~bursts.censored]
    waits = kept["first"].shift(-1) - kept["first"] - kept.length
    return waits[stretch[kept.index].diff(-1) == 0].to_numpy()


def generalised_gamma(scaled: Array) -> dict[str, float]:
    """G(x) goes as x^(v - 1) exp(-(x / b)^p)."""
    if len(scaled) < FEWEST or np.ptp(scaled) == 0:
        return dict.fromkeys("bvp", np.nan)
    values, counts = np.unique(scaled, return_counts=True)

    def cost(logs: Array) -> float:
        b, v, p = np.exp(logs)
        return -counts @ stats.gengamma.logpdf(values, v / p, p, scale=b) / len(scaled)

    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        best = optimize.minimize(cost, [0, 0, 0], bounds=[(-12, 4), (-3, 3), (-2, 1.5)]).x
    return dict(zip("bvp", np.exp(best), strict=True))


def rank_pairing(
    theta: Array, delta: Array, spread: float | None, rng: np.random.Generator, count: int = 4000
) -> Array:
    """Alternating lengths, each ranked near the mirror of the one before.

    `spread` is a share of all ranks, or None for no coupling.
    """
    pools = [np.sort(rng.choice(pool, count)) for pool in (theta, delta)]
    rank = count // 2
    lengths = []
    for i, (noise, free) in enumerate(
        zip(rng.standard_normal(2 * count), rng.integers(count, size=2 * count), strict=True)
    ):
        rank = free if spread is None else int(abs(count - 1 - rank + noise * spread * count)) % (2 * count)
        rank = min(rank, 2 * count - 1 - rank)  # reflected at both ends, which keeps the two distributions
        lengths.append(pools[i % 2][rank])
    return np.array(lengths)


def coarse_grained(is_theta: Array, size: int) -> Array:
    """Ratios above or below 1 for groups of `size` windows, by majority. NaN stays NaN."""
    share = is_theta[: len(is_theta) // size * size].reshape(-1, size).mean(1)
    return np.where(np.isnan(share), np.nan, np.where(share > 0.5, 2.0, 0.5))
