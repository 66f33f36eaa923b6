"""References of the 95% intervals of the burst laws, from the observed information at the references' own estimates."""

from collections.abc import Callable

import numpy as np
from scipy import special, stats

from ultradian.stream.codec import Array

_SIDES = stats.norm.ppf([0.025, 0.975])
_SUMMED_TERMS = 10_000
_LOG_STEP = 3e-4


def power_law_interval(alpha: float, bursts: int) -> Array:
    """One burst's information about `alpha` is the variance of ln n under the law itself.

    The moments are sums over n. Past `_SUMMED_TERMS` they are integrals, which are incomplete gamma functions.
    """
    n = np.arange(1.0, _SUMMED_TERMS + 1)
    orders = np.arange(3)
    heads = np.log(n) ** orders[:, None] @ n**-alpha
    tail_start = (alpha - 1) * np.log(_SUMMED_TERMS + 0.5)
    tails = special.gamma(orders + 1) * special.gammaincc(orders + 1, tail_start) / (alpha - 1) ** (orders + 1)
    total, first, second = heads + tails
    variance = second / total - (first / total) ** 2
    return alpha + _SIDES / np.sqrt(bursts * variance)


def log_scale_intervals(cost: Callable[[Array], float], estimates: Array) -> Array:
    """One row an estimate. `cost` is minus the log-likelihood, as a function of the parameters' logarithms."""
    centre = np.log(estimates)
    steps = _LOG_STEP * np.eye(len(centre))

    def second_difference(a: Array, b: Array) -> float:
        return cost(centre + a + b) - cost(centre + a - b) - cost(centre - a + b) + cost(centre - a - b)

    information = np.array([[second_difference(a, b) for b in steps] for a in steps]) / (2 * _LOG_STEP) ** 2
    if not np.linalg.eigvalsh(information).min() > 0:  # the likelihood has no peak
        return np.full((len(centre), 2), np.nan)
    errors = np.sqrt(np.diag(np.linalg.inv(information)))
    return np.exp(centre[:, None] + errors[:, None] * _SIDES)
