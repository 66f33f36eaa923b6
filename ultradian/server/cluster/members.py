"""Which workers are alive, and how they are."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable

import msgspec
from nats.js.errors import KeyNotFoundError

from ultradian.server.cluster.jetstream.chains import together
from ultradian.server.cluster.jetstream.connection import NATS_ERRORS
from ultradian.server.cluster.jetstream.link import Link
from ultradian.server.cluster.jetstream.shards import assignment
from ultradian.server.faults import Fault

log = logging.getLogger(__name__)

_REFRESH_EVERY_S = 0.5
_KEY_PREFIX = "worker."


class WorkerHealth(msgspec.Struct):
    """What a worker tells the others of itself. The holder of the lead shard raises the alerts for all."""

    name: str
    lag_s: float = 0.0
    free_bytes: int = 0
    brokers: dict[str, str | None] = {}  # for each site whose broker it listens to: what is wrong, if anything
    faults: list[Fault] = []
    reads_broker: bool = False  # it holds that lease, and so is given fewer shards


def _broker_readers(workers: dict[str, WorkerHealth]) -> set[str]:
    return {worker for worker, health in workers.items() if health.reads_broker}


class Members:
    """Each worker keeps writing its health to the bucket of leases, which forgets one that stops.

    While `own_health` gives None, this worker is not a member, and so is assigned no shard.
    """

    def __init__(self, link: Link, own_id: str, own_health: Callable[[], WorkerHealth | None]) -> None:
        self._link = link
        self._own_id = own_id
        self._own_health = own_health
        self.alive: dict[str, WorkerHealth] = {}  # by worker id
        self.owners: dict[int, str] = {}  # the id of the worker that each shard should be with
        self.refreshed_at = time.monotonic()  # when JetStream last answered
        self.changed_at = time.monotonic()  # of the last change
        self._change = asyncio.Event()

    async def run(self) -> None:
        while True:
            await self.refresh()
            await asyncio.sleep(_REFRESH_EVERY_S)

    async def wait_for_change(self, timeout_s: float) -> None:
        """Until a worker comes or goes, or `announce_change` is called, or the time is over."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await self._change.wait()

    def announce_change(self) -> None:
        """Wake this worker's tasks that wait for one."""
        self.changed_at = time.monotonic()
        self._change.set()
        self._change = asyncio.Event()

    async def refresh(self) -> None:
        """Write our own health and read everybody's. If JetStream does not answer, what we knew stays."""
        try:
            await self._write_own_health()
            alive = await self._read_all()
        except NATS_ERRORS:
            return
        readers = _broker_readers(alive)
        if alive.keys() != self.alive.keys():
            names = sorted(health.name for health in alive.values())
            log.info("Workers: %s.", ", ".join(names) or "none")
        if alive.keys() != self.alive.keys() or readers != _broker_readers(self.alive):
            self.owners = assignment(alive, readers)
            self.announce_change()
        self.alive = alive
        self.refreshed_at = time.monotonic()

    async def _write_own_health(self) -> None:
        key = _KEY_PREFIX + self._own_id
        health = self._own_health()
        if health:
            await self._link.leases.put(key, msgspec.json.encode(health))
        elif self._own_id in self.alive:
            await self._link.leases.delete(key)

    async def _read_all(self) -> dict[str, WorkerHealth]:
        keys = await self._link.lease_keys(f"{_KEY_PREFIX}*")
        healths = await together(*map(self._read, keys))
        return {key.removeprefix(_KEY_PREFIX): health for key, health in zip(keys, healths, strict=True) if health}

    async def _read(self, key: str) -> WorkerHealth | None:
        try:
            entry = await self._link.leases.get(key)
        except KeyNotFoundError:  # that worker has just left
            return None
        return msgspec.json.decode(entry.value or b"", type=WorkerHealth)
