"""Several workers and then one under the same load, on three NATS servers: each one's CPU and disk, and a takeover.

python -m benchmarks.cluster [SUBJECTS] [--workers 4] [--seconds 120] [--spread]

With `--spread` the subjects' packets are spread evenly over each second. Without it they are sent together.
"""

import argparse
import json
import multiprocessing
import sqlite3
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np
import psutil

from benchmarks.load import KINDS_OF_SUBJECT, LEAST_SLEEP_S, RATE_HZ, START, listen, metric
from tests.support.cluster import Nats, sharing
from tests.support.processes import Mosquitto, ServiceProcess, installed, wait_until
from ultradian.simulators.subject import SimulatedSubject

WARM_UP_S = 20
BEFORE_KILL_S = 20
AFTER_KILL_S = 30
LIVE_S = 2.0  # a window's delay, at most
MOST_BEHIND_S = 6.0  # a window, and its delay
DAY_S = 86400


class Usage(NamedTuple):
    """So far, or in a stretch of time."""

    cpu_s: np.ndarray  # of each worker
    replica_bytes: np.ndarray  # of each worker
    history_bytes: np.ndarray  # the same without checkpoints and free pages, which are bounded
    nats_cpu_s: float  # of all servers
    nats_bytes: float  # of one server, without the inbox and checkpoints

    def since(self, earlier: Usage) -> Usage:
        return Usage(*(now - then for now, then in zip(self, earlier, strict=True)))


class Rack(threading.Thread):
    """Sends each subject's EEG a second at a time, and notes when."""

    def __init__(self, broker: Mosquitto, subjects: int, length_s: int, is_spread: bool) -> None:
        super().__init__(daemon=True)
        self.sent = np.zeros((length_s, subjects))
        self._client = broker.client(in_flight=0)
        self._is_spread = is_spread
        simulated = (SimulatedSubject("human", START, length_s, seed) for seed in range(KINDS_OF_SUBJECT))
        self._signals = [np.concatenate([packet.values for packet in one.signal("eeg")]) for one in simulated]

    def run(self) -> None:
        began = time.monotonic()
        length_s, subjects = self.sent.shape
        for second in range(length_s):
            head = {"t": START + second, "rate": RATE_HZ, "unit": "uV"}
            rows = (values[second * RATE_HZ : (second + 1) * RATE_HZ].tolist() for values in self._signals)
            bodies = [msgspec.json.encode(head | {"samples": samples}) for samples in rows]
            for subject in range(subjects):
                early_s = began + second + (subject / subjects if self._is_spread else 0) - time.monotonic()
                if early_s > LEAST_SLEEP_S:
                    time.sleep(early_s)
                self.sent[second, subject] = time.monotonic()
                self._client.publish(f"ultradian/s{subject}/eeg", bodies[subject % KINDS_OF_SUBJECT], 1)

    def wait_for_middle_of(self, second: int) -> None:
        wait_until(lambda: self.sent[second, 0], "the sender", 900)
        time.sleep(0.5)


def cpu_s(pid: int) -> float:
    return sum(psutil.Process(pid).cpu_times()[:2])


def replica_sizes(worker: ServiceProcess) -> tuple[int, int, int]:
    """Bytes of all pages, of free ones and of checkpoints. SQLite's log is bounded, and only its new pages count."""
    sql = (
        "SELECT page_count * page_size, freelist_count * page_size, (SELECT total(length(state)) FROM checkpoints) "
        "FROM pragma_page_count, pragma_page_size, pragma_freelist_count"
    )
    with closing(sqlite3.connect(f"file:{worker.data}/journal.sqlite?mode=ro", uri=True)) as db:
        return db.execute(sql).fetchone()


def usage(workers: list[ServiceProcess], nats: Nats) -> Usage:
    all_bytes, free_bytes, checkpoint_bytes = np.array([replica_sizes(worker) for worker in workers]).T
    stream_bytes = sum(nats.stream_info(f"ultradian-{name}").state.bytes for name in ("journal", "raw"))
    return Usage(
        cpu_s=np.array([cpu_s(worker.process.pid) for worker in workers]),
        replica_bytes=all_bytes,
        history_bytes=all_bytes - free_bytes - checkpoint_bytes,
        nats_cpu_s=sum(cpu_s(server.pid) for server in nats.running.values()),
        nats_bytes=stream_bytes - checkpoint_bytes.sum(),
    )


def check_kept_up(workers: list[ServiceProcess], subjects: int, sent_s: int) -> None:
    """Workers that fell behind, or that passed shards around, have not done the work that is being compared."""
    logs = "".join(worker.log() for worker in workers)
    latest_s = [subject["latest"].get("ratio", {"t": 0})["t"] for subject in workers[0].get("/api/subjects")]
    if "Lost the lease" in logs or len(latest_s) != subjects or min(latest_s) < sent_s - MOST_BEHIND_S:
        sys.exit(f"{logs}\nThe workers did not keep up. Use fewer subjects, or a quieter machine.")


