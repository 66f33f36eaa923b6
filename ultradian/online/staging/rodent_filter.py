"""A hidden Markov model of log band powers that learns one animal's own means while it runs.

A Kalman filter holds each state's mean. What the states share (gain, electrode, a drifting EMG) is nearly free, and how
they differ is drawn back to a prior, so that hours of one state cannot pull the others in. At a cold start it is not
known whether the animal is awake, so one filter assumes each, until the evidence has chosen.
"""

import math
from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np

from ultradian.online.dsp.compiled import kernel
from ultradian.online.staging.decision import Decision
from ultradian.stream.codec import Array

STAGES = ("W", "NREM", "REM")
BANDS_HZ = ((0.5, 5), (5, 9), (9, 12), (12, 20), (20, 30))
SIZE = len(BANDS_HZ) + 1  # the EMG is last

# Standard deviations, in natural log units of power.
_GAIN = 10.0
_SHAPE = 0.5
_CONTRAST = 0.4
_EEG_DRIFT = 0.002
_EMG_DRIFT = 0.01
_REPLUGGED = 0.3
_CONTRAST_EPOCHS = 20_000
# Neighbouring epochs are alike, so each is less than one independent observation.
_EVIDENCE = 0.85
_LEARNING = 0.15
_RIVALRY = 0.15
_TAILS = 8
_RIVAL_EPOCHS = 900
_SEEN_EPOCHS = 45
_SURPRISE = 25.0
_SURPRISED_EPOCHS = 15

_EEG = np.r_[np.ones(SIZE - 1), 0.0]
_CONTRASTS = np.eye(3 * SIZE) - np.kron(np.full((3, 3), 1 / 3), np.eye(SIZE))
_PULL = np.eye(3 * SIZE) - _CONTRASTS / _CONTRAST_EPOCHS


def _shared(gain: float, shape: float, emg: float) -> Array:
    return np.kron(np.ones((3, 3)), gain**2 * np.outer(_EEG, _EEG) + np.diag(shape**2 * _EEG + emg**2 * (1 - _EEG)))


_DRIFT = _shared(_EEG_DRIFT, _EEG_DRIFT / 2, _EMG_DRIFT) + np.eye(3 * SIZE) * 2 * _CONTRAST**2 / _CONTRAST_EPOCHS


class RodentModel:
    """The prior: each state's mean and covariance, and the chances of moving between states."""

    def __init__(self, content: Mapping[str, Any]) -> None:
        self.means = np.array(content["means"], float).reshape(3, SIZE)
        self.covariances = np.array(content["covariances"], float).reshape(3, SIZE, SIZE)
        self.transitions = np.array(content["transitions"], float).reshape(3, 3)
        self.decision = Decision.model_validate(content["decision"])
        np.linalg.cholesky(self.covariances)
        if not (np.isfinite(self.means).all() and (self.transitions > 0).all()):
            raise ValueError("its means or transitions are not usable")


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
def _distances(residuals: Array, covariances: Array, uncertainty: Array, work: Array, out: Array) -> None:
    """For each state, the squared Mahalanobis distance, and the log determinant of its spread."""
    used = len(work)
    for state in range(3):
        for i in range(used):
            work[i, used] = residuals[state, i]
            for j in range(used):
                work[i, j] = covariances[state, i, j] + uncertainty[state * SIZE + i, state * SIZE + j]
        out[0, state] = 0.0
        out[1, state] = _whiten(work, used + 1)
        for i in range(used):
            out[0, state] += work[i, used] * work[i, used]


@kernel
def _learn(
    residual: Array, covariance: Array, weight: float, first: int, work: Array, offsets: Array, uncertainty: Array
) -> None:
    """The Kalman update, for an observation of the offsets from number `first` on."""
    used = len(work)
    size = len(offsets)
    for i in range(used):
        work[i, used + size] = residual[i]
        for j in range(used):
            work[i, j] = uncertainty[first + i, first + j] + covariance[i, j] / weight
        for j in range(size):
            work[i, used + j] = uncertainty[first + i, j]
    _whiten(work, used + size + 1)
    for a in range(size):
        for i in range(used):
            offsets[a] += work[i, used + a] * work[i, used + size]
        for b in range(a + 1):
            shrunk = (uncertainty[a, b] + uncertainty[b, a]) / 2
            for i in range(used):
                shrunk -= work[i, used + a] * work[i, used + b]
            uncertainty[a, b] = uncertainty[b, a] = shrunk


