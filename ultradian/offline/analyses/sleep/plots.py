"""Sleep over the day, in light against dark, and each stage's spectrum. Every subject is drawn."""

from collections.abc import Iterator
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ultradian.offline.analyses.sleep.tables import DELTA, MAIN_STAGES, light_against_dark, with_nrem
from ultradian.offline.analyses.wording import counted, stage_word
from ultradian.offline.figures import COLOURS, DARK_PHASE, STAGE_COLOURS, as_text, figure

_SHARE_LABEL = "Share of scored time (%)"
_HOURS_A_DAY = 24
_HALF_PAIR = 0.24  # how far light and dark lie from their group's place on the axis
_TITLE_LINE_IN = 0.15
_MOST_CLOCK_TICKS = 5
_ROOM_FOR_LEGEND = 1.2


def _groups(table: pd.DataFrame) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """The name, colour and rows of each group and condition."""
    groups = table.groupby(["group", "condition"], sort=False)
    for (keys, own), colour in zip(groups, cycle(COLOURS), strict=False):
        yield as_text(" ".join(keys).strip() or ("no group" if len(groups) > 1 else "")), colour, own


def _plot_day(ax: Any, day: pd.DataFrame, column: str) -> None:
    has_legend = day.subject.nunique() > 1
    hours = np.arange(_HOURS_A_DAY)
    for name, colour, own in _groups(day):
        each = 100 * own.pivot_table(column, "zt", "subject").reindex(hours).astype(float)
        if each.shape[1] > 1:
            ax.plot(hours + 0.5, each, color=colour, lw=0.5, alpha=0.25)
        if each.shape[1]:
            label = f"{name}, n = {each.shape[1]}".lstrip(", ") if has_legend else None
            error = each.sem(axis=1).fillna(0)
            ax.errorbar(hours + 0.5, each.mean(axis=1), error, color=colour, marker="o", ms=2.5, lw=1.3, label=label)
    for _, dark in day[day.phase == "dark"].groupby("zt"):
        ax.axvspan(dark.zt.iloc[0], dark.zt.iloc[0] + 1, color=DARK_PHASE, lw=0, zorder=0)
    if has_legend and ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize=7, ncols=2, loc="upper center", columnspacing=0.8, handlelength=1.2, borderpad=0)
    ax.set_ylim(0, ax.get_ylim()[1] * (_ROOM_FOR_LEGEND if has_legend else 1))
    ax.set(xlabel="Hours since lights on (ZT)", xlim=(0, _HOURS_A_DAY), xticks=range(0, _HOURS_A_DAY + 1, 6))


def _plot_days(axes: list[Any], day: pd.DataFrame) -> None:
    for ax, stage in zip(axes, MAIN_STAGES, strict=False):
        _plot_day(ax, with_nrem(day), f"share_{stage}")
        ax.set_yticks([tick for tick in ax.get_yticks() if tick <= min(100, ax.get_ylim()[1])])
        ax.set(title=stage_word(stage), ylabel=_SHARE_LABEL)


def draw_day(day: pd.DataFrame) -> Figure:
    """Of the table `by_zeitgeber_time`."""
    has_delta = DELTA in day and day[DELTA].notna().any()
    fig, axes = figure(len(MAIN_STAGES) + int(has_delta), 4)
    _plot_days(axes, day)
    if has_delta:
        _plot_day(axes[-1], day, DELTA)
        axes[-1].set(title="NREM delta power", ylabel="Share of its mean (%)")
    return fig


def _effect_lines(phases: pd.DataFrame, stage: str) -> Iterator[str]:
    for name, _, own in _groups(phases):
        tests = light_against_dark(own)
        for test in tests[tests.stage == stage].itertuples() if len(tests) else ():
            text = f"{100 * test.difference:+.1f} points"
            if np.isfinite(test.cohens_dz):
                text += f" [{100 * test.difference_low:.1f}, {100 * test.difference_high:.1f}]"
                text += f", $d_z$ = {test.cohens_dz:.1f}"
            yield (f"{name}: " if name else "") + text.replace("-", "−")


