"""Where in a person's night each REM bout lies: on the clock, and on the paper's axes.

The paper's "night" is not the sleep episode. For the share of REM, it is the kept cycles joined end to end, from the
first bout's end to the last bout's end. For onsets, it is their inter-REM intervals alone. Either way it ends in REM,
and only a short interval can end early in it. `in_shuffled_order` shows how much that makes by itself.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ultradian.offline.analyses.summary import Summary
from ultradian.offline.hypnograms import spans
from ultradian.stream.codec import Array

TENTHS = range(1, 11)
THIRDS = range(1, 4)
_SHUFFLES = 20


class Nights(NamedTuple):
    """REM over the night. The first three have a row for each subject, and a column for each part of the night.

    Attributes
    ----------
    rem_by_tenth, rem_by_third
        The share of that part which is REM.
    onsets_by_tenth
        The share of the night's REM onsets that fall in it.
    bouts
        A row for each onset, with its `subject` and `decile`, and the `duration_s` of the bout that begins. `type` is
        that of the cycle that is counted there, and `opening_s` is the bout which opens that cycle.
    """

    rem_by_tenth: pd.DataFrame
    rem_by_third: pd.DataFrame
    onsets_by_tenth: pd.DataFrame
    bouts: pd.DataFrame


def _onset_shares(bouts: pd.DataFrame) -> pd.DataFrame:
    counts = bouts.groupby(["subject", "recording", "decile"]).size().unstack(fill_value=0)
    shares = counts.div(counts.sum(axis=1), axis=0).reindex(columns=TENTHS, fill_value=0.0)
    return shares.groupby("subject").mean()


def _part_of(position: Array, parts: range) -> Array:
    """Of positions from 0 to 1."""
    return np.clip((len(parts) * position).astype(int) + 1, parts[0], parts[-1])


def on_the_clock(summaries: Sequence[Summary], cycles: Sequence[pd.DataFrame]) -> Nights:
    """From the first epoch of sleep to the last, in the recordings that have REM."""
    subjects = []
    shares: dict[range, list[Array]] = {TENTHS: [], THIRDS: []}
    bouts = []
    for number, (summary, own) in enumerate(zip(summaries, cycles, strict=True)):
        epochs = summary.epochs
        if not epochs.rem.any():
            continue
        asleep = np.flatnonzero(~epochs.awake)
        inside = slice(asleep[0], asleep[-1] + 1)
        middles_s = epochs.ends_s - epochs.durations_s / 2
        position = (middles_s - middles_s[asleep[0]]) / max(np.ptp(middles_s[inside]), 1)
        subjects.append(summary.subject)
        for parts, rows in shares.items():
            rows.append(pd.Series(epochs.rem[inside]).groupby(_part_of(position[inside], parts)).mean().reindex(parts))
        tenths = _part_of(position, TENTHS)
        types = dict(zip(own.rem_end_s, own.type, strict=True))
        for first, stop in spans(epochs.rem):
            kind = types.get(epochs.ends_s[stop - 1])
            bouts.append((summary.subject, number, tenths[first], epochs.total_s(first, stop), kind))
    table = pd.DataFrame(bouts, columns=["subject", "recording", "decile", "duration_s", "type"])
    index = pd.Index(subjects, name="subject")
    by_tenth, by_third = (pd.DataFrame(rows, index, dtype=float).groupby("subject").mean() for rows in shares.values())
    return Nights(by_tenth, by_third, _onset_shares(table), table.assign(opening_s=table.duration_s))


def on_the_papers_axes(cycles: pd.DataFrame) -> Nights:
    """Of the kept cycles, each recording's in their order. A cycle is counted where its interval ends."""
    finished = cycles[cycles.rem_post_s.notna()]
    cycles = cycles[cycles.groupby("recording").irem_s.transform("sum") > 0]
    intervals_s = cycles.groupby("recording").irem_s
    position = (intervals_s.cumsum() / intervals_s.transform("sum")).to_numpy()
    bouts = cycles[["subject", "recording", "type"]].assign(
        decile=_part_of(position, TENTHS), duration_s=cycles.rem_post_s, opening_s=cycles.rem_pre_s
    )
    return Nights(_joined_shares(finished, TENTHS), _joined_shares(finished, THIRDS), _onset_shares(bouts), bouts)


def _joined_shares(finished: pd.DataFrame, parts: range) -> pd.DataFrame:
    """The share of REM in each part of the cycles joined end to end, each as its interval and then the next bout."""
    lengths_s = (finished.irem_s + finished.rem_post_s).groupby(finished.recording)
    bout_s = finished.rem_post_s.to_numpy(float)[:, None]
    onset_s = lengths_s.cumsum().to_numpy(float)[:, None] - bout_s
    part_s = lengths_s.transform("sum").to_numpy(float)[:, None] / len(parts)
    rem_before_edge_s = np.clip(part_s * np.arange(len(parts) + 1) - onset_s, 0, bout_s)
    index = pd.MultiIndex.from_frame(finished[["subject", "recording"]])
    shares = pd.DataFrame(np.diff(rem_before_edge_s) / part_s, index, parts)
    return shares.groupby(["subject", "recording"]).sum().groupby("subject").mean()


def in_shuffled_order(cycles: pd.DataFrame) -> Nights:
    """The paper's axes, over many copies of each recording with its cycles in a random order."""
    copies = pd.concat([cycles] * _SHUFFLES, ignore_index=True)
    recordings, names = pd.factorize(copies.recording)
    copies["recording"] = recordings + len(names) * np.repeat(np.arange(_SHUFFLES), len(cycles))
    return on_the_papers_axes(copies.sample(frac=1, random_state=0))
