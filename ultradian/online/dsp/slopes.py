"""Scaling exponents: the slopes of lines on log-log axes."""

import numpy as np

from ultradian.online.dsp.compiled import kernel
from ultradian.stream.codec import Array


def log_slopes(x: Array, y: Array, min_points: Array) -> Array:
    """For each row of `y`, the least-squares slope of log y on log x.

    Only finite values above 0 count. A row with fewer of them than its `min_points` gives NaN.
    """
    slopes = np.empty(len(y))
    _fit_slopes(x, y, min_points, slopes)
    return slopes


@kernel
def _fit_slopes(x: Array, y: Array, min_points: Array, out: Array) -> None:
    for row in range(len(y)):
        points = 0.0
        sum_x = 0.0
        sum_y = 0.0
        sum_xx = 0.0
        sum_xy = 0.0
        for i in range(len(x)):
            if 0 < y[row, i] < np.inf:
                log_x = np.log(x[i])
                log_y = np.log(y[row, i])
                points += 1
                sum_x += log_x
                sum_y += log_y
                sum_xx += log_x * log_x
                sum_xy += log_x * log_y
        if points >= min_points[row]:
            out[row] = (sum_xy - sum_x * sum_y / points) / (sum_xx - sum_x * sum_x / points)
        else:
            out[row] = np.nan
