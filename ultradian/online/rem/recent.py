"""The latest part of the current hypnogram, kept so that propensity can be worked out again after a correction."""

import math
from collections.abc import Iterator

import msgspec
from msgspec.structs import replace

from ultradian.stream.stage_names import UNSCORED

_TIME_DIGITS = 6
_ROUNDING_S = 1e-5
_MOST_CORRECTIONS_AHEAD = 4096


class Run(msgspec.Struct, array_like=True):
    """Consecutive epochs of one length, with one published stage and one correction. Either may be lacking."""

    start_s: float
    end_s: float
    epoch_s: float
    published: str | None
    corrected: str | None = None

    @property
    def stage(self) -> str:
        return self.corrected or self.published or UNSCORED

    @property
    def duration_s(self) -> float:
        return round(self.end_s - self.start_s, _TIME_DIGITS)

    def edge_at(self, t: float) -> float:
        """Where the first epoch begins whose middle is not before `t`, or else the run's end."""
        epochs = math.ceil(round((t - self.start_s) / self.epoch_s - 0.5, _TIME_DIGITS))
        edge_s = round(self.start_s + max(0, epochs) * self.epoch_s, _TIME_DIGITS)
        return self.end_s if edge_s > self.end_s - _ROUNDING_S else edge_s

    def goes_on_with(self, later: Run) -> bool:
        is_alike = (self.published, self.corrected, self.epoch_s) == (later.published, later.corrected, later.epoch_s)
        return is_alike and abs(later.start_s - self.end_s) < _ROUNDING_S


class RecentStages(msgspec.Struct):
    """`runs` are in order of time, and reach to the end of the last published epoch."""

    runs: list[Run] = []
    ahead: list[tuple[float, float, str | None]] = []  # corrections that reach beyond them: (start_s, end_s, stage)

    def has_passed(self, t: float) -> bool:
        return bool(self.runs) and t <= self.runs[-1].end_s

    def append(self, epoch: Run) -> list[Run]:
        """Add the next epoch. Returns the current hypnogram's new part: any hole before the epoch, and then it."""
        added = [epoch]
        if self.runs and epoch.start_s - self.runs[-1].end_s > epoch.epoch_s / 2:
            added.insert(0, Run(self.runs[-1].end_s, epoch.start_s, epoch.epoch_s, None))
        if self.ahead:
            for start_s, end_s, stage in self.ahead:
                added = list(_changed(added, start_s, end_s, corrected=stage))
            self.ahead = [(start_s, end_s, stage) for start_s, end_s, stage in self.ahead if end_s > epoch.end_s]
        for run in added:
            _join(self.runs, run)
        return added

    def insert(self, epoch: Run) -> None:
        """Add an epoch that is published after later ones."""
        first = self.runs[0]
        if first.start_s - epoch.start_s > epoch.epoch_s / 2:
            self.runs.insert(0, Run(epoch.start_s, first.start_s, epoch.epoch_s, None))
        self._replace(_changed(self.runs, epoch.start_s, epoch.end_s, published=epoch.published))

    def correct(self, start_s: float, end_s: float, stage: str | None) -> None:
        self._replace(_changed(self.runs, start_s, end_s, corrected=stage))
        if not self.has_passed(end_s):
            self.ahead = [*self.ahead[1 - _MOST_CORRECTIONS_AHEAD :], (start_s, end_s, stage)]

    def present(self) -> tuple[str, float] | None:
        """The current stage of the last epoch, and how long it has lasted."""
        if not self.runs:
            return None
        last = self.runs[-1]
        since_s = last.start_s
        for run in reversed(self.runs):
            if run.stage != last.stage:
                break
            since_s = run.start_s
        return last.stage, round(last.end_s - since_s, _TIME_DIGITS)

    def _replace(self, runs: Iterator[Run]) -> None:
        joined: list[Run] = []
        for run in runs:
            _join(joined, run)
        self.runs = joined


def _join(runs: list[Run], run: Run) -> None:
    if runs and runs[-1].goes_on_with(run):
        runs[-1] = replace(runs[-1], end_s=run.end_s)
    else:
        runs.append(run)


def _changed(runs: list[Run], start_s: float, end_s: float, **fields: str | None) -> Iterator[Run]:
    """The runs, with these fields set in the epochs whose middle lies from `start_s` up to `end_s`."""
    for run in runs:
        if run.end_s <= start_s or run.start_s >= end_s:
            yield run
            continue
        first_s = run.edge_at(start_s)
        stop_s = run.edge_at(end_s)
        before = replace(run, end_s=first_s)
        inside = replace(run, start_s=first_s, end_s=stop_s, **fields)
        after = replace(run, start_s=stop_s)
        yield from (part for part in (before, inside, after) if part.end_s > part.start_s)
