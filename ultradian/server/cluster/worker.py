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
from typing import NamedTuple

from ultradian.server.cluster.inbox import erase_from_inbox, read_inbox
from ultradian.server.cluster.jetstream import commits
from ultradian.server.cluster.jetstream.chains import FencedError
from ultradian.server.cluster.jetstream.connection import NATS_ERRORS
from ultradian.server.cluster.jetstream.erasure import JournalErasure
from ultradian.server.cluster.jetstream.leases import Lease
from ultradian.server.cluster.jetstream.link import LEASE_S, Link
from ultradian.server.cluster.jetstream.shards import LEAD_SHARD, SHARDS, shard_of_digest
from ultradian.server.cluster.members import Members, WorkerHealth
from ultradian.server.cluster.relay import Relay
from ultradian.server.cluster.replica.nats_journal import NatsJournal
from ultradian.server.cluster.replica.resume_points import advance_resume_point
from ultradian.server.cluster.shard_engine import HeldShard, ShardEngine
from ultradian.server.cluster.shared_dispatcher import SharedDispatcher
from ultradian.server.cluster.standing import Standing
from ultradian.server.config import Config
from ultradian.server.faults import Fault
from ultradian.server.journal.records import Batch, JournalError, digest
from ultradian.server.notify.silences import Silences
from ultradian.server.service import Service, cancel
from ultradian.stream.delivery import Receiver
from ultradian.stream.packets import SERVICE

log = logging.getLogger(__name__)


_POLL_S = 0.25
_SETTLED_POLL_S = 2.0  # between two looks at a duty that is another's, once no worker has come or gone for a while
_UNSETTLED_S = 2 * LEASE_S
_PAUSE_AFTER_FAULT_S = 5.0
_PRUNE_EVERY_S = 600.0
_LONGEST_LEAVING_S = 20.0
_LITTLE_LAG_S = 10.0
_MOST_WAITING_PACKETS = 2000  # in the engine. The rest stay in the inbox.
_ROOM_POLL_S = 0.01
_MQTT_SOURCE = "mqtt-"  # begins the name of a broker as a source

_StartSource = Callable[[Receiver, contextlib.AsyncExitStack], None]


class _Duty(NamedTuple):
    """Work that only one worker at a time may do: serving a shard, or reading a source."""

    lease_key: str
    is_wanted: Callable[[], bool]
    perform: Callable[[Lease], Awaitable[None]]  # returns once it is no longer wanted
    is_assigned: bool = True  # only one worker wants it. A source is wanted by all.


