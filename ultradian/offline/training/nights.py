"""Scored recordings, reduced to what a stager measures in each epoch."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ultradian.errors import InputError
from ultradian.online.estimator import Estimator, NoState, SessionClock
from ultradian.online.pipeline import run_recording
from ultradian.online.registry import build_estimators
from ultradian.online.settings import Settings
from ultradian.online.staging.epochs import EegEpoch
from ultradian.online.staging.human import measures as human_measures
from ultradian.online.staging.human import stager as human
from ultradian.online.staging.human.features import Context
from ultradian.online.staging.human.yasa.opinion import CausalYasa, measure_readable
from ultradian.online.staging.loading import stager_model
from ultradian.online.staging.rodent import stager as rodent
from ultradian.stream.codec import Array
from ultradian.stream.events import StageEpoch
from ultradian.stream.packets import Data
from ultradian.stream.stage_names import NREM_STAGES

# The columns of the Sleep-EDF tables. Each wavelet level, A5 first, has four: energy, its log, entropy and variance.
_VARIANCE_COLUMNS = slice(3, 24, 4)
_DETAIL_ENTROPY_COLUMNS = slice(6, 24, 4)
_BAND_SHARE_COLUMNS = slice(24, 29)


@dataclass(frozen=True)
class Night:
    """One scored recording, with one row of `measures` an epoch.

    `stages` holds each epoch's place in the stager's list of stages, or -1 if it is unscored. For a person's raw
    signal, `from_yasa` has the probabilities of YASA's classifier, with NaN where it stands aside.
    """

    subject: str
    measures: Array
    stages: Array
    from_yasa: Array | None = None

    def part(self, rows: slice) -> Night:
        from_yasa = None if self.from_yasa is None else self.from_yasa[rows]
        return Night(self.subject, self.measures[rows], self.stages[rows], from_yasa)


def stage_numbers(names: Iterable[str | None], stages: Sequence[str]) -> Array:
    """Each name's place in `stages`, or -1. N1, N2 and N3 count as NREM if `stages` does not divide it."""
    merged = ("NREM" if name in NREM_STAGES and "NREM" in stages else name for name in names)
    return np.array([stages.index(name) if name in stages else -1 for name in merged], int)


class _Collector(Estimator[NoState]):
    """Keeps the measures of each usable epoch, and the scorer's epochs."""

    reads = (EegEpoch, StageEpoch)

    def __init__(self, species: str) -> None:
        self._is_human = species == "human"
        self.middles_s: list[float] = []
        self.measures: list[Array] = []
        self.scored: list[StageEpoch] = []
        self.from_yasa: list[Array] = []
        self._context = Context()
        self._yasa = CausalYasa()
        self.state = NoState()

    def update(self, epoch: EegEpoch | StageEpoch) -> tuple[()]:
        if isinstance(epoch, StageEpoch):
            self.scored.append(epoch)
        elif epoch.eeg is not None:
            self.middles_s.append(epoch.end_s - epoch.duration_s / 2)
            if self._is_human:
                self.measures.append(human_measures.measure(epoch.eeg))
                self.from_yasa.append(self._yasa_probabilities(epoch))
            else:
                self.measures.append(rodent.measure(epoch.eeg, epoch.emg, epoch.layout.rate_hz))
        return ()

    def _yasa_probabilities(self, epoch: EegEpoch) -> Array:
        """The shipped model sets YASA's clock, in place of the one that is yet to be trained."""
        _, (own,) = stager_model("human", None).main_and_started(self.measures[-1][None], self._context)
        opinion = self._yasa.opinion(epoch.layout, measure_readable(epoch), own)
        return opinion.probabilities if opinion else np.full(len(own), np.nan)


def measure_recording(subject: str, settings: Settings, packets: Iterable[Data]) -> Night:
    """Through the live code, so that a model is trained on just what it will see."""
    collector = _Collector(settings.species)

    def build(chosen: Settings, clock: SessionClock) -> dict[str, Estimator[Any]]:
        live = build_estimators(chosen, clock)
        return {"windows": live["windows"], "epochs": live["epochs"], "collector": collector}

    for _ in run_recording(subject, settings.model_copy(update={"stages": "model"}), packets, build):
        pass
    scored = collector.scored
    places = np.searchsorted([epoch.end_s for epoch in scored], collector.middles_s)
    names = (
        scored[i].stage if i < len(scored) and scored[i].end_s - scored[i].duration_s <= middle_s else None
        for i, middle_s in zip(places, collector.middles_s, strict=True)
    )
    stages = stage_numbers(names, human.STAGES if settings.species == "human" else rodent.STAGES)
    if not (stages >= 0).any():
        raise InputError(f"{subject}: no epoch has both good EEG and a stage. Check that the files overlap in time.")
    from_yasa = np.array(collector.from_yasa) if collector.from_yasa else None
    return Night(subject, np.array(collector.measures), stages, from_yasa)


def read_sleep_edf_features(folder: Path) -> Iterator[Night]:
    """The published feature tables of Sleep-EDF. A name's first five characters are the person."""
    paths = sorted(folder.glob("*.npz"))
    if not paths:
        raise InputError(f"{folder}: there are no .npz feature tables in it.")
    for path in paths:
        with np.load(path) as table:
            columns = table["X"].astype(float)
            stages = table["y"].astype(int)
        alive = columns[:, _VARIANCE_COLUMNS].min(axis=1) > 0
        measures = human_measures.describe(
            variances=columns[alive, _VARIANCE_COLUMNS],
            band_shares=columns[alive, _BAND_SHARE_COLUMNS],
            entropies=columns[alive, _DETAIL_ENTROPY_COLUMNS],
        )
        yield Night(path.name[:5], measures, stages[alive])
