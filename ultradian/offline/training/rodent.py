"""Fitting the prior from which the rodent stager starts on each animal."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from ultradian.offline.training.nights import Night
from ultradian.online.model_files import shipped
from ultradian.online.staging.rodent.filter import EEG, EMG, N_FEATURES, N_STAGES, STAGES, Calibration, RodentModel
from ultradian.online.staging.rodent.stager import LONG_BREAK_EPOCHS
from ultradian.stream.codec import Array

DECISION = {"enter_rem": 0.25, "stay_in_rem": 1.5}
_DRIFT_EPOCHS = 225  # 15 min: slower changes are left to the live filter, and out of the covariances
_PRIOR_EPOCHS = 100


def fit(nights: Sequence[Night], adapt: bool) -> dict[str, Any]:
    """A model file's content.

    With `adapt`, the shipped prior counts as 100 epochs of each stage, and stands in for an absent EMG.
    """
    if adapt:
        prior = RodentModel(shipped("rodent-stager"))
        weight = float(_PRIOR_EPOCHS)
        sums = weight * prior.means
        products = weight * prior.covariances
        moves = weight * prior.transitions
    else:
        weight = 1e-6
        sums = np.zeros((N_STAGES, N_FEATURES))
        products = weight * np.array([np.eye(N_FEATURES)] * N_STAGES)
        moves = np.full((N_STAGES, N_STAGES), 0.1)
    counts = np.full((N_STAGES, N_FEATURES), weight)

    for night in nights:
        scored = night.stages >= 0
        features = night.measures[scored]
        stages = night.stages[scored]
        present = ~np.isnan(features)
        if counts.max() > 1:  # without a prior, the first animal sets the level
            features = features - _gains(features, expected=(sums / counts)[stages])
        features = np.nan_to_num(features)
        in_stage = np.eye(N_STAGES)[stages].T  # (stage, epoch)
        own_sums = in_stage @ features
        own_counts = in_stage @ present
        own_means = own_sums / np.maximum(own_counts, 1)
        residuals = (features - own_means[stages]) * present
        residuals = (residuals - ndimage.uniform_filter1d(residuals, _DRIFT_EPOCHS, axis=0)) * present
        sums = sums + own_sums
        counts = counts + own_counts
        products = products + np.einsum("se,ei,ej->sij", in_stage, residuals, residuals)
        moves = moves + in_stage[:, :-1] @ in_stage[:, 1:].T

    root_counts = np.sqrt(counts)
    fitted = {
        "means": sums / counts,
        "covariances": products / (root_counts[:, :, None] * root_counts[:, None, :]),
        "transitions": moves / moves.sum(axis=1, keepdims=True),
    }
    return {"stages": STAGES, **{key: value.round(7).tolist() for key, value in fitted.items()}, "decision": DECISION}


def _gains(features: Array, expected: Array) -> Array:
    """How far an animal's log powers lie above those expected: by one gain for the EEG, and another for the EMG."""
    present = ~np.isnan(features)
    excess = np.where(present, features - expected, 0.0)
    gains = np.empty(N_FEATURES)
    gains[EEG] = excess[:, EEG].mean()
    gains[EMG] = excess[:, EMG].sum() / max(1, present[:, EMG].sum())
    return gains


def with_breaks(content: dict[str, Any], measures: Array, unscored_before: Array) -> Array:
    """Stage probabilities from a cold start, given how many unscored epochs came just before each epoch."""
    model = RodentModel(content)
    calibration = Calibration()
    rows = []
    for features, unscored in zip(measures, unscored_before, strict=True):
        if unscored >= LONG_BREAK_EPOCHS:
            calibration.resume()
        rows.append(calibration.probabilities(features, model))
    return np.array(rows)


def probabilities(content: dict[str, Any], nights: Sequence[Night]) -> list[Array]:
    """Each night's stage probabilities, from a cold start."""
    return [with_breaks(content, night.measures, np.zeros(len(night.measures))) for night in nights]
