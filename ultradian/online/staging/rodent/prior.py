"""What is known of a mouse or a rat before its first epoch: the usual features of each state, and how animals differ.

The states of the hidden Markov model are finer than the stages. That gives bouts their usual lengths, lets REM follow
only the spindle-rich end of NREM, and gives theta-rich wake a state of its own, so that it need not be taken for REM.
Wake with movement artefact has one too, or its slow waves would be taken for NREM.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ultradian.online.staging.decision import Decision
from ultradian.online.staging.rodent.features import BANDS_HZ, EEG, FEATURES, MUSCLE, N_BANDS, N_FEATURES
from ultradian.stream.codec import Array

VERSION = 3  # of a rodent model file. Version 2 lacks `burst_weight`
MOST_BURST_WEIGHT = 10

STAGES = ("W", "NREM", "REM")
WAKE, NREM, REM = range(len(STAGES))
# A model file holds the states that can be read from a hypnogram. `RodentPrior` derives the last from active wake.
FITTED_STATES = ("active wake", "quiet wake", "arousal", "light NREM", "NREM", "before REM", "REM")
STATES = (*FITTED_STATES, "wake with movement artefact")
ACTIVE, QUIET, AROUSAL, LIGHT, ESTABLISHED, BEFORE_REM, IN_REM, MOVING = range(len(STATES))
N_FITTED = len(FITTED_STATES)
N_STATES = len(STATES)
STAGE_OF_STATE = np.array([WAKE, WAKE, WAKE, NREM, NREM, NREM, REM, WAKE])
IN_STAGE = np.eye(len(STAGES))[STAGE_OF_STATE]  # (state, stage)

# How far an animal's means lie from the prior's, as standard deviations in natural log units of power.
# The rig moves all states alike, and may move them far:
_GAIN_SD = 30.0
_TILT_SD = 0.3  # at either end of the spectrum
_SHAPE_SD = 0.25  # of one band
_HIGH_PASS_SD = np.array([0.7, 0.1, 0, 0, 0, 0, 0, 0])  # by band
_LOW_PASS_SD = np.array([0, 0, 0, 0, 0.05, 0.2, 0.55, 1.2])
_NOISE_SD = 0.5  # of gamma, which may lie near the amplifier's noise
_EMG_SD = 0.15
# How the stages differ is physiology. It is held firmly, or hours of one stage would be divided into three.
_STAGE_GAIN_SD = 0.15
_STAGE_SHAPE_SD = 0.15
_STAGE_EMG_SD = 0.15
_STATE_SD = 0.05
_THETA_SD = 0.4  # in REM and active wake, by the electrode's distance from the hippocampus
_MOVEMENT_SD = 0.4  # of the slow band in wake
# All differences between states may be larger or smaller, by this share. A poor EMG has hardly any.
_EEG_CONTRAST_SD = 0.1
_EMG_CONTRAST_SD = 0.7
_NEIGHBOUR_CORRELATION = 0.5  # of bands

# A moving cable or electrode shifts the baseline in steps, whose power falls as 1/f². It is easily taken for delta.
_ARTEFACT_SLOW_RATIO = 5.0  # of its power in the slow band to the EEG's
_ARTEFACT_SD = 0.3  # as a share of its effect on each band
_ARTEFACT_BEGINS = 0.01  # the chance in an epoch of wake
_ARTEFACT_ENDS = 0.1


class RodentPrior:
    """Each state's mean, the covariance of epochs round it, and the probabilities of moving between states.

    `burst_weight` is the log odds of wake against NREM that a unit of `emg_burst` adds.
    `view` is for tables that hold other measures than ours. Its rows are the weighted sums of our bands that they give.
    """

    def __init__(self, content: Mapping[str, Any], view: Array | None = None) -> None:
        means = np.array(content["means"], float).reshape(N_FITTED, N_FEATURES)
        transitions = np.array(content["transitions"], float).reshape(N_FITTED, N_FITTED)
        self.covariance = np.array(content["covariance"], float).reshape(N_FEATURES, N_FEATURES)
        self.burst_weight = float(content.get("burst_weight", 0.0))
        self.decision = Decision.model_validate(content["decision"])
        np.linalg.cholesky(self.covariance)  # raises unless it is positive definite
        is_stochastic = (transitions >= 0).all() and np.allclose(transitions.sum(axis=1), 1, atol=1e-3)
        if not (np.isfinite(means).all() and np.isfinite(self.covariance).all() and is_stochastic):
            raise ValueError("its means or transitions are not usable")
        if not 0 <= self.burst_weight <= MOST_BURST_WEIGHT:
            raise ValueError(f"its burst_weight is not between 0 and {MOST_BURST_WEIGHT}")
        self.fitted_transitions = transitions
        self.transitions = _transitions_with_artefact(transitions)
        self.artefact = _artefact(means[ACTIVE])
        self.means = np.vstack((means, means[ACTIVE] + self.artefact))
        self.precision = np.linalg.inv(_spread_with_artefact(between_animals(means), self.artefact))
        self._view = view
        self._whiteners: dict[tuple[bool, ...], tuple[Array, int]] = {}

    def whitener(self, usable_bands: tuple[bool, ...]) -> tuple[Array, int]:
        """The module's `whitener` for these bands, and the number of its rows that the EEG fills."""
        if usable_bands not in self._whiteners:
            view = np.eye(N_BANDS)[list(usable_bands)] if self._view is None else self._view
            self._whiteners[usable_bands] = whitener(self.covariance, view), len(view)
        return self._whiteners[usable_bands]


