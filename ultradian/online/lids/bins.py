"""Locomotor inactivity during sleep (LIDS) in bins aligned to the clock, and off-wrist (Winnebeck et al. 2018)."""

import math
from collections.abc import Iterator

import msgspec
from pydantic import Field

from ultradian.online.estimator import Estimator, SessionClock
from ultradian.stream.settings import Count, Duration, Frozen, Share
from ultradian.updates import Activity, Lids, Quality

_EDGE_TOLERANCE_S = 1e-3  # a time this little before a bin's edge counts as on it


class LidsSettings(Frozen):
    """How activity counts are gathered into the bins of LIDS."""

    bin_s: Duration = Field(
        default=600.0,
        ge=60,
        le=600,
        description="The length of a bin, in seconds. Bins are aligned to the local clock.",
    )
    min_coverage: Share = Field(
        default=0.8,
        description="A bin is missing if its epochs cover less than this share of it, from 0 to 1.",
    )
    off_wrist_bins: Count = Field(
        default=10,
        description="This many bins in a row without any movement mean that the device is not being worn.",
    )


class Bin(msgspec.Struct, frozen=True):
    """A finished bin."""

    end_s: float
    counts: float | None  # None if too little of it was covered
    zeros: int  # how many bins in a row, up to this one, had no movement
    off_wrist: bool

    @property
    def lids_raw(self) -> float | None:
        """LIDS = 100 / (counts + 1), so 100 is complete stillness."""
        if self.counts is None or self.off_wrist:
            return None
        return 100 / (self.counts + 1)


_BEFORE_FIRST_BIN = Bin(end_s=0.0, counts=None, zeros=0, off_wrist=False)


class LidsState(msgspec.Struct):
    """The bin being filled, and the finished ones that smoothing still needs."""

    source: str = ""  # "counts" or "accel"
    end_s: float = 0.0
    epochs: int = 0
    total: float = 0.0  # of the counts
    covered_s: float = 0.0
    recent: list[Bin] = []  # the last three


class LidsEstimator(Estimator[LidsState]):
    """Sums activity into bins, and reports each bin's LIDS one bin late, since it is smoothed with the next.

    An epoch counts in the bin where it starts. Of two sources of activity, the first to report is used.
    """

    reads = (Activity,)
    signals = ("counts", "accel")

    def __init__(self, settings: LidsSettings, clock: SessionClock) -> None:
        self._settings = settings
        utc_offset = clock.local(0).utcoffset()
        local_start_s = clock.start + (utc_offset.total_seconds() if utc_offset else 0)
        self._phase_s = round(local_start_s % settings.bin_s, 6)  # how far into a bin the session starts
        self.state = LidsState()

    def update(self, epoch: Activity) -> Iterator[Bin | Lids | Quality]:
        state = self.state
        if not state.source:
            state.source = epoch.source
            state.end_s = self._end_of_bin_at(epoch.t - epoch.duration_s)
        if epoch.source != state.source:
            return
        state.epochs += 1
        if epoch.counts is not None:
            state.total += epoch.counts
            state.covered_s += epoch.duration_s
        while epoch.t >= state.end_s - _EDGE_TOLERANCE_S:
            yield from self._close_bin()

    def finish(self) -> Iterator[Bin | Lids | Quality]:
        if self.state.epochs:
            yield from self._close_bin()
        if self.state.recent:
            yield _smoothed(self.state.recent[-1], window=self.state.recent[-2:])

    def _end_of_bin_at(self, t: float) -> float:
        bin_s = self._settings.bin_s
        number = math.floor((t + self._phase_s + _EDGE_TOLERANCE_S) / bin_s)
        return (number + 1) * bin_s - self._phase_s

    def _close_bin(self) -> Iterator[Bin | Lids | Quality]:
        state = self.state
        previous = state.recent[-1] if state.recent else _BEFORE_FIRST_BIN
        closed = self._filled_bin(previous)
        state.recent = [*state.recent[-2:], closed]
        state.end_s = closed.end_s + self._settings.bin_s
        state.epochs = 0
        state.total = 0.0
        state.covered_s = 0.0
        if closed.off_wrist != previous.off_wrist:
            yield self._wear_change(closed)
        if len(state.recent) > 1:
            yield _smoothed(previous, window=state.recent)
        yield closed

    def _filled_bin(self, previous: Bin) -> Bin:
        state = self.state
        settings = self._settings
        coverage = state.covered_s / settings.bin_s
        counts = state.total / coverage if coverage >= settings.min_coverage - 1e-9 else None
        zeros = previous.zeros + 1 if counts == 0 else 0
        still_off_wrist = previous.off_wrist and not counts  # it lasts through missing bins, until the device moves
        off_wrist = zeros >= settings.off_wrist_bins or still_off_wrist
        return Bin(round(state.end_s, 6), counts, zeros, off_wrist)

    def _wear_change(self, closed: Bin) -> Quality:
        """Off-wrist is known only after many bins without movement, and is dated from the first of them."""
        condition = "off_wrist" if closed.off_wrist else "ok"
        bins_ago = closed.zeros if closed.off_wrist else 1
        start_s = closed.end_s - bins_ago * self._settings.bin_s
        return Quality(t=closed.end_s, signal=self.state.source, condition=condition, start=start_s)


def _smoothed(centre: Bin, window: list[Bin]) -> Lids:
    """The update for `centre`, whose `lids` is the mean over the bins of `window` that are present."""
    lids = None
    if centre.lids_raw is not None:
        present = [each.lids_raw for each in window if each.lids_raw is not None]
        lids = sum(present) / len(present)
    return Lids(t=centre.end_s, counts=centre.counts, lids_raw=centre.lids_raw, lids=lids)
