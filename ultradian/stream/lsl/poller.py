"""Reads many flowing streams on one thread.

A rack's streams all wake their readers in the same instant. Dozens of threads then fight for the interpreter's lock,
which costs several times as much as reading does, and holds up the analysis.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from enum import Enum, auto

from ultradian.stream.turns import take_turn

SWEEP_S = 0.004  # from one look at a stream to the next
FEW_STREAMS = 4  # so few are better off waiting on their own threads, where a sample is seen at once


class Polled(Enum):
    """What a look at a stream has found."""

    NOTHING = auto()
    SAMPLES = auto()
    LEAVING = auto()  # the stream goes back to its own thread


type _Stream = tuple[Future[None], Callable[[], Polled]]


class Poller(threading.Thread):
    """Calls each stream's `poll` in turn. None of them may block."""

    def __init__(self) -> None:
        super().__init__(daemon=True, name="lsl-poller")
        self.is_wanted = False  # there are more than `FEW_STREAMS`
        self._polls: dict[Future[None], Callable[[], Polled]] = {}
        self._wake = threading.Event()
        self._is_stopping = False

    def carry(self, poll: Callable[[], Polled]) -> None:
        """Have `poll` called until it gives `LEAVING`, and wait for that. What it raises is raised here."""
        end: Future[None] = Future()
        self._polls[end] = poll
        self._wake.set()
        end.result()

    def stop(self) -> None:
        """Call once no stream is being carried."""
        self._is_stopping = True
        self._wake.set()

    def run(self) -> None:
        sweeps = 0
        while not self._is_stopping:
            self._wake.clear()
            polls = list(self._polls.copy().items())
            if polls:
                # While the service has little room, the stream that comes first gets it. So each is first in turn.
                first = sweeps % len(polls)
                with take_turn():
                    empty = self._sweep(polls[first:] + polls[:first])
                    if len(empty) < len(polls) / 2:  # a rack in step: the rest may have come meanwhile
                        self._sweep(empty)
                sweeps += 1
            if not self._is_stopping:
                self._wake.wait(SWEEP_S if polls else None)

    def _sweep(self, streams: list[_Stream]) -> list[_Stream]:
        """Gives those that had nothing."""
        empty = []
        for end, poll in streams:
            try:
                polled = poll()
            except Exception as error:
                del self._polls[end]
                end.set_exception(error)
                continue
            if polled is Polled.NOTHING:
                empty.append((end, poll))
            elif polled is Polled.LEAVING:
                del self._polls[end]
                end.set_result(None)
        return empty
