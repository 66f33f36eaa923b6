"""Quiet times (Fig. 10): from the end of one theta burst that outlasts a threshold to the start of the next."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import optimize, special, stats

from ultradian.offline.analyses.bursts.collapse import Curve, curve_of, gap, plot_curves, rescaled
from ultradian.offline.analyses.bursts.densities import FEWEST_LENGTHS, FIT_STYLE
from ultradian.offline.analyses.bursts.series import Recordings, Series
from ultradian.offline.analyses.section import Section
from ultradian.offline.figures import figure
from ultradian.stream.codec import Array

WORDS = {
    "quiet_times": "Quiet times, whose SD / mean is 1 if they are exponential",
    "theta_over_s": "Between theta bursts over (s)",
    "mean_s": "Mean (s)",
    "variation": "SD / mean",
    "variation_shuffled": "Theta durations shuffled",
    "quiet_time_collapse": "Quiet times: the typical factor between two curves",
    "quiet_time_collapse.gap": "Divided by their means",
    "quiet_time_gamma": "Generalised gamma fit to the quiet times",
    "b": "Scale b",
    "v": "Exponent v",
    "quiet_time_gamma.p": "Exponent of the tail",
}

_THRESHOLDS = (0, 1, 2, 4)  # in windows
_SHUFFLES = 199
_LOG_GAMMA_BOUNDS = np.array([(-12, 4), (-3, 3), (-2, 1.5)])  # of b, v and p
_NEAR_A_BOUND = 0.01


class ThetaTrain(NamedTuple):
    """One recording's uncensored theta bursts, and what lies before each."""

    lengths: Array
    paused: Array  # windows outside these bursts, from the recording's start
    bad: Array  # the same

    @classmethod
    def of(cls, ratios: Array, bursts: pd.DataFrame) -> ThetaTrain:
        theta = bursts[(bursts.rhythm == "theta") & ~bursts.censored]
        firsts = theta["first"].to_numpy()
        lengths = theta.length.to_numpy(copy=True)
        return cls(lengths, firsts - (lengths.cumsum() - lengths), np.isnan(ratios).cumsum()[firsts])

    def shuffled(self, rng: np.random.Generator) -> ThetaTrain:
        """The paper's control: the theta durations change places, and the pauses stay."""
        return self._replace(lengths=rng.permutation(self.lengths))

    def quiet_times(self, longer_than: int) -> Array:
        """In windows. One that holds a bad window is left out, since that may hide a burst."""
        kept = self.lengths > longer_than
        ends = (self.paused + self.lengths.cumsum())[kept]
        starts = ends - self.lengths[kept]
        bad = self.bad[kept]
        return (starts[1:] - ends[:-1])[bad[1:] == bad[:-1]]


def _trains(series: Series) -> list[ThetaTrain]:
    return [ThetaTrain.of(ratios, bursts) for ratios, bursts in zip(series.ratios, series.bursts, strict=True)]


def _pooled(trains: Sequence[ThetaTrain], longer_than: int) -> Array:
    return np.concatenate([train.quiet_times(longer_than) for train in trains])


def generalised_gamma(samples: Sequence[Array]) -> dict[str, float]:
    """The G(x), proportional to x^(v - 1) exp(-(x / b)^p), that best describes the samples over their means (Eq. 10).

    A time of n windows stands for one between n - 1 and n. There is no fit if the best lies on a bound.
    """
    no_fit = dict.fromkeys("bvp", np.nan)
    if not samples:
        return no_fit
    tallies = [np.unique(sample, return_counts=True) for sample in samples]
    counts = np.concatenate([own_counts for _, own_counts in tallies])
    edges = np.hstack([np.array([n - 1, n]) / own.mean() for own, (n, _) in zip(samples, tallies, strict=True)])

    def cost(logs: Array) -> float:
        b, v, p = np.exp(logs)
        above, beyond = special.gammaincc(v / p, (edges / b) ** p)
        return -counts @ np.log(np.maximum(above - beyond, 1e-300)) / counts.sum()

    best = optimize.minimize(cost, [0, 0, 0], bounds=_LOG_GAMMA_BOUNDS, tol=1e-12).x
    is_on_a_bound = np.abs(_LOG_GAMMA_BOUNDS - best[:, None]).min() < _NEAR_A_BOUND
    return no_fit if is_on_a_bound else dict(zip("bvp", np.exp(best), strict=True))


def _variation(times: Array) -> float:
    return times.std() / times.mean() if len(times) > 1 else np.nan


