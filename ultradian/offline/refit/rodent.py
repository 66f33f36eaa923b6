"""Mice and rats: two Gaussians in ln(N in seconds).

A duration is taken as rounded to the nearest epoch, and to one epoch at least.
"""

import numpy as np
from scipy import special, stats

from ultradian.offline.refit.family import SMALLEST_CHANCE, Durations, Family, Method
from ultradian.stream.codec import Array

_WEIGHTS = (0.001, 0.999)
_MEANS = (0.0, np.log(86_400))
_LOG_WIDTHS = (np.log(0.15), np.log(2.0))  # the narrowest published width is 0.16
_USUAL_LOG_WIDTH = np.log(0.6)
_FAINT_SPREAD = 2.0
_PUBLISHED_SHORT_LOG_WIDTH = np.log(0.88)  # the mean and spread over the bins that have a short mode
_PUBLISHED_SHORT_SPREAD = 0.23


class Rodent(Family):
    """A point is the parameters, with the logarithms of the widths."""

    names = ("w1", "mu1", "sigma1", "mu2", "sigma2")
    free = 5
    bounds = (_WEIGHTS, _MEANS, _LOG_WIDTHS, _MEANS, _LOG_WIDTHS)

    def __init__(self, borrows_short_width: bool = False) -> None:
        self._borrows_short_width = borrows_short_width

    def fit(self, durations: Durations, method: Method, near: Array | None = None) -> Array:
        """If the epochs hide the short component's shape, noise would set its width. It then leans on the paper's."""
        params = super().fit(durations, method, near)
        if self._borrows_short_width or self.is_resolved(params, durations):
            return params
        return Rodent(borrows_short_width=True).fit(durations, method, near)

    def params_at(self, point: Array) -> Array:
        w1, mu1, log_sigma1, mu2, log_sigma2 = point
        return np.array([w1, mu1, np.exp(log_sigma1), mu2, np.exp(log_sigma2)])

    def point_of(self, params: Array) -> Array:
        w1, mu1, sigma1, mu2, sigma2 = params
        return np.array([w1, mu1, np.log(sigma1), mu2, np.log(sigma2)])

    def starts(self, nrem_s: Array, count: int, rng: np.random.Generator) -> Array:
        log_nrem = np.log(nrem_s)
        short = np.quantile(log_nrem, rng.uniform(0, 0.4, count))
        long = np.quantile(log_nrem, rng.uniform(0.5, 0.9, count))
        log_widths = np.log(np.maximum(log_nrem.std() * rng.uniform(0.3, 1.2, (2, count)), np.exp(_LOG_WIDTHS[0])))
        return np.c_[rng.uniform(0.05, 0.6, count), short, log_widths[0], long, log_widths[1]]

    def finished(self, params: Array, durations: Durations) -> Array:
        """The shorter component comes first."""
        w1, mu1, sigma1, mu2, sigma2 = params
        return params if mu1 <= mu2 else np.array([1 - w1, mu2, sigma2, mu1, sigma1])

    def is_as_narrow_as_allowed(self, params: Array) -> bool:
        _, _, sigma1, _, sigma2 = params
        return bool(np.isclose(np.log(min(sigma1, sigma2)), _LOG_WIDTHS[0]))

    def log_prior(self, point: Array) -> Array:
        """Unless the short width is borrowed, it is so faint that it decides only where the likelihood is flat."""
        _, mu1, log_sigma1, mu2, log_sigma2 = point
        squares = ((np.array([log_sigma1, log_sigma2]) - _USUAL_LOG_WIDTH) / _FAINT_SPREAD) ** 2
        if not self._borrows_short_width:
            return -squares.sum(0) / 2
        short = np.where(mu1 <= mu2, log_sigma1, log_sigma2)
        return -(squares.sum(0) + ((short - _PUBLISHED_SHORT_LOG_WIDTH) / _PUBLISHED_SHORT_SPREAD) ** 2) / 2

    def survivals(self, params: Array, nrem_s: Array) -> tuple[Array, Array]:
        w1, mu1, sigma1, mu2, sigma2 = params
        log_nrem = np.log(np.maximum(nrem_s, SMALLEST_CHANCE))
        return w1 * special.ndtr((mu1 - log_nrem) / sigma1), (1 - w1) * special.ndtr((mu2 - log_nrem) / sigma2)

    def log_density(self, params: Array, nrem_s: Array) -> Array:
        w1, mu1, sigma1, mu2, sigma2 = params
        log_nrem = np.log(nrem_s)
        short = np.log(w1 / sigma1) - ((log_nrem - mu1) / sigma1) ** 2 / 2
        long = np.log((1 - w1) / sigma2) - ((log_nrem - mu2) / sigma2) ** 2 / 2
        return np.logaddexp(short, long) - np.log(2 * np.pi) / 2

    def log_chance(self, params: Array, rounded: Durations) -> Array:
        nrem_s, epoch_s = rounded
        w1, mu1, sigma1, mu2, sigma2 = params
        low = np.where(nrem_s > epoch_s, np.log(nrem_s - epoch_s / 2), -np.inf)
        high = np.log(nrem_s + epoch_s / 2)
        chance = w1 * _normal_share(low, high, mu1, sigma1) + (1 - w1) * _normal_share(low, high, mu2, sigma2)
        return np.log(chance + SMALLEST_CHANCE)

    def rounded(self, durations: Durations) -> Durations:
        nrem_s, epoch_s = durations
        return Durations(np.maximum(np.rint(nrem_s / epoch_s), 1) * epoch_s, epoch_s)

    def cdf(self, params: Array, nrem_s: Array) -> Array:
        short, long = self.survivals(params, nrem_s)
        return 1 - short - long

    def rounded_cdf(self, params: Array, epochs: Array, epoch_s: float) -> Array:
        return np.where(epochs >= 1, self.cdf(params, (epochs + 0.5) * epoch_s), 0.0)

    def ks(self, params: Array, durations: Durations) -> float:
        """Against the unrounded mixture, so long epochs raise it however good the fit."""
        return float(stats.ks_1samp(durations.nrem_s, lambda x: self.cdf(params, x), method="asymp").statistic)


def _normal_share(low: Array, high: Array, mean: Array, width: Array) -> Array:
    """A normal's share between two edges. It is taken in the nearer tail, which keeps the digits of a small one."""
    scale = np.where(low > mean, -width, width)
    return np.abs(special.ndtr((high - mean) / scale) - special.ndtr((low - mean) / scale))
