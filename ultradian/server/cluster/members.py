"""Which workers are alive, and how they are."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable

import msgspec
from nats.js.errors import KeyNotFoundError

from ultradian.server.cluster.jetstream.link import TROUBLES, Link
from ultradian.server.cluster.jetstream.shards import assignment
from ultradian.server.faults import Fault

log = logging.getLogger(__name__)

_EVERY_S = 0.5


class WorkerHealth(msgspec.Struct):
    name: str
    lag_s: float = 0.0
    free_bytes: int = 0
    brokers: dict[str, str | None] = {}  # of the sites whose broker it listens to: what is wrong
    faults: list[Fault] = []


class Members:
    def __init__(self, link: Link, own_id: str, own_health: Callable[[], WorkerHealth | None]) -> None:
        """While `own_health` gives None, this worker is not among them."""
        self._link = link
        self._own_id = own_id
        self._own_health = own_health
        self.alive: dict[str, WorkerHealth] = {}
        self.owners: dict[int, str] = {}
        self.looked_at = time.monotonic()  # when JetStream last answered

    async def run(self) -> None:
        while True:
            with contextlib.suppress(*TROUBLES):
                await self.look()
            await asyncio.sleep(_EVERY_S)

    async def look(self) -> None:
        link = self._link
        alive = {}
        if health := self._own_health():
            await link.leases.put(f"worker.{self._own_id}", msgspec.json.encode(health))
        elif self._own_id in self.alive:
            await link.leases.delete(f"worker.{self._own_id}")
        for subject in await link.subjects_in(f"KV_{link.name}-leases", f"$KV.{link.name}-leases.worker.*"):
            with contextlib.suppress(KeyNotFoundError):
                entry = await link.leases.get(f"worker.{(worker := subject.rpartition('.')[2])}")
                alive[worker] = msgspec.json.decode(entry.value or b"", type=WorkerHealth)
        if alive.keys() != self.alive.keys():
            log.info("Workers: %s.", ", ".join(sorted(health.name for health in alive.values())) or "none")
            self.owners = assignment(alive)
        self.alive = alive
        self.looked_at = time.monotonic()
