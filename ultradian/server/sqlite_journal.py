"""The journal in one SQLite file."""

import shutil
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Any

from ultradian.errors import InputError
from ultradian.server.checksums import Row, sealed
from ultradian.server.journal import (
    Batch,
    Checkpoint,
    DeferredInput,
    JournalError,
    StoredInput,
    StoredSession,
    StoredUpdate,
)
from ultradian.server.sqlite_format import FORMAT, format_of, upgrade

__all__ = ["FILE_NAME", "FORMAT", "REPLICA_KEY", "SqliteJournal"]

FILE_NAME = "journal.sqlite"
REPLICA_KEY = "replica of"  # of the value that marks a worker's copy of a journal in JetStream
_MOST_DEFERRED_ROWS = 500
_PAGE_ROWS, _INSERT_ROWS, _TIDY_ROWS = 200, 128, 400
_PRUNE = "DELETE FROM inputs WHERE subject = ? AND number > ? AND number <= ? AND signal IN ('eeg', 'accel')"


def _is_storage_error(error: BaseException) -> bool:
    """The other kinds of database error, such as a broken constraint, would come again with the same rows."""
    return type(error) in (sqlite3.OperationalError, sqlite3.DatabaseError)


def _insert(db: sqlite3.Connection, verb: str, table: str, rows: Sequence[Row]) -> None:
    """Many rows a statement, since each statement lets go of the interpreter and may have to wait for it again."""
    rows = sealed(table, rows)
    while rows:
        count = min(1 << len(rows).bit_length() - 1, _INSERT_ROWS)  # few sizes, so that all stay prepared
        places = ",".join([f"({','.join('?' * len(rows[0]))})"] * count)
        db.execute(f"{verb} INTO {table} VALUES {places}", list(chain.from_iterable(rows[:count])))
        rows = rows[count:]


def _input(row: Row) -> StoredInput:
    return StoredInput(*row[:6])


def _update(row: Row) -> StoredUpdate:
    return StoredUpdate(*row[:5])


