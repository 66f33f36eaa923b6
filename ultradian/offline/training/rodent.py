"""Fitting the prior from which the rodent stager starts on each animal."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, ndimage, optimize, special

from ultradian.offline.training.nights import Night
from ultradian.online.dsp.sample_buffer import runs
from ultradian.online.model_files import shipped
from ultradian.online.staging.rodent import features, prior
from ultradian.online.staging.rodent.bouts import Bout
from ultradian.online.staging.rodent.calibration import Calibration
from ultradian.online.staging.rodent.features import EEG, FEATURES, MUSCLE, N_BANDS, N_FEATURES, RISE, TONE
from ultradian.online.staging.rodent.prior import IN_STAGE, N_FITTED, NREM, REM, STAGES, WAKE, RodentPrior
from ultradian.stream.codec import Array

DECISION = {"enter_rem": 0.5, "stay_in_rem": 1.5}

# The states that are a place in a bout.
_AROUSAL_EPOCHS = 4
_LIGHT_EPOCHS = 6
_BEFORE_REM_EPOCHS = 4
# Hypnograms do not tell active wake from quiet.
_WAKE_CHANGES = 0.1  # the chance in an epoch that one becomes the other
_ONSETS_FROM_ACTIVE = 0.05  # the share of sleep onsets

_FLOOR_EPOCHS = 2700  # 3 h
_ARTEFACT_SD = 4.0
_LEAST_EPOCHS = 3  # of a state
_HALF_WEIGHT_EPOCHS = 100  # a state with so many epochs in an animal has half its full weight in the covariance
_WEIGHT_OF_AN_EPOCH = 0.2  # in an animal's means
_TONE_INFLATION = 4.0  # of its variance. Tone stays shifted for a whole bout, so its epochs are far from independent
_SCORER_SD = 0.2  # of a state's mean, from where one scorer draws its borders
_BURST_FIT_EPOCHS = 2700  # 3 h of each animal
_SCORER_SLIPS = 0.01  # the share of epochs that no feature explains
_SHIPPED_WEIGHT = 0.3  # in animals, when it is adapted

_EACH_FEATURE = np.eye(N_FEATURES)
_ALL_STATES = np.ones((N_FITTED, N_FITTED))
_SAME_STAGE = IN_STAGE[:N_FITTED] @ IN_STAGE[:N_FITTED].T
_VAGUE_COVARIANCE = 0.1 * _EACH_FEATURE + 0.1 * np.pad(np.ones((N_BANDS, N_BANDS)), (0, N_FEATURES - N_BANDS))
# A state that no animal shows takes the mean of its stage.
_VAGUE_MEANS = np.kron(1000 * _ALL_STATES + 25 * _SAME_STAGE + 0.25 * np.eye(N_FITTED), _EACH_FEATURE)


@dataclass(frozen=True)
class Animal:
    """One lead's `MEASURES`, and each epoch's place in `STAGES` or -1.

    A table of other measures has a `view`, as `RodentPrior` does. If its bands are only roughly known, it tells how
    the stages differ and no more.
    """

    measures: Array
    stages: Array
    view: Array | None = None
    has_rough_bands: bool = False
    weight: float = 1.0


class Hypnogram(NamedTuple):
    """What the stager gives, with one row an epoch."""

    stages: Array
    probabilities: Array
    warming_up: Array


class _Group(NamedTuple):
    """An animal's epochs of one state."""

    state: int
    has_emg: bool
    epochs: int
    mean: Array
    scatter: Array


def fit(nights: Sequence[Night], adapt: bool) -> dict[str, Any]:
    """A model file's content. With `adapt`, the shipped prior fills in what the recordings lack.

    The shipped transitions always do, since a short recording need not show every one that can happen. The shipped
    `burst_weight` is kept.
    """
    earlier = RodentPrior(shipped("rodent-stager"))
    transitions = fit_transitions((night.stages for night in nights), earlier.fitted_transitions)
    animals = [Animal(night.measures, night.stages) for night in nights]
    return fit_prior(animals, transitions, earlier if adapt else None) | {"burst_weight": earlier.burst_weight}


def fit_prior(animals: Sequence[Animal], transitions: Array, earlier: RodentPrior | None = None) -> dict[str, Any]:
    """A model file's content. Each animal counts by its `weight`, and not by the length of its recording."""
    summaries = [(animal, _view(animal), _groups(animal)) for animal in animals]
    covariance = _fit_covariance(summaries, earlier)
    fitted = {"means": _fit_means(summaries, covariance, earlier), "covariance": covariance, "transitions": transitions}
    numbers = {name: values.round(6).tolist() for name, values in fitted.items()}
    names = {"stages": STAGES, "states": prior.FITTED_STATES, "features": FEATURES}
    return {"version": prior.VERSION, **names, **numbers, "decision": DECISION}


