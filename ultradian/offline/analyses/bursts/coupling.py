"""How a burst's duration depends on that of the other rhythm's burst before it (Figs. 12 and 13).

Ranks are taken within each recording, so that a difference between animals is not mistaken for coupling.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from ultradian.offline.analyses.bursts.densities import FEWEST_BURSTS_DRAWN, plot_densities
from ultradian.offline.analyses.bursts.series import OTHER_RHYTHM, RHYTHMS, Recordings, Series, in_phase
from ultradian.offline.analyses.section import LEVEL, Section, line
from ultradian.offline.analyses.wording import number, p_is
from ultradian.offline.figures import figure
from ultradian.stream.codec import Array

WORDS = {
    "coupling": "Theta-delta coupling",
    "burst_coupling": "Coupling of consecutive bursts",
    "order": "Order",
    "surrogate_mean": "Shuffled, mean",
    "surrogate_sd": "Shuffled, SD",
    "burst_conditionals": "Durations after a long and after a short burst of the other rhythm",
    "given": "After",
    "long_is_over_s": "Long is over (s)",
    "n_after_long": "Long ones",
    "mean_after_long_s": "Mean after a long one (s)",
    "mean_after_short_s": "Mean after a short one (s)",
    "rank_after_long": "Mean rank after a long one (%)",
}

_SHUFFLES = 200
_LONG_THETA = (1, 2, 4)  # in windows
_LONG_DELTA_QUANTILE = 0.75
_MOST_POINTS_DRAWN = 3000
_SCATTER_BINS = 10


def _ranks(pairs: Sequence[Array]) -> list[Array]:
    """From 0 to 1, with a mean of one half in each recording."""
    return [(stats.rankdata(own, axis=1) - 0.5) / max(1, own.shape[1]) for own in pairs]


def coupling(series: Series, first: str = "theta") -> dict[str, float]:
    """Spearman's correlation of each burst of the rhythm `first` with the burst after it."""
    before, after = np.hstack(_ranks(series.pairs(first)))
    found = line(before, after) if len(before) >= series.fewest_bursts else {"r": np.nan, "p": np.nan}
    return {"n": len(before), "rho": found["r"], "p": found["p"]}


def _with_surrogates(series: Series, first: str) -> dict[str, float]:
    """The paper's control pairs each recording's bursts at random."""
    rng = np.random.default_rng(0)
    ranks = _ranks(series.pairs(first))
    before = np.hstack(ranks)[0]
    control = [
        np.corrcoef(before, np.hstack([rng.permutation(after) for _, after in ranks]))[0, 1] for _ in range(_SHUFFLES)
    ]
    return coupling(series, first) | {"surrogate_mean": np.mean(control), "surrogate_sd": np.std(control)}


def _conditional_rows(series: Series) -> Iterator[dict[str, Any]]:
    """`p` is by Welch's test on the ranks, whose mean is one half by chance."""
    for given in RHYTHMS:
        pairs = series.pairs(given)
        before, after = np.hstack(pairs)
        ranks = np.hstack(_ranks(pairs))[1]
        if len(before) < series.fewest_bursts:
            continue
        borders = _LONG_THETA if given == "theta" else (np.quantile(before, _LONG_DELTA_QUANTILE),)
        for border in borders:
            is_long = before > border
            if min(is_long.sum(), (~is_long).sum()) < FEWEST_BURSTS_DRAWN:
                continue
            can_be_tested = np.ptp(ranks[is_long]) and np.ptp(ranks[~is_long])
            test = stats.ttest_ind(ranks[is_long], ranks[~is_long], equal_var=False) if can_be_tested else None
            yield {
                "rhythm": OTHER_RHYTHM[given],
                "given": given,
                "long_is_over_s": float(border * series.window_s),
                "n_after_long": int(is_long.sum()),
                "mean_after_long_s": after[is_long].mean() * series.window_s,
                "mean_after_short_s": after[~is_long].mean() * series.window_s,
                "rank_after_long": ranks[is_long].mean(),
                "p": test.pvalue if test else np.nan,
            }


