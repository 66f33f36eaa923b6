"""One contract for both journals, and what JetStream's adds to it."""

import asyncio
import json
import sqlite3
from contextlib import ExitStack, aclosing, closing, suppress

import msgspec
import numpy as np
import pytest

from tests.conftest import program
from tests.support.cluster import Nats
from tests.support.jetstream import NOW, JetStream, packet
from tests.support.processes import free_port, wait_until
from ultradian.errors import InputError
from ultradian.server.cluster.inbox import InboxPosition, read_inbox
from ultradian.server.cluster.jetstream import commits, migration
from ultradian.server.cluster.jetstream.link import Link
from ultradian.server.cluster.jetstream.shards import SHARDS, assignment, shard_of
from ultradian.server.cluster.relay import Relay
from ultradian.server.config import NatsConfig
from ultradian.server.integrity.copies import back_up
from ultradian.server.journal.records import (
    Batch,
    Checkpoint,
    DeferredInput,
    JournalError,
    StoredSession,
    StoredUpdate,
)
from ultradian.server.journal.sqlite.journal import SqliteJournal
from ultradian.server.problems import Problems
from ultradian.stream.delivery import Delivery
from ultradian.stream.packets import Layout, Samples

ODD = "cage 3/ä.*> '"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Nats(program("nats-server"), tmp_path_factory.mktemp("nats"), 1, "64KB") as running:
        yield running


@pytest.fixture
def jetstream(server, tmp_path):
    with ExitStack() as stack:
        yield JetStream(server, tmp_path, stack)


@pytest.fixture(params=["SQLite", "JetStream"])
def reopen(request, tmp_path):
    if request.param == "JetStream":
        yield request.getfixturevalue("jetstream")
        return
    opened = []

    def again():
        for journal in opened:
            journal.close()
        opened.append(SqliteJournal(tmp_path))
        return opened[-1]

    yield again
    opened[-1].close()


def test_the_contract(reopen):
    journal = reopen()
    inputs = [packet(ODD, 1, ""), packet(ODD, 2, size=300_000), packet(ODD, 3, "stage"), packet(ODD, 4), packet(ODD, 5)]
    kinds = ["ratio", "alert", "ratio", "stage", "ratio", "alert"]
    updates = [StoredUpdate(ODD, seq, kind, 4.0 * seq, f'"µ{"x" * 20_000}"') for seq, kind in enumerate(kinds, 1)]
    session = StoredSession(ODD, "night", 1e9, 2, 1, False, b"setup", b"old")
    other = StoredUpdate("b", 1, "alert", 0.0, "{}")
    journal.commit(
        Batch(inputs[:3], updates[:5], [session], [Checkpoint(ODD, 3, 1, b"early", b"a")], [("sha", b"model")])
    )
    journal.commit(
        Batch([packet("b", 1)], [other], spectra=[(ODD, 2, 30.0, b"ab"), (ODD, 5, 60.0, b"cd")], values=[("k", "1")])
    )
    last = Checkpoint(ODD, 5, 1, b"late" * 50_000, b"b")
    ended = session._replace(ended=True)
    journal.commit(Batch(inputs[3:], updates[5:], [ended], [last], values=[("k", "2")]))
    identity = journal.identity
    for _ in ("as written", "opened again"):
        assert (journal.identity, journal.subjects(), journal.models()) == (identity, ["b", ODD], {"sha": b"model"})
        assert (list(journal.inputs(ODD)), list(journal.inputs(ODD, 3))) == (inputs, inputs[3:])
        assert list(journal.recent_inputs(ODD, "eeg", 2)) == [inputs[4], inputs[3]]
        assert (journal.dedup_keys(ODD, 2), journal.ages(ODD, 3, 1)) == ({4 << 48, 5 << 48}, [(4, NOW)])
        assert (journal.updates(ODD), journal.updates(ODD, 1, ["ratio", "stage"], 2)) == (updates, updates[2:4])
        assert journal.first_after(ODD, "ratio", [0, 3, 4]) == [updates[0], updates[4]]
        assert [journal.latest(ODD), journal.latest(ODD, "ratio", 5), journal.latest("c")] == [
            updates[5],
            updates[2],
            None,
        ]
        assert [update for _, update in journal.alerts()] == [updates[5], other, updates[1]]
        assert [update for _, update in journal.alerts(journal.alerts()[1][0])] == [updates[5]]
        assert (journal.sessions(ODD), journal.checkpoint(ODD)[:4], journal.carry_over(ODD)) == (
            [ended],
            last[:4],
            b"b",
        )
        assert (journal.spectra(ODD, [3], 5), journal.value("k"), journal.value("none")) == (
            [(5, 60.0, b"cd")],
            "2",
            None,
        )
        journal = reopen()
    journal.commit(Batch(pruned=[(ODD, 0, 4)]))
    assert [item.number for item in reopen().inputs(ODD)] == [1, 3, 5]


