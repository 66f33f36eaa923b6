"""DFA and Higuchi dimension by time of day and by condition (Croce et al. 2018)."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from ultradian.offline.analyses.section import Section, mean_and_error, spearman, with_fdr
from ultradian.offline.analyses.summary import Summary
from ultradian.offline.analyses.wording import counted, stage_word
from ultradian.offline.figures import as_text, figure
from ultradian.offline.reference.fractal import BANDS
from ultradian.stream.stage_names import STAGES

TITLE = "DFA and Higuchi dimension"
MEASURES = {"hfd": "Higuchi dimension", **{f"dfa_{band}": f"DFA exponent of {band}" for band in BANDS}}
WORDS = {
    **MEASURES,
    "fractal_by_channel": "Mean of each channel",
    "fractal_by_time_of_day": "By time of day",
    "fractal_by_stage": "By sleep stage",
    "fractal_by_condition": "By condition",
    "fractal_paired_tests": "Paired t tests over subjects",
    "dfa_against_power": "DFA exponent against band power",
    "time_of_day": "Time of day (h)",
    "windows": "Windows",
    "band": "Band",
    "factor": "By",
    "first": "First",
    "second": "Second",
    "difference": "Second minus first",
}
_FACTORS = {"time_of_day": "time of day", "stage": "sleep stage", "condition": "condition"}
_FEWEST_PAIRS = 3
_FEWEST_WINDOWS_DRAWN = 8
_MOST_CHANNELS_DRAWN = 6


def _windows(x: Summary) -> pd.DataFrame:
    table = pd.DataFrame(x.fractal)
    hours = x.hours((table.t - table.length_s / 2).to_numpy()) // 3 * 3
    seen = x.epochs.at(
        table.t.to_numpy()[:, None] - np.linspace(0.005, 0.995, 100) * table.length_s.to_numpy()[:, None]
    )
    # A window belongs to a stage that fills at least half of it.
    commonest = [max(STAGES, key=row.count) for row in seen.tolist()]
    stages = [
        name if name != "unscored" and np.mean(row == name) >= 0.5 else None
        for name, row in zip(commonest, seen, strict=True)
    ]
    factors = {
        "time_of_day": [f"{h:02.0f}-{h + 3:02.0f}" for h in hours],
        "stage": stages,
        "condition": x.condition or None,
    }
    return table.assign(subject=x.subject, **factors)


def _paired_tests(windows: pd.DataFrame, factor: str) -> Iterator[dict[str, Any]]:
    for channel, own in windows.groupby("channel"):
        for measure in MEASURES:
            means = own.pivot_table(measure, "subject", factor)
            for first, second in combinations(means.columns, 2):
                d = (means[second] - means[first]).dropna()
                if len(d) >= _FEWEST_PAIRS and d.std() > 1e-12:
                    head = {"factor": factor, "channel": channel, "measure": measure, "first": first, "second": second}
                    yield head | {"n": len(d), "difference": d.mean(), "p": stats.ttest_1samp(d, 0).pvalue}


def _draw_factor(windows: pd.DataFrame, factor: str) -> Figure:
    fig, axes = figure(4, 4, 2.5)
    levels = [
        level
        for level in (STAGES if factor == "stage" else dict.fromkeys(windows[factor].dropna()))
        if level in set(windows[factor])
    ]
    many = windows.channel.nunique() > _MOST_CHANNELS_DRAWN
    placed = windows.assign(
        place=windows[factor].map({level: i for i, level in enumerate(levels)}),
        channel="all channels" if many else windows.channel,
    )
    if placed.subject.nunique() > 1:
        placed = placed.groupby(["subject", "channel", "place"], as_index=False)[list(MEASURES)].mean()
    sizes = placed.groupby("place")["t" if "t" in placed else "subject"].nunique()
    ticks = [
        f"{as_text(stage_word(level) if factor == 'stage' else level)}\n({sizes[place]})"
        for place, level in enumerate(levels)
    ]
    for ax, (measure, name) in zip(axes, MEASURES.items(), strict=True):
        for channel, own in placed.groupby("channel"):
            mean_and_error(ax, own, "place", measure, label=as_text(channel) if ax is axes[0] else None, ms=4)
        ax.plot(placed.place + 0.12, placed[measure], ".", color="0.35", ms=4, alpha=0.6, mew=0)
        ax.set_xticks(range(len(levels)), ticks, rotation=90 * (len(levels) > 5 and factor != "stage"))
        ax.set(ylabel=name, xlabel=f"{WORDS.get(factor, _FACTORS[factor].capitalize())}, with n")
    return fig


def _draw_power(windows: pd.DataFrame, unit: str) -> Figure:
    fig, axes = figure(3)
    for ax, band in zip(axes, BANDS, strict=True):
        ax.semilogx(windows[f"power_{band}"], windows[f"dfa_{band}"], "o", ms=3, alpha=0.6)
        ax.set(
            title=f"{band.title()}, rho = {spearman(windows[f'power_{band}'], windows[f'dfa_{band}'])['rho']:.2f}",
            xlabel=f"Power density ({unit})",
            ylabel="DFA exponent",
        )
    return fig


def _finding(windows: pd.DataFrame) -> str:
    medians = windows[list(MEASURES)].median().dropna()
    values = [f"{medians[f'dfa_{band}']:.2f} in {band}" for band in BANDS if f"dfa_{band}" in medians]
    text = f"Over {counted(len(windows), 'window')} of {windows.length_s.max() / 60:.3g} min, "
    text += f"the median Higuchi dimension is {windows.hfd.median():.2f}"
    text += f", and the DFA exponent {', '.join(values)} (0.5 is noise with no memory)." if values else "."
    stages = windows.groupby("stage")
    by_stage = stages.hfd.mean()[stages.t.count() >= _FEWEST_PAIRS].dropna().rename(stage_word)
    if len(by_stage) > 1:
        text += (
            f" The dimension is highest in {by_stage.idxmax()} ({by_stage.max():.2f}) "
            f"and lowest in {by_stage.idxmin()} ({by_stage.min():.2f})."
        )
    return text


def analyse(summaries: Sequence[Summary]) -> Section:
    parts = [_windows(x) for x in summaries]
    section = Section("fractal", TITLE, WORDS, off_page={"median"})
    windows = pd.concat(parts, ignore_index=True)
    measures = list(MEASURES)
    section.finding = _finding(windows)
    can_be_drawn = len(windows) >= _FEWEST_WINDOWS_DRAWN
    section.tables["fractal_windows"] = windows
    section.metrics = windows.groupby("subject", as_index=False)[measures].mean()
    section.results["median"] = windows[measures].median().to_dict()
    section.show("fractal_by_channel", windows.groupby("channel", as_index=False, sort=False)[measures].mean())
    factors = [factor for factor in _FACTORS if windows[factor].nunique() > 1]
    for factor in factors:
        groups = windows.groupby([factor, "channel"], as_index=False)
        means = groups[measures].mean().assign(windows=groups.size()["size"])
        section.show(f"fractal_by_{factor}", means, on_page=can_be_drawn or factor == "condition")
        unit = "subject" if windows.subject.nunique() > 1 else "window"
        caption = f"By {_FACTORS[factor]}: mean and standard error, beside a point for each {unit}."
        if factor == "stage":
            caption += " A window belongs to a stage that fills half of it, and others are left out."
        if can_be_drawn:
            section.figures.append((caption, partial(_draw_factor, windows, factor)))
    section.show(
        "fractal_paired_tests", with_fdr([row for factor in factors for row in _paired_tests(windows, factor)])
    )
    if "fractal_paired_tests" not in section.tables and len(summaries) > 1:
        section.notes.append(
            f"Paired tests need {_FEWEST_PAIRS} subjects who each have two times of day, stages or conditions."
        )
    rows = [
        {"channel": c, "band": band, **spearman(own[f"power_{band}"], own[f"dfa_{band}"])}
        for c, own in windows.groupby("channel")
        for band in BANDS
    ]
    section.show("dfa_against_power", with_fdr([row for row in rows if row["n"]]))
    if can_be_drawn:
        unit = "µV²/Hz" if all(x.eeg_unit for x in summaries) else "unit unknown"
        section.figures.append(("Each window's exponent against its band power.", partial(_draw_power, windows, unit)))
    if (windows.length_s < summaries[0].settings.fractal.window_s).any():
        section.notes.append("A recording under 10 min is one window, with boxes up to a quarter of its length.")
    return section
