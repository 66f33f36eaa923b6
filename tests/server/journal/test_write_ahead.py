"""A batch that was written ahead is as safe as one that was committed."""

import sqlite3
from contextlib import closing

import pytest

from ultradian.errors import InputError
from ultradian.server.journal.records import (
    Batch,
    Checkpoint,
    DeferredInput,
    JournalError,
    StoredInput,
    StoredSession,
    StoredUpdate,
)
from ultradian.server.journal.sqlite.checksums import sealed
from ultradian.server.journal.sqlite.journal import FILE_NAME, SqliteJournal

EARLIER = Batch(inputs=[StoredInput("a", 1, 0.0, "eeg", None, b"old")], deferred=[DeferredInput("a", 1, 0.0, b"x")])
BATCH = Batch(
    inputs=[StoredInput("a", 2, 1.5, "stage", -(2**62), b"\0\xff")],
    updates=[StoredUpdate("a", 1, "trigger", 4.0, '{"name":"ü"}')],
    sessions=[StoredSession("a", "s", 0.5, 1, 1, False, b"setup", b"carried")],
    checkpoints=[Checkpoint("a", 2, 5, b"state", b"carried")],
    models=[("sha", b"model")],
    spectra=[("a", 1, 30.0, b"levels")],
    values=[("silences", "[]")],
    pruned=[("a", 0, 1)],
    deferred=[DeferredInput("a", 2, 2.0, b"y")],
    resumed=[("a", 1)],
)
# `BATCH` in the first version of the format. It must never change.
FIRST_VERSION = (
    "i6ZpbnB1dHORlqFhAss/+AAAAAAAAKVzdGFnZdPAAAAAAAAAAMQCAP+ndXBkYXRlc5GVoWEBp3RyaWdnZXLLQBAAAAAAAACteyJuYW1lIjoiw7"
    "wifahzZXNzaW9uc5GYoWGhc8s/4AAAAAAAAAEBwsQFc2V0dXDEB2NhcnJpZWSrY2hlY2twb2ludHORlaFhAgXEBXN0YXRlxAdjYXJyaWVkpm1v"
    "ZGVsc5GSo3NoYcQFbW9kZWync3BlY3RyYZGUoWEBy0A+AAAAAAAAxAZsZXZlbHOmdmFsdWVzkZKoc2lsZW5jZXOiW12mcHJ1bmVkkZOhYQABqG"
    "RlZmVycmVkkZShYQLLQAAAAAAAAADEAXmncmVzdW1lZJGSoWEBp2RlbGV0ZWSQ"
)


def contents(folder, writable=True):
    with closing(SqliteJournal(folder, writable)) as journal:
        return list(journal.contents()), journal.has_unfinished_commit()


@pytest.fixture
def committed(tmp_path):
    with closing(SqliteJournal(tmp_path / "committed")) as journal:
        journal.commit(EARLIER)
        journal.commit(BATCH)
    return contents(tmp_path / "committed")


@pytest.fixture
def cut_off(tmp_path):
    """A store whose service ended before the commit."""
    with closing(SqliteJournal(tmp_path / "cut")) as journal:
        journal.commit(EARLIER)
        journal.write_ahead(Batch(inputs=BATCH.inputs))
        journal.write_ahead(BATCH)
    return tmp_path / "cut"


def test_the_next_start_finishes_the_commit_once(cut_off, committed):
    before, is_unfinished = contents(cut_off, writable=False)
    assert is_unfinished
    assert not any(batch.updates for batch in before)
    assert contents(cut_off) == committed
    assert contents(cut_off) == committed


def test_the_commit_leaves_nothing_to_finish(tmp_path, committed):
    with closing(SqliteJournal(tmp_path / "whole")) as journal:
        journal.commit(EARLIER)
        journal.write_ahead(BATCH)
        journal.commit(BATCH)
    assert contents(tmp_path / "whole", writable=False) == committed


def test_the_first_version_of_the_format_is_read(cut_off, committed):
    with closing(sqlite3.connect(cut_off / FILE_NAME)) as db, db:
        db.execute("DELETE FROM meta WHERE key LIKE 'write-ahead%'")
        db.executemany("INSERT INTO meta VALUES (?, ?, ?)", sealed("meta", [("write-ahead 1", FIRST_VERSION)]))
    assert contents(cut_off) == committed


def test_a_store_does_not_go_on_without_it_for_want_of_room(cut_off, committed, monkeypatch):
    def no_room(_journal, _batch):
        raise JournalError("cannot write the journal: the disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(SqliteJournal, "commit", no_room)
        with pytest.raises(InputError, match=r"last commit is unfinished.*the disk is full"):
            SqliteJournal(cut_off)
    assert contents(cut_off) == committed


def test_what_an_older_version_has_stored_in_its_place_is_kept(cut_off, caplog):
    other = StoredInput("a", 2, 9.0, "stage", None, b"other")
    with closing(sqlite3.connect(cut_off / FILE_NAME)) as db, db:
        db.executemany("INSERT INTO inputs VALUES (?, ?, ?, ?, ?, ?, ?)", sealed("inputs", [other]))
    with closing(SqliteJournal(cut_off)) as journal:
        assert list(journal.inputs("a")) == [*EARLIER.inputs, other]
        assert (journal.updates("a"), journal.has_unfinished_commit()) == ([], False)
    assert "is left out" in caplog.text
