"""Higuchi's fractal dimension from sums of absolute differences, which add up over blocks."""

import numpy as np

from ultradian.online.dsp.compiled import kernel
from ultradian.online.dsp.slopes import log_slopes
from ultradian.stream.codec import Array


@kernel
def _add_steps(x: Array, out: Array) -> None:
    for row in range(len(x)):
        for k in range(1, out.shape[2] + 1):
            earlier = x[row]
            later = x[row, k:]
            total = 0.0
            count = 0.0
            for i in range(len(later)):
                step = abs(later[i] - earlier[i])
                total += step if step == step else 0.0
                count += 1.0 if step == step else 0.0
            out[0, row, k - 1] = total
            out[1, row, k - 1] = count


def difference_sums(x: Array, k_max: int) -> Array:
    """Sums of |x[i + k] - x[i]| and how many terms each has, as (2, row, k). NaN joins no pair."""
    _add_steps(x, out := np.empty((2, len(x), k_max)))
    return out


def dimension(sums: Array) -> Array:
    """Minus the slope of log L(k) on log k, where L(k) goes as the mean step over k²."""
    k = np.arange(1.0, sums.shape[2] + 1)
    return 2 - log_slopes(k, sums[0] / np.maximum(sums[1], 1), np.full(sums.shape[1], k[-1]))