def test_deferred_input_is_kept_until_it_is_resumed(reopen):
    journal = reopen()
    large = [DeferredInput(ODD, offset, NOW + offset, bytes([offset]) * 100_000) for offset in (1, 2, 5, 6)]
    small = [DeferredInput("b", offset, NOW, b"x") for offset in range(1, 503)]
    journal.commit(Batch(deferred=large[:3] + small, resumed=[(ODD, 1)]))
    journal.commit(Batch(deferred=large[3:], resumed=[("b", 2), ("nobody", 5)]))
    for _ in ("as written", "opened again"):
        assert journal.subjects() == ["b", ODD]
        assert journal.deferred_offsets(ODD) == [(2, NOW + 2), (5, NOW + 5), (6, NOW + 6)]
        assert journal.deferred(ODD, 0, 1) == large[1:2]
        assert journal.deferred(ODD, 0, 200_000) == large[1:3]
        assert journal.deferred(ODD, 2, 10**9) == large[2:]
        assert journal.deferred(ODD, 6, 10**9) == []
        assert journal.deferred("b", 0, 10**9) == [small[0], *small[2:501]]
        journal = reopen()


def test_deferred_input_moves_to_jetstream_and_is_pruned_with_raw_data(jetstream, tmp_path):
    old = DeferredInput("a", 1, NOW - 9 * 86400, bytes(200_000))
    new = DeferredInput("b", 7, NOW, b"new")
    with closing(SqliteJournal(tmp_path / "own")) as own:
        own.commit(Batch(deferred=[old, new]))
    jetstream.run(migration.migrate(tmp_path / "own", jetstream.config))
    assert jetstream().deferred("a", 0, 0) == [old]
    jetstream.run(commits.prune_raw(jetstream.link, NOW - 7 * 86400))
    fresh = jetstream()
    assert (fresh.deferred("a", 0, 0), fresh.deferred("b", 0, 0)) == ([], [new])


def test_a_stream_of_format_1_is_read_and_raised(jetstream):
    chain = jetstream().chains[shard_of("a")]
    link = jetstream.link
    empty = ("updates", "sessions", "checkpoints", "models", "spectra", "values", "pruned")
    batch = {"inputs": [packet("a", 1, "stage")]} | {name: [] for name in empty}
    jetstream.run(chain.append(msgspec.msgpack.encode({"batch": batch, "raw": [], "states": []})))
    config = jetstream.run(link.js.stream_info(link.journal_stream)).config
    about = {"format": 1, "identity": "abc", "moving": False}
    jetstream.run(link.js.update_stream(config, description=json.dumps(about)))
    assert list(jetstream().inputs("a")) == [packet("a", 1, "stage")]
    assert json.loads(jetstream.run(link.js.stream_info(link.journal_stream)).config.description) == about | {
        "format": 3
    }


@pytest.mark.parametrize(
    ("bad", "error"),
    [
        (Batch(updates=[StoredUpdate("a", 1, "note", 0.0, "\udcb5")]), UnicodeError),
        (Batch(updates=[StoredUpdate("a", 1, "note", 0.0, "{}")] * 2), sqlite3.IntegrityError),
        (Batch(resumed=[("a", 1 << 70)]), OverflowError),
    ],
)
def test_a_bad_batch_is_no_failing_store_and_leaves_nothing_behind(tmp_path, bad, error):
    with closing(SqliteJournal(tmp_path)) as journal:
        batch = Batch([packet("a", 1)])
        batch.extend(bad)
        with pytest.raises(error):
            journal.commit(batch)
        journal.commit(Batch([packet("b", 1)]))
        assert journal.subjects() == ["b"]


def test_a_writer_who_has_been_replaced_cannot_write_even_if_it_thinks_it_may(jetstream):
    old = jetstream()
    old.commit(Batch([packet("a", 1)]))
    new = jetstream()
    with pytest.raises(JournalError, match="lease"):
        old.commit(Batch([packet("a", 2, size=1)], [StoredUpdate("a", 1, "ratio", 4.0, "old")]))
    assert not old.holds(shard_of("a"))
    new.commit(Batch([packet("a", 2)], [StoredUpdate("a", 1, "ratio", 4.0, "new")]))
    wait_until(lambda: old.updates("a"), "the old writer's replica")
    for journal in (old, new, jetstream()):
        assert ([u.json for u in journal.updates("a")], list(journal.inputs("a"))) == (
            ["new"],
            [packet("a", 1), packet("a", 2)],
        )


def test_a_writer_whose_lease_has_run_out_cannot_write(jetstream):
    lease = [True]
    journal = jetstream(lambda: lease[0])
    lease[0] = False
    with pytest.raises(JournalError, match="lease"):
        journal.commit(Batch([packet("a", 1)]))
    assert jetstream().subjects() == []


