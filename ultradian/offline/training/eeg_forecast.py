"""Fitting the REM forecast for automatic stages, on a stager's output for people whom it has not seen."""

from typing import Any

import numpy as np
import pandas as pd
lazy import lightgbm

from ultradian.offline.hypnograms import Epochs
from ultradian.offline.training.forecast import TARGETS, examples
from ultradian.offline.training.tree_text import as_lines, from_lines
from ultradian.online.model_files import FORMAT
from ultradian.online.rem.eeg_forecast import COMES_TRUE, DIGITS, FEATURES
from ultradian.online.rem.eeg_trends import TRENDS, RunningMeans
from ultradian.stream.codec import Array

_PARAMETERS = {
    "objective": "multiclass",
    "num_class": 2,
    "num_leaves": 10,
    "max_depth": 6,
    "learning_rate": 0.05,
    "feature_fraction": 0.3,
    "extra_trees": True,
    "min_data_in_leaf": 60,
    "lambda_l2": 100,
    "max_bin": 31,
    "use_missing": False,
    "deterministic": True,
    "force_col_wise": True,
    "seed": 0,
    "verbose": -1,
}
_ROUNDS = 250
_THINNING = 3  # neighbouring epochs say nearly the same, so only one in so many of the common cases is used


def eeg_examples(found: Epochs, truth: Epochs, probabilities: Array, measures: Array) -> pd.DataFrame:
    """One row for each epoch that both stager and scorer call NREM, with what followed for the scorer.

    REM that the stager has merely missed would be easy to foretell, and is left out.
    """
    means = RunningMeans()
    trends = np.array([means.add(*epoch) for epoch in zip(probabilities, measures, strict=True)])
    table = examples("human", found, truth).join(pd.DataFrame(trends[found.nrem], columns=TRENDS))
    return table[truth.nrem[found.nrem]].round(DIGITS)


def _fit_trees(table: pd.DataFrame, target: str) -> list[str]:
    known = table[table[target].notna()]
    outcome = known[target].to_numpy()
    is_rare = (outcome == 1) & (target == "next_rem")
    is_used = is_rare | (np.arange(len(known)) % _THINNING == 0)
    weights = np.where(is_rare, 1.0, _THINNING) if target == "next_rem" else np.ones(len(known))
    data = lightgbm.Dataset(known[list(FEATURES)].to_numpy()[is_used], outcome[is_used], weight=weights[is_used])
    return as_lines(lightgbm.train(_PARAMETERS, data, num_boost_round=_ROUNDS))


def fit(table: pd.DataFrame) -> dict[str, Any]:
    """A model file's content, from rows of `eeg_examples`."""
    trees = {target: _fit_trees(table, target) for target in TARGETS}
    return {"format": FORMAT, "kind": "eeg-forecast", "species": "human", "features": FEATURES, **trees}


def predict(content: dict[str, Any], table: pd.DataFrame) -> Array:
    """`forecast` and `forecast_10min` as two rows, with the trees run by LightGBM itself."""
    features = table[list(FEATURES)].to_numpy(float).round(DIGITS)
    chances = [np.asarray(from_lines(content[target]).predict(features))[:, COMES_TRUE] for target in TARGETS]
    return np.maximum.accumulate(chances)