def whitener(covariance: Array, view: Array) -> Array:
    """The matrix that makes features scatter independently with variance 1. It has rows of 0 for what is out of `view`.

    The EEG and the EMG keep their own rows, so that either can be left out.
    """
    matrix = np.zeros((N_FEATURES, N_FEATURES))
    matrix[: len(view), EEG] = np.linalg.solve(np.linalg.cholesky(view @ covariance[EEG, EEG] @ view.T), view)
    matrix[MUSCLE, MUSCLE] = np.linalg.inv(np.linalg.cholesky(covariance[MUSCLE, MUSCLE]))
    return matrix


def between_animals(means: Array) -> Array:
    """The covariance of one animal's means round the prior's, with all features of one fitted state after another."""
    bands = np.arange(N_BANDS)
    slope = np.linspace(-1, 1, N_BANDS)
    gain = _of_eeg(np.ones((N_BANDS, N_BANDS)))
    tilt = _of_eeg(np.outer(slope, slope))
    shape = _of_eeg(_NEIGHBOUR_CORRELATION ** np.abs(bands[:, None] - bands))
    filters = _of_eeg(np.outer(_HIGH_PASS_SD, _HIGH_PASS_SD) + np.outer(_LOW_PASS_SD, _LOW_PASS_SD))
    filters += _NOISE_SD**2 * _only("gamma")
    emg = _only("emg tone", "emg rise")

    of_rig = _GAIN_SD**2 * gain + _TILT_SD**2 * tilt + _SHAPE_SD**2 * shape + filters + _EMG_SD**2 * emg
    of_stage = _STAGE_GAIN_SD**2 * gain + _STAGE_SHAPE_SD**2 * shape + _STAGE_EMG_SD**2 * emg
    has_theta = np.isin(np.arange(N_FITTED), (ACTIVE, IN_REM)).astype(float)
    in_stage = IN_STAGE[:N_FITTED]
    is_awake = in_stage[:, WAKE]
    eeg_contrasts = ((means - means.mean(axis=0)) @ _of_eeg(np.eye(N_BANDS))).ravel()
    emg_contrasts = ((means - means[ESTABLISHED]) @ emg).ravel()
    return (
        np.kron(np.ones((N_FITTED, N_FITTED)), of_rig)
        + np.kron(in_stage @ in_stage.T, of_stage)
        + np.kron(np.eye(N_FITTED), _STATE_SD**2 * (gain + shape + emg))
        + np.kron(np.outer(has_theta, has_theta) + np.diag(has_theta) / 2, _THETA_SD**2 * _only("theta"))
        + np.kron(np.outer(is_awake, is_awake), _MOVEMENT_SD**2 * _only("slow"))
        + _EEG_CONTRAST_SD**2 * np.outer(eeg_contrasts, eeg_contrasts)
        + _EMG_CONTRAST_SD**2 * np.outer(emg_contrasts, emg_contrasts)
    )


def _artefact(active_wake: Array) -> Array:
    """What movement artefact adds to the features of active wake."""
    density = np.array([1 / (low_hz * high_hz) for low_hz, high_hz in BANDS_HZ.values()])  # the mean of 1/f²
    ratios = density / np.exp(active_wake[EEG] - active_wake[0]) / density[0]
    return np.pad(np.log1p(_ARTEFACT_SLOW_RATIO * ratios), (0, N_FEATURES - N_BANDS))


def _transitions_with_artefact(fitted: Array) -> Array:
    transitions = np.pad(fitted, (0, 1))
    awake = [ACTIVE, QUIET, AROUSAL]
    transitions[awake] *= 1 - _ARTEFACT_BEGINS
    transitions[awake, MOVING] = _ARTEFACT_BEGINS
    transitions[MOVING, [ACTIVE, QUIET]] = _ARTEFACT_ENDS / 2
    transitions[MOVING, MOVING] = 1 - _ARTEFACT_ENDS
    return transitions


def _spread_with_artefact(of_fitted: Array, artefact: Array) -> Array:
    """`between_animals` for all states. An animal's artefact lies on its own active wake, and has a size of its own."""
    source = np.kron(np.eye(N_FITTED)[[*range(N_FITTED), ACTIVE]], np.eye(N_FEATURES))
    spread = source @ of_fitted @ source.T
    own = _ARTEFACT_SD**2 * np.outer(artefact, artefact) + _STAGE_SHAPE_SD**2 * np.eye(N_FEATURES)
    spread[-N_FEATURES:, -N_FEATURES:] += own
    return np.asarray(spread)


def _of_eeg(of_bands: Array) -> Array:
    """A covariance of the bands, as one of all features."""
    return np.pad(of_bands, (0, N_FEATURES - N_BANDS))


def _only(*names: str) -> Array:
    """The covariance in which these features alone vary, each by itself."""
    return np.diag([float(name in names) for name in FEATURES])
