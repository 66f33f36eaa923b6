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
from ultradian.offline.figures import as_text, figure
from ultradian.offline.reference.fractal import BANDS
from ultradian.stream.stage_names import STAGES

MEASURES = {"hfd": "HFD", **{f"dfa_{band}": f"DFA {band}" for band in BANDS}}
_FACTORS = {"time_of_day": "time of day", "stage": "sleep stage", "condition": "condition"}
_FEWEST_PAIRS = 3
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
    for ax, (measure, name) in zip(axes, MEASURES.items(), strict=True):
        for channel, own in placed.groupby("channel"):
            mean_and_error(ax, own, "place", measure, label=as_text(channel) if ax is axes[0] else None)
        ax.set_xticks(range(len(levels)), map(as_text, levels), rotation=45 * (len(levels) > 4 and factor != "stage"))
        ax.set(title=name, xlabel=_FACTORS[factor].capitalize())
    return fig


def _draw_power(windows: pd.DataFrame) -> Figure:
    fig, axes = figure(3)
    for ax, band in zip(axes, BANDS, strict=True):
        ax.semilogx(windows[f"power_{band}"], windows[f"dfa_{band}"], "o", ms=3, alpha=0.6)
        ax.set(
            title=f"{band.title()}, rho = {spearman(windows[f'power_{band}'], windows[f'dfa_{band}'])['rho']:.2f}",
            xlabel="Power density",
            ylabel="DFA exponent",
        )
    return fig


def analyse(summaries: Sequence[Summary]) -> Section | None:
    parts = [_windows(x) for x in summaries if x.fractal]
    if not parts:
        return None
    section = Section("fractal", "DFA and Higuchi dimension")
    windows = pd.concat(parts, ignore_index=True)
    measures = list(MEASURES)
    section.tables["fractal_windows"] = windows
    section.metrics = windows.groupby("subject", as_index=False)[measures].mean()
    section.results["median"] = windows[measures].median().to_dict()
    section.show("fractal_by_channel", windows.groupby("channel", as_index=False, sort=False)[measures].mean())
    factors = [factor for factor in _FACTORS if windows[factor].nunique() > 1]
    for factor in factors:
        groups = windows.groupby([factor, "channel"], as_index=False)
        section.show(f"fractal_by_{factor}", groups[measures].mean().assign(windows=groups.size()["size"]))
        caption = (
            f"By {_FACTORS[factor]}: mean and standard error, over subjects if there are several and else over windows."
        )
        section.figures.append((caption, partial(_draw_factor, windows, factor)))
    section.show(
        "fractal_paired_tests", with_fdr([row for factor in factors for row in _paired_tests(windows, factor)])
    )
    if "fractal_paired_tests" not in section.tables:
        section.notes.append(
            f"Paired tests need {_FEWEST_PAIRS} subjects who each have two times of day, stages or conditions."
        )
    rows = [
        {"channel": c, "band": band, **spearman(own[f"power_{band}"], own[f"dfa_{band}"])}
        for c, own in windows.groupby("channel")
        for band in BANDS
    ]
    section.show("dfa_against_power", with_fdr([row for row in rows if row["n"]]))
    if len(windows) > 3:
        section.figures.append(("Each window's exponent against its band power.", partial(_draw_power, windows)))
    if (windows.length_s < summaries[0].settings.fractal.window_s).any():
        section.notes.append("A recording under 10 min is one window, with boxes up to a quarter of its length.")
    return section
