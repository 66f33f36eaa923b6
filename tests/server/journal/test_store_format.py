"""The step from format 1 to today's."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from ultradian.errors import InputError
from ultradian.server.journal.records import Batch, DeferredInput
from ultradian.server.journal.sqlite.journal import FILE_NAME, FORMAT, SqliteJournal


@pytest.fixture
def old(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "stores" / "format-1.tar.xz", tmp_path / "old")
    return tmp_path / "old"


def everything(folder, writable=False):
    with closing(SqliteJournal(folder, writable)) as journal:
        return journal.identity, list(journal.contents()), journal.deferred("a", 0, 1)


def test_reading_leaves_format_1_untouched(old):
    before = (old / FILE_NAME).read_bytes()
    _, batches, deferred = everything(old)
    assert sum(len(batch.inputs) for batch in batches) > 300
    assert (deferred, (old / FILE_NAME).read_bytes()) == ([], before)


def test_the_upgrade_keeps_everything_and_rewrites_no_rows(old):
    held = everything(old)
    before = (old / FILE_NAME).read_bytes()
    assert everything(old, writable=True) == held
    after = (old / FILE_NAME).read_bytes()
    assert sum(before[at : at + 4096] != after[at : at + 4096] for at in range(0, len(after), 4096)) <= 4
    with closing(SqliteJournal(old)) as journal:
        journal.commit(Batch(deferred=[DeferredInput("a", 1, 0.0, b"x")]))
        assert (journal.format, journal.deferred_offsets("a")) == (FORMAT, [(1, 0.0)])


def test_an_upgrade_that_fails_at_its_last_step_changes_nothing(old):
    with closing(sqlite3.connect(old / FILE_NAME)) as db:
        db.execute("CREATE TABLE deferred (in_the_way)")
        before = list(db.iterdump())
        with pytest.raises(InputError, match="deferred already exists"):
            SqliteJournal(old)
        assert (list(db.iterdump()), db.execute("PRAGMA user_version").fetchone()) == (before, (1,))
