"""Differences between groups, with one value for each subject."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from ultradian.offline.analyses.section import Section, with_fdr
from ultradian.offline.figures import as_text, figure

_COUNTS = ("n_theta", "n_delta", "good_windows")


def _draw(values: pd.DataFrame, measures: Sequence[str]) -> Figure:
    fig, axes = figure(len(measures), 4, 2.3)
    for ax, measure in zip(axes, measures, strict=True):
        groups = values[values.measure == measure].groupby("group").value
        ax.boxplot([own for _, own in groups], tick_labels=[as_text(name) for name, _ in groups], showfliers=False)
        for place, (_, own) in enumerate(groups, 1):
            ax.plot(place + np.linspace(-0.12, 0.12, len(own)), own, "o", ms=2.5, alpha=0.5)
        ax.set(title=measure)
    return fig


def compare(by_group: Mapping[str, Sequence[Section]]) -> Section:
    section = Section("groups", "Groups compared")
    parts = []
    for group, sections in by_group.items():
        for own in (own for own in sections if len(own.metrics)):
            means = (
                own.metrics.drop(columns=list(_COUNTS), errors="ignore")
                .groupby("subject")
                .mean()
                .add_prefix(f"{own.key}.")
            )
            parts.append(means.reset_index().melt("subject", var_name="measure").assign(group=group))
    section.tables["subject_values"] = values = (
        pd.concat(parts).dropna() if parts else pd.DataFrame(columns=["measure"])
    )
    rows = []
    for measure, own in values.groupby("measure", sort=False):
        samples = {name: sample.to_numpy(float) for name, sample in own.groupby("group").value}
        if len(samples) > 1:
            testable = own.value.nunique() > 1 and min(map(len, samples.values())) > 1
            test = stats.mannwhitneyu if len(samples) == 2 else stats.kruskal
            medians = {f"median {name}": np.median(sample) for name, sample in samples.items()}
            rows.append({"measure": measure, **medians, "p": test(*samples.values()).pvalue if testable else np.nan})
    section.show("group_tests", with_fdr(rows))
    section.notes.append(
        "Mann-Whitney tests for two groups and Kruskal-Wallis for more, "
        "with the false discovery rate held over all measures."
    )
    if rows:
        section.figures.append(
            ("One point for each subject.", partial(_draw, values, [row["measure"] for row in rows]))
        )
    return section
