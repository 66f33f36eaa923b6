"""The laws of burst lengths: a power law for theta bursts, and a Weibull law for delta bursts.

Lengths are whole numbers of windows, so the fits are by discrete maximum likelihood. Each takes the distinct `lengths`
and the `counts` of how often each occurred, and gives None if the likelihood has no clear maximum. Intervals come
from the curvature of the log-likelihood at its maximum.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from ultradian.online.dsp.compiled import kernel
from ultradian.stream.codec import Array

_Z_95 = 1.959963984540054  # standard errors on each side of a 95% interval

_SMALLEST_EXPONENT = 1.01
_LARGEST_EXPONENT = 20.0
_EXPONENT_STEP = 1e-4  # for derivatives by finite differences

_MIN_DISTINCT_LENGTHS = 3  # the Weibull law's two parameters would fit fewer exactly
_MAX_LOG_SHAPE = 4
_MAX_LOG_SCALE = 15
_MAX_LOG_HAZARD = 300.0  # keeps `exp` from overflowing
_MIN_PROBABILITY = 1e-100  # keeps `log` finite

_MAX_NEWTON_STEPS = 100
_LOG_STEP = 1e-5  # for derivatives by finite differences
_CONVERGED_GRADIENT = 1e-10
_ACCEPTED_GRADIENT = 1e-4  # once the steps have run out
_MIN_CURVATURE = 1e-6
_DAMPED_CURVATURE = 0.1
_MIN_STEP_SHARE = 1e-9
_COST_ROUNDING = 1e-13

# From the logs of shape and scale to minus the mean log-likelihood, and its derivative by each of the two.
type _Cost = Callable[[float, float], tuple[float, float, float]]


class Estimate(NamedTuple):
    """A fitted value with its 95% interval."""

    value: float
    interval: tuple[float, float]


class WeibullFit(NamedTuple):
    """The two parameters of a Weibull law. The scale is in windows."""

    shape: Estimate
    scale: Estimate


def fit_power_law(lengths: Array, counts: Array) -> Estimate | None:
    """The exponent alpha of P(n) = n^-alpha / zeta(alpha), for n = 1, 2, ..."""
    mean_log_length = float(counts @ np.log(lengths) / counts.sum())
    step = _EXPONENT_STEP

    def gradient(alpha: float) -> float:
        """Of minus the mean log-likelihood, which is alpha * mean_log_length + log zeta(alpha)."""
        return mean_log_length + (_log_zeta(alpha + step) - _log_zeta(alpha - step)) / (2 * step)

    if not gradient(_SMALLEST_EXPONENT) < 0 < gradient(_LARGEST_EXPONENT):
        return None
    alpha = float(optimize.brentq(gradient, _SMALLEST_EXPONENT, _LARGEST_EXPONENT, xtol=1e-10))
    curvature = (_log_zeta(alpha + step) - 2 * _log_zeta(alpha) + _log_zeta(alpha - step)) / step**2
    margin = float(_Z_95 / np.sqrt(counts.sum() * curvature))
    return Estimate(alpha, (alpha - margin, alpha + margin))


def _log_zeta(alpha: float) -> float:
    return math.log1p(special.zetac(alpha))


class _Curvature(NamedTuple):
    """The Hessian of the Weibull cost: its second derivatives by the logs of shape and scale."""

    shape: float
    mixed: float
    scale: float

    def determinant(self) -> float:
        return self.shape * self.scale - self.mixed * self.mixed

    def smaller_eigenvalue(self) -> float:
        return (self.shape + self.scale) / 2 - math.hypot((self.shape - self.scale) / 2, self.mixed)


def fit_weibull(lengths: Array, counts: Array) -> WeibullFit | None:
    """Shape and scale of P(length > n) = exp(-(n / scale)^shape), by Newton's method on their logs."""
    if len(lengths) < _MIN_DISTINCT_LENGTHS:
        return None
    bursts = float(counts.sum())
    cost = partial(_weibull_cost, np.ascontiguousarray(lengths, float), counts / bursts)

    # Start from the exponential law with the same mean.
    log_shape = 0.0
    log_scale = math.log(counts @ lengths / bursts)
    for _ in range(_MAX_NEWTON_STEPS):
        cost_here, by_shape, by_scale = cost(log_shape, log_scale)
        gradient = math.hypot(by_shape, by_scale)
        curvature = _curvature_at(cost, log_shape, log_scale)
        if gradient < _CONVERGED_GRADIENT:
            break
        shape_step, scale_step = _newton_step(curvature, by_shape, by_scale)

        # Go no further than 1, and halve the step until the cost does not rise.
        share = min(1.0, 1 / math.hypot(shape_step, scale_step))
        while share > _MIN_STEP_SHARE:
            cost_there, _, _ = cost(log_shape + share * shape_step, log_scale + share * scale_step)
            if cost_there <= cost_here + _COST_ROUNDING:
                break
            share /= 2
        log_shape += share * shape_step
        log_scale += share * scale_step
        if not (abs(log_shape) < _MAX_LOG_SHAPE and abs(log_scale) < _MAX_LOG_SCALE):
            return None

    if gradient > _ACCEPTED_GRADIENT or curvature.smaller_eigenvalue() < _MIN_CURVATURE:
        return None
    # The variances are the diagonal of the Hessian's inverse, over the number of bursts.
    return WeibullFit(
        shape=_from_log(log_shape, variance=curvature.scale / curvature.determinant() / bursts),
        scale=_from_log(log_scale, variance=curvature.shape / curvature.determinant() / bursts),
    )


