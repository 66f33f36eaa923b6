"""One account of an animal's epochs: the mean of each state, fitted by expectation-maximisation, and its evidence."""

from typing import NamedTuple

import msgspec
import numpy as np

from ultradian.online.staging.rodent import kernels
from ultradian.online.staging.rodent.features import EEG, MUSCLE, N_FEATURES
from ultradian.online.staging.rodent.prior import (
    ACTIVE,
    IN_REM,
    IN_STAGE,
    N_STATES,
    STAGE_OF_STATE,
    STAGES,
    WAKE,
    RodentPrior,
)
from ultradian.stream.codec import Array

LONGEST_REM_EPOCHS = 75  # 5 min. Of the bouts of 42 mice, 1 in 1000 is over 4 min

# How an epoch follows the one before it: at once, after a break, or as a state's number if that state is likely.
CONTINUES = kernels.CONTINUES
AFTER_BREAK = N_STATES
_AT_START = np.array([0.25, 0.25, 0.06, 0.06, 0.3, 0.02, 0.02, 0.04])  # by state
_TRUST_IN_ENTRY = 0.8  # the rest of the belief is as at the start
_AT_LIKELY_STATE = _TRUST_IN_ENTRY * np.eye(N_STATES) + (1 - _TRUST_IN_ENTRY) * _AT_START
_BELIEF_AT_ENTRY = np.vstack((_AT_LIKELY_STATE, _AT_START))

_OVERLONG_REM_COST = 50.0  # in log likelihood
_EVIDENCE_FACTOR = 2.5  # an epoch counts so many times more for choosing among rivals than for moving a mean
_FOR_WAKE = 0.5  # the log odds by which all wake is preferred to all sleep, since that is the lesser mistake
_WAKE_STATES = np.flatnonzero(IN_STAGE[:, WAKE]).tolist()


class Epochs(NamedTuple):
    """Epochs in order of time, as a hypothesis reads them."""

    values: Array  # `whitener` times the features, as (row, epoch)
    has_emg: Array  # 1 or 0
    entries: Array
    whitener: Array
    n_bands: int  # the rows of `whitener` that the EEG fills
    weight: float  # what an epoch counts as in the means


class _Filtered(NamedTuple):
    """What the forward algorithm leaves for the backward one. `kernels` describes the arrays."""

    log_likelihood: float
    states: Array
    expected: Array
    closeness: Array


class Tally(msgspec.Struct):
    """What the expectation step has found in the epochs so far, which is all that the maximisation step needs."""

    totals: Array = msgspec.field(default_factory=lambda: np.zeros((2, N_STATES, N_FEATURES)))  # of `kernels.add_up`
    log_likelihood: float = 0.0
    states: bytes = b""  # the likeliest of each epoch

    @classmethod
    def of_guess(cls, epochs: Epochs, states: Array) -> Tally:
        """From a guess at the probability of each state, as (state, epoch)."""
        tally = cls()
        tally.totals[0, :, EEG] = states.sum(axis=1)[:, None]
        tally.totals[0, :, MUSCLE] = (states @ epochs.has_emg)[:, None]
        tally.totals[1] = states @ epochs.values.T
        return tally


class Hypothesis(msgspec.Struct):
    """An animal's means, and the probability of each state at the last epoch if they are right."""

    means: Array  # (state, feature)
    belief: Array = msgspec.field(default_factory=_AT_START.copy)
    evidence: float = 0.0  # the log probability of the remembered epochs, but for a constant that rivals share

    def step(self, epochs: Epochs, prior: RodentPrior) -> None:
        """Take in later epochs, with the means unchanged."""
        self.evidence += _EVIDENCE_FACTOR * epochs.weight * self._filter(epochs, prior).log_likelihood

    def follow(self, features: Array, bands: tuple[bool, ...], weight: float, prior: RodentPrior) -> None:
        """`step`, for the one row of `features` of an epoch that follows the last at once."""
        whitener, n_bands = prior.whitener(bands)
        log_likelihood = kernels.follow(features, whitener, n_bands, self.means, prior.transitions, self.belief)
        self.evidence += _EVIDENCE_FACTOR * weight * (log_likelihood / kernels.WEIGHT_FOR_STATE)

    def expect(self, epochs: Epochs, prior: RodentPrior, tally: Tally) -> None:
        """The expectation step: add to `tally` the epochs that follow its own, each in its states in hindsight."""
        log_likelihood, states, expected, closeness = self._filter(epochs, prior)
        tally.log_likelihood += log_likelihood
        kernels.smooth(prior.transitions, epochs.entries, states, expected)
        overlong_bouts = kernels.replace_long_runs(states, IN_REM, LONGEST_REM_EPOCHS, ACTIVE)
        tally.log_likelihood -= _OVERLONG_REM_COST * overlong_bouts
        self.belief = states[:, -1].copy()
        kernels.add_up(epochs.values, epochs.has_emg, epochs.n_bands, states, closeness, tally.totals)
        likeliest = np.zeros(len(epochs.entries), np.int64)
        kernels.likeliest(states, STAGE_OF_STATE, np.zeros((len(STAGES), len(likeliest))), likeliest)
        tally.states += likeliest.astype(np.uint8).tobytes()

    def maximise(self, tally: Tally, whitener: Array, weight: float, prior: RodentPrior) -> None:
        """The maximisation step: move to the likeliest means, and find their evidence by Laplace's approximation.

        The evidence includes what the step has gained. Otherwise a challenger would win for having had more rounds.
        """
        equations = np.zeros((prior.means.size + 1, prior.means.size))
        equations[:-1] = prior.precision
        kernels.add_observations(tally.totals, weight, whitener, prior.means, equations)
        log_determinant = kernels.solve(equations)
        offsets = equations[-1]
        means = prior.means + offsets.reshape(N_STATES, N_FEATURES)

        log_likelihood = tally.log_likelihood + kernels.gain_in_fit(tally.totals, whitener, self.means, means)
        log_prior = -(prior.precision.dot(offsets).dot(offsets) + log_determinant) / 2
        wake_share = sum(map(tally.states.count, _WAKE_STATES)) / max(1, len(tally.states))
        self.evidence = float(_EVIDENCE_FACTOR * weight * log_likelihood + log_prior + _FOR_WAKE * wake_share)
        self.means = means

    def _filter(self, epochs: Epochs, prior: RodentPrior) -> _Filtered:
        """Move `belief` to the last epoch."""
        values, has_emg, entries, whitener, n_bands, _ = epochs
        states = np.empty((N_STATES, len(entries)))
        expected = np.empty(states.shape)
        closeness = np.empty((2, *states.shape))
        kernels.likelihoods(values, has_emg, whitener, n_bands, self.means, states, closeness)
        log_likelihood = kernels.forward(self.belief, prior.transitions, entries, _BELIEF_AT_ENTRY, states, expected)
        return _Filtered(log_likelihood / kernels.WEIGHT_FOR_STATE, states, expected, closeness)
