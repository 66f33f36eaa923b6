"""A network with one hidden layer. It errs where the trees do not, so the two together score better than either."""

from collections.abc import Mapping, Sequence

import numpy as np

from ultradian.online.staging.human.blending import normalised
from ultradian.stream.codec import Array

_LIMIT_SD = 4


def standardised(features: Array, centre: Array, spread: Array) -> Array:
    """Z-scores, held within 4 SD because a network, unlike a tree, extrapolates beyond what it has seen."""
    scores = (features - centre) / spread
    return np.minimum(np.maximum(scores, -_LIMIT_SD), _LIMIT_SD)


def _matrix(lines: Sequence[str]) -> Array:
    return np.array([line.split() for line in lines], float)


class Network:
    """A perceptron with rectified linear units. The model file holds each matrix as lines of numbers."""

    def __init__(self, content: Mapping[str, Sequence[str]]) -> None:
        self._centre = _matrix(content["centre"])
        self._spread = _matrix(content["spread"])
        self._hidden_weights = _matrix(content["hidden"])
        self._hidden_bias = _matrix(content["hidden_bias"])
        self._output_weights = _matrix(content["output"])
        self._output_bias = _matrix(content["output_bias"])

    def probabilities(self, features: Array) -> Array:
        """With one row an epoch."""
        return normalised(self._odds(features))

    def combined(self, features: Array, tree_probabilities: Array) -> Array:
        """The geometric mean of the network's probabilities and the trees', with one row an epoch."""
        return normalised(np.sqrt(self._odds(features) * tree_probabilities))

    def _odds(self, features: Array) -> Array:
        inputs = standardised(features, self._centre, self._spread)
        hidden = np.maximum(inputs @ self._hidden_weights + self._hidden_bias, 0)
        scores = hidden @ self._output_weights + self._output_bias
        return np.exp(scores - scores.max(axis=1, keepdims=True))
