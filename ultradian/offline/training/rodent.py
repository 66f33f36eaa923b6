"""Fitting the prior from which the rodent stager starts on each animal."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from ultradian.offline.training.nights import Night
from ultradian.online.model_files import shipped
from ultradian.online.staging.rodent import LONG_BREAK_EPOCHS
from ultradian.online.staging.rodent_filter import N_FEATURES, STAGES, Calibration, RodentModel
from ultradian.stream.codec import Array

DECISION = {"enter_rem": 0.25, "stay_in_rem": 1.5}
_DRIFT_EPOCHS = 225
_PRIOR_EPOCHS = 100


def fit(nights: Sequence[Night], adapt: bool) -> dict[str, Any]:
    """With `adapt`, the shipped prior counts as 100 epochs of each state, and stands in for an absent EMG."""
    weight = _PRIOR_EPOCHS if adapt else 1e-6
    prior = RodentModel(shipped("rodent-stager")) if adapt else None
    means, covariances = (
        (prior.means, prior.covariances) if prior else (np.zeros((3, N_FEATURES)), np.array([np.eye(N_FEATURES)] * 3))
    )
    sums = weight * means
    counts = np.full((3, N_FEATURES), float(weight))
    products = weight * covariances
    pairs = np.full((3, N_FEATURES, N_FEATURES), float(weight))
    moves = weight * prior.transitions if prior else np.full((3, 3), 0.1)
    for night in nights:
        x = night.measures[night.stages >= 0]
        stages = night.stages[night.stages >= 0]
        present = ~np.isnan(x)
        # Each animal's two gains are its own. The first sets the level where there is no prior.
        lead = np.where(present, x - (sums / counts)[stages], 0.0)
        if counts.max() > 1:
            x = (
                x
                - np.r_[np.full(N_FEATURES - 1, lead[:, :-1].mean()), lead[:, -1].sum() / max(1, present[:, -1].sum())]
            )
        x = np.nan_to_num(x)
        member = np.eye(3)[stages].T
        residual = (x - ((member @ x) / np.maximum(member @ present, 1))[stages]) * present
        residual = (residual - ndimage.uniform_filter1d(residual, _DRIFT_EPOCHS, 0)) * present
        sums = sums + member @ x
        counts = counts + member @ present
        products = products + np.einsum("se,ei,ej->sij", member, residual, residual)
        pairs = pairs + np.einsum("se,ei,ej->sij", member, present, present)
        moves = moves + member[:, :-1] @ member[:, 1:].T
    spread = np.sqrt(np.einsum("sii->si", pairs))
    fitted = {
        "means": sums / counts,
        "covariances": products / (spread[:, :, None] * spread[:, None, :]),
        "transitions": moves / moves.sum(1, keepdims=True),
    }
    return {"stages": STAGES, **{key: value.round(7).tolist() for key, value in fitted.items()}, "decision": DECISION}


def with_breaks(content: dict[str, Any], measures: Array, unscored_before: Array) -> Array:
    model = RodentModel(content)
    calibration = Calibration()
    rows = []
    for x, unscored in zip(measures, unscored_before, strict=True):
        if unscored >= LONG_BREAK_EPOCHS:
            calibration.resume()
        rows.append(calibration.probabilities(x, model))
    return np.array(rows)


def probabilities(content: dict[str, Any], nights: Sequence[Night]) -> list[Array]:
    """Each from a cold start."""
    return [with_breaks(content, night.measures, np.zeros(len(night.measures))) for night in nights]