class Learner(msgspec.Struct):
    offsets: Array  # of the three states' means from the prior's, in one vector
    uncertainty: Array
    belief: Array
    evidence: float = 0.0

    def step(self, x: Array, used: int, model: RodentModel) -> float:
        """Take in one epoch, and return its squared distance from the nearest state. Its first `used` numbers count."""
        self.offsets = _PULL @ self.offsets
        self.uncertainty = _PULL @ self.uncertainty @ _PULL + _DRIFT
        residuals = x - model.means - self.offsets.reshape(3, SIZE)
        work = np.empty((used, SIZE + 3 * SIZE + 1))
        _distances(residuals, model.covariances, self.uncertainty, work, fits := np.empty((2, 3)))
        (distances, log_determinants) = fits.tolist()
        degrees = _TAILS + used
        fit = [
            -_EVIDENCE * (log_determinant + degrees * math.log1p(distance / _TAILS)) / 2
            for distance, log_determinant in zip(distances, log_determinants, strict=True)
        ]
        best = max(fit)
        expected = (self.belief @ model.transitions).tolist()
        joint = [chance * math.exp(own - best) for chance, own in zip(expected, fit, strict=True)]
        total = sum(joint)
        state = joint.index(max(joint))
        self.evidence += math.log(total) + best
        self.belief = np.array(joint) / total
        weight = _LEARNING * max(2 * joint[state] / total - 1, 0.01) * min(1, degrees / (_TAILS + distances[state]))
        _learn(residuals[state], model.covariances[state], weight, state * SIZE, work, self.offsets, self.uncertainty)
        return min(distances)


class Calibration(msgspec.Struct):
    """What has been learnt of one animal."""

    learners: list[Learner] = []
    seen: list[int] = msgspec.field(default_factory=lambda: [0, 0, 0])
    surprised: int = 0

    @property
    def warming_up(self) -> bool:
        """Until it has seen three minutes each of wake and NREM."""
        return min(self.seen[:2]) < _SEEN_EPOCHS

    def resume(self) -> None:
        """After a break, the state is unknown and the gains may have moved a little."""
        for learner in self.learners:
            learner.belief = np.array([0.6, 0.39, 0.01])
            learner.uncertainty = learner.uncertainty + _shared(_REPLUGGED, _REPLUGGED / 3, _REPLUGGED)

    def probabilities(self, x: Array, model: RodentModel) -> Array:
        """`x` is an epoch's log powers, with NaN for an absent EMG."""
        used = SIZE - math.isnan(x[-1])
        if not self.learners or self.surprised >= _SURPRISED_EPOCHS:  # or another amplifier, or another animal
            lead = np.nan_to_num(x - model.means[:2].mean(0))
            offsets = np.tile(lead[:-1].mean() * _EEG + lead[-1] * (1 - _EEG), 3)
            uncertainty = _shared(_GAIN, _SHAPE, _GAIN) + np.eye(3 * SIZE) * _CONTRAST**2
            self.learners = [Learner(offsets, uncertainty, np.eye(3)[state]) for state in (0, 1)]
            self.seen = [0, 0, 0]
            self.surprised = 0
        distance = min([learner.step(x, used, model) for learner in self.learners])
        self.surprised = self.surprised + 1 if distance > _SURPRISE else 0
        best = max(self.learners, key=lambda learner: learner.evidence)
        belief = best.belief
        for rival in (learner for learner in self.learners if learner is not best):
            weight = math.exp(_RIVALRY * (rival.evidence - best.evidence))
            belief = (belief + weight * rival.belief) / (1 + weight)
        likeliest = int(belief.argmax())
        self.seen[likeliest] += int(belief[likeliest] > 0.9)
        if not self.warming_up and sum(self.seen) > _RIVAL_EPOCHS:
            self.learners = [best]
        return belief
