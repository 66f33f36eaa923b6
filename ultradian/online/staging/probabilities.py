"""Arithmetic on the probabilities of stages, with one row an epoch.

A live stager has one row of five numbers. NumPy would spend longer on being called than on those, so these are kernels.
"""

import numpy as np

from ultradian.online.dsp.compiled import kernel
from ultradian.stream.codec import Array


def softmax(scores: Array) -> Array:
    """The probabilities whose logarithms are the `scores`, but for a constant in each row."""
    probabilities = np.empty(scores.shape)
    _softmax(scores, probabilities)
    return probabilities


def normalised(odds: Array) -> Array:
    """Each row over its sum."""
    probabilities = np.array(odds, float, order="C")
    _normalise(probabilities)
    return probabilities


def blend(first: Array, second: Array, weight_of_second: float | Array) -> Array:
    """Their weighted geometric mean, in which either model can rule a stage out. The weight may be one a row."""
    if first.shape != second.shape:  # the compiled loop checks no index
        raise ValueError("the two models do not have the same stages")
    weights = np.empty(len(first))
    weights[:] = weight_of_second
    probabilities = np.empty(first.shape)
    _blend(np.ascontiguousarray(first), np.ascontiguousarray(second), weights, probabilities)
    return probabilities


@kernel
def _normalise(odds: Array) -> None:
    for row in range(len(odds)):
        total = 0.0
        for column in range(odds.shape[1]):
            total += odds[row, column]
        for column in range(odds.shape[1]):
            odds[row, column] /= total


@kernel
def _softmax(scores: Array, out: Array) -> None:
    for row in range(len(scores)):
        highest = scores[row, 0]
        for column in range(scores.shape[1]):
            if scores[row, column] > highest:
                highest = scores[row, column]
        for column in range(scores.shape[1]):
            out[row, column] = np.exp(scores[row, column] - highest)
    _normalise(out)


@kernel
def _blend(first: Array, second: Array, weights: Array, out: Array) -> None:
    for row in range(len(out)):
        for column in range(out.shape[1]):
            out[row, column] = first[row, column] ** (1 - weights[row]) * second[row, column] ** weights[row]
    _normalise(out)
