"""The stager for mice and rats, on a whole recording at once."""

from typing import Any

import numpy as np
import pandas as pd

from ultradian.offline.recorded import Signal
from ultradian.offline.reference.staging.epochs import Staged, cut, decide, is_alive
from ultradian.online.model_files import shipped
from ultradian.online.settings import Settings
from ultradian.online.staging.decision import Decision
from ultradian.online.staging.rodent.filter import STAGES, Calibration, RodentModel
from ultradian.online.staging.rodent.stager import LONG_BREAK_EPOCHS, measure
from ultradian.stream.codec import Array

_WARM_UP_S = 180  # of wake, and of NREM
_SURE = 0.9


def _filter(content: dict[str, Any], measures: Array, unscored_before: Array) -> tuple[Array, Array]:
    """Each epoch's probabilities, and whether the filter began afresh at it, as it does for another animal."""
    model = RodentModel(content)
    calibration = Calibration()
    chances = []
    began_afresh = []
    for features, unscored in zip(measures, unscored_before, strict=True):
        if unscored >= LONG_BREAK_EPOCHS:
            calibration.resume()
        earlier = list(calibration.learners)
        chances.append(calibration.probabilities(features, model))
        began_afresh.append(not any(learner is calibration.learners[0] for learner in earlier))
    return np.reshape(chances, (-1, len(STAGES))), np.array(began_afresh)


def score(eeg: Signal, conditions: Array, settings: Settings) -> Staged:
    night = cut(eeg, conditions, settings)
    content = settings.stager.content() if settings.stager else shipped("rodent-stager")
    name = settings.stager.name if settings.stager else "rodent-stager"
    measures = []
    for number in night.usable:
        piece = night.pieces[number]
        has_emg = eeg.layout.has_emg and is_alive(piece[-1], eeg.rate_hz, settings)
        measures.append(measure(piece[0], piece[-1] if has_emg else None, eeg.rate_hz))
    unscored_before = np.diff(night.usable, prepend=-1) - 1
    probabilities, began_afresh = _filter(content, np.array(measures), unscored_before)
    is_sure = pd.DataFrame(probabilities > _SURE, columns=STAGES)
    sure_s = is_sure.groupby(np.cumsum(began_afresh)).cumsum() * night.epoch_s
    is_warming_up = (sure_s[["W", "NREM"]].min(axis=1) < _WARM_UP_S).to_numpy()
    return decide(night, STAGES, probabilities, is_warming_up, Decision(**content["decision"]), name)
