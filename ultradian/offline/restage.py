"""A second pass over a finished recording, for the morning's report. Unlike the live stager, it may look ahead."""

import logging
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ultradian.offline.hypnograms import Epochs
from ultradian.offline.recorded import Signal
from ultradian.offline.reference.staging import human, yasa
from ultradian.offline.reference.staging.epochs import Cut, cut, decide, is_alive
from ultradian.offline.training.human import with_yasa
from ultradian.online.settings import Settings
from ultradian.online.staging.decision import Decision, Guess
from ultradian.online.staging.epochs import EegEpoch
from ultradian.online.staging.human.features import STAGES
from ultradian.online.staging.human.yasa.classifier import classifier
from ultradian.online.staging.human.yasa.context import QUANTILES, scaled
from ultradian.online.staging.loading import build_stager
from ultradian.stream.codec import Array

log = logging.getLogger(__name__)


def restage(eeg: Signal, conditions: Array, settings: Settings) -> Epochs:
    """The hypnogram with hindsight. `conditions` are those of the lead's windows."""
    night = cut(eeg, conditions, settings)
    if settings.species == "human":
        return _of_person(eeg, night, settings)
    return _of_rodent(eeg, night, settings)


def _of_person(eeg: Signal, night: Cut, settings: Settings) -> Epochs:
    """Our own model runs as it does live, since it learnt from the past alone. YASA's classifier gets the future."""
    content = human.model_content(settings)
    probabilities = human.own_probabilities(night, content)
    tables = yasa.channel_measures(eeg, night, settings) if content.get("yasa_weight") else {}
    if tables:
        probabilities = with_yasa(probabilities, _whole_night_yasa(tables, probabilities), content["yasa_weight"])
    elif len(night.usable):
        log.warning(
            "Restaging cannot look ahead here, and gives the stages of a live run. "
            "It needs a stager that is joined with YASA's classifier, and EEG in true µV."
        )
    never_warming_up = np.zeros(len(night.usable), bool)
    return decide(night, STAGES, probabilities, never_warming_up, Decision(**content["decision"]), "").epochs


def _whole_night_yasa(tables: dict[str, pd.DataFrame], own: Array) -> Array:
    """With YASA's centred smoothing and the whole night's percentiles. NaN in epochs where it stands aside."""
    hours, is_up = yasa.clock_readings(own)
    probabilities = np.full((len(own), len(STAGES)), np.nan)
    for roles, epochs in yasa.epochs_by_roles(tables).items():
        variant = classifier(roles)
        channels = [_features(tables[role], is_up, variant.priors[role]).loc[epochs].to_numpy() for role in roles]
        probabilities[epochs] = variant.probabilities(variant.inputs(channels, hours[epochs]))
    return probabilities


def _features(measures: pd.DataFrame, is_up: Array, prior: Array) -> pd.DataFrame:
    """One channel's. The prior still counts, since a nap has too few stages to scale itself by."""
    centred = measures.rolling(15, center=True, min_periods=1, win_type="triang").mean()
    smoothed = pd.concat((centred, measures.rolling(4, min_periods=1).mean()), axis=1)
    of_the_night = smoothed[~is_up[measures.index]]
    own = np.quantile(of_the_night, QUANTILES, axis=0) if len(of_the_night) else prior
    features = np.hstack((measures, scaled(smoothed.to_numpy(), own, prior, len(of_the_night))))
    return pd.DataFrame(features, measures.index)


def _of_rodent(eeg: Signal, night: Cut, settings: Settings) -> Epochs:
    """Until the live stager has warmed up, the stages are those of a second run that begins with its calibration."""
    first = build_stager(settings.species, settings.stager)
    guesses = [guess for epoch in _epochs(eeg, night, settings) for guess in first.update(epoch)]
    stages = [guess.stage for guess in guesses if isinstance(guess, Guess)]
    is_warming_up = [guess.warming_up for guess in guesses if isinstance(guess, Guess)]
    warm_up_epochs = is_warming_up.index(False) if False in is_warming_up else len(stages)

    second = build_stager(settings.species, settings.stager)
    second.inherit(first.carry_over())
    for number, epoch in zip(range(warm_up_epochs), _epochs(eeg, night, settings), strict=False):
        (stages[number],) = (guess.stage for guess in second.update(epoch) if isinstance(guess, Guess))
    return Epochs(np.array(stages, str), np.full(len(stages), night.epoch_s), night.origin_s)


def _epochs(eeg: Signal, night: Cut, settings: Settings) -> Iterator[EegEpoch]:
    usable = set(night.usable.tolist())
    for number, piece in enumerate(night.pieces):
        end_s = night.origin_s + (number + 1) * night.epoch_s
        lead = piece[0] if number in usable else None
        has_emg = eeg.layout.has_emg and is_alive(piece[-1], eeg.rate_hz, settings)
        yield EegEpoch(end_s, night.epoch_s, eeg.layout, lead, piece[-1] if has_emg else None)
