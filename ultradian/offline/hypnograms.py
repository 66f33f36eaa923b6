"""Whole hypnograms, and the REM cycles in them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ultradian.stream.codec import Array
from ultradian.stream.stage_names import NREM_STAGES

CYCLE_COLUMNS = ["rem_pre_s", "nrem_s", "wake_s", "irem_s", "rem_post_s"]


def spans(flags: Array) -> Array:
    """Start and stop of each run of true values, as rows."""
    return np.flatnonzero(np.diff(np.r_[False, flags, False])).reshape(-1, 2)


@dataclass(frozen=True)
class Epochs:
    """Consecutive epochs, the first of which starts at `origin_s`."""

    stages: Array
    durations_s: Array
    origin_s: float = 0.0

    @classmethod
    def even(cls, stages: object, epoch_s: float) -> Epochs:
        names = np.asarray(stages, str)
        return cls(names, np.full(len(names), float(epoch_s)))

    @cached_property
    def ends_s(self) -> Array:
        return np.round(self.origin_s + np.cumsum(self.durations_s), 6)

    @cached_property
    def rem(self) -> Array:
        return self.stages == "REM"

    @cached_property
    def nrem(self) -> Array:
        return np.isin(self.stages, sorted(NREM_STAGES))

    @cached_property
    def awake(self) -> Array:
        """Unscored time counts as wake."""
        return ~(self.rem | self.nrem)

    def total_s(self, start: int, stop: int, flags: Array | None = None) -> float:
        durations_s = self.durations_s[start:stop]
        return round(float(durations_s.sum() if flags is None else durations_s @ flags[start:stop]), 6)

    def at(self, t: Array) -> Array:
        """The stage at each time, `unscored` outside the hypnogram."""
        places = np.searchsorted(self.ends_s, t)
        return np.where(t < self.origin_s, "unscored", np.append(self.stages, "unscored")[places])

    def cycles(self) -> pd.DataFrame:
        """One row for each REM bout and what follows it. `rem_post_s` is NaN where no next bout came."""
        bouts = spans(self.rem)
        rows = []
        for number, (first, stop) in enumerate(bouts):
            following = bouts[number + 1] if number + 1 < len(bouts) else None
            end = len(self.stages) if following is None else following[0]
            if end > stop:
                wakes_s = [self.total_s(stop + a, stop + b) for a, b in spans(self.awake[stop:end])]
                times = (self.total_s(stop, end, flags) for flags in (self.nrem, self.awake, None))
                post_s = np.nan if following is None else self.total_s(*following)
                rows.append(
                    (
                        self.total_s(first, stop),
                        *times,
                        post_s,
                        max(wakes_s, default=0.0),
                        self.ends_s[stop - 1],
                        stop,
                        end,
                    )
                )
        return pd.DataFrame(rows, columns=[*CYCLE_COLUMNS, "longest_wake_s", "rem_end_s", "first", "stop"])