def fit_burst_weight(content: dict[str, Any], animals: Sequence[Animal]) -> float:
    """The `burst_weight` that best corrects this prior's odds of wake against NREM, by logistic regression.

    The animals must have been staged by a scorer, and not by a rule on the EMG.
    """
    tables = []
    for animal in animals:
        measures = animal.measures[:_BURST_FIT_EPOCHS]
        stages = animal.stages[:_BURST_FIT_EPOCHS]
        emg = measures[:, features.EMG].tolist()
        if np.isnan(emg).all():
            continue
        found = stage(RodentPrior(content | {"burst_weight": 0}, animal.view), measures).probabilities + 1e-12
        table = pd.DataFrame(
            {
                "log_odds": np.log(found[:, WAKE] / found[:, NREM]),
                "burst": [features.emg_burst(emg[: epoch + 1]) for epoch in range(len(emg))],
                "sign": np.where(stages == WAKE, 1, -1),
                "weight": animal.weight / len(stages),
            }
        )
        tables.append(table[np.isin(stages, (WAKE, NREM))])
    epochs = pd.concat(tables)

    def loss(burst_weight: float) -> float:
        right = special.expit(epochs.sign * (epochs.log_odds + burst_weight * epochs.burst))
        return float(-epochs.weight @ np.log(_SCORER_SLIPS + (1 - 2 * _SCORER_SLIPS) * right))

    return round(float(optimize.minimize_scalar(loss, bounds=(0, prior.MOST_BURST_WEIGHT)).x), 3)


def stage(model: RodentPrior, measures: Array) -> Hypnogram:
    """As the live stager does from a cold start."""
    calibration = Calibration()
    bout = Bout()
    rows = []
    for epoch in measures:
        chances = calibration.probabilities(epoch, model)
        rows.append((bout.choose(chances, model.decision, calibration.warming_up), chances, calibration.warming_up))
    return Hypnogram(*map(np.array, zip(*rows, strict=True)))


def probabilities(content: dict[str, Any], nights: Sequence[Night]) -> list[Array]:
    """Each night's stage probabilities, from a cold start.

    Only the stage that is published keeps its own, so that choosing from them also obeys the rules for REM.
    """
    model = RodentPrior(content)
    hypnograms = (stage(model, night.measures) for night in nights)
    return [np.eye(len(STAGES))[found.stages] * (found.probabilities + 1e-12) for found in hypnograms]


def states_of(stages: Array, is_active: Array) -> Array:
    """Each epoch's place in `FITTED_STATES`, or -1. `is_active` tells which epochs would be active wake."""
    wake = np.where(is_active, prior.ACTIVE, prior.QUIET)
    states = np.select([stages == WAKE, stages == NREM, stages == REM], [wake, prior.ESTABLISHED, prior.IN_REM], -1)
    for kind, state, epochs in ((WAKE, prior.AROUSAL, _AROUSAL_EPOCHS), (NREM, prior.LIGHT, _LIGHT_EPOCHS)):
        for start, stop in runs(stages == kind):
            if start > 0 and stages[start - 1] >= 0:
                states[start : min(stop, start + epochs)] = state
    for start, _ in runs(stages == REM):
        before = states[max(0, start - _BEFORE_REM_EPOCHS) : start]
        before[before == prior.ESTABLISHED] = prior.BEFORE_REM
    return states


def fit_transitions(hypnograms: Iterable[Array], earlier: Array | None = None) -> Array:
    """The probability of each state after each. `earlier` transitions count as 100 epochs of each state."""
    counts = np.zeros((N_FITTED, N_FITTED))
    for stages in hypnograms:
        states = states_of(stages, is_active=np.zeros(len(stages), bool))
        is_scored = (states[:-1] >= 0) & (states[1:] >= 0)
        np.add.at(counts, (states[:-1][is_scored], states[1:][is_scored]), 1)
    counts[: prior.BEFORE_REM, prior.IN_REM] = 0
    awake = counts[prior.QUIET, prior.QUIET] / 2
    onsets = counts[prior.QUIET, prior.LIGHT]
    both = [prior.ACTIVE, prior.QUIET]
    counts[np.ix_(both, both)] = awake * np.array(
        [[1 - _WAKE_CHANGES, _WAKE_CHANGES], [_WAKE_CHANGES, 1 - _WAKE_CHANGES]]
    )
    counts[both, prior.LIGHT] = onsets * np.array([_ONSETS_FROM_ACTIVE, 1 - _ONSETS_FROM_ACTIVE])
    counts[prior.AROUSAL, both] = counts[prior.AROUSAL, prior.QUIET] / 2
    if earlier is not None:
        counts += 100 * earlier
    return counts / counts.sum(axis=1, keepdims=True)


def _view(animal: Animal) -> Array:
    if animal.view is not None:
        return animal.view
    return np.eye(N_BANDS)[list(features.usable_bands(animal.measures[:, EEG].mean(axis=0)))]


