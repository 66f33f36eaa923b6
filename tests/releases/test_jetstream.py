"""Today's worker goes on with the JetStream journal and inbox of a release's worker."""

from contextlib import closing

from tests.conftest import program
from tests.releases import laboratory, surface
from tests.releases.old_store import (
    Served,
    assert_alerts_whole,
    assert_history_kept,
    assert_same_values,
    finish,
    new_service,
    running,
    send,
    wait_for_stages,
)
from tests.support.cluster import Nats
from tests.support.processes import ultradian, wait_until
from tests.support.releases import TODAY
from ultradian.server.journal.sqlite.journal import SqliteJournal

ANY_SIZE = -1


def limit_journal_messages(cluster, size):
    async def update(jetstream):
        stream = await jetstream.stream_info("ultradian-journal")
        await jetstream.update_stream(stream.config, max_msg_size=size)

    cluster.with_jetstream(update)


def has_reached(service, messages):
    """A worker's receipt says only that a packet is in the inbox."""
    for name, topic, kind in (("bed1", "stage", "stage"), ("wrist1", "counts", "activity"), ("cage1", "eeg", "ratio")):
        last = [payload for own, payload in messages if own == f"{name}/{topic}"][-1]
        subject = service.subject(name)
        if not subject or kind not in subject["latest"]:
            return False
        if subject["session"]["start"] + subject["latest"][kind]["t"] < last["t"] + last.get("duration", 8):
            return False
    return True


def inputs_in(folder):
    """It is opened as a service of its own would, and so must be whole."""
    with closing(SqliteJournal(folder)) as journal:
        return {name: list(journal.inputs(name)) for name in laboratory.MEASURED}


def surface_of(worker):
    """What the check of a lone service cannot see: a worker's metrics, and the variables for NATS."""
    variables = {fact: required for fact, required in surface.looked_up(worker.folder).items() if "_NATS_" in fact}
    return surface.metrics(worker) | variables


def test_the_journal_and_what_waits_in_the_inbox_are_taken_up(release, models, undisturbed, broker, tmp_path):
    with Nats(program("nats-server"), tmp_path, 1) as cluster:
        config = broker.config + cluster.config() + laboratory.CONFIG
        old = new_service(tmp_path / "old", config, models, surface.spied(release, tmp_path / "old"))
        with running(old):
            messages = [*laboratory.earlier_sessions(), *laboratory.before_upgrade()]
            send(broker, messages)
            wait_until(lambda: has_reached(old, messages), "the release's updates")
            wait_for_stages(old)
            before = Served.by(old, laboratory.MEASURED)
            promised = surface_of(old)
            limit_journal_messages(cluster, 1)  # so the next packets get no further than the inbox
            send(broker, laboratory.after_upgrade())
            assert old.updates("wrist1") == before.updates["wrist1"]
            old.kill()
        limit_journal_messages(cluster, ANY_SIZE)
        cluster.with_jetstream(lambda jetstream: jetstream.purge_stream("KV_ultradian-leases"))  # saves their 6 s

        new = new_service(tmp_path / "new", config, models, surface.spied(TODAY, tmp_path / "new"))
        new.data = old.data  # the release's replica
        with running(new):
            wait_until(lambda: has_reached(new, laboratory.after_upgrade()), "the updates of the inbox")
            after = finish(new, broker)
            offered = surface_of(new)
        ultradian("fetch", new.folder / "config.toml", "--data", tmp_path / "fetched")

    assert inputs_in(tmp_path / "fetched") == inputs_in(new.data)
    assert_history_kept(before, after)
    assert_same_values(after, undisturbed)
    for updates in after.updates.values():
        assert_alerts_whole(updates)
    assert {"metric > ultradian_shards", "environment > ULTRADIAN_NATS_TOKEN > is read"} <= promised.keys()
    assert surface.broken_promises(promised, offered) == []
