"""Real processes on loopback: the broker, the service and the command line."""

import json
import os
import secrets
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from urllib.parse import quote

import httpx
import paho.mqtt.client as paho
from websockets.sync.client import connect

from tests.support.forks import FORKS
from ultradian.extras import find_program

COMMAND = [sys.executable, "-m", "ultradian"]
_SHORTEST_PAUSE_S = 0.05
_LONGEST_PAUSE_S = 0.25
_PAUSE_SHARE = 0.1  # of the time waited so far


def installed(name):
    """A program that a benchmark or script cannot do without."""
    return find_program(name) or sys.exit(f"{name} is not installed")


def _own_ports():
    """Below the ports that the system hands out by itself, and a thousand for each xdist worker, so none is taken."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    first = 20_000 + 1000 * (worker % 12)
    start = secrets.randbelow(1000)
    return (first + (start + step) % 1000 for step in range(100_000))


_PORTS = _own_ports()


def free_port():
    for port in _PORTS:
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise AssertionError("there is no free port")


def unique(name):
    """LSL streams are seen by the whole machine, so each test names its own."""
    return f"{name}-{secrets.token_hex(3)}"


def wait_until(check, what, timeout_s=60):
    """Checks less often as the wait grows, since each check takes CPU time from what it waits for."""
    began = time.monotonic()
    while (waited_s := time.monotonic() - began) < timeout_s:
        if result := check():
            return result
        time.sleep(min(max(_PAUSE_SHARE * waited_s, _SHORTEST_PAUSE_S), _LONGEST_PAUSE_S))
    raise AssertionError(f"waited {timeout_s} s for {what}")


def start_command(arguments, stdout, stderr, **options):
    """As a fork where that can be, and else in a new interpreter. It writes to the two open files."""
    words = list(map(str, arguments))
    forked = FORKS.start(words, stdout, stderr, **options)
    return forked or subprocess.Popen([*COMMAND, *words], stdout=stdout, stderr=stderr, **options)


def ultradian(*arguments, status=0, **options):
    with tempfile.TemporaryFile("a+") as stdout, tempfile.TemporaryFile("a+") as stderr:
        process = start_command(arguments, stdout, stderr, **options)
        try:
            process.wait(400)
        finally:
            process.kill()
        stdout.seek(0)
        stderr.seek(0)
        done = subprocess.CompletedProcess(arguments, process.returncode, stdout.read(), stderr.read())
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def run_files(*arguments):
    return [json.loads(line) for line in ultradian("run", *arguments).stdout.splitlines()]


class Mosquitto:
    def __init__(self, program, folder, extra=""):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.config = f'[mqtt]\nurl = "{self.url}"\n'
        self._command = [program, "-c", str(folder / f"mosquitto{self.port}.conf")]
        (folder / f"mosquitto{self.port}.conf").write_text(
            f"listener {self.port} 127.0.0.1\nallow_anonymous true\nuser root\nset_tcp_nodelay true\n"
            f"persistence true\npersistence_location {folder}/\n{extra}"
        )
        self._clients = []

    def start(self):
        self.process = subprocess.Popen(self._command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        wait_until(self._answers, "the broker")
        return self

    def _answers(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def stop(self):
        self.process.terminate()
        self.process.wait(10)

    def client(self, in_flight=20):
        """A plain paho client, with none of our code in it. 0 lets any number of messages be in flight."""
        client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.max_inflight_messages_set(in_flight)
        client.connect("127.0.0.1", self.port)
        client.loop_start()
        self._clients.append(client)
        return client

    def publish(self, messages, **options):
        """`messages` are (topic below ultradian/, payload)."""
        client = self.client()
        for topic, payload in messages:
            body = payload if isinstance(payload, bytes) else json.dumps(payload)
            sent = client.publish(f"ultradian/{topic}", body, qos=1, **options)
        sent.wait_for_publish(120)
        client.disconnect()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        for client in self._clients:
            client.disconnect()
            client.loop_stop()
        self.stop()


class ServiceProcess:
    """LSL is off unless the configuration has an [lsl] table."""

    def __init__(self, folder, config="", env=None, command=None, **popen):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self.data = folder / "data"
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self._env = env or {}
        self._popen = popen
        self._command = command or ["serve", str(folder / "config.toml")]
        token = self._env.get("ULTRADIAN_TOKEN")
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self.http = httpx.Client(base_url=self.url, headers=self._headers, trust_env=False, timeout=30)
        self.configure(config)

    def configure(self, config):
        (self.folder / "config.toml").write_text(config + ("" if "[lsl]" in config else '\n[lsl]\nscope = "off"\n'))

    def start(self, healthy=True):
        flags = ["--port", str(self.port), "--data", str(self.data)]
        with (self.folder / "log").open("a") as log:
            self.process = start_command([*self._command, *flags], log, log, env=os.environ | self._env, **self._popen)
        wait_until(lambda: self.health() in ((200,) if healthy else (200, 503)), "the service")
        return self

    def health(self):
        assert self.process.poll() is None, self.log()
        try:
            return self.http.get("/healthz").status_code
        except httpx.TransportError:
            return None

    def stop(self):
        if self.process.poll() is None:
            self.process.terminate()
            try:
                assert self.process.wait(30) == 0, self.log()
            finally:
                self.kill()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def log(self):
        return (self.folder / "log").read_text()

    def get(self, path, **query):
        return self.http.get(path, params=query).raise_for_status().json()

    def subject(self, name):
        return next((subject for subject in self.get("/api/subjects") if subject["subject"] == name), None)

    def updates(self, name, **query):
        found = []
        after = 0
        while after is not None and self.subject(name):
            answer = self.get(f"/api/subjects/{quote(name, safe='')}/updates", after=after, limit=5000, **query)
            found = found + answer["updates"]
            after = answer["next"]
        return found

    def finished(self, name):
        """All of a subject's updates, once its session has ended."""

        def ended():
            subject = self.subject(name)
            return subject and subject["session"] and self.get(f"/api/subjects/{quote(name, safe='')}/sessions")[-1:]

        wait_until(lambda: (last := ended()) and last[0]["ended"], f"the end of {name}'s session", 180)
        return self.updates(name)

    def problems(self):
        return [f"{problem['origin']}: {problem['cause']}" for problem in self.get("/api/status")["problems"]]

    def websocket(self, query="", **options):
        url = f"ws://127.0.0.1:{self.port}/ws?{query}"
        return connect(url, **({"additional_headers": self._headers, "proxy": None, "max_queue": None} | options))
