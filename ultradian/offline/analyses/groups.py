"""Differences between groups, with one value for each subject."""

import textwrap
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from ultradian.offline.analyses.effects import epsilon_squared, hedges_g
from ultradian.offline.analyses.lids.between_groups import add_lids_between_groups
from ultradian.offline.analyses.section import Section, with_fdr
from ultradian.offline.analyses.sleep.section import add_rhythm_figures
from ultradian.offline.analyses.wording import counted, p_is
from ultradian.offline.figures import COLOURS, as_text, figure

TITLE = "Groups compared"

_WORDS = {
    "group_tests": "Each measure",
    "hedges_g": "Hedges' g",
    "hedges_g_low": "95% interval from",
    "hedges_g_high": "to",
    "epsilon_squared": "Epsilon squared",
}
_COUNTS = ("n_theta", "n_delta", "good_windows")
_LEVEL = 0.05
_TOO_FEW_SUBJECTS = 6  # the least p of three against three is 0.1
_MOST_NAMED = 3
_LETTERS_A_LINE = 30


def _subject_values(by_group: Mapping[str, Sequence[Section]]) -> pd.DataFrame:
    parts = []
    for group, sections in by_group.items():
        for own in (own for own in sections if len(own.metrics)):
            means = own.metrics.drop(columns=list(_COUNTS), errors="ignore").groupby("subject").mean()
            long = means.add_prefix(f"{own.key}.").reset_index().melt("subject", var_name="measure")
            parts.append(long.assign(group=group))
    return pd.concat(parts).dropna() if parts else pd.DataFrame(columns=["measure", "subject", "group"])


def _test(measure: str, samples: Mapping[str, Any]) -> dict[str, Any]:
    values = list(samples.values())
    testable = np.ptp(np.concatenate(values)) > 0 and min(map(len, values)) > 1
    test = stats.mannwhitneyu if len(values) == 2 else stats.kruskal
    return {
        "measure": measure,
        **{f"median {name}": np.median(sample) for name, sample in samples.items()},
        **{f"n {name}": len(sample) for name, sample in samples.items()},
        **(hedges_g(*values) if len(values) == 2 else {"epsilon_squared": epsilon_squared(values)}),
        "p": test(*values).pvalue if testable else np.nan,
    }


def _effect(test: Mapping[str, Any]) -> str:
    if np.isfinite(test.get("hedges_g", np.nan)):
        return "g = {hedges_g:.2f} [{hedges_g_low:.2f}, {hedges_g_high:.2f}]".format_map(test).replace("-", "−")
    if np.isfinite(test.get("epsilon_squared", np.nan)):
        return f"ε² = {test['epsilon_squared']:.2f}"
    return "Too few for an effect size"


def _draw(values: pd.DataFrame, tests: Sequence[Mapping[str, Any]], words: Mapping[str, str]) -> Figure:
    fig, axes = figure(len(tests), 4, 2.4)
    colours = dict(zip(values.group.unique(), cycle(COLOURS), strict=False))
    for ax, test in zip(axes, tests, strict=True):
        heading = words[test["measure"]]
        scale = 100 if "(%)" in heading else 1
        ticks = []
        for place, (group, own) in enumerate(values[values.measure == test["measure"]].groupby("group", sort=False)):
            spread = np.linspace(-0.22, 0.22, len(own) + 2)[1:-1]
            size = 4.5 if len(own) < 40 else 2.5
            ax.plot(place + spread, scale * own.value, "o", color=colours[group], ms=size, alpha=0.7, mew=0)
            ax.plot([place - 0.3, place + 0.3], [scale * own.value.median()] * 2, color="k", lw=1.8)
            ticks.append(f"{as_text(textwrap.fill(str(group), 14))}\nn = {len(own)}")
        ax.set_xticks(range(len(ticks)), ticks, rotation=90 * (len(ticks) > 3))
        title = _effect(test) + (f"\nFDR {p_is(test['p_fdr'])}" if np.isfinite(test["p_fdr"]) else "\n")
        ax.set(title=title, ylabel=as_text(textwrap.fill(heading, _LETTERS_A_LINE)), xlim=(-0.6, len(ticks) - 0.4))
    return fig


