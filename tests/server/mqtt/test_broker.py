"""Brokers that deny, downgrade, restart or are replaced: a real mosquitto, and plain paho clients."""

import json
import os
import shutil
import signal
import subprocess

import paho.mqtt.client as paho
import pytest

from tests.conftest import program
from tests.support.network import Relay
from tests.support.processes import Mosquitto, ServiceProcess, free_port, ultradian, wait_until
from tests.support.updates import START

QUIET = '[defaults]\nno_data_after = "1h"\n[limits]\nmin_free_mb = 0\n'
RULE = '[[alerts]]\nname = "rem"\nwhen = "stage.stage == REM"\n'
MONITOR = {"ULTRADIAN_MQTT_USERNAME": "monitor"}


def stage(subject, epoch=0, name="N2"):
    return f"{subject}/stage", {"t": START + 30 * epoch, "duration": 30, "stage": name}


def firing(service):
    return {alert["name"]: alert for alert in service.get("/api/alerts") if alert["subject"] == "(service)"}


def subjects(service):
    return sorted(subject["subject"] for subject in service.get("/api/subjects"))


def listen(broker, topic):
    heard = []
    subscribed = []
    client = broker.client()
    client.on_message = lambda _client, _data, message: heard.append(message)
    client.on_subscribe = lambda *_: subscribed.append(True)
    client.subscribe(topic, 1)
    wait_until(lambda: subscribed, "the subscription")
    return heard


def states(heard):
    return [alert["state"] for alert in (json.loads(message.payload) for message in heard) if alert["name"] == "rem"]


class Guarded(Mosquitto):
    """Anonymous clients may do anything, and the account `monitor` what its rules say."""

    def __init__(self, folder, *rules):
        self._acl = folder / "acl"
        self._write(rules)
        super().__init__(program("mosquitto"), folder, f"acl_file {self._acl}\n")

    def _write(self, rules):
        self._acl.write_text("topic readwrite #\nuser monitor\n" + "".join(f"topic {rule}\n" for rule in rules))

    def allow(self, *rules):
        self._write(rules)
        self.process.send_signal(signal.SIGHUP)


@pytest.fixture
def start(tmp_path):
    """Like `serve`, for a service that need not become healthy."""
    started = []

    def start(config, **options):
        started.append(ServiceProcess(tmp_path / f"monitor{len(started)}", config, **options))
        return started[-1].start(healthy=False)

    yield start
    for service in started:
        service.stop()
        assert "Traceback" not in service.log()


def test_denied_reading_and_publishing_are_found_and_so_is_their_repair(tmp_path, start):
    with Guarded(tmp_path, "write ultradian/#") as broker:
        heard = listen(broker, "ultradian-updates/+/alert")
        service = start(f'{broker.config}publish = "alerts"\n{QUIET}{RULE}', env=MONITOR)
        wait_until(lambda: {"broker-lost", "mqtt-publish-denied"} <= set(firing(service)), "both alerts")
        wait_until(lambda: "ACL" in service.http.get("/healthz").text, "the cause")
        assert service.health() == 503

        broker.allow("readwrite ultradian/#", "write ultradian-updates/b/#")
        wait_until(lambda: service.health() == 200, "the new rules to be noticed")
        broker.publish([stage("a", 0, "REM"), stage("a", 1), stage("b", 0, "REM")])
        wait_until(lambda: states(heard) == ["firing"], "b's alert to pass those that are refused")

        broker.allow("readwrite ultradian/#", "write ultradian-updates/#")
        wait_until(lambda: not firing(service), "all to be well", 90)
        wait_until(lambda: len(states(heard)) == 3, "the alerts that were kept")
        assert states(m for m in heard if m.topic == "ultradian-updates/a/alert") == ["firing", "resolved"]
        assert (subjects(service), service.problems()) == (["a", "b"], [])


