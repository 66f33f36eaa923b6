"""Where a person's EEG is heading, for the forecast that goes with automatic stages.

In the minutes before REM, spindles and slow waves thin out and the stager's probability of REM creeps up, while the
stage is still N2. These features show that as differences between running means of several lengths. None depends on
the amplifier's gain or on the slope of its spectrum. In the order of `TRENDS`:

================================  ====================================================================================
`N2 now` to `N2 hour`             The log probability of each stage, in this epoch and in each of `SPANS`
`alpha now-minute` and so on      Each of those and each of the stager's measures: one span's mean less the next one's
`REM share minutes` and so on     The log of the mean probability of REM, which is 0 before the session began
================================  ====================================================================================
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import msgspec
import numpy as np

from ultradian.online.estimator import Estimator
from ultradian.online.staging.decision import Guess
from ultradian.online.staging.human.features import STAGES
from ultradian.online.staging.human.measures import MEASURES
from ultradian.stream.codec import Array

# The weight of the newest epoch in each exponential mean, which remembers about 1 / weight epochs.
SPANS = {"now": 1.0, "minute": 0.4, "minutes": 0.12, "quarter": 0.03, "hour": 0.006}
REM_SHARE_SPANS = {"minutes": 0.1, "half hour": 0.02, "hours": 0.004}
LEAST_PROBABILITY = 1e-4  # added before taking a logarithm

TRENDS = (
    *(f"{stage} {span}" for span in SPANS for stage in STAGES),
    *(f"{name} {shorter}-{longer}" for shorter, longer in pairwise(SPANS) for name in (*STAGES, *MEASURES)),
    *(f"REM share {span}" for span in REM_SHARE_SPANS),
)

_SPAN_WEIGHTS = np.array([*SPANS.values()])[:, None]
_REM_SHARE_WEIGHTS = np.array([*REM_SHARE_SPANS.values()])
_REM = STAGES.index("REM")


@dataclass(frozen=True, slots=True)
class EpochTrends:
    """The `TRENDS` after the epoch that ends at `end_s`."""

    end_s: float
    values: Array


class RunningMeans(msgspec.Struct):
    """Of the epochs that the stager has scored in this session."""

    means: Array | None = None  # one row for each of `SPANS`: the log probabilities, and then the measures
    rem_shares: Array = msgspec.field(default_factory=lambda: np.zeros(len(REM_SHARE_SPANS)))

    def add(self, probabilities: Array, measures: Array) -> Array:
        """Take in one epoch, and give its `TRENDS`."""
        epoch = np.concatenate((np.log(probabilities + LEAST_PROBABILITY), measures))
        before = epoch if self.means is None else self.means
        means = before + _SPAN_WEIGHTS * (epoch - before)
        self.means = means
        self.rem_shares = self.rem_shares + _REM_SHARE_WEIGHTS * (probabilities[_REM] - self.rem_shares)
        of_stages = means[:, : len(STAGES)]
        changes = means[:-1] - means[1:]
        return np.concatenate((of_stages.ravel(), changes.ravel(), np.log(self.rem_shares + LEAST_PROBABILITY)))


class EegTrends(Estimator[RunningMeans]):
    """Follows our own model for people, on whose probabilities the forecast was fitted, and not the ensemble."""

    reads = (Guess,)

    def __init__(self) -> None:
        self.state = RunningMeans()

    def update(self, guess: Guess) -> Iterator[EpochTrends]:
        if guess.evidence:
            yield EpochTrends(guess.end_s, self.state.add(guess.evidence.probabilities, guess.evidence.measures))
