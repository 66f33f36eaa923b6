"""How often REM comes, and how long the parts of a cycle last: the paper's Tables 1 and 2, and its Figure 10."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ultradian.offline.analyses.effects import paired_difference
from ultradian.offline.analyses.rem.selections import FEWEST_CYCLES_SHOWN, Selections
from ultradian.offline.analyses.section import Section, with_fdr
from ultradian.offline.figures import COLOURS, figure
from ultradian.offline.refit.cycles import usual_counts

WORDS = {
    "cycle_summary": "Cycles without a long wake",
    "cycles_pooled": "Cycles without a long wake, pooled",
    "cycles_by_recording": "Means of the recordings' means. Ours are of every finished cycle",
    "cycles_light_against_dark": "Dark minus light, within subjects",
    "cycle_counts": "Cycles in a recording",
    "cycles_per_h": "REM cycles an hour",
    "rem_pre_min": "REM bout (min)",
    "nrem_min": "NREM (min)",
    "irem_min": "Inter-REM interval (min)",
    "cycle_min": "Whole cycle (min)",
    "papers_n": "By the paper's selection: n",
    "papers_mean": "Mean",
    "papers_std": "SD",
    "cycles_light_against_dark.difference": "Difference",
    "difference_low": "95% interval from",
    "difference_high": "to",
    "cohens_dz": "Cohen's dz",
}

_TIMES = ["rem_pre_s", "nrem_s", "wake_s", "irem_s"]


def cycles_per_hour(cycles: pd.DataFrame) -> float:
    """Their number over the time that they fill."""
    total_s = (cycles.rem_pre_s + cycles.irem_s).sum()
    return 3600 * len(cycles) / total_s if total_s else np.nan


def _minutes(cycles: pd.DataFrame) -> pd.DataFrame:
    seconds = {
        "rem_pre_min": cycles.rem_pre_s,
        "nrem_min": cycles.nrem_s,
        "irem_min": cycles.irem_s,
        "cycle_min": cycles.rem_pre_s + cycles.irem_s,
    }
    return pd.DataFrame(seconds, dtype=float) / 60


def _means(cycles: pd.DataFrame, of_each: str) -> pd.DataFrame:
    means = _minutes(cycles).groupby(cycles[of_each]).mean()
    means.insert(0, "cycles_per_h", 60 / means.cycle_min)
    return means


def _side_by_side(phase: str, ours: pd.DataFrame, papers: pd.DataFrame) -> Iterator[dict[str, Any]]:
    for measure in ours:
        yield {
            "phase": phase,
            "measure": measure,
            "n": len(ours),
            "mean": ours[measure].mean(),
            "std": ours[measure].std(),
            "papers_n": len(papers),
            "papers_mean": papers[measure].mean(),
            "papers_std": papers[measure].std(),
        }


def add_timing(section: Section, selections: Selections) -> None:
    kept = selections.ours()
    summary = kept[_TIMES].agg(["count", "mean", "std", "median"]).T
    summary["mean_of_recordings"] = kept.groupby("recording")[_TIMES].mean().mean()
    section.show("cycle_summary", summary.rename_axis("measure").reset_index(), on_page=False)

    phases = selections.by_phase()
    pooled: list[dict[str, Any]] = []
    by_recording: list[dict[str, Any]] = []
    for own in phases:
        pooled += _side_by_side(own.phase, _minutes(own.ours()), _minutes(own.papers_pooled()))
        means = (_means(cycles, "recording") for cycles in (own.finished, own.papers_recording_means()))
        by_recording += _side_by_side(own.phase, *means)
    section.show("cycles_pooled", pd.DataFrame(pooled), on_page=len(kept) >= FEWEST_CYCLES_SHOWN)
    section.show("cycles_by_recording", pd.DataFrame(by_recording), on_page=selections.finished.recording.nunique() > 1)
    if len(phases) > 1:
        light, dark = (_means(own.finished, "subject") for own in phases)
        by_subject = pd.concat({"light": light, "dark": dark}, names=["phase"])
        section.tables["cycles_by_subject_and_phase"] = by_subject.reset_index()
        differences = (dark - light).dropna()
        tests = [{"measure": name} | paired_difference(own.to_numpy()) for name, own in differences.items() if len(own)]
        section.show("cycles_light_against_dark", with_fdr(tests))
    if selections.species == "human":
        _add_counts(section, selections)


def _add_counts(section: Section, selections: Selections) -> None:
    counts = selections.found.groupby("recording").size()
    fewest, most = usual_counts(selections.found)
    if not np.isfinite(most):
        return
    kept = selections.cycles.recording.nunique()
    section.results["cycle_counts"] = {"recordings": len(counts), "kept": kept, "fewest": fewest, "most": most}
    section.off_page.add("cycle_counts")
    if kept < len(counts):
        caption = "Cycles in each recording. Those beyond the lines are left out."
        section.figures.append((caption, partial(_draw_counts, counts, (fewest, most))))


def _draw_counts(counts: pd.Series, limits: tuple[float, float]) -> Figure:
    fig, (ax,) = figure(1)
    ax.hist(counts, np.arange(counts.max() + 1) + 0.5, color=COLOURS[0])
    for limit in limits:
        ax.axvline(max(limit, 0), color="k", ls=":", lw=1)
    ax.set(xlabel="REM cycles", ylabel="Recordings")
    return fig
