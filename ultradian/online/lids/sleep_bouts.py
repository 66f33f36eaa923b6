"""Sleep bouts found live: runs of bins that are quiet against the trailing day's activity."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Literal

import msgspec
from pydantic import Field

from ultradian.online.estimator import Estimator, SessionClock
from ultradian.online.lids.bins import Bin
from ultradian.stream.settings import Count, Duration, Frozen, Positive, Share
from ultradian.updates import SleepBout

_LONGEST_KEPT_S = 86400.0


class BoutSettings(Frozen):
    trend_s: Annotated[Duration, Field(le=30 * 86400)] = 86400.0
    min_trend_s: Duration = 43200.0
    rest_share: Share = 0.15
    provisional_counts: Positive = 1000.0
    open_bins: Count = 3
    close_bins: Count = 4


@dataclass(frozen=True, slots=True)
class BoutSoFar:
    """A bout as it stands at `t`, with the raw LIDS of its bins (of its first day, if it is longer)."""

    t: float
    start_s: float
    end_s: float
    lids_raw: list[float | None]
    final: bool


class BoutState(msgspec.Struct):
    history: list[tuple[float, float]] = []  # (Unix time of its end, counts) of each bin in the trend
    trend: float | None = None  # the last one that had enough bins
    now_s: float = 0.0
    is_open: bool = False
    provisional: bool = False
    start_s: float = 0.0
    end_s: float = 0.0  # of the last rest bin
    lids_raw: list[float | None] = []  # from the first rest bin on
    active_bins: int = 0


class BoutFinder(Estimator[BoutState]):
    reads = (Bin,)
    signals = ("counts", "accel")

    def __init__(self, settings: BoutSettings, bin_s: float, clock: SessionClock) -> None:
        self._settings = settings
        self._bin_s = bin_s
        self._start = clock.start
        self.state = BoutState()

    def carry_over(self) -> BoutState:
        return BoutState(self.state.history, self.state.trend)

    def inherit(self, earlier: BoutState) -> None:
        # A session that goes back in time is another recording, or the same one again.
        if earlier.history and earlier.history[-1][0] <= self._start + self._bin_s:
            self.state.history = earlier.history
            self.state.trend = earlier.trend

    def update(self, latest: Bin) -> Iterator[SleepBout | BoutSoFar]:
        state = self.state
        settings = self._settings
        state.now_s = latest.end_s
        limit = self._rest_limit(latest)
        if latest.off_wrist:
            yield from self._take_back_zeros(latest.end_s - latest.zeros * self._bin_s)
            return
        rest = latest.counts is not None and latest.counts <= limit
        if not state.is_open and not rest:
            state.lids_raw = []
            return
        if not state.lids_raw:
            state.start_s = latest.end_s - self._bin_s
            state.provisional = state.trend is None
        if latest.end_s - state.start_s <= _LONGEST_KEPT_S:
            state.lids_raw.append(latest.lids_raw)
        state.end_s, state.active_bins = (latest.end_s, 0) if rest else (state.end_s, state.active_bins + 1)
        if not state.is_open and len(state.lids_raw) >= settings.open_bins:
            state.is_open = True
            yield self._event("start")
        if state.active_bins >= settings.close_bins:
            yield from self._close()
        elif state.is_open:
            yield self._so_far(final=False)

    def finish(self) -> Iterator[SleepBout | BoutSoFar]:
        if self.state.is_open:
            yield from self._close()

    def _rest_limit(self, latest: Bin) -> float:
        """Add the bin to the trend, and return the most counts that a rest bin may have now."""
        state = self.state
        settings = self._settings
        now = self._start + latest.end_s
        state.history = [item for item in state.history if item[0] > now - settings.trend_s + 1]
        if latest.counts is not None:
            state.history.append((now, latest.counts))
        mean = sum(counts for _, counts in state.history) / max(1, len(state.history))
        if len(state.history) * self._bin_s >= min(settings.min_trend_s, settings.trend_s):
            state.trend = mean
        if state.trend is None:
            # The mean so far lifts the fixed limit for a restless sleeper, or a device that counts high.
            return max(settings.provisional_counts, settings.rest_share * mean)
        return settings.rest_share * state.trend

    def _take_back_zeros(self, from_s: float) -> Iterator[SleepBout | BoutSoFar]:
        """The zeros since `from_s` were an unworn device, not sleep."""
        state = self.state
        if state.is_open:
            opened_by_zeros = from_s - state.start_s < self._settings.open_bins * self._bin_s - 1
            state.end_s = max(from_s, state.start_s)
            yield from self._close("cancel" if opened_by_zeros else "end")
        state.lids_raw = []

    def _close(self, event: Literal["end", "cancel"] = "end") -> Iterator[SleepBout | BoutSoFar]:
        yield self._event(event)
        yield self._so_far(final=True)
        self.state.is_open = False
        self.state.lids_raw = []
        self.state.active_bins = 0

    def _event(self, event: Literal["start", "end", "cancel"]) -> SleepBout:
        state = self.state
        end = state.end_s if event == "end" else None
        return SleepBout(t=state.now_s, event=event, start=state.start_s, end=end, provisional=state.provisional)

    def _so_far(self, final: bool) -> BoutSoFar:
        state = self.state
        bins = round((state.end_s - state.start_s) / self._bin_s)
        return BoutSoFar(state.now_s, state.start_s, state.end_s, state.lids_raw[:bins], final)
