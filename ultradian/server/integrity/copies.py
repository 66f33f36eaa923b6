"""Backups, and the identity that keeps a copy from taking the original's place at the MQTT broker."""

import os
import sqlite3
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from ultradian.errors import InputError
from ultradian.server.integrity.verify import Verdict, verify
from ultradian.server.journal.partial import lacks_raw_input
from ultradian.server.journal.sqlite.checksums import sealed
from ultradian.server.journal.sqlite.files import (
    FILE_NAME,
    READ_ERRORS,
    damaged,
    held_still,
    open_to_read,
    open_to_write,
    wal_of,
)
from ultradian.server.journal.sqlite.rows import is_sound
from ultradian.server.journal.sqlite.schema import IDENTITY_KEY, ORIGINAL_KEY, SERVED_KEY, format_of, new_identity
from ultradian.server.journal.sqlite.wal import log_damage

type Values = dict[str, str]
type Complete = Callable[[Path], None]


def as_copy(values: Values) -> Values:
    """The values that give a copy an identity of its own. A copy of an unused backup has that backup's original."""
    is_unused_backup = values.get(ORIGINAL_KEY) and not values.get(SERVED_KEY)
    original = values[ORIGINAL_KEY if is_unused_backup else IDENTITY_KEY]
    return {IDENTITY_KEY: new_identity(), ORIGINAL_KEY: original, SERVED_KEY: ""}


def as_original(values: Values) -> Values:
    """The values that put a copy in its original's place. A backup from before format 2 has that identity already."""
    return {IDENTITY_KEY: values.get(ORIGINAL_KEY) or values[IDENTITY_KEY], ORIGINAL_KEY: "", SERVED_KEY: ""}


def back_up(source: Path, folder: Path, complete: Complete | None = None) -> Verdict:
    """A verified copy of a journal's file, with an identity of its own. It is safe to make while the service runs."""
    return copy_store(source, folder, as_copy, complete)


def copy_store(
    source: Path, folder: Path, changes: Callable[[Values], Values], complete: Complete | None = None
) -> Verdict:
    """A verified copy as of one commit, in the format of its source. `changes` gives the values that differ in it.

    `complete` is given the copy's file if that lacks raw input, as a worker's replica does.
    """
    _refuse_if_log_is_damaged(source)
    with new_store(folder) as draft:
        try:
            _copy(source, draft, changes, complete)
        except READ_ERRORS:
            _refuse_if_damaged(source)
            raise
        verdict = verify(draft)
        if verdict.findings:
            _refuse_if_damaged(source)
            raise InputError(f"{folder}: the copy does not read back: {verdict.findings[0]}. Choose another disk.")
    return verdict


def _refuse_if_log_is_damaged(path: Path) -> None:
    finding = log_damage(wal_of(path))
    if finding:
        raise damaged(path, finding)


def _refuse_if_damaged(source: Path) -> None:
    findings = verify(source).findings
    if findings:
        raise damaged(source, findings[0])


def _copy(source: Path, draft: Path, changes: Callable[[Values], Values], complete: Complete | None) -> None:
    with closing(open_to_read(source)) as db, closing(open_to_write(draft)) as copy:
        format_of(db, source)
        db.backup(copy)
        is_partial = lacks_raw_input(copy)
    if complete and is_partial:
        complete(draft)
    with closing(open_to_write(draft)) as copy:
        copy.execute("PRAGMA journal_mode = DELETE")  # one file, which can be read where nothing may be written
        _change_values(copy, draft, changes)


def _change_values(db: sqlite3.Connection, path: Path, changes: Callable[[Values], Values]) -> None:
    """In one transaction, and without raising the store's format."""
    width = 2 if format_of(db, path) == 1 else 3
    rows = db.execute("SELECT * FROM meta").fetchall()
    values = {row[0]: row[1] for row in rows}
    # A new checksum must not vouch for a damaged value.
    if IDENTITY_KEY not in values or not all(is_sound("meta", row) for row in rows):
        raise sqlite3.DatabaseError("its settings are damaged")
    changed = [row[:width] for row in sealed("meta", changes(values).items())]
    with db:
        db.execute("BEGIN")
        db.executemany(f"REPLACE INTO meta VALUES ({', '.join('?' * width)})", changed)


def renew_identity(path: Path) -> None:
    """Turns a store that was copied by hand into what a backup is."""
    with held_still(path.parent):
        _refuse_if_log_is_damaged(path)
        try:
            with closing(open_to_write(path)) as db:
                _change_values(db, path, as_copy)
        except READ_ERRORS as error:
            _refuse_if_damaged(path)
            raise InputError(f"{path}: cannot write the journal: {error}. Check the folder and its disk.") from None


def check_is_free(folder: Path) -> None:
    """SQLite would take a log that was left there for the new file's own."""
    for path in (folder / FILE_NAME, wal_of(folder / FILE_NAME)):
        if path.exists():
            raise InputError(f"{path}: there is a journal here already. Choose an empty folder, or move this one away.")


@contextmanager
def new_store(folder: Path) -> Iterator[Path]:
    """A draft to write. It takes the journal's name only if nothing is raised, and once it is on the disk."""
    draft = folder / f"{FILE_NAME}.part"
    try:
        check_is_free(folder)
        made = [path for path in (folder, *folder.parents) if not path.exists()]
        folder.mkdir(parents=True, exist_ok=True)
        _remove(draft)
        yield draft
        _flush(draft, os.O_RDWR)
        draft.replace(folder / FILE_NAME)
        for changed in (folder, *(path.parent for path in made)):
            with suppress(OSError):  # Windows and some network drives cannot flush a folder
                _flush(changed, os.O_RDONLY)
    except (OSError, sqlite3.Error) as error:
        raise InputError(f"{folder}: cannot write the copy: {error}. Choose another folder.") from None
    finally:
        with suppress(OSError):
            _remove(draft)


def _remove(draft: Path) -> None:
    for ending in ("", "-wal", "-shm", "-journal"):
        draft.with_name(draft.name + ending).unlink(missing_ok=True)


def _flush(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
        if sys.platform == "darwin":
            import fcntl

            with suppress(OSError):  # not every file system can empty the drive's own cache
                fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    finally:
        os.close(descriptor)
