"""Bursts: runs of windows in which one rhythm dominates (Lombardi et al. 2020)."""

from collections.abc import Iterator
from typing import Literal

import msgspec

from ultradian.online.estimator import Estimator
from ultradian.updates import Burst, Ratio


class BurstState(msgspec.Struct):
    """The run of like windows that is going on. It is a burst if it has a `rhythm`."""

    rhythm: Literal["theta", "delta"] | None = None
    windows: int = 0
    end_s: float = 0.0
    start_unseen: bool = msgspec.field(default=False, name="censored")
    after_good_window: bool = False


class BurstFinder(Estimator[BurstState]):
    """Reports each burst when it ends.

    A burst that touches a bad window or either end of the session is censored: its true length is unknown.
    """

    reads = (Ratio,)
    signals = ("eeg",)
    unhurried_result = Burst

    def __init__(self, window_s: float) -> None:
        self._window_s = window_s
        self.state = BurstState()

    def update(self, window: Ratio) -> Iterator[Burst]:
        state = self.state
        good = window.ratio is not None
        if window.state != state.rhythm:
            yield from self._end_burst(end_unseen=not good)
            state.rhythm = window.state
            state.windows = 0
            state.start_unseen = not state.after_good_window
        state.windows += 1
        state.end_s = window.t
        state.after_good_window = good

    def finish(self) -> Iterator[Burst]:
        return self._end_burst(end_unseen=True)

    def _end_burst(self, end_unseen: bool) -> Iterator[Burst]:
        state = self.state
        if state.rhythm is None:
            return
        duration_s = state.windows * self._window_s
        yield Burst(
            t=state.end_s,
            rhythm=state.rhythm,
            start=round(state.end_s - duration_s, 6),
            duration_s=duration_s,
            censored=state.start_unseen or end_unseen,
        )
