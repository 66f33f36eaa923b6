"""Higuchi's fractal dimension (HFD), from sums of absolute differences, which add up over blocks."""

import numpy as np

from ultradian.online.dsp.compiled import kernel
from ultradian.online.dsp.slopes import log_slopes
from ultradian.stream.codec import Array


def difference_sums(signals: Array, k_max: int) -> Array:
    """The sums of |x[i + k] - x[i]| for each lag k from 1, stacked on their numbers of terms: (2, row, lag).

    A difference with a NaN in it is left out.
    """
    sums = np.empty((2, len(signals), k_max))
    _sum_differences(signals, sums[0], sums[1])
    return sums


def dimension(sums: Array) -> Array:
    """Each row's HFD, from its `difference_sums`. It is NaN unless every lag has a difference above 0.

    HFD is minus the slope of log L(k) on log k. The curve length L(k) goes as the mean difference over k², so that
    is 2 less the slope of the mean difference.
    """
    totals = sums[0]
    counts = sums[1]
    rows, k_max = totals.shape
    lags = np.arange(1.0, k_max + 1)
    mean_differences = totals / np.maximum(counts, 1)
    return 2 - log_slopes(lags, mean_differences, min_points=np.full(rows, float(k_max)))


@kernel
def _sum_differences(signals: Array, totals: Array, counts: Array) -> None:
    for row in range(len(signals)):
        for lag in range(1, totals.shape[1] + 1):
            earlier = signals[row]
            later = signals[row, lag:]
            total = 0.0
            count = 0.0
            for i in range(len(later)):
                difference = abs(later[i] - earlier[i])
                missing = np.isnan(difference)
                total += 0.0 if missing else difference
                count += 0.0 if missing else 1.0
            totals[row, lag - 1] = total
            counts[row, lag - 1] = count
