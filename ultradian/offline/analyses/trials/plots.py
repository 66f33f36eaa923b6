"""Figures of stimulus against sham."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ultradian.offline.analyses.trials.comparison import FEWEST_SUBJECTS
from ultradian.offline.analyses.wording import stage_word
from ultradian.offline.figures import COLOURS, figure
from ultradian.stream.stage_names import STAGES

_ARM_COLOURS = {"stimulus": COLOURS[0], "sham": "0.45"}
_LONGEST_SHOWN = 0.98  # the quantile of bouts at which their axis ends


def draw_courses(courses: pd.DataFrame, names: Sequence[str], window_s: float) -> Figure:
    fig, axes = figure(len(names), 4)
    for ax, name in zip(axes, names, strict=True):
        ax.axvspan(0, window_s, color="#f3f5f8", lw=0)
        ax.axvline(0, color="k", lw=0.7)
        for arm, colour in _ARM_COLOURS.items():
            own = courses[(courses.measure == name) & (courses.arm == arm)]
            if len(own):
                ax.plot(own.offset_s, own["mean"], color=colour, lw=1.3, label=arm if ax is axes[0] else None)
                low = own["mean"] - own.error
                ax.fill_between(own.offset_s, low, low + 2 * own.error, color=colour, alpha=0.2, lw=0)
        if name in STAGES:
            ax.set(title=stage_word(name), ylabel="Trials in this stage (%)", ylim=(-3, 103))
        else:
            ax.set(title=f"{name.capitalize()} power", ylabel="dB over the time before")
        ax.set(xlabel="Seconds from the onset", xticks=np.arange(-1, 3) * window_s)
    return fig


def _plot_survival(ax: Any, trials: pd.DataFrame) -> None:
    for arm, colour in _ARM_COLOURS.items():
        remaining_s = np.sort(trials.remaining_s[trials.arm == arm].dropna())
        if len(remaining_s):
            going_on = np.linspace(100, 0, len(remaining_s) + 1)
            ax.step(
                np.r_[0, remaining_s], going_on, where="post", color=colour, label=f"{arm} (n = {len(remaining_s)})"
            )
    longest_s = max(1.0, trials.remaining_s.quantile(_LONGEST_SHOWN))
    ax.set(title="All trials", xlabel="Seconds from the onset", ylabel="Bouts that go on (%)", xlim=(0, longest_s))


def draw_bouts(trials: pd.DataFrame, subjects: pd.DataFrame) -> Figure:
    """`subjects` has each one's mean bout length in each arm."""
    has_subjects = len(subjects) >= FEWEST_SUBJECTS
    fig, axes = figure(1 + has_subjects)
    _plot_survival(axes[0], trials)
    if has_subjects:
        means_s = subjects[["sham", "stimulus"]]
        axes[1].plot([0, 1], means_s.T, color="0.6", lw=0.8, marker="o", ms=3)
        axes[1].plot([0, 1], means_s.mean(), color="k", lw=2)
        axes[1].set(title="Each subject, and their mean", ylabel="Mean bout length (s)", xlim=(-0.4, 1.4))
        axes[1].set_xticks([0, 1], list(means_s))
        axes[1].set_ylim(bottom=0)
    return fig
