"""How well two scorings, or two series of numbers, agree."""

from collections.abc import Sequence

import numpy as np

from ultradian.stream.codec import Array


def kappa(first: Array, second: Array) -> float:
    """Cohen's. NaN if there is only one category."""
    first = np.asarray(first)
    second = np.asarray(second)
    chance = sum(np.mean(first == label) * np.mean(second == label) for label in np.unique(first))
    return float((np.mean(first == second) - chance) / (1 - chance)) if len(first) and chance < 1 else np.nan


def _share(flags: Array) -> float:
    return float(flags.mean()) if len(flags) else np.nan


def by_stage(truth: Array, found: Array, stages: Sequence[str]) -> dict[str, dict[str, float]]:
    """`truth` and `found` hold places in `stages`."""
    return {
        stage: {
            "epochs": int((truth == i).sum()),
            "recall": _share(found[truth == i] == i),
            "precision": _share(truth[found == i] == i),
        }
        for i, stage in enumerate(stages)
    }


def calibration_error(confidence: Array, right: Array) -> float:
    """The mean distance between confidence and accuracy over ten bins, weighted by their sizes."""
    bins = np.minimum((confidence * 10).astype(int), 9)
    return float(np.abs(np.bincount(bins, confidence - right)).sum() / len(right))
