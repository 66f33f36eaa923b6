"""Joining two models' probabilities."""

import numpy as np

from ultradian.stream.codec import Array

YASA_SAY_ON_REM = 2 / 3  # of its weight


def normalised(odds: Array) -> Array:
    """Probabilities, for one epoch or for one a row."""
    return odds / odds.sum(axis=-1, keepdims=True)


def blend(first: Array, second: Array, weight_of_second: float | Array) -> Array:
    """Their weighted geometric mean, in which either model can rule a stage out. The weight may be one a row."""
    weight = np.asarray(weight_of_second)[..., None]
    return normalised(first ** (1 - weight) * second**weight)


def join_yasa(own: Array, from_yasa: Array, yasa_weight: float) -> Array:
    """YASA is the better judge of wake and N3, but finds too much REM. So it has less say on whether this is REM."""
    rem = blend(own, from_yasa, YASA_SAY_ON_REM * yasa_weight)[..., -1:]
    others = blend(own[..., :-1], from_yasa[..., :-1], yasa_weight)
    return np.concatenate(((1 - rem) * others, rem), axis=-1)
