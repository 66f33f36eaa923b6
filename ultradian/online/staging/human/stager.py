"""The stager for people: a first LightGBM model, then a second and a small network that see its course so far."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import msgspec
import numpy as np

from ultradian.online.estimator import Estimator
from ultradian.online.staging.decision import Decision, Evidence, Guess
from ultradian.online.staging.epochs import EegEpoch
from ultradian.online.staging.human.features import STAGES as STAGES
from ultradian.online.staging.human.features import Context
from ultradian.online.staging.human.measures import MEASURES, measure
from ultradian.online.staging.human.network import Network
from ultradian.online.staging.trees import Trees
from ultradian.stream.codec import Array
from ultradian.stream.stage_names import UNSCORED

_WARM_UP_EPOCHS = 20  # 10 min


class HumanModel:
    """The content of a model file, ready to predict."""

    def __init__(self, content: Mapping[str, Any]) -> None:
        self.first = Trees(content["first"])
        self.second = Trees(content["second"])
        self.network = Network(content["network"])
        self.decision = Decision.model_validate(content["decision"])
        # A trial epoch shows now, and not in the middle of a night, whether the parts fit each other.
        trial = self.probabilities(np.zeros((1, len(MEASURES))), Context())
        if trial.shape != (1, len(STAGES)):
            raise ValueError("it does not have five stages")

    def probabilities(self, measures: Array, context: Context) -> Array:
        """The probability of each of `STAGES`, with one row an epoch. The epochs become part of `context`."""
        first_features = context.first_features(measures)
        first_probabilities = self.first.predict(first_features)
        second_features = context.second_features(measures, first_features, first_probabilities)
        return self.network.combined(second_features, self.second.predict(second_features))


class HumanState(msgspec.Struct):
    """What the stager remembers. Another lead starts it afresh, since its powers cannot be compared."""

    lead: tuple[str, str | None] | None = None  # the channel's name and unit
    context: Context = msgspec.field(default_factory=Context)
    in_rem: bool = False


class HumanStager(Estimator[HumanState]):
    """Scores each 30 s epoch as W, N1, N2, N3 or REM, from that epoch and those before it."""

    reads = (EegEpoch,)
    can_wait = True

    def __init__(self, model: Callable[[], HumanModel], name: str) -> None:
        self._name = name
        self._load_model = model  # called with the first epoch, since many subjects never send EEG
        self.state = HumanState()

    def update(self, epoch: EegEpoch) -> Iterator[Guess]:
        lead = (epoch.layout.channels[0], epoch.layout.units[0])
        if lead != self.state.lead:
            self.state = HumanState(lead)
        state = self.state
        stage = UNSCORED
        confidence = None
        by_stage = None
        evidence = None
        if epoch.eeg is not None:
            model = self._load_model()
            measures = measure(epoch.eeg)
            (probabilities,) = model.probabilities(measures[None], state.context)
            choice = model.decision.choose(probabilities, state.in_rem)
            stage = STAGES[choice]
            confidence = model.decision.calibrated(probabilities[choice])
            by_stage = dict(zip(STAGES, probabilities.tolist(), strict=True))
            evidence = Evidence(stage, probabilities, measures)
        state.in_rem = stage == "REM"
        warming_up = state.context.epochs <= _WARM_UP_EPOCHS
        yield Guess(epoch.end_s, epoch.duration_s, stage, confidence, warming_up, by_stage, self._name, evidence)
