"""REM cycles: their timing, their mixtures, and what propensity predicts (Akhavan et al. 2026)."""

from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import signal

from ultradian.offline.analyses.rem_deciles import add_deciles
from ultradian.offline.analyses.section import Section, line
from ultradian.offline.analyses.summary import Summary
from ultradian.offline.figures import figure
from ultradian.offline.refit.cycles import Rule, usable
from ultradian.offline.refit.model import FEWEST_CYCLES, bin_label, fit_model
from ultradian.offline.refit.plots import plot_model
from ultradian.online.rem.mixtures import Mixture
from ultradian.stream.packets import Species
from ultradian.stream.timing.zones import find_zone, local_time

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
        subject=x.subject, recording=number, phase=x.phases(cycles.rem_end_s.to_numpy())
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
        ends = np.array([table[x].min(), table[x].max()], float)
        ax.plot(table[x], table[y], "o", ms=3, alpha=max(0.15, min(1, 8 / np.sqrt(len(table) + 1))), mew=0)
        ax.plot(ends, fit["intercept"] + fit["slope"] * ends, "k", lw=1)
        ax.set(
            xlabel=x_label,
            ylabel=y_label,
            title=f"r = {fit['r']:.2f}, p = {fit['p']:.2g}, n = {fit['n']}"
            if fit["n"]
            else "Too few cycles for a line",
        )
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
    if len(kept) > 3:
        section.figures.append(("Cycles without a long wake.", partial(_draw_relations, kept, section.results)))
    section.show("long_wake_sweep", pd.DataFrame(_sweep(species, cycles, rule)))
    for phase, own in kept.groupby("phase"):
        model = fit_model(species, own, phase)
        suffix = "" if species == "human" else f"_{phase}"
        if model["pooled"]["source"] == "fitted":
            rows = (
                {"bin": bin_label(e), **{k: e[k] for k in ("n", "source", "threshold_s", "ks")}, **e["params"]}
                for e in (model["pooled"], *model["bins"])
            )
            section.show(f"mixtures{suffix}", pd.DataFrame(rows))
        else:
            section.notes.append(
                f"A mixture needs {FEWEST_CYCLES} cycles, so the published one is drawn against the {len(own)} here."
            )
        caption = f"Mixtures{suffix.replace('_', ' in the ')}. The dotted line parts sequential from single cycles."
        section.figures.append((caption, partial(plot_model, species, model, own)))


def analyse(summaries: Sequence[Summary]) -> Section | None:
    having = [x for x in summaries if x.stages]
    if not having:
        return None
    section = Section("rem", "REM cycles and propensity")
    species = having[0].settings.species
    each = [_cycles_of(x, number) for number, x in enumerate(having)]
    section.metrics = pd.DataFrame(map(_overall, having, each))
    section.show("sleep_summary", section.metrics)
    if any(x.stage_source == "model" for x in having):
        section.notes.append(
            "Stages come from the automatic stager where no hypnogram was given. Its errors split and join cycles."
        )
    if not any(map(len, each)):
        section.notes.append("There is no REM cycle.")
        return section
    section.tables["rem_cycles"] = cycles = pd.concat([own for own in each if len(own)], ignore_index=True)
    add_cycle_analyses(section, species, cycles, "contiguous")
    if species == "human":
        add_deciles(section, having, each)
    return section
