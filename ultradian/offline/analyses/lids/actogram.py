"""The double-plotted actogram, with LIDS in each sleep bout (the paper's Figures 1A and 1C)."""

from datetime import date, timedelta

import numpy as np
from matplotlib.figure import Figure

from ultradian.offline.analyses.summary import Summary
from ultradian.offline.figures import COLOURS, strips
from ultradian.offline.reference.wrist import smoothed
from ultradian.stream.codec import Array

_DAY_S = 86_400
_ROW_IN = 0.24
_TALLEST_IN = 9.0
_MOST_DAYS_NAMED = 32
_FULL_HEIGHT_PERCENTILE = 98  # of the counts, so that one violent bin does not flatten the rest
_BAR_HEIGHT = 0.9  # of a row
_UNWORN = "#fbe3b0"


def by_day(summary: Summary) -> tuple[date, dict[str, Array]]:
    """The first date, and `counts`, `lids` in bouts and `unworn`, each with a row for each day of the local clock.

    The hour that summer time skips is empty. Of the hour that it repeats, the second pass is kept.
    """
    bins = summary.bins
    bin_s = summary.settings.lids.bin_s
    middles = [summary.moment(t - bin_s / 2) for t in bins["t"]]
    first_day = middles[0].date()
    rows = np.array([(moment.date() - first_day).days for moment in middles])
    columns = np.array([(3600 * moment.hour + 60 * moment.minute + moment.second) // bin_s for moment in middles], int)
    lids = np.full(len(rows), np.nan)
    for first, stop in summary.bouts:
        lids[first:stop] = smoothed(bins["lids_raw"][first:stop])
    unworn = bins["off_wrist"] | np.isnan(bins["counts"])
    days = {}
    for name, values in (("counts", bins["counts"]), ("lids", lids), ("unworn", unworn)):
        days[name] = np.full((rows.max() + 1, int(np.ceil(_DAY_S / bin_s))), np.nan)
        days[name][rows, columns] = values
    return first_day, days


def _doubled(days: Array) -> Array:
    """Each day with the next beside it."""
    return np.hstack([days, np.vstack([days[1:], np.full(days.shape[1], np.nan)])])


def draw_actogram(summary: Summary) -> Figure:
    first_day, days = by_day(summary)
    count = len(days["counts"])
    fig, (ax,) = strips([min(_TALLEST_IN, 0.6 + _ROW_IN * count)])
    full_height = max(1.0, np.percentile(np.nan_to_num(summary.bins["counts"]), _FULL_HEIGHT_PERCENTILE))
    layers = (
        ("Off-wrist or missing", days["unworn"], _UNWORN),
        ("LIDS in a sleep bout, 0 to 100", days["lids"] / 100, COLOURS[4]),
        (f"Activity, 0 to {full_height:,.0f} counts", (days["counts"] / full_height).clip(max=1), "0.25"),
    )
    edges_h = np.linspace(0, 48, 2 * days["counts"].shape[1] + 1)
    for label, heights, colour in layers:
        for row, own in enumerate(np.nan_to_num(_doubled(heights))):
            tops = row - _BAR_HEIGHT * np.r_[own, 0]
            ax.fill_between(edges_h, row, tops, step="post", color=colour, lw=0, label=None if row else label)
    named = range(0, count, -(-count // _MOST_DAYS_NAMED))
    ax.set_yticks([row - _BAR_HEIGHT / 2 for row in named], [f"{first_day + timedelta(row):%a %d %b}" for row in named])
    ax.set_xticks(range(0, 49, 6), [f"{hour % 24:02}" for hour in range(0, 49, 6)])
    ax.set(xlim=(0, 48), ylim=(count - 1, -1), xlabel=f"Hour of the day, twice ({summary.settings.timezone})")
    fig.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=2, fontsize=7, frameon=False)
    ax.legend([], [])  # or the figures' common finish would add one over the data
    return fig
