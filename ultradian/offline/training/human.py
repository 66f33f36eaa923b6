"""Fitting the human stager, or adapting the shipped one."""

import warnings
from collections.abc import Sequence
from typing import Any

import lightgbm
import numpy as np
from sklearn.neural_network import MLPClassifier

from ultradian.offline.training.nights import Night
from ultradian.online.model_files import shipped
from ultradian.online.staging.human import STAGES
from ultradian.online.staging.human_features import Context
from ultradian.online.staging.human_measures import POWERS
from ultradian.online.staging.network import Network, standardised
from ultradian.stream.codec import Array

DECISION = {"enter_rem": 0.6, "stay_in_rem": 2.5}
CENTRES_HZ = np.array([0.8, 2.2, 4.4, 8.8, 18, 35, 1.5, 5.5, 10, 19, 36])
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
_NEEDLESS = ("tree_sizes", "split_gain", "leaf_weight", "leaf_count", "internal_", "is_linear")


def _unlike(night: Night, rng: np.random.Generator) -> Night:
    """The night as another laboratory might have it: another spectral tilt, a late start, or hours awake before."""
    rows = np.arange(len(night.stages))
    kind = rng.random()
    wake = np.flatnonzero(night.stages == 0)
    if kind < 0.25:
        rows = rows[rng.integers(len(rows) * 2 // 3 + 1) :]
    elif kind < 0.5 and len(wake):
        rows = np.concatenate([*(wake[start : start + 30] for start in rng.integers(len(wake), size=12)), rows])
    octave = np.log(CENTRES_HZ)
    octave = (octave - octave.mean()) / octave.std()
    filters = rng.normal(0, 0.4) * (CENTRES_HZ < 1) + rng.normal(0, 0.6) * (CENTRES_HZ > 30)
    measures = night.measures[rows]
    measures[:, : len(POWERS)] += rng.normal(0, 0.35) * octave + rng.normal(0, 0.15) * octave**2 + filters
    return Night(night.subject, measures, night.stages[rows])


def _as_lines(booster: lightgbm.Booster) -> list[str]:
    """LightGBM's text, without its training statistics and with fewer digits. LightGBM still reads it."""
    lines = []
    for line in booster.model_to_string().partition("end of trees")[0].splitlines():
        key, _, values = line.partition("=")
        if key in ("threshold", "leaf_value"):
            line = f"{key}={' '.join(f'{float(value):.4g}' for value in values.split())}"
        if not line.startswith(_NEEDLESS):
            lines.append(line)
    return [*lines, "end of trees"]


def _booster(lines: Sequence[str]) -> lightgbm.Booster:
    return lightgbm.Booster(model_str="\n".join(lines) + "\n")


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
    arrays = (centre, spread, *network.coefs_, *network.intercepts_)
    names = ("centre", "spread", "hidden", "output", "hidden_bias", "output_bias")
    return {
        name: [" ".join(f"{x:.4g}" for x in row) for row in np.atleast_2d(a)]
        for name, a in zip(names, arrays, strict=True)
    }


def fit(nights: Sequence[Night], adapt: bool) -> dict[str, Any]:
    """With `adapt`, the shipped model gets a few more trees, which is what a few nights can support."""
    rng = np.random.default_rng(0)
    nights = [*nights, *([] if adapt else [_unlike(night, rng) for night in nights])]
    stages = np.concatenate([night.stages for night in nights])
    scored = stages >= 0
    base = shipped("human-stager") if adapt else {}
    if not adapt:
        features = np.concatenate([Context().first_features(night.measures).astype("f4") for night in nights])
        # Kept weak, so that its guesses on the training nights are as unsure as they will be on new ones.
        rough = _PARAMETERS | {"num_leaves": 12, "learning_rate": 0.25}
        base = {
            "first": _as_lines(lightgbm.train(rough, lightgbm.Dataset(features[scored][::3], stages[scored][::3]), 60))
        }
    first = _booster(base["first"])
    features = np.concatenate([_second_features(first, night.measures).astype("f4") for night in nights])
    data = lightgbm.Dataset(features[scored], stages[scored], free_raw_data=False)
    if adapt:
        gentle = _PARAMETERS | {"num_leaves": 8, "learning_rate": 0.05, "min_data_in_leaf": 40, "lambda_l2": 20}
        second = lightgbm.train(gentle, data, 60, init_model=_booster(base["second"]))
    else:
        second = lightgbm.train(_PARAMETERS, data, 300)
    network = base["network"] if adapt else _fit_network(features[scored], stages[scored])
    return {"first": base["first"], "second": _as_lines(second), "network": network, "decision": DECISION}


def probabilities(content: dict[str, Any], nights: Sequence[Night]) -> list[Array]:
    first = _booster(content["first"])
    second = _booster(content["second"])
    network = Network(content["network"])
    each = (_second_features(first, night.measures) for night in nights)
    return [network.combined(features, np.asarray(second.predict(features))) for features in each]