@pytest.mark.parametrize("only_311", [False, True])
def test_an_account_that_may_only_read_is_healthy_and_data_prove_it(tmp_path, serve, only_311):
    with Guarded(tmp_path, "read ultradian/#") as broker, Relay(broker.port, only_311) as relay:
        service = serve(f'{relay.config}publish = "alerts"\n{QUIET}', env=MONITOR)
        publishing = "mqtt-publish-unverified" if only_311 else "mqtt-publish-denied"
        wait_until(lambda: set(firing(service)) >= {"mqtt-read-unverified", publishing}, "the warnings")
        assert (service.health(), firing(service)["mqtt-read-unverified"]["severity"]) == (200, "warning")
        broker.publish([stage("a")])
        wait_until(lambda: set(firing(service)) == {publishing} and subjects(service) == ["a"], "the proof")
        if not only_311:
            replay = ("replay", "--to", broker.url, "--subject", "x", "--duration", "2")
            assert "ACL" in ultradian(*replay, status=2, env=service_environment()).stderr


def service_environment(**more):
    return os.environ | MONITOR | more


def test_one_denied_subject_is_named_and_probes_show_nowhere(tmp_path, serve):
    with Guarded(tmp_path, "write ultradian/#", "read ultradian/a/#") as broker:
        other = serve(broker.config + QUIET)
        service = serve(f'{broker.config}subjects = ["a", "b"]\n{QUIET}', env=MONITOR)
        alert = wait_until(lambda: firing(service).get("mqtt-read-denied"), "the alert")
        assert "ultradian/b/#" in alert["message"]
        assert "ultradian/a/#" not in alert["message"]
        assert service.health() == 200
        assert firing(other) == {}
        for monitor in (service, other):
            assert (subjects(monitor), monitor.problems()) == ([], [])


@pytest.mark.parametrize("only_311", [False, True])
def test_a_broker_that_grants_qos_0(tmp_path, start, only_311):
    with Mosquitto(program("mosquitto"), tmp_path, "max_qos 0\n") as broker, Relay(broker.port, only_311) as relay:
        heard = listen(broker, "ultradian-updates/#")
        service = start(f'{relay.config}publish = "alerts"\n{QUIET}{RULE}')
        assert wait_until(lambda: firing(service).get("mqtt-qos-0"), "the alert")["severity"] == "critical"
        topic, body = stage("a", 0, "REM")
        broker.client().publish(f"ultradian/{topic}", json.dumps(body))
        wait_until(lambda: states(heard) == ["firing"], "input and alerts to go on")
        assert service.log().count("Subscribed to") == 1


def test_restarts_of_the_broker_are_no_takeover_but_a_copy_of_the_store_is(broker, serve, tmp_path):
    service = serve(broker.config + QUIET)
    service.stop()
    copy = ServiceProcess(tmp_path / "copy", broker.config + QUIET)
    shutil.copytree(service.data, copy.data)
    service.start()
    for restarts in range(1, 6):
        broker.stop()
        broker.start()
        wait_until(lambda n=restarts: service.log().count("Subscribed to") == 2 + n, "the subscription")
    assert "mqtt-takeover" not in service.log()
    try:
        copy.start(healthy=False)
        for monitor in (service, copy):
            alert = wait_until(lambda m=monitor: firing(m).get("mqtt-takeover"), "the alert")
            assert alert["severity"] == "critical"
            assert "ultradian identity --new" in alert["message"]
    finally:
        copy.stop()


def test_earlier_subscriptions_are_dropped_and_what_they_brought_is_left_out(tmp_path, serve):
    log = tmp_path / "broker.log"
    with Mosquitto(program("mosquitto"), tmp_path, f"log_type all\nlog_dest file {log}\n") as broker:
        service = serve(broker.config + QUIET)
        service.stop()
        # As for a session that was made with no list kept, the store does not know of this subscription.
        client_id = next(word for word in log.read_text().split() if word.startswith("ultradian-"))
        subscribe_as(client_id, broker, "lab/+/imu")

        def send(epoch):
            broker.client().publish("lab/c/imu", b"{}", qos=1).wait_for_publish(30)
            broker.publish([stage("b", epoch), stage("b", epoch + 1), stage("a", epoch), stage("a", epoch + 1)])

        send(0)
        service.configure(f'{broker.config}subjects = ["a"]\n{QUIET}')
        service.start()
        wait_until(lambda: f"{client_id} lab/+/imu" in log.read_text(), "the broker to be told")
        send(2)
        wait_until(lambda: len(service.updates("a", kind="stage")) == 4, "a's data")
        assert subjects(service) == ["a"]
        assert [problem["count"] for problem in service.get("/api/status")["problems"]] == [1, 1]
        sent = [line for line in log.read_text().splitlines() if f"Sending PUBLISH to {client_id}" in line]
        assert [sum(topic in line for line in sent) for topic in ("b/stage", "lab/c/imu")] == [2, 1]


