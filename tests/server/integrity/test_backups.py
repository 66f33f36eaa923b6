"""Copies of a store: their identity, and that they are on the disk."""

import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path, PurePosixPath, PureWindowsPath

import pytest

from tests.support.processes import ServiceProcess, ultradian, wait_until
from tests.support.updates import analyse, assert_same, eeg_messages, eeg_packets, noise
from ultradian.errors import InputError
from ultradian.server.integrity import copies
from ultradian.server.integrity.copies import as_original, copy_store
from ultradian.server.journal.sqlite.files import open_to_write
from ultradian.server.journal.sqlite.journal import FILE_NAME, SqliteJournal
from ultradian.sqlite_uri import sqlite_uri

X = noise(240).round(2)
GIVEN = '[defaults]\nstages = "given"\nno_data_after = "1h"\n'


def identity_of(folder, writable=False):
    with closing(SqliteJournal(folder, writable)) as journal:
        return journal.identity


def back_up(folder, out):
    with closing(SqliteJournal(folder, writable=False)) as journal:
        copies.back_up(journal.path, out)
    return out


def restored_identity(copy):
    copy_store(copy / FILE_NAME, folder := copy.with_name(f"{copy.name} restored"), as_original)
    return identity_of(folder)


@pytest.mark.usefixtures("new_interpreters")
def test_a_served_backup_takes_nothing_from_the_monitor_and_a_restored_one_gets_its_queue(broker, serve, tmp_path):
    live = serve(broker.config + GIVEN)
    messages = eeg_messages("a", X)
    copy = ServiceProcess(tmp_path / "copy", broker.config + GIVEN)
    broker.publish(messages[:60])
    ultradian("backup", "--data", live.data, "--out", copy.data)
    try:
        copy.start()
        broker.publish(messages[60:180])
        for service in (live, copy):
            wait_until(lambda s=service: any(u["t"] == 180 for u in s.updates("a", kind="ratio")), "the data")
    finally:
        copy.stop()
    assert (copy.log().count("ultradian restore"), live.log().count("ultradian restore")) == (1, 0)

    ultradian("backup", "--data", live.data, "--out", tmp_path / "latest")
    live.stop()
    broker.publish([*messages[180:], ("a/end", {})])
    assert "already" in ultradian("restore", "--from", tmp_path / "latest", "--data", live.data, status=2).stderr
    shutil.rmtree(live.data)
    ultradian("restore", "--from", tmp_path / "latest", "--data", live.data)
    assert_same(live.start().finished("a"), analyse(eeg_packets(X), stages="given"))
    assert "ultradian restore" not in live.log()


def test_a_copy_is_restored_as_the_monitor_that_it_was_taken_from(tmp_path):
    original = identity_of(tmp_path / "original", writable=True)
    first = back_up(tmp_path / "original", tmp_path / "first")
    second = back_up(first, tmp_path / "second")
    assert len({original, identity_of(first), identity_of(second)}) == 3
    served = identity_of(first, writable=True)
    assert [restored_identity(first), restored_identity(second)] == [original, original]
    assert restored_identity(back_up(first, tmp_path / "third")) == served


def test_copies_of_format_1_stay_so(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "stores" / "format-1.tar.xz", old := tmp_path / "old")
    original = identity_of(old)
    assert restored_identity(old) == original  # the released backup was a plain copy
    copy = back_up(old, tmp_path / "copy")
    assert identity_of(copy) != original == restored_identity(copy)
    assert ultradian("identity", "--data", old, "--new").stdout.strip() == identity_of(old) != original
    for folder in (old, copy):
        with closing(SqliteJournal(folder, writable=False)) as journal:
            assert journal.format == 1


def test_a_store_in_use_keeps_its_identity(tmp_path):
    with closing(SqliteJournal(tmp_path)) as journal:
        assert "Stop it" in ultradian("identity", "--data", tmp_path, "--new", status=2).stderr
        assert identity_of(tmp_path) == journal.identity


def test_a_log_left_in_the_folder_is_not_applied_to_a_copy(tmp_path):
    identity_of(tmp_path / "store", writable=True)
    (tmp_path / f"{FILE_NAME}-wal").write_bytes(b"left")
    with pytest.raises(InputError, match="already"):
        back_up(tmp_path / "store", tmp_path)


def test_a_backup_is_flushed_before_it_takes_its_name_and_its_folders_after(tmp_path, monkeypatch):
    out = tmp_path / "new" / "copy"
    flushed = []
    fsync = os.fsync
    identity_of(tmp_path / "store", writable=True)

    def watched(descriptor):
        flushed.append((os.fstat(descriptor).st_ino, (out / FILE_NAME).exists()))
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", watched)
    back_up(tmp_path / "store", out)
    folders = [(folder.stat().st_ino, True) for folder in (out, out.parent, tmp_path)]
    assert flushed == [((out / FILE_NAME).stat().st_ino, False), *folders]
    assert [path.name for path in out.iterdir()] == [FILE_NAME]


def test_commits_are_flushed_through_the_drives_cache(tmp_path):
    with closing(open_to_write(tmp_path / FILE_NAME)) as db:
        names = ("synchronous", "fullfsync", "checkpoint_fullfsync")
        assert [db.execute(f"PRAGMA {name}").fetchone()[0] for name in names] == [2, 1, 1]


@pytest.mark.parametrize(
    ("path", "uri"),
    [
        (PureWindowsPath(r"C:\Sleep lab\j.sqlite"), "file:///C:/Sleep%20lab/j.sqlite?mode=ro"),
        (PureWindowsPath(r"\\server\share\ä#1\j.sqlite"), "file:////server/share/%C3%A4%231/j.sqlite?mode=ro"),
        (PureWindowsPath(r"\\?\UNC\server\share\j"), "file:////%3F/UNC/server/share/j?mode=ro"),
        (PurePosixPath("/data/100%?/j"), "file:///data/100%25%3F/j?mode=ro"),
    ],
)
def test_a_uri_never_names_a_host(path, uri):
    assert sqlite_uri(path, "mode=ro") == uri
    with pytest.raises(sqlite3.OperationalError, match="unable to open"):  # not "invalid uri authority"
        sqlite3.connect(uri, uri=True)


@pytest.mark.parametrize("name", ["a b#c?d=e&f%41", "крыса 'x'", "caf\udce9"])
def test_a_folder_may_have_any_name(tmp_path, name):
    assert identity_of(tmp_path / name, writable=True) == identity_of(tmp_path / name)
    doubled = PurePosixPath(f"/{tmp_path / name / FILE_NAME}")  # as a network path begins
    with closing(sqlite3.connect(sqlite_uri(doubled, "mode=ro"), uri=True)) as db:
        assert db.execute("SELECT count(*) FROM meta").fetchone() == (1,)
