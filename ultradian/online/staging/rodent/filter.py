"""The stager behind model files of the first version, which laboratories trained with earlier releases.

It is a hidden Markov model of log band powers that learns one animal's own means while it runs. It must go on giving
what it gave.

A Kalman filter holds each stage's mean. What the stages share (gain, electrode, a drifting EMG) is nearly free, and how
they differ is drawn back to a prior, so that hours of one stage cannot pull the others in. At a cold start it is not
known whether the animal is awake, so one filter assumes wake and another NREM, until the evidence has chosen.
"""

import math
from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np

from ultradian.online.dsp.compiled import kernel
from ultradian.online.staging.decision import Decision
from ultradian.online.staging.rodent.features import spectrum_and_emg
from ultradian.stream.codec import Array

STAGES = ("W", "NREM", "REM")
WAKE = STAGES.index("W")
NREM = STAGES.index("NREM")
N_STAGES = len(STAGES)

BANDS_HZ = {"delta": (0.5, 5), "theta": (5, 9), "alpha": (9, 12), "beta": (12, 20), "gamma": (20, 30)}
FEATURES = (*BANDS_HZ, "emg")  # `measure` defines them. Model files and calibrations rely on their order
_BIN_HZ = 0.5
EEG = slice(len(BANDS_HZ))
EMG = FEATURES.index("emg")
N_FEATURES = len(FEATURES)
_N_MEANS = N_STAGES * N_FEATURES  # the Kalman filter's state: all features of wake, then of NREM, then of REM

# How far an animal's means may lie from the prior's, as standard deviations in natural log units of power.
_GAIN_SD = 10.0  # all EEG bands together, and likewise the EMG
_SHAPE_SD = 0.5  # one band, in all stages together
_CONTRAST_SD = 0.4  # one band in one stage
# How far they may move.
_EEG_DRIFT_SD = 0.002  # in an epoch
_EMG_DRIFT_SD = 0.01
_REPLUGGED_SD = 0.3  # over a long break
_CONTRAST_EPOCHS = 20_000  # the time constant with which the differences between stages return to the prior's

# Neighbouring epochs are alike, so each counts as less than one independent observation.
_WEIGHT_FOR_STAGE = 0.85
_WEIGHT_FOR_MEANS = 0.15
_WEIGHT_FOR_RIVALS = 0.15
_LEAST_CERTAINTY = 0.01
_DEGREES_OF_FREEDOM = 8  # of Student's t, whose heavy tails keep an artefact from deciding much

_SURE_PROBABILITY = 0.9
_WARM_UP_EPOCHS = 45  # sure epochs of wake, and of NREM: 3 min each
_RIVAL_EPOCHS = 900  # sure epochs, 1 h, after which only the better filter is kept
_OUTLIER_DISTANCE = 25.0  # a squared Mahalanobis distance
_RESTART_OUTLIERS = 15  # 1 min of them in a row means another amplifier, or another animal
_BELIEF_AFTER_BREAK = (0.6, 0.39, 0.01)

_IS_EEG = np.array([name in BANDS_HZ for name in FEATURES], float)
_IS_EMG = 1 - _IS_EEG


def measure(eeg: Array, emg: Array | None, rate_hz: float) -> Array:
    """One epoch's `FEATURES`, each the logarithm of a power. The EMG's is NaN if there is none."""
    densities, emg_power = spectrum_and_emg(eeg, emg, rate_hz)
    powers = [densities[int(low / _BIN_HZ) : int(high / _BIN_HZ)].sum() * _BIN_HZ for low, high in BANDS_HZ.values()]
    return np.log(np.array([*powers, emg_power]) + 1e-200)


def _shared_covariance(gain_sd: float, shape_sd: float, emg_sd: float) -> Array:
    """The covariance of a change that moves the means of all stages alike."""
    gain = gain_sd**2 * np.outer(_IS_EEG, _IS_EEG)
    each_feature = np.diag(shape_sd**2 * _IS_EEG + emg_sd**2 * _IS_EMG)
    return np.kron(np.ones((N_STAGES, N_STAGES)), gain + each_feature)


# From one epoch to the next, the offsets are multiplied by _DECAY and gain noise of covariance _DRIFT.
_MEAN_OVER_STAGES = np.kron(np.full((N_STAGES, N_STAGES), 1 / N_STAGES), np.eye(N_FEATURES))
_DECAY = np.eye(_N_MEANS) - (np.eye(_N_MEANS) - _MEAN_OVER_STAGES) / _CONTRAST_EPOCHS
_CONTRAST_DRIFT = np.eye(_N_MEANS) * 2 * _CONTRAST_SD**2 / _CONTRAST_EPOCHS  # balances the decay at _CONTRAST_SD
_DRIFT = _shared_covariance(_EEG_DRIFT_SD, _EEG_DRIFT_SD / 2, _EMG_DRIFT_SD) + _CONTRAST_DRIFT


