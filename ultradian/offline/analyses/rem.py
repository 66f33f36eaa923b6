"""REM cycles: their timing, their mixtures, and what propensity predicts (Akhavan et al. 2026)."""

from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import signal

from ultradian.offline.analyses.rem_deciles import DECILE_WORDS, add_deciles
from ultradian.offline.analyses.section import Section, line
from ultradian.offline.analyses.summary import Summary, names_of
from ultradian.offline.analyses.wording import duration, p_is, percent
from ultradian.offline.figures import figure
from ultradian.offline.refit.cycles import Rule, usable, without_outliers
from ultradian.offline.refit.epoch_length import epoch_of_hypnogram
from ultradian.offline.refit.model import FEWEST_CYCLES, bin_label, fit_model
from ultradian.offline.refit.plots import plot_model
from ultradian.online.rem.mixtures import Mixture
from ultradian.stream.packets import Species
from ultradian.stream.timing.zones import find_zone, local_time

TITLE = "REM cycles and propensity"
WORDS = {
    **DECILE_WORDS,
    "sleep_summary": "Each recording",
    "cycle_summary": "Cycles without a long wake",
    "irem_against_rem_pre": "Inter-REM interval against the REM bout before it",
    "rem_post_against_propensity": "Length of a REM bout (s) against the propensity at its onset",
    "long_wake_sweep": "Other limits for a long wake",
    "mixtures": "Mixtures, in minutes",
    "mixtures_light": "Mixtures in the light phase, of ln(seconds)",
    "mixtures_dark": "Mixtures in the dark phase, of ln(seconds)",
    "sleep_h": "Asleep in the whole recording (h)",
    "rem_share": "REM, of sleep (%)",
    "cycles": "REM cycles",
    "sequential_share": "Sequential cycles (%)",
    "mean_rem_pre_s": "Mean REM bout before a cycle (s)",
    "mean_nrem_s": "Mean NREM in a cycle (s)",
    "mean_irem_s": "Mean inter-REM interval (s)",
    "rem_pre_s": "REM bout before (s)",
    "nrem_s": "NREM (s)",
    "wake_s": "Wake (s)",
    "irem_s": "Inter-REM interval (s)",
    "count": "Cycles",
    "mean_of_recordings": "Mean of the recordings' means",
    "long_wake_min": "Long wake from (min)",
    "median_nrem_s": "Median NREM (s)",
    "loglik": "Log-likelihood",
    "loglik_by_bin": "Log-likelihood, by bin",
    "bic": "BIC",
    "ks": "KS distance",
    "threshold_s": "Sequential below (s)",
    "bin": "REM bout before",
    "source": "Parameters",
    "a": "Atom a",
    "w": "Weight w",
    "w1": "Weight 1",
    "mixtures.r": "Rate r",
    **{f"mu{which}": f"Mean {which}".strip() for which in ("", "1", "2")},
    **{f"sigma{which}": f"SD {which}".strip() for which in ("", "1", "2")},
}

_FEWEST_CYCLES_DRAWN = 10
_WAKE_LIMITS_MIN = (2, 5, 7, 10)
_TIMES = ["rem_pre_s", "nrem_s", "wake_s", "irem_s"]


@lru_cache(maxsize=256)
def rising_range_s(mixture: Mixture) -> tuple[float, float]:
    """From the curve's trough, or its start if it has none, to the peak after it."""
    grid = np.geomspace(34 if hasattr(mixture, "a") else 2, 30_000, 1500)
    p = np.array([mixture.propensity(n) for n in grid])
    troughs = signal.argrelmin(p)[0]
    peaks = signal.argrelmax(p)[0]
    trough = troughs[0] if len(troughs) and len(peaks) and troughs[0] < peaks[-1] else 0
    return grid[trough], grid[next((peak for peak in peaks if peak > trough), -1)]


def describe_cycles(cycles: pd.DataFrame, mixtures: Sequence[Mixture]) -> pd.DataFrame:
    """Adds each cycle's type, its propensity at onset, and whether that lay between trough and peak."""
    pairs = list(zip(mixtures, cycles.nrem_s.tolist(), strict=True))
    kinds = [
        "sequential" if n == 0 or n < (m.threshold_s or 0) else "single" if m.threshold_s else None for m, n in pairs
    ]
    rising = [rising_range_s(m)[0] <= n <= rising_range_s(m)[1] for m, n in pairs]
    finished = cycles.rem_post_s.notna().to_numpy()
    return cycles.assign(
        type=pd.Series(kinds, cycles.index, object).where(finished, None),
        p_at_onset=np.where(finished, [m.propensity(n) for m, n in pairs], np.nan),
        rising=np.array(rising, bool),
    )


