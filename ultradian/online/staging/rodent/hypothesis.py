"""One account of an animal's epochs: the mean of each state, fitted by expectation-maximisation, and its evidence."""

import math
from typing import NamedTuple

import msgspec
import numpy as np

from ultradian.online.dsp.compiled import kernel
from ultradian.online.dsp.sample_buffer import runs
from ultradian.online.staging.rodent.features import EEG, MUSCLE, N_BANDS, N_FEATURES
from ultradian.online.staging.rodent.prior import ACTIVE, IN_REM, IN_STAGE, N_STATES, WAKE, RodentPrior
from ultradian.stream.codec import Array

LONGEST_REM_EPOCHS = 75  # 5 min. Of the bouts of 42 mice, 1 in 1000 is over 4 min

# How an epoch follows the one before it: at once, after a break, or as a state's number if that state is likely.
CONTINUES = -1
AFTER_BREAK = N_STATES
_AT_START = np.array([0.27, 0.27, 0.06, 0.06, 0.3, 0.02, 0.02])
_BELIEF_AT_ENTRY = np.vstack((0.8 * np.eye(N_STATES) + 0.2 * _AT_START, _AT_START))

_WEIGHT_FOR_STATE = 0.9  # neighbouring epochs are alike, so each counts as less than one observation
_DEGREES_OF_FREEDOM = 12  # of Student's t, whose heavy tails keep an artefact from deciding much
_OVERLONG_REM_COST = 50.0  # in log likelihood
_EVIDENCE_FACTOR = 2.5  # an epoch counts so many times more for choosing among rivals than for moving a mean
_FOR_WAKE = 0.5  # the log odds by which all wake is preferred to all sleep, since that is the lesser mistake


class Epochs(NamedTuple):
    """Epochs in order of time, as a hypothesis reads them."""

    values: Array  # the features times `whitener`, as (epoch, row)
    has_emg: Array  # 1 or 0
    entries: Array
    whitener: Array
    n_bands: int  # the rows of `whitener` that the EEG fills
    weight: float  # what an epoch counts as in the means


class Hypothesis(msgspec.Struct):
    """An animal's means, and the probability of each state at the last epoch if they are right."""

    means: Array  # (state, feature)
    belief: Array
    evidence: float = 0.0  # the log probability of the remembered epochs, but for a constant that rivals share

    @classmethod
    def from_states(cls, epochs: Epochs, states: Array, prior: RodentPrior) -> Hypothesis:
        """Begin with a guess at the probability of each state in each epoch."""
        means, _ = _fit_means(epochs, np.array([states, states * epochs.has_emg[:, None]]), prior)
        return cls(means, _AT_START)

    def refit(self, epochs: Epochs, prior: RodentPrior) -> Array:
        """One round of expectation-maximisation. Returns the probability of each state in each epoch, in hindsight."""
        states, typicality, log_likelihood = self._filter(epochs, prior)
        _smooth(prior.transitions, epochs.entries, states @ prior.transitions + 1e-300, states)
        for start, stop in runs(states[:, IN_REM] > 0.5):
            if stop - start > LONGEST_REM_EPOCHS:
                states[start:stop] = np.eye(N_STATES)[ACTIVE]
                log_likelihood -= _OVERLONG_REM_COST
        self.belief = states[-1].copy()

        offsets = (self.means - prior.means).ravel()
        self.means, log_determinant = _fit_means(epochs, states * typicality, prior)
        log_prior = -(offsets @ prior.precision @ offsets + log_determinant) / 2  # by Laplace's approximation
        wake_share = states.mean(axis=0) @ IN_STAGE[:, WAKE]
        self.evidence = float(_EVIDENCE_FACTOR * epochs.weight * log_likelihood + log_prior + _FOR_WAKE * wake_share)
        return states

    def step(self, epoch: Epochs, prior: RodentPrior) -> None:
        """Take in one more epoch, with the means unchanged."""
        states, _, log_likelihood = self._filter(epoch, prior)
        self.belief = states[0]
        self.evidence += _EVIDENCE_FACTOR * epoch.weight * log_likelihood

    def _filter(self, epochs: Epochs, prior: RodentPrior) -> tuple[Array, Array, float]:
        """Each state's probability given the past, the typicality of each lead in it, and the log likelihood of all."""
        states = np.empty((len(epochs.values), N_STATES))
        typicality = np.empty((2, *states.shape))
        centres = self.means @ epochs.whitener.T
        _likelihoods(epochs.values, epochs.has_emg, centres, N_BANDS, epochs.n_bands, states, typicality)
        log_likelihood = _forward(self.belief, prior.transitions, epochs.entries, _BELIEF_AT_ENTRY, states)
        return states, typicality, log_likelihood / _WEIGHT_FOR_STATE


