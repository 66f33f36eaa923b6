"""Tells a worker that cannot use JetStream from one that is only waiting for an election or a lease."""

import time

from ultradian.server.faults import Fault

_TAKEOVER_S = 10.0  # a lease runs out in 6 s, and the servers choose a leader in about as long


class Outage:
    """Something that has kept this worker from its subjects for longer than any takeover lasts."""

    def __init__(self) -> None:
        self.trouble: str | None = None
        self._since: float | None = None

    def update(self, cause: str | None) -> list[Fault]:
        """`cause` is what is wrong just now, if anything. Returns the fault to page about, once it has lasted."""
        now = time.monotonic()
        if cause is None:
            self._since = None
            self.trouble = None
            return []
        if self._since is None:
            self._since = now
        if now - self._since <= _TAKEOVER_S:
            return []
        self.trouble = cause
        return [Fault("nats-lost", "critical", f"This worker's subjects are not analysed: {cause}.")]
