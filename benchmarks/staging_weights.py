"""Chooses the weights of YASA's classifier without the person under test: python benchmarks/staging_weights.py DATA

They are chosen by log loss, as `train` chooses them. An epoch left unscored counts as wrong.
"""

import sys
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from staging import Recording, recordings, report

from ultradian.offline.recorded import Signal
from ultradian.offline.reference.batch import conditions_of
from ultradian.offline.reference.staging import human, yasa
from ultradian.offline.reference.staging.epochs import Cut, cut, decide
from ultradian.offline.training.nights import stage_numbers
from ultradian.online.model_files import shipped
from ultradian.online.settings import Settings
from ultradian.online.staging.decision import Decision
from ultradian.online.staging.human.blending import YASA_SAY_ON_REM, blend
from ultradian.online.staging.human.stager import STAGES
from ultradian.stream.packets import Layout

CONTENT = shipped("human-stager")
GRID = np.linspace(0, 1, 11).round(1).tolist()
LEAST_PROBABILITY = 1e-6


class Weights(NamedTuple):
    """YASA's share in the geometric mean: among the other stages, and on whether an epoch is REM."""

    stages: float
    rem: float


class Opinions(NamedTuple):
    """Both models' probabilities for the usable epochs of a recording."""

    recording: Recording
    night: Cut
    own: np.ndarray
    from_yasa: np.ndarray

    @classmethod
    def of(cls, recording: Recording) -> Opinions:
        settings = Settings()
        eeg = Signal(0.0, Layout(float(recording.rate_hz), ("EEG",), ("uV",)), recording.eeg[None])
        night = cut(eeg, conditions_of(eeg, settings)[0], settings)
        own = human.own_probabilities(night, CONTENT)
        from_yasa, _ = yasa.opinions(yasa.channel_measures(eeg, night, settings), own)
        return cls(recording, night, own, np.where(np.isnan(from_yasa), own, from_yasa))

    def joined(self, weights: Weights) -> np.ndarray:
        rem = blend(self.own, self.from_yasa, weights.rem)[:, -1:]
        others = blend(self.own[:, :-1], self.from_yasa[:, :-1], weights.stages)
        return np.hstack(((1 - rem) * others, rem))

    def loss(self, weights: Weights) -> float:
        truth = stage_numbers(self.recording.stages, STAGES)[self.night.usable]
        scored = np.flatnonzero(truth >= 0)
        return float(-np.log(self.joined(weights)[scored, truth[scored]] + LEAST_PROBABILITY).sum())

    def staged(self, weights: Weights) -> pd.DataFrame:
        warming_up = np.zeros(len(self.own), bool)
        found = decide(self.night, STAGES, self.joined(weights), warming_up, Decision(**CONTENT["decision"]), "")
        return pd.DataFrame({"stage": found.epochs.stages})


def best(candidates: Sequence[Weights], people: Sequence[Opinions]) -> Weights:
    return min(candidates, key=lambda weights: sum(person.loss(weights) for person in people))


def show(name: str, group: Sequence[Opinions], choices: Sequence[Weights]) -> None:
    """Each recording of `group` with its own choice of weights."""
    tables = {id(one.recording): one.staged(weights) for one, weights in zip(group, choices, strict=True)}
    report(name, [one.recording for one in group], lambda recording: tables[id(recording)])
    print(f"{'':14}weights", sorted({tuple(weights) for weights in choices}))


def main(data: Path) -> None:
    groups = {name: [Opinions.of(one) for one in group] for name, group in recordings(data).items()}
    patients = groups["wake_n3"]
    others = [one for name in ("nrem_65min", "rem_5min", "daytime") for one in groups[name]]
    weight = CONTENT["yasa_weight"]
    families = {
        "The shipped weights": [Weights(weight, round(YASA_SAY_ON_REM * weight, 6))],
        "Equal weights": [Weights(0.5, 0.5)],
        "One weight": [Weights(weight, weight) for weight in GRID],
        "A second weight for REM": [Weights(*pair) for pair in product(GRID, GRID)],
    }
    for title, candidates in families.items():
        print(title if len(candidates) == 1 else f"{title}, chosen on all other people")
        for name in ("night", "restarted"):
            show(name, groups[name], [best(candidates, patients + others)] * len(groups[name]))
        everyone = groups["night"] + patients + others
        choices = [best(candidates, [one for one in everyone if one is not patient]) for patient in patients]
        show("wake_n3", patients, choices)
        if len(candidates) > 1:
            print(f"{title}, chosen on no recording of wake and N3")
            show("wake_n3", patients, [best(candidates, groups["night"] + others)] * len(patients))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
