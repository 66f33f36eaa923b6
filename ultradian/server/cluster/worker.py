"""The service as one of several workers: it takes its share of the shards, and any source that nobody reads."""

import asyncio
import contextlib
import logging
import math
import secrets
import socket
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from ultradian.errors import InputError
from ultradian.server.cluster.inbox import read_inbox
from ultradian.server.cluster.jetstream import commits
from ultradian.server.cluster.jetstream.chains import Chain, FencedError
from ultradian.server.cluster.jetstream.leases import Lease, hold
from ultradian.server.cluster.jetstream.link import TROUBLES, Link
from ultradian.server.cluster.jetstream.nats_journal import NatsJournal
from ultradian.server.cluster.jetstream.shards import LEAD_SHARD, SHARDS, digest
from ultradian.server.cluster.members import Members, WorkerHealth
from ultradian.server.cluster.outage import Outage
from ultradian.server.cluster.relay import Relay
from ultradian.server.cluster.shard_engine import ShardEngine, ShardLease
from ultradian.server.cluster.shared_dispatcher import SharedDispatcher
from ultradian.server.faults import Fault
from ultradian.server.journal.records import Batch
from ultradian.server.notify.silences import Silences
from ultradian.server.service import Service, cancel
from ultradian.stream.delivery import Receiver
from ultradian.stream.packets import SERVICE

log = logging.getLogger(__name__)

_POLL_S = 0.25
_PRUNE_S = 600.0
_LEAVING_S = 20.0
_ROOM = 2000
_SILENT_JETSTREAM_S = 3.0


