"""What is remembered of past stages or counts, to tell a repeat from another value for the same time."""

import zlib
from itertools import pairwise

import msgspec
import numpy as np

from ultradian.stream.codec import Array
from ultradian.stream.packets import Counts, Scored
from ultradian.stream.stage_names import STAGES

_MOST_CHANGES = 8192
MISSING = -1.0  # no epoch came
UNKNOWN = -2.0  # epochs came before the history was kept


def value_code(packet: Counts | Scored) -> float:
    """A number that is equal for equal stages or counts, and never negative."""
    value: object
    if isinstance(packet, Scored):
        value = packet.stage
    elif packet.count is None:
        value = None
    else:
        value = float(packet.count) + 0.0  # which turns -0.0 into 0.0
    return float(zlib.crc32(repr(value).encode()))


def stage_of(code: float) -> str | None:
    """The stage that has this value code, if any has."""
    return next((stage for stage in STAGES if value_code(Scored(0.0, 0.0, stage)) == code), None)


class EpochHistory(msgspec.Struct):
    """The latest changes of value, as rows of session time and value code."""

    changes: Array = msgspec.field(default_factory=lambda: np.empty((0, 2)))

    def add(self, start_s: float, code: float) -> None:
        if not len(self.changes) or self.changes[-1, 1] != code:
            self.changes = np.concatenate((self.changes[1 - _MOST_CHANGES :], [(start_s, code)]))

    def codes(self, start_s: float, end_s: float) -> set[float]:
        """The values between two times. There are none for times that have been forgotten."""
        first, stop = np.searchsorted(self.changes[:, 0], (start_s, end_s), "right")
        return set(self.changes[max(0, first - 1) : stop, 1].tolist())

    def code_at(self, t: float) -> float:
        count = np.searchsorted(self.changes[:, 0], t, "right")
        return float(self.changes[count - 1, 1]) if count else MISSING

    def overwrite(self, start_s: float, end_s: float, code: float) -> list[tuple[float, float, float]]:
        """Give a past stretch another value. Returns the start, end and value code of each part that it had."""
        times_s = self.changes[:, 0]
        edges_s = [start_s, *times_s[(times_s > start_s) & (times_s < end_s)].tolist(), end_s]
        earlier = [(first_s, stop_s, self.code_at(first_s)) for first_s, stop_s in pairwise(edges_s)]
        stretch = [(start_s, code), (end_s, self.code_at(end_s))]
        changes = np.concatenate((self.changes[times_s < start_s], stretch, self.changes[times_s > end_s]))
        is_change = np.diff(changes[:, 1], prepend=np.nan) != 0
        self.changes = changes[is_change][-_MOST_CHANGES:]
        return earlier