class RodentModel:
    """The prior: each stage's mean and covariance, and the probabilities of moving between stages."""

    def __init__(self, content: Mapping[str, Any]) -> None:
        self.means = np.array(content["means"], float).reshape(N_STAGES, N_FEATURES)
        self.covariances = np.array(content["covariances"], float).reshape(N_STAGES, N_FEATURES, N_FEATURES)
        self.transitions = np.array(content["transitions"], float).reshape(N_STAGES, N_STAGES)
        self.decision = Decision.model_validate(content["decision"])
        np.linalg.cholesky(self.covariances)  # raises unless they are positive definite
        if not (np.isfinite(self.means).all() and (self.transitions > 0).all()):
            raise ValueError("its means or transitions are not usable")


class Learner(msgspec.Struct):
    """One hypothesis about the animal: a Kalman filter of its means, and the stage probabilities that follow."""

    offsets: Array  # of the animal's means from the prior's
    uncertainty: Array  # the covariance of the offsets
    belief: Array  # the probability of each stage at the last epoch
    evidence: float = 0.0  # the log likelihood of all epochs so far

    def step(self, features: Array, model: RodentModel) -> float:
        """Take in one epoch, and return its squared Mahalanobis distance from the nearest stage."""
        self.offsets = _DECAY @ self.offsets
        self.uncertainty = _DECAY @ self.uncertainty @ _DECAY + _DRIFT

        n_present = len(BANDS_HZ) if math.isnan(features[EMG]) else N_FEATURES
        residuals = features - model.means - self.offsets.reshape(N_STAGES, N_FEATURES)
        work = np.empty((n_present, N_FEATURES + _N_MEANS + 1))
        fits = np.empty((2, N_STAGES))
        _mahalanobis(residuals, model.covariances, self.uncertainty, work, fits)
        distances, log_determinants = fits.tolist()

        degrees = _DEGREES_OF_FREEDOM + n_present
        log_likelihoods = []
        for distance, log_determinant in zip(distances, log_determinants, strict=True):
            deviance = log_determinant + degrees * math.log1p(distance / _DEGREES_OF_FREEDOM)  # of Student's t
            log_likelihoods.append(-_WEIGHT_FOR_STAGE * deviance / 2)
        stage, probability = self._update_belief(log_likelihoods, model)

        # Only the likeliest stage's mean learns, and it learns less from a doubtful epoch or an outlier.
        certainty = max(2 * probability - 1, _LEAST_CERTAINTY)
        typicality = min(1, degrees / (_DEGREES_OF_FREEDOM + distances[stage]))
        weight = _WEIGHT_FOR_MEANS * certainty * typicality
        _kalman_update(residuals[stage], model.covariances[stage], weight, stage, work, self.offsets, self.uncertainty)
        return min(distances)

    def _update_belief(self, log_likelihoods: list[float], model: RodentModel) -> tuple[int, float]:
        """One step of the forward algorithm. Returns the likeliest stage and its probability."""
        highest = max(log_likelihoods)
        predicted = (self.belief @ model.transitions).tolist()
        joint = [prior * math.exp(own - highest) for prior, own in zip(predicted, log_likelihoods, strict=True)]
        total = sum(joint)
        self.evidence += math.log(total) + highest
        self.belief = np.array(joint) / total
        stage = joint.index(max(joint))
        return stage, joint[stage] / total


