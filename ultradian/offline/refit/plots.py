"""A fitted model against its cycles, and its propensity curves."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ultradian.offline.figures import COLOURS, SHADES, figure
from ultradian.offline.refit.model import bin_label, family
from ultradian.online.rem.models import mixture_class


def plot_model(species: str, model: dict[str, Any], cycles: pd.DataFrame) -> Figure:
    entries = [model["pooled"], *model["bins"]]
    law = family(species)
    is_human = species == "human"
    fig, axes = figure(len(entries) + 1, columns=3 if is_human else 4)
    unit_s, unit = (60, "min") if is_human else (1, "s")
    edges_s = (
        np.r_[15, np.unique(np.geomspace(1, 480, 22).round()) * 30 + 1]
        if is_human
        else np.unique(np.geomspace(1, 1000, 26).round()) * 4 - 2
    )
    grid_s = np.linspace(60, 12_000, 300) if is_human else np.linspace(4, 1500, 300)
    for number, (ax, entry) in enumerate(zip(axes, entries, strict=False)):
        low, high = entry["rem_pre_s"]
        own = cycles.nrem_s[(cycles.rem_pre_s >= low) & (cycles.rem_pre_s < (high or np.inf))]
        p = np.array([*entry["params"].values()])
        ax.stairs(np.histogram(own, edges_s)[0] / max(1, len(own)), edges_s / unit_s, fill=True, color="0.8")
        ax.stairs(np.diff(law.cdf(p, edges_s)), edges_s / unit_s, color=COLOURS[0], lw=1.5, baseline=None)
        if entry["threshold_s"]:
            ax.axvline(entry["threshold_s"] / unit_s, color="k", ls=":", lw=1)
        source = "" if entry["source"] == "fitted" else f" ({entry['source']} model)"
        ax.set(
            xscale="log",
            title=f"{bin_label(entry)}, n = {entry['n']}{source}",
            xlabel=f"NREM before next REM ({unit})",
            ylabel="Share of cycles",
        )
        mixture = mixture_class(species)(**entry["params"])
        colour = SHADES(number / len(entries)) if number else "k"
        axes[-1].plot(
            grid_s / unit_s,
            [mixture.propensity(n) for n in grid_s],
            color=colour,
            ls="-" if number else "--",
            label=bin_label(entry),
        )
    axes[-1].set(title="Propensity by last REM bout", xlabel=f"NREM since last REM ({unit})", ylabel="p")
    axes[-1].legend(fontsize=6)
    return fig
