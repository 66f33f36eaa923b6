"""Log-binned densities of burst lengths, the paper's fits to them, and their plot."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

from ultradian.offline.figures import COLOURS
from ultradian.stream.codec import Array

FEWEST_BURSTS_DRAWN = 20
FEWEST_LENGTHS = 3  # two points lie on any law
MARKERS = "os^vDP"
FIT_STYLE = {"color": "k", "ls": "--", "lw": 1}

_BIN_DECADES = 0.18
_LOG_WEIBULL_BOUNDS = ([-3, -8], [2, 12])  # of shape and scale


def log_density(lengths: Array) -> pd.DataFrame:
    """The bins that are not empty. Each holds whole numbers of windows, and its error is binomial (Eq. 1)."""
    if not len(lengths):
        return pd.DataFrame(columns=["length", "density", "error", "count"], dtype=float)
    decades = np.arange(0, np.log10(lengths.max() + 1) + 2 * _BIN_DECADES, _BIN_DECADES)
    edges = np.unique(np.rint(10**decades))
    counts = np.histogram(lengths, edges - 0.5)[0]
    widths = np.diff(edges)
    share = counts / len(lengths)
    columns = {
        "length": np.sqrt(edges[:-1] * (edges[1:] - 1)),
        "density": share / widths,
        "error": np.sqrt(share * (1 - share) / len(lengths)) / widths,
        "count": counts,
    }
    return pd.DataFrame({name: column[counts > 0] for name, column in columns.items()})


def binned_exponent(density: pd.DataFrame) -> float:
    """Minus the slope on log-log axes. Each bin is weighted by its count."""
    if len(density) < FEWEST_LENGTHS:
        return np.nan
    return -np.polyfit(np.log(density.length), np.log(density.density), 1, w=np.sqrt(density["count"]))[0]


def binned_weibull_shape(density: pd.DataFrame) -> float:
    """By least squares on the logarithm. A burst of n windows stands for a time between n - 1 and n."""
    if len(density) <= FEWEST_LENGTHS:
        return np.nan
    middles = density.length.to_numpy() - 0.5
    weights = np.sqrt(density["count"].to_numpy())
    observed = np.log(density.density.to_numpy())

    def misfit(logs: Array) -> Array:
        shape, scale = np.exp(logs)
        return weights * (stats.weibull_min.logpdf(middles, shape, scale=scale) - observed)

    start = [-0.3, np.log(np.median(density.length))]
    return float(np.exp(optimize.least_squares(misfit, start, bounds=_LOG_WEIBULL_BOUNDS).x[0]))


def can_be_drawn(lengths: Array) -> bool:
    return len(lengths) >= FEWEST_BURSTS_DRAWN and len(log_density(lengths)) >= FEWEST_LENGTHS


def plot_densities(ax: Any, samples: Mapping[str, Array], window_s: float, title: str, fewest: int = 1) -> bool:
    """Draws nothing, and returns false, unless `fewest` of the samples can be drawn."""
    drawn = {name: lengths for name, lengths in samples.items() if can_be_drawn(lengths)}
    if len(drawn) < fewest:
        return False
    for name, lengths in drawn.items():
        bins = log_density(lengths)
        place = list(samples).index(name)  # a sample keeps its look where another is not drawn
        style = {
            "color": COLOURS[place],
            "marker": MARKERS[place],
            "ms": 3,
            "lw": 0.8,
            "label": f"{name}, n = {len(lengths):,}",
        }
        ax.errorbar(bins.length * window_s, bins.density / window_s, bins.error / window_s, **style)
    ax.set(xscale="log", yscale="log", title=title, xlabel="Duration (s)", ylabel="Probability density (1/s)")
    lowest = min(log_density(lengths).density.min() for lengths in drawn.values()) / window_s
    ax.set_ylim(lowest / 4, 2 / window_s)  # the error bar of a single burst reaches almost to 0
    return True
