"""Light against dark (Figs. 3, 11 and 12), as paired tests with one difference for each subject."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from ultradian.offline.analyses.effects import paired_difference
from ultradian.offline.analyses.section import LEVEL, Section, with_fdr
from ultradian.offline.analyses.wording import counted, number, p_is
from ultradian.offline.figures import COLOURS, DARK_PHASE, as_text, figure

MEASURES = ("alpha", "weibull_shape", "weibull_scale_s", "dfa_theta", "dfa_delta", "coupling")
WORDS = {
    "bursts_light_and_dark": "Light and dark",
    "bursts_dark_minus_light": "Dark minus light, paired over subjects",
    "light": "Light",
    "dark": "Dark",
    "difference": "Difference",
    "difference_low": "95% interval from",
    "difference_high": "to",
    "cohens_dz": "Cohen's dz",
    "test": "Test",
}

_FEWEST_SUBJECTS = 3
_FEWEST_FOR_RANKS = 6  # with fewer, no signed-rank test can reach 0.05


def _by_subject(by_phase: pd.DataFrame, measure: str) -> pd.DataFrame:
    """The columns light and dark. A subject's several recordings are averaged."""
    return by_phase.groupby(["subject", "phase"])[measure].mean().unstack()[["light", "dark"]]


def _paired_test(pairs: pd.DataFrame) -> dict[str, Any]:
    """As in the paper, ranks replace the t test where Shapiro and Wilk's test rejects normality."""
    differences = (pairs.dark - pairs.light).to_numpy()
    found = {**pairs.mean(), **paired_difference(differences), "test": "t"}
    if np.isfinite(found["p"]) and len(pairs) >= _FEWEST_FOR_RANKS and stats.shapiro(differences).pvalue < LEVEL:
        return found | {"p": stats.wilcoxon(differences).pvalue, "test": "signed ranks"}
    return found


def _draw(by_phase: pd.DataFrame, tests: Sequence[dict[str, Any]], words: dict[str, str]) -> Figure:
    fig, axes = figure(len(tests), height=2.3)
    for ax, test in zip(axes, tests, strict=True):
        pairs = _by_subject(by_phase[by_phase.condition == test["condition"]], test["measure"]).dropna()
        ax.axvspan(0.5, 1.5, color=DARK_PHASE, lw=0, zorder=0)
        ax.plot([0, 1], pairs.T.to_numpy(), color=COLOURS[0], marker="o", ms=3, lw=0.7, alpha=0.6)
        ax.plot([0, 1], pairs.mean().to_numpy(), "_", color="k", ms=16, mew=1.8)
        ax.set_xticks([0, 1], ["Light", "Dark"])
        title = f"{as_text(test['condition'])} n = {test['n']}, FDR {p_is(test['p_fdr'])}".strip()
        ax.set(title=title, ylabel=words[test["measure"]], xlim=(-0.5, 1.5))
    return fig


def _finding(tests: Sequence[dict[str, Any]], words: dict[str, str]) -> str:
    differing = [test for test in tests if test["p_fdr"] < LEVEL]
    if not differing:
        return f" No difference between light and dark is shown in {counted(len(tests), 'paired test')}."
    clearest = min(differing, key=lambda test: test["p"])
    under = f" under {clearest['condition']}" if clearest["condition"] else ""
    return (
        f" Light and dark differ in {len(differing)} of {counted(len(tests), 'paired test')}. The clearest{under}: "
        f"{words[clearest['measure']]}, {number(clearest['light'])} in the light and {number(clearest['dark'])} in "
        f"the dark (FDR {p_is(clearest['p_fdr'])})."
    )


def add_paired_tests(section: Section, by_phase: pd.DataFrame) -> None:
    """`by_phase` has a row for each recording and phase. Conditions are tested apart."""
    words = dict(section.words)
    rows = []
    lacking: dict[str, list[str]] = {}
    for condition, own in by_phase.groupby("condition", sort=False):
        for measure in MEASURES:
            each = _by_subject(own, measure)
            pairs = each.dropna()
            for subject in each.index.difference(pairs.index):
                lacking.setdefault(f"{subject} {condition}".strip(), []).append(words[measure])
            if len(pairs) >= _FEWEST_SUBJECTS:
                rows.append({"condition": condition, "measure": measure, **_paired_test(pairs)})
    tests = with_fdr(rows)
    made = tests.dropna(subset="p").to_dict("records") if rows else []
    if not made:
        section.notes.append(
            f"Paired tests of light against dark need {_FEWEST_SUBJECTS} subjects with enough bursts in both."
        )
        return
    section.show("bursts_dark_minus_light", tests)
    section.finding += _finding(made, words)
    names = [name if len(own) == len(MEASURES) else f"{name} ({'; '.join(own)})" for name, own in lacking.items()]
    section.name_left_out(names, "of dark minus light, for lack of enough bursts in both")
    caption = "Light against dark: one line for each subject, and a bar for their mean."
    section.figures.append((caption, partial(_draw, by_phase, made, words)))