def _finding(tests: pd.DataFrame, words: Mapping[str, str]) -> str:
    tested = tests.dropna(subset=["p"]) if len(tests) else tests
    if not len(tested):
        return "The groups cannot be tested: that needs a measure which two subjects or more have in each."
    found = tested[tested.p_fdr < _LEVEL].sort_values("p", kind="stable")
    among = f"of {counted(len(tested), 'measure')}, at a false discovery rate of {_LEVEL:.0%}"
    if not len(found):
        most_subjects = tested.filter(regex="^n ").sum(axis=1).max()
        caution = " With so few subjects, no rank test could show one." if most_subjects <= _TOO_FEW_SUBJECTS else ""
        return f"No difference between the groups is shown in any {among}.{caution}"
    named = [_difference(test, words[test["measure"]]) for test in found.head(_MOST_NAMED).to_dict("records")]
    return f"The groups differ in {len(found)} {among}. The clearest: {'; '.join(named)}."


def _difference(test: Mapping[str, Any], heading: str) -> str:
    medians = {key.removeprefix("median "): value for key, value in test.items() if key.startswith("median ")}
    medians = {group: value for group, value in medians.items() if np.isfinite(value)}
    highest = max(medians, key=medians.__getitem__)
    is_tied = list(medians.values()).count(medians[highest]) > 1
    where = "" if is_tied else f", {'higher' if len(medians) == 2 else 'highest'} in {highest}"
    return f"{heading.split(' (')[0]}{where} ({_effect(test).split(' [')[0]})"


def _of_all_groups(by_group: Mapping[str, Sequence[Section]], name: str) -> pd.DataFrame:
    parts = [
        own.tables[name].assign(group=group) for group, each in by_group.items() for own in each if name in own.tables
    ]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def compare(by_group: Mapping[str, Sequence[Section]]) -> Section:
    sections = [own for each in by_group.values() for own in each]
    words = _WORDS | {f"{own.key}.{name}": own.words.get(name, name) for own in sections for name in own.metrics}
    for group in by_group:
        words |= {f"median {group}": f"Median of {group}", f"n {group}": f"n of {group}"}
    section = Section("groups", TITLE, words)
    section.tables["subject_values"] = values = _subject_values(by_group)
    rows = []
    for measure, own in values.groupby("measure", sort=False):
        samples = {name: sample.to_numpy(float) for name, sample in own.groupby("group", sort=False).value}
        if len(samples) > 1:
            rows.append(_test(measure, samples))
    tests = with_fdr(rows)
    section.show("group_tests", tests)
    section.finding = _finding(tests, words)
    first, second, *others = by_group
    section.notes.append(
        "The false discovery rate (FDR) is held over all measures. "
        + (
            "Tests are Kruskal-Wallis, and ε² is the share of the ranks' variance that lies between groups. "
            "Where only two groups have a measure, they are Mann-Whitney, and g is the later minus the earlier."
            if others
            else f"Tests are Mann-Whitney. Hedges' g is {second} minus {first}, in standard deviations."
        )
    )
    add_rhythm_figures(section, _of_all_groups(by_group, "daily_profile"), _of_all_groups(by_group, "phases"))
    varied = values.groupby("measure").value.nunique() > 1 if rows else {}
    for key, title in {own.key: own.title for own in sections}.items():
        own_tests = [test for test in tests.to_dict("records") if test["measure"].startswith(f"{key}.")]
        drawn = [test for test in own_tests if varied[test["measure"]]]
        caption = f"{title}. One point for each subject that has the measure, and a bar for the group's median."
        if drawn:
            section.figures.append((caption, partial(_draw, values, drawn, words)))
    add_lids_between_groups(section, partial(_of_all_groups, by_group))
    return section
