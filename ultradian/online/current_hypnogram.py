"""A session as its reviewer sees it: the published stages with the corrections on top, the lights marks and notes."""

import bisect
import math
from collections.abc import Iterable, Iterator, Sequence
from operator import attrgetter

import msgspec
from msgspec.structs import replace

from ultradian.stream.stage_names import UNSCORED
from ultradian.updates import Correction, Gap, Lights, Note, Stage, Update

_TIME_DIGITS = 6
_MIDDLE = attrgetter("middle")


class Epoch(msgspec.Struct, frozen=True, gc=False):
    """One row of the current hypnogram. `source` is `model`, `given` or `correction`, or None if nobody scored it.

    `published`, `confidence` and `seq` are those of its `stage` update, if it has one.
    """

    start: float
    duration_s: float
    stage: str
    source: str | None
    published: str | None = None
    confidence: float | None = None
    seq: int | None = None

    @property
    def middle(self) -> float:
        return self.start + self.duration_s / 2

    @property
    def end(self) -> float:
        return round(self.start + self.duration_s, _TIME_DIGITS)


class Review(msgspec.Struct, frozen=True):
    """Each of the `epochs` begins where the one before it ends. `notes` are in order of the moments they are about."""

    epochs: list[Epoch]
    lights_off_s: float | None = None
    lights_on_s: float | None = None
    notes: list[Note] = []

    def source_s(self) -> dict[str, float]:
        """How much of the hypnogram comes from the model, from a scorer's stream and from corrections."""
        totals_s = dict.fromkeys(("model", "given", "correction"), 0.0)
        for epoch in self.epochs:
            if epoch.source:
                totals_s[epoch.source] += epoch.duration_s
        return {source: round(total_s, _TIME_DIGITS) for source, total_s in totals_s.items()}


class ReviewBuilder:
    """Takes one session's updates in order of `seq`. `epoch_s` is the length of epochs that have no `stage` update."""

    kinds = ("stage", "correction", "lights", "note", "gap")  # it ignores the others

    def __init__(self, epoch_s: float) -> None:
        self._epoch_s = epoch_s
        self._published: list[Epoch] = []
        self._corrections: list[Correction] = []
        self._lights_s: dict[str, float | None] = {}
        self._notes: list[Note] = []
        self._scorer_gap: Gap | None = None  # the latest

    def add(self, update: Update) -> None:
        if isinstance(update, Stage):
            self._add_stage(update)
        elif isinstance(update, Correction):
            self._corrections.append(update)
        elif isinstance(update, Lights):
            self._lights_s[update.event] = update.start
        elif isinstance(update, Note):
            self._notes.append(update)
        elif isinstance(update, Gap) and update.signal == "stage":
            self._scorer_gap = update

    def fill_in(self, start: float, duration_s: float, stage: str) -> None:
        """A scorer's stage that came too late to be published. It counts only where the scorer had left a hole."""
        epoch = Epoch(round(start, _TIME_DIGITS), duration_s, stage, "given")
        index = self._find(epoch.middle)
        if index is None:
            bisect.insort(self._published, epoch, key=_MIDDLE)
        elif self._published[index].source == "given" and self._published[index].stage == UNSCORED:
            self._published[index] = replace(self._published[index], stage=stage)

    def review(self) -> Review:
        epochs = self._published.copy()
        for correction in self._corrections:
            self._apply(correction, epochs)
        notes = sorted(self._notes, key=attrgetter("start"))
        return Review(list(self._consecutive(epochs)), self._lights_s.get("off"), self._lights_s.get("on"), notes)

    def _add_stage(self, update: Stage) -> None:
        """Earlier releases published a scorer's stage beside the model's. That counts as a correction of it."""
        start = round(update.t - update.duration_s, _TIME_DIGITS)
        epoch = Epoch(
            start, update.duration_s, update.stage, update.source, update.stage, update.confidence, update.seq
        )
        if not self._published or epoch.middle > self._published[-1].end:
            self._published.append(epoch)
        elif self._find(epoch.middle) is None:
            bisect.insort(self._published, epoch, key=_MIDDLE)
        elif update.source == "given" and not self._stands_for_a_gap(epoch):
            self._corrections.append(Correction(t=update.t, start=start, end=update.t, stage=update.stage))

    def _stands_for_a_gap(self, epoch: Epoch) -> bool:
        gap = self._scorer_gap
        return gap is not None and gap.start < epoch.middle < gap.end

    def _find(self, t: float) -> int | None:
        """The index of the published epoch that holds this moment."""
        index = bisect.bisect_left(self._published, t, key=attrgetter("end"))
        return index if index < len(self._published) and self._published[index].start < t else None

    def _apply(self, correction: Correction, epochs: list[Epoch]) -> None:
        first = bisect.bisect_left(epochs, correction.start, key=_MIDDLE)
        stop = bisect.bisect_left(epochs, correction.end, key=_MIDDLE)
        if correction.stage is None:
            epochs[first:stop] = self._uncorrected(epochs[first:stop])
            return
        corrected: list[Epoch] = []
        reached = max(correction.start, epochs[first - 1].end if first else -math.inf)
        for epoch in epochs[first:stop]:
            corrected += self._new_epochs(reached, epoch.start, correction.stage, "correction")
            corrected.append(replace(epoch, stage=correction.stage, source="correction"))
            reached = epoch.end
        end = min(correction.end, epochs[stop].start if stop < len(epochs) else math.inf)
        corrected += self._new_epochs(reached, end, correction.stage, "correction")
        epochs[first:stop] = corrected

    def _uncorrected(self, epochs: Sequence[Epoch]) -> Iterator[Epoch]:
        """An epoch that has nothing but a correction goes with it."""
        for epoch in epochs:
            index = self._find(epoch.middle)
            if index is not None:
                yield self._published[index]

    def _new_epochs(self, start: float, end: float, stage: str, source: str | None) -> list[Epoch]:
        """As many from `start` on as have their middle before `end`."""
        count = math.ceil(round((end - start) / self._epoch_s - 0.5, _TIME_DIGITS))
        starts = (round(start + number * self._epoch_s, _TIME_DIGITS) for number in range(count))
        return [Epoch(own_start, self._epoch_s, stage, source) for own_start in starts]

    def _consecutive(self, epochs: Iterable[Epoch]) -> Iterator[Epoch]:
        """Holes become unscored epochs. Where a scorer's grid meets the model's, an epoch is shortened or stretched."""
        reached = None
        for epoch in epochs:
            end = epoch.end
            if reached is not None and epoch.start != reached:
                for unscored in self._new_epochs(reached, epoch.start, UNSCORED, None):
                    duration_s = min(unscored.duration_s, round(epoch.start - reached, _TIME_DIGITS))
                    yield replace(unscored, duration_s=duration_s)
                    reached = min(unscored.end, epoch.start)
                if end <= reached:
                    continue
                yield replace(epoch, start=reached, duration_s=round(end - reached, _TIME_DIGITS))
            else:
                yield epoch
            reached = end
