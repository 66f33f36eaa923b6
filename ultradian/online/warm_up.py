"""Loads every kernel and shipped model, so that no subject's first window has to wait for that."""

from collections import deque
from functools import cache

import numpy as np

from ultradian.online.bursts.laws import fit_weibull
from ultradian.online.bursts.statistics import sequence_dfa
from ultradian.online.pipeline import run_recording
from ultradian.online.settings import Settings
from ultradian.stream.packets import Layout, Samples


@cache
def warm_up() -> None:
    rng = np.random.default_rng(0)
    packet = Samples("eeg", 0.0, Layout(128.0, ("EEG",), ("uV",)), rng.normal(0, 20, (36 * 128, 1)))
    for settings in (Settings(species="human"), Settings(species="mouse")):
        deque(run_recording("warm-up", settings, [packet]), 0)
    fit_weibull(np.arange(1.0, 5), np.array([8.0, 4, 2, 1]))
    sequence_dfa(rng.integers(1, 9, 50).tolist(), 6)
