"""The stager for people: a first LightGBM model, then a second and a small network that see its course so far."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import msgspec
import numpy as np

from ultradian.online.estimator import Estimator
from ultradian.online.staging.decision import Decision, Guess
from ultradian.online.staging.epochs import EegEpoch
from ultradian.online.staging.human_features import Context, measure
from ultradian.online.staging.network import Network
from ultradian.online.staging.trees import Trees
from ultradian.stream.codec import Array
from ultradian.stream.stage_names import UNSCORED

STAGES = ("W", "N1", "N2", "N3", "REM")
_WARM_UP_EPOCHS = 20


class HumanModel:
    def __init__(self, content: Mapping[str, Any]) -> None:
        self.first = Trees(content["first"])
        self.second = Trees(content["second"])
        self.network = Network(content["network"])
        self.decision = Decision.model_validate(content["decision"])
        if self.probabilities(np.zeros((1, 16)), Context()).shape != (1, len(STAGES)):
            raise ValueError("it does not have five stages")

    def probabilities(self, measures: Array, context: Context) -> Array:
        first = context.first_features(measures)
        second = context.second_features(measures, first, self.first.predict(first))
        return self.network.combined(second, self.second.predict(second))


class HumanState(msgspec.Struct):
    lead: tuple[str, str | None] | None = None
    context: Context = msgspec.field(default_factory=Context)
    in_rem: bool = False


class HumanStager(Estimator[HumanState]):
    reads = (EegEpoch,)
    can_wait = True

    def __init__(self, model: Callable[[], HumanModel]) -> None:
        self._model = model  # loaded with the first epoch, since many subjects never send EEG
        self.state = HumanState()

    def update(self, epoch: EegEpoch) -> Iterator[Guess]:
        lead = (epoch.layout.channels[0], epoch.layout.units[0])
        if lead != self.state.lead:
            self.state = HumanState(lead)
        state = self.state
        stage = UNSCORED
        confidence = None
        if epoch.eeg is not None:
            model = self._model()
            (probabilities,) = model.probabilities(measure(epoch.eeg)[None], state.context)
            choice = model.decision.choose(probabilities, state.in_rem)
            stage = STAGES[choice]
            confidence = model.decision.calibrated(probabilities[choice])
        state.in_rem = stage == "REM"
        yield Guess(epoch.end_s, epoch.duration_s, stage, confidence, state.context.epochs <= _WARM_UP_EPOCHS)
