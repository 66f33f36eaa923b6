"""The distributions of NREM time between REM bouts (Akhavan et al. 2026), and what follows from them."""

import math
from abc import abstractmethod
from functools import lru_cache
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import optimize, special

from ultradian.stream.codec import Array
from ultradian.stream.settings import Frozen, Positive

Weight = Annotated[float, Field(ge=0, le=1)]
ATOM_MIN = 0.5
_HUMAN_FLOOR_MIN = 0.55
_LONGEST_SHORT_MEDIAN_S = 200.0


def _log(x: float) -> float:
    return math.log(x) if x > 0 else -math.inf


def _log_e1(x: float) -> float:
    if x < 500:
        return math.log(special.exp1(x))
    return -x - math.log(x) + math.log1p(-1 / x + 2 / x**2 - 6 / x**3)  # E1 itself underflows


class Mixture(Frozen):
    @abstractmethod
    def log_survival(self, nrem_s: float) -> float: ...

    @abstractmethod
    def log_short_over_long(self, nrem_s: Array) -> Array:
        """Log of the ratio of the two weighted densities."""

    @abstractmethod
    def search_range_s(self) -> tuple[float, float] | None:
        """Where to look for the border between the modes; None if there is no short mode."""

    def propensity(self, nrem_s: float, horizon_s: float = 30.0) -> float:
        """p = 1 - S(N + horizon) / S(N)"""
        return -math.expm1(min(0.0, self.log_survival(nrem_s + horizon_s) - self.log_survival(nrem_s)))

    @property
    def threshold_s(self) -> float | None:
        """A cycle with less NREM than this is sequential."""
        return _first_crossing(self)


class RodentMixture(Mixture):
    """Two Gaussians in ln(N in seconds), the shorter first."""

    w1: Weight
    mu1: float
    sigma1: Positive
    mu2: float
    sigma2: Positive

    def log_survival(self, nrem_s: float) -> float:
        if nrem_s <= 0:
            return 0.0
        z = math.log(nrem_s)
        short = _log(self.w1) + special.log_ndtr((self.mu1 - z) / self.sigma1)
        return float(np.logaddexp(short, _log(1 - self.w1) + special.log_ndtr((self.mu2 - z) / self.sigma2)))

    def log_short_over_long(self, nrem_s: Array) -> Array:
        z = np.log(nrem_s)
        short = _log(self.w1 / self.sigma1) - ((z - self.mu1) / self.sigma1) ** 2 / 2
        return short - _log((1 - self.w1) / self.sigma2) + ((z - self.mu2) / self.sigma2) ** 2 / 2

    def search_range_s(self) -> tuple[float, float] | None:
        return (0.1, 1e5) if self.mu1 <= math.log(_LONGEST_SHORT_MEDIAN_S) else None


class HumanMixture(Mixture):
    """In minutes: an atom `a` at 0.5, and above it a short part, exp(-r t) / t, and a truncated normal."""

    a: Weight
    w: Weight
    r: Positive
    mu: float
    sigma: Positive

    def log_survival(self, nrem_s: float) -> float:
        """Of the continuous part alone."""
        t = max(nrem_s / 60, ATOM_MIN)
        short = _log(self.w) + _log_e1(self.r * t) - _log_e1(self.r * ATOM_MIN)
        return float(np.logaddexp(short, self._log_long_weight() + special.log_ndtr((self.mu - t) / self.sigma)))

    def _log_long_weight(self) -> float:
        return _log(1 - self.w) - special.log_ndtr((self.mu - ATOM_MIN) / self.sigma)

    def propensity(self, nrem_s: float, horizon_s: float = 30.0) -> float:
        return super().propensity(max(nrem_s, _HUMAN_FLOOR_MIN * 60), horizon_s)

    def log_short_over_long(self, nrem_s: Array) -> Array:
        t = nrem_s / 60
        short = _log(self.w) - self.r * t - np.log(t) - _log_e1(self.r * ATOM_MIN)
        normal = -(((t - self.mu) / self.sigma) ** 2) / 2 - math.log(self.sigma * math.sqrt(2 * math.pi))
        return short - self._log_long_weight() - normal

    def search_range_s(self) -> tuple[float, float]:
        return (ATOM_MIN * 60, 1e5)


@lru_cache(maxsize=1024)
def _first_crossing(mixture: Mixture) -> float | None:
    span = mixture.search_range_s()
    if span is None:
        return None
    grid = np.geomspace(*span, 2000)
    short = mixture.log_short_over_long(grid) > 0
    crossings = np.flatnonzero(short[:-1] & ~short[1:])
    if not len(crossings):
        return None
    return float(optimize.brentq(mixture.log_short_over_long, *grid[crossings[0] : crossings[0] + 2]))
