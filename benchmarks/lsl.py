"""One subject over LSL, live: the delay to a websocket client, and the service's share of a core.

python -m benchmarks.lsl [SECONDS]
"""

import json
import multiprocessing
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import psutil

from benchmarks.load import completed_by, listen
from tests.support.processes import ServiceProcess, unique
from ultradian.stream.lsl.liblsl import load_lsl


def measure(rate_hz: int, channels: int, chunk: int, seconds: int, folder: Path) -> str:
    lsl = load_lsl("machine")
    name = unique("bed")
    values = np.random.default_rng(0).normal(0, 20, (10 * rate_hz, channels)).astype("f4")
    service = ServiceProcess(
        folder, f'[lsl]\ndiscover = false\n[subjects.bed]\neeg = {{ lsl = "{name}", unit = "uV" }}\n'
    )
    ours, theirs = multiprocessing.Pipe()
    client = multiprocessing.Process(target=listen, args=(service.start().port, theirs))
    try:
        client.start()
        ours.recv()
        outlet = lsl.StreamOutlet(lsl.StreamInfo(name, "EEG", channels, rate_hz, "float32", name))
        assert outlet.wait_for_consumers(30)
        process = psutil.Process(service.process.pid)
        sent = {}
        began = time.monotonic()
        stamp = lsl.local_clock()
        cpu_before = sum(process.cpu_times()[:2])
        for stop in range(chunk, seconds * rate_hz + 1, chunk):
            time.sleep(max(0.0, began + stop / rate_hz - time.monotonic()))
            sent[stop // rate_hz - 1] = sent.get(stop // rate_hz - 1) or time.monotonic()
            outlet.push_chunk(values[(stop - chunk) % len(values) :][:chunk], stamp + (stop - 1) / rate_hz)
        share = (sum(process.cpu_times()[:2]) - cpu_before) / seconds
        ours.send("stop")
        heard = [(arrived, json.loads(text)) for arrived, text in ours.recv()]
    finally:
        client.kill()
        service.stop()
    assert len({update["channel"] for _, update in heard if update["kind"] == "fractal"}) == channels
    delays = defaultdict(list)
    for arrived, update in heard:
        delays[update["kind"]].append(1000 * (arrived - sent[completed_by(update)]))
    figures = (np.median(delays["ratio"]), *(np.percentile(delays[kind], 99) for kind in ("ratio", "stage", "fractal")))
    return f"| {rate_hz} | {channels} | {chunk} | {' | '.join(f'{ms:.1f}' for ms in figures)} | {share:.1%} |"


if __name__ == "__main__":
    multiprocessing.set_start_method("spawn")
    print("| Hz | Channels | Samples a chunk | Window: median, ms | p99 | p99: stage | fractal | Share of a core |")
    print("|---" * 8 + "|")
    for shape in ((256, 1, 8), (1000, 64, 10)):
        with tempfile.TemporaryDirectory() as folder:
            print(measure(*shape, int(sys.argv[1]) if len(sys.argv) > 1 else 620, Path(folder)), flush=True)
