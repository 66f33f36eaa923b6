"""YASA's trained classifiers, read from the installed package.

Each is a compressed pickle with LightGBM's text inside. Only that text is taken, so no pickle is run, and neither YASA
nor the libraries that it needs are imported.
"""

import zlib
from collections.abc import Sequence
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from ultradian.errors import InputError
from ultradian.online.staging.human.features import STAGES
from ultradian.online.staging.human.yasa.context import SMOOTHINGS
from ultradian.online.staging.human.yasa.measures import MEASURES
from ultradian.online.staging.probabilities import normalised
from ultradian.online.staging.trees import Trees
from ultradian.stream.codec import Array

_VERSION = "0.5.0"  # of the classifiers, which later releases of YASA have kept
_CLASSES = ("N1", "N2", "N3", "REM", "W")
_IN_ORDER_OF_STAGES = np.array([_CLASSES.index(stage) for stage in STAGES])
_CLASS_WEIGHTS = np.array([2.2, 1.0, 1.2, 1.4, 1.0])
_PRIOR_QUANTILES = np.array([0.15, 0.5, 0.85])
_USUAL_NIGHT_H = 8.0
_REMEDY = 'Install it with: pip install --force-reinstall "yasa>=0.8.1,<0.9"'


class Classifier:
    """The variant for one set of signals, such as the EEG and an EOG."""

    def __init__(self, roles: tuple[str, ...]) -> None:
        self.trees = Trees(model_lines(roles))
        suffixes = ("", *SMOOTHINGS)
        given = [f"{role}_{name}{suffix}" for role in roles for suffix in suffixes for name in MEASURES]
        given += ["time_hour", "time_norm"]
        self._wanted = np.array([given.index(name) for name in self.trees.feature_names])
        self.priors = {role: self._prior(role) for role in roles}

    def inputs(self, channels: Sequence[Array], hours: Array, night_h: float = _USUAL_NIGHT_H) -> Array:
        """The trees' features, from each channel's measures and scaled smoothings. All have one row an epoch."""
        time_hour = hours[:, None]
        time_norm = np.minimum(time_hour / night_h, 1)
        return np.concatenate((*channels, time_hour, time_norm), axis=1).take(self._wanted, axis=1).astype(np.float32)

    def probabilities(self, inputs: Array) -> Array:
        """Of each of `STAGES`, with one row an epoch."""
        return unweighted(self.trees.predict(inputs))

    def _prior(self, role: str) -> Array:
        """A usual night's 5th, 50th and 95th percentile of each smoothed measure, or NaN for one that is not used.

        LightGBM splits a feature only between bins that hold equal shares of the training data. So the thresholds
        are that feature's quantiles over the 3000 nights. One night spreads less than they all do.
        """
        percentiles = np.full((len(_PRIOR_QUANTILES), len(MEASURES)), np.nan)
        for column, name in enumerate(MEASURES):
            if f"{role}_{name}" in self.trees.feature_names:
                thresholds = self.trees.thresholds(self.trees.feature_names.index(f"{role}_{name}"))
                percentiles[:, column] = thresholds[np.rint(_PRIOR_QUANTILES * (len(thresholds) - 1)).astype(int)]
        return np.tile(percentiles, len(SMOOTHINGS))


def unweighted(predicted: Array) -> Array:
    """The trees' output in the order of `STAGES`, without the weights by which their training favoured rare stages."""
    return normalised((predicted / _CLASS_WEIGHTS).take(_IN_ORDER_OF_STAGES, axis=1))


def model_lines(roles: tuple[str, ...]) -> list[str]:
    """LightGBM's text of the variant for these signals: "eeg", and then "eog" and "emg" if they are there."""
    package = find_spec("yasa")
    if package is None or package.origin is None:
        raise InputError(f"staging people needs the package YASA, which is not installed. {_REMEDY}")
    path = Path(package.origin).with_name("classifiers") / f"clf_{'+'.join(roles)}_lgb_{_VERSION}.joblib"
    try:
        pickled = zlib.decompress(path.read_bytes())
        text = pickled[pickled.index(b"tree\nversion=") : pickled.index(b"end of trees")]
        return text.decode("ascii").split("\n")
    except (OSError, zlib.error, ValueError) as error:
        raise InputError(f"{path}: cannot read YASA's classifier ({error}). {_REMEDY}") from None


@cache
def classifier(roles: tuple[str, ...]) -> Classifier:
    """The variant for these signals, read once."""
    return Classifier(roles)
