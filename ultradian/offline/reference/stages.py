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
from ultradian.stream.packets import EPOCH_S, Species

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
    for features, unscored in zip(measures, unscored_before, strict=True):
        if unscored >= live_rodent.LONG_BREAK_EPOCHS:
            calibration.resume()
        earlier = list(calibration.learners)
        chances.append(calibration.probabilities(features, model))
        began_afresh.append(not any(learner is calibration.learners[0] for learner in earlier))
    return np.array(chances), np.array(began_afresh)


def _is_alive(samples: Array, rate_hz: float, settings: Settings) -> bool:
    """Whether no sample is missing, and no value is held for `flat_s` or for the whole epoch."""
    longest_flat = np.diff(spans(np.diff(samples) == 0)).max(initial=0) + 1
    too_long = min(len(samples), max(2, settings.quality.flat_s * rate_hz))
    return bool(np.isfinite(samples).all() and longest_flat < too_long)


def _is_spoilt(conditions: Array) -> bool:
    """Whether artefacts fill half of an epoch's windows, or any of them has another fault."""
    if set(conditions) - {"ok", "artefact"}:
        return True
    return bool(len(conditions) and np.mean(conditions == "artefact") >= 0.5)


def _measure_epochs(pieces: list[Array], eeg: Signal, conditions: Array, settings: Settings) -> tuple[Array, Array]:
    """The numbers of the epochs that can be scored, and the stager's measures of each."""
    epoch_s = EPOCH_S[settings.species]
    window_s = settings.windows.length_s
    usable = []
    measures = []
    for number, piece in enumerate(pieces):
        first_window = int(np.ceil(number * epoch_s / window_s - 1e-9))
        stop_window = int((number + 1) * epoch_s / window_s + 1e-9)
        lead = piece[0]
        if _is_spoilt(conditions[first_window:stop_window]) or not _is_alive(lead, eeg.rate_hz, settings):
            continue
        usable.append(number)
        if settings.species == "human":
            measures.append(human_measures.measure(lead))
        else:
            has_emg = eeg.layout.has_emg and _is_alive(piece[-1], eeg.rate_hz, settings)
            measures.append(live_rodent.measure(lead, piece[-1] if has_emg else None, eeg.rate_hz))
    return np.array(usable), np.array(measures)


def _predict(content: dict[str, Any], night: Night, usable: Array, species: Species) -> tuple[Array, Array]:
    """The stage probabilities of each usable epoch, and whether the stager was still warming up at it."""
    epoch_s = EPOCH_S[species]
    if species == "human":
        (probabilities,) = human.probabilities(content, [night])
        return probabilities, np.arange(len(usable)) * epoch_s < _HUMAN_WARM_UP_S
    unscored_before = np.diff(usable, prepend=-1) - 1
    probabilities, began_afresh = _rodent_filter(content, night.measures, unscored_before)
    is_sure = pd.DataFrame(probabilities > _SURE, columns=RODENT_STAGES)
    sure_s = is_sure.groupby(np.cumsum(began_afresh)).cumsum() * epoch_s
    return probabilities, (sure_s[["W", "NREM"]].min(axis=1) < _RODENT_WARM_UP_S).to_numpy()


def score(eeg: Signal, conditions: Array, settings: Settings) -> Staged:
    """The model's stages. `conditions` are those of the lead's windows."""
    epoch_s = EPOCH_S[settings.species]
    is_human = settings.species == "human"
    pieces = np.split(eeg.values, eeg.edges(epoch_s), axis=1)[1:-1]
    usable, measures = _measure_epochs(pieces, eeg, conditions, settings)
    stages = np.full(len(pieces), "unscored")
    confidence = np.full(len(pieces), np.nan)
    warming_up = pd.Series(np.nan, range(len(pieces)))
    if len(usable):
        shipped_name = "human-stager" if is_human else "rodent-stager"
        content = settings.stager.content() if settings.stager else shipped(shipped_name)
        decision = Decision(**content["decision"])
        names = np.array(HUMAN_STAGES if is_human else RODENT_STAGES)
        night = Night("", measures, stages=np.full(len(usable), -1))
        probabilities, is_warming_up = _predict(content, night, usable, settings.species)
        warming_up[usable] = is_warming_up.astype(float)
        # An unscored epoch ends a REM bout, so each unbroken run of epochs is decided apart.
        for rows in np.split(np.arange(len(usable)), np.flatnonzero(np.diff(usable) > 1) + 1):
            scoring = Scoring.of(night, probabilities[rows], decision)
            stages[usable[rows]] = names[scoring.found]
            confidence[usable[rows]] = np.interp(scoring.probability, *np.transpose(decision.confidence))
    epochs = Epochs(stages, np.full(len(pieces), epoch_s), eeg.origin_s)
    return Staged(epochs, confidence, (warming_up.ffill() != 0).to_numpy())  # an unscored epoch teaches nothing
