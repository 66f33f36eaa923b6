"""What a replica holds of raw input and checkpoints as shards come and go, on a real NATS server."""

import itertools
import json
import time
from contextlib import ExitStack, closing

import msgspec
import pytest

from tests.conftest import program
from tests.support.cluster import Nats
from tests.support.jetstream import NOW, JetStream, packet
from tests.support.processes import wait_until
from ultradian.errors import InputError
from ultradian.server.cluster.jetstream import commits, erasure, replacements
from ultradian.server.cluster.jetstream.erasure import JournalErasure
from ultradian.server.cluster.jetstream.shards import assignment, shard_of
from ultradian.server.cluster.replica import holdings, resume_points
from ultradian.server.cluster.replica.fetching import fetch
from ultradian.server.integrity.salvage import salvage
from ultradian.server.journal.deletion.tombstones import deletion_of, end_of_deletion
from ultradian.server.journal.partial import is_partial
from ultradian.server.journal.records import Batch, Checkpoint, DeferredInput, JournalError, StoredUpdate, digest
from ultradian.server.journal.sqlite.journal import SqliteJournal

SHARD = shard_of("a")
NEIGHBOUR = next(name for name in map(str, itertools.count()) if shard_of(name) == SHARD)
ELSEWHERE = next(name for name in map(str, itertools.count()) if shard_of(name) != SHARD)
RESUME_KEY = commits.resume_key(SHARD)
WEEK_AGO = NOW - 7 * 86400


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Nats(program("nats-server"), tmp_path_factory.mktemp("nats"), 1, "64KB") as running:
        yield running


@pytest.fixture
def jetstream(server, tmp_path, monkeypatch):
    monkeypatch.setattr(holdings, "_STEP_OFFSETS", 5)
    for module in (erasure, replacements):
        monkeypatch.setattr(module, "BUCKET_OFFSETS", 4)
    with ExitStack() as stack:
        yield JetStream(server, tmp_path, stack)


def numbers(journal, subject="a"):
    return [item.number for item in journal.inputs(subject)]


def saved(number, subject="a"):
    return Batch(checkpoints=[Checkpoint(subject, number, 1, bytes([number]) * 100_000, b"calibration")])


def record(journal, first, last, subjects=("a",), **options):
    """A commit for each number. The first input is no raw data, as in the service."""
    for number in range(first, last + 1):
        journal.commit(Batch([packet(name, number, "eeg" * (number > 1), **options) for name in subjects]))


def note_resume_point(journal):
    journal.commit(Batch(values=[(RESUME_KEY, str(journal.offset))]))


def catch_up(follower, writer):
    wait_until(lambda: follower.offset >= writer.offset, "the follower")


def fetch_history(jetstream, journal):
    jetstream.start(journal.holdings.fetch_histories())
    jetstream.run(journal.wait_for_history(SHARD))


def test_a_replica_has_all_updates_and_only_its_own_shards_raw_input(jetstream):
    owner = jetstream(shards=[SHARD])
    other = jetstream(shards=[shard_of(ELSEWHERE)])
    update = StoredUpdate("a", 1, "ratio", 4.0, "{}")
    record(other, 1, 3, [ELSEWHERE])
    record(owner, 1, 3)
    owner.commit(saved(3))
    owner.commit(Batch(updates=[update], deferred=[DeferredInput("a", 1, NOW, b"later")]))
    catch_up(other, owner)
    assert [numbers(owner), numbers(owner, ELSEWHERE), numbers(other), numbers(other, ELSEWHERE)] == [
        [1, 2, 3],
        [1],
        [1],
        [1, 2, 3],
    ]
    assert (len(owner.checkpoint("a").state), len(owner.deferred_offsets("a"))) == (100_000, 1)
    assert (other.checkpoint("a").state, other.deferred_offsets("a")) == (b"", [])
    assert (other.updates("a"), other.carry_over("a")) == ([update], b"calibration")
    assert [journal.holdings.is_whole(SHARD) for journal in (owner, other)] == [True, False]


def test_a_takeover_reads_from_the_resume_point_and_the_history_follows(jetstream):
    old = jetstream(shards=[SHARD])
    record(old, 1, 20, ["a", NEIGHBOUR])
    old.commit(saved(20))
    old.commit(saved(20, NEIGHBOUR))
    note_resume_point(old)
    record(old, 21, 22)
    waiting = [DeferredInput("a", offset, NOW, b"later") for offset in (1, 2)]
    old.commit(Batch(deferred=waiting))
    old.commit(Batch(resumed=[("a", 1)]))

    new = jetstream(shards=[SHARD])
    assert (numbers(new), numbers(new, NEIGHBOUR), is_partial(new)) == ([1, 21, 22], [1], True)
    assert (new.checkpoint("a"), new.carry_over("a")) == (old.checkpoint("a"), b"calibration")
    assert new.deferred("a", 0, 100) == waiting[1:]
    assert [number for number, _ in new.ages(NEIGHBOUR, 1, 100)] == [20], "its count is known all the same"
    record(new, 23, 23)
    fetch_history(jetstream, new)
    assert list(new.inputs("a")) == [packet("a", number, "eeg" * (number > 1)) for number in range(1, 24)]
    assert (list(new.inputs(NEIGHBOUR)), is_partial(new)) == (list(old.inputs(NEIGHBOUR)), False)
    assert new.deferred("a", 0, 100) == waiting[1:]


