"""The distributions of N, the NREM time between two REM bouts (Akhavan et al. 2026), and what follows from them.

Each is a mixture of a short and a long component. Their parameters keep the paper's symbols. The work is done on
logarithms of the survival function, because the paper's form with the CDF gives 0 or NaN far in the tail.
"""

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
ATOM_MIN = 0.5  # one human epoch, in minutes: the shortest N there can be, which has a probability of its own
_HUMAN_FLOOR_MIN = 0.55  # propensity is taken just above the atom
_LONGEST_SHORT_MEDIAN_S = 200.0  # a rodent component with a longer median is not a short mode
_SHORTEST_THRESHOLD_S = 0.1
_LONGEST_THRESHOLD_S = 1e5
_SEARCH_POINTS = 2000


def _log(x: float) -> float:
    return math.log(x) if x > 0 else -math.inf


def _log_e1(x: float) -> float:
    """The logarithm of the exponential integral E1."""
    if x < 500:
        return math.log(special.exp1(x))
    return -x - math.log(x) + math.log1p(-1 / x + 2 / x**2 - 6 / x**3)  # the asymptotic series, where E1 underflows


class Mixture(Frozen):
    """The distribution of N after REM bouts of one range of lengths."""

    @abstractmethod
    def log_survival(self, nrem_s: float) -> float:
        """log S(N): the logarithm of the probability that a cycle holds more NREM than `nrem_s`."""

    @abstractmethod
    def log_short_over_long(self, nrem_s: Array) -> Array:
        """The logarithm of the short component's weighted density over the long one's."""

    @abstractmethod
    def search_range_s(self) -> tuple[float, float] | None:
        """Where to look for the threshold between the modes, or None if there is no short mode."""

    def propensity(self, nrem_s: float, horizon_s: float = 30.0) -> float:
        """The probability that REM begins before `horizon_s` more of NREM: p = 1 - S(N + horizon) / S(N)."""
        log_ratio = self.log_survival(nrem_s + horizon_s) - self.log_survival(nrem_s)
        return -math.expm1(min(0.0, log_ratio))

    @property
    def threshold_s(self) -> float | None:
        """A cycle with less NREM than this is sequential, and any other is single."""
        return _first_crossing(self)


class RodentMixture(Mixture):
    """Two Gaussians in ln(N in seconds), the shorter first."""

    w1: Weight = Field(description="The weight of the short component, from 0 to 1.")
    mu1: float = Field(description="The mean of the short component, in ln(seconds).")
    sigma1: Positive = Field(description="The standard deviation of the short component, in ln(seconds).")
    mu2: float = Field(description="The mean of the long component, in ln(seconds).")
    sigma2: Positive = Field(description="The standard deviation of the long component, in ln(seconds).")

    def log_survival(self, nrem_s: float) -> float:
        if nrem_s <= 0:
            return 0.0
        log_nrem = math.log(nrem_s)
        short = _log(self.w1) + special.log_ndtr((self.mu1 - log_nrem) / self.sigma1)
        long = _log(1 - self.w1) + special.log_ndtr((self.mu2 - log_nrem) / self.sigma2)
        return float(np.logaddexp(short, long))

    def log_short_over_long(self, nrem_s: Array) -> Array:
        log_nrem = np.log(nrem_s)
        short = _log(self.w1 / self.sigma1) - ((log_nrem - self.mu1) / self.sigma1) ** 2 / 2
        long = _log((1 - self.w1) / self.sigma2) - ((log_nrem - self.mu2) / self.sigma2) ** 2 / 2
        return short - long

    def search_range_s(self) -> tuple[float, float] | None:
        if self.mu1 > math.log(_LONGEST_SHORT_MEDIAN_S):
            return None
        return _SHORTEST_THRESHOLD_S, _LONGEST_THRESHOLD_S


class HumanMixture(Mixture):
    """In minutes t: an atom at 0.5, and above it a short component, exp(-r t) / t, and a truncated normal."""

    a: Weight = Field(description="The share of cycles with just one 30 s epoch of NREM, from 0 to 1.")
    w: Weight = Field(description="The weight of the short component among the other cycles, from 0 to 1.")
    r: Positive = Field(description="The rate at which the short component decays, per minute.")
    mu: float = Field(description="The mean of the long component before truncation, in minutes.")
    sigma: Positive = Field(description="The standard deviation of the long component before truncation, in minutes.")

    def log_survival(self, nrem_s: float) -> float:
        """Without the atom: S(t) = w E1(r t) / E1(0.5 r) + (1 - w) Φ((mu - t) / sigma) / Φ((mu - 0.5) / sigma)."""
        nrem_min = max(nrem_s / 60, ATOM_MIN)
        short = _log(self.w) + _log_e1(self.r * nrem_min) - _log_e1(self.r * ATOM_MIN)
        long = self._log_long_weight() + special.log_ndtr((self.mu - nrem_min) / self.sigma)
        return float(np.logaddexp(short, long))

    def propensity(self, nrem_s: float, horizon_s: float = 30.0) -> float:
        return super().propensity(max(nrem_s, _HUMAN_FLOOR_MIN * 60), horizon_s)

    def log_short_over_long(self, nrem_s: Array) -> Array:
        nrem_min = nrem_s / 60
        short = _log(self.w) - self.r * nrem_min - np.log(nrem_min) - _log_e1(self.r * ATOM_MIN)
        z_score = (nrem_min - self.mu) / self.sigma
        log_normal_density = -(z_score**2) / 2 - math.log(self.sigma * math.sqrt(2 * math.pi))
        return short - self._log_long_weight() - log_normal_density

    def search_range_s(self) -> tuple[float, float]:
        return ATOM_MIN * 60, _LONGEST_THRESHOLD_S

    def _log_long_weight(self) -> float:
        """The long component's weight, over the share of its normal that lies above the atom."""
        return _log(1 - self.w) - special.log_ndtr((self.mu - ATOM_MIN) / self.sigma)


@lru_cache(maxsize=1024)
def _first_crossing(mixture: Mixture) -> float | None:
    """The least N at which the long component overtakes the short one. The two can cross twice."""
    range_s = mixture.search_range_s()
    if range_s is None:
        return None
    grid_s = np.geomspace(*range_s, _SEARCH_POINTS)
    short_leads = mixture.log_short_over_long(grid_s) > 0
    crossings = np.flatnonzero(short_leads[:-1] & ~short_leads[1:])
    if not len(crossings):
        return None
    before = crossings[0]
    return float(optimize.brentq(mixture.log_short_over_long, grid_s[before], grid_s[before + 1]))
