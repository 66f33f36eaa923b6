"""The service under load, through mosquitto, with the journal and the stager on and all subjects in step.

python -m benchmarks.load 100 500 1000 [--species mouse] [--clients 100] [--history 570] [--seconds 70] [--spread]

`--history` seconds are sent at full speed first, so that a short run includes the work due at 10 min.
With `--spread` the subjects' packets are spread evenly over each second, and their epochs still end in the same one.
`--versions` are run in turn, `--rounds` times, under the same sender: `release` is the last release's service, `today`
the checkout's, and `today-with-release-stager` that with the release's model file, so that it gives the same stages.
"""

import argparse
import gc
import json
import math
import multiprocessing
import selectors
import socket
import subprocess
import tempfile
import time
from collections import defaultdict
from itertools import product
from multiprocessing.connection import Connection
from pathlib import Path

import msgspec
import numpy as np
import psutil
from websockets.sync.client import connect

from tests.support.processes import Mosquitto, ServiceProcess, installed, wait_until
from tests.support.releases import RELEASES, ROOT, TODAY, Code, released
from ultradian.simulators.subject import SimulatedSubject

START = 1767654000
RATE_HZ = 128
KINDS_OF_SUBJECT = 20
LEAST_SLEEP_S = 0.002
VERSIONS = ("release", "today-with-release-stager", "today")
UPGRADE = (
    b"GET /ws HTTP/1.1\r\nHost: 127.0.0.1\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
    b"Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\nSec-WebSocket-Version: 13\r\n\r\n"
)


def metric(service: ServiceProcess, name: str) -> float:
    lines = service.http.get("/metrics").text.splitlines()
    return next(float(line.split()[1]) for line in lines if line.startswith(f"ultradian_{name} "))


def drain(port: int, clients: int) -> None:
    """Further clients take every update and decode none, since they would be on other machines."""
    selector = selectors.DefaultSelector()
    room = bytearray(1 << 20)
    for _ in range(clients):
        client = socket.create_connection(("127.0.0.1", port))
        client.sendall(UPGRADE)
        selector.register(client, selectors.EVENT_READ)
    while True:
        for key, _ in selector.select():
            size = key.fileobj.recv_into(room)
            if size == 6 and room[0] == 0x89:  # a ping
                key.fileobj.sendall(b"\x8a\x84\0\0\0\0" + room[2:6])


def listen(port: int, pipe: Connection) -> None:
    heard = []
    with connect(f"ws://127.0.0.1:{port}/ws", proxy=None, max_queue=None) as client:
        pipe.send("ready")
        while True:
            try:
                text = client.recv(1)
                heard.append((time.monotonic(), text))
            except TimeoutError:
                if pipe.poll():
                    break
    pipe.send(heard)


def release_stager(folder: Path) -> Path:
    path = folder / "stager.json"
    show = ["git", "-C", ROOT, "show", f"{RELEASES[-1]}:ultradian/online/trained/human-stager.json"]
    path.write_bytes(subprocess.run(show, capture_output=True, check=True).stdout)
    return path


def completed_by(update: dict) -> int:
    """The second whose packet completes the update."""
    t = update["t"]
    return round({"fractal": math.ceil((t + 2) / 4) * 4, "burst": t + 4}.get(update["kind"], t)) - 1


