"""Order among burst lengths: long-range correlation within one rhythm, and coupling between the two."""

from functools import lru_cache

import numpy as np

from ultradian.online.dsp.compiled import kernel
from ultradian.online.dsp.slopes import log_slopes
from ultradian.online.estimator import known
from ultradian.stream.codec import Array

_MAX_BOX_SIZES = 12
_MIN_BOX_SIZE = 3  # a line through fewer points leaves no residual
_MIN_BOXES = 4  # of the largest size
_MIN_SQUARED_FLUCTUATION = 1e-9  # less is rounding


def sequence_dfa(sequence: list[int], smallest_box: int) -> float | None:
    """The exponent of detrended fluctuation analysis (DFA): 0.5 without correlation, and more with it.

    Box sizes are log-spaced up to a quarter of the sequence. It is None if they span less than a factor of 2, or if
    the sequence does not vary.
    """
    smallest_box = max(smallest_box, _MIN_BOX_SIZE)
    largest_box = len(sequence) // _MIN_BOXES
    if largest_box < 2 * smallest_box:
        return None
    values = np.array(sequence, float)
    profile = (values - values.sum() / len(values)).cumsum()
    sizes = _box_sizes(smallest_box, largest_box)
    squared_fluctuations = np.empty(len(sizes))
    _squared_fluctuations(profile, sizes, squared_fluctuations)
    if squared_fluctuations.min() < _MIN_SQUARED_FLUCTUATION:
        return None
    slopes = log_slopes(sizes.astype(float), squared_fluctuations[None], min_points=np.full(1, 2.0))
    return known(slopes[0] / 2)  # log F is half of log F²


def rank_correlation(first: list[int], second: list[int]) -> float | None:
    """Spearman's rho of paired lengths, or None if either side does not vary."""
    if min(first) == max(first) or min(second) == max(second):
        return None
    x = _centred_ranks(first)
    y = _centred_ranks(second)
    return known(x @ y / np.sqrt((x @ x) * (y @ y)))


def _centred_ranks(lengths: list[int]) -> Array:
    """Each length's rank, less the mean rank. Ties share the mean of their ranks."""
    values = np.array(lengths)
    counts = np.bincount(values)
    rank_of_value = counts.cumsum() - (counts + len(values)) / 2
    return rank_of_value[values]


@lru_cache(maxsize=4096)
def _box_sizes(smallest: int, largest: int) -> Array:
    sizes = np.geomspace(smallest, largest, _MAX_BOX_SIZES)
    return np.unique(np.rint(sizes).astype(np.int64))


@kernel
def _squared_fluctuations(profile: Array, sizes: Array, out: Array) -> None:
    """F² for each size: the mean squared residual of a least-squares line through each whole box."""
    for number in range(len(sizes)):
        size = sizes[number]
        boxes = len(profile) // size
        sum_xx = size * (size * size - 1) / 12  # x is the position, counted from the middle of the box
        total = 0.0
        for box in range(boxes):
            points = profile[box * size :]
            sum_y = 0.0
            sum_xy = 0.0
            sum_yy = 0.0
            for i in range(size):
                x = i - (size - 1) / 2
                y = points[i] - points[0]  # small values keep the rounding small
                sum_y += y
                sum_xy += x * y
                sum_yy += y * y
            total += (sum_yy - sum_y * sum_y / size - sum_xy * sum_xy / sum_xx) / size
        out[number] = total / boxes
