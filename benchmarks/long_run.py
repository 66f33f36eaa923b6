"""One subject for many days through the engine and journal: python benchmarks/long_run.py FOLDER [DAYS]

Prints memory, cost and disk for each day, the time from a kill to a live service after a week, and whether the last
window equals its batch reference. FOLDER/week is left for benchmarks/page_load.py.
"""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil

from ultradian.offline.recorded import read_sessions
from ultradian.offline.reference.session import reference_updates
from ultradian.online.settings import Settings
from ultradian.server.config import Config
from ultradian.server.engine import Engine
from ultradian.server.integrity.copies import back_up
from ultradian.server.journal.sqlite.journal import SqliteJournal
from ultradian.simulators.subject import SimulatedSubject
from ultradian.stream.delivery import Delivery
from ultradian.stream.packets import Layout, Samples

START = 1767654000.0
RATE_HZ = 128
PACKET_S = 120
LAYOUT = Layout(RATE_HZ, ("EEG",), ("uV",))


def restart_s(data: Path) -> float:
    began = time.monotonic()
    (data / "off.toml").write_text('[lsl]\nscope = "off"\n')
    command = [sys.executable, "-m", "ultradian", "serve", data / "off.toml", "--data", data, "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as service:
        ready = service.stdout.readline()
        service.kill()
    return time.monotonic() - began if ready else np.nan


def main(folder: Path, days: int) -> None:
    day = np.concatenate([p.values for p in SimulatedSubject("human", START, 86400).signal("eeg")]).astype("f4")
    journal = SqliteJournal(folder / "all")
    engine = Engine(Config({"data": str(folder / "all")}), journal, lambda *_: None)
    engine.recover()
    engine.start()
    for number in range(days):
        began = time.process_time()
        for second in range(0, 86400, PACKET_S):
            values = day[second * RATE_HZ : (second + PACKET_S) * RATE_HZ]
            engine.deliver(Delivery("bed", Samples("eeg", START + 86400 * number + second, LAYOUT, values)))
        while engine.backlog:
            time.sleep(0.05)
        engine.submit(lambda _: None).result()
        cost_ns = 1e9 * (time.process_time() - began) / len(day)
        memory_mb = psutil.Process().memory_info().rss / 1e6
        disk_mb = journal.path.stat().st_size / 1e6 / (number + 1)
        print(
            f"day {number + 1}: {cost_ns:.0f} ns a sample, memory {memory_mb:.0f} MB, {disk_mb:.0f} MB of disk a day",
            flush=True,
        )
        if number == 6:  # a copy made while it runs is what a kill would leave
            back_up(journal.path, folder / "week")
            print(f"restart with a week stored: {restart_s(folder / 'week'):.1f} s", flush=True)
    live = json.loads(journal.latest("bed", "fractal").json)
    engine.stop()
    settings = Settings(stages="given")
    tail = Samples("eeg", START + 86400 * days - 3600, LAYOUT, day[-3600 * RATE_HZ :])
    rows = reference_updates(next(read_sessions([tail], settings)), settings)
    (reference,) = [row for row in rows if row["kind"] == "fractal" and row["t"] + 86400 * days - 3600 == live["t"]]
    dfa = max(abs(reference["dfa"][band] - value) for band, value in live["dfa"].items())
    print(f"last window against its twin: DFA {dfa:.1e}, HFD {abs(reference['hfd'] - live['hfd']):.1e}")


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 30)
