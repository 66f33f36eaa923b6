"""Slopes of lines on log-log axes, as scaling exponents are."""

import numpy as np

from ultradian.online.dsp.compiled import kernel
from ultradian.stream.codec import Array


@kernel
def _fit(x: Array, y: Array, least: Array, out: Array) -> None:
    for row in range(len(y)):
        n = sum_u = sum_v = sum_uu = sum_uv = 0.0
        for i in range(len(x)):
            if 0 < y[row, i] < np.inf:
                u = np.log(x[i])
                v = np.log(y[row, i])
                n = n + 1
                sum_u = sum_u + u
                sum_v = sum_v + v
                sum_uu = sum_uu + u * u
                sum_uv = sum_uv + u * v
        out[row] = (sum_uv - sum_u * sum_v / n) / (sum_uu - sum_u * sum_u / n) if n >= least[row] else np.nan


def log_slopes(x: Array, y: Array, least: Array) -> Array:
    """For each row of `y`, the least-squares slope of log y on log x, if `least` of its values are above 0."""
    _fit(x, y, least, out := np.empty(len(y)))
    return out
