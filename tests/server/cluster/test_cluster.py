"""Three real NATS servers, a real broker and real workers, of which some are killed."""

import json
import signal
import threading
import time
from functools import partial

import pylsl
import pytest
from playwright.sync_api import expect

from tests.conftest import program
from tests.support.cluster import Nats, gauge, sharing
from tests.support.processes import ultradian, unique, wait_until
from tests.support.updates import START, eeg_messages, noise

SUBJECTS = [f"cage{number}" for number in range(8)]
SETTINGS = (
    '[defaults]\nspecies = "mouse"\nno_data_after = "1h"\n[[alerts]]\nname = "theta"\nwhen = "ratio.ratio > 1.3"\n'
)


class Rack(threading.Thread):
    """Sends each subject a second of EEG five times a second, and keeps what it sent."""

    def __init__(self, broker):
        super().__init__(daemon=True)
        self.sent = []
        self.stopping = threading.Event()
        self._client = broker.client()

    def run(self):
        for second in range(3000):
            if self.stopping.wait(0.2):
                break
            for number, name in enumerate(SUBJECTS):
                self._send(*eeg_messages(name, noise(1, seed=8 * second + number), start=START + second)[0])
        for name in SUBJECTS:
            self._send(f"{name}/end", {})

    def _send(self, topic, payload):
        self.sent.append((topic, payload))
        self._client.publish(f"ultradian/{topic}", json.dumps(payload), 1)


def seqs(worker):
    return {name: len(worker.updates(name, kind="ratio")) for name in SUBJECTS}


def all_go_on(worker, rack, what):
    """Waits for every subject's window from after this moment, and tells how long that took."""
    began = time.monotonic()
    windows = len(rack.sent) // len(SUBJECTS) // 4
    wait_until(lambda: min(seqs(worker).values()) > windows, f"every subject after {what}", 90)
    print(f"{what}: every subject is live again after {time.monotonic() - began:.1f} s")


def partner_of(first, start):
    """A second worker that has some of the subjects. Workers' names are random, and a few give one worker them all."""
    for _ in range(5):
        second = start()
        wait_until(partial(sharing, first, second), "the second worker's share")
        wait_until(partial(have_all_subjects, first, second), "every subject to be taken up")
        if 0 < gauge(second, "subjects") < len(SUBJECTS):
            break
        second.stop()
    return second


def have_all_subjects(*workers):
    return sum(gauge(worker, "subjects") for worker in workers) == len(SUBJECTS)


def heard_until_closed(client):
    heard = []
    with pytest.raises(Exception, match="close frame"):
        while True:
            heard.append(json.loads(client.recv(30)))
    return heard


@pytest.mark.usefixtures("new_interpreters")
def test_lost_workers_and_a_lost_server_change_no_update(serve, broker, tmp_path):
    with Nats(program("nats-server"), tmp_path, 3) as cluster:
        config = broker.config + cluster.config() + SETTINGS
        rack = Rack(broker)
        first = serve(config)
        rack.start()
        all_go_on(first, rack, "the start")

        second = partner_of(first, partial(serve, config))
        all_go_on(second, rack, "adding a worker")
        assert 0 < gauge(second, "subjects") < len(SUBJECTS)

        with first.websocket("subject=cage0&after=0") as client:
            heard = [json.loads(client.recv(30))]
            first.kill()  # it reads the broker, too
            heard += heard_until_closed(client)
        with second.websocket(f"subject=cage0&after={heard[-1]['seq']}") as resumed:
            all_go_on(second, rack, "killing a worker")
            first.start()
            wait_until(lambda: sharing(first, second), "the first worker's return")

            second.process.send_signal(signal.SIGSTOP)  # which now reads the broker
            try:
                all_go_on(first, rack, "pausing a worker")
                assert gauge(first, "shards") > 18
            finally:
                second.process.send_signal(signal.SIGCONT)
            wait_until(lambda: "Lost the lease" in second.log() and sharing(first, second), "the second's return")

            cluster.kill(cluster.stream_info("ultradian-journal").cluster.leader)
            all_go_on(second, rack, "killing the leading NATS server")
            rack.stopping.set()
            rack.join()
            found = {name: second.finished(name) for name in SUBJECTS}
            while len(heard) < len(found["cage0"]):
                heard.append(json.loads(resumed.recv(30)))
        assert heard == found["cage0"]
        assert {name: first.finished(name) for name in SUBJECTS} == found
        for worker in (first, second):
            worker.stop()

    single = serve(broker.config + SETTINGS)
    broker.publish(rack.sent)
    assert found == {name: single.finished(name) for name in SUBJECTS}
    kinds = {update["kind"] for updates in found.values() for update in updates}
    assert kinds >= {"ratio", "burst", "fractal", "stage", "propensity", "alert"}
    assert "gap" not in kinds


