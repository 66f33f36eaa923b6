"""The laws of burst durations (Figs. 2 and 3): a power law for theta and a Weibull law for delta."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import optimize, special, stats

from ultradian.offline.analyses.bursts.densities import (
    FEWEST_LENGTHS,
    FIT_STYLE,
    binned_exponent,
    binned_weibull_shape,
    can_be_drawn,
    log_density,
    plot_densities,
)
from ultradian.offline.analyses.bursts.series import RHYTHMS, Recordings, Series
from ultradian.offline.analyses.section import LEVEL, Section
from ultradian.offline.analyses.wording import p_is
from ultradian.offline.figures import figure
from ultradian.offline.reference.bursts import power_law, weibull, weibull_cost
from ultradian.offline.reference.intervals import log_scale_intervals, power_law_interval
from ultradian.stream.codec import Array

WORDS = {
    "alpha": "Theta power-law exponent",
    "weibull_shape": "Delta Weibull shape",
    "weibull_scale_s": "Delta Weibull scale (s)",
    "burst_fits": "The laws' parameters",
    "by_likelihood": "By likelihood",
    "low": "95% interval from",
    "high": "to",
    "log_binned": "Log-binned",
    "shuffled": "Windows shuffled",
    "burst_law_tests": "Likelihood-ratio tests of the laws",
    "law": "Law",
    "against": "Against",
    "chi_squared": "Chi squared",
    "chi_squared_shuffled": "Windows shuffled",
    "p_shuffle": "p when shuffled",
}

_CUT_OFF = "Theta: power law with a cutoff"
_WEIBULL = "Delta: Weibull"
_EXPONENTIAL = "exponential"
_NO_CUTOFF = "no cutoff"
_SUPPORT_OVER_LONGEST = 20  # laws are normalised up to this many times the longest burst
_POINTS_OF_A_LINE = 40


def fit_laws(series: Series) -> dict[str, float]:
    """By discrete maximum likelihood, as the live statistics are."""
    alpha = power_law(series.pooled("theta")) if series.has_enough("theta") else np.nan
    shape, scale = weibull(series.pooled("delta")) if series.has_enough("delta") else (np.nan, np.nan)
    return {"alpha": alpha, "weibull_shape": shape, "weibull_scale_s": scale * series.window_s}


def fit_binned(series: Series) -> dict[str, float]:
    """By least squares on the log-binned densities, as in the paper."""
    theta, delta = (log_density(series.pooled(rhythm)) for rhythm in RHYTHMS)
    return {
        "alpha": binned_exponent(theta) if series.has_enough("theta") else np.nan,
        "weibull_shape": binned_weibull_shape(delta) if series.has_enough("delta") else np.nan,
    }


def _intervals(series: Series, fit: dict[str, float]) -> dict[str, Array]:
    found = {}
    if np.isfinite(fit["alpha"]):
        found["alpha"] = power_law_interval(fit["alpha"], len(series.pooled("theta")))
    if np.isfinite(fit["weibull_shape"]):
        estimates = np.array([fit["weibull_shape"], fit["weibull_scale_s"] / series.window_s])
        shape, scale = log_scale_intervals(weibull_cost(series.pooled("delta")), estimates)
        found["weibull_shape"] = shape
        found["weibull_scale_s"] = scale * series.window_s
    return found


def _fit_rows(series: Series, surrogate: Series) -> Iterator[dict[str, Any]]:
    fit = fit_laws(series)
    binned = fit_binned(series)
    shuffled = fit_laws(surrogate)
    for measure, (low, high) in _intervals(series, fit).items():
        yield {
            "measure": measure,
            "by_likelihood": fit[measure],
            "low": low,
            "high": high,
            "log_binned": binned.get(measure, np.nan),
            "shuffled": shuffled[measure],
        }


def _log_likelihood(lengths: Array, *, has_power: bool, has_cutoff: bool) -> float:
    """The highest for P(n) proportional to n^-a exp(-b n), where a term that the law lacks is held at 0."""
    support = np.arange(1, _SUPPORT_OVER_LONGEST * lengths.max() + 1)
    terms = np.array([np.log(support), support / lengths.mean()])
    observed = terms[:, lengths - 1].mean(1)

    def cost(parameters: Array) -> tuple[float, Array]:
        logs = -parameters @ terms
        return parameters @ observed + special.logsumexp(logs), observed - terms @ special.softmax(logs)

    bounds = [(None, None) if has_power else (0, 0), (0, None) if has_cutoff else (0, 0)]
    best = optimize.minimize(cost, [has_power, has_cutoff], jac=True, bounds=bounds, tol=1e-12)
    return -len(lengths) * best.fun


def likelihood_ratios(series: Series) -> dict[tuple[str, str], float]:
    """Twice the log-likelihood that each law gains over a simpler one, which has one parameter less."""
    gains = {}
    theta = series.pooled("theta")
    delta = series.pooled("delta")
    if series.has_enough("theta") and len(set(theta)) >= FEWEST_LENGTHS:
        full = _log_likelihood(theta, has_power=True, has_cutoff=True)
        gains[_CUT_OFF, _EXPONENTIAL] = full - _log_likelihood(theta, has_power=False, has_cutoff=True)
        gains[_CUT_OFF, _NO_CUTOFF] = full - _log_likelihood(theta, has_power=True, has_cutoff=False)
    if series.has_enough("delta") and len(set(delta)) >= FEWEST_LENGTHS:
        exponential = stats.geom.logpmf(delta, 1 / delta.mean()).sum()
        gains[_WEIBULL, _EXPONENTIAL] = -weibull_cost(delta)(np.log(weibull(delta))) - exponential
    return {laws: max(0.0, 2 * gain) for laws, gain in gains.items()}


def _test_rows(series: Series, surrogate: Series) -> Iterator[dict[str, Any]]:
    control = likelihood_ratios(surrogate)
    for (law, against), ratio in likelihood_ratios(series).items():
        shuffled = control.get((law, against), np.nan)
        yield {
            "law": law,
            "against": against,
            "chi_squared": ratio,
            "p": stats.chi2.sf(ratio, 1),
            "chi_squared_shuffled": shuffled,
            "p_shuffle": stats.chi2.sf(shuffled, 1),
        }


def _finding(tests: list[dict[str, Any]]) -> str:
    """Pooling unlike animals bends a density too, so a law must also gain more than it does on shuffled windows."""
    departing = {}
    others = []
    for test in (test for test in tests if test["against"] == _EXPONENTIAL):
        rhythm = test["law"].split(":")[0].lower()
        gain = test["chi_squared"] - np.nan_to_num(test["chi_squared_shuffled"])
        if stats.chi2.sf(gain, 1) < LEVEL:
            departing[rhythm] = test["p"]
        else:
            others.append(rhythm)
    text = ""
    if departing:
        rhythms = " and ".join(departing).capitalize()
        text += f" {rhythms} durations depart from the exponential law of chance ({p_is(max(departing.values()))})."
    if others:
        text += f" {' and '.join(others).capitalize()} durations cannot be told from those of shuffled windows."
    return text


def _plot_law(ax: Any, series: Series, rhythm: str) -> None:
    fit = fit_laws(series)
    n = np.unique(np.geomspace(1, series.pooled(rhythm).max(), _POINTS_OF_A_LINE).round())
    if rhythm == "theta":
        mass = stats.zipf.pmf(n, fit["alpha"])
        label = f"power law, {fit['alpha']:.2f}"
    else:
        law = stats.weibull_min(fit["weibull_shape"], scale=fit["weibull_scale_s"] / series.window_s)
        mass = law.sf(n - 1) - law.sf(n)
        label = f"Weibull, shape {fit['weibull_shape']:.2f}"
    ax.plot(n * series.window_s, mass / series.window_s, label=label, **FIT_STYLE)


def _draw(recordings: Recordings, surrogate: Series) -> Figure:
    whole = recordings.whole
    fig, axes = figure(4 if recordings.phases else 2, 4)
    for ax, rhythm in zip(axes, RHYTHMS, strict=False):
        samples = {"data": whole.pooled(rhythm), "shuffled windows": surrogate.pooled(rhythm)}
        if can_be_drawn(samples["data"]):
            plot_densities(ax, samples, whole.window_s, f"{rhythm.title()} bursts")
            _plot_law(ax, whole, rhythm)
    for ax, rhythm in zip(axes[len(RHYTHMS) :], RHYTHMS, strict=False):
        samples = {phase: series.pooled(rhythm) for phase, series in recordings.phases.items()}
        plot_densities(ax, samples, whole.window_s, f"{rhythm.title()} bursts, light and dark", fewest=2)
    return fig


def _density_table(series: Series) -> pd.DataFrame:
    table = pd.concat(log_density(series.pooled(rhythm)).assign(rhythm=rhythm) for rhythm in RHYTHMS)
    table[["density", "error"]] /= series.window_s
    return table.assign(duration_s=table.length * series.window_s).drop(columns="length")


def add_laws(section: Section, recordings: Recordings, surrogates: dict[str | None, Series]) -> None:
    """`surrogates` has the shuffled windows of each period."""
    whole = recordings.whole
    surrogate = next(iter(surrogates.values()))
    section.tables["burst_densities"] = _density_table(whole)
    section.results["log_binned"] = fit_binned(whole)
    section.off_page.add("log_binned")
    fits = [
        {"phase": phase, **row}
        for phase, series in recordings.periods.items()
        for row in _fit_rows(series, surrogates[phase])
    ]
    section.show("burst_fits", pd.DataFrame(fits))
    tests = list(_test_rows(whole, surrogate))
    section.show("burst_law_tests", pd.DataFrame(tests))
    section.finding += _finding(tests)
    caption = "Log-binned densities of the durations. The dashed lines are maximum-likelihood fits."
    section.figures.append((caption, partial(_draw, recordings, surrogate)))
