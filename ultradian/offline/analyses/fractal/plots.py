"""The measures by each factor (the paper's Figs. 3 and 4), and as scalp maps (its Fig. 2)."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
lazy from mne.viz import plot_topomap

from ultradian.offline.analyses.fractal.scalp import seen_from_above
from ultradian.offline.analyses.fractal.windows import (
    ALL_CHANNELS,
    FRACTAL,
    MEASURES,
    POWER,
    WITH_REGION,
    level_word,
    levels_of,
)
from ultradian.offline.analyses.section import LEVEL, mean_and_error
from ultradian.offline.analyses.wording import stage_word
from ultradian.offline.figures import SHADES, as_text, figure

_MOST_LEVEL_TICKS = 5  # more are turned on their side
_DODGE = 0.05  # between two lines' error bars
_HEAD_RADIUS = 1.15  # in the units of `seen_from_above`
_MAP_PIXELS = 48
_MAP_ROW_IN = 1.35
_MAP_MARGINS_IN = 0.75


def _label_levels(ax: Any, factor: str, levels: Sequence[str], sizes: Sequence[int] = ()) -> None:
    ticks = [as_text(stage_word(level) if factor == "stage" else level) for level in levels]
    ticks = [f"{tick}\n({size})" for tick, size in zip(ticks, sizes, strict=True)] if sizes else ticks
    ax.set_xticks(range(len(levels)), ticks, rotation=90 * (len(levels) > _MOST_LEVEL_TICKS))
    label = WITH_REGION[factor].capitalize() + " (h)" * (factor == "time_of_day")
    ax.set(xlabel=label + ", with n" * bool(sizes), xlim=(-0.4, len(levels) - 0.6))


def _placed(table: pd.DataFrame, factor: str, lines: str) -> pd.DataFrame:
    """With each level's place on the axis. Of several subjects, each has one row for a line and place."""
    places = {level: place for place, level in enumerate(levels_of(table, factor))}
    placed = table.assign(place=table[factor].map(places)).dropna(subset="place")
    if placed.subject.nunique() == 1:
        return placed
    return placed.groupby(["subject", lines, "place"], as_index=False, sort=False)[list(MEASURES)].mean()


def _plot_lines(ax: Any, placed: pd.DataFrame, lines: str, names: Sequence[str], measure: str) -> None:
    for number, name in enumerate(names):
        own = placed[placed[lines] == name]
        shifted = own.assign(place=own.place + _DODGE * (number - (len(names) - 1) / 2))
        mean_and_error(ax, shifted, "place", measure, label=as_text(name), ms=4)


def _one_legend(axes: Sequence[Any]) -> None:
    for ax in axes[1:]:
        ax.legend([], [])


def draw_factor(table: pd.DataFrame, factor: str, lines: str) -> Figure:
    """A line for each channel or region, as `lines` says. A lone line has its points beside it."""
    levels = levels_of(table, factor)
    names = levels_of(table, lines)
    placed = _placed(table, factor, lines)
    units = placed.drop_duplicates(["place", *(["recording", "t"] if "t" in placed else ["subject"])])
    fig, axes = figure(len(MEASURES), 4)
    for ax, (measure, name) in zip(axes, MEASURES.items(), strict=True):
        _plot_lines(ax, placed, lines, names, measure)
        if len(names) == 1:
            ax.plot(placed.place + 0.12, placed[measure], ".", color="0.35", ms=4, alpha=0.6, mew=0)
        _label_levels(ax, factor, levels, units.groupby("place").size().tolist())
        ax.set(ylabel=name)
    _one_legend(axes)
    return fig


def draw_crossed(regional: pd.DataFrame, factor: str, post_hoc: pd.DataFrame) -> Figure:
    """A line for each condition. The fractal measures have a panel for each region, and power one for all."""
    regions = levels_of(regional, "region")
    panels = [(measure, region) for region in regions for measure in FRACTAL]
    panels += [(measure, ALL_CHANNELS) for measure in POWER]
    differing = post_hoc[(post_hoc.factor == "condition") & (post_hoc.p_fdr < LEVEL)]
    fig, axes = figure(len(panels), 4, 2.2)
    for ax, (measure, region) in zip(axes, panels, strict=True):
        own = regional[regional.region == region]
        levels = levels_of(own, factor)
        _plot_lines(ax, _placed(own, factor, "condition"), "condition", levels_of(regional, "condition"), measure)
        starred = set(
            differing[(differing.measure == measure) & (differing.region.fillna(ALL_CHANNELS) == region)].within
        )
        for place in (place for place, level in enumerate(levels) if level_word(factor, level) in starred):
            ax.text(place, 1, "*", transform=ax.get_xaxis_transform(), ha="center", va="top", fontsize=12)
        _label_levels(ax, factor, levels)
        ax.set(title=region.capitalize() if len(regions) > 1 else "", ylabel=MEASURES[measure], ymargin=0.2)
    _one_legend(axes)
    return fig


def site_means(windows: pd.DataFrame, factor: str | None) -> pd.DataFrame:
    """Each level's mean at each site, with every subject counting once.

    A subject's own mean is taken off and the common one put back, so that one who lacks a site leaves no hole there.
    """
    table = windows.assign(level=windows[factor] if factor else "")
    each = table.groupby(["level", "subject", "site"])[list(MEASURES)].mean()
    own_means = each.groupby(["level", "subject"]).transform("mean")
    return (each - own_means + each.groupby("level").transform("mean")).groupby(["level", "site"]).mean()


def _plot_map(ax: Any, values: pd.Series, limits: tuple[float, float]) -> Any:
    positions = np.array([seen_from_above(site) for site in values.index])
    radius = max(_HEAD_RADIUS, 1.05 * np.hypot(*positions.T).max())
    style = {"cmap": SHADES, "vlim": limits, "contours": 0, "res": _MAP_PIXELS, "sphere": radius}
    return plot_topomap(values.to_numpy(), positions, axes=ax, show=False, **style)[0]


def draw_maps(means: pd.DataFrame, factor: str | None, levels: Sequence[str]) -> Figure:
    """Of `site_means`: a panel for each measure, with a head for each level and one scale of colours."""
    columns = math.ceil(math.sqrt(len(levels)))
    rows = math.ceil(len(levels) / columns)
    fig, axes = figure(len(MEASURES), 4, _MAP_MARGINS_IN + _MAP_ROW_IN * min(rows, 2))
    for frame, (measure, name) in zip(axes, MEASURES.items(), strict=True):
        cell = frame.figure
        frame.remove()
        heads = cell.subplots(rows, columns, squeeze=False).ravel()
        values = means.loc[list(levels), measure].dropna()
        for ax in heads:
            ax.set_axis_off()
        for ax, level in zip(heads, levels, strict=False):
            image = _plot_map(ax, values[level], (values.min(), values.max()))
            ax.set_title(as_text(level_word(factor or "", level)), pad=0)
        bar = cell.colorbar(image, ax=heads, location="bottom", shrink=0.8, aspect=30, label=name, ticks=MaxNLocator(4))
        bar.ax.tick_params(labelsize=8)
    return fig