def report(workers: list[ServiceProcess], used: Usage, subjects: int, length_s: int) -> None:
    print(f"\n{len(workers)} workers, {subjects} subjects, {length_s} s")
    for number, worker in enumerate(workers):
        role = ", reads the broker" if number == 0 else ""
        print(
            f"  {metric(worker, 'shards'):2.0f} shards, {metric(worker, 'subjects'):4.0f} subjects: "
            f"{used.cpu_s[number]:5.1f} s of CPU, {used.replica_bytes[number] / 1e6:5.1f} MB more on disk "
            f"({used.history_bytes[number] / 1e6:.1f} without checkpoints), "
            f"{psutil.Process(worker.process.pid).memory_info().rss / 1e6:.0f} MB of memory{role}"
        )
    subject_days = subjects * length_s / DAY_S
    print(
        f"  NATS: {used.nats_cpu_s:.1f} s of CPU, and {used.nats_bytes / subject_days / 1e6:.0f} MB a subject and day "
        "on each server",
        flush=True,
    )


def take_over(workers: list[ServiceProcess], rack: Rack, stack: ExitStack) -> None:
    """Kills a worker that has only shards, and listens on the one that reads the broker."""
    ours, theirs = multiprocessing.Pipe()
    client = multiprocessing.Process(target=listen, args=(workers[0].port, theirs))
    client.start()
    stack.callback(client.kill)
    ours.recv()
    length_s, subjects = rack.sent.shape
    rack.wait_for_middle_of(length_s - AFTER_KILL_S)
    lost_subjects = metric(workers[-1], "subjects")
    workers[-1].kill()
    killed = time.monotonic()
    rack.join()
    time.sleep(LIVE_S)
    ours.send("stop")
    heard = [(at, update) for at, text in ours.recv() if (update := json.loads(text))["kind"] == "ratio"]
    times = np.array([at for at, _ in heard])
    delays_s = times - [rack.sent[round(update["t"]) - 1, int(update["subject"][1:])] for _, update in heard]
    median_ms, p99_ms = 1000 * np.percentile(delays_s[times < killed], [50, 99])
    print(f"  a window's delay: median {median_ms:.0f} ms, p99 {p99_ms:.0f} ms")
    late_s = times[delays_s > LIVE_S].max() - killed
    print(f"  {lost_subjects:.0f} subjects are taken over: all are within {LIVE_S:g} s of live after {late_s:.1f} s")
    windows = [len(workers[0].updates(f"s{subject}", kind="ratio")) for subject in range(0, subjects, 10)]
    print(f"  windows of every tenth subject: {min(windows)} to {max(windows)} of {length_s // 4}")


def measure(count: int, options: argparse.Namespace) -> Usage:
    """On new servers and in empty folders."""
    with tempfile.TemporaryDirectory() as temporary, ExitStack() as stack:
        folder = Path(temporary)
        broker = stack.enter_context(Mosquitto(installed("mosquitto"), folder, "max_queued_messages 1000000\n"))
        nats = stack.enter_context(Nats(installed("nats-server"), folder, 3))
        config = f"{broker.config}{nats.config()}[limits]\nsubjects = 10000\n"
        workers = [ServiceProcess(folder / f"worker{number}", config) for number in range(count)]
        for worker in workers:
            stack.callback(worker.start().kill)
        wait_until(lambda: sharing(*workers), "their shards")

        end_s = WARM_UP_S + options.seconds
        rack = Rack(
            broker, options.subjects, end_s + (BEFORE_KILL_S + AFTER_KILL_S if count > 1 else 1), options.spread
        )
        rack.start()
        rack.wait_for_middle_of(WARM_UP_S)
        before = usage(workers, nats)
        rack.wait_for_middle_of(end_s)
        used = usage(workers, nats).since(before)
        check_kept_up(workers, options.subjects, end_s)
        report(workers, used, options.subjects, options.seconds)
        if count > 1:
            take_over(workers, rack, stack)
        rack.join()
        return used


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("subjects", type=int, nargs="?", default=200)
    parser.add_argument("--workers", type=int, default=4)
    parser.add_argument("--seconds", type=int, default=120)
    parser.add_argument("--spread", action="store_true")
    options = parser.parse_args()
    shared = measure(options.workers, options)  # first, since it is the one that a small machine may fail
    alone = measure(1, options)
    print(
        f"\nThe worst of {options.workers} workers has {shared.cpu_s.max() / alone.cpu_s[0]:.2f} of one worker's CPU, "
        f"and {shared.replica_bytes.max() / alone.replica_bytes[0]:.2f} of its disk "
        f"({shared.history_bytes.max() / alone.history_bytes[0]:.2f} without checkpoints)."
    )


if __name__ == "__main__":
    multiprocessing.set_start_method("spawn")
    main()
