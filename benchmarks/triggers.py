"""The delay from the LSL sample that completes an epoch to a trigger's byte on a pseudo-terminal.

python -m benchmarks.triggers [--mice 1 32 64] [--seconds 100] [--spread]

Each mouse has a live stream of EEG and EMG, and all are in step, or with `--spread` evenly out of step. Theta and
delta take turns, so that every epoch ends one trial and begins another. Both triggers read the stager too. Ten minutes
of history come first, so that every measure is at work.
"""

import argparse
import os
import re
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from tests.support.processes import ServiceProcess, unique, wait_until
from tests.support.rig import Device
from ultradian.stream.codec import Array
from ultradian.stream.lsl.liblsl import load_lsl

RATE_HZ = 256
EPOCH_SAMPLES = 4 * RATE_HZ
HISTORY_EPOCHS = 150
CHUNKS_PER_EPOCH = 32
CONFIG = '[lsl]\ndiscover = false\n[limits]\nmin_free_mb = 0\n[defaults]\nspecies = "mouse"\n'
SUBJECT = '[subjects.{name}]\neeg = {{ lsl = "{name}", unit = "uV", emg = "2" }}\n'
TRIGGER = """
[[triggers]]
name = "{name}"
when = "stage.stage != unscored and ratio.state == {name}"
max_delay = "10min"  # the stamps fall behind while the history is analysed
output = {{ serial = "{port}", on = "+{{subject}} {name};", off = "-{{subject}} {name};" }}
"""


def epoch(number: int, rng: np.random.Generator) -> Array:
    values = rng.normal(0, 20, (EPOCH_SAMPLES, 2))
    values[:, 0] += 60 * np.sin(2 * np.pi * (7 if number % 2 else 2) * np.arange(EPOCH_SAMPLES) / RATE_HZ)
    return values.astype("f4")


def play(outlets: dict[str, Any], first_stamp: float, epochs: int, spread: bool) -> dict[str, list[float]]:
    """Gives each mouse's Unix times just before the chunks that complete an epoch."""
    size = EPOCH_SAMPLES // CHUNKS_PER_EPOCH
    rng = np.random.default_rng(1)
    chunks = np.concatenate([epoch(number, rng) for number in range(epochs)]).reshape(-1, size, 2)
    completed: dict[str, list[float]] = {name: [] for name in outlets}
    began = time.monotonic()
    for tick in range(len(chunks) + CHUNKS_PER_EPOCH):
        time.sleep(max(0.0, began + tick * size / RATE_HZ - time.monotonic()))
        for place, (name, outlet) in enumerate(outlets.items()):
            count = tick + 1 - (place * CHUNKS_PER_EPOCH // len(outlets) if spread else 0)
            if 0 < count <= len(chunks):
                if count % CHUNKS_PER_EPOCH == 0:
                    completed[name].append(time.time())
                outlet.push_chunk(chunks[count - 1], first_stamp + (count * size - 1) / RATE_HZ)
    return completed


def send_history(service: ServiceProcess, outlets: dict[str, Any], first_stamp: float) -> None:
    rng = np.random.default_rng(0)
    for number in range(HISTORY_EPOCHS):
        values = epoch(number, rng)
        for outlet in outlets.values():
            outlet.push_chunk(values, first_stamp + 4 * (number + 1) - 1 / RATE_HZ)

    def is_done() -> bool:
        time.sleep(1)
        ends_s = [subject["latest"].get("stage", {}).get("t") for subject in service.get("/api/subjects")]
        return ends_s == [4 * HISTORY_EPOCHS] * len(outlets)

    wait_until(is_done, "the history", 120)
    time.sleep(2)


def measure(mice: int, seconds: float, spread: bool, folder: Path) -> str:
    lsl = load_lsl("machine")
    epochs = int(seconds / 4)
    names = [unique("m") for _ in range(mice)]
    with Device(folder / "tty") as device:
        tables = [SUBJECT.format(name=name) for name in names]
        tables += [TRIGGER.format(name=name, port=device.path) for name in ("theta", "delta")]
        service = ServiceProcess(folder, CONFIG + "".join(tables)).start()
        try:
            outlets = {n: lsl.StreamOutlet(lsl.StreamInfo(n, "EEG", 2, RATE_HZ, "float32", n), 0, 900) for n in names}
            assert all(outlet.wait_for_consumers(60) for outlet in outlets.values())
            first_stamp = lsl.local_clock() - 4 * HISTORY_EPOCHS
            send_history(service, outlets, first_stamp)
            device.heard.clear()
            completed = play(outlets, first_stamp + 4 * HISTORY_EPOCHS, epochs, spread)
            time.sleep(1)
            load = os.getloadavg()[0]
        finally:
            service.stop()
    ons: dict[str, list[float]] = {name: [] for name in names}
    for match in re.finditer(r"\+(\S+) \w+;", device.text):
        ons[match[1]].append(device.heard[match.end() - 1][0])
    assert {len(times) for times in ons.values()} == {epochs}, "a trial was not delivered"
    delays_ms = 1000 * np.array([np.subtract(ons[name], completed[name]) for name in names])
    figures = " | ".join(f"{ms:.1f}" for ms in np.percentile(delays_ms, [50, 99, 100]))
    return f"| {mice} | {delays_ms.size} | {figures} | {load:.1f} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--mice", type=int, nargs="+", default=[1, 32, 64])
    parser.add_argument("--seconds", type=float, default=100)
    parser.add_argument("--spread", action="store_true")
    arguments = parser.parse_args()
    print("| Mice | Trials | Median, ms | p99 | Longest | Load average |\n" + "|---" * 6 + "|")
    for count in arguments.mice:
        with tempfile.TemporaryDirectory() as name:
            print(measure(count, arguments.seconds, arguments.spread, Path(name)), flush=True)
