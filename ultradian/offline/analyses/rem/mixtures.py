"""These cycles' mixtures, and other limits for a long wake: the paper's Figures 3 to 5, and Tables S7 to S11."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from ultradian.offline.analyses.rem.selections import FEWEST_CYCLES_SHOWN, Selections
from ultradian.offline.analyses.section import Section
from ultradian.offline.refit.curves import turns_of
from ultradian.offline.refit.cycles import LONG_WAKE_S
from ultradian.offline.refit.model import FEWEST_CYCLES, bin_label, fit_model, resolution_warning
from ultradian.offline.refit.plots import plot_model
from ultradian.online.rem.models import mixture_class

WORDS = {
    "long_wake_sweep": "Other limits for a long wake. BIC grows with n, so compare it only within a row",
    "mixtures": "Mixtures, in minutes",
    "mixtures_light": "Mixtures in the light phase, of ln(seconds)",
    "mixtures_dark": "Mixtures in the dark phase, of ln(seconds)",
    "long_wake_min": "Long wake from (min)",
    "long_wake_sweep.papers_n": "n by the paper's selection",
    "median_nrem_s": "Median NREM (s)",
    "ks_from_dropped": "KS distance from those left out",
    "loglik": "Log-likelihood",
    "loglik_by_bin": "Log-likelihood, by bin",
    "bic": "BIC",
    "bic_by_bin": "BIC, by bin",
    "ks": "KS distance",
    "threshold_s": "Sequential below (s)",
    "trough_s": "Trough (s)",
    "peak_s": "Peak (s)",
    "bin": "REM bout before",
    "source": "Parameters",
    "a": "Atom a",
    "w": "Weight w",
    "w1": "Weight 1",
    "mixtures.r": "Rate r",
    **{f"mu{which}": f"Mean {which}".strip() for which in ("", "1", "2")},
    **{f"sigma{which}": f"SD {which}".strip() for which in ("", "1", "2")},
}

_WAKE_LIMITS_MIN = (2, 5, 7, 10)


def add_mixtures(section: Section, selections: Selections) -> None:
    sweep = []
    for own in selections.by_phase():
        models = dict(_models_by_limit(own))
        sweep += [_sweep_row(own, limit_s, model) for limit_s, model in models.items()]
        _add_model(section, own, models[LONG_WAKE_S])
    section.show("long_wake_sweep", pd.DataFrame(sweep), on_page=any("loglik" in row for row in sweep))


def _models_by_limit(own: Selections) -> Iterator[tuple[float, dict[str, Any]]]:
    """A limit that lets no further cycle in is not fitted again."""
    model: dict[str, Any] = {}
    for minutes in _WAKE_LIMITS_MIN:
        kept = own.ours(60 * minutes)
        if not model or len(kept) > model["pooled"]["n"]:
            model = fit_model(own.species, kept, "dark" if own.phase == "dark" else "light")
        yield 60 * minutes, model


def _sweep_row(own: Selections, limit_s: float, model: dict[str, Any]) -> dict[str, Any]:
    kept_s = own.ours(limit_s).nrem_s
    dropped_s = own.ours(np.inf).nrem_s.drop(kept_s.index)
    row = {
        "phase": own.phase,
        "long_wake_min": round(limit_s / 60),
        "n": len(kept_s),
        "papers_n": len(own.papers_sweep(limit_s)),
        "median_nrem_s": kept_s.median(),
    }
    if min(len(kept_s), len(dropped_s)) >= FEWEST_CYCLES_SHOWN:
        row["ks_from_dropped"] = stats.ks_2samp(kept_s, dropped_s, method="asymp").statistic
    pooled = model["pooled"]
    if pooled["source"] != "fitted":
        return row
    row |= {key: pooled[key] for key in ("loglik", "bic", "ks", "threshold_s")}
    row["loglik_by_bin"] = sum(entry["loglik"] or 0 for entry in model["bins"])
    # Bins that were too thin for a fit share the pooled one.
    sources = [entry["source"] for entry in model["bins"] if entry["n"]]
    mixtures = sources.count("fitted") + ("pooled" in sources)
    price_of_a_mixture = pooled["bic"] + 2 * pooled["loglik"]
    return row | {"bic_by_bin": mixtures * price_of_a_mixture - 2 * row["loglik_by_bin"]}


def _add_model(section: Section, own: Selections, model: dict[str, Any]) -> None:
    is_fitted = model["pooled"]["source"] == "fitted"
    if is_fitted:
        rows = []
        for entry in (model["pooled"], *model["bins"]):
            turns = turns_of(mixture_class(own.species)(**entry["params"]))
            row = {"bin": bin_label(entry)} | {key: entry[key] for key in ("n", "source", "threshold_s", "ks")}
            rows.append(row | entry["params"] | {"trough_s": turns.trough_s, "peak_s": turns.peak_s})
        section.show(f"mixtures_{own.phase}" if own.phase else "mixtures", pd.DataFrame(rows))
    if warning := resolution_warning(model):
        section.notes.append(f"The mixtures{own.in_phase}: {warning}")
    if model["pooled"]["n"] < FEWEST_CYCLES_SHOWN:
        return
    caption = (
        f"Cycles{own.in_phase}, by the length of the REM bout before, with the model's mixture. The dotted line parts "
        "sequential from single cycles, and dots mark each curve's trough and peak."
    )
    if not is_fitted:
        caption += f" The model is the published one, since a fit needs {FEWEST_CYCLES} cycles."
    if min(entry["n"] for entry in model["bins"]) < FEWEST_CYCLES_SHOWN:
        caption += f" Lengths with under {FEWEST_CYCLES_SHOWN} cycles are drawn only in the pooled panel."
    section.figures.append((caption, partial(_draw, own, model)))


def _draw(own: Selections, model: dict[str, Any]) -> Figure:
    fig = plot_model(own.species, model, own.ours())
    for ax, entry in zip(list(fig.axes), (model["pooled"], *model["bins"]), strict=False):
        if entry["n"] < FEWEST_CYCLES_SHOWN:
            ax.remove()
    return fig
