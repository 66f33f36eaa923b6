"""Live stages over MQTT, a trigger on a pseudo-terminal, and a service that is killed again and again."""

import json
import random
import signal
import sqlite3
import time
from collections import Counter
from contextlib import closing

from tests.support.crash_test import HARM
from tests.support.processes import ServiceProcess, wait_until
from tests.support.rig import STAGES, Device
from ultradian.online.pipeline import run_recording
from ultradian.server.config import Config
from ultradian.stream.packets import Scored

EPOCH_S = 0.1
CONFIG = """
[limits]
min_free_mb = 0
[defaults]
stages = "given"
[[triggers]]
name = "rem"
when = "stage.stage == REM"
sham = 0.25
seed = 1
max_duration = 0.45
output = {{ serial = "{port}" }}
yoked.m = {{ subject = "y", mqtt = "rig" }}
"""


class Experiment:
    """The yoked output is on MQTT, because its messages name their trial. With `nats`, there are two workers."""

    def __init__(self, folder, broker, seed=0, nats=None):
        self.device = Device(folder / "tty")
        config = broker.config + (nats.config() if nats else "") + CONFIG.format(port=self.device.path)
        self.services = [ServiceProcess(folder / f"service{n}", config) for n in range(2 if nats else 1)]
        self.rng = random.Random(seed)
        self.sent = []
        self.messages = []
        self.next_t = round(time.time(), 1)
        self.client = broker.client(in_flight=0)
        self.client.on_message = lambda _client, _data, message: self.messages.append(json.loads(message.payload))
        self.client.subscribe("rig", 1)

    def send(self, stage):
        """The next epoch, once it is over."""
        time.sleep(max(0.0, self.next_t + EPOCH_S - time.time()))
        self.sent.append(Scored(self.next_t, EPOCH_S, STAGES[stage]))
        payload = {"t": self.next_t, "duration": EPOCH_S, "stage": STAGES[stage]}
        self.client.publish("ultradian/m/stage", json.dumps(payload), 1)
        self.next_t = round(self.next_t + EPOCH_S, 1)

    def send_bouts(self, count):
        """Those that were due while the service was away, and then so many live ones."""
        while count:
            count -= self.next_t > time.time() - 2 * EPOCH_S
            for stage in "R" * self.rng.randint(1, 6) + "N" * self.rng.randint(1, 2):
                self.send(stage)

    def deliver_some(self):
        before = self.device.text.count("1")
        wait_until(lambda: self.send_bouts(1) or self.device.text.count("1") > before, "a delivery", 120)

    def run(self, kills):
        """Most kills come within milliseconds of an onset: before its commit, before its byte or before its record."""
        try:
            for service in self.services:
                service.start()
            for turn in range(kills):
                self.deliver_some()
                self.send("N")
                self.send("R")
                time.sleep(self.rng.uniform(0, self.rng.choice([0.004, 0.012, 0.1])))
                self.interrupt(self.services[turn % len(self.services)], turn)
            self.deliver_some()
            self.client.publish("ultradian/m/end", "{}", 1)
            service = self.services[0]
            service.finished("m")
            wait_until(lambda: not self.unrecorded(service.updates("m")), "each trial's last record")
            return service.updates("m")
        finally:
            for service in self.services:
                service.stop()
            self.device.unplug()

    def interrupt(self, service, turn):
        is_worker = len(self.services) > 1
        if is_worker and turn % 3 == 2:  # it wakes up believing that it still holds its subjects
            service.process.send_signal(signal.SIGSTOP)
            try:
                self.deliver_some()
            finally:
                service.process.send_signal(signal.SIGCONT)
            return
        service.kill()
        if turn % 4 and not is_worker:
            with closing(sqlite3.connect(service.data / "journal.sqlite")) as db, db:
                db.execute(HARM[turn % 4 - 1])
        wait_until(lambda: is_worker or self.messages[-1]["state"] == "off", "the will")
        heard = len(self.device.text)
        service.start()
        wait_until(lambda: self.device.text.endswith("0") and (is_worker or self.device.text[heard:]), "an off")
        assert is_worker or self.device.text[heard:] == "0"

    @staticmethod
    def unrecorded(updates):
        ended = {(u["trial"], u["yoked"]) for u in updates if u["kind"] == "trigger_output" and u["state"] != "on"}
        return {(u["trial"], yoked) for u in updates if u["kind"] == "trigger" for yoked in (None, "y")} - ended

    def check(self, updates):
        """Asserts all that must hold, and gives how many trials met each fate."""
        config = Config.load(self.services[0].folder / "config.toml")
        calm = run_recording("m", config.settings("m"), self.sent, rules=config.rules("m"))
        expected = [u.to_dict() | {"seq": 0} for batch in calm for u in batch if u.kind == "trigger"]
        assert [u | {"seq": 0} for u in updates if u["kind"] == "trigger"] == expected
        assert [u["seq"] for u in updates] == list(range(1, len(updates) + 1))

        def first_records(yoked):
            own = [u for u in updates if u["kind"] == "trigger_output" and u["yoked"] == yoked and u["state"] != "off"]
            assert sorted(u["trial"] for u in own) == [u["trial"] for u in expected[::2]]
            return own

        def delivered(records, states):
            return {u["trial"] for u in records if u["arm"] == "stimulus" and u["state"] in states}

        heard = [message["trial"] for message in self.messages if message["state"] == "on"]
        assert len(heard) == len(set(heard))
        assert delivered(first_records("y"), ["on"]) <= set(heard) <= delivered(first_records("y"), ["on", "unknown"])
        own = first_records(None)
        assert len(delivered(own, ["on"])) <= self.device.text.count("1") <= len(delivered(own, ["on", "unknown"]))
        assert self.device.text.endswith("0")
        return Counter(f"{u['state']} ({u['reason']})" for u in own)