def _fit_means(epochs: Epochs, weights: Array, prior: RodentPrior) -> tuple[Array, float]:
    """The likeliest means, and the log determinant of their precision. `weights` is (EEG or EMG, epoch, state)."""
    precision = prior.precision.copy()
    by_state = precision.reshape(N_STATES, N_FEATURES, N_STATES, N_FEATURES)
    states = np.arange(N_STATES)
    pull = np.zeros(prior.means.shape)
    for rows, of_lead in zip((EEG, MUSCLE), epochs.weight * weights, strict=True):
        whitener = epochs.whitener[rows]
        counts = of_lead.sum(axis=0)[:, None]
        by_state[states, :, states, :] += counts[:, None] * (whitener.T @ whitener)
        pull += (of_lead.T @ epochs.values[:, rows] - counts * (prior.means @ whitener.T)) @ whitener
    factor = np.linalg.cholesky(precision)
    offsets = pull.ravel()
    _solve(factor, offsets)
    return prior.means + offsets.reshape(pull.shape), 2 * float(np.log(factor.diagonal()).sum())


@kernel
def _solve(factor: Array, vector: Array) -> None:
    """Multiply `vector` in place by the inverse of L·Lᵀ, where L is the lower triangular `factor`."""
    for row in range(len(vector)):
        for column in range(row):
            vector[row] -= factor[row, column] * vector[column]
        vector[row] /= factor[row, row]
    for row in range(len(vector) - 1, -1, -1):
        vector[row] /= factor[row, row]
        for column in range(row):
            vector[column] -= factor[row, column] * vector[row]


@kernel
def _likelihoods(
    values: Array, has_emg: Array, centres: Array, first_emg_row: int, n_bands: int, out: Array, typicality: Array
) -> None:
    """Student's t likelihood of each epoch in each state, and the weight that its EEG and its EMG keep in a mean."""
    eeg_degrees = _DEGREES_OF_FREEDOM + n_bands
    emg_degrees = _DEGREES_OF_FREEDOM + values.shape[1] - first_emg_row
    for epoch in range(len(values)):
        for state in range(len(centres)):
            eeg_spread = float(_DEGREES_OF_FREEDOM)
            for row in range(n_bands):
                eeg_spread += (values[epoch, row] - centres[state, row]) ** 2
            emg_spread = float(_DEGREES_OF_FREEDOM)
            for row in range(first_emg_row, values.shape[1]):
                emg_spread += (values[epoch, row] - centres[state, row]) ** 2
            deviance = eeg_degrees * math.log(eeg_spread / _DEGREES_OF_FREEDOM)
            deviance += has_emg[epoch] * emg_degrees * math.log(emg_spread / _DEGREES_OF_FREEDOM)
            out[epoch, state] = math.exp(-_WEIGHT_FOR_STATE * deviance / 2)
            typicality[0, epoch, state] = eeg_degrees / eeg_spread
            typicality[1, epoch, state] = has_emg[epoch] * emg_degrees / emg_spread


@kernel
def _forward(belief: Array, transitions: Array, entries: Array, belief_at_entry: Array, states: Array) -> float:
    """The forward algorithm. Turns likelihoods into probabilities in place, and returns the log likelihood of all."""
    log_likelihood = 0.0
    for epoch in range(len(states)):
        total = 0.0
        for state in range(len(belief)):
            expected = 0.0
            if entries[epoch] == CONTINUES:
                for earlier in range(len(belief)):
                    before = states[epoch - 1, earlier] if epoch else belief[earlier]
                    expected += before * transitions[earlier, state]
            else:
                expected = belief_at_entry[entries[epoch], state]
            states[epoch, state] *= expected
            total += states[epoch, state]
        for state in range(len(belief)):
            states[epoch, state] /= total
        log_likelihood += math.log(total)
    return log_likelihood


@kernel
def _smooth(transitions: Array, entries: Array, expected: Array, states: Array) -> None:
    """Turn probabilities given the past into those given all epochs. `expected` is each epoch's for the next one."""
    for epoch in range(len(states) - 2, -1, -1):
        if entries[epoch + 1] == CONTINUES:
            for state in range(len(transitions)):
                support = 0.0
                for later in range(len(transitions)):
                    support += transitions[state, later] * states[epoch + 1, later] / expected[epoch, later]
                states[epoch, state] *= support