class Worker(Service):
    engine: ShardEngine
    _dispatcher: SharedDispatcher

    async def _open(self, stack: contextlib.AsyncExitStack) -> None:
        config = self._config
        self._id = secrets.token_hex(6)
        self._is_leaving = False
        self._last_moment = math.inf
        self._link = link = Link(config.nats)
        await link.open()
        stack.push_async_callback(link.close)
        if link.is_moving:
            raise InputError(f"the store in {link.journal} is incomplete. Run `ultradian migrate` again.")
        self._journal = journal = stack.enter_context(contextlib.closing(NatsJournal(link, config.data, self._hear)))
        self._silences = Silences(journal)
        self._members = Members(link, self._id, self._health)
        self._relays: set[Relay] = set()
        self.engine = ShardEngine(config, journal, self._broker_trouble, self._faults, self._living_workers)
        self._heed_last_words()
        self._loop = asyncio.get_running_loop()
        self._outage = Outage()
        self._dispatcher = SharedDispatcher(self.engine, self._silences, link, journal, self._members)
        self._follower = self._start("follower of the journal", journal.follow(), stack)
        log.info("Bringing the replica in %s up to date.", config.data)
        caught_up = asyncio.create_task(journal.caught_up.wait())
        await asyncio.wait([caught_up, self._follower], return_when=asyncio.FIRST_COMPLETED)
        if not caught_up.done():
            self._follower.result()

    async def _start_parts(self, stack: contextlib.AsyncExitStack) -> None:
        file = self._config.file
        site = self._config.file.nats.site
        await self._dispatcher.answer_for_worker(self._id, stack)
        with contextlib.suppress(*TROUBLES):
            await self._members.look()
        self._start("watch on the other workers", self._members.run(), stack)
        self._start_markers()
        duties: dict[str, tuple[Callable[[], bool], Callable[[Lease], Awaitable[None]]]] = {
            f"shard.{shard}": (partial(self._wants, shard), partial(self._serve_shard, shard)) for shard in SHARDS
        }
        machine = socket.gethostname() if file.lsl.scope == "machine" else ""
        sources = [(f"mqtt-{digest(site)}", self._start_mqtt)] if file.mqtt.url else []
        sources += [(f"lsl-{digest(f'{site} {machine}')}", self._start_lsl)] if file.lsl.scope != "off" else []
        duties |= {f"source.{name}": (self._stays, partial(self._serve_source, name, start)) for name, start in sources}
        tasks = [asyncio.create_task(self._tend(key, *duty), name=f"keeper of {key}") for key, duty in duties.items()]
        self._tasks += tasks
        stack.push_async_callback(self._leave, tasks)

    async def _leave(self, tasks: list[asyncio.Task[None]]) -> None:
        self._is_leaving = True
        self._last_moment = time.monotonic() + _LEAVING_S
        with contextlib.suppress(*TROUBLES):
            await self._members.look()
        await asyncio.wait(tasks)

    def troubles(self) -> list[str]:
        reasons = [
            self._outage.trouble or self._nats_trouble(),
            None if self._id in self._members.alive else "this worker is not among the living",
            self._journal.replica_trouble,
            next((writer.trouble for writer in self._writers() if writer.trouble), None),
            None if self._mqtt else self._broker_trouble(),
        ]
        return [*super().troubles(), *filter(None, reasons)]

    def _nats_trouble(self) -> str | None:
        if not self._link.client.is_connected:
            return "there is no connection to NATS"
        if time.monotonic() - self._members.looked_at > _SILENT_JETSTREAM_S:
            return "JetStream does not answer, as happens without a majority of its servers"
        return None

    def _urgent_faults(self) -> list[Fault]:
        wanted = [shard for shard in SHARDS if self._wants(shard)]
        is_short = not all(map(self._journal.holds, wanted)) or any(chain.trouble for chain in self._writers())
        return self._outage.look(self._nats_trouble(), is_short)

    def _writers(self) -> list[Chain | Relay]:
        return [*self._journal.chains.copy().values(), *self._relays.copy()]

    def _living_workers(self) -> list[WorkerHealth]:
        return list(self._members.alive.values())

    def _remember(self, key: str, value: str) -> None:
        """Only the holder of the lead shard can store a value. If none does now, the next value makes up for it."""
        if self._journal.holds(LEAD_SHARD):
            super()._remember(key, value)
        else:
            asyncio.run_coroutine_threadsafe(
                self._dispatcher.ask(SERVICE, "remember", key=key, value=value), self._loop
            )

    def gauges(self) -> dict[str, tuple[str, float]]:
        return {
            "workers": ("Workers alive", len(self._members.alive)),
            "shards": (f"Shards that this worker holds, of {len(SHARDS)}", len(self._journal.chains)),
        }

    def _broker_trouble(self) -> str | None:
        """Of this worker's site, whoever listens there."""
        if mqtt := self._mqtt:
            return mqtt.trouble
        site = self._config.file.nats.site
        nobody = "no worker that listens to the broker"
        heard = (health.brokers[site] for health in self._members.alive.values() if site in health.brokers)
        return next(heard, nobody if self._config.file.mqtt.url else None)

    def _is_fit(self) -> bool:
        is_whole = self.engine.is_alive() and not self._follower.done()
        return is_whole and not self._is_leaving and not self._journal.replica_trouble

    def _may_write(self, lease: Lease) -> bool:
        """Writes are tried again for as long as this holds, so it must end when there is no more hope."""
        return lease.holds() and not self._follower.done() and time.monotonic() < self._last_moment

    def _health(self) -> WorkerHealth | None:
        if not self._is_fit():
            return None
        brokers = {self._config.file.nats.site: self._mqtt.trouble} if self._mqtt else {}
        name = f"{socket.gethostname()}/{self._id}"
        return WorkerHealth(name, self.engine.lag_s, self._journal.free_bytes(), brokers, self._faults())

    def _hear(self, batch: Batch) -> None:
        """Clients are told only what JetStream has stored, whoever made it."""
        if self._journal.caught_up.is_set():
            self._publish(batch.updates, [])
        self._silences.follow(batch)

    def _stays(self) -> bool:
        return not self._is_leaving

    def _wants(self, shard: int) -> bool:
        return self._members.owners.get(shard) == self._id and self._is_fit()

    async def _tend(self, key: str, is_wanted: Callable[[], bool], work: Callable[[Lease], Awaitable[None]]) -> None:
        while not self._is_leaving:
            try:
                await hold(self._link, key, self._id, is_wanted, work)
            except (FencedError, *TROUBLES):
                log.warning("Lost the lease on %s.", key)
            except Exception as error:
                self.engine.problems.add_fault("this worker", f"the work on {key}", error, "It is taken up again.")
                await asyncio.sleep(5)
            await asyncio.sleep(_POLL_S)

    async def _job(self, job: Callable[[Batch], Any]) -> Any:
        done = asyncio.wrap_future(self.engine.submit(job))
        while self.engine.is_alive() and not done.done():
            await asyncio.wait([done], timeout=1)
        return done.result() if done.done() else None

    async def _serve_shard(self, shard: int, lease: Lease) -> None:
        engine = self.engine
        journal = self._journal
        await journal.claim(shard, partial(self._may_write, lease))
        try:
            shard_lease: ShardLease = await self._job(partial(engine.take_over, shard))
            async with contextlib.AsyncExitStack() as stack:
                stack.callback(setattr, shard_lease, "is_open", False)
                await self._dispatcher.answer_for_shard(shard_lease, stack)
                reader = self._start(f"reader of shard {shard}", self._read_inbox(shard_lease), stack)
                if shard == LEAD_SHARD:
                    self._start_webhooks(self._new_webhooks(), stack)
                    self._start("pruning", self._prune(), stack)
                while journal.holds(shard) and self._wants(shard) and not reader.done():  # noqa: ASYNC110
                    await asyncio.sleep(_POLL_S)
                if reader.done():
                    reader.result()
            if not journal.holds(shard):
                raise FencedError
            await self._job(partial(engine.hand_over, shard))
        finally:
            await self._job(lambda _: engine.forget(shard))
            journal.chains.pop(shard, None)

    async def _read_inbox(self, shard_lease: ShardLease) -> None:
        messages = read_inbox(self._link, shard_lease, lambda: self.engine.stored_offset(shard_lease.shard)[0])
        async with contextlib.aclosing(messages):
            async for deliveries in messages:
                for delivery, received in deliveries:
                    self.engine.deliver(delivery, received)
                while not self.engine.has_room(_ROOM):  # noqa: ASYNC110
                    await asyncio.sleep(0.01)

    async def _prune(self) -> None:
        while True:
            if days := self._config.file.keep_raw_days:
                with contextlib.suppress(*TROUBLES):
                    await commits.prune_raw(self._link, time.time() - days * commits.DAY_S)
            await asyncio.sleep(_PRUNE_S)

    async def _serve_source(
        self, name: str, start: Callable[[Receiver, contextlib.AsyncExitStack], None], lease: Lease
    ) -> None:
        relay = Relay(self._link, name, partial(self._may_write, lease), self.engine.problems)
        await relay.claim()
        running = asyncio.create_task(relay.run())
        self._relays.add(relay)
        try:
            async with contextlib.AsyncExitStack() as stack:
                start(relay, stack)
                while lease.holds() and self._stays() and not running.done():
                    await asyncio.wait([running], timeout=_POLL_S)
            relay.close()
            await running
        finally:
            self._relays.discard(relay)
            await cancel(running)
