"""The CPU time that the room view costs the service, for 64 mice with three days stored: python -m benchmarks.room

Only their `stage` updates are stored, spaced in `seq` as they are among a real session's other updates.
"""

import tempfile
import time
from contextlib import closing
from pathlib import Path

import msgspec
import numpy as np

from ultradian.online.settings import Settings
from ultradian.server.journal.records import Batch, Setup, StoredSession, StoredUpdate, encode_record
from ultradian.server.journal.sqlite.journal import SqliteJournal
from ultradian.server.journal.store import Store
from ultradian.server.journal.stored_settings import settings_json
from ultradian.server.views.room import room_row
from ultradian.stream.delivery import Sender
from ultradian.updates import Stage

MICE = [f"mouse {number}" for number in range(64)]
EPOCH_S = 4
EPOCHS = 3 * 86400 // EPOCH_S
EPOCHS_PER_BOUT = 24
UPDATES_PER_EPOCH = 4
START = 1767596400.0
POINTS = 1100  # a row's width on a screen of 1400 pixels
SPANS_S = {"1 h": 3600, "1 day": 86400, "3 days": 259200}


def fill(journal: SqliteJournal) -> None:
    settings = Settings(species="mouse", lights="07:00-19:00", timezone="UTC")
    setup = encode_record(Setup(settings_json(settings), Sender()))
    bouts = np.random.default_rng(0).choice(["W", "NREM", "REM"], EPOCHS // EPOCHS_PER_BOUT, p=[0.5, 0.42, 0.08])
    stages = np.repeat(bouts, EPOCHS_PER_BOUT).tolist()
    updates = [Stage(t=EPOCH_S * (n + 1.0), stage=s, duration_s=EPOCH_S, source="model") for n, s in enumerate(stages)]
    rows = [(UPDATES_PER_EPOCH * n + 1, "stage", update.t, update.to_json()) for n, update in enumerate(updates)]
    for name in MICE:
        session = StoredSession(name, "first", START, 1, 1, False, setup, b"")
        journal.commit(Batch(sessions=[session], updates=[StoredUpdate(name, *row) for row in rows]))
        journal.tidy()


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, closing(SqliteJournal(Path(folder) / "store")) as journal:
        fill(journal)
        store = Store(journal)
        end = START + EPOCHS * EPOCH_S
        for label, span_s in SPANS_S.items():
            began = time.process_time()
            answer = msgspec.json.encode([room_row(store, name, end - span_s, end, POINTS) for name in MICE])
            print(f"{label}: {time.process_time() - began:.2f} s of CPU, {len(answer) / 1e6:.2f} MB")


if __name__ == "__main__":
    main()