def test_a_writer_who_is_lost_between_a_state_and_its_commit_leaves_the_last_checkpoint(jetstream, monkeypatch):
    lease = {"is_held": True}
    old = jetstream(lambda: lease["is_held"], shards=[SHARD])
    record(old, 1, 3)
    old.commit(saved(2))
    append = old.chains[SHARD].append

    async def too_late(content):
        lease["is_held"] = False
        return await append(content)

    monkeypatch.setattr(old.chains[SHARD], "append", too_late)
    unstored = saved(4)
    unstored.inputs.append(packet("a", 4))
    with pytest.raises(JournalError):
        old.commit(unstored)
    new = jetstream(shards=[SHARD])
    assert (numbers(new), new.checkpoint("a")[:4]) == ([1, 2, 3], saved(2).checkpoints[0][:4])


def test_the_resume_point_passes_only_what_is_in_a_checkpoint_and_analysed(jetstream, monkeypatch):
    for name, value in {"_POLL_S": 0.01, "_MARGIN_S": 0.05, "_WORTH_NOTING_OFFSETS": 1}.items():
        monkeypatch.setattr(resume_points, name, value)
    journal = jetstream(shards=[SHARD])
    noted = []
    broker = {"is_heard": True}

    def stays_put():
        time.sleep(0.3)
        return not noted

    def is_next_noted(offset):
        wait_until(lambda: noted and noted[-1] >= offset, "the resume point")
        noted.clear()
        return True

    record(journal, 1, 3)
    jetstream.start(
        resume_points.advance_resume_point(
            journal, SHARD, lambda _key, offset: noted.append(int(offset)), lambda: broker["is_heard"]
        )
    )
    journal.commit(saved(2))
    assert stays_put()
    journal.commit(saved(3))
    assert is_next_noted(journal.offset)
    journal.commit(Batch(deferred=[DeferredInput("a", 1, NOW, b"later")]))
    assert stays_put()
    journal.commit(Batch(resumed=[("a", 1)]))
    assert is_next_noted(journal.offset)
    broker["is_heard"] = False
    journal.commit(saved(3))
    assert stays_put()
    broker["is_heard"] = True
    assert is_next_noted(journal.offset)


def test_a_shard_that_stays_away_is_dropped_and_can_come_back(jetstream, monkeypatch):
    monkeypatch.setattr(holdings, "_DROP_AFTER_S", 0.0)
    monkeypatch.setattr(holdings, "_LOOK_FOR_DROPS_EVERY_S", 0.01)
    first = jetstream(shards=[SHARD, shard_of(ELSEWHERE)])
    record(first, 1, 6, ["a", ELSEWHERE])
    first.release(SHARD)
    first.holdings.let_go(SHARD)
    second = jetstream(shards=[SHARD])
    record(second, 7, 8)
    away = {SHARD, shard_of(ELSEWHERE)}  # the second is still kept
    jetstream.start(first.holdings.drop_others(away.__contains__))
    wait_until(lambda: numbers(first) == [1], "the drop")
    away.clear()
    jetstream.run(first.claim(SHARD, lambda: True))
    assert (numbers(first), numbers(first, ELSEWHERE), is_partial(first)) == ([*range(1, 9)], [*range(1, 7)], False)


@pytest.mark.parametrize("is_erased", [False, True])
def test_a_history_brings_back_no_deleted_subject_and_nothing_that_is_due_to_be_pruned(jetstream, is_erased):
    old = jetstream(shards=[SHARD])
    record(old, 1, 4, ["a", NEIGHBOUR], received=WEEK_AGO)
    record(old, 5, 12, ["a", NEIGHBOUR])
    old.commit(deletion_of(NEIGHBOUR, 0))
    if is_erased:
        jetstream.run(JournalErasure(jetstream.link, old.chains[SHARD], digest(NEIGHBOUR)).run())
    old.commit(end_of_deletion(digest(NEIGHBOUR)))
    namesake = [packet(NEIGHBOUR, number, size=3, received=time.time() + 1) for number in (1, 2)]
    old.commit(Batch(namesake))
    note_resume_point(old)
    new = jetstream(shards=[SHARD], keeps_since=lambda: WEEK_AGO + 1)
    fetch_history(jetstream, new)
    assert (numbers(new), list(new.inputs(NEIGHBOUR))) == ([1, *range(5, 13)], namesake)


def test_raw_input_that_jetstream_has_lost_is_reported_and_no_other_taken_for_it(jetstream, caplog):
    old = jetstream(shards=[SHARD, shard_of(ELSEWHERE)])
    record(old, 1, 2)
    link = jetstream.link
    stream = jetstream.run(link.js.stream_info(link.raw_stream)).config
    jetstream.run(link.js.delete_stream(link.raw_stream))
    jetstream.run(link.js.add_stream(stream))
    record(old, 1, 2, [ELSEWHERE])  # under the same offset
    new = jetstream(shards=[SHARD])
    assert (numbers(new), numbers(new, ELSEWHERE)) == ([1], [1])
    assert "JetStream has lost message 1" in caplog.text


