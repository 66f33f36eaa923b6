"""A service whose engine dies or hangs says so, ends itself, and comes back."""

import json
import os
import socket
import subprocess
import time
from contextlib import closing

import pytest

from tests.support.processes import COMMAND, ServiceProcess, ultradian, wait_until
from tests.support.releases import edited
from tests.support.updates import START, alerts, analyse, assert_same, eeg_messages, eeg_packets, measurements, noise

X = noise(64)
FAILED_STATUS = 70
RATIO = "        if windows.partial:\n            return\n        clean"
BROKEN_RATIO = f"""
        label = windows.layout.channels[0]
        while label == "hangs":
            __import__("time").sleep(1)
        if label == "freezes":
            __import__("ctypes").PyDLL(None).sleep(1000)  # a call through PyDLL keeps the GIL, and costs no CPU time
        assert label != "raises"
{RATIO}"""
COMMIT = "        self._complete(self.batch)\n"
BROKEN_COMMIT = f'{COMMIT}        assert all(item.subject != "killer" for item in self.batch.inputs)\n'


@pytest.fixture(scope="module")
def broken(tmp_path_factory):
    """Today's code, with faults that a channel's label or a subject's name sets off."""
    return edited(tmp_path_factory.mktemp("broken"), (RATIO, BROKEN_RATIO), (COMMIT, BROKEN_COMMIT))


@pytest.fixture
def start(broken, broker, hook, tmp_path):
    config = (
        f'heartbeat_url = "{hook.url}/beat"\nheartbeat_every = 0.2\n{broker.config}[defaults]\nno_data_after = "1h"\n'
        f'[limits]\nstall = "4s"\nmin_free_mb = 0\n[[webhooks]]\nurl = "{hook.url}/alert"\n'
    )
    started = []

    def start_service(**env):
        started.append(ServiceProcess(tmp_path / "service", config, env=broken.env | env))
        return started[-1].start()

    yield start_service
    for service in started:
        service.kill()


def paged(hook):
    return alerts([json.loads(body) for path, body in hook.taken if path == "/alert"])


def labelled(subject, label):
    return [(topic, body | {"channels": [label]}) for topic, body in eeg_messages(subject, X)]


@pytest.mark.usefixtures("new_interpreters")
def test_a_hung_engine_is_reported_and_the_restart_does_without_the_measure(start, broker, hook, tmp_path):
    with closing(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)) as systemd:
        systemd.bind(f"\0{tmp_path}")
        systemd.settimeout(30)
        service = start(NOTIFY_SOCKET=f"@{tmp_path}")
        heard = set()
        while heard != {b"READY=1", b"WATCHDOG=1"}:
            heard.add(systemd.recv(100))
    wait_until(lambda: len(hook.beats) > 1, "the heartbeat")

    broker.publish([*labelled("a", "hangs"), *eeg_messages("b", X), ("b/end", {})])
    wait_until(lambda: service.health() == 503, "the stall to show")
    last_healthy = time.monotonic()
    assert "engine has not moved" in service.http.get("/healthz").text
    assert service.process.wait(60) == FAILED_STATUS
    assert max(hook.beats) < last_healthy + 1
    assert paged(hook) == [
        ("service-stalled", "firing"),
        ("service-stopped", "firing"),
        ("service-stalled", "resolved"),
    ]
    assert "ratio.py" in service.log(), "the log shows where it hung"

    service.start()
    assert_same(service.finished("b"), analyse(eeg_packets(X)))
    wait_until(lambda: len(service.updates("a", kind="stage")) == 2, "the other measures")
    assert service.updates("a", kind="ratio") == []
    told = {("service-stopped", "resolved"), ("service-restarted", "firing"), ("measure-failed", "firing")}
    wait_until(lambda: told <= set(paged(hook)), "the news")
    service.stop()


@pytest.mark.usefixtures("new_interpreters")
def test_a_dead_engine_is_reported_and_ends_the_process(start, broker, hook):
    service = start()
    broker.publish([*labelled("a", "raises"), *eeg_messages("b", X), ("b/end", {})])
    assert_same(service.finished("b"), analyse(eeg_packets(X)))
    assert [(alert["subject"], alert["name"]) for alert in service.get("/api/alerts")] == [("a", "measure-failed")]
    assert len(service.get("/api/subjects/a/sessions")) == 1
    wait_until(lambda: paged(hook) == [("measure-failed", "firing")], "the page")

    broker.publish([("killer/counts", {"t": START, "duration": 60, "count": 1})])
    wait_until(lambda: service.health() == 503, "the death to show")
    assert service.process.wait(60) == FAILED_STATUS
    assert paged(hook)[1:] == [("service-stopped", "firing")]


@pytest.mark.usefixtures("new_interpreters")
def test_code_that_never_lets_go_of_the_interpreter_ends_the_process_too(start, broker):
    service = start()
    broker.publish(labelled("a", "freezes"))
    assert service.process.wait(90) != 0
    assert "ratio.py" in service.log()


def test_run_goes_on_without_a_failed_measure_and_exits_with_1(broken, tmp_path):
    (tmp_path / "eeg.csv").write_text("raises\n" + "\n".join(map(str, X[:, 0])))
    flags = ["run", "--eeg", tmp_path / "eeg.csv", "--rate", 128, "--unit", "uV"]
    whole = [json.loads(line) for line in ultradian(*flags).stdout.splitlines()]
    command = [*COMMAND, *map(str, flags)]
    done = subprocess.run(command, env=os.environ | broken.env, capture_output=True, text=True, timeout=200)
    updates = [json.loads(line) for line in done.stdout.splitlines()]
    assert (done.returncode, alerts(updates)[0]) == (1, ("measure-failed", "firing"))
    assert "the results are incomplete" in done.stderr
    assert_same(measurements(updates), [update for update in whole if update["kind"] not in ("ratio", "burst")])
