"""What every live estimator is."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import datetime, tzinfo
from typing import Any, ClassVar

import msgspec

from ultradian.stream.timing.zones import local_time

# An estimator may give this between the parts of its work. A service runs one part for several subjects in a row,
# while that part's code and tables are in the processor's caches.
PAUSE = None


@dataclass(frozen=True, slots=True)
class Chore:
    """Work that an estimator gives among its results, to be done once no trigger waits. It has no results of its own.

    The estimator's next event may come first. It must then do the work itself, so that its results are the same.
    """

    do: Callable[[], None]


class NoState(msgspec.Struct):
    """The state of an estimator that remembers nothing."""


@dataclass(frozen=True)
class SessionClock:
    """Where a session lies in the calendar: `start` is the Unix time of t = 0."""

    start: float
    zone: tzinfo

    def local(self, t: float) -> datetime:
        return local_time(self.start + t, self.zone)


class Estimator[StateT: msgspec.Struct](ABC):
    """Frozen settings, and a `state` of plain data that is all there is to save. No clock, file or socket.

    An estimator is given each event whose type it `reads`. What it returns goes to the estimators that read
    that type in turn, and, if it is an `Update`, to clients.
    """

    reads: ClassVar[tuple[type, ...]]
    signals: ClassVar[tuple[str, ...]] = ()  # whose clock dates what `finish` returns
    can_wait: ClassVar[bool] = False  # it is slow, so it runs after the others, and a busy service may put it off
    # The only type that a quick estimator gives, if it may wait for the triggers that do not read it.
    unhurried_result: ClassVar[type | None] = None
    state: StateT

    @abstractmethod
    def update(self, event: Any) -> Iterable[object]:
        """Take one event, and give whatever it completes."""

    def only_stores(self, event: Any) -> bool:
        """For one that `can_wait`: whether this event gives nothing, and is quicker to take than to put off."""
        return False

    def finish(self) -> Iterable[object]:
        """What is still open when the session ends."""
        return ()

    def carry_over(self) -> StateT | None:
        """What should outlast the session. It is a stored format: later versions must still read it."""
        return None

    def inherit(self, earlier: StateT) -> None:  # noqa: B027
        """Take up the previous session's `carry_over`."""


class Unbuilt(Estimator[NoState]):
    """Stands in for an estimator that raised while it was being made, so that the others can be."""

    reads = ()

    def __init__(self, error: Exception) -> None:
        self._error = error
        self.state = NoState()

    def update(self, event: object) -> Iterable[object]:
        raise self._error


def known(value: float) -> float | None:
    """An update says None where arithmetic says NaN or infinity."""
    return float(value) if math.isfinite(value) else None
