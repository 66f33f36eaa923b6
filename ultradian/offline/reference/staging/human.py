"""The stager for people, on a whole night at once."""

import numpy as np

from ultradian.offline.recorded import Signal
from ultradian.offline.reference.staging.epochs import Staged, cut, decide
from ultradian.offline.training import human
from ultradian.offline.training.nights import Night
from ultradian.online.model_files import shipped
from ultradian.online.settings import Settings
from ultradian.online.staging.decision import Decision
from ultradian.online.staging.human.measures import measure
from ultradian.online.staging.human.stager import STAGES
from ultradian.stream.codec import Array

_WARM_UP_S = 600


def score(eeg: Signal, conditions: Array, settings: Settings) -> Staged:
    night = cut(eeg, conditions, settings)
    content = settings.stager.content() if settings.stager else shipped("human-stager")
    name = settings.stager.name if settings.stager else "human-stager"
    probabilities = np.empty((0, len(STAGES)))
    if len(night.usable):
        measures = np.array([measure(night.pieces[number][0]) for number in night.usable])
        (probabilities,) = human.probabilities(content, [Night("", measures, stages=np.full(len(measures), -1))])
    is_warming_up = np.arange(len(night.usable)) * night.epoch_s < _WARM_UP_S
    return decide(night, STAGES, probabilities, is_warming_up, Decision(**content["decision"]), name)