def _plot_pairs(ax: Any, phases: pd.DataFrame, stage: str) -> None:
    ticks = {}
    for place, (name, colour, own) in enumerate(_groups(phases)):
        each = own.pivot(index="phase", columns="subject", values=f"share_{stage}")
        each = 100 * each.reindex(["light", "dark"])
        x = np.array([place - _HALF_PAIR, place + _HALF_PAIR])
        ax.axvspan(place, place + 2 * _HALF_PAIR, color=DARK_PHASE, lw=0, zorder=0)
        ax.plot(x, each, color=colour, marker="o", ms=3, lw=0.7, alpha=0.6)
        ax.plot(x, each.mean(axis=1), "_", color="k", ms=16, mew=1.8)
        for at, phase, count in zip(x, ("Light", "Dark"), each.count(axis=1), strict=True):
            ticks[at] = f"{phase}\nn = {count}"
        ax.annotate(
            name,
            (place, 0),
            (0, -28),
            xycoords=ax.get_xaxis_transform(),
            textcoords="offset points",
            ha="center",
            va="top",
            fontsize=8,
            color=colour,
            fontweight="bold",
        )
    ax.set_xticks(list(ticks), list(ticks.values()))
    ax.tick_params("x", labelsize=7)
    ax.set(xlim=(-0.5, len(ticks) / 2 - 0.5), ylabel=_SHARE_LABEL, ylim=(0, None))
    effects = list(_effect_lines(phases, stage))
    ax.annotate("\n".join(effects), (0.5, 1.02), xycoords="axes fraction", ha="center", va="bottom", fontsize=6.5)
    ax.set_title(f"{stage_word(stage)}, dark minus light", pad=8 + 8 * len(effects))


def draw_light_and_dark(phases: pd.DataFrame, day: pd.DataFrame | None = None) -> Figure:
    """Of the table `by_phase`. With `day`, a second row has the course over the day."""
    has_day = day is not None and len(day) > 0
    groups = len(list(_groups(phases)))
    fig, axes = figure(len(MAIN_STAGES) * (1 + has_day), height=2.7 + _TITLE_LINE_IN * groups)
    fig.set_figwidth(fig.get_figwidth() * max(1, groups / 3))
    for ax, stage in zip(axes, MAIN_STAGES, strict=False):
        _plot_pairs(ax, with_nrem(phases), stage)
    if day is not None and has_day:
        _plot_days(axes[len(MAIN_STAGES) :], day)
    return fig


def _plot_delta_course(ax: Any, hourly: pd.DataFrame) -> None:
    hours = np.arange(len(hourly))
    ax.plot(hours, 100 * hourly[DELTA], marker="o", ms=3, lw=1, color=STAGE_COLOURS["NREM"])
    ax.axhline(100, color="k", ls=":", lw=1)
    step = -(-len(hourly) // _MOST_CLOCK_TICKS)
    ax.set_xticks(hours[::step], hourly.clock[::step])
    ax.set(title="NREM delta power", xlabel="The hour from", ylabel="Share of its mean (%)", ylim=(0, None))


def draw_spectra(spectra: pd.DataFrame, hourly: pd.DataFrame | None = None) -> Figure:
    """With one recording's `hourly` table, its delta power is drawn beside them.

    Several recordings are each scaled to their own mean density, since electrodes and amplifiers differ in gain.
    """
    whole = spectra[spectra.phase == "all"]
    recordings = whole.recording.nunique()
    label = f"Power density ({whole.unit.iloc[0]})".replace("uV^2", "µV²").replace("(unknown)", "(unit unknown)")
    if recordings > 1:
        whole = whole.assign(density=whole.density / whole.groupby("recording").density.transform("mean"))
        label = "Power density / recording's mean"
    fig, (ax, *beside) = figure(1 if hourly is None else 2)
    if hourly is not None:
        _plot_delta_course(beside[0], hourly)
    for stage, own in whole.groupby("stage", sort=False):
        each = own.pivot_table("density", "hz", "recording")
        if recordings > 1:
            ax.plot(each.index, each, color=STAGE_COLOURS[stage], lw=0.4, alpha=0.3)
        size = f"n = {each.shape[1]}" if recordings > 1 else counted(own.windows.iloc[0], "window")
        ax.plot(each.index, each.mean(axis=1), color=STAGE_COLOURS[stage], label=f"{stage_word(stage)}, {size}")
    ax.set(title="Mean spectrum of each stage", xlabel="Frequency (Hz)", ylabel=label, yscale="log", xlim=(0, None))
    return fig
