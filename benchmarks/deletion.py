"""How long it takes to erase a subject, and how long the commits of the others wait meanwhile."""

import sys
import tempfile
import threading
import time
from contextlib import closing
from pathlib import Path

import numpy as np

from benchmarks.store import SUBJECTS, batch_of
from ultradian.server.admin.deleting import BETWEEN_STEPS_S
from ultradian.server.journal.deletion.tombstones import deletion_of
from ultradian.server.journal.records import Batch
from ultradian.server.journal.sqlite.journal import SqliteJournal

COMMIT_EVERY_S = 0.1
QUIET_COMMITS = 50
PACKETS_A_COMMIT = 100  # of each subject, while the store is being filled
RECORD = bytes(range(256)) * 4
DELETED = "rat 0"


def erase(journal: SqliteJournal) -> None:
    """As the service does."""
    while journal.is_erasing:
        journal.erase_some()
        time.sleep(BETWEEN_STEPS_S)


def timed_commit(journal: SqliteJournal, number: int) -> float:
    """Of a packet and an update for each of the others."""
    batch = batch_of(number, RECORD)
    others = Batch(batch.inputs[1:], batch.updates[1:])
    time.sleep(COMMIT_EVERY_S)
    began = time.monotonic()
    journal.commit(others)
    return time.monotonic() - began


def main(packets: int) -> None:
    with tempfile.TemporaryDirectory() as folder, closing(SqliteJournal(Path(folder))) as journal:
        filling = Batch()
        for number in range(1, packets + 1):
            filling.extend(batch_of(number, RECORD))
            if number % PACKETS_A_COMMIT == 0 or number == packets:
                journal.commit(filling)
                filling = Batch()
        journal.tidy()
        numbers = iter(range(packets + 1, sys.maxsize))
        waits_s = {"before": [timed_commit(journal, next(numbers)) for _ in range(QUIET_COMMITS)], "meanwhile": []}
        megabytes = journal.path.stat().st_size / 1e6

        began = time.monotonic()
        journal.commit(deletion_of(DELETED, packets))
        waits_s["meanwhile"].append(time.monotonic() - began)
        eraser = threading.Thread(target=erase, args=[journal])
        eraser.start()
        while eraser.is_alive():
            waits_s["meanwhile"].append(timed_commit(journal, next(numbers)))
        print(f"one of {SUBJECTS} subjects in {megabytes:.0f} MB: erased in {time.monotonic() - began:.0f} s")
        for name, waits in waits_s.items():
            print(f"a commit {name}: median {1000 * np.median(waits):.0f} ms, longest {1000 * max(waits):.0f} ms")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 10_000)