def _plot_ranks(ax: Any, series: Series, first: str) -> None:
    """Equal durations get their ranks in a random order, or all their points would lie on one line."""
    rng = np.random.default_rng(0)
    untied = [own + rng.uniform(0, 0.5, own.shape) for own in series.pairs(first)]
    before, after = 100 * np.hstack(_ranks(untied))
    shown = rng.permutation(len(before))[:_MOST_POINTS_DRAWN]
    ax.plot(before[shown], after[shown], ".", ms=2.5, alpha=0.4, mew=0)
    means, edges, _ = stats.binned_statistic(before, after, bins=_SCATTER_BINS, range=(0, 100))
    ax.plot((edges[:-1] + edges[1:]) / 2, means, color="k", lw=1.5)
    second = OTHER_RHYTHM[first]
    ax.set(
        title=f"{first.title()}, then {second}: rho = {number(coupling(series, first)['rho'])}",
        xlabel=f"Rank of the {first} burst (%)",
        ylabel=f"Rank of the next {second} burst (%)",
    )


def _draw_ranks(series: Series, firsts: Sequence[str]) -> Figure:
    fig, axes = figure(len(firsts))
    for ax, first in zip(axes, firsts, strict=True):
        _plot_ranks(ax, series, first)
    return fig


def _draw_conditionals(recordings: Recordings) -> Figure:
    fig, axes = figure(len(recordings.periods))
    for ax, (phase, series) in zip(axes, recordings.periods.items(), strict=True):
        theta, delta = np.hstack(series.pairs("theta"))
        samples = {"all": delta} | {f"theta over {n * series.window_s:g} s": delta[theta > n] for n in _LONG_THETA}
        plot_densities(ax, samples, series.window_s, in_phase("Delta, given the theta before", phase), fewest=2)
    return fig


def _finding(found: dict[str, float]) -> str:
    figures = f"rho = {number(found['rho'])}, {p_is(found['p'])}"
    if found["p"] >= LEVEL:
        return f" No coupling of a theta burst with the next delta burst is shown ({figures})."
    direction = "shorter" if found["rho"] < 0 else "longer"
    return f" Longer theta bursts are followed by {direction} delta bursts ({figures})."


def add_coupling(section: Section, recordings: Recordings) -> None:
    whole = recordings.whole
    found = {
        (phase, first): _with_surrogates(series, first)
        for phase, series in recordings.periods.items()
        for first in RHYTHMS
        if np.isfinite(coupling(series, first)["rho"])
    }
    rows = [
        {"phase": phase, "order": f"{first}, then {OTHER_RHYTHM[first]}", **row}
        for (phase, first), row in found.items()
    ]
    section.show("burst_coupling", pd.DataFrame(rows))
    conditionals = [
        {"phase": phase, **row} for phase, series in recordings.periods.items() for row in _conditional_rows(series)
    ]
    section.show("burst_conditionals", pd.DataFrame(conditionals))
    of_whole = {first: row for (phase, first), row in found.items() if recordings.periods[phase] is whole}
    if "theta" not in of_whole:
        return
    section.results["coupling"] = of_whole["theta"]
    section.off_page.add("coupling")
    section.finding += _finding(of_whole["theta"])
    if any(row["given"] == "theta" for row in conditionals):
        caption = (
            f"Each point is two consecutive bursts, of at most {_MOST_POINTS_DRAWN:,} pairs drawn. Ranks are within "
            "a recording, with ties in a random order. The line is their mean."
        )
        section.figures.append((caption, partial(_draw_ranks, whole, [*of_whole])))
        caption = "Delta durations, given that the theta burst before outlasted a threshold. Coupling parts the curves."
        section.figures.append((caption, partial(_draw_conditionals, recordings)))
