"""Waking values beside the paper's resting adults, and beside white noise."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ultradian.offline.analyses.effects import paired_difference
from ultradian.offline.analyses.fractal.anova import FEWEST_SUBJECTS
from ultradian.offline.analyses.fractal.windows import FRACTAL
from ultradian.offline.analyses.section import Section, with_fdr
from ultradian.offline.analyses.summary import Summary
from ultradian.offline.analyses.wording import counted
from ultradian.offline.figures import COLOURS, as_text, figure
from ultradian.online.settings import Settings

WORDS = {
    "fractal_against_paper": "Awake, over channels and windows, beside the paper's resting adults",
    "percentile_5": "5th percentile",
    "percentile_95": "95th",
    "paper_5": "Paper's 5th",
    "paper_95": "Paper's 95th",
    "share_inside": "Inside the paper's (%)",
    "dfa_against_noise": "Each subject's mean exponent against that of white noise",
    "noise": "White noise",
}
PAPER_RANGES = {"hfd": (1.44, 1.69), "dfa_theta": (0.53, 0.74), "dfa_alpha": (0.57, 0.86), "dfa_beta": (0.57, 0.85)}
WHITE_NOISE = {"dfa_theta": 0.518, "dfa_alpha": 0.513, "dfa_beta": 0.504}  # over 0.5, for the filters' own memory
FEWEST_CHANNELS = 8  # for a map, and for their mean to serve as a reference

_PAPERS_SETTINGS = Settings().fractal
_MOST_POINTS_DRAWN = 400


def _has_the_papers_settings(summary: Summary) -> bool:
    return summary.settings.fractal == _PAPERS_SETTINGS


def _obstacle(summary: Summary, own: pd.DataFrame) -> str | None:
    """What keeps a recording from being compared."""
    if own.channel.nunique() < FEWEST_CHANNELS:
        return f"for lack of {FEWEST_CHANNELS} channels to average"
    if sum(remark.startswith("bipolar") for remark in own.placement) > len(own) / 2:
        return "since bipolar leads have no common average"
    if summary.settings.eeg.reference != "average":
        return "which needs --eeg-reference average"
    if not _has_the_papers_settings(summary):
        return "for other fractal settings than its"
    return None if own.may_be_awake.any() else "for lack of a window that is not sleep"


def _range_rows(windows: pd.DataFrame) -> Iterator[dict[str, Any]]:
    for condition, own in windows.groupby(windows.condition.fillna(""), sort=False):
        for measure, (low, high) in PAPER_RANGES.items():
            values = own[measure].dropna()
            yield {
                "condition": condition or None,
                "measure": measure,
                "median": values.median(),
                "percentile_5": values.quantile(0.05),
                "percentile_95": values.quantile(0.95),
                "paper_5": low,
                "paper_95": high,
                "share_inside": values.between(low, high).mean(),
            }


def _draw(windows: pd.DataFrame) -> Figure:
    rng = np.random.default_rng(0)
    conditions = list(windows.groupby(windows.condition.fillna(""), sort=False))
    fig, axes = figure(len(FRACTAL), 4, 2.3)
    for ax, (measure, name) in zip(axes, FRACTAL.items(), strict=True):
        ax.axhspan(*PAPER_RANGES[measure], color="0.92", lw=0)
        for place, (_, own) in enumerate(conditions):
            shown = own[measure].sample(min(len(own), _MOST_POINTS_DRAWN), random_state=0)
            ax.plot(place + rng.uniform(-0.2, 0.2, len(shown)), shown, ".", color=COLOURS[0], ms=4, alpha=0.6, mew=0)
            ax.plot([place - 0.3, place + 0.3], [own[measure].median()] * 2, color="k", lw=1.8)
        ax.set_xticks(range(len(conditions)), [as_text(condition) for condition, _ in conditions])
        ax.set(ylabel=name, xlim=(-0.6, len(conditions) - 0.4))
    return fig


def add_paper_ranges(section: Section, summaries: Sequence[Summary], windows: pd.DataFrame) -> None:
    """The reference moves every measure, so only the paper's own, the common average, can be compared."""
    if windows.groupby("recording").channel.nunique().max() < FEWEST_CHANNELS:
        return
    windows = windows.assign(may_be_awake=windows.stage.isna() | (windows.stage == "W"))
    left_out: dict[str, list[str]] = {}
    for summary, (name, own) in zip(summaries, windows.groupby("recording", sort=False), strict=True):
        if obstacle := _obstacle(summary, own):
            left_out.setdefault(obstacle, []).append(name)
    for obstacle, names in left_out.items():
        whom = "all" if len(names) == len(summaries) > 1 else ", ".join(names)
        section.notes.append(f"Left out of the comparison with the paper's resting adults, {obstacle}: {whom}.")
    comparable = windows[windows.may_be_awake & ~windows.recording.isin([*chain(*left_out.values())])]
    if not len(comparable):
        return
    table = pd.DataFrame(_range_rows(comparable))
    section.show("fractal_against_paper", table)
    inside = table["median"].between(table.paper_5, table.paper_95).sum()
    section.finding += f" The range of the paper's adults holds {inside} of {counted(len(table), 'waking median')}."
    caption = (
        "Windows that are not sleep, on the average reference: a point for each channel, and a bar for the median. "
        "The 5th to 95th percentile of the paper's resting adults is shaded."
    )
    section.figures.append((caption, partial(_draw, comparable)))


def add_noise_tests(section: Section, summaries: Sequence[Summary], windows: pd.DataFrame) -> None:
    """The paper tests against 0.5, which noise itself exceeds. Its exponents are known for the default settings."""
    is_whole = (windows.length_s == _PAPERS_SETTINGS.window_s).all()
    if not (is_whole and all(map(_has_the_papers_settings, summaries))):
        return
    rows = []
    for condition, own in windows.groupby(windows.condition.fillna(""), sort=False):
        for measure, noise in WHITE_NOISE.items():
            means = own.groupby("subject")[measure].mean().dropna()
            if len(means) >= FEWEST_SUBJECTS:
                head = {"condition": condition or None, "measure": measure, "n": len(means), "mean": means.mean()}
                rows.append(head | {"noise": noise, "p": paired_difference(means.to_numpy() - noise)["p"]})
    section.show("dfa_against_noise", with_fdr(rows))
