"""A synthetic person or rodent: EEG, stages and, for a person, a wrist."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, repeat

import numpy as np

from ultradian.online.rem.models import Phase, published
from ultradian.simulators import hypnogram
from ultradian.simulators.eeg import EegSimulator, EegTruth
from ultradian.simulators.wrist import WristSimulator
from ultradian.stream.chunks import interleave, rechunk
from ultradian.stream.packets import EPOCH_S, Data, Layout, SampledSignal, Samples, Scored, Species

_STRETCH_S = 3600.0
_WRIST_HZ = 25.0


@dataclass(frozen=True)
class SimulatedSubject:
    """The same fields give the same samples. With `held_stage`, the subject stays in that stage."""

    species: Species = "human"
    start: float = 0.0
    duration_s: float = math.inf
    seed: int = 0
    phase: Phase = "light"
    rate_hz: float = 128.0
    truth: EegTruth | None = None  # by default, that of the species
    wrist_period_min: float = 110.0
    held_stage: str | None = None

    @property
    def signals(self) -> dict[str, Layout | None]:
        if self.species != "human":
            return {"eeg": Layout(self.rate_hz, ("EEG", "EMG"), ("uV", "uV"), ("eeg", "emg")), "stage": None}
        wrist = Layout(_WRIST_HZ, ("x", "y", "z"), ("g",) * 3)
        return {"eeg": Layout(self.rate_hz, ("EEG",), ("uV",)), "accel": wrist, "stage": None}

    def packets(self, chunk_s: float) -> Iterator[Data]:
        return interleave([rechunk(self.signal(name), chunk_s) for name in self.signals])

    def stages(self) -> Iterator[str]:
        if self.held_stage:
            return repeat(self.held_stage)
        return hypnogram.stages(published(self.species, self.phase), self._rng("stage"))

    def signal(self, name: str) -> Iterator[Data]:
        return self._scored() if name == "stage" else self._sampled("eeg" if name == "eeg" else "accel")

    def _rng(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng([self.seed, *purpose.encode()])

    def _scored(self) -> Iterator[Scored]:
        epoch_s = EPOCH_S[self.species]
        for number, stage in enumerate(self.stages()):
            if (number + 1) * epoch_s > self.duration_s:
                return
            yield Scored(self.start + number * epoch_s, epoch_s, stage)

    def _sampled(self, name: SampledSignal) -> Iterator[Samples]:
        layout = self.signals[name]
        epoch_s = EPOCH_S[self.species]
        stages = self.stages()
        elapsed_s = 0.0
        assert layout
        simulator = (
            EegSimulator(self.species, self.rate_hz, self.truth, self._rng(name))
            if name == "eeg"
            else WristSimulator(layout.rate_hz, self.wrist_period_min, self._rng(name))
        )
        while elapsed_s < self.duration_s:
            values = simulator.stretch(list(islice(stages, round(_STRETCH_S / epoch_s))), epoch_s)
            wanted = round(min(_STRETCH_S, self.duration_s - elapsed_s) * layout.rate_hz)
            yield Samples(name, self.start + elapsed_s, layout, values[:wanted].round(3))
            elapsed_s += _STRETCH_S