def _curvature_at(cost: _Cost, log_shape: float, log_scale: float) -> _Curvature:
    """By central differences of the gradient."""
    _, by_shape_right, by_scale_right = cost(log_shape + _LOG_STEP, log_scale)
    _, by_shape_left, by_scale_left = cost(log_shape - _LOG_STEP, log_scale)
    _, _, by_scale_above = cost(log_shape, log_scale + _LOG_STEP)
    _, _, by_scale_below = cost(log_shape, log_scale - _LOG_STEP)
    return _Curvature(
        shape=(by_shape_right - by_shape_left) / (2 * _LOG_STEP),
        mixed=(by_scale_right - by_scale_left) / (2 * _LOG_STEP),
        scale=(by_scale_above - by_scale_below) / (2 * _LOG_STEP),
    )


def _newton_step(curvature: _Curvature, by_shape: float, by_scale: float) -> tuple[float, float]:
    """The change in the logs of shape and scale: minus the Hessian's inverse times the gradient."""
    eigenvalue = curvature.smaller_eigenvalue()
    if eigenvalue < _MIN_CURVATURE:  # far from the maximum the step could go uphill, so lean towards the gradient
        curvature = _Curvature(
            shape=curvature.shape + _DAMPED_CURVATURE - eigenvalue,
            mixed=curvature.mixed,
            scale=curvature.scale + _DAMPED_CURVATURE - eigenvalue,
        )
    determinant = curvature.determinant()
    shape_step = (curvature.mixed * by_scale - curvature.scale * by_shape) / determinant
    scale_step = (curvature.mixed * by_shape - curvature.shape * by_scale) / determinant
    return shape_step, scale_step


def _from_log(log_value: float, variance: float) -> Estimate:
    """An estimate whose interval is symmetric in the log, which has this variance."""
    margin = _Z_95 * math.sqrt(variance)
    return Estimate(math.exp(log_value), (math.exp(log_value - margin), math.exp(log_value + margin)))


@kernel
def _weibull_cost(lengths: Array, shares: Array, log_shape: float, log_scale: float) -> tuple[float, float, float]:
    """Minus the mean log-likelihood, and its derivatives by `log_shape` and by `log_scale`.

    With the cumulative hazard H(n) = (n / scale)^shape, a length n has P(n) = exp(-H(n - 1)) - exp(-H(n)).
    """
    shape = np.exp(log_shape)
    cost = 0.0
    by_shape = 0.0
    by_scale = 0.0
    for i in range(len(lengths)):
        log_hazard_before = 0.0
        hazard_before = 0.0
        if lengths[i] > 1:
            log_hazard_before = shape * (np.log(lengths[i] - 1) - log_scale)
            hazard_before = np.exp(min(log_hazard_before, _MAX_LOG_HAZARD))
        log_hazard = shape * (np.log(lengths[i]) - log_scale)
        hazard = np.exp(min(log_hazard, _MAX_LOG_HAZARD))
        ends_here = _MIN_PROBABILITY - np.expm1(hazard_before - hazard)  # P(n), for a burst that outlasts n - 1
        by_log_hazard_before = hazard_before / ends_here
        by_log_hazard = hazard * (ends_here - 1) / ends_here
        cost += shares[i] * (hazard_before - np.log(ends_here))
        by_shape += shares[i] * (by_log_hazard_before * log_hazard_before + by_log_hazard * log_hazard)
        by_scale -= shares[i] * shape * (by_log_hazard_before + by_log_hazard)
    return cost, by_shape, by_scale
