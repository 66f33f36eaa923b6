"""Sleep bouts found live: runs of bins that are quiet against the trailing day's activity.

Winnebeck et al. 2018 compare each bin with a centred 24 h mean, which needs the future. Here the mean trails.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import msgspec
from pydantic import Field

from ultradian.online.estimator import Estimator, SessionClock
from ultradian.online.lids.bins import Bin
from ultradian.stream.settings import Count, Duration, Frozen, Positive, Share
from ultradian.updates import SleepBout

_DAY_S = 86400
_TOLERANCE_S = 1


class BoutSettings(Frozen):
    """How sleep bouts are found in the bins of activity."""

    trend_s: Duration = Field(
        default=86400.0,
        le=30 * _DAY_S,
        description="The trend is the mean count of the bins in this much past time, in seconds.",
    )
    min_trend_s: Duration = Field(
        default=43200.0,
        description="How much activity the trend needs, in seconds. Until then, bouts are marked provisional.",
    )
    rest_share: Share = Field(
        default=0.15,
        description="A bin is rest if its counts are at most this share of the trend, from 0 to 1.",
    )
    provisional_counts: Positive = Field(
        default=1000.0,
        description="Until there is a trend, a bin with at most this many counts is always rest.",
    )
    open_bins: Count = Field(default=3, description="This many rest bins in a row start a bout, dated from the first.")
    close_bins: Count = Field(
        default=4,
        description="This many active or missing bins in a row end a bout, dated from its last rest bin.",
    )


@dataclass(frozen=True, slots=True)
class BoutSoFar:
    """A bout as it stands at `t`, with the raw LIDS of its bins (of its first day, if it is longer)."""

    t: float
    start_s: float
    end_s: float
    lids_raw: list[float | None]
    final: bool


class BoutState(msgspec.Struct):
    """The trend of activity, and the run of rest bins that is a bout or may become one."""

    history: list[tuple[float, float]] = []  # (Unix time of its end, counts) of each bin in the trend
    trend: float | None = None  # the last one that had enough bins
    now_s: float = 0.0
    is_open: bool = False  # whether the run is long enough to be a bout
    provisional: bool = False
    start_s: float = 0.0
    end_s: float = 0.0  # of the last rest bin
    lids_raw: list[float | None] = []  # from the first rest bin on
    active_bins: int = 0  # since the last rest bin


class BoutFinder(Estimator[BoutState]):
    """Reports when a bout starts and ends, and hands the open bout on for its cosine fit."""

    reads = (Bin,)
    signals = ("counts", "accel")

    def __init__(self, settings: BoutSettings, bin_s: float, clock: SessionClock) -> None:
        self._settings = settings
        self._bin_s = bin_s
        self._session_start = clock.start
        self.state = BoutState()

    def carry_over(self) -> BoutState:
        return BoutState(self.state.history, self.state.trend)

    def inherit(self, earlier: BoutState) -> None:
        if not earlier.history:
            return
        last_bin_end, _ = earlier.history[-1]
        # A session that goes back in time is another recording, or the same one again.
        if last_bin_end <= self._session_start + self._bin_s:
            self.state.history = earlier.history
            self.state.trend = earlier.trend

    def update(self, latest: Bin) -> Iterator[SleepBout | BoutSoFar]:
        state = self.state
        settings = self._settings
        state.now_s = latest.end_s
        mean_counts = self._update_trend(latest)
        if latest.off_wrist:
            yield from self._remove_off_wrist(since_s=latest.end_s - latest.zeros * self._bin_s)
            return
        is_rest = latest.counts is not None and latest.counts <= self._rest_limit(mean_counts)
        if not state.is_open and not is_rest:
            state.lids_raw = []
            return
        self._extend_run(latest, is_rest)
        if not state.is_open and len(state.lids_raw) >= settings.open_bins:
            state.is_open = True
            yield self._event("start")
        if state.active_bins >= settings.close_bins:
            yield from self._close("end")
        elif state.is_open:
            yield self._so_far(final=False)

    def finish(self) -> Iterator[SleepBout | BoutSoFar]:
        if self.state.is_open:
            yield from self._close("end")

    def _update_trend(self, latest: Bin) -> float:
        """Add the bin to the history, and return the mean count, which is the trend once it has enough bins."""
        state = self.state
        settings = self._settings
        now = self._session_start + latest.end_s
        oldest = now - settings.trend_s + _TOLERANCE_S
        state.history = [(end, counts) for end, counts in state.history if end > oldest]
        if latest.counts is not None:
            state.history.append((now, latest.counts))
        mean_counts = sum(counts for _, counts in state.history) / max(1, len(state.history))
        if len(state.history) * self._bin_s >= min(settings.min_trend_s, settings.trend_s):
            state.trend = mean_counts
        return mean_counts

    def _rest_limit(self, mean_counts: float) -> float:
        """The most counts that a rest bin may have now."""
        settings = self._settings
        if self.state.trend is None:
            # The mean so far lifts the fixed limit for a restless sleeper, or a device that counts high.
            return max(settings.provisional_counts, settings.rest_share * mean_counts)
        return settings.rest_share * self.state.trend

    def _extend_run(self, latest: Bin, is_rest: bool) -> None:
        state = self.state
        if not state.lids_raw:
            state.start_s = latest.end_s - self._bin_s
            state.provisional = state.trend is None
        if latest.end_s - state.start_s <= _DAY_S:  # no fit is longer, and memory must be bounded
            state.lids_raw.append(latest.lids_raw)
        if is_rest:
            state.end_s = latest.end_s
            state.active_bins = 0
        else:
            state.active_bins += 1

    def _remove_off_wrist(self, since_s: float) -> Iterator[SleepBout | BoutSoFar]:
        """The stillness since `since_s` was an unworn device. End the bout there, or cancel one that it opened."""
        state = self.state
        if state.is_open:
            worn_s = since_s - state.start_s
            opened_off_wrist = worn_s < self._settings.open_bins * self._bin_s - _TOLERANCE_S
            state.end_s = max(since_s, state.start_s)
            yield from self._close("cancel" if opened_off_wrist else "end")
        state.lids_raw = []

    def _close(self, event: Literal["end", "cancel"]) -> Iterator[SleepBout | BoutSoFar]:
        yield self._event(event)
        yield self._so_far(final=True)
        self.state.is_open = False
        self.state.lids_raw = []
        self.state.active_bins = 0

    def _event(self, event: Literal["start", "end", "cancel"]) -> SleepBout:
        state = self.state
        end_s = state.end_s if event == "end" else None
        return SleepBout(t=state.now_s, event=event, start=state.start_s, end=end_s, provisional=state.provisional)

    def _so_far(self, final: bool) -> BoutSoFar:
        """The bout up to its last rest bin."""
        state = self.state
        bins = round((state.end_s - state.start_s) / self._bin_s)
        return BoutSoFar(state.now_s, state.start_s, state.end_s, state.lids_raw[:bins], final)