def _groups(animal: Animal) -> list[_Group]:
    """The animal's features by state, without artefacts. Active wake is the half of wake with more theta."""
    emg = pd.Series(animal.measures[:, features.EMG])
    floor = emg.rolling(_FLOOR_EPOCHS, min_periods=1, center=True).quantile(features.FLOOR_QUANTILE)
    lowest = emg.rolling(features.RISE_EPOCHS, min_periods=1).min()
    table = np.empty((len(emg), N_FEATURES))
    table[:, EEG] = animal.measures[:, EEG]
    table[:, TONE] = features.emg_tone(emg.to_numpy(), floor.to_numpy())
    table[:, RISE] = features.emg_rise(emg.to_numpy(), lowest.to_numpy())

    below_theta = np.nanmean(table[:, [FEATURES.index("delta"), FEATURES.index("low theta")]], axis=1)
    theta_ratio = ndimage.uniform_filter1d(table[:, FEATURES.index("theta")] - below_theta, 3)
    in_wake = theta_ratio[animal.stages == WAKE]
    states = states_of(animal.stages, is_active=theta_ratio > (np.median(in_wake) if len(in_wake) else 0))

    groups = []
    for has_emg in (True, False):
        for state in range(N_FITTED):
            rows = np.nan_to_num(table[(states == state) & (emg.notna().to_numpy() == has_emg)])
            if len(rows) >= _LEAST_EPOCHS:
                is_usual = np.abs(rows - rows.mean(axis=0)) <= _ARTEFACT_SD * rows.std(axis=0) + 1e-9
                rows = rows[is_usual.all(axis=1)]
                groups.append(_Group(state, has_emg, len(rows), rows.mean(axis=0), np.cov(rows.T)))
    return groups


_Summary = tuple[Animal, Array, list[_Group]]


def _precision(covariance: Array, view: Array, has_emg: bool) -> Array:
    """Of an epoch's features. It is zero in the directions that are not observed."""
    rows = prior.whitener(covariance, view)[slice(None) if has_emg else EEG]
    return rows.T @ rows


def _fit_covariance(summaries: Sequence[_Summary], earlier: RodentPrior | None) -> Array:
    """By expectation-maximisation over what is not observed. All states share it: their own transfer badly."""
    start = _VAGUE_COVARIANCE if earlier is None else earlier.covariance.copy()
    if earlier is not None:
        start[TONE, TONE] /= _TONE_INFLATION
        start[TONE, RISE] = start[RISE, TONE] = 0
    start_weight = 0.1 if earlier is None else 1.0
    covariance = start
    for _ in range(20):
        total = start_weight * start
        weights = start_weight
        for animal, view, groups in summaries:
            for group in () if animal.has_rough_bands else groups:
                observed = covariance @ _precision(covariance, view, group.has_emg)
                weight = animal.weight * group.epochs / (group.epochs + _HALF_WEIGHT_EPOCHS)
                total = total + weight * (covariance - observed @ covariance + observed @ group.scatter @ observed.T)
                weights += weight
        covariance = linalg.block_diag(total[EEG, EEG], total[MUSCLE, MUSCLE]) / weights
    covariance[TONE, TONE] *= _TONE_INFLATION
    return covariance


def _fit_means(summaries: Sequence[_Summary], covariance: Array, earlier: RodentPrior | None) -> Array:
    """By generalised least squares, with each animal's own gain, filters and contrasts as random effects."""
    between = prior.between_animals(np.zeros((N_FITTED, N_FEATURES)))
    between += _SCORER_SD**2 * np.eye(len(between))
    any_shape = 100 * np.kron(_ALL_STATES, np.diag([float(name in features.BANDS_HZ) for name in FEATURES]))
    if earlier is None:
        precision = np.linalg.inv(_VAGUE_MEANS)
        pull = np.zeros(len(precision))
    else:
        precision = _SHIPPED_WEIGHT * np.linalg.inv(between)
        pull = precision @ earlier.means[:N_FITTED].ravel()
    for animal, view, groups in summaries:
        own_precisions = np.zeros((N_FITTED, N_FEATURES, N_FEATURES))
        own_pulls = np.zeros((N_FITTED, N_FEATURES))
        for group in groups:
            of_group = _WEIGHT_OF_AN_EPOCH * group.epochs * _precision(covariance, view, group.has_emg)
            own_precisions[group.state] += of_group
            own_pulls[group.state] += of_group @ group.mean
        own_precision = linalg.block_diag(*own_precisions)
        own_spread = between + any_shape if animal.has_rough_bands else between
        shrinkage = animal.weight * np.linalg.inv(np.eye(len(between)) + own_precision @ own_spread)
        precision = precision + shrinkage @ own_precision
        pull = pull + shrinkage @ own_pulls.ravel()
    means = np.linalg.solve(precision, pull).reshape(N_FITTED, N_FEATURES)
    means[:, EEG] -= means[:, EEG].mean()
    return means
