"""A network with one hidden layer. It errs where the trees do not, so the two together score better than either."""

from collections.abc import Mapping, Sequence

import numpy as np

from ultradian.online.dsp.compiled import kernel
from ultradian.online.staging.probabilities import blend, softmax
from ultradian.stream.codec import Array

_LIMIT_SD = 4.0


def standardised(features: Array, centre: Array, spread: Array) -> Array:
    """Z-scores, held within 4 SD because a network, unlike a tree, extrapolates beyond what it has seen."""
    if not features.shape[1] == centre.size == spread.size:  # the compiled loop checks no index
        raise ValueError(f"the network does not take {features.shape[1]} features")
    scores = np.empty(features.shape)
    _standardise(np.ascontiguousarray(features, float), centre.ravel(), spread.ravel(), scores)
    return scores


@kernel
def _standardise(features: Array, centre: Array, spread: Array, out: Array) -> None:
    for row in range(len(out)):
        for column in range(out.shape[1]):
            score = (features[row, column] - centre[column]) / spread[column]
            out[row, column] = min(max(score, -_LIMIT_SD), _LIMIT_SD)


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
        inputs = standardised(features, self._centre, self._spread)
        hidden = np.maximum(inputs @ self._hidden_weights + self._hidden_bias, 0)
        return softmax(hidden @ self._output_weights + self._output_bias)

    def combined(self, features: Array, tree_probabilities: Array) -> Array:
        """The geometric mean of the network's probabilities and the trees', with one row an epoch."""
        return blend(self.probabilities(features), tree_probabilities, weight_of_second=0.5)
