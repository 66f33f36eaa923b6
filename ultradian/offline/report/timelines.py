"""Figures along a recording's clock: its hypnogram, its activity, its measures, and many hypnograms in a stack."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, Locator

from ultradian.offline.analyses.summary import Summary, names_of
from ultradian.offline.analyses.wording import stage_word
from ultradian.offline.figures import COLOURS, DARK_PHASE, STAGE_COLOURS, as_text, strips
from ultradian.offline.hypnograms import spans
from ultradian.offline.reference import rem
from ultradian.offline.reference.fractal import BANDS
from ultradian.online.summary.bouts import find_bouts
from ultradian.online.summary.periods import DAY_S, HOUR_S, find_periods
from ultradian.stream.stage_names import STAGES, UNSCORED
from ultradian.stream.timing.zones import find_zone

_BOTTOM_TO_TOP = ("N3", "N2", "N1", "NREM", "REM", "W", UNSCORED)
_TICK_STEPS_S = (10, 30, *(60 * n for n in (1, 2, 5, 10, 15, 30)), *(HOUR_S * n for n in (1, 2, 3, 6, 12)))
_TICKS_AN_INCH = 1.3
_MOST_BOUTS_JOINED = 600  # with more, the lines between them would fill the figure
_STACK_COLUMNS = 1500
_ROW_IN = 0.19
_THINNEST_ROW_IN = 0.01  # over a pixel, so that no recording drops out
_UNNAMED_ROWS_IN = 5.5
_MOST_ROWS_NAMED = 48


class _ClockTicks(Locator):
    """Round times of day, as many as the axis has room for. The axis is in seconds from a recording's start."""

    def __init__(self, summary: Summary, ax: Any) -> None:
        self._summary = summary
        self._ax = ax

    def __call__(self) -> list[float]:
        low, high = self._ax.get_xlim()
        least_s = (high - low) / (self._ax.figure.get_figwidth() * _TICKS_AN_INCH)
        step_s = next((step for step in _TICK_STEPS_S if step >= least_s), DAY_S * np.ceil(least_s / DAY_S))
        first = self._summary.moment(low)
        since_midnight_s = (first - first.replace(hour=0, minute=0, second=0, microsecond=0)).total_seconds()
        ticks = np.arange(low - since_midnight_s, high + 1e-6, step_s)
        return ticks[ticks >= low - 1e-6].tolist()


def _use_clock(axes: Sequence[Any], summary: Summary, start_s: float, end_s: float) -> None:
    """Labels the shared axis with local times, and shades the dark phase."""
    settings = summary.settings
    span_s = end_s - start_s
    form = "%H:%M:%S" if span_s < 6 * 60 else "%H:%M" if span_s <= DAY_S else "%H:%M\n%d %b"
    axes[-1].xaxis.set_major_locator(_ClockTicks(summary, axes[-1]))
    axes[-1].xaxis.set_major_formatter(FuncFormatter(lambda t, _: summary.moment(t + 0.5).strftime(form)))
    axes[-1].set(xlim=(start_s, end_s), xlabel=f"Clock time ({settings.timezone})")
    periods = find_periods(start_s, end_s, summary.start, find_zone(settings.timezone), settings.lights)
    dark = [(period.start_s, period.end_s - period.start_s) for period in periods if period.phase == "dark"]
    for ax in axes if dark else ():
        ax.broken_barh(dark, (0, 1), transform=ax.get_xaxis_transform(), color=DARK_PHASE, lw=0, zorder=0, aa=False)


def _extent_s(summary: Summary) -> tuple[float, float]:
    edges_s = []
    if summary.stages:
        edges_s += [summary.stage_origin_s, summary.epochs.ends_s[-1]]
    if len(summary.delta):
        edges_s += [summary.window_starts_s[0], summary.window_starts_s[-1] + summary.settings.windows.length_s]
    if summary.bins:
        edges_s += [summary.bins["t"][0] - summary.settings.lids.bin_s, summary.bins["t"][-1]]
    return min(edges_s, default=0.0), max(edges_s, default=1.0)


