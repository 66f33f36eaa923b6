"""A finished session as a batch reference sees it."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ultradian.offline.recorded import Recorded, Signal
from ultradian.offline.reference import Rows, bursts, staging, windows, wrist
from ultradian.online.settings import Settings
from ultradian.stream.codec import Array


def conditions_of(eeg: Signal, settings: Settings) -> Array:
    """The condition of each window, such as `ok` or `flat`, with one row a channel."""
    return np.array([windows.judge(eeg, channel, settings) for channel in range(len(eeg.eeg))])


class BatchSession:
    """A whole session's arrays, with the intermediate results that several references need.

    Attributes
    ----------
    recorded
        Has `eeg` and `accel`, each None or with `values` (one row a channel, NaN where missing), `rate_hz` and
        `origin_s`, the session time of the first sample. It also has `counts` and `stages`.
    settings
        All the subject's settings.
    """

    def __init__(self, recorded: Recorded, settings: Settings) -> None:
        self.recorded = recorded
        self.settings = settings

    def lead_windows(self) -> Iterator[tuple[float, Array | None]]:
        """The end of each window and the lead's unfiltered samples, or None if it is not clean.

        It is the batch side's `Windows.of_lead`.
        """
        eeg = self.recorded.eeg
        if eeg is None:
            return
        length_s = self.settings.windows.length_s
        samples = windows.cut(eeg.values[0], eeg.edges(length_s), length_s, eeg.rate_hz)
        for number, (window, condition) in enumerate(zip(samples, self.conditions[0], strict=True), 1):
            yield eeg.origin_s + number * length_s, window if condition == "ok" else None

    @cached_property
    def conditions(self) -> Array:
        assert self.recorded.eeg
        return conditions_of(self.recorded.eeg, self.settings)

    @cached_property
    def ratio_rows(self) -> Rows:
        eeg = self.recorded.eeg
        return windows.ratio(eeg, self.conditions[0] == "ok", self.settings) if eeg else []

    @cached_property
    def burst_rows(self) -> Rows:
        """Bursts and their statistics."""
        eeg = self.recorded.eeg
        ratios = np.array([row["ratio"] for row in self.ratio_rows])
        return bursts.burst_rows(ratios, eeg.origin_s, self.settings) if eeg else []

    @cached_property
    def wrist_rows(self) -> Rows:
        """Activity, LIDS, off-wrist, sleep bouts and their fits."""
        activity = wrist.activity_of(self.recorded, self.settings)
        return wrist.wrist(*activity, self.recorded.start, self.settings) if activity else []

    @property
    def is_scored_by_model(self) -> bool:
        mode = self.settings.stages
        return self.recorded.eeg is not None and (mode == "model" or (mode == "auto" and not self.recorded.stages))

    @cached_property
    def staged(self) -> staging.Staged | None:
        """The published hypnogram, if there is one."""
        if self.recorded.eeg and self.is_scored_by_model:
            scored = staging.score(self.recorded.eeg, self.conditions[0], self.settings)
            return scored if len(scored.epochs.stages) else None
        if given := self.recorded.stages:
            return staging.Staged.given(given)
        return None
