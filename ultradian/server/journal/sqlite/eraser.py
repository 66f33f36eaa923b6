"""Erases deleted subjects from the journal's file, a little at a time."""

import sqlite3
import time
from pathlib import Path

from ultradian.server.journal.deletion.side_files import remove_set_aside
from ultradian.server.journal.deletion.tombstones import ERASING_KEY
from ultradian.server.journal.profiles import PROFILE_KEY
from ultradian.server.journal.records import BLANK_UPDATE, Batch, digest
from ultradian.server.journal.sqlite.checksums import Row, sealed
from ultradian.server.journal.sqlite.files import wal_of
from ultradian.server.journal.sqlite.free_space import FreeSpace
from ultradian.server.journal.sqlite.wal import read_log

UNCLEARED_KEY = "free space is not cleared"

_STEP_ROWS = 1000
_STEP_BYTES = 4 << 20
_STEP_S = 0.05
_WAIT_FOR_READERS_MS = 50
# Of each table that may hold much of a subject: the column that orders its rows, and the size of a row
_LARGE_TABLES = {
    "deferred": ("place", "length(content)"),
    "inputs": ("number", "length(record)"),
    "updates": ("seq", "0"),
    "spectra": ("seq", "length(levels)"),
}


class Eraser:
    """Works on the connection that commits, between its commits. The journal's values say what is left to do."""

    def __init__(self, db: sqlite3.Connection, path: Path) -> None:
        self._db = db
        self._path = path
        self._free_space: FreeSpace | None = None
        self._names: dict[str, str | None] | None = {}  # by digest, of those that may have rows. None until looked up.
        self._next_page = 1
        self._changed_pages: set[int] = set()  # since they were cleared
        self.has_work = False

    def begin(self, subject_digest: str) -> None:
        """Within the deletion's own commit: remove what readers would find the subject by, and note the rest."""
        db = self._db
        name = self._stored_names().get(subject_digest)
        self._keep_last_offset(name)
        db.execute("DELETE FROM updates WHERE subject = ? AND kind = 'alert'", [name])
        for table in ("sessions", "checkpoints", "heritage"):
            db.execute(f"DELETE FROM {table} WHERE subject = ?", [name])
        db.execute("DELETE FROM meta WHERE key = ?", [PROFILE_KEY + subject_digest])
        notes = [(ERASING_KEY + subject_digest, "yes"), (UNCLEARED_KEY, "yes")]
        db.executemany("REPLACE INTO meta VALUES (?, ?, ?)", sealed("meta", notes))

    def take_up_work(self) -> None:
        """Call after such a commit, and on opening a journal that has a value for `UNCLEARED_KEY`."""
        self._names = None
        self._next_page = 1
        self.has_work = True

    def make_way_for(self, batch: Batch) -> None:
        """A replica that is catching up may be given a new subject while it still has its deleted namesake's rows."""
        deleted = self._deleted_names()
        if deleted:
            rows: list[Row] = [*batch.inputs, *batch.deferred]
            for subject_digest in {digest(subject) for subject, *_ in rows}:
                while subject_digest in deleted:
                    self._delete_some_rows(subject_digest)

    def step(self) -> None:
        """It does nothing to the free space while a reader, such as a backup, still needs the file as it was."""
        if deleted := self._deleted_names():
            self._delete_some_rows(next(iter(deleted)))
        elif self.has_work and self._empty_log() and self._clear_some_pages():
            self._db.execute("DELETE FROM meta WHERE key = ?", [UNCLEARED_KEY])
            self.has_work = False

    def close(self) -> None:
        """Call after the connections are closed."""
        if self._free_space:
            self._free_space.close()

    def _stored_names(self) -> dict[str, str]:
        """By digest."""
        names = {}
        for table in _LARGE_TABLES:
            name = ""
            while name := self._db.execute(f"SELECT min(subject) FROM {table} WHERE subject > ?", [name]).fetchone()[0]:
                names[digest(name)] = name
        return names

    def _deleted_names(self) -> dict[str, str | None]:
        if self._names is None:
            stored = self._stored_names()
            keys = self._db.execute("SELECT key FROM meta WHERE key GLOB ?", [f"{ERASING_KEY}*"]).fetchall()
            digests = [key.removeprefix(ERASING_KEY) for (key,) in keys]
            self._names = {subject_digest: stored.get(subject_digest) for subject_digest in digests}
        return self._names

    def _keep_last_offset(self, name: str | None) -> None:
        """SQLite would give the highest rowids again, and webhooks would pass over the alerts that got them."""
        for offset, subject in self._db.execute(
            "SELECT rowid, subject FROM updates ORDER BY 1 DESC LIMIT 1"
        ).fetchall():
            if subject == name:
                (blank,) = sealed("updates", [BLANK_UPDATE])
                sql = "REPLACE INTO updates (subject, seq, kind, t, json, checksum, rowid) VALUES (?, ?, ?, ?, ?, ?, ?)"
                self._db.execute(sql, (*blank, offset))

    def _delete_some_rows(self, subject_digest: str) -> None:
        """With the last of them go the side files."""
        name = self._deleted_names()[subject_digest]
        for table, (column, size) in _LARGE_TABLES.items():
            sql = f"SELECT {column}, {size} FROM {table} WHERE subject = ? ORDER BY 1 LIMIT ?"
            last = None
            total_bytes = 0
            for number, size_bytes in self._db.execute(sql, [name, _STEP_ROWS]).fetchall():
                if total_bytes < _STEP_BYTES:
                    last = number
                    total_bytes += size_bytes
            if last is not None:
                self._db.execute(f"DELETE FROM {table} WHERE subject = ? AND {column} <= ?", [name, last])
                self._checkpoint("PASSIVE")  # or the log would grow, until one long checkpoint held up all subjects
                return
        remove_set_aside(self._path.parent, subject_digest)
        self._db.execute("DELETE FROM meta WHERE key = ?", [ERASING_KEY + subject_digest])
        del self._deleted_names()[subject_digest]

    def _checkpoint(self, mode: str) -> bool:
        """Whether all of the log is now in the file."""
        (usual_ms,) = self._db.execute("PRAGMA busy_timeout").fetchone()
        self._db.execute(f"PRAGMA busy_timeout = {_WAIT_FOR_READERS_MS}")
        try:
            is_busy, frames, moved_frames = self._db.execute(f"PRAGMA wal_checkpoint({mode})").fetchone()
        finally:
            self._db.execute(f"PRAGMA busy_timeout = {usual_ms}")
        return not is_busy and frames == moved_frames

    def _empty_log(self) -> bool:
        """It holds earlier versions of pages. And a commit may have given an uncleared page a cleared one's number."""
        if not self._checkpoint("FULL"):
            return False
        if self._next_page > 1:
            self._changed_pages.update(read_log(wal_of(self._path)).offsets)
        return self._checkpoint("TRUNCATE")

    def _clear_some_pages(self) -> bool:
        """Whether that was the last of them."""
        self._free_space = self._free_space or FreeSpace(self._path)
        free_space = self._free_space
        (page_count,) = self._db.execute("PRAGMA page_count").fetchone()
        free_space.survey(page_count)
        deadline = time.monotonic() + _STEP_S
        try:
            while self._changed_pages and time.monotonic() < deadline:
                free_space.clear(self._changed_pages.pop())
            deadline = time.monotonic() + _STEP_S
            while self._next_page <= page_count and time.monotonic() < deadline:
                free_space.clear(self._next_page)
                self._next_page += 1
            free_space.flush()
        finally:
            self._db.execute("PRAGMA shrink_memory")  # or the next commit would write its copies of the pages back
        return self._next_page > page_count and not self._changed_pages