class SqliteJournal:
    """Only one process may have a folder open for writing. Any number may read it meanwhile."""

    def __init__(self, folder: Path, writable: bool = True) -> None:
        self.path = folder / FILE_NAME
        self._lock: sqlite3.Connection | None = None
        self._writer: sqlite3.Connection | None = None
        self._tidied = 0
        self._idle: list[sqlite3.Connection] = []
        try:
            if writable:
                folder.mkdir(parents=True, exist_ok=True)
                self._take_lock(folder)
                self._open_writer()
            elif not self.path.is_file():
                raise InputError(f"{folder}: there is no journal in it. Give the service's data folder with --data.")
            with self._reading() as db:
                self.format = format_of(db, self.path)
                self.identity: str = db.execute("SELECT value FROM meta WHERE key = 'identity'").fetchone()[0]
        except (OSError, sqlite3.Error) as error:
            self.close()
            raise InputError(f"{self.path}: cannot open the journal: {error}. Choose a folder with --data.") from None
        except InputError:
            self.close()
            raise

    def _take_lock(self, folder: Path) -> None:
        # SQLite's own lock works on every platform, and goes when its process does.
        self._lock = sqlite3.connect(folder / "lock", timeout=2, isolation_level=None, check_same_thread=False)
        try:
            self._lock.execute("PRAGMA journal_mode = OFF")
            self._lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            if "locked" not in str(error):
                raise
            raise InputError(
                f"{folder}: another service is using this folder. Stop it, or give another --data."
            ) from None

    def _open_writer(self) -> None:
        db = self._writer = sqlite3.connect(self.path, isolation_level=None, check_same_thread=False)
        is_new = not db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]
        version = 0 if is_new else format_of(db, self.path)
        db.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 67108864;"
            "PRAGMA wal_autocheckpoint = 12000; PRAGMA cache_size = -16000;"  # each subject has its own index pages
        )
        if version < FORMAT:
            upgrade(db, version)

    @contextmanager
    def _reading(self) -> Iterator[sqlite3.Connection]:
        try:
            db = self._idle.pop()
        except IndexError:
            db = sqlite3.connect(f"{self.path.resolve().as_uri()}?mode=ro", uri=True, check_same_thread=False)
        try:
            yield db
        finally:
            self._idle.append(db)

    def _rows(self, sql: str, *values: object) -> list[Any]:
        with self._reading() as db, closing(db.execute(sql, values)) as cursor:
            return cursor.fetchall()

    def commit(self, batch: Batch) -> None:
        db = self._writer
        assert db
        try:
            db.execute("BEGIN IMMEDIATE")
            _insert(db, "INSERT", "inputs", batch.inputs)
            _insert(db, "INSERT", "updates", batch.updates)
            _insert(db, "INSERT", "deferred", batch.deferred)
            _insert(db, "REPLACE", "sessions", batch.sessions)
            _insert(db, "REPLACE", "checkpoints", [(*c[:3], zlib.crc32(c.state), c.state) for c in batch.checkpoints])
            _insert(db, "INSERT OR IGNORE", "models", batch.models)
            _insert(db, "REPLACE", "heritage", [(c.subject, c.heritage) for c in batch.checkpoints])
            _insert(db, "REPLACE", "spectra", batch.spectra)
            _insert(db, "REPLACE", "meta", batch.values)
            for stretch in batch.pruned:
                db.execute(_PRUNE, stretch)
            if batch.resumed:
                db.executemany("DELETE FROM deferred WHERE subject = ? AND place = ?", batch.resumed)
            db.execute("COMMIT")
        except BaseException as error:
            with suppress(sqlite3.Error):
                db.rollback()
            if _is_storage_error(error):
                raise JournalError(f"cannot write the journal: {error}") from None
            raise

    def tidy(self) -> None:
        if self._writer and self._writer.total_changes - self._tidied >= _TIDY_ROWS:
            self._tidied = self._writer.total_changes
            with suppress(sqlite3.Error):  # the next commit will tell of it
                self._writer.execute("PRAGMA wal_checkpoint(PASSIVE)")

    def subjects(self) -> list[str]:
        names: set[str] = set()
        for table in ("inputs", "deferred") if self.format > 1 else ("inputs",):
            name = ""
            while rows := self._rows(f"SELECT subject FROM {table} WHERE subject > ? ORDER BY 1 LIMIT 1", name):
                name = rows[0][0]
                names.add(name)
        return sorted(names)

    def models(self) -> dict[str, bytes]:
        return dict(self._rows("SELECT sha256, content FROM models"))

    def sessions(self, subject: str) -> list[StoredSession]:
        rows = self._rows("SELECT * FROM sessions WHERE subject = ? ORDER BY first_input", subject)
        return [StoredSession(*row[:8])._replace(ended=bool(row[5])) for row in rows]

    def checkpoint(self, subject: str) -> Checkpoint | None:
        for _, number, version, crc, state, *_ in self._rows("SELECT * FROM checkpoints WHERE subject = ?", subject):
            if isinstance(state, bytes) and zlib.crc32(state) == crc:
                return Checkpoint(subject, number, version, state, b"")
        return None

    def inputs(self, subject: str, after: int = 0) -> Iterator[StoredInput]:
        sql = "SELECT * FROM inputs WHERE subject = ? AND number > ? ORDER BY number LIMIT ?"
        while rows := self._rows(sql, subject, after, _PAGE_ROWS):
            yield from map(_input, rows)
            after = rows[-1][1]

    def deferred(self, subject: str, after: int, most_bytes: int) -> list[DeferredInput]:
        if self.format == 1:
            return []
        sql = "SELECT place, length(content) FROM deferred WHERE subject = ? AND place > ? ORDER BY place LIMIT ?"
        last, total_bytes = after, 0
        for place, size in self._rows(sql, subject, after, _MOST_DEFERRED_ROWS):
            total_bytes += size
            if total_bytes > most_bytes and last > after:
                break
            last = place
        sql = "SELECT * FROM deferred WHERE subject = ? AND place > ? AND place <= ? ORDER BY place"
        return [DeferredInput(*row[:4]) for row in self._rows(sql, subject, after, last)]

    def deferred_places(self, subject: str) -> list[tuple[int, float]]:
        if self.format == 1:
            return []
        return self._rows("SELECT place, received FROM deferred WHERE subject = ? ORDER BY place", subject)

    def updates(self, subject: str, after: int = 0, kinds: Sequence[str] = (), limit: int = 1000) -> list[StoredUpdate]:
        if not kinds:
            rows = self._rows(
                "SELECT * FROM updates WHERE subject = ? AND seq > ? ORDER BY seq LIMIT ?", subject, after, limit
            )
            return list(map(_update, rows))
        # One statement, so that all kinds are read as of the same commit.
        one = "SELECT * FROM (SELECT * FROM updates WHERE subject = ?1 AND seq > ?2 AND kind = ? ORDER BY seq LIMIT ?3)"
        kinds = sorted(set(kinds))
        sql = " UNION ALL ".join(one.replace("= ? ", f"= ?{4 + i} ") for i in range(len(kinds)))
        return list(map(_update, self._rows(f"{sql} ORDER BY seq LIMIT ?3", subject, after, limit, *kinds)))

    def first_after(self, subject: str, kind: str, seqs: Sequence[int], count: int = 1) -> list[StoredUpdate]:
        sql = "SELECT * FROM updates WHERE subject = ? AND kind = ? AND seq > ? ORDER BY seq LIMIT ?"
        with self._reading() as db:
            rows = {row[1]: row for seq in seqs for row in db.execute(sql, (subject, kind, seq, count)).fetchall()}
        return [_update(rows[seq]) for seq in sorted(rows)]

    def latest(self, subject: str, kind: str | None = None, before: int | None = None) -> StoredUpdate | None:
        of_kind = "AND kind = ?" if kind else ""
        sql = f"SELECT * FROM updates WHERE subject = ? AND seq < ? {of_kind} ORDER BY seq DESC LIMIT 1"
        rows = self._rows(sql, subject, before or 2**63 - 1, *([kind] if kind else []))
        return _update(rows[0]) if rows else None

    def heritage(self, subject: str) -> bytes | None:
        return next(
            (content for (content,) in self._rows("SELECT content FROM heritage WHERE subject = ?", subject)), None
        )

    def marks(self, subject: str, count: int) -> set[int]:
        rows = self._rows("SELECT mark FROM inputs WHERE subject = ? ORDER BY number DESC LIMIT ?", subject, count)
        return {mark for (mark,) in rows}

    def ages(self, subject: str, after: int, count: int) -> list[tuple[int, float]]:
        sql = "SELECT number, received FROM inputs WHERE subject = ? AND number > ? ORDER BY number LIMIT ?"
        return self._rows(sql, subject, after, count)

    def recent_inputs(self, subject: str, signal: str, count: int) -> Iterator[StoredInput]:
        ((before,),) = self._rows("SELECT coalesce(max(number), 0) + 1 FROM inputs WHERE subject = ?", subject)
        sql, oldest = (
            "SELECT * FROM inputs WHERE subject = ? AND signal = ? AND number BETWEEN ? AND ? "
            "ORDER BY number DESC LIMIT 20",
            before - count,
        )
        while rows := self._rows(sql, subject, signal, oldest, before - 1):
            yield from map(_input, rows)
            before = rows[-1][1]

    def spectra(self, subject: str, seqs: Sequence[int], count: int) -> list[tuple[int, float, bytes]]:
        sql = "SELECT seq, t, levels FROM spectra WHERE subject = ? AND seq >= ? ORDER BY seq LIMIT ?"
        with self._reading() as db:
            return sorted({row for seq in seqs for row in db.execute(sql, (subject, seq, count)).fetchall()})

    def alerts(
        self, after: int | None = None, before: int | None = None, limit: int = 100
    ) -> list[tuple[int, StoredUpdate]]:
        order = "DESC" if after is None else "ASC"
        sql = (
            f"SELECT rowid, * FROM updates INDEXED BY alerts WHERE kind = 'alert' AND rowid > ? AND rowid < ? "
            f"ORDER BY rowid {order} LIMIT ?"
        )
        return [(row[0], _update(row[1:])) for row in self._rows(sql, after or 0, before or 2**63 - 1, limit)]

    def value(self, key: str) -> str | None:
        return next((value for (value,) in self._rows("SELECT value FROM meta WHERE key = ?", key)), None)

    def free_bytes(self) -> int:
        try:
            return shutil.disk_usage(self.path.parent).free
        except OSError:
            return 0

    def contents(self) -> Iterator[Batch]:
        """Everything but places in this file, in pieces and in the order in which it was stored."""
        values = self._rows("SELECT key, value FROM meta WHERE key = 'silences'")
        yield Batch(models=list(self.models().items()), values=values)
        tables: dict[str, Any] = {"inputs": _input, "updates": _update, "spectra": lambda row: row[:4]}
        for table, kind in tables.items():
            with self._reading() as db, closing(db.execute(f"SELECT * FROM {table}")) as cursor:
                while rows := cursor.fetchmany(_PAGE_ROWS if table == "inputs" else 10 * _PAGE_ROWS):
                    yield Batch(**{table: [kind(row) for row in rows]})
        for subject in self.subjects():
            checkpoint = self.checkpoint(subject) or Checkpoint(subject, 0, 0, b"", b"")
            kept = [checkpoint._replace(heritage=heritage)] if (heritage := self.heritage(subject)) else []
            yield Batch(sessions=self.sessions(subject), checkpoints=kept)
            for place, _ in self.deferred_places(subject):
                yield Batch(deferred=self.deferred(subject, place - 1, 0))

    def back_up(self, folder: Path) -> None:
        """A copy as of one commit, which is safe to make while the service runs."""
        target, draft = folder / FILE_NAME, folder / f"{FILE_NAME}.part"
        if target.exists():
            raise InputError(f"{target}: there is a journal here already. Choose an empty folder.")
        try:
            folder.mkdir(parents=True, exist_ok=True)
            draft.unlink(missing_ok=True)
            with self._reading() as db, closing(sqlite3.connect(draft)) as copy:
                db.backup(copy)
            draft.replace(target)
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"{folder}: cannot write the backup: {error}. Choose another --out.") from None

    def close(self) -> None:
        for db in (*self._idle, self._writer, self._lock):
            if db:
                db.close()
        self._idle, self._writer, self._lock = [], None, None
