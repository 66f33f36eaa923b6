"""Simulated mice in a closed loop: each REM bout begins a trial, and a stimulus may prolong it and raise theta."""

from itertools import groupby

import numpy as np

from tests.support.updates import START
from ultradian.offline.analyses.summary import empty_summary
from ultradian.offline.recorded import Signal
from ultradian.offline.spectra import band_powers
from ultradian.offline.trials import Trial
from ultradian.online.rules.protocol import Protocol
from ultradian.online.settings import Settings
from ultradian.simulators.subject import SimulatedSubject
from ultradian.stream.packets import Layout

RATE_HZ = 64
SETTINGS = Settings(species="mouse", timezone="UTC")


def mouse(number, seed=0, longer_s=0.0, theta_db=0.0, trials=24, withheld=(), group=""):
    """Mice differ in their gain, and in the length of their bouts. A `withheld` trial has no effect."""
    name = f"m{number}"
    rng = np.random.default_rng([seed, number])
    protocol = Protocol(name="light", when="stage.stage == REM", sham=0.5, seed=seed)
    summary = empty_summary(name, group, "", START, SETTINGS)
    own_scale = rng.lognormal(0, 0.25)
    stages = []
    lit = []
    for stage, run in groupby(SimulatedSubject("mouse", seed=1000 * seed + number).stages()):
        epochs = min(len(list(run)), 40)  # longer ones would only cost time
        if stage == "REM":
            if len(summary.trials) == trials:
                break
            count = len(summary.trials) + 1
            start_s = 4.0 * len(stages) + 4
            trial = Trial("light", count, protocol.arm(name, count), start_s, live_stage="REM", outcome="withheld")
            if count not in withheld:
                trial.outcome = "delivered" if trial.arm == "stimulus" else "sham"
                trial.on_s = start_s + 0.01
            epochs = max(1, round(own_scale * epochs + longer_s / 4 * (trial.outcome == "delivered")))
            lit += range(len(stages) + 1, len(stages) + 16) if trial.outcome == "delivered" else ()
            summary.trials.append(trial)
        stages += [stage] * epochs
    summary.stages = stages
    summary.durations_s = [4.0] * len(stages)
    summary.source_s = {"given": 4.0 * len(stages)}

    theta_uv = np.where(np.isin(np.arange(len(stages)), lit), 40 * 10 ** (theta_db / 20), 40).repeat(4 * RATE_HZ)
    wave = theta_uv * np.sin(2 * np.pi * 6 * np.arange(len(theta_uv)) / RATE_HZ) + rng.normal(0, 20, len(theta_uv))
    eeg = Signal(0.0, Layout(RATE_HZ, ("EEG",), ("uV",)), rng.lognormal() * wave[None])
    summary.band_power = band_powers(eeg, 4, rng.random(len(stages)) > 0.03)
    summary.delta = summary.band_power["delta"]
    summary.window_starts_s = 4.0 * np.arange(len(stages))
    return summary
