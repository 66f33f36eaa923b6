"""Discrete maximum-likelihood fits of burst lengths, which are whole numbers of windows.

Each takes the distinct `lengths` and how often each occurred. Intervals are 95%, from the curvature of the
likelihood at its maximum.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from ultradian.online.dsp.compiled import kernel
from ultradian.stream.codec import Array

_Z95 = 1.959963984540054
_LARGEST_EXPONENT = 20.0
_MOST_STEPS = 100
_DELTA = 1e-5


class Estimate(NamedTuple):
    value: float
    interval: tuple[float, float]


def fit_power_law(lengths: Array, counts: Array) -> Estimate | None:
    """The exponent of P(n) = n^-alpha / zeta(alpha), n = 1, 2, ..."""
    mean_log = float(counts @ np.log(lengths) / counts.sum())
    step = 1e-4

    def log_zeta(alpha: float) -> float:
        return math.log1p(special.zetac(alpha))

    def score(alpha: float) -> float:
        return mean_log + (log_zeta(alpha + step) - log_zeta(alpha - step)) / (2 * step)

    if not score(1.01) < 0 < score(_LARGEST_EXPONENT):
        return None
    alpha = float(optimize.brentq(score, 1.01, _LARGEST_EXPONENT, xtol=1e-10))
    curvature = (log_zeta(alpha + step) - 2 * log_zeta(alpha) + log_zeta(alpha - step)) / step**2
    margin = float(_Z95 / np.sqrt(counts.sum() * curvature))
    return Estimate(alpha, (alpha - margin, alpha + margin))


@kernel
def _weibull_cost(lengths: Array, counts: Array, log_shape: float, log_scale: float) -> tuple[float, float, float]:
    """Minus the log-likelihood, and its gradient."""
    shape = np.exp(log_shape)
    cost = 0.0
    by_shape = 0.0
    by_scale = 0.0
    for i in range(len(lengths)):
        u = shape * (np.log(lengths[i] - 1) - log_scale) if lengths[i] > 1 else 0.0
        v = shape * (np.log(lengths[i]) - log_scale)
        # The cumulative hazard at a length's two edges.
        lower = np.exp(u if u < 300 else 300.0) if lengths[i] > 1 else 0.0
        upper = np.exp(v if v < 300 else 300.0)
        inside = 1e-100 - np.expm1(lower - upper)
        by_lower = lower / inside
        by_upper = upper * (inside - 1) / inside
        cost += counts[i] * (lower - np.log(inside))
        by_shape += counts[i] * (by_lower * u + by_upper * v)
        by_scale -= counts[i] * shape * (by_lower + by_upper)
    return cost, by_shape, by_scale


def fit_weibull(lengths: Array, counts: Array) -> tuple[Estimate, Estimate] | None:
    """Shape and scale, in windows, of P(length > n) = exp(-(n / scale)^shape). By Newton's method on their logs."""
    if len(lengths) < 3:
        return None
    total = float(counts.sum())
    cost = partial(_weibull_cost, np.ascontiguousarray(lengths, float), counts / total)
    x = 0.0
    y = math.log(counts @ lengths / total)
    for _ in range(_MOST_STEPS):
        now, gx, gy = cost(x, y)
        (_, right_x, right_y) = cost(x + _DELTA, y)
        (_, left_x, left_y) = cost(x - _DELTA, y)
        xx = (right_x - left_x) / (2 * _DELTA)
        xy = (right_y - left_y) / (2 * _DELTA)
        yy = (cost(x, y + _DELTA)[2] - cost(x, y - _DELTA)[2]) / (2 * _DELTA)
        least = (xx + yy) / 2 - math.hypot((xx - yy) / 2, xy)  # the smaller eigenvalue of the curvature
        if math.hypot(gx, gy) < 1e-10:
            break
        if least < 1e-6:  # far from the maximum, lean towards the gradient
            xx = xx + 0.1 - least
            yy = yy + 0.1 - least
        dx = (xy * gy - yy * gx) / (xx * yy - xy * xy)
        dy = (xy * gx - xx * gy) / (xx * yy - xy * xy)
        share = min(1.0, 1 / math.hypot(dx, dy))
        while share > 1e-9 and not cost(x + share * dx, y + share * dy)[0] <= now + 1e-13:
            share /= 2
        x = x + share * dx
        y = y + share * dy
        if not (abs(x) < 4 and abs(y) < 15):
            return None
    if math.hypot(gx, gy) > 1e-4 or least < 1e-6:
        return None
    margins = (_Z95 * math.sqrt(other / (xx * yy - xy * xy) / total) for other in (yy, xx))
    shape, scale = (
        Estimate(math.exp(centre), (math.exp(centre - margin), math.exp(centre + margin)))
        for centre, margin in zip((x, y), margins, strict=True)
    )
    return shape, scale
