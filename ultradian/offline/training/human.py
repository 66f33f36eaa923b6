"""Fitting the human stager, or adapting the shipped one."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
lazy import lightgbm
lazy from sklearn.neural_network import MLPClassifier

from ultradian.offline.training.nights import Night
from ultradian.offline.training.tree_text import as_lines, from_lines
from ultradian.online.model_files import shipped
from ultradian.online.staging.human.blending import join_yasa
from ultradian.online.staging.human.features import Context
from ultradian.online.staging.human.measures import POWERS
from ultradian.online.staging.human.model import START_STRETCH_EPOCHS, start_features, with_start
from ultradian.online.staging.human.network import Network, standardised
from ultradian.online.staging.human.stager import STAGES
from ultradian.stream.codec import Array

DECISION = {"enter_rem": 0.6, "stay_in_rem": 2.5}
_WARM_UP_EPOCHS = 180  # for 90 min after a start in mid-night, held-out accuracy is 2 points or more lower
_FEWEST_NIGHTS_FOR_START = 20
_RANDOM_STRETCHES = 11  # of each night, for the start network
# The middle frequency of each of POWERS.
_CENTRES_HZ = np.array([0.8, 2.2, 4.4, 8.8, 18, 35, 1.5, 5.5, 10, 19, 36])
_PARAMETERS = {
    "objective": "multiclass",
    "num_class": len(STAGES),
    "num_leaves": 31,
    "max_depth": 7,
    "learning_rate": 0.11,
    "feature_fraction": 0.2,
    "extra_trees": True,
    "min_data_in_leaf": 200,
    "lambda_l2": 50,
    "max_bin": 63,
    "use_missing": False,
    "deterministic": True,
    "force_col_wise": True,
    "seed": 0,
    "verbose": -1,
}


def _augmented(night: Night, rng: np.random.Generator) -> Night:
    """The night as another laboratory might have it: another spectral tilt, a late start, or hours awake before."""
    rows = np.arange(len(night.stages))
    draw = rng.random()
    wake = np.flatnonzero(night.stages == STAGES.index("W"))
    if draw < 0.25:
        late_start = rng.integers(len(rows) * 2 // 3 + 1)
        rows = rows[late_start:]
    elif draw < 0.5 and len(wake):
        stretches_of_wake = [wake[start : start + 30] for start in rng.integers(len(wake), size=12)]
        rows = np.concatenate([*stretches_of_wake, rows])
    return Night(night.subject, _tilted(night.measures[rows], rng), night.stages[rows])


def _tilted(measures: Array, rng: np.random.Generator) -> Array:
    """A copy, as other electrodes and filters might give it."""
    log_frequency = np.log(_CENTRES_HZ)
    log_frequency = (log_frequency - log_frequency.mean()) / log_frequency.std()
    high_pass = rng.normal(0, 0.4) * (_CENTRES_HZ < 1)
    low_pass = rng.normal(0, 0.6) * (_CENTRES_HZ > 30)
    tilt = rng.normal(0, 0.35) * log_frequency
    bend = rng.normal(0, 0.15) * log_frequency**2
    tilted = measures.copy()
    tilted[:, : len(POWERS)] += tilt + bend + (high_pass + low_pass)
    return tilted


def _second_features(first: lightgbm.Booster, measures: Array) -> Array:
    context = Context()
    features = context.first_features(measures)
    return context.second_features(measures, features, np.asarray(first.predict(features)))


def _fit_network(features: Array, stages: Array) -> dict[str, list[str]]:
    centre = features.mean(0)
    spread = features.std(0) + 1e-6
    rows = standardised(features, centre, spread)
    network = MLPClassifier((128,), alpha=0.1, batch_size=512, warm_start=True, random_state=0)
    for rate, passes in ((0.002, 6), (0.0004, 2), (0.00005, 1)):
        with warnings.catch_warnings(action="ignore"):  # it is stopped before it converges, on purpose
            network.set_params(learning_rate_init=rate, max_iter=passes).fit(rows, stages)
    hidden, output = network.coefs_
    hidden_bias, output_bias = network.intercepts_
    return {
        "centre": _matrix_lines(centre),
        "spread": _matrix_lines(spread),
        "hidden": _matrix_lines(hidden),
        "output": _matrix_lines(output),
        "hidden_bias": _matrix_lines(hidden_bias),
        "output_bias": _matrix_lines(output_bias),
    }


def _matrix_lines(matrix: Array) -> list[str]:
    return [" ".join(f"{value:.4g}" for value in row) for row in np.atleast_2d(matrix)]


def _scored_rows(nights: Sequence[Night], features_of: Callable[[Array], Array]) -> tuple[Array, Array]:
    """The features and the stage of every scored epoch."""
    features = np.concatenate([features_of(night.measures).astype("f4") for night in nights])
    stages = np.concatenate([night.stages for night in nights])
    scored = stages >= 0
    return features[scored], stages[scored]


def _fit_from_scratch(nights: Sequence[Night]) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    nights = [*nights, *(_augmented(night, rng) for night in nights)]
    features, stages = _scored_rows(nights, lambda measures: Context().first_features(measures))
    # The first model is kept weak, so that it is as unsure on the training nights as it will be on new ones.
    weak = _PARAMETERS | {"num_leaves": 12, "learning_rate": 0.25}
    first = as_lines(lightgbm.train(weak, lightgbm.Dataset(features[::3], stages[::3]), num_boost_round=60))

    features, stages = _scored_rows(nights, partial(_second_features, from_lines(first)))
    second = lightgbm.train(_PARAMETERS, lightgbm.Dataset(features, stages, free_raw_data=False), num_boost_round=300)
    network = _fit_network(features, stages)
    return {"first": first, "second": as_lines(second), "network": network, "decision": DECISION}


def _fit_start(nights: Sequence[Night]) -> dict[str, list[str]]:
    """The start network. It learns from the first hour of each night, and from hours cut out at random."""
    rng = np.random.default_rng(0)
    stretches = []
    for night in nights:
        latest_start = max(0, len(night.stages) - START_STRETCH_EPOCHS)
        for start in (0, *rng.integers(latest_start + 1, size=_RANDOM_STRETCHES)):
            rows = slice(start, start + START_STRETCH_EPOCHS)
            stretches.append(Night(night.subject, _tilted(night.measures[rows], rng), night.stages[rows]))

    def features_of(measures: Array) -> Array:
        return start_features(Context().first_features(measures), 1 + np.arange(len(measures)))

    return _fit_network(*_scored_rows(stretches, features_of))


def _adapt_shipped(nights: Sequence[Night]) -> dict[str, Any]:
    base = shipped("human-stager")
    features, stages = _scored_rows(nights, partial(_second_features, from_lines(base["first"])))
    data = lightgbm.Dataset(features, stages, free_raw_data=False)
    gentle = _PARAMETERS | {"num_leaves": 8, "learning_rate": 0.05, "min_data_in_leaf": 40, "lambda_l2": 20}
    second = lightgbm.train(gentle, data, num_boost_round=60, init_model=from_lines(base["second"]))
    return {"first": base["first"], "second": as_lines(second), "network": base["network"], "decision": DECISION}


def fit(nights: Sequence[Night], adapt: bool) -> dict[str, Any]:
    """A model file's content. With `adapt`, the shipped model gets a few more trees, as a few nights can support."""
    content = _adapt_shipped(nights) if adapt else _fit_from_scratch(nights)
    if adapt:
        content["start"] = shipped("human-stager")["start"]
    elif len(nights) >= _FEWEST_NIGHTS_FOR_START:
        content["start"] = _fit_start(nights)
    return content | {"warm_up_epochs": _WARM_UP_EPOCHS}


def probabilities(content: dict[str, Any], nights: Sequence[Night]) -> list[Array]:
    """Each night's stage probabilities by the main model, with the trees run by LightGBM itself."""
    first = from_lines(content["first"])
    second = from_lines(content["second"])
    network = Network(content["network"])
    results = []
    for night in nights:
        features = _second_features(first, night.measures)
        results.append(network.combined(features, np.asarray(second.predict(features))))
    return results


def started(content: dict[str, Any], measures: Array, main: Array) -> Array:
    """One night's probabilities by the main model, joined with those of the start network if there is one."""
    if "start" not in content:
        return main
    context = Context()
    first_features = context.first_features(measures)
    return with_start(main, Network(content["start"]), first_features, context)


def with_yasa(own: Array, from_yasa: Array, yasa_weight: float) -> Array:
    """Our own probabilities joined with YASA's, which are NaN in the epochs where it stands aside."""
    return np.where(np.isnan(from_yasa), own, join_yasa(own, from_yasa, yasa_weight))
