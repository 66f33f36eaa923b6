"""A worker's parts in this process, on a real NATS server: one subject's trouble stays with it, and none is silent."""

import asyncio
import contextlib
import itertools
import secrets
import time

import msgspec
import numpy as np
import pytest
from fastapi import HTTPException

from tests.conftest import program
from tests.support.cluster import Nats
from tests.support.processes import wait_until
from ultradian.server.cluster import outage
from ultradian.server.cluster.inbox import InboxPacket, InboxPosition, read_inbox
from ultradian.server.cluster.jetstream.shards import shard_of
from ultradian.server.cluster.relay import Relay
from ultradian.server.cluster.shard_engine import HeldShard
from ultradian.server.cluster.worker import Worker
from ultradian.server.config import Config
from ultradian.server.engine import scheduler
from ultradian.server.journal.records import Batch, JournalError
from ultradian.stream.delivery import Delivery
from ultradian.stream.packets import Counts, Layout, Samples

SHARD = shard_of("a")
NEIGHBOUR = next(name for name in map(str, itertools.count()) if shard_of(name) == SHARD)
COUNTS = Counts(1767654000.0, 60.0, 12.0)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Nats(program("nats-server"), tmp_path_factory.mktemp("nats"), 1) as running:
        yield running


@pytest.fixture
def with_worker(server, tmp_path):
    """Runs a story with a worker that has claimed `SHARD`. Its engine is turned by hand, if at all."""

    async def run(story, has_lease):
        nats = {"servers": server.servers, "name": secrets.token_hex(4)}
        worker = Worker(Config({"data": str(tmp_path), "nats": nats, "defaults": {"timezone": "UTC"}}))
        async with asyncio.timeout(60), contextlib.AsyncExitStack() as stack:
            await worker._open(stack)
            await worker.engine.journal.claim(SHARD, has_lease)
            await story(worker, stack)

    return lambda story, has_lease=lambda: True: asyncio.run(run(story, has_lease))


def test_a_request_that_waits_for_one_subject_holds_up_no_other_of_its_shard(with_worker):
    async def story(worker, stack):
        dispatcher = worker._dispatcher
        await dispatcher.answer_for_shard(HeldShard(SHARD, InboxPosition()), stack)
        waiting = asyncio.create_task(dispatcher.ask("a", "end"))
        while not worker.engine._jobs:  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        with pytest.raises(HTTPException, match="not with this worker"):
            await dispatcher.ask(NEIGHBOUR, "raw")
        assert not waiting.done()
        waiting.cancel()

    with_worker(story)


def test_a_request_that_meets_a_fault_is_told_so(with_worker):
    async def story(worker, stack):
        await worker._dispatcher.answer_for_shard(HeldShard(SHARD, InboxPosition()), stack)
        with pytest.raises(HTTPException, match=r"500.*fault in Ultradian"):
            await worker._dispatcher.ask("a", "an action of a later version")

    with_worker(story)


def test_a_packet_that_cannot_be_stored_is_set_aside_and_the_relay_goes_on(with_worker):
    async def story(worker, _stack):
        acknowledged = []
        relay = Relay(worker._link, "source", lambda: True, worker.engine.problems)
        await relay.claim()
        unstorable = Samples("eeg", 0.0, Layout(128.0, ("\udcb5",), ("uV",)), np.ones((4, 1)))
        relay.deliver(Delivery("a", unstorable, on_stored=lambda: acknowledged.append("bad")))
        relay.deliver(Delivery(NEIGHBOUR, COUNTS, on_stored=lambda: acknowledged.append("good")))
        relay.close()
        await relay.run()
        assert acknowledged == ["bad", "good"]
        assert "set-aside" in worker.engine.problems.faults[0].message
        async with contextlib.aclosing(read_inbox(worker._link, SHARD, InboxPosition(), InboxPosition)) as messages:
            packets = await anext(message async for message in messages if message)
        assert [packet.decoded() for packet in packets.values()] == [COUNTS]

    with_worker(story)


def test_losing_the_shard_of_a_subject_that_is_behind_is_no_fault(with_worker, monkeypatch):
    monkeypatch.setattr(scheduler, "_SHARE_S", -1.0)  # so that a packet that has waited is deferred
    lease = {"is_held": True}

    def lose_the_shard(engine):
        held = engine.take_over(SHARD, engine.committer.batch)
        engine.work()
        packet = InboxPacket.of(Delivery("a", COUNTS), received=time.time() - 60)
        engine.deliver_from_inbox(held, InboxPosition(1, 1), packet)
        commit = engine.journal.commit

        def commit_too_late(batch):
            assert batch.deferred
            lease["is_held"] = False
            commit(batch)

        with monkeypatch.context() as patch:
            patch.setattr(engine.journal, "commit", commit_too_late)
            wait_until(lambda: engine.work() or not lease["is_held"], "the commit")  # a busy engine puts it off
        engine.work()
        assert engine.problems.faults == []
        assert "a" not in engine.subjects
        assert engine.stored_position(SHARD) == InboxPosition(), "the next owner finds the packet in the inbox"

    with_worker(lambda worker, _: asyncio.to_thread(lose_the_shard, worker.engine), lambda: lease["is_held"])


def test_the_last_worker_pages_when_its_replica_cannot_be_written(with_worker, monkeypatch):
    monkeypatch.setattr(outage, "_TAKEOVER_S", -1.0)
    monkeypatch.setattr("ultradian.server.cluster.standing._SILENT_JETSTREAM_S", 600.0)

    async def story(worker, _stack):
        journal = worker.engine.journal
        assert worker._urgent_faults() == []
        journal._writer.execute("PRAGMA query_only = ON")
        with pytest.raises(JournalError):
            await asyncio.to_thread(journal.commit, Batch(values=[(f"inbox {SHARD}", "1 1")]))
        (fault,) = worker._urgent_faults()
        assert "cannot write the journal" in fault.message
        await worker._link.leases.put("worker.other", msgspec.json.encode({"name": "other"}))
        await worker._members.refresh()
        assert worker._urgent_faults() == [], "another worker has the subjects"

    with_worker(story)
