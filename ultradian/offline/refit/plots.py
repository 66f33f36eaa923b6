"""A fitted model against its cycles, and its propensity curves."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ultradian.offline.figures import COLOURS, SHADES, figure
from ultradian.offline.refit.curves import turns_of
from ultradian.offline.refit.model import Entry, bin_label, durations_of, family_of, params_of
from ultradian.online.rem.models import mixture_class
from ultradian.stream.codec import Array

_BARS = 24


class _Scale(NamedTuple):
    """How a species' NREM time is drawn."""

    unit: str
    unit_s: float
    longest_bar_s: float
    curve_s: tuple[float, float]


_HUMAN = _Scale("min", 60, 14_400, (60, 12_000))
_RODENT = _Scale("s", 1, 4000, (4, 1500))


def plot_model(species: str, model: dict[str, Any], cycles: pd.DataFrame) -> Figure:
    """A panel for all cycles, one for each bin, and one with all the propensity curves."""
    entries = [model["pooled"], *model["bins"]]
    scale = _HUMAN if species == "human" else _RODENT
    fig, axes = figure(len(entries) + 1, columns=3 if species == "human" else 4)
    curves = axes[-1]
    # Each bar holds whole epochs, or the grid would show as a comb.
    epoch_s = cycles.epoch_s.max()
    epochs = np.unique(np.geomspace(1, max(scale.longest_bar_s / epoch_s, 2), _BARS).round())
    edges_s = np.r_[cycles.epoch_s.min() / 2, (epochs[1:] - 0.5) * epoch_s]
    for number, (ax, entry) in enumerate(zip(axes, entries, strict=False)):
        _draw_bin(ax, species, entry, cycles, edges_s, scale)
        style = {"color": SHADES(number / len(entries))} if number else {"color": "k", "ls": "--"}
        if entry["source"] != "pooled":
            _draw_curve(curves, species, entry, scale, style)
    curves.set(
        title="Propensity by last REM bout",
        xlabel=f"NREM since last REM ({scale.unit})",
        ylabel="Chance of REM in 30 s of NREM",
    )
    curves.legend(fontsize=6)
    return fig


def _draw_bin(ax: Axes, species: str, entry: Entry, cycles: pd.DataFrame, edges_s: Array, scale: _Scale) -> None:
    observed = np.histogram(durations_of(cycles, entry["rem_pre_s"]).nrem_s, edges_s)[0] / max(1, entry["n"])
    expected = np.diff(family_of(species).scored_cdf(params_of(entry), edges_s, cycles.epoch_s.to_numpy()))
    ax.stairs(observed, edges_s / scale.unit_s, fill=True, color="0.8")
    ax.stairs(expected, edges_s / scale.unit_s, color=COLOURS[0], lw=1.5, baseline=None)
    if entry["threshold_s"]:
        ax.axvline(entry["threshold_s"] / scale.unit_s, color="k", ls=":", lw=1)
    source = "" if entry["source"] == "fitted" else f" ({entry['source']} model)"
    ax.set(
        xscale="log",
        title=f"{bin_label(entry)}, n = {entry['n']}{source}",
        xlabel=f"NREM before next REM ({scale.unit})",
        ylabel="Share of cycles",
    )


def _draw_curve(ax: Axes, species: str, entry: Entry, scale: _Scale, style: dict[str, Any]) -> None:
    """With a dot on its trough and its peak."""
    mixture = mixture_class(species)(**entry["params"])
    grid_s = np.linspace(*scale.curve_s, 300)
    ax.plot(grid_s / scale.unit_s, [mixture.propensity(n) for n in grid_s], label=bin_label(entry), **style)
    turns = turns_of(mixture)
    for turn_s in (turns.trough_s, turns.peak_s):
        if grid_s[0] <= turn_s <= grid_s[-1]:
            ax.plot(turn_s / scale.unit_s, mixture.propensity(turn_s), "o", ms=3, color=style["color"])
