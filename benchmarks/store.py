"""The CPU time that checksums add to a commit, and that it takes to check, copy and salvage a store."""

import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np

from ultradian.server.integrity.copies import back_up
from ultradian.server.integrity.salvage import salvage
from ultradian.server.integrity.verify import verify
from ultradian.server.journal.records import Batch, StoredInput, StoredUpdate, encode_record
from ultradian.server.journal.sqlite.checksums import sealed
from ultradian.server.journal.sqlite.journal import SqliteJournal
from ultradian.stream.packets import Layout, Samples

SUBJECTS = 50
COMMITS = 1500
UPDATE_BYTES = 350


def batch_of(number: int, record: bytes) -> Batch:
    """A packet and an update of each subject."""
    names = [f"rat {index}" for index in range(SUBJECTS)]
    return Batch(
        [StoredInput(name, number, time.time(), "eeg", number, record) for name in names],
        [StoredUpdate(name, number, "ratio", 4.0 * number, "x" * UPDATE_BYTES) for name in names],
    )


def main() -> None:
    values = np.random.default_rng(0).standard_normal((256, 1)).astype(np.float32)
    record = encode_record(Samples("eeg", time.time(), Layout(256.0, ("C3",), ("uV",)), values))
    with tempfile.TemporaryDirectory() as name, closing(SqliteJournal(Path(name) / "store")) as journal:
        commits_s = []
        checksums_s = []
        for number in range(1, COMMITS + 1):
            batch = batch_of(number, record)
            began = time.process_time()
            journal.commit(batch)
            committed = time.process_time()
            sealed("inputs", batch.inputs)
            sealed("updates", batch.updates)
            checksums_s.append(time.process_time() - committed)
            commits_s.append(committed - began)
        print(f"commit of {SUBJECTS} packets and updates: {1000 * np.median(commits_s):.2f} ms of CPU", end=", ")
        print(f"of which checksums {1000 * np.median(checksums_s):.2f} ms")
        journal.tidy()
        megabytes = journal.path.stat().st_size / 1e6
        jobs = {
            "check": lambda: verify(journal.path),
            "backup": lambda: back_up(journal.path, Path(name) / "copy"),
            "salvage": lambda: salvage(journal.path, Path(name) / "new"),
        }
        for job, run in jobs.items():
            began = time.process_time()
            run()
            print(f"{job} of {megabytes:.0f} MB: {megabytes / (time.process_time() - began):.0f} MB a CPU second")


if __name__ == "__main__":
    main()
