"""Reloading, archiving and deleting on workers, with a real NATS server and a real broker."""

import asyncio
import itertools
import json

import nats
from nats.js.errors import NotFoundError

from tests.conftest import program
from tests.server.admin.test_erasing import traces
from tests.support.cluster import Nats, gauge, sharing
from tests.support.processes import wait_until
from tests.support.updates import START, eeg_messages, noise
from ultradian.server.admin import deleting
from ultradian.server.cluster.jetstream import erasure, replacements
from ultradian.server.cluster.jetstream.shards import shard_of

NAMES = (f"participant{number:04}" for number in itertools.count())
FIRST, SECOND, KEPT = itertools.islice((name for name in NAMES if shard_of(name) == 3), 3)
VALUES = {name: noise(60, seed=seed) for seed, name in enumerate((FIRST, SECOND, KEPT, "elsewhere"))}
SETTINGS = '[defaults]\nstages = "given"\nno_data_after = "1h"\n[[alerts]]\nname = "high"\nwhen = "ratio.ratio > 1.1"\n'


def needles(name):
    return [name.encode(), *(VALUES[name][at].tobytes() for at in range(0, 60 * 128, 128))]


def in_streams(cluster, name):
    """How many of the messages in JetStream hold anything of a subject, by a client with none of our code."""

    async def search():
        client = await nats.connect(cluster.servers)
        js = client.jetstream()
        found = 0
        for stream in ("ultradian-journal", "ultradian-raw", "ultradian-inbox"):
            for offset in range(1, (await js.stream_info(stream)).state.last_seq + 1):
                try:
                    message = await js.get_msg(stream, offset)
                except NotFoundError:
                    continue
                found += any(needle in (message.data or b"") for needle in needles(name))
        await client.close()
        return found

    return asyncio.run(search())


def windows(worker):
    return {len(worker.service.engine.journal.updates(name, kinds=["ratio"])) for name in VALUES}


def everything(worker):
    """With the offsets by which webhooks know where they are."""
    journal = worker.service.engine.journal
    rows = {
        name: (list(journal.inputs(name)), journal.updates(name), journal.sessions(name), journal.checkpoint(name))
        for name in (KEPT, "elsewhere")
    }
    return rows, [(offset, alert) for offset, alert in journal.alerts(limit=1000) if alert.subject in rows]


def test_workers_reload_together_and_a_deleted_subject_leaves_every_stream_and_replica(
    monitor, broker, no_wait, monkeypatch, tmp_path
):
    for module in (erasure, replacements):
        monkeypatch.setattr(module, "BUCKET_OFFSETS", 16)
    monkeypatch.setattr(deleting, "_RETRY_S", 0.1)
    with Nats(program("nats-server"), tmp_path, 1, max_payload="32KB") as cluster:  # so that much takes several parts
        config = broker.config + cluster.config() + SETTINGS
        one, away = monitor(config), monitor(config)
        wait_until(lambda: sharing(one, away), "both workers' shares")

        edited = f'{config}[subjects.{KEPT}]\ngroup = "kept"\n[limits]\nmin_free_mb = 0\n'
        away.configure(f"{edited}[sever]\n")
        refusal = one.reload(edited)
        assert (refusal.status_code, refusal.json()["detail"][:7]) == (422, "worker ")
        assert one.get("/api/subjects") == []
        assert "files differ" in away.reload(f"{edited}[subjects.more]\n").json()["message"]
        assert "files differ" not in away.reload(edited).json()["message"]
        assert wait_until(lambda: one.subject(KEPT), "the new subject")["group"] == "kept"

        messages = {name: eeg_messages(name, values, size=512) for name, values in VALUES.items()}
        for first, stop in ((0, 1), (1, 2), (2, 12), (12, 15)):
            broker.publish([own[index] for index in range(first, stop) for own in messages.values()])
            wait_until(lambda stop=stop: windows(one) == windows(away) == {stop}, "the windows in both replicas")
        for name in VALUES:
            away.http.post(f"/api/subjects/{name}/archive").raise_for_status()
        last_seq = away.subject(FIRST)["seq"]
        away.stop()
        engine = one.service.engine
        wait_until(lambda: sharing(one) and all(map(engine.snapshots.get, VALUES)), "the takeover")
        engine.submit(lambda _: engine.wind_up(engine.subjects)).result(30)  # checkpoints, if the takeover made none
        before = everything(one)
        assert before[1]
        assert in_streams(cluster, FIRST) > 5

        # Tries are cut off at several points, such as between storing a replacement and erasing what it replaces.
        erase = erasure.erase_messages
        calls = itertools.count()

        async def fail_at_times(*arguments):
            if next(calls) in (1, 5, 9, 20, 45):
                raise TimeoutError
            await erase(*arguments)

        monkeypatch.setattr(erasure, "erase_messages", fail_at_times)
        for name in (FIRST, SECOND):
            one.http.post(f"/api/subjects/{name}/delete", json={"confirm": name}).raise_for_status()
            wait_until(lambda name=name: one.get(f"/api/subjects/{name}/deletion")["state"] == "erased", "the erasure")
            assert (in_streams(cluster, name), traces(one.data, *needles(name))) == (0, {})
        assert any("tried again" in problem for problem in one.problems())
        assert everything(one) == before

        broker.publish(eeg_messages(FIRST, noise(4, seed=99), start=START + 86400))
        reborn = wait_until(lambda: one.updates(FIRST), "a new subject of that name")
        assert reborn[0]["seq"] == last_seq + 1
        keeping_all = broker.config + cluster.config() + "keep_all_raw = true\n" + SETTINGS
        away.configure(edited.replace(config, keeping_all))
        for worker in (away.start(), monitor(keeping_all)):  # one that was away, and one with an empty folder
            wait_until(lambda worker=worker: not gauge(worker, "shards_fetching"), "its raw input")
            assert everything(worker) == before
            assert worker.get(f"/api/subjects/{FIRST}/updates", limit=len(reborn))["updates"] == reborn
            wait_until(lambda worker=worker: not worker.service.engine.journal.is_erasing, "its replica's erasure")
            assert traces(worker.data, *needles(FIRST)[1:], *needles(SECOND)) == {}
            assert SECOND not in json.dumps(worker.get("/api/subjects"))
        kept = wait_until(lambda: worker.subject(KEPT), "its shard's move")
        assert (kept["archived"], kept["group"]) == (True, "kept")
        for each in (worker, away, one):
            each.stop()