def test_a_write_whose_answer_is_lost_is_stored_once(jetstream, monkeypatch):
    journal = jetstream()
    publish = jetstream.link.js.publish
    stored = []

    async def first_answer_lost(*arguments, **options):
        answer = await publish(*arguments, **options)
        if not answer.duplicate:
            stored.append(answer.seq)
            raise TimeoutError
        return answer

    monkeypatch.setattr(jetstream.link.js, "publish", first_answer_lost)
    for number in (1, 2):
        journal.commit(Batch([packet("a", number)]))
    assert len(stored) == 4  # raw data and a commit, twice
    assert list(jetstream().inputs("a")) == [packet("a", 1), packet("a", 2)]


def test_old_raw_data_and_old_checkpoints_leave_jetstream(jetstream):
    journal = jetstream()
    link = jetstream.link
    for number, age_days in ((1, 9), (2, 0)):
        inputs = [
            packet("a", 2 * number - 1, size=200_000, received=NOW - age_days * 86400),
            packet("a", 2 * number, "stage"),
        ]
        journal.commit(Batch(inputs, checkpoints=[Checkpoint("a", number, 1, bytes(200_000), b"")]))
    jetstream.run(commits.prune_raw(link, NOW - 7 * 86400))
    assert 400_000 < jetstream.run(link.js.stream_info(link.raw_stream)).state.bytes < 450_000
    fresh = jetstream()
    assert ([item.number for item in fresh.inputs("a")], fresh.checkpoint("a").number) == ([2, 3, 4], 2)


def test_a_cleared_inbox_keeps_what_the_next_owner_and_the_source_need(jetstream):
    jetstream()
    link = jetstream.link
    shard = shard_of("a")
    packets = [Samples("eeg", float(t), Layout(128.0, ("C3",), ("uV",)), np.ones((20_000, 1))) for t in range(4)]

    async def read(after, count, stored=InboxPosition()):  # noqa: B008 (immutable)
        """The times and positions of so many packets, and a clearing after them."""
        found = []
        messages = read_inbox(link, shard, after, lambda: stored, clear_every_s=0)
        with suppress(TimeoutError):
            async with aclosing(messages), asyncio.timeout(20) as patience:
                async for message in messages:
                    found += [(packet.decoded().t, position) for position, packet in message.items()]
                    if len(found) == count:
                        patience.reschedule(asyncio.get_running_loop().time() + 0.5)
        return found

    async def story():
        relay = Relay(link, "source", lambda: True, Problems())
        await relay.claim()
        relay.close()
        for samples in packets[:3]:  # each is too large for one message
            relay.deliver(Delivery("a", samples))
            await relay.run()
        last = (await read(InboxPosition(), 3))[-1][1]
        await read(InboxPosition(), 3, stored=last)
        assert 80_000 < (await link.js.stream_info(link.inbox_stream)).state.bytes < 2 * 80_000
        relay.deliver(Delivery("a", packets[3]))
        await relay.run()
        assert [t for t, _ in await read(last, 1)] == [3.0]

    jetstream.run(story())


def test_absent_servers_are_given_up_with_the_cause():
    link = Link(NatsConfig(servers=(f"nats://127.0.0.1:{free_port()}",)))
    with pytest.raises(InputError, match=r"nats\.servers: cannot use .*Connect call failed"):
        asyncio.run(asyncio.wait_for(link.open(patience_s=0.5), 30))


def test_a_store_of_its_own_is_never_taken_for_a_replica(jetstream, tmp_path):
    with closing(SqliteJournal(tmp_path / "own")) as own:
        own.commit(Batch([packet("a", 1)]))
    with pytest.raises(InputError, match="migrate"):
        jetstream(folder=tmp_path / "own")


def test_a_backup_of_a_replica_has_its_own_identity_until_a_worker_takes_it(jetstream, tmp_path, caplog):
    journal = jetstream()
    journal.commit(Batch([packet("a", 1)]))
    back_up(journal.path, tmp_path / "copy")
    journal.commit(Batch([packet("a", 2)]))
    with closing(SqliteJournal(tmp_path / "copy", writable=False)) as copy:
        assert copy.identity != journal.identity
    again = jetstream(folder=tmp_path / "copy")
    assert (again.identity, list(again.inputs("a"))) == (journal.identity, [packet("a", 1), packet("a", 2)])
    assert "is a copy" not in caplog.text


@pytest.mark.parametrize("workers", [1, 2, 3, 7])
def test_a_new_worker_gets_its_share_and_most_shards_stay(workers):
    before = assignment(list(map(str, range(workers))))
    after = assignment(list(map(str, range(workers + 1))))
    assert sorted(after) == list(SHARDS)
    assert list(after.values()).count(str(workers)) >= len(SHARDS) // (workers + 1) - 1
    assert sum(before[shard] == after[shard] for shard in SHARDS) >= len(SHARDS) // 2
