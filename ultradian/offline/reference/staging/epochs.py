"""Cutting a whole night into epochs, and turning their probabilities into a hypnogram."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ultradian.offline.hypnograms import Epochs, spans
from ultradian.offline.recorded import Signal
from ultradian.online.settings import Settings
from ultradian.online.staging.decision import Decision
from ultradian.stream.codec import Array
from ultradian.stream.packets import EPOCH_S


class Staged(NamedTuple):
    """A hypnogram, with the other fields of each epoch's `stage` update."""

    epochs: Epochs
    confidence: Array
    warming_up: Array
    probabilities: Sequence[dict[str, float] | None]
    models: Sequence[str | None]

    @classmethod
    def given(cls, epochs: Epochs) -> Staged:
        """A scorer's, which has none of those fields."""
        count = len(epochs.stages)
        return cls(epochs, np.full(count, np.nan), np.zeros(count, bool), [None] * count, [None] * count)


class Pieces:
    """The samples of each epoch, with one row a channel. They are sliced from the signal when they are asked for."""

    def __init__(self, eeg: Signal, epoch_s: float) -> None:
        self._values = eeg.values
        self._edges = eeg.edges(epoch_s)

    def __len__(self) -> int:
        return len(self._edges) - 1

    def __getitem__(self, number: int) -> Array:
        return self._values[:, self._edges[number] : self._edges[number + 1]]

    def __iter__(self) -> Iterator[Array]:
        return (self[number] for number in range(len(self)))


class Cut(NamedTuple):
    """A night's epochs: their samples, and the numbers of those that can be scored."""

    pieces: Pieces
    usable: Array
    epoch_s: float
    origin_s: float


def is_alive(samples: Array, rate_hz: float, settings: Settings) -> bool:
    """Whether no sample is missing, and no value is held for `flat_s` or for the whole epoch."""
    longest_flat = np.diff(spans(np.diff(samples) == 0)).max(initial=0) + 1
    too_long = min(len(samples), max(2, settings.quality.flat_s * rate_hz))
    return bool(np.isfinite(samples).all() and longest_flat < too_long)


def _is_spoilt(conditions: Array) -> bool:
    """Whether artefacts fill half of an epoch's windows, or any of them has another fault."""
    if set(conditions) - {"ok", "artefact"}:
        return True
    return bool(len(conditions) and np.mean(conditions == "artefact") >= 0.5)


def cut(eeg: Signal, conditions: Array, settings: Settings) -> Cut:
    """`conditions` are those of the lead's windows."""
    epoch_s = EPOCH_S[settings.species]
    window_s = settings.windows.length_s
    pieces = Pieces(eeg, epoch_s)
    usable = []
    for number, piece in enumerate(pieces):
        first_window = int(np.ceil(number * epoch_s / window_s - 1e-9))
        stop_window = int((number + 1) * epoch_s / window_s + 1e-9)
        if not _is_spoilt(conditions[first_window:stop_window]) and is_alive(piece[0], eeg.rate_hz, settings):
            usable.append(number)
    return Cut(pieces, np.array(usable, int), epoch_s, eeg.origin_s)


def decide(
    night: Cut, names: Sequence[str], probabilities: Array, is_warming_up: Array, decision: Decision, model: str
) -> Staged:
    """`probabilities` and `is_warming_up` have one row for each usable epoch."""
    count = len(night.pieces)
    stages = np.full(count, "unscored")
    confidence = np.full(count, np.nan)
    by_stage: list[dict[str, float] | None] = [None] * count
    for number, row in zip(night.usable, probabilities, strict=True):
        choice = decision.choose(row, in_rem=number > 0 and stages[number - 1] == "REM")
        stages[number] = names[choice]
        confidence[number] = np.interp(row[choice], *np.transpose(decision.confidence))
        by_stage[number] = dict(zip(names, row.tolist(), strict=True))
    warming_up = pd.Series(np.nan, range(count))
    warming_up[night.usable] = is_warming_up.astype(float)
    still_warming_up = (warming_up.ffill() != 0).to_numpy()  # an unscored epoch teaches nothing
    epochs = Epochs(stages, np.full(count, night.epoch_s), night.origin_s)
    return Staged(epochs, confidence, still_warming_up, by_stage, [model] * count)
