"""Loads every kernel and shipped model, so that no subject's first window has to wait for that."""

from functools import cache, partial

import numpy as np

from ultradian.online.built_in import BUILT_IN_MEASURES
from ultradian.online.bursts.correlations import sequence_dfa
from ultradian.online.bursts.laws import fit_weibull
from ultradian.online.pipeline import run_recording
from ultradian.online.registry import build_estimators
from ultradian.online.settings import Settings
from ultradian.stream.packets import Layout, Samples

_RATE_HZ = 128
_LENGTH_S = 36  # one human epoch, and one block of the fractal measures with its margin


@cache
def warm_up() -> None:
    """A laboratory's own measures are left out, since a fault in one must not keep the service from starting."""
    rng = np.random.default_rng(0)
    noise_uv = rng.normal(0, 20, (_LENGTH_S * _RATE_HZ, 1))
    packet = Samples("eeg", 0.0, Layout(float(_RATE_HZ), ("EEG",), ("uV",)), noise_uv)
    build = partial(build_estimators, measures=BUILT_IN_MEASURES)
    for settings in (Settings(species="human"), Settings(species="mouse")):
        list(run_recording("warm-up", settings, [packet], build))
    # The laws of bursts are fitted only once there are many.
    fit_weibull(np.arange(1.0, 5), np.array([8.0, 4, 2, 1]))
    sequence_dfa(rng.integers(1, 9, 50).tolist(), 6)
