"""Wrist acceleration: busy while awake, and in sleep a stillness that comes and goes with a set period."""

from collections.abc import Sequence

import numpy as np

from ultradian.stream.codec import Array

_SLOT_S = 5.0
_MOVE_HZ = 0.8


class WristSimulator:
    def __init__(self, rate_hz: float, period_min: float, rng: np.random.Generator) -> None:
        self._rate_hz = rate_hz
        self._period_s = period_min * 60
        self._rng = rng
        self._elapsed_s = 0.0
        self._awake_s = 3600.0

    def stretch(self, stages: Sequence[str], epoch_s: float) -> Array:
        """One row a sample, in g, with gravity."""
        rng = self._rng
        length_s = len(stages) * epoch_s
        awake_s = []
        for stage in stages:
            self._awake_s = self._awake_s + epoch_s if stage == "W" else 0.0
            awake_s.append(self._awake_s)
        slots_s = np.arange(0, length_s, _SLOT_S)
        up = np.array(awake_s)[(slots_s / epoch_s).astype(int)] > 120  # a brief arousal is spent lying still
        restless = np.maximum(0, np.cos(2 * np.pi * (self._elapsed_s + slots_s) / self._period_s))
        moves = rng.random(len(slots_s)) < np.where(up, 0.7, 0.0005 + 0.04 * restless)
        size_g = moves * np.where(up, rng.uniform(0.2, 0.6, len(up)), rng.uniform(0.1, 0.2, len(up)))
        directions = rng.standard_normal((len(slots_s), 3))
        directions *= (size_g / np.linalg.norm(directions, axis=1))[:, None]
        seconds = np.arange(round(length_s * self._rate_hz)) / self._rate_hz
        swing = np.sin(2 * np.pi * _MOVE_HZ * seconds) * np.sin(np.pi * seconds / _SLOT_S) ** 2
        self._elapsed_s += length_s
        motion = directions[(seconds / _SLOT_S).astype(int)] * swing[:, None]
        return motion + np.array([0.36, 0.48, 0.8]) + rng.normal(0, 0.004, motion.shape)