def _plot_hypnogram(ax: Any, summary: Summary) -> None:
    epochs = summary.epochs
    starts_s = (epochs.ends_s - epochs.durations_s).tolist()
    bouts = find_bouts(zip(starts_s, summary.durations_s, summary.stages, strict=True))
    names = [stage for stage in _BOTTOM_TO_TOP if stage in summary.statistics["share"] or stage in summary.stages]
    rows = {stage: row for row, stage in enumerate(names)}
    if len(bouts) <= _MOST_BOUTS_JOINED:
        edges_s = [*(bout.start_s for bout in bouts), bouts[-1].end_s]
        levels = [np.nan if bout.stage == UNSCORED else rows[bout.stage] for bout in bouts]
        ax.stairs(levels, edges_s, baseline=None, color="0.6", lw=0.5)
    for stage, row in rows.items():
        own = [(bout.start_s, bout.duration_s) for bout in bouts if bout.stage == stage]
        colour = "0.5" if stage == UNSCORED else STAGE_COLOURS[stage]  # darker than the dark phase behind it
        ax.broken_barh(own, (row - 0.25, 0.5), color=colour, lw=0.1, zorder=2)
    ax.set(yticks=range(len(names)), yticklabels=map(stage_word, names), ylim=(-0.6, len(names) - 0.2))
    corrected = [(start_s, end_s - start_s) for start_s, end_s, _ in summary.logbook.corrected]
    if corrected:
        ax.broken_barh(corrected, (len(names) - 0.5, 0.15), color="k", lw=0.8)


def _plot_marks(ax: Any, summary: Summary) -> None:
    """The lights marks, and a number for each note."""
    logbook = summary.logbook
    style = {"xycoords": ax.get_xaxis_transform(), "va": "bottom", "fontsize": 8}
    for t, word, side in ((logbook.lights_off_s, "Lights off", "left"), (logbook.lights_on_s, "Lights on", "right")):
        if t is not None:
            ax.axvline(t, color="k", ls="--", lw=0.9)
            ax.annotate(word, (t, 1.1 if logbook.notes else 1), ha=side, **style)
    for count, (t, _) in enumerate(logbook.notes, 1):
        ax.axvline(t, color="0.3", ls=":", lw=0.7)
        ax.annotate(str(count), (t, 1), ha="center", fontweight="bold", **style)


def _plot_activity(ax: Any, summary: Summary) -> None:
    bin_s = summary.settings.lids.bin_s
    edges_s = np.r_[summary.bins["t"][0] - bin_s, summary.bins["t"]]
    counts = np.nan_to_num(summary.bins["counts"])
    ax.stairs(counts, edges_s, fill=True, color="0.3", zorder=2)
    for first, stop in summary.bouts:
        ax.axvspan(edges_s[first], edges_s[stop], color=STAGE_COLOURS["N1"], alpha=0.5, lw=0)
    for first, stop in spans(summary.bins["off_wrist"] | np.isnan(summary.bins["counts"])):
        ax.axvspan(edges_s[first], edges_s[stop], fill=False, hatch="////", color="0.6", lw=0)
    ax.set(ylabel=f"Activity\n(counts in {bin_s / 60:g} min)", ylim=(0, max(1.0, 1.05 * counts.max())))


def _plot_bad_eeg(ax: Any, summary: Summary) -> None:
    starts_s = summary.window_starts_s
    window_s = summary.settings.windows.length_s
    bad = [(starts_s[first], (stop - first) * window_s) for first, stop in spans(np.isnan(summary.delta))]
    ax.broken_barh(bad, (0, 1), color=COLOURS[5], lw=0.3, zorder=2)
    ax.set(ylim=(0, 1), yticks=[0.5], yticklabels=["Bad EEG"])
    ax.tick_params("y", length=0)


def plot_on_clock(ax: Any, summary: Summary) -> None:
    """The hypnogram alone, on axes that someone else has made."""
    _plot_hypnogram(ax, summary)
    _plot_marks(ax, summary)
    _use_clock([ax], summary, *_extent_s(summary))


