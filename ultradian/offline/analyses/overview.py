"""One recording at a glance, on one time axis."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ultradian.offline.analyses.summary import Summary
from ultradian.offline.figures import figure
from ultradian.offline.reference import rem
from ultradian.offline.reference.fractal import BANDS


def draw_overview(x: Summary) -> Figure:
    panels = (
        ["stage", "p"] * bool(x.stages)
        + ["ratio"] * bool(x.ratios)
        + ["dfa", "hfd"] * bool(x.fractal)
        + ["lids"] * bool(x.bins)
    )
    fig, axes = figure(max(1, len(panels)), 1, 1.35, sharex=True)
    ax = dict(zip(panels, axes, strict=False))
    if x.stages:
        e = x.epochs
        names = [name for name in ("N3", "N2", "N1", "NREM", "REM", "W") if name in x.stages]
        rows = pd.Series(e.stages).map({name: i for i, name in enumerate(names)})
        hours = e.ends_s / 3600
        ax["stage"].step(hours, rows, lw=0.8)
        ax["stage"].plot(hours, rows.where(e.rem), "|", color="#cc79a7", ms=7)
        ax["stage"].set(yticks=range(len(names)), yticklabels=names, ylabel=f"Stage ({x.stage_source})")
        live = pd.DataFrame([row for row in rem.rem(e, x.start, x.settings) if row["kind"] == "propensity"])
        ax["p"].plot(hours, live.p, lw=1.2, label="propensity")
        ax["p"].plot(hours, live.forecast, lw=0.8, label="forecast")
        ax["p"].set(ylabel="Chance of REM")
    if x.ratios:
        ax["ratio"].semilogy((x.eeg_origin_s + 4 * np.arange(1, len(x.ratios["4"]) + 1)) / 3600, x.ratios["4"], lw=0.3)
        ax["ratio"].axhline(1, color="k", ls=":", lw=1)
        ax["ratio"].set(ylabel="Theta / delta")
    if x.fractal:
        windows = pd.DataFrame(x.fractal).drop(columns="channel").groupby("t").mean()
        hours = (windows.index - windows.length_s / 2) / 3600
        for band in BANDS:
            ax["dfa"].plot(hours, windows[f"dfa_{band}"], marker=".", lw=1, label=band)
        ax["dfa"].legend(ncols=3, fontsize=7)
        ax["dfa"].set(ylabel="DFA")
        ax["hfd"].plot(hours, windows.hfd, marker=".", lw=1)
        ax["hfd"].set(ylabel="HFD")
    if x.bins:
        bin_h = x.settings.lids.bin_s / 3600
        hours = x.bins["t"] / 3600
        ax["lids"].plot(hours - bin_h / 2, x.bins["lids"], lw=1)
        for first, stop in x.bouts:
            ax["lids"].axvspan(hours[first] - bin_h, hours[stop - 1], color="0.9")
        ax["lids"].set(ylabel="LIDS, with bouts")
    axes[-1].set(xlabel="Hours from the start")
    return fig
