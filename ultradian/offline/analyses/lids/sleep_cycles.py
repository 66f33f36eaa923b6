"""The nights of a hypnogram, and their NREM-REM cycles by the rules of Feinberg and Floyd 1979."""

import numpy as np

from ultradian.offline.hypnograms import Epochs, spans

_SHORTEST_NREM_S = 900.0
_SHORTEST_REM_S = 300.0
_LONGEST_WAKE_IN_A_CYCLE_S = 600.0
_LONGEST_WAKE_IN_A_NIGHT_S = 4 * 3600.0


def nights(epochs: Epochs) -> list[Epochs]:
    """Each runs from sleep onset to the final awakening."""
    bounds: list[list[int]] = []
    for first, stop in spans(~epochs.awake):
        if bounds and epochs.total_s(bounds[-1][1], first) <= _LONGEST_WAKE_IN_A_NIGHT_S:
            bounds[-1][1] = stop
        else:
            bounds.append([first, stop])
    starts_s = epochs.ends_s - epochs.durations_s
    return [
        Epochs(epochs.stages[first:stop], epochs.durations_s[first:stop], starts_s[first]) for first, stop in bounds
    ]


def nrem_rem_cycles(epochs: Epochs) -> list[tuple[float, float]]:
    """Start and end of each complete cycle of one night.

    A cycle is at least 15 min of NREM from N2 on, then a REM episode, which lasts until the next such NREM begins. It
    needs 5 min of REM unless it is the first. Over 10 min of wake ends a REM episode, and leaves NREM without a cycle.
    """
    long_wakes = [span for span in spans(epochs.awake) if epochs.total_s(*span) > _LONGEST_WAKE_IN_A_CYCLE_S]
    starts_s = epochs.ends_s - epochs.durations_s
    cycles: list[tuple[float, float]] = []
    for position, limit in np.r_[0, np.ravel(long_wakes), len(epochs.stages)].astype(int).reshape(-1, 2):
        onsets = position + np.flatnonzero((epochs.nrem & (epochs.stages != "N1"))[position:limit])
        for first, stop in _rem_episodes(epochs, position, limit):
            start = min(onsets[onsets >= position], default=first)
            has_enough_rem = not cycles or epochs.total_s(first, stop, epochs.rem) >= _SHORTEST_REM_S
            if has_enough_rem and epochs.total_s(start, first, epochs.nrem) >= _SHORTEST_NREM_S:
                position = min(onsets[onsets >= stop], default=limit)
                cycles.append((starts_s[start], epochs.ends_s[position - 1]))
            elif has_enough_rem:  # it came too soon to close a cycle, and is no part of the next
                position = stop
    return cycles


def _rem_episodes(epochs: Epochs, start: int, limit: int) -> list[list[int]]:
    """REM bouts between two epochs, joined where under 15 min of NREM lie between them."""
    episodes: list[list[int]] = []
    for first, stop in start + spans(epochs.rem[start:limit]):
        if episodes and epochs.total_s(episodes[-1][1], first, epochs.nrem) < _SHORTEST_NREM_S:
            episodes[-1][1] = stop
        else:
            episodes.append([first, stop])
    return episodes