def _cycles_of(x: Summary, number: int) -> pd.DataFrame:
    cycles = x.epochs.cycles()
    s = x.settings
    models = (s.model_at(local_time(x.start + t, find_zone(s.timezone))) for t in cycles.rem_end_s)
    cycles = describe_cycles(
        cycles, [model.mixture(pre_s) for model, pre_s in zip(models, cycles.rem_pre_s, strict=True)]
    )
    return cycles.drop(columns=["first", "stop"]).assign(
        epoch_s=epoch_of_hypnogram(x.epochs),
        subject=x.subject,
        recording=number,
        phase=x.phases(cycles.rem_end_s.to_numpy()),
    )


def _overall(x: Summary, cycles: pd.DataFrame) -> dict[str, Any]:
    e = x.epochs
    finished = cycles.dropna(subset=["rem_post_s"])
    sleep_s = e.total_s(0, len(e.stages), ~e.awake)
    return {
        "subject": x.subject,
        "sleep_h": sleep_s / 3600,
        "rem_share": e.total_s(0, len(e.stages), e.rem) / sleep_s if sleep_s else np.nan,
        "cycles": len(finished),
        "sequential_share": (finished.type.dropna() == "sequential").mean(),
        **{f"mean_{name}": finished[name].mean() for name in ("rem_pre_s", "nrem_s", "irem_s")},
    }


def _draw_relations(kept: pd.DataFrame, results: dict[str, Any]) -> Figure:
    fig, axes = figure(2)
    panels = (
        (kept, "rem_pre_s", "irem_s", "irem_against_rem_pre", "Last REM bout (s)", "Inter-REM interval (s)"),
        (
            kept[kept.rising],
            "p_at_onset",
            "rem_post_s",
            "rem_post_against_propensity",
            "Propensity at onset, trough to peak",
            "Next REM bout (s)",
        ),
    )
    for ax, (table, x, y, key, x_label, y_label) in zip(axes, panels, strict=True):
        fit = results[key]
        if fit["n"] < _FEWEST_CYCLES_DRAWN:
            continue
        ends = np.array([table[x].min(), table[x].max()], float)
        ax.plot(table[x], table[y], "o", ms=3, alpha=max(0.15, min(1, 8 / np.sqrt(len(table) + 1))), mew=0)
        ax.plot(ends, fit["intercept"] + fit["slope"] * ends, "k", lw=1)
        ax.set(xlabel=x_label, ylabel=y_label, title=f"r = {fit['r']:.2f}, {p_is(fit['p'])}, n = {fit['n']}")
    return fig


def _draw_mixtures(species: Species, model: dict[str, Any], cycles: pd.DataFrame) -> Figure:
    fig = plot_model(species, model, cycles)
    fig.axes[-1].set(ylabel="Chance of REM in 30 s of NREM")
    for ax, entry in zip(list(fig.axes), (model["pooled"], *model["bins"]), strict=False):
        if entry["n"] < _FEWEST_CYCLES_DRAWN:
            ax.remove()
    return fig


def _sweep(species: Species, cycles: pd.DataFrame, rule: Rule) -> Iterator[dict[str, Any]]:
    for minutes in _WAKE_LIMITS_MIN:
        kept = usable(cycles, species, rule, 60 * minutes)
        model = fit_model(species, kept, "light")
        row = {"long_wake_min": minutes, "n": len(kept), "median_nrem_s": kept.nrem_s.median()}
        if model["pooled"]["source"] == "fitted":
            row |= {key: model["pooled"][key] for key in ("loglik", "bic", "ks", "threshold_s")}
            row["loglik_by_bin"] = sum(entry["loglik"] or 0 for entry in model["bins"])
        yield row


