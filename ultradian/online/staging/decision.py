"""From stage probabilities to a stage and a confidence."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from pydantic import Field

from ultradian.stream.codec import Array
from ultradian.stream.settings import Frozen, Positive, Share


@dataclass(frozen=True, slots=True)
class Evidence:
    """What our own model for people saw in an epoch and made of it, before any other model had a say."""

    stage: str
    probabilities: Array
    measures: Array


@dataclass(frozen=True, slots=True)
class Guess:
    """The model's stage for an epoch, whether or not it is the one published."""

    end_s: float
    duration_s: float
    stage: str
    confidence: float | None
    warming_up: bool
    probabilities: dict[str, float] | None = None
    model: str | None = None
    evidence: Evidence | None = None


class Decision(Frozen):
    """The part of a model file that turns probabilities into a stage.

    One false REM epoch resets the NREM time behind propensity. So REM is made harder to enter than to stay in.
    """

    enter_rem: Positive = Field(description="Multiplies the probability of REM after an epoch of another stage.")
    stay_in_rem: Positive = Field(description="Multiplies the probability of REM after an epoch of REM.")
    confidence: tuple[tuple[Share, float], ...] = Field(
        default=((1e-9, 0.0), (1.0, 1.0)),
        description="The calibration curve: pairs of a probability and the share of such epochs that were right.",
    )

    def choose(self, probabilities: Array, in_rem: bool) -> int:
        """The position of the chosen stage in `probabilities`, where REM is last."""
        *others, rem = probabilities.tolist()
        highest_other = max(others)
        weight = self.stay_in_rem if in_rem else self.enter_rem
        return len(others) if weight * rem > highest_other else others.index(highest_other)

    def calibrated(self, probability: float) -> float:
        """How often a stage chosen with this probability agrees with a scorer."""
        probabilities, shares_right = _as_arrays(self.confidence)
        confidence = float(np.interp(probability, probabilities, shares_right))
        return min(1.0, max(0.0, confidence))


@lru_cache(maxsize=64)
def _as_arrays(points: tuple[tuple[float, float], ...]) -> tuple[Array, Array]:
    x, y = np.transpose(points).copy()
    return x, y
