"""The journal in one SQLite file."""

import logging
import shutil
import sqlite3
import threading
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain, groupby
from pathlib import Path

from ultradian.errors import InputError
from ultradian.server.journal.partial import how_to_complete, is_partial
from ultradian.server.journal.records import BLANK_UPDATE, Batch, Checkpoint, JournalError
from ultradian.server.journal.sqlite.checksums import Row, sealed
from ultradian.server.journal.sqlite.eraser import UNCLEARED_KEY, Eraser
from ultradian.server.journal.sqlite.files import (
    FILE_NAME,
    cause_of,
    damaged,
    is_damage,
    journal_in,
    open_to_write,
    take_lock,
    wal_of,
)
from ultradian.server.journal.sqlite.reader import SqliteReader
from ultradian.server.journal.sqlite.schema import (
    FORMAT,
    IDENTITY_KEY,
    ORIGINAL_KEY,
    REPLICA_KEY,
    SERVED_KEY,
    format_of,
    upgrade,
)
from ultradian.server.journal.sqlite.wal import log_damage
from ultradian.server.journal.sqlite.write_ahead import WRITE_AHEAD_KEY, as_value, from_value

__all__ = ["FILE_NAME", "FORMAT", "REPLICA_KEY", "SqliteJournal"]

log = logging.getLogger(__name__)

# Any error rolls the whole commit back. With a plain INSERT, SQLite would copy each page to undo the statement alone.
_INSERT = "INSERT OR FAIL"
_INSERT_ROWS = 128
_TIDY_ROWS = 400
_KEPT_WAL_BYTES = 64 << 20
_MOST_WAL_PAGES = 12_000  # then a commit moves them into the file itself, if `tidy` has not
_CACHE_KIB = 16_000  # each subject has its own index pages
_PRUNE = "DELETE FROM inputs WHERE subject = ? AND number > ? AND number <= ? AND signal IN ('eeg', 'accel')"


def _is_storage_error(error: BaseException) -> bool:
    """The other kinds of database error, such as a broken constraint, would come again with the same rows."""
    return type(error) in (sqlite3.OperationalError, sqlite3.DatabaseError) or isinstance(error, OSError)


def _insert(db: sqlite3.Connection, verb: str, table: str, rows: Sequence[Row]) -> None:
    """Many rows a statement, since each statement lets go of the interpreter and may have to wait for it again."""
    rows = sealed(table, rows)
    while rows:
        power_of_two = 2 ** (len(rows).bit_length() - 1)  # few sizes, so that all statements stay prepared
        count = min(power_of_two, _INSERT_ROWS)
        one_row = "(" + ",".join("?" * len(rows[0])) + ")"
        placeholders = ",".join([one_row] * count)
        db.execute(f"{verb} INTO {table} VALUES {placeholders}", list(chain.from_iterable(rows[:count])))
        rows = rows[count:]


def _checkpoint_row(checkpoint: Checkpoint) -> Row:
    """Its carry-over has a table of its own, which outlasts a checkpoint that cannot be used."""
    return checkpoint.subject, checkpoint.number, checkpoint.version, zlib.crc32(checkpoint.state), checkpoint.state


