"""The stager for mice and rats, on a whole recording at once."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ultradian.offline.recorded import Signal
from ultradian.offline.reference.staging.epochs import Cut, Staged, cut, decide, is_alive
from ultradian.online.model_files import shipped
from ultradian.online.settings import Settings
from ultradian.online.staging.decision import Decision
from ultradian.online.staging.rodent import filter as first_version
from ultradian.online.staging.rodent.bouts import FALLING_ASLEEP
from ultradian.online.staging.rodent.calibration import LONG_BREAK_EPOCHS, Calibration
from ultradian.online.staging.rodent.features import measure
from ultradian.online.staging.rodent.models import rodent_model
from ultradian.online.staging.rodent.prior import NREM, REM, STAGES, WAKE, RodentPrior
from ultradian.stream.codec import Array

_LONGEST_REM_S = 300
_DOUBTFUL_WAKE_S = 40
# Of the first version:
_WARM_UP_S = 180  # of wake, and of NREM
_SURE = 0.9


def score(eeg: Signal, conditions: Array, settings: Settings) -> Staged:
    night = cut(eeg, conditions, settings)
    model = rodent_model(settings.stager.content() if settings.stager else shipped("rodent-stager"))
    name = settings.stager.name if settings.stager else "rodent-stager"
    after_break = np.diff(night.usable, prepend=-1) > LONG_BREAK_EPOCHS
    if not isinstance(model, RodentPrior):
        powers = _measures(first_version.measure, eeg, night, settings)
        return decide(night, STAGES, *_filter(model, powers, after_break, night.epoch_s), model.decision, name)

    calibration = Calibration()
    rows = []
    is_warming_up = []
    for measures, is_after_break in zip(_measures(measure, eeg, night, settings), after_break, strict=True):
        rows.append(calibration.probabilities(measures, model, is_after_break))
        is_warming_up.append(calibration.warming_up)
    probabilities = np.reshape(rows, (-1, len(STAGES)))
    staged = decide(night, STAGES, probabilities, np.array(is_warming_up), model.decision, name)
    choices = _choose(probabilities, after_break, np.array(is_warming_up), model.decision, night.epoch_s)
    staged.epochs.stages[night.usable] = np.array(STAGES)[choices]
    chosen = probabilities[np.arange(len(choices)), choices]
    staged.confidence[night.usable] = np.interp(chosen, *np.transpose(model.decision.confidence))
    return staged


def _measures(
    of_epoch: Callable[[Array, Array | None, float], Array], eeg: Signal, night: Cut, settings: Settings
) -> list[Array]:
    rows = []
    for number in night.usable:
        piece = night.pieces[number]
        has_emg = eeg.layout.has_emg and is_alive(piece[-1], eeg.rate_hz, settings)
        rows.append(of_epoch(piece[0], piece[-1] if has_emg else None, eeg.rate_hz))
    return rows


def _choose(probabilities: Array, after_break: Array, warming_up: Array, decision: Decision, epoch_s: float) -> Array:
    """Each epoch's place in `STAGES`, with the rules for REM read from the stages before it."""
    longest_rem = round(_LONGEST_REM_S / epoch_s)
    doubtful_wake = round(_DOUBTFUL_WAKE_S / epoch_s)
    choices = []
    long_wake = [WAKE] * (doubtful_wake + 1)
    past = long_wake.copy()
    for row, is_after_break, is_warming_up in zip(probabilities, after_break, warming_up, strict=True):
        choice = decision.choose(row, in_rem=past[-1] == REM)
        if is_after_break:
            past = long_wake.copy()
        if past[-len(long_wake) :] == long_wake:
            choice = NREM if row[NREM] > FALLING_ASLEEP else WAKE
        elif is_warming_up and row[NREM] + row[REM] <= FALLING_ASLEEP:
            choice = WAKE
        elif choice == REM and past[-1] == WAKE:
            choice = NREM
        elif choice == REM and past[-longest_rem:] == [REM] * longest_rem:
            past = long_wake.copy()
            choice = WAKE
        past.append(choice)
        choices.append(choice)
    return np.array(choices, int)


def _filter(
    model: first_version.RodentModel, powers: list[Array], after_break: Array, epoch_s: float
) -> tuple[Array, Array]:
    """Each epoch's probabilities, and whether it is warming up, as it is again after beginning afresh."""
    calibration = first_version.Calibration()
    chances = []
    began_afresh = []
    for features, is_after_break in zip(powers, after_break, strict=True):
        if is_after_break:
            calibration.resume()
        earlier = list(calibration.learners)
        chances.append(calibration.probabilities(features, model))
        began_afresh.append(not any(learner is calibration.learners[0] for learner in earlier))
    probabilities = np.reshape(chances, (-1, len(STAGES)))
    is_sure = pd.DataFrame(probabilities > _SURE, columns=STAGES)
    sure_s = is_sure.groupby(np.cumsum(began_afresh)).cumsum() * epoch_s
    return probabilities, (sure_s[["W", "NREM"]].min(axis=1) < _WARM_UP_S).to_numpy()
