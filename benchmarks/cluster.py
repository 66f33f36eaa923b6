"""Workers on three NATS servers: what a subject costs, its delay, and how long a takeover takes.

python -m benchmarks.cluster [SUBJECTS]
"""

import json
import multiprocessing
import sys
import tempfile
import threading
import time
from contextlib import ExitStack
from pathlib import Path

import msgspec
import numpy as np
import psutil

from benchmarks.load import RATE_HZ, START, listen, metric
from tests.support.cluster import Nats
from tests.support.processes import Mosquitto, ServiceProcess, installed, wait_until
from ultradian.simulators.subject import SimulatedSubject

MEASURED_S = 60
BEFORE_KILL_S = 175
AFTER_KILL_S = 25


def cpu_s(pids: list[int]) -> float:
    return sum(sum(psutil.Process(pid).cpu_times()[:2]) for pid in pids)


def size(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*.blk") if "journal" in str(path))


def main(subjects: int, folder: Path, stack: ExitStack) -> None:
    broker = stack.enter_context(Mosquitto(installed("mosquitto"), folder, "max_queued_messages 1000000\n"))
    nats = stack.enter_context(Nats(installed("nats-server"), folder, 3))
    workers = [ServiceProcess(folder / name, broker.config + nats.config()) for name in "ab"]
    (eeg,) = SimulatedSubject("human", START, BEFORE_KILL_S + AFTER_KILL_S).signal("eeg")
    sender = broker.client(in_flight=0)
    sent = np.zeros((BEFORE_KILL_S + AFTER_KILL_S, subjects))

    def send() -> None:
        began = time.monotonic()
        for second, rows in enumerate(eeg.values.reshape(-1, RATE_HZ, 1).tolist()):
            body = msgspec.json.encode({"t": START + second, "rate": RATE_HZ, "unit": "uV", "samples": rows})
            time.sleep(max(0.0, began + second - time.monotonic()))
            for subject in range(subjects):
                sent[second, subject] = time.monotonic()
                sender.publish(f"ultradian/s{subject}/eeg", body, 1)

    rack = threading.Thread(target=send, daemon=True)
    for number, worker in enumerate(workers, 1):
        stack.callback(worker.start().kill)
        wait_until(lambda worker=worker, number=number: metric(worker, "shards") == 32 // number, "its shards")
        if number == 1:
            rack.start()
        time.sleep(8)
        groups = [w.process.pid for w in workers[:number]], [p.pid for p in nats.running.values()]
        before = [cpu_s(pids) for pids in groups]
        stored = size(folder / "n0")
        time.sleep(MEASURED_S)
        ours, theirs = (
            (cpu_s(pids) - was) / MEASURED_S / subjects * 1000 for pids, was in zip(groups, before, strict=True)
        )
        day_mb = (size(folder / "n0") - stored) / MEASURED_S / subjects * 0.0864
        print(
            f"{number} workers: {ours:.2f} cores for 1000 subjects, NATS {theirs:.2f}, {day_mb:.0f} MB a day each",
            flush=True,
        )
    ours, theirs = multiprocessing.Pipe()
    (client := multiprocessing.Process(target=listen, args=(workers[1].port, theirs))).start()
    stack.callback(client.kill)
    ours.recv()
    wait_until(lambda: sent[BEFORE_KILL_S, 0], "the kill", 600)
    workers[0].kill()
    killed = time.monotonic()
    rack.join()
    time.sleep(3)
    ours.send("stop")
    heard = [(at, u) for at, text in ours.recv() if (u := json.loads(text))["kind"] == "ratio"]
    delays = np.array([(at, at - sent[round(u["t"]) - 1, int(u["subject"][1:])]) for at, u in heard])
    median, p99 = 1000 * np.percentile(delays[delays[:, 0] < killed, 1], [50, 99])
    print(f"a window's delay with two workers: median {median:.0f} ms, p99 {p99:.0f} ms")
    print(f"all subjects are within 2 s of live {delays[delays[:, 1] > 2, 0].max() - killed:.1f} s after a kill")
    windows = [len(workers[1].updates(f"s{subject}", kind="ratio")) for subject in range(0, subjects, 10)]
    print(f"windows of every tenth subject: {min(windows)} to {max(windows)} of {len(sent) // 4}")


if __name__ == "__main__":
    multiprocessing.set_start_method("spawn")
    with tempfile.TemporaryDirectory() as temporary, ExitStack() as own:
        main(int(sys.argv[1]) if len(sys.argv) > 1 else 900, Path(temporary), own)
