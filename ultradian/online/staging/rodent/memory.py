"""The epochs from which an animal's calibration is fitted: the last few minutes, and earlier minutes of each stage."""

import math
from itertools import compress

import msgspec
import numpy as np

from ultradian.online.staging.rodent import kernels
from ultradian.online.staging.rodent.features import (
    EEG,
    EMG,
    FLOOR_QUANTILE,
    N_FEATURES,
    RISE_EPOCHS,
    TONE,
    emg_tone,
    tone_and_rise,
    usable_bands,
)
from ultradian.online.staging.rodent.hypothesis import AFTER_BREAK, CONTINUES, Epochs
from ultradian.online.staging.rodent.prior import REM, STAGE_OF_STATE, STAGES, RodentPrior
from ultradian.stream.codec import Array

MINUTE_EPOCHS = 15

_MOST_EPOCHS = 40 * MINUTE_EPOCHS
_OVERDUE_EPOCHS = 5 * MINUTE_EPOCHS
_OLDEST_EPOCHS = 12 * 60 * MINUTE_EPOCHS
_RECENT_MINUTES = 8  # which are kept whatever their stage
_SHARES = np.array([0.4, 0.4, 0.2])  # of the earlier minutes, by stage
_REM_IN_A_MINUTE = 0.25  # the share that makes it a minute of REM
_LEAST_RISE_EPOCHS = 4

# A state's features wander for minutes and no animal is quite Gaussian, so epochs say less than their number suggests.
_WEIGHT_OF_AN_EPOCH = 0.1
_WEIGHT_OF_ALL = 50


class Memory(msgspec.Struct):
    """Up to 40 min of epochs, in order of time. It holds no stages, so that none is ever fixed."""

    features: Array = msgspec.field(default_factory=lambda: np.empty((0, N_FEATURES)))  # NaN if not observed
    emg: Array = msgspec.field(default_factory=lambda: np.empty(0))  # NaN from before the last break
    entries: Array = msgspec.field(default_factory=lambda: np.empty(0, np.int64))
    numbers: Array = msgspec.field(default_factory=lambda: np.empty(0, np.int64))  # counted from the first epoch
    bands: tuple[bool, ...] = ()  # which are usable
    emg_floor: float = math.inf

    def __len__(self) -> int:
        return len(self.entries)

    @property
    def epochs_seen(self) -> int:
        return int(self.numbers[-1]) + 1 if len(self) else 0

    def add(self, measures: Array, after_break: bool) -> None:
        """Remember one more epoch. After a break the EMG's gain may be another, so its floor is found anew."""
        if after_break:
            self.emg = np.full(len(self), np.nan)
            self.emg_floor = math.inf
        features = self.features_of_next(measures)
        self.emg = np.concatenate((self.emg, measures[EMG:]))
        self.append(features, AFTER_BREAK if after_break or not len(self) else CONTINUES)

    def features_of_next(self, measures: Array) -> Array:
        """One row, for an epoch that is yet to be added. The first with enough EMG before it sets the EMG's floor."""
        *bands, emg = measures.tolist()
        earlier = self.emg[1 - RISE_EPOCHS :].tolist()
        recent = [power for power in (*earlier, emg) if not math.isnan(power)]
        if math.isnan(emg) or len(recent) < _LEAST_RISE_EPOCHS:
            return np.array([[*bands, math.nan, math.nan]])
        if math.isinf(self.emg_floor):
            self.emg_floor = min(recent)
        return np.array([[*bands, *tone_and_rise(emg, self.emg_floor, min(recent))]])

    def append(self, features: Array, entry: int) -> None:
        """Remember a run of epochs by their features."""
        count = len(features)
        first = self.epochs_seen
        self.numbers = np.concatenate((self.numbers, np.arange(first, first + count)))
        self.features = np.concatenate((self.features, features))
        self.entries = np.concatenate((self.entries, np.array([entry] + [CONTINUES] * (count - 1), np.int64)))
        if len(self.emg) < len(self):
            self.emg = np.concatenate((self.emg, np.full(count, np.nan)))

    def review(self) -> None:
        """Find again which bands are usable and where the EMG's floor lies, and measure every tone from that floor."""
        sums = np.ones(len(self)).dot(self.features)  # quicker than `sum` down the rows
        self.bands = usable_bands(sums[EEG] / len(self))
        has_emg = ~np.isnan(self.emg)
        if has_emg.any():
            powers = self.emg[has_emg]
            rank = int(FLOOR_QUANTILE * len(powers))
            self.emg_floor = float(np.partition(powers, rank)[rank])
            self.features[:, TONE][has_emg] = emg_tone(powers, self.emg_floor)

    def is_overfull(self) -> bool:
        """Whether room is overdue, as it is after many sessions that were each too short for a refit."""
        return len(self) > _MOST_EPOCHS + _OVERDUE_EPOCHS

    def lacks_a_band(self, measures: Array) -> bool:
        """Whether an epoch lacks a band that has been usable, as it does when the rate has fallen."""
        return any(map(math.isnan, compress(measures.tolist(), self.bands)))

    def epochs(self, which: slice, prior: RodentPrior) -> Epochs:
        """Some of the epochs, as a hypothesis reads them."""
        features = self.features[which]
        whitener, n_bands = prior.whitener(self.bands)
        values = np.zeros((N_FEATURES, len(features)))
        has_emg = np.empty(len(features))
        kernels.whiten(features, whitener, np.empty(len(features)), values, has_emg)
        return Epochs(values, has_emg, self.entries[which], whitener, n_bands, weight_among(len(self)))

    def make_room(self, states: Array) -> None:
        """While it is too full, forget the oldest minute of the commonest stage.

        `states` is the likeliest state of each epoch by the best hypothesis. It may lack the last few.
        """
        while len(states) > _MOST_EPOCHS:
            is_stale = self.numbers[-1] - self.numbers[0] > _OLDEST_EPOCHS
            start = 0 if is_stale else MINUTE_EPOCHS * _least_needed_minute(states)
            stop = start + MINUTE_EPOCHS
            if self.entries[stop] == CONTINUES:
                self.entries[stop] = states[stop]
            self.features = _without(self.features, start, stop)
            self.emg = _without(self.emg, start, stop)
            self.entries = _without(self.entries, start, stop)
            self.numbers = _without(self.numbers, start, stop)
            states = _without(states, start, stop)


def weight_among(n_epochs: int) -> float:
    """What each of so many epochs counts as, in independent observations."""
    return 1 / (1 / _WEIGHT_OF_AN_EPOCH + n_epochs / _WEIGHT_OF_ALL)


def _without(rows: Array, start: int, stop: int) -> Array:
    return np.concatenate((rows[:start], rows[stop:]))


def _least_needed_minute(states: Array) -> int:
    minutes = len(states) // MINUTE_EPOCHS - _RECENT_MINUTES
    stages = STAGE_OF_STATE[states[: minutes * MINUTE_EPOCHS]].reshape(minutes, MINUTE_EPOCHS)
    slots = len(STAGES) * np.arange(minutes)[:, None] + stages
    counts = np.bincount(slots.ravel(), minlength=minutes * len(STAGES)).reshape(minutes, len(STAGES))
    kinds = np.where(counts[:, REM] > _REM_IN_A_MINUTE * MINUTE_EPOCHS, REM, counts.argmax(axis=1))
    commonest = (np.bincount(kinds, minlength=len(STAGES)) / _SHARES).argmax()
    return int((kinds == commonest).argmax())