def add_cycle_analyses(section: Section, species: Species, cycles: pd.DataFrame, rule: Rule) -> None:
    kept = usable(cycles, species, rule)
    spread = (
        kept[_TIMES]
        .agg(["count", "mean", "std", "median"])
        .T.assign(mean_of_recordings=kept.groupby("recording")[_TIMES].mean().mean())
    )
    section.show("cycle_summary", spread.rename_axis("measure").reset_index())
    section.results["irem_against_rem_pre"] = line(kept.rem_pre_s, kept.irem_s)
    section.results["rem_post_against_propensity"] = line(kept.p_at_onset[kept.rising], kept.rem_post_s[kept.rising])
    relations = ("irem_against_rem_pre", "rem_post_against_propensity")
    section.off_page |= {name for name in relations if section.results[name]["n"] < _FEWEST_CYCLES_DRAWN}
    if len(kept) >= _FEWEST_CYCLES_DRAWN:
        caption = f"The {len(kept):,} finished cycles that have NREM and no wake of 2 min."
        section.figures.append((caption, partial(_draw_relations, kept, section.results)))
    else:
        section.off_page.add("cycle_summary")
        section.notes.append(
            f"Distributions and correlations need {_FEWEST_CYCLES_DRAWN} finished cycles with no wake of 2 min, "
            f"and here there {'is' if len(kept) == 1 else 'are'} {len(kept) or 'none'}."
        )
    section.show("long_wake_sweep", pd.DataFrame(_sweep(species, cycles, rule)), on_page=len(kept) >= FEWEST_CYCLES)
    for phase, own in kept.groupby("phase"):
        model = fit_model(species, own, phase)
        suffix = "" if species == "human" else f"_{phase}"
        if model["pooled"]["source"] == "fitted":
            rows = (
                {"bin": bin_label(e), **{k: e[k] for k in ("n", "source", "threshold_s", "ks")}, **e["params"]}
                for e in (model["pooled"], *model["bins"])
            )
            section.show(f"mixtures{suffix}", pd.DataFrame(rows))
        if len(own) < _FEWEST_CYCLES_DRAWN:
            continue
        caption = (
            f"Cycles{suffix.replace('_', ' in the ')}, by the length of the REM bout before, with the model's mixture. "
            "The dotted line parts sequential from single cycles."
        )
        if model["pooled"]["source"] != "fitted":
            caption += f" The model is the published one, since a fit needs {FEWEST_CYCLES} cycles."
        if min(entry["n"] for entry in model["bins"]) < _FEWEST_CYCLES_DRAWN:
            caption += f" Lengths with under {_FEWEST_CYCLES_DRAWN} cycles are drawn only in the pooled panel."
        section.figures.append((caption, partial(_draw_mixtures, species, model, own)))


def _finding(cycles: pd.DataFrame) -> str:
    finished = cycles.dropna(subset=["rem_post_s"])
    if not len(finished):
        return "No REM bout is followed by another, so there is no whole REM cycle."
    bout = duration(finished.rem_pre_s.median() / 60)
    interval = duration(finished.irem_s.median() / 60)
    if len(finished) == 1:
        return f"There is one whole REM cycle: a bout of {bout}, and {interval} until the next."
    text = f"In the median of {len(finished):,} REM cycles, a bout lasts {bout}, and {interval} pass until the next."
    kinds = finished.type.dropna()
    if len(kinds) >= _FEWEST_CYCLES_DRAWN:
        text += f" In {percent((kinds == 'sequential').mean())} of cycles, REM returns quickly: they are sequential."
    return text


def analyse(having: Sequence[Summary]) -> Section:
    section = Section("rem", TITLE, WORDS)
    species = having[0].settings.species
    each = [_cycles_of(x, number) for number, x in enumerate(having)]
    section.metrics = pd.DataFrame(map(_overall, having, each))
    section.show("sleep_summary", section.metrics)
    if any(x.stage_source == "model" for x in having):
        section.notes.append(
            "Stages come from the automatic stager where no hypnogram was given. Its errors split and join cycles."
        )
    if not any(map(len, each)):
        section.finding = "There is no REM cycle."
        section.off_page.add("sleep_summary")
        return section
    section.tables["rem_cycles"] = cycles = pd.concat([own for own in each if len(own)], ignore_index=True)
    section.finding = _finding(cycles)
    kept = set((without_outliers(cycles) if species == "human" else cycles).recording)
    names = dict(enumerate(names_of(having)))
    without = {number for number, own in enumerate(each) if not len(own)}
    section.name_left_out([names[number] for number in sorted(without)], "of the cycles, for lack of any")
    outliers = [name for number, name in names.items() if number not in kept | without]
    section.name_left_out(
        outliers, "of the cycles' distributions, by the paper's rule for an outlying number of cycles"
    )
    add_cycle_analyses(section, species, cycles, "contiguous")
    if species == "human":
        add_deciles(section, having, each)
    return section
