"""Whether a slowly changing property of a signal lies within its limits."""

from dataclasses import dataclass
from statistics import median

import msgspec


@dataclass(frozen=True)
class Limits:
    """For the median of the last `epochs` values. Once outside, it must come `margin` inside, so as not to flicker."""

    low: float
    high: float
    margin: float
    epochs: int


class Monitor(msgspec.Struct):
    """The recent values, and the verdict on them."""

    recent: list[float] = []
    is_outside: bool = False

    def add(self, value: float, limits: Limits) -> None:
        self.recent.append(value)
        del self.recent[: -limits.epochs]
        margin = limits.margin if self.is_outside else 0.0
        self.is_outside = not limits.low + margin <= median(self.recent) <= limits.high - margin
