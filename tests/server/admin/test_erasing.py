"""What a deletion leaves in the bytes of a data folder, and what it must leave alone."""

import random
import shutil
import sqlite3
from contextlib import closing
from functools import partial
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import pytest

from ultradian.errors import InputError
from ultradian.server.admin.deleting import delete_from_folder
from ultradian.server.integrity.verify import verify
from ultradian.server.journal.deletion.tombstones import deletion_of
from ultradian.server.journal.records import Batch, Checkpoint, DeferredInput, StoredInput, StoredSession, StoredUpdate
from ultradian.server.journal.sqlite import eraser, free_space
from ultradian.server.journal.sqlite.files import open_to_read
from ultradian.server.journal.sqlite.journal import FILE_NAME, SqliteJournal

GONE = "withdrawn"
OTHERS = ("before", "zafter")  # on either side of it in each index
SECRET = b"SECRET"


def traces(folder, *needles):
    """How often they are in each file that has any. The caller must hold no lock that matters on those files."""
    contents = {path.name: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    counts = {name: sum(map(content.count, needles)) for name, content in contents.items()}
    return {name: count for name, count in counts.items() if count}


class Rows:
    """Commits of every kind of row, in sizes on either side of a page."""

    def __init__(self, seed):
        self._random = random.Random(seed)
        self._number = 0

    def batch(self, subjects):
        batch = Batch()
        self._number += 1
        number = self._number
        for name in subjects:
            word = SECRET if name == GONE else b"public"

            def content(most, word=word):
                return word * self._random.randrange(1, most)

            batch.inputs.append(StoredInput(name, number, 0.0, "eeg", None, content(self._random.choice([50, 2000]))))
            batch.updates.append(
                StoredUpdate(name, number, "ratio" if number % 5 else "alert", 0, content(60).decode())
            )
            batch.spectra.append((name, number, 0.0, content(250)))
            batch.deferred.append(DeferredInput(name, number, 0.0, content(900)))
            batch.resumed.append((name, number - 3))
            if number % 7 == 0:
                batch.checkpoints.append(Checkpoint(name, number, 1, content(3000), content(900)))
                batch.sessions.append(StoredSession(name, "s", 0.0, 1, 1, False, content(300), content(900)))
                batch.pruned.append((name, number // 3, number // 2))
        return batch


def rows_of_others(db):
    tables = ("inputs", "updates", "spectra", "deferred", "sessions", "checkpoints", "heritage")
    rows = {table: sorted(db.execute(f"SELECT * FROM {table} WHERE subject IN (?, ?)", OTHERS)) for table in tables}
    return rows, db.execute("SELECT rowid, seq FROM updates WHERE subject IN (?, ?) ORDER BY 1", OTHERS).fetchall()


def unsynced(folder):
    journal = SqliteJournal(folder)
    journal._writer.execute("PRAGMA synchronous = OFF")
    return journal


@pytest.fixture
def small_steps(monkeypatch):
    """20 rows or 40 pages, however fast the machine is."""
    monkeypatch.setattr(eraser, "_STEP_ROWS", 20)
    monkeypatch.setattr(eraser, "time", SimpleNamespace(monotonic=partial(next, count(step=eraser._STEP_S / 40))))
    monkeypatch.setattr(free_space.FreeSpace, "flush", lambda _: None)


@pytest.mark.parametrize("seed", [1, 2])
def test_no_byte_is_left_and_no_other_row_changes_amid_commits_and_crashes(tmp_path, small_steps, seed):
    """Most builds of SQLite have `secure_delete` off, and earlier versions left it so."""
    rows = Rows(seed)
    folder = tmp_path / "0"
    journal = unsynced(folder)
    with closing(unsynced(tmp_path / "control")) as control:
        journal._writer.execute("PRAGMA secure_delete = OFF")
        for _ in range(150):
            batch = rows.batch([*OTHERS, GONE])
            journal.commit(batch)
            control.commit(batch)
        journal._writer.execute("PRAGMA secure_delete = ON")
        journal.commit(deletion_of(GONE, 150))
        steps = 0
        while journal.is_erasing:
            assert (journal.subjects(), journal.sessions(GONE)) == ([*OTHERS], [])
            journal.erase_some()
            steps += 1
            if steps < 100:
                batch = rows.batch(OTHERS)
                journal.commit(batch)
                control.commit(batch)
            if steps in (1, 12, 30):  # what a kill would leave
                folder = shutil.copytree(folder, tmp_path / str(steps))
                journal.close()
                journal = unsynced(folder)
        assert steps > 30
        assert traces(folder, SECRET, GONE.encode()) == {}
        assert rows_of_others(journal._writer) == rows_of_others(control._writer)
        assert [offset for offset, _ in journal.alerts()] == [
            offset for offset, alert in control.alerts(limit=1000) if alert.subject != GONE
        ][:100]
        journal.close()
    assert verify(folder / FILE_NAME).findings == []


def test_erasing_waits_for_a_reader_of_the_earlier_state(tmp_path):
    with closing(unsynced(tmp_path)) as journal, closing(open_to_read(tmp_path / FILE_NAME)) as reader:
        journal.commit(Rows(0).batch([GONE]))
        reader.execute("BEGIN")
        before = reader.execute("SELECT * FROM inputs").fetchall()
        journal.commit(deletion_of(GONE, 1))
        for _ in range(8):
            journal.erase_some()
        assert journal.is_erasing
        reader.execute("PRAGMA shrink_memory")
        assert reader.execute("SELECT * FROM inputs").fetchall() == before
        reader.rollback()
        while journal.is_erasing:
            journal.erase_some()
        assert traces(tmp_path, SECRET) == {}


@pytest.mark.parametrize("pragma", ["page_size = 65536", "page_size = 512", "auto_vacuum = FULL"])
def test_a_store_that_somebody_has_rebuilt_with_other_pages(tmp_path, pragma):
    rows = Rows(0)
    with closing(unsynced(tmp_path)) as journal:
        for _ in range(80):
            journal.commit(rows.batch([GONE, *OTHERS]))
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as db:
        db.executescript(f"PRAGMA journal_mode = DELETE; PRAGMA {pragma}; VACUUM")
        before = rows_of_others(db)
    delete_from_folder(tmp_path, GONE)
    assert (traces(tmp_path, SECRET), verify(tmp_path / FILE_NAME).findings) == ({}, [])
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as db:
        assert rows_of_others(db) == before


def test_a_new_namesake_that_reaches_a_replica_early_is_kept(tmp_path):
    with closing(unsynced(tmp_path)) as journal:
        journal.commit(Rows(0).batch([GONE]))
        journal.commit(deletion_of(GONE, 1))
        new = StoredInput(GONE, 1, 0.0, "", None, b"new")
        journal.commit(Batch(inputs=[new]))
        while journal.is_erasing:
            journal.erase_some()
        assert (list(journal.inputs(GONE)), traces(tmp_path, SECRET)) == ([new], {})


def test_a_store_of_format_1(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "stores" / "format-1.tar.xz", tmp_path)
    with closing(SqliteJournal(tmp_path, writable=False)) as journal:
        name, *others = [name for name in journal.subjects() if journal.sessions(name)]
        kept = [(list(journal.inputs(other)), journal.updates(other)) for other in others]
        needles = [update.json.encode()[:80] for update in journal.updates(name)[:20]]
    assert traces(tmp_path, *needles)
    with pytest.raises(InputError, match=f"no subject 'nobody'. It holds '{name}'"):
        delete_from_folder(tmp_path, "nobody")
    delete_from_folder(tmp_path, name)
    assert (traces(tmp_path, *needles), verify(tmp_path / FILE_NAME).findings) == ({}, [])
    with closing(SqliteJournal(tmp_path, writable=False)) as journal:
        assert [(list(journal.inputs(other)), journal.updates(other)) for other in others] == kept
