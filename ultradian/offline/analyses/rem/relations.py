"""What a REM bout says of the interval after it, and propensity of the next bout: the paper's Figures 2 and 6."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ultradian.offline.analyses.rem.selections import FEWEST_CYCLES_SHOWN, OURS, PAPERS, Selections
from ultradian.offline.analyses.section import LEVEL, Section, line
from ultradian.offline.analyses.wording import p_is
from ultradian.offline.figures import figure

WORDS = {
    "interval_against_bout": "Inter-REM interval (s) against the REM bout before it (s)",
    "bout_against_propensity": "Length of a REM bout (s) against the propensity at its onset, where that is rising",
    "selection": "Selection",
}

_BOXES = 5
_FEWEST_FOR_BOXES = 50


def _interval_line(cycles: pd.DataFrame) -> dict[str, float]:
    return line(cycles.rem_pre_s, cycles.irem_s)


def _bout_line(cycles: pd.DataFrame) -> dict[str, float]:
    return line(cycles.p_at_onset, cycles.rem_post_s)


def add_relations(section: Section, selections: Selections) -> None:
    """The two results that pool light and dark stay off the page."""
    kept = selections.ours()
    section.results["irem_against_rem_pre"] = _interval_line(kept)
    section.results["rem_post_against_propensity"] = _bout_line(kept[kept.rising])
    section.off_page |= {"irem_against_rem_pre", "rem_post_against_propensity"}

    intervals: list[dict[str, Any]] = []
    bouts: list[dict[str, Any]] = []
    for own in selections.by_phase():
        ours = own.ours()
        if len(ours) < FEWEST_CYCLES_SHOWN:
            section.notes.append(
                f"Distributions and correlations need {FEWEST_CYCLES_SHOWN} finished cycles with no wake of 2 min, "
                f"and{own.in_phase or ' here'} there {'is' if len(ours) == 1 else 'are'} {len(ours) or 'none'}."
            )
            continue
        for name, cycles in ((OURS, ours), (PAPERS, own.papers_slope())):
            intervals.append({"phase": own.phase, "selection": name} | _interval_line(cycles))
        for name, cycles in ((OURS, ours.query("rising")), (PAPERS, own.papers_pooled().query("rising_from_lowest"))):
            bouts.append({"phase": own.phase, "selection": name} | _bout_line(cycles))
        caption = f"The {len(ours):,} finished cycles{own.in_phase} that have NREM and no wake of 2 min."
        section.figures.append((caption, partial(_draw, ours, own.species)))
    if intervals:
        section.notes.append(
            "Our selection is the finished cycles with some NREM and no long wake. The paper's is the one behind its "
            "own figure for that result, which may take unfinished cycles, or count wake in all and not in a row."
        )
    for name, rows in (("interval_against_bout", intervals), ("bout_against_propensity", bouts)):
        section.show(name, pd.DataFrame([row for row in rows if row["n"] >= FEWEST_CYCLES_SHOWN]))


def relations_finding(section: Section) -> str:
    """What our selection shows of the two relations."""
    sentences = []
    for name, subject, longer, shorter in (
        ("interval_against_bout", "A longer bout", "precedes a longer interval", "precedes a shorter interval"),
        ("bout_against_propensity", "A higher propensity", "goes with a longer bout", "goes with a shorter bout"),
    ):
        fits = [fit for fit in section.results.get(name, []) if fit["selection"] == OURS and fit["p"] < LEVEL]
        for verb, sign in ((longer, 1), (shorter, -1)):
            found = [
                f"r = {fit['r']:.2f}".replace("-", "−") + (f" in the {fit['phase']}" if fit["phase"] else "")
                for fit in fits
                if sign * fit["r"] > 0
            ]
            if found:
                sentences.append(f"{subject} {verb} ({', '.join(found)}).")
    return " ".join(sentences)


def _draw(kept: pd.DataFrame, species: str) -> Figure:
    unit, unit_s = ("min", 60) if species == "human" else ("s", 1)
    rising = kept[kept.rising]
    next_bout = rising.rem_post_s / unit_s
    has_boxes = len(rising) >= _FEWEST_FOR_BOXES and rising.p_at_onset.nunique() > _BOXES
    fig, axes = figure(3 if has_boxes else 2)
    _scatter(axes[0], kept.rem_pre_s / unit_s, kept.irem_s / unit_s)
    axes[0].set(xlabel=f"Last REM bout ({unit})", ylabel=f"Inter-REM interval ({unit})")
    _scatter(axes[1], rising.p_at_onset, next_bout)
    axes[1].set(xlabel="Propensity at onset, trough to peak", ylabel=f"Next REM bout ({unit})")
    if has_boxes:
        fifths = pd.qcut(rising.p_at_onset, _BOXES, labels=False, duplicates="drop")
        boxes = [own for _, own in next_bout.groupby(fifths)]
        axes[2].boxplot(boxes, medianprops={"color": "k"}, flierprops={"ms": 2})
        axes[2].set_xticklabels([f"{median:.2g}" for median in rising.p_at_onset.groupby(fifths).median()])
        axes[2].set(xlabel="Propensity at onset, in fifths: median", ylabel=f"Next REM bout ({unit})")
    return fig


def _scatter(ax: Axes, x: pd.Series, y: pd.Series) -> None:
    fit = line(x, y)
    if fit["n"] < FEWEST_CYCLES_SHOWN:
        return
    ends = np.array([x.min(), x.max()], float)
    ax.plot(x, y, "o", ms=3, alpha=float(np.clip(8 / np.sqrt(len(x)), 0.15, 1)), mew=0)
    ax.plot(ends, fit["intercept"] + fit["slope"] * ends, "k", lw=1)
    ax.set_title(f"r = {fit['r']:.2f}, {p_is(fit['p'])}, n = {fit['n']}")
