"""Tells a worker that cannot use JetStream from one that is only waiting for an election or a lease."""

import time

from ultradian.server.faults import Fault

_TAKEOVER_S = 10.0  # a lease runs out in 6 s, and the servers choose a leader in about as long


class Outage:
    def __init__(self) -> None:
        self.trouble: str | None = None
        self._since: float | None = None

    def look(self, connection_trouble: str | None, cannot_write: bool) -> list[Fault]:
        """`cannot_write` says that the worker lacks a shard that should be its own, or that a write is stuck."""
        cause = connection_trouble or ("this worker cannot write to JetStream" if cannot_write else None)
        if cause is None:
            self._since = None
        elif self._since is None:
            self._since = time.monotonic()
        has_lasted = self._since is not None and time.monotonic() - self._since > _TAKEOVER_S
        self.trouble = cause if has_lasted else None
        if self.trouble is None:
            return []
        return [Fault("nats-lost", "critical", f"This worker's subjects are not analysed: {self.trouble}.")]
