"""A hypnogram as bouts: runs of one stage."""

from collections.abc import Iterable
from dataclasses import dataclass

from ultradian.stream.stage_names import UNSCORED

type Epoch = tuple[float, float, str]  # start_s, duration_s, stage

_ROUNDING_S = 0.001  # epochs this close together touch


@dataclass(slots=True)
class Bout:
    start_s: float
    end_s: float
    stage: str

    @property
    def duration_s(self) -> float:
        return self.end_s - self.start_s

    @property
    def is_sleep(self) -> bool:
        return self.stage not in ("W", UNSCORED)


def find_bouts(epochs: Iterable[Epoch]) -> list[Bout]:
    """They follow each other without a hole. Time that no epoch covers is unscored, and none counts twice."""
    bouts: list[Bout] = []
    for start_s, duration_s, stage in sorted(epochs, key=lambda epoch: epoch[0]):
        if not bouts:
            bouts.append(Bout(start_s, start_s + duration_s, stage))
            continue
        if start_s > bouts[-1].end_s + _ROUNDING_S:
            _extend(bouts, start_s, UNSCORED)
        _extend(bouts, start_s + duration_s, stage)
    return bouts


def between(bouts: list[Bout], start_s: float, end_s: float) -> list[Bout]:
    """The bouts cut to a stretch of time, and filled out to its edges with unscored time."""
    inside = [Bout(start_s, start_s, UNSCORED)]
    for bout in bouts:
        _extend(inside, min(bout.start_s, end_s), UNSCORED)
        _extend(inside, min(bout.end_s, end_s), bout.stage)
    _extend(inside, end_s, UNSCORED)
    return [bout for bout in inside if bout.duration_s > 0]


def _extend(bouts: list[Bout], end_s: float, stage: str) -> None:
    last = bouts[-1]
    if end_s <= last.end_s + _ROUNDING_S:
        return
    if stage == last.stage:
        last.end_s = end_s
    else:
        bouts.append(Bout(last.end_s, end_s, stage))
