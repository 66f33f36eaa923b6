"""What the timeline makes of packets. Times here are seconds from the session's start."""

import math
from dataclasses import dataclass
from typing import TypeAlias

import msgspec

from ultradian.stream.codec import Array
from ultradian.stream.packets import Layout


def first_sample_at(seconds: float, rate_hz: float) -> int:
    """The number of the first sample at or after a time on the signal's grid."""
    return math.ceil(seconds * rate_hz - 1e-4)


class Block(msgspec.Struct, frozen=True, eq=False):
    """Consecutive samples, one row a channel. Sample number 0 lies at `origin_s`."""

    origin_s: float
    layout: Layout
    first: int
    values: Array

    @property
    def stop(self) -> int:
        return self.first + self.values.shape[1]


class EegBlock(Block, frozen=True):
    pass


class AccelBlock(Block, frozen=True):
    pass


@dataclass(frozen=True, slots=True)
class CountEpoch:
    end_s: float
    duration_s: float
    count: float | None


@dataclass(frozen=True, slots=True)
class StageEpoch:
    """`stage` is None for an epoch that never arrived."""

    end_s: float
    duration_s: float
    stage: str | None


@dataclass(frozen=True, slots=True)
class Hole:
    start_s: float
    end_s: float
    cause: str


@dataclass(frozen=True, slots=True)
class Dropped:
    """A packet was left out, as a `duplicate`, `late`, `stray` or `wrong_rate`. Any `message` is for the operator."""

    signal: str
    reason: str
    message: str | None = None


@dataclass(frozen=True, slots=True)
class Notice:
    """Something to tell of a whole signal."""

    t: float
    condition: str
    message: str


@dataclass(frozen=True, slots=True)
class Opened:
    """A session begins at the Unix time `start`, with the packet that was given the `number`."""

    start: float
    number: int


@dataclass(frozen=True, slots=True)
class Closed:
    pass


Event: TypeAlias = Block | CountEpoch | StageEpoch | Hole | Dropped | Notice | Opened | Closed
