"""The stagers on a whole night at once.

A stager is a trained model, so its features are its definition and are shared with the live code. What is independent
here is the cutting and rejection of epochs, the count behind `warming_up` and, for people, the prediction, which
LightGBM itself makes.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ultradian.offline.hypnograms import Epochs, spans
from ultradian.offline.recorded import Signal
from ultradian.offline.training import human
from ultradian.offline.training.nights import Night
from ultradian.offline.training.stager import Scoring
from ultradian.online.model_files import shipped
from ultradian.online.settings import Settings
from ultradian.online.staging import human_measures
from ultradian.online.staging import rodent as live_rodent
from ultradian.online.staging.decision import Decision
from ultradian.online.staging.human import STAGES as HUMAN_STAGES
from ultradian.online.staging.rodent_filter import STAGES as RODENT_STAGES
from ultradian.online.staging.rodent_filter import Calibration, RodentModel
from ultradian.stream.codec import Array
from ultradian.stream.packets import EPOCH_S

_HUMAN_WARM_UP_S = 600
_RODENT_WARM_UP_S = 180  # of wake, and of NREM
_SURE = 0.9


class Staged(NamedTuple):
    """A hypnogram, with each epoch's `confidence` and `warming_up`."""

    epochs: Epochs
    confidence: Array
    warming_up: Array


def _rodent_filter(content: dict[str, Any], measures: Array, unscored_before: Array) -> tuple[Array, Array]:
    """Each epoch's probabilities, and whether the filter began afresh at it, as it does for another animal."""
    model = RodentModel(content)
    calibration = Calibration()
    chances = []
    began_afresh = []
    for x, unscored in zip(measures, unscored_before, strict=True):
        if unscored >= live_rodent.LONG_BREAK_EPOCHS:
            calibration.resume()
        earlier = list(calibration.learners)
        chances.append(calibration.probabilities(x, model))
        began_afresh.append(not any(learner is calibration.learners[0] for learner in earlier))
    return np.array(chances), np.array(began_afresh)


def _alive(x: Array, rate_hz: float, s: Settings) -> bool:
    longest = np.diff(spans(np.diff(x) == 0)).max(initial=0) + 1
    return bool(np.isfinite(x).all() and longest < min(len(x), max(2, s.quality.flat_s * rate_hz)))


def score(eeg: Signal, conditions: Array, s: Settings) -> Staged:
    """The model's stages. `conditions` are those of the lead's windows."""
    epoch_s = EPOCH_S[s.species]
    window_s = s.windows.length_s
    is_human = s.species == "human"
    pieces = np.split(eeg.values, eeg.edges(epoch_s), 1)[1:-1]
    usable = []
    measures = []
    for i, piece in enumerate(pieces):
        own = conditions[int(np.ceil(i * epoch_s / window_s - 1e-9)) : int((i + 1) * epoch_s / window_s + 1e-9)]
        spoilt = set(own) - {"ok", "artefact"} or (len(own) and np.mean(own == "artefact") >= 0.5)
        if not spoilt and _alive(piece[0], eeg.rate_hz, s):
            emg = piece[-1] if eeg.layout.has_emg and _alive(piece[-1], eeg.rate_hz, s) else None
            usable.append(i)
            measures.append(
                human_measures.measure(piece[0]) if is_human else live_rodent.measure(piece[0], emg, eeg.rate_hz)
            )
    stages = np.full(len(pieces), "unscored")
    confidence = np.full(len(pieces), np.nan)
    warming_up = pd.Series(np.nan, range(len(pieces)))
    if usable:
        content = s.stager.content() if s.stager else shipped("human-stager" if is_human else "rodent-stager")
        decision = Decision(**content["decision"])
        night = Night("", np.array(measures), np.array(usable))
        if is_human:
            names = np.array(HUMAN_STAGES)
            (chances,) = human.probabilities(content, [night])
            is_new = np.arange(len(usable)) * epoch_s < _HUMAN_WARM_UP_S
        else:
            names = np.array(RODENT_STAGES)
            chances, began_afresh = _rodent_filter(content, night.measures, np.diff(usable, prepend=-1) - 1)
            sure = pd.DataFrame(chances > _SURE, columns=names).groupby(np.cumsum(began_afresh)).cumsum()
            is_new = (sure[["W", "NREM"]].min(axis=1) * epoch_s < _RODENT_WARM_UP_S).to_numpy()
        warming_up[usable] = is_new.astype(float)
        for rows in np.split(np.arange(len(usable)), np.flatnonzero(np.diff(usable) > 1) + 1):
            scoring = Scoring.of(night, chances[rows], decision)
            stages[night.stages[rows]] = names[scoring.found]
            confidence[night.stages[rows]] = np.interp(scoring.probability, *np.transpose(decision.confidence))
    epochs = Epochs(stages, np.full(len(pieces), epoch_s), eeg.origin_s)
    return Staged(epochs, confidence, (warming_up.ffill() != 0).to_numpy())  # an unscored epoch teaches nothing
