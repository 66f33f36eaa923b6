"""An MQTT replay during which the service is killed again and again."""

import random
import sqlite3
import threading
import time
from contextlib import closing

from tests.support.processes import ServiceProcess, wait_until
from tests.support.updates import START
from ultradian.simulators.subject import SimulatedSubject
from ultradian.stream.mqtt.messages import format_payload
from ultradian.stream.packets import End

RULES = """
[defaults]
no_data_after = "1h"
[limits]
min_free_mb = 0
[subjects.m]
species = "mouse"
[[alerts]]
name = "theta"
when = "ratio.ratio > 1"
for = "8s"
"""
HARM = (
    "DELETE FROM checkpoints",
    "UPDATE checkpoints SET state = substr(state, 1, 500)",
    "UPDATE checkpoints SET version = 0",
)


def messages(seconds):
    """A mouse left to the stager and a person with a scorer, each in two sessions."""
    found = []
    for session in range(2):
        begin = START + session * (seconds + 60)
        mouse, person = (SimulatedSubject(s, begin, seconds / 2, session, rate_hz=64) for s in ("mouse", "human"))
        packets = [("m", p) for p in mouse.packets(2) if p.signal == "eeg"] + [("h", p) for p in person.packets(2)]
        for name in "mh":
            own = [packet for subject, packet in packets if subject == name]
            found += [((session, i / len(own)), f"{name}/{p.signal}", format_payload(p)) for i, p in enumerate(own)]
            found.append(((session, 1), f"{name}/end", format_payload(End())))
    return [item[1:] for item in sorted(found, key=lambda item: item[0])]


def play(folder, broker, stream, kills, seed=0):
    """Both subjects' updates, and those of them that a client had seen just before a kill."""
    service = ServiceProcess(folder, broker.config + RULES).start()
    rng = random.Random(seed)
    seen = []
    try:
        for turn in range(kills + 1):
            part = stream[turn * len(stream) // (kills + 1) : (turn + 1) * len(stream) // (kills + 1)]
            sender = threading.Thread(target=broker.publish, args=[part])
            sender.start()
            if turn < kills:
                time.sleep(rng.uniform(0, 0.002 * len(part)))
                seen += list((service.subject("m") or {}).get("latest", {}).values())
                service.kill()
            sender.join()
            if turn < kills:
                if turn % 4:
                    with closing(sqlite3.connect(service.data / "journal.sqlite")) as db, db:
                        db.execute(HARM[turn % 4 - 1])
                if turn % 3 == 1:
                    broker.stop()
                    broker.start()
                service.start()
        for name in "mh":
            wait_until(
                lambda name=name: service.subject(name) and len(service.get(f"/api/subjects/{name}/sessions")) > 1,
                "the end",
            )
        return {name: service.finished(name) for name in "mh"}, seen
    finally:
        service.stop()