class Worker(Service):
    """A service whose journal is in JetStream. It has a task for each duty, which tries for that duty's lease."""

    engine: ShardEngine
    _dispatcher: SharedDispatcher
    _journal: NatsJournal
    _id: str
    _members: Members
    _standing: Standing
    _follower: asyncio.Task[None]  # copies the journal stream into the replica

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._link = Link(config.nats)
        self._relays: set[Relay] = set()
        self._is_leaving = False
        self._stop_writing_at = math.inf

    # Starting and stopping

    async def _open(self, stack: contextlib.AsyncExitStack) -> None:
        """JetStream, a replica that is up to date, and an engine that has no subjects yet."""
        config = self._config
        link = self._link
        self._loop = asyncio.get_running_loop()
        await link.open()
        stack.push_async_callback(link.close)
        link.refuse_if_migrating()
        self._journal = NatsJournal(link, config.data, self._on_stored, self._keeps_raw_since)
        stack.callback(self._journal.close)
        self._id = f"{self._journal.name}-{secrets.token_hex(3)}"
        self._members = Members(link, self._id, self._own_health)
        self._standing = Standing(self._id, link, self._journal, self._members, self._relays, self._wants)
        self.engine = ShardEngine(config, self._journal, self._broker_trouble, self._faults, self._living_workers)
        self._heed_last_words()
        stack.push_async_callback(asyncio.to_thread, self.engine.switchboard.close)  # if the engine dies
        self._dispatcher = SharedDispatcher(self.engine, Silences(self._journal), link, self._journal, self._members)
        self._dispatcher.for_everyone["move inbox on"] = self._move_inbox_on
        self._follower = self._start("follower of the journal", self._journal.follow(), stack)
        await self._wait_for_replica()

    async def _wait_for_replica(self) -> None:
        log.info("Bringing the replica in %s up to date.", self._config.data)
        caught_up = asyncio.create_task(self._journal.caught_up.wait())
        await asyncio.wait([caught_up, self._follower], return_when=asyncio.FIRST_COMPLETED)
        if not caught_up.done():
            self._follower.result()  # raises what ended it

    async def _start_parts(self, stack: contextlib.AsyncExitStack) -> None:
        await self._dispatcher.answer_for_worker(self._id, stack)
        await self._members.refresh()
        self._start("watch on the other workers", self._members.run(), stack)
        self._start("fetching of earlier raw input", self._journal.holdings.fetch_histories(), stack)
        if not self._config.nats.keep_all_raw:
            self._start("dropping of others' raw input", self._journal.holdings.drop_others(self._is_anothers), stack)
        self._start_markers()
        tasks = [asyncio.create_task(self._attend(duty), name=f"keeper of {duty.lease_key}") for duty in self._duties()]
        self._tasks += tasks
        stack.push_async_callback(self._leave, tasks)

    async def _leave(self, duty_tasks: list[asyncio.Task[None]]) -> None:
        """Tell the others, and hand every duty over."""
        self._is_leaving = True
        self._stop_writing_at = time.monotonic() + _LONGEST_LEAVING_S
        await self._members.refresh()
        self._members.announce_change()
        await asyncio.wait(duty_tasks)

    def _on_stored(self, batch: Batch) -> None:
        """Clients are told only what JetStream has stored, whichever worker made it."""
        if self._journal.caught_up.is_set():
            self._publish(batch.updates, [])
        self._dispatcher.silences.follow(batch)
        self.engine.switchboard.arming.follow(batch)

    def _remember(self, key: str, value: str) -> None:
        """Only the holder of the lead shard can store a value. If none does now, the next value makes up for it."""
        if self._journal.holds(LEAD_SHARD):
            super()._remember(key, value)
        else:
            request = self._dispatcher.ask(SERVICE, "remember", key=key, value=value)
            asyncio.run_coroutine_threadsafe(request, self._loop)

    # Duties

    def _duties(self) -> list[_Duty]:
        duties = []
        for shard in SHARDS:
            duties.append(_Duty(f"shard.{shard}", partial(self._wants, shard), partial(self._serve_shard, shard)))
        for name, start in self._sources().items():
            perform = partial(self._serve_source, name, start)
            duties.append(_Duty(f"source.{name}", self._is_staying, perform, is_assigned=False))
        return duties

    def _sources(self) -> dict[str, _StartSource]:
        """Those within reach. Workers that would hear the same data give a source the same name."""
        file = self._config.file
        site = file.nats.site
        sources: dict[str, _StartSource] = {}
        if file.mqtt.url:
            sources[_MQTT_SOURCE + digest(site)] = self._start_mqtt
        if file.lsl.scope != "off":
            machine = socket.gethostname() if file.lsl.scope == "machine" else ""
            reach = f"{site} {machine}"
            sources[f"lsl-{digest(reach)}"] = self._start_lsl
        return sources

    async def _attend(self, duty: _Duty) -> None:
        """Perform a duty whenever it is wanted and its lease is free, until the worker leaves."""
        while not self._is_leaving:
            lease = Lease(self._link, duty.lease_key, self._id)
            try:
                if duty.is_wanted() and await lease.take():
                    async with lease.renewed():
                        await duty.perform(lease)
            except (FencedError, *NATS_ERRORS):
                log.warning("Lost the lease on %s.", duty.lease_key)
                self._members.announce_change()
            except Exception as error:
                task = f"the work on {duty.lease_key}"
                self.engine.problems.add_fault("this worker", task, error, "It is taken up again.")
                await asyncio.sleep(_PAUSE_AFTER_FAULT_S)
            is_unsettled = time.monotonic() - self._members.changed_at < _UNSETTLED_S
            is_soon_ours = duty.is_assigned and duty.is_wanted()
            if not self._is_leaving:
                await self._members.wait_for_change(_POLL_S if is_unsettled or is_soon_ours else _SETTLED_POLL_S)

    def _is_staying(self) -> bool:
        return not self._is_leaving

    def _is_fit(self) -> bool:
        """Whether this worker can serve shards."""
        is_running = self.engine.is_alive() and not self._follower.done()
        return is_running and not self._is_leaving and not self._journal.replica_trouble

    def _wants(self, shard: int) -> bool:
        return self._members.owners.get(shard) == self._id and self._is_fit()

    def _is_anothers(self, shard: int) -> bool:
        return self._members.owners.get(shard, self._id) != self._id and not self._standing.nats_trouble()

    def _may_write(self, lease: Lease) -> bool:
        """A failed write is tried again for as long as this is true."""
        return lease.holds() and not self._follower.done() and time.monotonic() < self._stop_writing_at

    # A shard

    async def _serve_shard(self, shard: int, lease: Lease) -> None:
        """From its takeover until it is handed over. Raises `FencedError` if it is lost instead."""
        try:
            await self._take_up(shard, lease)
            held = await self._on_engine(partial(self.engine.take_over, shard))
            if held is None:
                return
            await self._run_shard(held)
            if not self._journal.holds(shard):
                raise FencedError
            await self._on_engine(lambda _: self.engine.hand_over(shard))
        finally:
            await self._on_engine(lambda _: self.engine.forget(shard))
            self._journal.release(shard)
            if self._is_staying() and not self._config.nats.keep_all_raw:  # a stopped worker's shards stay whole
                self._journal.holdings.let_go(shard)

    async def _take_up(self, shard: int, lease: Lease) -> None:
        """Claim the shard, and have all in the replica that its subjects need to go on."""
        journal = self._journal
        await journal.claim(shard, partial(self._may_write, lease))
        if not journal.holdings.is_whole(shard) and await self._on_engine(lambda _: self.engine.needs_history(shard)):
            log.warning("A checkpoint of shard %d does not fit, so it waits for its earlier raw input.", shard)
            await journal.wait_for_history(shard)

    async def _on_engine[T](self, job: Callable[[Batch], T]) -> T | None:
        """Run `job` on the engine's thread, and wait for its commit. None if the engine has died."""
        done = asyncio.wrap_future(self.engine.submit(job))
        while self.engine.is_alive() and not done.done():
            await asyncio.wait([done], timeout=_POLL_S)
        return done.result() if done.done() else None

    async def _run_shard(self, held: HeldShard) -> None:
        """Read its inbox and answer for its subjects, for as long as it is held and wanted."""
        shard = held.shard
        async with contextlib.AsyncExitStack() as stack:
            stack.callback(held.close)
            await self._dispatcher.answer_for_shard(held, stack)
            reader = self._start(f"reader of shard {shard}", self._read_inbox(held), stack)
            advancing = advance_resume_point(self._journal, shard, super()._remember, self._is_caught_up)
            self._start(f"resume point of shard {shard}", advancing, stack)
            if shard == LEAD_SHARD:
                self._start_webhooks(stack)
                self._start("pruning", self._prune(), stack)
            while held.is_open and self._journal.holds(shard) and self._wants(shard) and not reader.done():
                await asyncio.wait([reader], timeout=_POLL_S)
            if reader.done():
                reader.result()  # raises what ended it

    async def _read_inbox(self, held: HeldShard) -> None:
        stored_position = partial(self.engine.stored_position, held.shard)
        messages = read_inbox(self._link, held.shard, held.first_position, stored_position)
        async with contextlib.aclosing(messages):
            async for packets in messages:
                for position, packet in packets.items():
                    self.engine.deliver_from_inbox(held, position, packet)
                while not self.engine.has_room(_MOST_WAITING_PACKETS):  # noqa: ASYNC110 (another thread makes room)
                    await asyncio.sleep(_ROOM_POLL_S)

    async def _prune(self) -> None:
        """Old raw data leave the stream here. They leave the replicas through the engine's own pruning."""
        while True:
            if self._config.file.keep_raw_days:
                with contextlib.suppress(*NATS_ERRORS):
                    await commits.prune_raw(self._link, before=self._keeps_raw_since())
            await asyncio.sleep(_PRUNE_EVERY_S)

    def _keeps_raw_since(self) -> float:
        days = self._config.file.keep_raw_days
        return time.time() - days * commits.DAY_S if days else -math.inf

    def _is_caught_up(self) -> bool:
        """Whether every broker is heard, and what it sends is analysed soon."""
        broker_troubles = [trouble for worker in self._living_workers() for trouble in worker.brokers.values()]
        return (
            not any([*broker_troubles, self._broker_trouble(), self._standing.nats_trouble()])
            and self.engine.lag_s < _LITTLE_LAG_S
        )

    # A deleted subject

    async def _erase_elsewhere(self, subject_digest: str) -> None:
        shard = shard_of_digest(subject_digest)
        chain = self._journal.chains.get(shard)
        stored_position = partial(self.engine.stored_position, shard)
        move_chains_on = partial(self._dispatcher.ask_everyone, "move inbox on", shard=shard)
        try:
            if chain is None:
                raise FencedError
            await JournalErasure(self._link, chain, subject_digest).run()
            await erase_from_inbox(self._link, subject_digest, stored_position, move_chains_on)
        except FencedError:
            raise JournalError("its shard has moved to another worker") from None
        except NATS_ERRORS as error:
            raise JournalError(f"JetStream does not erase it: {str(error) or 'no answer'}") from None

    async def _move_inbox_on(self, shard: int) -> None:
        for relay in self._relays.copy():
            with contextlib.suppress(FencedError):  # its successor begins with a claim, which serves as well
                await relay.move_on(shard)

    # A source

    async def _serve_source(self, name: str, start: _StartSource, lease: Lease) -> None:
        """Relay its packets until the lease is lost or the worker leaves."""
        relay = Relay(self._link, name, partial(self._may_write, lease), self.engine.problems)
        await relay.claim()
        relaying = asyncio.create_task(relay.run())
        self._relays.add(relay)
        try:
            async with contextlib.AsyncExitStack() as stack:
                start(relay, stack)
                while lease.holds() and self._is_staying() and not relaying.done():
                    await asyncio.wait([relaying], timeout=_POLL_S)
            relay.close()
            await relaying
        finally:
            self._relays.discard(relay)
            await cancel(relaying)

    # Health

    def troubles(self) -> list[str]:
        reasons = super().troubles() + self._standing.troubles()
        if not self._mqtt and (trouble := self._broker_trouble()):  # with a client of its own, the base class tells
            reasons.append(trouble)
        return reasons

    def gauges(self) -> dict[str, tuple[str, float]]:
        return self._standing.gauges()

    def _urgent_faults(self) -> list[Fault]:
        return self._standing.urgent_faults()

    def _broker_trouble(self) -> str | None:
        """What is wrong with the broker of this worker's site, whichever worker listens to it."""
        mqtt = self._mqtt
        if mqtt:
            return mqtt.trouble
        site = self._config.file.nats.site
        for worker in self._living_workers():
            if site in worker.brokers:
                return worker.brokers[site]
        if self._config.file.mqtt.url:
            return "no worker that listens to the broker"
        return None

    def _living_workers(self) -> list[WorkerHealth]:
        return list(self._members.alive.values())

    def _own_health(self) -> WorkerHealth | None:
        if not self._is_fit():
            return None
        brokers = {self._config.file.nats.site: self._mqtt.trouble} if self._mqtt else {}
        return WorkerHealth(
            name=f"{socket.gethostname()}/{self._id}",
            lag_s=self.engine.lag_s,
            free_bytes=self._journal.free_bytes(),
            brokers=brokers,
            faults=self._faults(),
            reads_broker=any(relay.source.startswith(_MQTT_SOURCE) for relay in self._relays),
        )
