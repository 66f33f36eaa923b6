"""Our own model for people: a first LightGBM model, then a second and a small network that see its course so far.

It judges an epoch against the subject's past. While there is little of that, it shares the decision with the start
network, which learnt from short stretches of nights and so serves as its prior.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ultradian.online.staging.decision import Decision
from ultradian.online.staging.human.features import STAGES, Context
from ultradian.online.staging.human.measures import MEASURES
from ultradian.online.staging.human.network import Network
from ultradian.online.staging.probabilities import blend
from ultradian.online.staging.trees import Trees
from ultradian.stream.codec import Array

START_STRETCH_EPOCHS = 120  # the length of the stretches that the start network learns from
# The start network's weight. The main model learnt from nights that begin awake, and needs little help with those.
_WEIGHT_BEGUN_AWAKE = 0.25
_WEIGHT_BEGUN_ASLEEP = 1.0
_WEIGHT_TO_TELL_WHICH = 0.75
_ONSET_EPOCHS = 4
_PREVIOUS_NIGHT_WEIGHT = 0.3  # electrodes are put on anew, and the bed may even hold someone else
_FADE_EPOCHS = 240  # 2 h
_PLAIN_WARM_UP_EPOCHS = 20  # of a file that does not say


def _epochs_seen(context: Context, rows: int) -> Array:
    """At each of the context's latest epochs, that one included."""
    return np.arange(context.epochs - rows, context.epochs) + 1.0


def _fading(epochs_seen: Array) -> Array:
    """From 1 in the first epoch to 0 once the subject's own past is enough."""
    return np.maximum(0, 1 - (epochs_seen - 1) / _FADE_EPOCHS)


def start_features(first_features: Array, epochs_seen: Array) -> Array:
    """The first model's features, and the logarithm of the number of epochs that they rest on."""
    log_epochs = np.log(np.minimum(epochs_seen, START_STRETCH_EPOCHS))
    return np.concatenate((first_features, log_epochs[:, None]), axis=1)


def with_start(main: Array, start: Network, first_features: Array, context: Context) -> Array:
    """The main model's probabilities, joined with the start network's. The rows are the latest epochs of `context`."""
    epochs_seen = _epochs_seen(context, len(main))
    from_start = start.probabilities(start_features(first_features, epochs_seen))
    onset = context.asleep_at_onset
    if wanted := _ONSET_EPOCHS - len(onset):
        onset += (1 - blend(main[:wanted], from_start[:wanted], _WEIGHT_TO_TELL_WHICH)[:, STAGES.index("W")]).tolist()
    asleep: float | Array = sum(onset) / len(onset)
    if wanted:  # each of the first epochs goes by those up to it
        counts = np.minimum(epochs_seen, _ONSET_EPOCHS).astype(int)
        asleep = np.cumsum(onset)[counts - 1] / counts
    weight = _WEIGHT_BEGUN_AWAKE + (_WEIGHT_BEGUN_ASLEEP - _WEIGHT_BEGUN_AWAKE) * asleep
    return blend(main, from_start, weight * _fading(epochs_seen))


def joined_decision(content: Mapping[str, Any]) -> Decision:
    """For the epochs in which YASA has a say. Without a curve of its own, a stage's probability is its confidence."""
    weights = {key: value for key, value in content["decision"].items() if key != "confidence"}
    curve = {"confidence": content["joined_confidence"]} if "joined_confidence" in content else {}
    return Decision.model_validate(weights | curve)


def warm_up_epochs(content: Mapping[str, Any]) -> int:
    """For how many scored epochs a model file's stages are marked `warming_up`."""
    return int(content.get("warm_up_epochs", _PLAIN_WARM_UP_EPOCHS))


class HumanModel:
    """The content of a model file, ready to predict. One without `start` and `yasa_weight` decides alone."""

    def __init__(self, content: Mapping[str, Any]) -> None:
        self.first = Trees(content["first"])
        self.second = Trees(content["second"])
        self.network = Network(content["network"])
        self.decision = Decision.model_validate(content["decision"])
        self.joined_decision = joined_decision(content)
        self.start = Network(content["start"]) if "start" in content else None
        self.warm_up_epochs = warm_up_epochs(content)
        self.yasa_weight = float(content.get("yasa_weight", 0))
        if not 0 <= self.yasa_weight <= 1:
            raise ValueError("yasa_weight must lie between 0 and 1")
        # A trial epoch shows now, and not in the middle of a night, whether the parts fit each other.
        _, trial = self.main_and_started(np.zeros((1, len(MEASURES))), Context())
        if trial.shape != (1, len(STAGES)):
            raise ValueError("it does not have five stages")

    def probabilities(self, measures: Array, context: Context) -> Array:
        """The main model's for each of `STAGES`, with one row an epoch. The epochs become part of `context`."""
        return self._main(measures, context.first_features(measures), context)

    def main_and_started(self, measures: Array, context: Context) -> tuple[Array, Array]:
        """The same probabilities, and what the start network makes of them."""
        is_starting = context.epochs < _FADE_EPOCHS
        first_features = context.first_features(measures)
        main = self._main(measures, first_features, context)
        if self.start is None or not is_starting:
            return main, main
        return main, with_start(main, self.start, first_features, context)

    def with_previous_night(self, own: Array, measures: Array, context: Context, previous: Context) -> Array:
        """Early in a session, the main model also judges each epoch by the previous night's norms.

        The rows are the latest epochs of `context`, and `previous` is fixed at those norms.
        """
        weight = _PREVIOUS_NIGHT_WEIGHT * _fading(_epochs_seen(context, len(measures)))
        if self.start is None or not weight[0]:
            return own
        return blend(own, self.probabilities(measures, previous), weight)

    def _main(self, measures: Array, first_features: Array, context: Context) -> Array:
        second_features = context.second_features(measures, first_features, self.first.predict(first_features))
        return self.network.combined(second_features, self.second.predict(second_features))