def _samples(series: Series, trains: Sequence[ThetaTrain]) -> dict[int, Array]:
    """The quiet times at each threshold that leaves enough of them."""
    samples = {threshold: _pooled(trains, threshold) for threshold in _THRESHOLDS}
    return {threshold: times for threshold, times in samples.items() if len(times) >= series.fewest_bursts}


def quiet_time_rows(series: Series) -> list[dict[str, Any]]:
    """`p` is the share of shuffles that vary as much. Shuffling cannot change the times between all theta bursts."""
    rng = np.random.default_rng(0)
    trains = _trains(series)
    samples = _samples(series, trains)
    shuffled: dict[int, list[float]] = {threshold: [] for threshold in samples if threshold > 0}
    for _ in range(_SHUFFLES if shuffled else 0):
        surrogates = [train.shuffled(rng) for train in trains]
        for threshold, variations in shuffled.items():
            variations.append(_variation(_pooled(surrogates, threshold)))
    rows = []
    for threshold, times in samples.items():
        row = {
            "theta_over_s": threshold * series.window_s,
            "n": len(times),
            "mean_s": times.mean() * series.window_s,
            "variation": _variation(times),
            "variation_shuffled": np.nan,
            "p_shuffle": np.nan,
        }
        if threshold in shuffled:
            control = np.array(shuffled[threshold])
            row["variation_shuffled"] = np.nanmean(control)
            row["p_shuffle"] = (1 + np.sum(control >= row["variation"])) / (1 + _SHUFFLES)
        rows.append(row)
    return rows


def _curves(samples: dict[int, Array], window_s: float, *, over_the_mean: bool) -> dict[str, Curve]:
    curves = {}
    for threshold, times in samples.items():
        curve = curve_of(times, window_s)
        if len(curve.log_x) >= FEWEST_LENGTHS:
            scale = times.mean() * window_s if over_the_mean else 1
            curves[f"theta over {threshold * window_s:g} s" if threshold else "all theta"] = rescaled(curve, scale)
    return curves


def scaled_curves(series: Series) -> dict[str, Curve]:
    """The density at each threshold, rescaled by its mean (Eq. 10)."""
    return _curves(_samples(series, _trains(series)), series.window_s, over_the_mean=True)


def _draw(series: Series, gamma: dict[str, float]) -> Figure:
    rng = np.random.default_rng(0)
    trains = _trains(series)
    samples = _samples(series, trains)
    surrogates = _samples(series, [train.shuffled(rng) for train in trains])
    fig, (plain, scaled, control) = figure(3)
    plot_curves(plain, _curves(samples, series.window_s, over_the_mean=False))
    plain.set(title="Quiet times", xlabel="Quiet time (s)", ylabel="Probability density (1/s)")
    for ax, own, title in ((scaled, samples, "Over their mean (Eq. 10)"), (control, surrogates, "Shuffled control")):
        plot_curves(ax, _curves(own, series.window_s, over_the_mean=True))
        ax.set(title=title, xlabel="Quiet time / mean", ylabel="Density × mean", xscale="log", yscale="log")
        ax.set(xlim=scaled.get_xlim(), ylim=scaled.get_ylim())
        x = np.geomspace(*ax.get_xlim())
        ax.plot(x, np.exp(-x), color="0.4", ls=":", lw=1, label="exponential")
    if np.isfinite(gamma["b"]):
        fitted = stats.gengamma.pdf(x, gamma["v"] / gamma["p"], gamma["p"], scale=gamma["b"])
        scaled.plot(x, fitted, label="generalised gamma", **FIT_STYLE)
    return fig


def add_quiet_times(section: Section, recordings: Recordings) -> None:
    whole = recordings.whole
    samples = _samples(whole, _trains(whole))
    gamma = section.results["quiet_time_gamma"] = generalised_gamma([*samples.values()])
    rows = [{"phase": phase, **row} for phase, series in recordings.periods.items() for row in quiet_time_rows(series)]
    scaled = scaled_curves(whole)
    has_several_thresholds = len(scaled) > 1  # the first alone only repeats the delta bursts
    section.show("quiet_times", pd.DataFrame(rows), on_page=has_several_thresholds)
    if not has_several_thresholds:
        section.off_page.add("quiet_time_gamma")
        return
    unscaled = _curves(samples, whole.window_s, over_the_mean=False)
    section.results["quiet_time_collapse"] = {"gap_unscaled": gap([*unscaled.values()]), "gap": gap([*scaled.values()])}
    if not np.isfinite(gamma["b"]):
        section.notes.append("No generalised gamma law fits the quiet times best: its parameters run to their bounds.")
    caption = (
        "Quiet times between theta bursts that outlast a threshold. In the control, the theta durations change places "
        "and the pauses between them stay."
    )
    section.figures.append((caption, partial(_draw, whole, gamma)))