def test_a_partial_replica_is_no_store_until_it_is_fetched_or_salvaged(server, jetstream, tmp_path):
    owner = jetstream(shards=[SHARD])
    record(owner, 1, 12)
    owner.commit(saved(12))
    note_resume_point(owner)
    with ExitStack() as stack:
        elsewhere = JetStream(server, tmp_path, stack)
        elsewhere.config = jetstream.config
        catch_up(elsewhere(folder=tmp_path / "partial", shards=[]), owner)
    record(owner, 13, 14)
    with pytest.raises(InputError, match=r"lacks some raw input.*ultradian fetch"):
        SqliteJournal(tmp_path / "partial")
    assert "raw input only for" in " ".join(salvage(tmp_path / "partial" / "journal.sqlite", tmp_path / "saved"))
    SqliteJournal(tmp_path / "saved").close()
    for name in ("partial", "empty"):
        jetstream.run(fetch(tmp_path / name, jetstream.config))
        with closing(SqliteJournal(tmp_path / name)) as whole:
            assert (list(whole.inputs("a")), whole.checkpoint("a")) == (list(owner.inputs("a")), owner.checkpoint("a"))
    with pytest.raises(InputError, match="no monitor named 'other'"):
        jetstream.run(fetch(tmp_path / "other", jetstream.config.model_copy(update={"name": "other"})))


def test_a_stream_of_format_2_is_taken_over_erased_and_pruned(jetstream):
    """Its raw input and its checkpoints lie in the journal stream, among the commits."""
    chain = jetstream(shards=[SHARD]).chains[SHARD]
    link = jetstream.link

    def put(nats_subject, content):
        return jetstream.run(chain.put_parts(f"{link.name}.journal.{nats_subject}", content))

    def stream_holds(text):
        last = jetstream.run(link.js.stream_info(link.journal_stream)).state.last_seq
        offsets = [at for at in range(1, last + 1) if jetstream.run(link.has_message(link.journal_stream, at))]
        return any(text in (jetstream.run(link.js.get_msg(link.journal_stream, at)).data or b"") for at in offsets)

    old = [packet("a", 1, received=WEEK_AGO)]
    new = [packet("a", 2, size=100_000), packet(NEIGHBOUR, 1)._replace(record=b"secret")]
    waiting = [DeferredInput("a", 1, NOW, b"later")]
    for inputs, deferred in ((old, []), (new, waiting)):
        day = int(inputs[0].received // 86400)
        commit = {
            "batch": Batch(checkpoints=[Checkpoint("a", 1, 1, b"", b"calibration")]),
            "raw": put(f"raw.{day}", msgspec.msgpack.encode(inputs)),
            "states": [put(f"state.{digest('a')}", b"state")],
            "deferred": put(f"raw.{day}", msgspec.msgpack.encode(deferred)) if deferred else [],
        }
        jetstream.run(chain.append(msgspec.msgpack.encode(commit)))
    put(f"state.{digest(NEIGHBOUR)}", b"secret")
    config = jetstream.run(link.js.stream_info(link.journal_stream)).config
    about = json.loads(config.description) | {"format": 2}
    jetstream.run(link.js.update_stream(config, description=json.dumps(about)))
    jetstream.run(link.js.delete_stream(link.raw_stream))

    journal = jetstream(shards=[SHARD])
    assert [*journal.inputs("a"), *journal.inputs(NEIGHBOUR)] == old + new
    assert (journal.checkpoint("a").state, journal.deferred("a", 0, 100)) == (b"state", waiting)
    assert stream_holds(b"secret")
    jetstream.run(JournalErasure(link, journal.chains[SHARD], digest(NEIGHBOUR)).run())
    assert not stream_holds(b"secret")
    jetstream.run(commits.prune_raw(link, NOW - 2 * 86400))
    fresh = jetstream(shards=[SHARD])
    assert [*fresh.inputs("a"), *fresh.inputs(NEIGHBOUR)] == new[:1]


def test_a_worker_that_is_started_again_gets_the_same_shards():
    before = assignment(["aa-1", "bb-1", "cc-1"])
    after = assignment(["aa-1", "bb-2", "cc-1"])
    assert {shard: worker.replace("bb-2", "bb-1") for shard, worker in after.items()} == before


@pytest.mark.parametrize("workers", [1, 2, 4, 5, 12, 32])
@pytest.mark.parametrize("readers", [1, 3])
def test_every_shard_has_an_owner_and_a_reader_of_a_broker_has_fewer(workers, readers):
    names = [f"{number}-1" for number in range(workers)]
    owners = list(assignment(names, names[:readers]).values())
    assert len(owners) == 32
    if workers > readers:
        assert max(map(owners.count, names[:readers])) < max(map(owners.count, names[readers:]))
