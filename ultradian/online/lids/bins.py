"""Locomotor inactivity during sleep in bins aligned to the clock, and off-wrist (Winnebeck et al. 2018)."""

import math
from collections.abc import Iterator
from typing import Annotated

import msgspec
from pydantic import Field

from ultradian.online.estimator import Estimator, SessionClock
from ultradian.stream.settings import Count, Duration, Frozen, Share
from ultradian.updates import Activity, Lids, Quality


class LidsSettings(Frozen):
    bin_s: Annotated[Duration, Field(ge=60, le=600)] = 600.0
    min_coverage: Share = 0.8
    off_wrist_bins: Count = 10


class Bin(msgspec.Struct, frozen=True):
    """A finished bin. `zeros` is the length of the run of zero bins that it belongs to, so far."""

    end_s: float
    counts: float | None
    zeros: int
    off_wrist: bool

    @property
    def lids_raw(self) -> float | None:
        return None if self.counts is None or self.off_wrist else 100 / (self.counts + 1)


class LidsState(msgspec.Struct):
    source: str = ""
    end_s: float = 0.0  # of the bin being filled
    epochs: int = 0
    total: float = 0.0
    covered_s: float = 0.0
    recent: list[Bin] = []


class LidsEstimator(Estimator[LidsState]):
    """An epoch counts in the bin where it starts. Of two sources of activity, the first to report is used."""

    reads = (Activity,)
    signals = ("counts", "accel")

    def __init__(self, settings: LidsSettings, clock: SessionClock) -> None:
        self._settings = settings
        offset = clock.local(0).utcoffset()
        self._phase_s = round((clock.start + (offset.total_seconds() if offset else 0)) % settings.bin_s, 6)
        self.state = LidsState()

    def update(self, epoch: Activity) -> Iterator[Bin | Lids | Quality]:
        state = self.state
        bin_s = self._settings.bin_s
        start_s = epoch.t - epoch.duration_s
        if not state.source:
            state.source = epoch.source
            state.end_s = (math.floor((start_s + self._phase_s + 1e-3) / bin_s) + 1) * bin_s - self._phase_s
        if epoch.source != state.source:
            return
        state.epochs += 1
        if epoch.counts is not None:
            state.total += epoch.counts
            state.covered_s += epoch.duration_s
        while epoch.t >= state.end_s - 1e-3:
            yield from self._close_bin()

    def finish(self) -> Iterator[Bin | Lids | Quality]:
        if self.state.epochs:
            yield from self._close_bin()
        if self.state.recent:
            yield _smoothed(self.state.recent[-1], self.state.recent[-2:])

    def _close_bin(self) -> Iterator[Bin | Lids | Quality]:
        state = self.state
        settings = self._settings
        coverage = state.covered_s / settings.bin_s
        counts = state.total / coverage if coverage >= settings.min_coverage - 1e-9 else None
        last = state.recent[-1] if state.recent else Bin(0.0, None, 0, False)
        zeros = last.zeros + 1 if counts == 0 else 0
        off_wrist = zeros >= settings.off_wrist_bins or (last.off_wrist and not counts)
        t = round(state.end_s, 6)
        state.recent = [*state.recent[-2:], Bin(t, counts, zeros, off_wrist)]
        state.end_s = t + settings.bin_s
        state.epochs = 0
        state.total = 0.0
        state.covered_s = 0.0
        if off_wrist != last.off_wrist:
            condition, bins = ("off_wrist", zeros) if off_wrist else ("ok", 1)
            yield Quality(t=t, signal=state.source, condition=condition, start=t - bins * settings.bin_s)
        if len(state.recent) > 1:
            yield _smoothed(last, state.recent)
        yield state.recent[-1]


def _smoothed(centre: Bin, around: list[Bin]) -> Lids:
    present = [raw for neighbour in around if (raw := neighbour.lids_raw) is not None]
    lids = None if centre.lids_raw is None else sum(present) / len(present)
    return Lids(t=centre.end_s, counts=centre.counts, lids_raw=centre.lids_raw, lids=lids)
