"""The connection to an LSL sender, replaced when it has died without being closed.

A dead connection looks just like a stream with nothing to say, and LSL gives a new inlet nothing from before it
connected. So the old inlet is never closed on suspicion: a spare is opened beside it, and the next sample decides.
"""

import logging
import time
from collections.abc import Callable
from typing import Any

from ultradian.stream.codec import Array

log = logging.getLogger(__name__)

_PULL_S = 0.25
_SILENT_S = 3.0
_RENEW_SPARE_S = 20.0  # a spare can die in the same way
_GRACE_S = 2.0  # how much later than the spare a live inlet may get the same sample
_CORRECTION_KEPT_S = 1.0  # liblsl measures it anew every few seconds


class Connection:
    """`new_inlet` makes an inlet for the stream, and `lost_error` is what one raises when its sender hangs up."""

    def __init__(self, new_inlet: Callable[[], Any], lost_error: type[Exception], origin: str) -> None:
        self.inlet = new_inlet()
        self._new_inlet = new_inlet
        self._lost_error = lost_error
        self._origin = origin
        self._spares: list[Any] = []  # the oldest first
        self._spare_opened = 0.0
        self._spare_due = time.monotonic() + _SILENT_S
        self._next_empty_poll = 0.0
        self._correction_s = 0.0
        self._correction_due = 0.0

    @property
    def is_silent(self) -> bool:
        """Whether it is time to open a spare, which only `pull` does."""
        return time.monotonic() >= self._spare_due

    def clock_correction_s(self, wait_s: float) -> float:
        """What to add to the sender's stamps, to have them on this machine's LSL clock."""
        now = time.monotonic()
        if now >= self._correction_due:
            self._correction_s = self.inlet.time_correction(wait_s)
            self._correction_due = now + _CORRECTION_KEPT_S
        return self._correction_s

    def pull(self, most: int) -> tuple[Array, Array]:
        """Values and stamps, each sample once. It waits a moment for the first."""
        try:
            values, stamps = _pull(self.inlet, _PULL_S, most)
            spare = None if len(stamps) else self._spare_with_samples()
            if spare is not None:
                values, stamps = _pull(self.inlet, _GRACE_S, most)
        except self._lost_error:
            if not self._spares:
                raise
            self.inlet = self._spares.pop(0)
            return self.pull(most)
        if spare is not None and not len(stamps):
            log.warning("%s: the connection had died in silence, and has been opened again.", self._origin)
            self.inlet = spare
            self._spares.clear()
            values, stamps = _pull(spare, _PULL_S, most)
        if len(stamps):
            self._spares.clear()
            self._next_empty_poll = time.monotonic() + _PULL_S
            self._spare_due = time.monotonic() + _SILENT_S
        else:
            self._keep_spare()
        return values, stamps

    def poll(self, most: int) -> tuple[Array, Array] | None:
        """`pull` without waiting, for after a pull that gave samples. None where that would still be waiting."""
        now = time.monotonic()
        if now < self._next_empty_poll and not self.inlet.samples_available():
            return None
        self._next_empty_poll = now + _PULL_S  # only a pull shows that the sender has hung up
        values, stamps = self.inlet.pull_chunk(0.0, most, as_numpy=True)
        if len(stamps):
            self._spare_due = now + _SILENT_S
        return values, stamps

    def _spare_with_samples(self) -> Any:
        return next((spare for spare in self._spares if spare.samples_available()), None)

    def _keep_spare(self) -> None:
        """An old spare overlaps its successor for a moment, so that no sample falls between them."""
        now = time.monotonic()
        if now >= self._spare_due:
            self._spare_due = now + _RENEW_SPARE_S
            self._spare_opened = now
            spare = self._new_inlet()
            try:
                spare.open_stream(0.0)  # it goes on connecting in the background
            except (RuntimeError, TimeoutError) as error:
                log.debug("%s: a spare inlet is not yet open: %s", self._origin, error)
            self._spares.append(spare)
        elif now - self._spare_opened > _GRACE_S:
            del self._spares[:-1]


def _pull(inlet: Any, wait_s: float, most: int) -> tuple[Array, Array]:
    return inlet.pull_chunk(wait_s, most, min_samples=1, as_numpy=True)