def measure(subjects: int, version: str, code: Code, options: argparse.Namespace, folder: Path) -> str:
    history_s = options.history
    end_s = options.history + options.seconds
    simulated = (SimulatedSubject(options.species, START, end_s, seed) for seed in range(KINDS_OF_SUBJECT))
    signals = [np.concatenate([packet.values for packet in one.signal("eeg")]) for one in simulated]
    head = {"rate": RATE_HZ, "unit": "uV", "channels": ["EEG", "EMG"][: signals[0].shape[1]]}

    def payloads(second: int, length_s: int) -> list[bytes]:
        rows = (values[second * RATE_HZ : (second + length_s) * RATE_HZ].tolist() for values in signals)
        return [msgspec.json.encode(head | {"t": START + second, "samples": samples}) for samples in rows]

    with Mosquitto(installed("mosquitto"), folder, "max_queued_messages 1000000\n") as broker:
        config = f'{broker.config}[limits]\nsubjects = 10000\n[defaults]\nspecies = "{options.species}"\n'
        if version == "today-with-release-stager":
            config += f"stager = '{release_stager(folder)}'\n"
        service = ServiceProcess(folder / "service", config, code.env).start()
        sender = broker.client(in_flight=0)
        helpers = []
        try:
            process = psutil.Process(service.process.pid)
            sent = np.zeros((end_s, subjects))
            idle_mb = process.memory_info().rss / 1e6

            def send(second: int, bodies: list[bytes], spread_from: float | None = None) -> None:
                for subject in range(subjects):
                    if spread_from and (early_s := spread_from + subject / subjects - time.monotonic()) > LEAST_SLEEP_S:
                        time.sleep(early_s)
                    sent[second, subject] = time.monotonic()
                    sender.publish(f"ultradian/s{subject}/eeg", bodies[subject % KINDS_OF_SUBJECT], 1)

            def caught_up(packets: int) -> None:
                wait_until(lambda: metric(service, "packets_total") >= (packets + 1) * subjects, "the service", 900)
                wait_until(lambda: not metric(service, "backlog_subjects"), "its slow updates")

            for second in range(0, history_s, 30):
                send(second, payloads(second, 30))
                caught_up(second // 30 + 1)
            live = [payloads(second, 1) for second in range(history_s, end_s)]
            (ours, theirs) = multiprocessing.Pipe()
            if options.clients > 1:
                helpers.append(multiprocessing.Process(target=drain, args=(service.port, options.clients - 1)))
                helpers[-1].start()
                wait_until(lambda: metric(service, "websocket_clients") == options.clients - 1, "the clients")
            helpers.append(multiprocessing.Process(target=listen, args=(service.port, theirs)))
            helpers[-1].start()
            ours.recv()
            began = time.monotonic()
            cpu_before = sum(process.cpu_times()[:2])
            for number, bodies in enumerate(live):
                time.sleep(max(0.0, began + number - time.monotonic()))
                send(history_s + number, bodies, began + number if options.spread else None)
            caught_up(history_s // 30 + options.seconds)
            share = (sum(process.cpu_times()[:2]) - cpu_before) / (time.monotonic() - began)
            ours.send("stop")
            alerted = any(
                update["name"] == "overload" for update in service.get("/api/subjects/(service)/updates")["updates"]
            )
            heard = ours.recv()
            each_mb = (process.memory_info().rss / 1e6 - idle_mb) / subjects
        finally:
            for helper in helpers:
                helper.kill()
            service.stop()
    delays = defaultdict(list)
    by_second = defaultdict(list)
    for arrived, text in heard:
        update = json.loads(text)
        if update["kind"] != "alert":
            second = completed_by(update)
            delays[update["kind"]].append(delay := 1000 * (arrived - sent[second, int(update["subject"][1:])]))
            by_second[second + 1] += [delay] if update["kind"] == "ratio" else []
    lost = subjects * (end_s // 4 - history_s // 4) - len(delays["ratio"])
    if options.seconds_too:
        print({second: round(max(own)) for second, own in by_second.items() if own})
    windows = np.percentile(delays["ratio"], [50, 99, 100])
    slow = [np.percentile(delays[kind] or [np.nan], 99) for kind in ("stage", "fractal", "burst_stats")]
    cells = " | ".join(f"{delay:.0f}" for delay in (*windows, *slow))
    rest = f"{lost} | {'yes' if alerted else 'no'} | {share:.0%} | {each_mb:.2f}"
    return f"| {version} | {subjects} | {options.clients} | {cells} | {rest} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("subjects", type=int, nargs="+")
    parser.add_argument("--species", default="human")
    parser.add_argument("--clients", type=int, default=1)
    parser.add_argument("--history", type=int, default=570, help="a multiple of 30")
    parser.add_argument("--seconds", type=int, default=70)
    parser.add_argument("--spread", action="store_true")
    parser.add_argument("--versions", nargs="+", choices=VERSIONS, default=["today"])
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--seconds-too", action="store_true", help="print each window's longest delay")
    options = parser.parse_args()
    print("| Version | Subjects | Clients | Window: median, ms | p99 | Longest | p99: stage | fractal ", end="")
    print("| burst_stats | Windows lost | Overload alert | Share of a core | MB a subject |")
    print("|---" * 13 + "|")
    with tempfile.TemporaryDirectory() as release_folder:
        release = released(RELEASES[-1], Path(release_folder)) if "release" in options.versions else TODAY
        for subjects, _, version in product(options.subjects, range(options.rounds), options.versions):
            code = release if version == "release" else TODAY
            with tempfile.TemporaryDirectory() as folder:
                print(measure(subjects, version, code, options, Path(folder)), flush=True)


if __name__ == "__main__":
    multiprocessing.set_start_method("fork")
    gc.freeze()  # the sender and the client should not pause to look through SciPy
    main()
