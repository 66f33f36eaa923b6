"""The epochs from which an animal's calibration is fitted: the last few minutes, and earlier minutes of each stage."""

import math

import msgspec
import numpy as np

from ultradian.online.staging.rodent.features import (
    EEG,
    EMG,
    FLOOR_QUANTILE,
    N_FEATURES,
    RISE,
    RISE_EPOCHS,
    TONE,
    emg_rise,
    emg_tone,
    usable_bands,
)
from ultradian.online.staging.rodent.hypothesis import AFTER_BREAK, CONTINUES, Epochs
from ultradian.online.staging.rodent.prior import IN_STAGE, REM, STAGES, RodentPrior
from ultradian.stream.codec import Array

MINUTE_EPOCHS = 15

_MOST_EPOCHS = 40 * MINUTE_EPOCHS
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
        emg = float(measures[EMG])
        self.emg = np.append(self.emg, emg)
        features = np.full(N_FEATURES, np.nan)
        features[EEG] = measures[EEG]
        recent = [power for power in self.emg[-RISE_EPOCHS:].tolist() if not math.isnan(power)]
        if not math.isnan(emg) and len(recent) >= _LEAST_RISE_EPOCHS:
            if math.isinf(self.emg_floor):
                self.emg_floor = min(recent)
            features[TONE] = emg_tone(emg, self.emg_floor)
            features[RISE] = emg_rise(emg, min(recent))
        self.append(features[None], AFTER_BREAK if after_break or not len(self) else CONTINUES)

    def append(self, features: Array, entry: int) -> None:
        """Remember a run of epochs by their features."""
        count = len(features)
        self.numbers = np.concatenate((self.numbers, self.epochs_seen + np.arange(count)))
        self.features = np.concatenate((self.features, features))
        self.entries = np.concatenate((self.entries, np.array([entry] + [CONTINUES] * (count - 1), np.int64)))
        if len(self.emg) < len(self):
            self.emg = np.concatenate((self.emg, np.full(count, np.nan)))

    def review(self) -> None:
        """Find again which bands are usable and where the EMG's floor lies, and measure every tone from that floor."""
        self.bands = usable_bands(self.features[:, EEG].mean(axis=0))
        has_emg = ~np.isnan(self.emg)
        if has_emg.any():
            powers = self.emg[has_emg]
            self.emg_floor = float(np.sort(powers)[int(FLOOR_QUANTILE * len(powers))])
            self.features[has_emg, TONE] = emg_tone(powers, self.emg_floor)

    def has_lost_a_band(self) -> bool:
        """Whether the last epoch lacks a band that was usable, as it does when the rate has fallen."""
        return any(
            usable and math.isnan(power) for usable, power in zip(self.bands, self.features[-1].tolist(), strict=False)
        )

    def last(self, count: int, prior: RodentPrior) -> Epochs:
        """The last `count` epochs."""
        features = self.features[-count:]
        missing = np.isnan(features)
        whitener = prior.whitener(self.bands)
        return Epochs(
            values=np.where(missing, 0.0, features) @ whitener.T,
            has_emg=1.0 - missing[:, RISE],
            entries=self.entries[-count:],
            whitener=whitener,
            n_bands=int(whitener[EEG].any(axis=1).sum()),
            weight=1 / (1 / _WEIGHT_OF_AN_EPOCH + len(self) / _WEIGHT_OF_ALL),
        )

    def make_room(self, states: Array) -> None:
        """If it is full, forget the oldest minute of the commonest stage. `states` is the best hypothesis's."""
        if len(self) <= _MOST_EPOCHS:
            return
        is_stale = self.numbers[-1] - self.numbers[0] > _OLDEST_EPOCHS
        start = 0 if is_stale else MINUTE_EPOCHS * _least_needed_minute(states @ IN_STAGE)
        stop = start + MINUTE_EPOCHS
        if self.entries[stop] == CONTINUES:
            self.entries[stop] = states[stop].argmax()
        kept = np.r_[:start, stop : len(self)]
        self.features = self.features[kept]
        self.emg = self.emg[kept]
        self.entries = self.entries[kept]
        self.numbers = self.numbers[kept]


def _least_needed_minute(stages: Array) -> int:
    minutes = len(stages) // MINUTE_EPOCHS - _RECENT_MINUTES
    shares = stages[: minutes * MINUTE_EPOCHS].reshape(minutes, MINUTE_EPOCHS, -1).mean(axis=1)
    kinds = np.where(shares[:, REM] > _REM_IN_A_MINUTE, REM, shares.argmax(axis=1))
    commonest = (np.bincount(kinds, minlength=len(STAGES)) / _SHARES).argmax()
    return int(np.argmax(kinds == commonest))
