"""Joining our own model's probabilities with YASA's."""

import numpy as np

from ultradian.online.staging.probabilities import blend
from ultradian.stream.codec import Array

YASA_SAY_ON_REM = 2 / 3  # of its weight


def join_yasa(own: Array, from_yasa: Array, yasa_weight: float) -> Array:
    """YASA is the better judge of wake and N3, but finds too much REM. So it has less say on whether this is REM."""
    rem = blend(own, from_yasa, YASA_SAY_ON_REM * yasa_weight)[:, -1:]
    others = blend(own[:, :-1], from_yasa[:, :-1], yasa_weight)
    return np.concatenate(((1 - rem) * others, rem), axis=1)
