"""An epoch's measures against the subject's past, where YASA takes the whole night.

==============  =====================================================  ===============================================
Feature         In YASA                                                Here
==============  =====================================================  ===============================================
`_c7min_norm`   A triangular mean of 15 epochs, centred on this one    The half of it that lies in the past
`_p2min_norm`   The mean of the last 4 epochs                          The same
Their scaling   Less the night's median, over its 5th to 95th          The percentiles so far, drawn towards a prior
                percentile
`time_hour`     Hours since the recording began                        `NightClock`
`time_norm`     The share of the recording that has passed             Those hours over 8, at most 1
==============  =====================================================  ===============================================
"""

import msgspec
import numpy as np

from ultradian.stream.codec import Array

SMOOTHINGS = ("_c7min_norm", "_p2min_norm")
_WEIGHTS = np.array([[1.0, 2, 3, 4, 5, 6, 7, 8], [0, 0, 0, 0, 1, 1, 1, 1]])  # of each smoothing, oldest epoch first
QUANTILES = np.array([0.05, 0.5, 0.95])
_HISTORY_EPOCHS = 960  # 8 h
_KEEP_EVERY_EPOCHS = 4  # smoothed values change slowly, so the percentiles need only some of them
_PRIOR_EPOCHS = 60  # after 30 min, the subject's own percentiles count as much as the prior

_EPOCH_H = 30 / 3600
_ONSET_EPOCHS = 4
_ASLEEP_AT_START_H = 2.0  # such a night is well under way, and REM may come at once
_WAKE_WEIGHT = _EPOCH_H  # the running share of wake remembers about an hour
_UP_SHARE = 0.7
_BEDTIME_H = 0.5
_REWIND_SPEED = 4
_LONGEST_NIGHT_H = 10.0


def prior_weight(epochs: int) -> float:
    """How much the prior counts beside percentiles that rest on so many epochs."""
    return _PRIOR_EPOCHS / (_PRIOR_EPOCHS + min(epochs, _HISTORY_EPOCHS))


def scaled(smoothed: Array, percentiles: Array, prior: Array, epochs: int) -> Array:
    """Less the median, over the spread. Each lies between the prior's and that of so many `epochs` of the subject."""
    weight = prior_weight(epochs)
    low, median, high = (1 - weight) * percentiles
    prior_low, prior_median, prior_high = weight * prior
    spread = (high - low) + (prior_high - prior_low)  # in this order, rounding cannot make it 0
    return (smoothed - median - prior_median) / spread


class ChannelContext(msgspec.Struct):
    """One channel's past."""

    epochs: int = 0  # that the percentiles rest on
    recent: Array | None = None  # the measures of the last epochs, this one included
    smoothed: Array | None = None  # all measures after the first of `SMOOTHINGS`, and then after the second
    history: Array | None = None  # of `smoothed`
    percentiles: Array | None = None  # of that history, one row each

    def add(self, measures: Array, is_of_the_night: bool) -> None:
        """Take an epoch. Those of the day are left out of the percentiles, or they would crowd out sleep."""
        earlier = np.empty((0, len(measures))) if self.recent is None else self.recent[1 - _WEIGHTS.shape[1] :]
        self.recent = np.concatenate((earlier, measures[None]))
        weights = _WEIGHTS[:, -len(self.recent) :]
        self.smoothed = (weights @ self.recent / weights.sum(axis=1, keepdims=True)).ravel()
        if self.epochs and not is_of_the_night:
            return
        if self.epochs % _KEEP_EVERY_EPOCHS == 0:
            self._remember(self.smoothed[None].astype(np.float32))
        self.epochs += 1

    def features(self, prior: Array) -> Array:
        """The last epoch's measures, and then its scaled `smoothed`. `prior` is shaped like `percentiles`."""
        assert self.recent is not None
        assert self.smoothed is not None
        assert self.percentiles is not None
        return np.concatenate((self.recent[-1], scaled(self.smoothed, self.percentiles, prior, self.epochs)))

    def _remember(self, row: Array) -> None:
        known = row if self.history is None else np.concatenate((self.history, row))
        self.history = known[-_HISTORY_EPOCHS // _KEEP_EVERY_EPOCHS :]
        ranks = np.rint(QUANTILES * (len(self.history) - 1)).astype(int)
        self.percentiles = np.sort(self.history, axis=0)[ranks].astype(float)


class NightClock(msgspec.Struct):
    """How far the night has gone. YASA learnt from recordings that begin at bedtime, and a session need not.

    One that begins in sleep gets a head start. While the subject is up, the clock runs back towards bedtime, so that
    each night of a long session is staged as a night.
    """

    epochs: int = 0
    hours: float = 0.0
    wake_share: float = 0.0

    @property
    def is_up(self) -> bool:
        """Whether the subject has been awake for well over an hour."""
        return self.wake_share > _UP_SHARE

    def advance(self, awake: float, sound_asleep: float) -> None:
        """By one epoch, given its probability of wake, and that of N2, N3 or REM."""
        self.wake_share += _WAKE_WEIGHT * (awake - self.wake_share)
        if self.epochs < _ONSET_EPOCHS:
            self.hours += _ASLEEP_AT_START_H * sound_asleep / _ONSET_EPOCHS
        if self.is_up:
            self.hours = max(_BEDTIME_H, self.hours - _REWIND_SPEED * _EPOCH_H)
        elif self.epochs:
            self.hours = min(_LONGEST_NIGHT_H, self.hours + _EPOCH_H)
        self.epochs += 1
