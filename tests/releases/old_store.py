"""What a release leaves behind after it has run the laboratory, and the checks on whoever goes on with it."""

import json
import secrets
import shutil
import threading
from contextlib import contextmanager
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

from tests.releases import laboratory
from tests.support.processes import ServiceProcess, wait_until
from tests.support.updates import assert_same, of_kind


class Webhook(HTTPServer):
    """Keeps the alerts that it takes. A store knows a webhook by its address, so one serves all the tests."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            alert = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            is_down = self.server.is_down
            (self.server.refused if is_down else self.server.taken).append(alert)
            self.send_response(503 if is_down else 200)
            self.end_headers()

        def log_message(self, *_):
            pass

    def __init__(self):
        super().__init__(("127.0.0.1", 0), self.Handler)
        self.config = f'[[webhooks]]\nurl = "http://127.0.0.1:{self.server_port}/"\n'
        self.reset()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def reset(self):
        self.is_down = False
        self.taken = []
        self.refused = []


@dataclass(frozen=True)
class Served:
    """What a service's routes gave at one moment."""

    updates: dict  # by subject
    sessions: dict  # by subject
    alerts: list
    silences: list

    @classmethod
    def by(cls, service, subjects=laboratory.SUBJECTS):
        return cls(
            {name: service.updates(name) for name in subjects},
            {name: service.get(f"/api/subjects/{name}/sessions") for name in subjects},
            service.get("/api/alerts"),
            service.get("/api/silences"),
        )

    def alert(self, name):
        """The one unresolved alert of that name."""
        (found,) = [alert for alert in self.alerts if alert["name"] == name]
        return found


@dataclass(frozen=True)
class OldStore:
    """The release's data folders, by how it ended ("stopped" or "killed"). Tests take copies.

    Both hold the same: `served`. The webhook has taken every alert that it should but the last, which is `no-data`.
    """

    data: dict
    models: list[Path]
    config: str
    webhook: Webhook
    served: Served

    def copy(self, folder, ending, broker, env=None, mqtt_keys=""):
        """A service on a copy of the store, not yet started. `env` chooses other code than today's."""
        service = new_service(folder, broker.config + mqtt_keys + self.config, self.models, env)
        shutil.copytree(self.data[ending], service.data)
        self.webhook.reset()
        return service


def new_service(folder, config, models, env=None):
    service = ServiceProcess(folder, config, env=env)
    for model in models:
        shutil.copy(model, folder)
    return service


@contextmanager
def running(service):
    try:
        yield service.start()
    finally:
        service.stop()
    assert "Traceback" not in service.log()


def send(broker, messages):
    """Publishes, and waits for the receipt of each subject's last message."""
    token = secrets.token_hex(4)
    last = {topic.partition("/")[0]: number for number, (topic, _) in enumerate(messages)}
    messages = list(messages)
    for number in last.values():
        topic, payload = messages[number]
        messages[number] = (topic, payload | {"receipt": f"{token}/{number}"})
    receipts = set()
    subscribed = threading.Event()
    listener = broker.client()
    listener.on_message = lambda _client, _data, message: receipts.add(message.topic)
    listener.on_subscribe = lambda *_: subscribed.set()
    listener.subscribe(f"ultradian-receipts/{token}/#", 1)
    assert subscribed.wait(60)
    broker.publish(messages)
    wait_until(lambda: len(receipts) == len(last), "the receipts", 120)
    listener.disconnect()


def wait_for_stages(service):
    """Staging may follow the receipt of its EEG."""

    def is_staged():
        latest = service.subject("cage1")["latest"]
        return latest["propensity"]["t"] == latest["ratio"]["t"]

    wait_until(is_staged, "the mouse's last stage")


def post(service, path, **body):
    return service.http.post(path, json=body).raise_for_status().json()


def make_store(release, models, folder, broker, webhook):
    """Runs the laboratory on the release, up to the upgrade."""
    config = laboratory.CONFIG + webhook.config
    service = new_service(folder / "service", broker.config + config, models, release.env)
    messages = laboratory.before_upgrade()
    half = len(messages) // 2
    webhook.reset()
    with running(service):  # this first stop gives the killed store checkpoints, with input beyond them
        send(broker, [*laboratory.earlier_sessions(), *messages[:half]])

    with running(service):
        send(broker, messages[half:])
        wait_for_stages(service)
        recording = Served.by(service, ()).alert("recording")
        post(service, f"/api/alerts/{recording['id']}/ack")
        wait_until(lambda: "acknowledged" in [alert["state"] for alert in webhook.taken], "the webhook")
        post(service, "/api/silences", duration_s=86400, subject="cage1", name="recording")
        webhook.is_down = True
        send(broker, laboratory.quiet_packet(0))
        wait_until(lambda: webhook.refused, "the no-data alert")
        post(service, "/api/subjects/bed1/notes", text="Lights off, 5 µV", start=12.5)
        served = Served.by(service)
        service.kill()
    killed = shutil.copytree(service.data, folder / "killed")

    with running(service):
        assert Served.by(service) == served
    return OldStore({"killed": killed, "stopped": service.data}, models, config, webhook, served)


def run_undisturbed(release, models, folder, broker):
    """Runs the whole laboratory on the release, with no stop."""
    with running(new_service(folder, broker.config + laboratory.CONFIG, models, release.env)) as service:
        send(broker, [*laboratory.earlier_sessions(), *laboratory.before_upgrade(), *laboratory.after_upgrade()])
        return finish(service, broker)


def finish(service, broker):
    """Ends the open sessions and runs the next ones. Gives all that is then served of the measured subjects."""
    send(broker, laboratory.next_sessions())

    def have_ended():
        sessions = [service.get(f"/api/subjects/{name}/sessions") for name in laboratory.MEASURED]
        return [len(own) for own in sessions] == [1, 3, 3] and all(own[-1]["ended"] for own in sessions)

    wait_until(have_ended, "one session of the person, and three of each other subject, to have ended")
    return Served.by(service, laboratory.MEASURED)


def as_in(old, new):
    """`new` without the keys that were added since `old`."""
    if isinstance(old, dict) and isinstance(new, dict):
        return {key: as_in(old[key], value) for key, value in new.items() if key in old}
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return [as_in(*pair) for pair in zip(old, new, strict=True)]
    return new


def assert_history_kept(before, after):
    """What had been served is served unchanged, and `seq` goes on with no hole or repeat."""
    for name, updates in after.updates.items():
        assert updates[: len(before.updates[name])] == before.updates[name]
        assert [update["seq"] for update in updates] == list(range(1, len(updates) + 1))


def assert_alerts_whole(updates):
    """Of a subject whose sessions have ended: each id fired once, and then resolved once."""
    states = {}
    for alert in of_kind(updates, "alert"):
        states.setdefault(alert["id"], []).append(alert["state"])
    for alert_id, seen in states.items():
        assert seen in (["firing", "resolved"], ["firing", "acknowledged", "resolved"]), (alert_id, seen)


def assert_same_values(got, undisturbed):
    """Every kind and field that the release gives, alerts included. Later versions may add others."""
    for name, expected in undisturbed.updates.items():
        examples = {update["kind"]: update for update in expected}
        comparable = [
            as_in(examples[update["kind"]], update)
            for update in got.updates[name]
            if update["kind"] in examples
            and update.get("state") != "acknowledged"
            and update.get("condition") != "wrong_species"  # the laboratory's tones are no mouse's EEG
        ]
        assert_same(comparable, expected, tolerance=1e-9)