def test_a_moved_store_goes_on_and_either_worker_acts_for_every_subject(serve, broker, tmp_path):
    settings = SETTINGS.replace("1.3", "0")
    halves = [[], []]
    for number, name in enumerate(SUBJECTS):
        messages = eeg_messages(name, noise(80, seed=number), size=512)
        halves = [halves[0] + messages[:10], halves[1] + messages[10:]]
    single = serve(broker.config + settings)
    broker.publish(halves[0])
    wait_until(lambda: set(seqs(single).values()) == {10}, "the first half")
    before = {name: single.updates(name) for name in SUBJECTS}
    with Nats(program("nats-server"), tmp_path, 1) as cluster:
        (tmp_path / "cluster.toml").write_text(config := broker.config + cluster.config() + settings)
        move = ("migrate", tmp_path / "cluster.toml", "--data", single.data)
        assert "another service is using" in ultradian(*move, status=2).stderr
        single.stop()
        broker.publish(halves[1])  # the broker keeps these for the store's session
        ultradian(*move)
        first = serve(config)
        workers = first, partner_of(first, partial(serve, config))
        wait_until(lambda: set(seqs(workers[1]).values()) == {20}, "the second half")
        for name in SUBJECTS:
            after = workers[1].updates(name)
            assert after[: len(before[name])] == before[name]
            assert len({update["session"] for update in after}) == 1
            assert "gap" not in {update["kind"] for update in after}

        one, other = workers
        assert 0 < gauge(one, "subjects") < len(SUBJECTS)
        assert [subject["subject"] for subject in one.get("/api/subjects")] == SUBJECTS
        alerts = one.get("/api/alerts")
        for alert, name in zip(alerts, SUBJECTS, strict=True):
            assert one.http.post(f"/api/alerts/{alert['id']}/ack").json()["state"] == "acknowledged"
            assert one.http.post(f"/api/subjects/{name}/notes", json={"text": "fed"}).json()["subject"] == name
            assert len(one.get(f"/api/subjects/{name}/raw")["traces"][0]["values"]) == 1280
            correction = {"start": 8, "end": 12, "stage": "REM"}
            other.http.post(f"/api/subjects/{name}/corrections", json=correction).raise_for_status()
            assert other.get(f"/api/subjects/{name}/summary")["corrected_epochs"] == 1
            assert None not in one.get(f"/api/subjects/{name}/raw", start=30, end=50)["traces"][0]["values"]
        for worker, name in zip(workers, ("cage0", "cage1"), strict=True):
            worker.http.post("/api/silences", json={"duration_s": 600, "subject": name}).raise_for_status()
        wait_until(lambda: len(one.get("/api/silences")) == len(other.get("/api/silences")) == 2, "the silences")
        seen = sorted((alert["subject"], alert["state"], alert["silenced"]) for alert in other.get("/api/alerts"))
        assert seen == [(name, "acknowledged", name in ("cage0", "cage1")) for name in SUBJECTS]
        assert one.http.post("/api/subjects/nobody/end").status_code == 404
        one.stop()
        assert [other.http.post(f"/api/subjects/{name}/end").status_code for name in SUBJECTS] == [200] * 8
        assert other.http.post("/api/subjects/cage0/end").status_code == 409
        for name in SUBJECTS:
            epochs = other.get(f"/api/subjects/{name}/hypnogram")["epochs"]
            assert [(row["start"], row["stage"]) for row in epochs if row["source"] == "correction"] == [(8, "REM")]
        assert other.http.get("/api/subjects/cage0/download", params={"format": "edf"}).content[:8] == b"0       "
        other.stop()
        assert "already" in ultradian(*move, status=2).stderr


