"""The rank-pairing model (Figs. 14 and 15): whether coupling is what keeps the laws at coarser scales."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from ultradian.offline.analyses.bursts.coupling import coupling
from ultradian.offline.analyses.bursts.densities import FEWEST_BURSTS_DRAWN, can_be_drawn, plot_densities
from ultradian.offline.analyses.bursts.series import RHYTHMS, Series
from ultradian.offline.analyses.section import LEVEL, Section
from ultradian.offline.figures import figure
from ultradian.stream.codec import Array

_MODELS = ("coupled model", "uncoupled model")

WORDS = {
    "burst_coarse_graining": "The rank-pairing model: KS distance from the data, after a majority vote",
    "vote_s": "Vote over (s)",
    "ks_coupled": "Coupled",
    "ks_uncoupled": "Uncoupled",
}

_VOTES = (3, 5, 7)  # in windows, and odd so that there is no tie
_PAPERS_VOTE = 5
_PAIRS = 10_000
_SPREADS = (0.01, 1.5)  # the range that is searched. At its top there is no coupling left
_BISECTIONS = 11
_RATIO_OF = {"theta": np.inf, "delta": 0.0}  # beyond any threshold


def rank_pairing(series: Series, spread: float | None) -> Array:
    """Two rows of lengths drawn from the data's: theta bursts, and the delta burst after each.

    Each burst's rank is Gaussian about the mirror image of the last one's. `spread` is its SD as a share of all ranks,
    or None for no coupling. Ranks are reflected at both ends, which keeps the two distributions as they are.
    """
    rng = np.random.default_rng(0)
    ranks = rng.random(2 * _PAIRS)
    if spread is not None:
        rank = ranks[0]
        for place, step in enumerate((spread * rng.standard_normal(len(ranks))).tolist()):
            rank = 1 - abs((1 - rank + step) % 2 - 1)
            ranks[place] = rank
    pools = (series.pooled(rhythm) for rhythm in RHYTHMS)
    return np.array([np.quantile(pool, ranks[row::2], method="inverted_cdf") for row, pool in enumerate(pools)])


def fit_spread(series: Series, rho: float) -> tuple[float, float]:
    """The spread at which the model's coupling is nearest to `rho`, and that coupling."""
    narrow, wide = _SPREADS
    for _ in range(_BISECTIONS):
        spread = np.sqrt(narrow * wide)
        reached = stats.spearmanr(*rank_pairing(series, spread)).statistic
        if reached < rho:
            narrow = spread
        else:
            wide = spread
    return spread, reached


def _as_series(pairs: Array, like: Series) -> Series:
    """It has the data's bad windows, repeated as needed, since those censor long bursts most."""
    rhythms = np.tile([_RATIO_OF[rhythm] for rhythm in RHYTHMS], pairs.shape[1])
    ratios = np.repeat(rhythms, pairs.T.ravel().astype(int))
    is_bad = np.concatenate([np.append(np.isnan(own), True) for own in like.ratios])
    return replace(like, ratios=[np.where(np.resize(is_bad, len(ratios)), np.nan, ratios)])


def coarse_grained(series: Series, vote: int) -> Series:
    """Each `vote` windows become one, of the rhythm that leads in most of them. It is bad if any of them is."""
    coarse = []
    for ratios in series.ratios:
        groups = ratios[: len(ratios) // vote * vote].reshape(-1, vote)
        coarse.append(np.median(groups, axis=1))  # the median of an odd number lies on the majority's side
    return replace(series, ratios=coarse, window_s=vote * series.window_s)


def _distance_rows(coarse: dict[str, Series]) -> Iterator[dict[str, Any]]:
    for rhythm in RHYTHMS:
        data, coupled, uncoupled = (series.pooled(rhythm) for series in coarse.values())
        if min(len(data), len(coupled), len(uncoupled)) >= FEWEST_BURSTS_DRAWN:
            yield {
                "rhythm": rhythm,
                "vote_s": coarse["data"].window_s,
                "n": len(data),
                "ks_coupled": stats.ks_2samp(data, coupled, method="asymp").statistic,
                "ks_uncoupled": stats.ks_2samp(data, uncoupled, method="asymp").statistic,
            }


def _draw(by_vote: dict[int, dict[str, Series]]) -> Figure:
    fig, axes = figure(len(RHYTHMS) * len(by_vote))
    panels = ((rhythm, coarse) for rhythm in RHYTHMS for coarse in by_vote.values())
    for ax, (rhythm, coarse) in zip(axes, panels, strict=True):
        samples = {name: series.pooled(rhythm) for name, series in coarse.items()}
        vote_s = coarse["data"].window_s
        if can_be_drawn(samples["data"]):
            plot_densities(ax, samples, vote_s, f"{rhythm.title()}, by a vote over {vote_s:g} s", fewest=2)
    return fig


def add_pairing(section: Section, series: Series) -> None:
    observed = coupling(series)
    if not np.isfinite(observed["rho"]):
        return
    spread, rho = fit_spread(series, observed["rho"])
    models = (_as_series(rank_pairing(series, own), series) for own in (spread, None))
    compared = {"data": series} | dict(zip(_MODELS, models, strict=True))
    by_vote = {vote: {name: coarse_grained(own, vote) for name, own in compared.items()} for vote in _VOTES}
    rows = {vote: list(_distance_rows(coarse)) for vote, coarse in by_vote.items()}
    distances = {
        f"{model}, {row['rhythm']}": row[f"ks_{model.split()[0]}"] for model in _MODELS for row in rows[_PAPERS_VOTE]
    }
    section.results["rank_pairing"] = {"spread": spread, "rho": rho, "coarse_grained_ks": distances}
    section.off_page.add("rank_pairing")
    table = pd.DataFrame([row for own in rows.values() for row in own])
    has_coupling_to_model = observed["rho"] < 0 and observed["p"] < LEVEL
    section.show("burst_coarse_graining", table, on_page=has_coupling_to_model)
    if has_coupling_to_model and len(table):
        caption = (
            "Bursts after a majority vote over several windows. Both models draw their durations from the data. "
            f"The coupled one pairs long with short (rho = {rho:.2f}), and the other at random.".replace("-", "−")
        )
        section.figures.append((caption, partial(_draw, by_vote)))
