"""The theta/delta ratios of a group of recordings, and the bursts in them. Lengths are counted in windows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ultradian.offline.analyses.summary import Summary
from ultradian.offline.reference.bursts import find_bursts, lengths_of, pairs_of
from ultradian.online.summary.statistics import PHASES
from ultradian.stream.codec import Array

RHYTHMS = ("theta", "delta")
OTHER_RHYTHM = {"theta": "delta", "delta": "theta"}
BOTH_PHASES = "both"


@dataclass(frozen=True, eq=False)
class Series:
    """One array of ratios for each recording, with NaN in a bad window. No burst or pair spans two recordings."""

    ratios: Sequence[Array]
    window_s: float
    threshold: float = 1.0
    fewest_bursts: int = 50  # from which a statistic is given

    @cached_property
    def bursts(self) -> list[pd.DataFrame]:
        return [find_bursts(ratios, self.threshold) for ratios in self.ratios]

    @cached_property
    def lengths(self) -> dict[str, list[Array]]:
        """Of each rhythm's uncensored bursts in each recording, in their order."""
        return {rhythm: [lengths_of(bursts, rhythm) for bursts in self.bursts] for rhythm in RHYTHMS}

    def pooled(self, rhythm: str) -> Array:
        return np.concatenate(self.lengths[rhythm])

    def has_enough(self, rhythm: str) -> bool:
        return len(self.pooled(rhythm)) >= self.fewest_bursts

    def pairs(self, first: str) -> list[Array]:
        """For each recording two rows: the bursts of the rhythm `first`, and the other rhythm's burst after each."""
        if first == "theta":
            return [pairs_of(bursts) for bursts in self.bursts]
        return [pairs_of(bursts[::-1])[::-1, ::-1] for bursts in self.bursts]

    def each(self) -> Iterator[Series]:
        """Each recording on its own."""
        return (replace(self, ratios=[ratios]) for ratios in self.ratios)

    def shuffled(self, rng: np.random.Generator) -> Series:
        """The paper's surrogate: each recording's clean windows in a random order. Bad ones keep their places."""
        surrogates = [ratios.copy() for ratios in self.ratios]
        for ratios in surrogates:
            is_clean = np.isfinite(ratios)
            ratios[is_clean] = rng.permutation(ratios[is_clean])
        return replace(self, ratios=surrogates)


class Recordings:
    """The recordings of one group, from which series are cut. The first one's settings hold for all."""

    def __init__(self, summaries: Sequence[Summary]) -> None:
        self.summaries = summaries
        self.settings = summaries[0].settings
        self.window_s = self.settings.windows.length_s

    @cached_property
    def windows_s(self) -> list[float]:
        """The window lengths for which every recording has ratios."""
        return sorted(map(float, set.intersection(*(set(summary.ratios) for summary in self.summaries))))

    def starts_s(self, summary: Summary, window_s: float) -> Array:
        return summary.eeg_origin_s + window_s * np.arange(len(summary.ratios[f"{window_s:g}"]))

    def series(self, phase: str | None, window_s: float) -> Series:
        """In the light or the dark, the other phase's windows count as bad."""
        ratios = []
        for summary in self.summaries:
            own = summary.ratios[f"{window_s:g}"]
            if phase in PHASES:
                middles_s = self.starts_s(summary, window_s) + window_s / 2
                own = np.where(summary.phases(middles_s, unknown="") == phase, own, np.nan)
            ratios.append(own)
        return Series(ratios, window_s, self.settings.ratio.threshold, self.settings.burst_stats.min_bursts)

    @cached_property
    def whole(self) -> Series:
        return self.series(None, self.window_s)

    @cached_property
    def phases(self) -> dict[str, Series]:
        """Light and dark, or nothing unless both have clean windows."""
        found: dict[str, Series] = {phase: self.series(phase, self.window_s) for phase in PHASES}
        has_both = all(np.isfinite(np.concatenate(series.ratios)).any() for series in found.values())
        return found if has_both else {}

    @cached_property
    def periods(self) -> dict[str | None, Series]:
        """The whole, and then each phase. The whole has a name only if there are phases to tell it from."""
        return dict([(BOTH_PHASES if self.phases else None, self.whole), *self.phases.items()])


def in_phase(title: str, phase: str | None) -> str:
    return f"{title}, {phase}" if phase in PHASES else title
