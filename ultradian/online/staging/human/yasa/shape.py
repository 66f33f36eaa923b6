"""The measures of an epoch that YASA takes from the samples themselves. `measures` says what each is."""

import math

import numpy as np

from ultradian.online.dsp.compiled import kernel
from ultradian.stream.codec import Array

SHAPE_MEASURES = ("std", "iqr", "skew", "kurt", "nzc", "hmob", "hcomp", "perm", "higuchi", "petrosian")
TINY = 1e-300  # keeps a share finite where there is nothing to share

_HIGUCHI_LAGS = 10
_LOG_LAGS = np.log(np.arange(1.0, _HIGUCHI_LAGS + 1))
_CENTRED_LOG_LAGS = _LOG_LAGS - _LOG_LAGS.mean()
_FALL_WITH_LOG_LAG = -_CENTRED_LOG_LAGS / (_CENTRED_LOG_LAGS @ _CENTRED_LOG_LAGS)  # minus the least-squares slope
_STEPS_AT_ONCE = 32  # for each of Higuchi's offsets, which lets vector instructions take them
_ORDERS_OF_THREE = 6
_OUTCOMES_OF_THREE_COMPARISONS = 8


def shape_measures(signal: Array) -> list[float]:
    """The `SHAPE_MEASURES` of a filtered epoch."""
    signal = np.ascontiguousarray(signal, float)
    count = len(signal)
    variance, skewness, kurtosis = _moments(signal)
    deviation = math.sqrt(variance * count / (count - 1))

    steps = signal[1:] - signal[:-1]
    step_variance, _, _ = _moments(steps)
    bend_variance, _, _ = _moments(steps[1:] - steps[:-1])
    mobility = math.sqrt(step_variance / variance)
    complexity = math.sqrt(bend_variance / step_variance) / mobility
    petrosian = math.log(count) / math.log(count * count / (count + 0.4 * _zero_crossings(steps)))
    return [
        deviation,
        _interquartile_range(signal),
        skewness,
        kurtosis,
        _zero_crossings(signal),
        mobility,
        complexity,
        _permutation_entropy(signal),
        _higuchi_dimension(signal),
        petrosian,
    ]


def _interquartile_range(signal: Array) -> float:
    ordered = np.sort(signal)

    def quantile(share: float) -> float:
        rank, fraction = divmod(share * (len(ordered) - 1), 1)
        below, above = ordered[int(rank) : int(rank) + 2].tolist()
        return below + fraction * (above - below)

    return quantile(0.75) - quantile(0.25)


def _permutation_entropy(signal: Array) -> float:
    counts = np.zeros(_OUTCOMES_OF_THREE_COMPARISONS)
    _count_orders(signal, counts)
    shares = [count / (len(signal) - 2) for count in counts.tolist() if count]
    return -sum(share * math.log(share, _ORDERS_OF_THREE) for share in shares)


def _higuchi_dimension(signal: Array) -> float:
    lengths = np.zeros(_HIGUCHI_LAGS)
    _add_curve_lengths(signal, np.empty(_HIGUCHI_LAGS * _STEPS_AT_ONCE), lengths)
    return float(_FALL_WITH_LOG_LAG @ np.log(lengths + TINY))


@kernel
def _moments(values: Array) -> tuple[float, float, float]:
    """The variance, the skewness and the excess kurtosis."""
    mean = 0.0
    for i in range(len(values)):
        mean += values[i]
    mean /= len(values)
    squares = 0.0
    for i in range(len(values)):
        squares += (values[i] - mean) ** 2
    variance = squares / len(values) + TINY

    per_deviation = 1 / math.sqrt(variance)
    cubes = 0.0
    fourth_powers = 0.0
    for i in range(len(values)):
        score = (values[i] - mean) * per_deviation
        cubes += score**3
        fourth_powers += score**4
    return variance, cubes / len(values), fourth_powers / len(values) - 3


@kernel
def _zero_crossings(values: Array) -> int:
    later = values[1:]
    crossings = 0
    for i in range(len(later)):
        crossings += (later[i] < 0) != (values[i] < 0)
    return crossings


@kernel
def _count_orders(signal: Array, counts: Array) -> None:
    """Count how often three successive samples stand in each order, which three comparisons tell."""
    second = signal[1:]
    third = signal[2:]
    for i in range(len(third)):
        order = 4 * (signal[i] <= second[i]) + 2 * (second[i] <= third[i]) + (signal[i] <= third[i])
        counts[order] += 1


@kernel
def _add_curve_lengths(signal: Array, totals: Array, lengths: Array) -> None:
    """Higuchi's L(k) for k from 1 on, but for a constant factor: the mean over offsets of the mean step, over k².

    `totals` is room for `_STEPS_AT_ONCE` sums of steps for each offset. Its element i belongs to the offset i mod k.
    """
    for lag in range(1, len(lengths) + 1):
        width = lag * _STEPS_AT_ONCE
        for i in range(width):
            totals[i] = 0.0
        for first in range(0, len(signal) - lag, width):
            earlier = signal[first:]
            later = signal[first + lag : first + lag + width]
            for i in range(len(later)):
                totals[i] += abs(later[i] - earlier[i])
        for offset in range(lag):
            total = 0.0
            for i in range(offset, width, lag):
                total += totals[i]
            steps = (len(signal) - 1 - offset) // lag
            lengths[lag - 1] += total / steps / (lag * lag * lag)