def test_two_workers_read_an_lsl_stream_once_call_a_webhook_once_and_both_show_it(serve, hook, page, tmp_path):
    name = unique("amp")
    with Nats(program("nats-server"), tmp_path, 1) as cluster:
        config = (
            f'{cluster.config()}{SETTINGS.replace("1.3", "0")}[[webhooks]]\nurl = "{hook.url}"\nold_data = true\n'
            f'[lsl]\ndiscover = false\n[subjects.bed]\neeg = {{ lsl = "{name}", unit = "uV" }}\n'
        )
        workers = serve(config), serve(config)
        wait_until(lambda: sharing(*workers), "both workers' shares")
        outlet = pylsl.StreamOutlet(pylsl.StreamInfo(name, "EEG", 1, 128, "float32", name))
        assert outlet.wait_for_consumers(30)
        outlet.push_chunk(noise(40).astype("f4"), pylsl.local_clock())
        wait_until(
            lambda: hook.taken and all(len(w.updates("bed", kind="ratio")) == 10 for w in workers), "the windows"
        )
        assert [worker.log().count("Reading LSL stream") for worker in workers] == [1, 0]
        for worker in workers:
            page.goto(worker.url)
            expect(page.locator(".alert")).to_contain_text("theta")
            page.locator(".tile").click()
            expect(page.locator(".uplot").first).to_be_visible()
        page.goto("about:blank")
        for worker in workers:
            worker.stop()
        assert [json.loads(body)["name"] for _, body in hook.taken] == ["theta"]


def test_a_lost_worker_is_an_alert_until_it_is_back(serve, tmp_path):
    with Nats(program("nats-server"), tmp_path, 1) as cluster:
        config = f"{cluster.config()}workers = 2\n"
        lost = serve(config)
        left = serve(config)
        wait_until(lambda: sharing(lost, left) and not left.get("/api/alerts"), "both workers' shares")
        lost.kill()
        (alert,) = wait_until(lambda: left.get("/api/alerts"), "the alert")
        assert (alert["subject"], alert["name"], alert["message"]) == (
            "(service)",
            "worker-lost",
            "1 of 2 workers run.",
        )
        lost.start()
        wait_until(lambda: not left.get("/api/alerts"), "its end")
        for worker in (lost, left):
            worker.stop()


def test_without_a_majority_of_servers_the_worker_is_unhealthy_and_pages(serve, broker, hook, tmp_path):
    def paged():
        return [(alert["name"], alert["state"]) for alert in (json.loads(body) for _, body in hook.taken)]

    with Nats(program("nats-server"), tmp_path, 3) as cluster:
        only_the_first = f'[nats]\nservers = ["{cluster.servers[0]}"]\n'  # so that it stays connected
        quiet = '[defaults]\nno_data_after = "1h"\n[limits]\nmin_free_mb = 0\n'
        worker = serve(f'{broker.config}{only_the_first}{quiet}[[webhooks]]\nurl = "{hook.url}"\n')
        wait_until(lambda: sharing(worker), "its shards")
        cluster.kill("n1")
        cluster.kill("n2")
        broker.publish(eeg_messages("a", noise(8)))
        wait_until(lambda: ("nats-lost", "firing") in paged(), "the page")
        assert worker.health() == 503
        assert "nats-lost" in [alert["name"] for alert in worker.get("/api/alerts")]
        cluster.start_node("n1")
        wait_until(lambda: ("nats-lost", "resolved") in paged() and worker.health() == 200, "the end", 120)
        wait_until(lambda: len(worker.updates("a", kind="ratio")) == 2, "what the broker kept")
        worker.stop()
