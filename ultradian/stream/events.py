"""What the timeline makes of packets. Times here are seconds from the session's start."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec

from ultradian.stream.codec import Array
from ultradian.stream.packets import Data, Layout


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
class Rescored:
    """A scorer's stage for epochs that have passed, or None if such a one is taken back.

    `late_packet` is set if the scorer had sent no stage for them before.
    """

    start_s: float
    end_s: float
    stage: str | None
    late_packet: Data | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True, slots=True)
class Hole:
    start_s: float
    end_s: float
    cause: str


@dataclass(frozen=True, slots=True)
class Dropped:
    """A packet was left out of the live analysis, as a `duplicate`, `late`, `conflict`, `stray` or `wrong_rate`.

    Any `message` is for the operator. `packet` is the part that was left out.
    """

    signal: str
    reason: str
    message: str | None = None
    packet: Data | None = field(default=None, compare=False, repr=False)


SIGNAL_WORDS = {"eeg": "EEG", "accel": "Acceleration", "counts": "Counts", "stage": "Stages"}
_MESSAGES = {
    "late": "{} came too late for the live analysis. The data are stored, and export and analyze fill them in.",
    "conflict": (
        "{} came again with other values, and were refused. The first values stand. "
        "If the sender's clock was set back, end the session."
    ),
    "stray": "{} came with stamps that do not fit the data around them, and went unused. Check the sender's clock.",
    "wrong_rate": "{} went unused, because the stamps do not bear out a usable rate. Check the rate that is sent.",
}


def dropped(packet: Data, reason: str) -> Dropped:
    """A duplicate loses nothing, so it has no message."""
    message = _MESSAGES.get(reason)
    return Dropped(packet.signal, reason, message and message.format(SIGNAL_WORDS[packet.signal]), packet)


class Admitted(NamedTuple):
    """A packet, or the new part of one, that may go to its track. It never leaves the timeline."""

    number: int
    packet: Data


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


type Event = Block | CountEpoch | StageEpoch | Rescored | Hole | Dropped | Notice | Opened | Closed