def draw_night(summary: Summary) -> Figure:
    """The hypnogram, the stretches of bad EEG and the activity, as far as there are any."""
    panels = [
        (plot, height_in)
        for plot, height_in, is_wanted in (
            (_plot_hypnogram, 1.7, summary.is_scored or not summary.bins),
            (_plot_bad_eeg, 0.15, np.isnan(summary.delta).any()),
            (_plot_activity, 1.1 if summary.is_scored else 1.7, summary.bins),
        )
        if is_wanted
    ]
    fig, axes = strips([height_in for _, height_in in panels])
    for ax, (plot, _) in zip(axes, panels, strict=True):
        plot(ax, summary)
    _plot_marks(axes[0], summary)
    _use_clock(axes, summary, *_extent_s(summary))
    return fig


def _legend_above(ax: Any, columns: int) -> None:
    ax.legend(ncols=columns, fontsize=7, loc="lower right", bbox_to_anchor=(1, 0.92), columnspacing=1)


def _plot_rem_chance(ax: Any, summary: Summary) -> None:
    rows = rem.rem(summary.epochs, summary.start, summary.settings)
    live = pd.DataFrame([row for row in rows if row["kind"] == "propensity"])
    ax.plot(live.t, 100 * live.p.astype(float), lw=1.2, label="the paper's propensity")
    ax.plot(live.t, 100 * live.forecast.astype(float), lw=0.8, label="forecast")
    ax.set(ylabel="Chance of REM\nin 30 s (%)", ylim=(0, None))
    _legend_above(ax, 2)


def _plot_ratio(ax: Any, summary: Summary) -> None:
    window_s = summary.settings.windows.length_s
    ratios = summary.ratios[f"{window_s:g}"]
    ax.semilogy(summary.eeg_origin_s + window_s * (np.arange(len(ratios)) + 0.5), ratios, lw=0.3)
    ax.axhline(1, color="k", ls=":", lw=1)
    ax.set(ylabel="Theta / delta\npower")


def _fractal_means(summary: Summary) -> pd.DataFrame:
    """Over the channels, by each window's middle."""
    windows = pd.DataFrame(summary.fractal).drop(columns="channel")
    return windows.groupby(windows.t - windows.length_s / 2).mean()


def _plot_dfa(ax: Any, summary: Summary) -> None:
    means = _fractal_means(summary)
    for band in BANDS:
        ax.plot(means[f"dfa_{band}"], marker=".", lw=1, label=band)
    ax.set(ylabel="DFA\nexponent")
    _legend_above(ax, len(BANDS))


def _plot_hfd(ax: Any, summary: Summary) -> None:
    ax.plot(_fractal_means(summary).hfd, marker=".", lw=1)
    ax.set(ylabel="Higuchi\ndimension")


def _plot_lids(ax: Any, summary: Summary) -> None:
    ax.plot(summary.bins["t"] - summary.settings.lids.bin_s / 2, summary.bins["lids"], lw=1)
    ax.set(ylabel="LIDS\n(100 is still)", ylim=(0, 105))


def measure_plots(summary: Summary) -> list[Any]:
    """The plots of the measures that have a course to show."""
    has_fractal = len(set(summary.fractal.get("t", ()))) > 2
    wanted = (
        (_plot_rem_chance, summary.epochs.nrem.sum() > 2),
        (_plot_ratio, np.isfinite(summary.delta).sum() > 2 and summary.ratios),
        (_plot_dfa, has_fractal),
        (_plot_hfd, has_fractal),
        (_plot_lids, summary.bins and np.isfinite(summary.bins["lids"]).sum() > 2),
    )
    return [plot for plot, is_wanted in wanted if is_wanted]


def draw_measures(summary: Summary) -> Figure:
    plots = [_plot_hypnogram] * summary.is_scored + measure_plots(summary)
    fig, axes = strips([1.1] * len(plots))
    for ax, plot in zip(axes, plots, strict=True):
        plot(ax, summary)
    _use_clock(axes, summary, *_extent_s(summary))
    fig.align_ylabels()
    return fig


