"""While nothing can be stored: what is refused, what goes on, and what a crash then costs."""

import json
import resource
from contextlib import closing

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.bench import Bench
from tests.support.processes import wait_until
from tests.support.updates import START, alerts, eeg_messages, eeg_packets, field, noise
from ultradian.server.journal.records import Batch, JournalError, StoredInput, StoredSession, StoredUpdate
from ultradian.server.journal.sqlite.journal import SqliteJournal
from ultradian.server.journal.store import Store

X = noise(200).round(2)
CONFIG = '[defaults]\nstages = "given"\nno_data_after = "1h"\n[limits]\nmin_free_mb = 0\n'


def set_room(service, size_bytes):
    resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (size_bytes, resource.RLIM_INFINITY))


def no_room(_batch):
    raise JournalError("cannot write the journal: the disk is full")


@pytest.mark.parametrize("room_bytes", [20_000, 0])
def test_actions_are_refused_charts_go_on_and_no_seq_is_given_twice(broker, serve, room_bytes):
    service = serve(f'{broker.config}{CONFIG}[[alerts]]\nname = "on"\nwhen = "ratio.delta > 0"\n')
    messages = eeg_messages("a", X)
    broker.publish(messages[:100])
    wait_until(
        lambda: len(service.updates("a", kind="fractal")) == 3 and service.updates("a", kind="ratio")[24:], "data"
    )
    (alert,) = service.get("/api/alerts")
    set_room(service, room_bytes)
    actions = {
        "/api/subjects/a/notes": {"text": "Lights off"},  # this is the first to find the disk full
        "/api/subjects/a/stages": {"stage": "N2"},
        "/api/subjects/a/end": {},
        f"/api/alerts/{alert['id']}/ack": {},
        "/api/silences": {"duration_s": 60},
    }
    for path, body in actions.items():
        answer = service.http.post(path, json=body)
        assert (answer.status_code, "cannot write" in answer.text) == (503, True), path

    sender = broker.client()
    for topic, body in [*messages[100:], *eeg_messages("new", X[:1024])]:  # at QoS 0, as LSL, these never come again
        sender.publish(f"ultradian/{topic}", json.dumps(body), qos=0)
    wait_until(lambda: service.updates("new")[1:] and service.updates("a", kind="fractal")[5:], "monitoring to go on")
    wait_until(lambda: service.get("/api/alerts")[1:], "the alarm")
    wait_until(lambda: service.updates("a", kind="ratio")[49:], "the last window")
    assert field(service.get("/api/subjects/a/chart")["updates"]["ratio"], "ratio", "t") == list(range(4, 201, 4))
    assert service.get("/api/subjects/a/spectrogram")["t"] == list(range(30, 181, 30))
    assert service.get("/api/subjects/a/raw")["traces"][0]["values"] == X[-1280:, 0].tolist()
    assert service.get("/api/subjects/new/chart")["end"] == 8
    assert (service.updates("a", kind=["note", "stage"]), service.get("/api/silences")) == ([], [])

    served = {name: {update["seq"]: update for update in service.updates(name)} for name in ("a", "new")}
    served_ids = {alert["id"] for alert in service.get("/api/alerts")}
    service.kill()
    service.start()
    service.http.post("/api/subjects/a/notes", json={"text": "Room again"}).raise_for_status()
    broker.publish(
        [*eeg_messages("a", -X, start=START + 300), *eeg_messages("new", -X), ("a/end", {}), ("new/end", {})]
    )
    for name in ("a", "new") if room_bytes else ("a",):  # with no room at all, a subject never stored leaves no trace
        updates = service.finished(name)
        assert all(served[name].get(update["seq"], update) == update for update in updates)
        assert ("updates-lost", "firing") in alerts(updates)
    service.finished("new")
    assert served_ids & {alert["id"] for alert in service.get("/api/alerts")} == set()


@pytest.mark.parametrize("comes_again", [True, False])
def test_what_the_broker_sends_again_keeps_its_seq_and_other_data_do_not_get_it(tmp_path, comes_again):
    packets = eeg_packets(X, size=512)

    def deliver(bench, first, stop, **options):
        for number in range(first, stop):
            bench.deliver("a", [packets[number]], dedup_key=(number + 1) << 32, **options)
        bench.work_off()

    with Bench(tmp_path) as bench:
        deliver(bench, 0, 10)
        bench.journal.commit = no_room
        deliver(bench, 10, 30)
        served = [update for update in bench.published if update["subject"] == "a"]
    with Bench(tmp_path) as bench:
        if comes_again:
            deliver(bench, 10, 30, redelivered=True)
        deliver(bench, 30, 50)
        stored = bench.stored("a")
    assert [update for update in stored if update["seq"] <= len(served) and update not in served] == []
    assert (stored[: len(served)] == served) == comes_again
    assert alerts(stored) == ([] if comes_again else [("updates-lost", "firing")])


@settings(max_examples=20)
@given(st.lists(st.sampled_from(["ratio", "stage"]), min_size=1, max_size=12), st.data())
def test_readers_see_the_same_wherever_the_disk_filled(tmp_path_factory, kinds, data):
    batches = [
        Batch(
            inputs=[StoredInput("a", seq, 0.0, {"ratio": "eeg"}.get(kind, kind), None, b"x")],
            updates=[StoredUpdate("a", seq, kind, float(seq), "{}")],
            sessions=[StoredSession("a", str(seq // 4), 0.0, seq // 4, 1, seq % 4 == 3, b"", b"")],
            spectra=[("a", seq, float(seq), b"")],
        )
        for seq, kind in enumerate(kinds, 1)
    ]
    stored_count = data.draw(st.integers(0, len(kinds)))
    seqs = data.draw(st.lists(st.integers(1, 13), min_size=1, max_size=3))
    count = data.draw(st.integers(1, 5))
    folder = tmp_path_factory.mktemp("stores")
    with closing(SqliteJournal(folder / "a")) as whole, closing(SqliteJournal(folder / "b")) as part:
        store = Store(part)
        for number, batch in enumerate(batches):
            whole.commit(batch)
            if number == stored_count:
                part.commit = no_room
            store.commit(batch, [])
        questions = [
            ("sessions",),
            ("updates", seqs[0], [], count),
            ("updates", seqs[0], ["stage", "ratio"], count),
            ("first_after", "ratio", seqs, count),
            ("latest", "stage", seqs[0]),
            ("latest",),
            ("spectra", seqs, count),
            ("recent_inputs", "eeg", count),
        ]
        for name, *arguments in questions:
            ours, theirs = (getattr(reader, name)("a", *arguments) for reader in (store, whole))
            assert list(ours or ()) == list(theirs or ()), name
