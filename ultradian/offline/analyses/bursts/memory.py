"""Long-range correlation in the order of each rhythm's durations (Fig. 11), by detrended fluctuation analysis."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ultradian.offline.analyses.bursts.densities import FEWEST_LENGTHS
from ultradian.offline.analyses.bursts.series import RHYTHMS, Recordings, Series
from ultradian.offline.analyses.section import Section
from ultradian.offline.figures import figure
from ultradian.offline.reference.bursts import fluctuations, sequence_dfa
from ultradian.stream.codec import Array

WORDS = {
    "dfa_theta": "DFA of theta durations",
    "dfa_delta": "DFA of delta durations",
    "burst_dfa": "DFA of the durations",
    "recordings": "Recordings",
    "dfa": "Exponent",
    "burst_dfa.surrogate_mean": "In shuffled order, mean",
    "burst_dfa.surrogate_sd": "SD",
}

_SHUFFLES = 20
_SMALLEST_BOX = 3  # a line fits two points exactly
_LEAST_RANGE_DRAWN = 10  # the largest box over the smallest
_ROUNDING = 1e-6  # in windows


def _sequences(series: Series, rhythm: str, smallest_box: int) -> list[Array]:
    """Those recordings' lengths that have an exponent of their own."""
    enough = [lengths for lengths in series.lengths[rhythm] if len(lengths) >= series.fewest_bursts]
    return [lengths for lengths in enough if np.isfinite(sequence_dfa(lengths, smallest_box))]


def _mean_fluctuation(sequences: Sequence[Array], smallest_box: int) -> tuple[Array, Array]:
    """The shortest sequence's box sizes, and the mean F at each.

    The sequences are not joined, since a difference between two animals would then count as memory.
    """
    each = [fluctuations(lengths, max(_SMALLEST_BOX, smallest_box)) for lengths in sequences]
    sizes = min((own_sizes for own_sizes, _ in each), key=max)
    return sizes, np.mean([np.interp(sizes, *own) for own in each], 0)


def _exponent(sequences: Sequence[Array], smallest_box: int) -> float:
    if not sequences:
        return np.nan
    sizes, found = _mean_fluctuation(sequences, smallest_box)
    return np.polyfit(np.log(sizes), np.log(found), 1)[0] if found.min() > _ROUNDING else np.nan


def dfa_exponents(series: Series, smallest_box: int) -> dict[str, float]:
    return {f"dfa_{rhythm}": _exponent(_sequences(series, rhythm, smallest_box), smallest_box) for rhythm in RHYTHMS}


def _row(sequences: Sequence[Array], smallest_box: int) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    control = [_exponent([rng.permutation(own) for own in sequences], smallest_box) for _ in range(_SHUFFLES)]
    return {
        "recordings": len(sequences),
        "dfa": _exponent(sequences, smallest_box),
        "surrogate_mean": np.mean(control),
        "surrogate_sd": np.std(control, ddof=1),
    }


def _draw(found: dict[tuple[str | None, str], list[Array]], smallest_box: int, window_s: float) -> Figure:
    fig, axes = figure(len(RHYTHMS))
    for (phase, rhythm), sequences in found.items():
        ax = axes[RHYTHMS.index(rhythm)]
        sizes, mean = _mean_fluctuation(sequences, smallest_box)
        label = f"{phase or 'data'}, slope {_exponent(sequences, smallest_box):.2f}"
        if not ax.has_data():
            ax.plot(sizes, window_s * mean[0] * np.sqrt(sizes / sizes[0]), ":", color="0.4", lw=1, label="no memory")
        ax.loglog(sizes, window_s * mean, marker="o", ms=3, lw=0.8, label=label)
        ax.set(title=f"{rhythm.title()} durations", xlabel="Bursts in a box", ylabel="Fluctuation (s)")
    return fig


def add_memory(section: Section, recordings: Recordings) -> None:
    smallest_box = recordings.settings.burst_stats.dfa_smallest_box
    found = {
        (phase, rhythm): sequences
        for rhythm in RHYTHMS
        for phase, series in recordings.periods.items()
        if (sequences := _sequences(series, rhythm, smallest_box)) and len(set(series.pooled(rhythm))) >= FEWEST_LENGTHS
    }
    rows = [{"phase": phase, "rhythm": rhythm, **_row(own, smallest_box)} for (phase, rhythm), own in found.items()]
    section.show("burst_dfa", pd.DataFrame(rows))
    sizes = {key: _mean_fluctuation(sequences, smallest_box)[0] for key, sequences in found.items()}
    drawn = {key: found[key] for key, own in sizes.items() if own[-1] >= _LEAST_RANGE_DRAWN * own[0]}
    if drawn:
        caption = "DFA of each rhythm's durations in their order. A slope over 0.5 means that long bursts cluster."
        section.figures.append((caption, partial(_draw, drawn, smallest_box, recordings.window_s)))