def draw_stack(by_group: Mapping[str, Sequence[Summary]]) -> Figure:
    """Each hypnogram as a row. They line up at lights on if all have a schedule, or else at their starts."""
    summaries = [summary for own in by_group.values() for summary in own]
    by_lights = all(summary.settings.lights and summary.statistics["hourly"] for summary in summaries)
    zeros_s = [_lights_on_before(summary) if by_lights else summary.stage_origin_s for summary in summaries]
    longest_s = max(summary.epochs.ends_s[-1] - zero_s for summary, zero_s in zip(summaries, zeros_s, strict=True))
    times_s = (np.arange(_STACK_COLUMNS) + 0.5) / _STACK_COLUMNS * longest_s
    rows = {id(summary): _row(summary, zero_s + times_s) for summary, zero_s in zip(summaries, zeros_s, strict=True)}
    are_named = len(summaries) <= _MOST_ROWS_NAMED
    row_in = _ROW_IN if are_named else max(_THINNEST_ROW_IN, _UNNAMED_ROWS_IN / len(summaries))
    fig, axes = strips([row_in * len(own) + 0.3 for own in by_group.values()])
    for ax, (group, own) in zip(axes, by_group.items(), strict=True):
        pixels = np.array([rows[id(summary)] for summary in own])
        extent = (0, longest_s / HOUR_S, len(own) - 0.5, -0.5)
        ax.imshow(pixels, aspect="auto", interpolation="nearest", extent=extent)
        ax.set_yticks(range(len(own)) if are_named else [], map(as_text, names_of(own)) if are_named else [])
        ax.tick_params("y", length=0, labelsize=7)
        if are_named:
            ax.hlines(np.arange(len(own) - 1) + 0.5, *extent[:2], color="w", lw=1.5)
        if len(by_group) > 1:
            ax.set_title(f"{as_text(group)}, n = {len(own)}", loc="left", fontsize=9)
    axes[-1].set(xlabel="Hours since lights on, the first day" if by_lights else "Hours from each hypnogram's start")
    if by_lights and longest_s > DAY_S / 2:
        axes[-1].set_xticks(np.arange(0, longest_s / HOUR_S + 0.01, 6 * np.ceil(longest_s / DAY_S / 1.5)))
    seen = {stage for summary in summaries for stage in set(summary.stages)}
    key = [Patch(color=STAGE_COLOURS[stage], label=stage_word(stage)) for stage in STAGES if stage in seen]
    if by_lights and len({summary.settings.lights for summary in summaries}) == 1:
        _mark_dark(axes[-1], summaries[0], zeros_s[0], longest_s)
        key.append(Patch(color="k", label="Dark"))
    fig.legend(
        handles=key,
        loc="outside upper right",
        ncols=len(key),
        fontsize=7,
        frameon=False,
        columnspacing=0.8,
        handlelength=1,
    )
    return fig


def _mark_dark(ax: Any, summary: Summary, zero_s: float, length_s: float) -> None:
    """A black bar under the rows."""
    settings = summary.settings
    periods = find_periods(zero_s, zero_s + length_s, summary.start, find_zone(settings.timezone), settings.lights)
    dark = [one for one in periods if one.phase == "dark"]
    hours = [((one.start_s - zero_s) / HOUR_S, (one.end_s - one.start_s) / HOUR_S) for one in dark]
    bottom, top = ax.get_ylim()
    height = max(0.35, (bottom - top) / 40)
    ax.broken_barh(hours, (bottom + height / 3, height), color="k", lw=0, aa=False)
    ax.set_ylim(bottom + 4 * height / 3, top)


def _lights_on_before(summary: Summary) -> float:
    settings = summary.settings
    start_s = summary.stage_origin_s
    day_before = find_periods(
        start_s - DAY_S, start_s + 1, summary.start, find_zone(settings.timezone), settings.lights
    )
    return max((period.start_s for period in day_before if period.zt == 0 and period.phase == "light"), default=start_s)


def _row(summary: Summary, times_s: Any) -> Any:
    """The colour of the stage at each time, and white outside the hypnogram."""
    epochs = summary.epochs
    stages = epochs.at(times_s)
    colours = np.ones((len(times_s), 3))
    inside = (times_s >= epochs.origin_s) & (times_s <= epochs.ends_s[-1])
    for stage, colour in STAGE_COLOURS.items():
        colours[inside & (stages == stage)] = to_rgb(colour)
    return colours