class SqliteJournal(SqliteReader):
    """The `Journal` of a data folder. Only one process may have it open for writing, and any number for reading."""

    _may_be_partial = False  # while it is written. Only a worker's replica may.

    def __init__(self, folder: Path, writable: bool = True) -> None:
        super().__init__(folder / FILE_NAME)
        self._lock: sqlite3.Connection | None = None
        self._writer: sqlite3.Connection | None = None
        self._eraser: Eraser | None = None
        self._writers_turn = threading.Lock()  # another thread than the one that commits may erase
        self._tidied = 0
        self._has_written_ahead = False  # since the last commit
        try:
            self._open(folder, writable)
        except (OSError, sqlite3.Error, UnicodeDecodeError) as error:
            self.close()
            if is_damage(error):
                raise damaged(self.path, f"it cannot be opened ({cause_of(error)})") from None
            raise InputError(f"{self.path}: cannot open the journal: {error}. Choose a folder with --data.") from None
        except InputError:
            self.close()
            raise

    def _open(self, folder: Path, writable: bool) -> None:
        if writable:
            folder.mkdir(parents=True, exist_ok=True)
            self._lock = take_lock(folder)
        else:
            journal_in(folder)
        finding = log_damage(wal_of(self.path))  # before SQLite can write over what is left
        if finding:
            raise damaged(self.path, finding)
        if writable:
            self._open_writer()
        with self._reading("its header") as db:
            self.format = format_of(db, self.path)
        identity = self.value(IDENTITY_KEY)
        if identity is None:
            raise damaged(self.path, "its identity is missing")
        self.identity = identity
        if writable and not self._may_be_partial and is_partial(self):
            raise InputError(f"{folder}: it is a worker's replica, and lacks some raw input. {how_to_complete(folder)}")
        if self._eraser and self.value(UNCLEARED_KEY):
            self._eraser.take_up_work()
        if writable:
            self._finish_last_commit()
            self._note_if_copy()

    def _open_writer(self) -> None:
        db = open_to_write(self.path)
        self._writer = db
        is_new = not db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]
        version = 0 if is_new else format_of(db, self.path)
        db.executescript(
            "PRAGMA journal_mode = WAL;"
            f"PRAGMA journal_size_limit = {_KEPT_WAL_BYTES};"
            f"PRAGMA wal_autocheckpoint = {_MOST_WAL_PAGES};"
            f"PRAGMA cache_size = -{_CACHE_KIB};"
            "PRAGMA secure_delete = ON;"
        )
        if version < FORMAT:
            upgrade(db, version)
        self._eraser = Eraser(db, self.path)

    def _finish_last_commit(self) -> None:
        """If the last run ended between `write_ahead` and `commit`. Its trials may have been delivered."""
        value = self.value(WRITE_AHEAD_KEY)
        if value is None:
            return
        self._has_written_ahead = True
        try:
            try:
                self.commit(from_value(value))
            except sqlite3.IntegrityError:
                log.warning(
                    "%s: a commit that a crash cut off is left out, as an older version has gone on.", self.path
                )
                self.commit(Batch())
        except JournalError as error:
            raise InputError(f"{self.path}: its last commit is unfinished, and it {error}. Check its disk.") from None

    def _note_if_copy(self) -> None:
        """Warn that a backup is being served, and mark it as no longer a plain backup."""
        if not self.value(ORIGINAL_KEY):
            return
        log.warning(
            "%s is a copy with its own identity, so what a broker has queued for the original does not arrive here. "
            "To put it in the original's place, use `ultradian restore --from COPY --data DIR`.",
            self.path.parent,
        )
        if not self.value(SERVED_KEY):
            with suppress(JournalError):  # the next commit will tell of it
                self.commit(Batch(values=[(SERVED_KEY, "yes")]))

    @contextmanager
    def _writing(self) -> Iterator[tuple[sqlite3.Connection, Eraser]]:
        with self._writers_turn:
            if self._writer is None or self._eraser is None:
                raise JournalError("cannot write the journal: it is closed")
            try:
                yield self._writer, self._eraser
            except BaseException as error:
                with suppress(sqlite3.Error):
                    self._writer.rollback()
                if _is_storage_error(error):
                    raise JournalError(f"cannot write the journal: {error}") from None
                raise

    def write_ahead(self, batch: Batch) -> None:
        with self._writing() as (db, _):
            self._has_written_ahead = True
            _insert(db, "REPLACE", "meta", [(WRITE_AHEAD_KEY, as_value(batch))])

    def commit(self, batch: Batch) -> None:
        with self._writing() as (db, eraser):
            eraser.make_way_for(batch)
            db.execute("BEGIN IMMEDIATE")
            _insert(db, _INSERT, "inputs", batch.inputs)
            for are_blank, updates in groupby(batch.updates, BLANK_UPDATE.__eq__):
                _insert(db, "REPLACE" if are_blank else _INSERT, "updates", list(updates))
            _insert(db, _INSERT, "deferred", batch.deferred)
            _insert(db, "REPLACE", "sessions", batch.sessions)
            _insert(db, "REPLACE", "checkpoints", [_checkpoint_row(checkpoint) for checkpoint in batch.checkpoints])
            _insert(db, "INSERT OR IGNORE", "models", batch.models)
            _insert(db, "REPLACE", "heritage", [(saved.subject, saved.carry_over) for saved in batch.checkpoints])
            _insert(db, "REPLACE", "spectra", batch.spectra)
            _insert(db, "REPLACE", "meta", batch.values)
            for stretch in batch.pruned:
                db.execute(_PRUNE, stretch)
            if batch.resumed:
                db.executemany("DELETE FROM deferred WHERE subject = ? AND place = ?", batch.resumed)
            for subject_digest in batch.deleted:
                eraser.begin(subject_digest)
            if self._has_written_ahead:
                db.execute("DELETE FROM meta WHERE key = ?", [WRITE_AHEAD_KEY])
            db.execute("COMMIT")
            self._has_written_ahead = False
            if batch.deleted:
                eraser.take_up_work()

    @property
    def is_erasing(self) -> bool:
        """Whether the folder may still hold data of a subject that has been deleted."""
        return self._eraser is not None and self._eraser.has_work

    def erase_some(self) -> None:
        """One short step of that work, on any thread. Commits wait meanwhile."""
        with self._writing() as (_, eraser):
            eraser.step()

    def tidy(self) -> None:
        if self._writer and not self.is_erasing and self._writer.total_changes - self._tidied >= _TIDY_ROWS:
            self._tidied = self._writer.total_changes
            with self._writers_turn, suppress(sqlite3.Error):  # the next commit will tell of it
                self._writer.execute("PRAGMA wal_checkpoint(PASSIVE)")

    def free_bytes(self) -> int:
        try:
            return shutil.disk_usage(self.path.parent).free
        except OSError:
            return 0

    def close(self) -> None:
        super().close()
        with self._writers_turn:
            for part in (self._writer, self._eraser, self._lock):
                if part:
                    part.close()
            self._writer = None
            self._eraser = None
            self._lock = None