def subscribe_as(client_id, broker, topic):
    client = paho.Client(paho.CallbackAPIVersion.VERSION2, client_id, clean_session=False)
    client.on_subscribe = lambda *_: client.disconnect()
    client.connect("127.0.0.1", broker.port)
    client.subscribe(topic, 1)
    client.loop_forever()


def test_alerts_outlast_a_replaced_broker_and_a_killed_service(tmp_path, serve):
    brokers = []
    for name in "abc":
        (tmp_path / name).mkdir()
        brokers.append(Mosquitto(program("mosquitto"), tmp_path / name))
    with brokers[0] as first, brokers[1] as second, brokers[2] as third, Relay(first.port) as relay:
        heard = [listen(broker, "ultradian-updates/a/alert") for broker in brokers]
        service = serve(f'{relay.config}publish = "alerts"\n{QUIET}{RULE}')
        relay.swallow = b"ultradian-updates/a/alert"
        first.publish([stage("a", 0, "REM"), stage("a", 1)])
        wait_until(lambda: relay.has_swallowed, "the alert to be in flight")
        relay.swallow = None
        relay.has_swallowed = False
        relay.target = second.port
        first.stop()
        wait_until(lambda: states(heard[1]) == ["firing", "resolved"], "both alerts, in order")

        relay.swallow = b"ultradian-updates/a/alert"
        second.publish([stage("a", 2, "REM")])
        wait_until(lambda: relay.has_swallowed, "the next alert to be in flight")
        service.kill()
        relay.swallow = None
        relay.target = third.port
        service.start()
        third.publish([stage("a", 3)])
        wait_until(lambda: states(heard[2])[-2:] == ["firing", "resolved"], "the alert from before the kill")
        assert heard[0] == []
        assert len(heard[2]) < 4  # only the last before the kill may come twice


def test_a_client_certificate(tmp_path, serve):
    for name in ("broker", "client"):
        command = f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN={name}"
        files = f"-keyout {name}.key -out {name}.pem -addext subjectAltName=IP:127.0.0.1"
        subprocess.run([program("openssl"), *command.split(), *files.split()], cwd=tmp_path, check=True)
    port = free_port()
    url = f"mqtts://127.0.0.1:{port}"
    tls = (
        f"listener {port} 127.0.0.1\nrequire_certificate true\ncafile {tmp_path}/client.pem\n"
        f"certfile {tmp_path}/broker.pem\nkeyfile {tmp_path}/broker.key\n"
    )
    with Mosquitto(program("mosquitto"), tmp_path, tls) as broker:
        files = 'ca_file = "../broker.pem"\ncert_file = "../client.pem"\nkey_file = "../client.key"\n'
        service = serve(f'[mqtt]\nurl = "{url}"\n{files}{QUIET}')
        topic, body = stage("bed7")
        broker.publish([(topic, body | {"padding": "x" * 100_000}), ("(probe)/end", {})], retain=True)
        wait_until(lambda: subjects(service) == ["bed7"], "data over TLS")

        streams = ("streams", service.folder / "config.toml", "--wait", "1")
        paths = {"CA": "broker.pem", "CERT": "client.pem", "KEY": "client.key"}
        env = service_environment(**{f"ULTRADIAN_MQTT_{key}_FILE": str(tmp_path / name) for key, name in paths.items()})
        found = ultradian(*streams, env=env).stdout
        assert "bed7" in found
        assert "probe" not in found
        env["ULTRADIAN_MQTT_KEY_FILE"] = str(tmp_path / "broker.key")
        assert "cannot load the client certificate" in ultradian(*streams, status=2, env=env).stderr