class Calibration(msgspec.Struct):
    """What has been learnt of one animal."""

    learners: list[Learner] = []
    sure_epochs: list[int] = msgspec.field(default_factory=lambda: [0] * N_STAGES, name="seen")  # of each stage
    outliers: int = msgspec.field(default=0, name="surprised")  # epochs in a row that were far from every stage

    @property
    def warming_up(self) -> bool:
        """True until it has seen three minutes each of wake and NREM."""
        return min(self.sure_epochs[WAKE], self.sure_epochs[NREM]) < _WARM_UP_EPOCHS

    def resume(self) -> None:
        """Go on after a long break: the stage is unknown, and the gains may have moved a little."""
        moved = _shared_covariance(_REPLUGGED_SD, _REPLUGGED_SD / 3, _REPLUGGED_SD)
        for learner in self.learners:
            learner.belief = np.array(_BELIEF_AFTER_BREAK)
            learner.uncertainty = learner.uncertainty + moved

    def probabilities(self, features: Array, model: RodentModel) -> Array:
        """Learn from one epoch's `FEATURES`, and return the probability of each of `STAGES`."""
        if not self.learners or self.outliers >= _RESTART_OUTLIERS:
            self._start_afresh(features, model)
        distances = [learner.step(features, model) for learner in self.learners]
        self.outliers = self.outliers + 1 if min(distances) > _OUTLIER_DISTANCE else 0

        best = max(self.learners, key=lambda learner: learner.evidence)
        belief = best.belief
        for rival in self.learners:
            if rival is not best:
                weight = math.exp(_WEIGHT_FOR_RIVALS * (rival.evidence - best.evidence))
                belief = (belief + weight * rival.belief) / (1 + weight)

        likeliest = int(belief.argmax())
        if belief[likeliest] > _SURE_PROBABILITY:
            self.sure_epochs[likeliest] += 1
        if not self.warming_up and sum(self.sure_epochs) > _RIVAL_EPOCHS:
            self.learners = [best]
        return belief

    def _start_afresh(self, features: Array, model: RodentModel) -> None:
        """Take the two gains from this epoch, and start one filter in wake and one in NREM."""
        excess = np.nan_to_num(features - model.means[[WAKE, NREM]].mean(axis=0))
        gains = excess[EEG].mean() * _IS_EEG + excess[EMG] * _IS_EMG
        offsets = np.tile(gains, N_STAGES)
        uncertainty = _shared_covariance(_GAIN_SD, _SHAPE_SD, _GAIN_SD) + np.eye(_N_MEANS) * _CONTRAST_SD**2
        self.learners = [Learner(offsets, uncertainty, belief=np.eye(N_STAGES)[stage]) for stage in (WAKE, NREM)]
        self.sure_epochs = [0] * N_STAGES
        self.outliers = 0


# The linear algebra, compiled because the matrices are so small that NumPy's calls would cost more than their work.
# `work` is scratch space with one row for each feature that is present, so an absent EMG is simply not reached.


@kernel
def _whiten(work: Array, width: int) -> float:
    """`work` begins with a covariance S = L·Lᵀ. Multiplies its first `width` columns by L⁻¹, and returns log det S."""
    log_determinant = 0.0
    for row in range(len(work)):
        pivot = np.sqrt(work[row, row])
        log_determinant += 2 * np.log(pivot)
        for column in range(width):
            work[row, column] /= pivot
        for below in range(row + 1, len(work)):
            factor = work[row, below]
            for column in range(width):
                work[below, column] -= factor * work[row, column]
    return log_determinant


@kernel
def _mahalanobis(residuals: Array, covariances: Array, uncertainty: Array, work: Array, out: Array) -> None:
    """For each stage, rᵀS⁻¹r into `out[0]` and log det S into `out[1]`.

    r is the stage's residual, and S its covariance plus the uncertainty of its mean.
    """
    n_present = len(work)
    residual_column = n_present
    for stage in range(N_STAGES):
        first = stage * N_FEATURES
        for i in range(n_present):  # work = [S | r]
            work[i, residual_column] = residuals[stage, i]
            for j in range(n_present):
                work[i, j] = covariances[stage, i, j] + uncertainty[first + i, first + j]
        out[0, stage] = 0.0
        out[1, stage] = _whiten(work, residual_column + 1)
        for i in range(n_present):
            out[0, stage] += work[i, residual_column] * work[i, residual_column]


@kernel
def _kalman_update(
    residual: Array, covariance: Array, weight: float, stage: int, work: Array, offsets: Array, uncertainty: Array
) -> None:
    """Update `offsets` and their `uncertainty` P in place, for one observation of one stage's mean.

    H picks that stage's offsets, r is the residual, and S = H·P·Hᵀ + covariance / weight. Then the offsets gain
    (HP)ᵀS⁻¹r, and P loses (HP)ᵀS⁻¹(HP).
    """
    n_present = len(work)
    n_means = len(offsets)
    first = stage * N_FEATURES
    residual_column = n_present + n_means
    for i in range(n_present):  # work = [S | HP | r]
        work[i, residual_column] = residual[i]
        for j in range(n_present):
            work[i, j] = uncertainty[first + i, first + j] + covariance[i, j] / weight
        for j in range(n_means):
            work[i, n_present + j] = uncertainty[first + i, j]
    _whiten(work, residual_column + 1)
    for row in range(n_means):
        for i in range(n_present):
            offsets[row] += work[i, n_present + row] * work[i, residual_column]
        for column in range(row + 1):
            remaining = (uncertainty[row, column] + uncertainty[column, row]) / 2  # keeps P symmetric
            for i in range(n_present):
                remaining -= work[i, n_present + row] * work[i, n_present + column]
            uncertainty[row, column] = remaining
            uncertainty[column, row] = remaining
