"""Reading the journal in SQLite. A row that is not as it was stored raises `DamagedStoreError`."""

import logging
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from ultradian.errors import InputError, quoted
from ultradian.server.journal.deletion.tombstones import ERASING_KEY, TOMBSTONE_KEY
from ultradian.server.journal.profiles import PROFILE_KEY
from ultradian.server.journal.records import (
    Batch,
    Checkpoint,
    DeferredInput,
    StoredInput,
    StoredSession,
    StoredUpdate,
    digest,
)
from ultradian.server.journal.sqlite.checksums import Row
from ultradian.server.journal.sqlite.files import (
    READ_ERRORS,
    cause_of,
    damaged,
    is_damage,
    open_to_read,
)
from ultradian.server.journal.sqlite.rows import TABLES, describe, is_sound
from ultradian.server.journal.sqlite.schema import FORMAT
from ultradian.server.journal.sqlite.write_ahead import WRITE_AHEAD_KEY

log = logging.getLogger(__name__)

_NO_BOUND = 2**63 - 1
_MOST_DEFERRED_ROWS = 500
_PAGE_ROWS = 200
_RECENT_PAGE_ROWS = 20
_TRAVELLING_KEYS = ("silences", PROFILE_KEY, TOMBSTONE_KEY)  # their values go with the data to another store


class SqliteReader:
    """The half of the journal that any thread may use."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.format = FORMAT  # until the file has been opened
        self._idle: list[sqlite3.Connection] = []

    @contextmanager
    def _reading(self, what: str, subject: str | None = None) -> Iterator[sqlite3.Connection]:
        """`what` is being read, of `subject` if there is one, as a message would name it."""
        try:
            db = self._idle_connection()
            try:
                yield db
            finally:
                self._idle.append(db)
        except READ_ERRORS as error:
            if subject is not None:
                what += f" of {quoted(subject)}"
            if is_damage(error):
                raise damaged(self.path, f"{what} cannot be read ({cause_of(error)})") from None
            raise InputError(f"{self.path}: cannot read {what}: {error}. Check the folder and its disk.") from None

    def _idle_connection(self) -> sqlite3.Connection:
        try:
            return self._idle.pop()
        except IndexError:
            return open_to_read(self.path)

    def _query(self, table: str, subject: str | None, sql: str, *values: object) -> list[Any]:
        """The subject, if there is one, is the statement's first value."""
        values = values if subject is None else (subject, *values)
        with self._reading(f"the {table}", subject) as db, closing(db.execute(sql, values)) as cursor:
            return cursor.fetchall()

    def _verified(self, table: str, rows: Sequence[Row], subject: str | None = None) -> list[Any]:
        """Whole rows, without their checksums. A damaged index can lead to a sound row of another subject."""
        for row in rows:
            if not is_sound(table, row):
                raise damaged(self.path, f"{describe(table, row)} is not as it was stored")
            if subject not in (None, row[0]):
                raise self._out_of_order(table, subject)
        width = len(TABLES[table].types)
        return [row[:width] for row in rows]

    def _rows(self, table: str, subject: str, clauses: str = "", *values: object) -> list[Any]:
        """A subject's verified rows."""
        sql = f"SELECT * FROM {table} WHERE subject = ? {clauses}"
        return self._verified(table, self._query(table, subject, sql, *values), subject)

    def _check_rising(self, table: str, subject: str, after: int, rows: Sequence[Row]) -> None:
        """Rows that come through a damaged index may be out of order, and a reader could then loop for ever."""
        for row in rows:
            number = row[1]  # or the seq, or the offset
            if not isinstance(number, int) or number <= after:
                raise self._out_of_order(table, subject)
            after = number

    def _out_of_order(self, table: str, subject: str | None) -> InputError:
        return damaged(self.path, f"the index of {table} is out of order at {quoted(subject)}")

    def subjects(self) -> list[str]:
        names = set(self._subjects_in("inputs"))
        if self.format > 1:
            names.update(self._subjects_in("deferred"))
        deleted = self.values(ERASING_KEY)
        return sorted(name for name in names if digest(name) not in deleted)

    def _subjects_in(self, table: str) -> Iterator[str]:
        """Steps through the index from one name to the next, where SELECT DISTINCT would read all of it."""
        sql = f"SELECT subject FROM {table} WHERE subject > ? ORDER BY 1 LIMIT 1"
        previous = ""
        while True:
            rows = self._query(table, None, sql, previous)
            if not rows:
                return
            (name,) = rows[0]
            if not isinstance(name, str) or name <= previous:
                raise self._out_of_order(table, previous)
            yield name
            previous = name

    def models(self) -> dict[str, bytes]:
        return dict(self._verified("models", self._query("models", None, "SELECT * FROM models")))

    def sessions(self, subject: str) -> list[StoredSession]:
        rows = self._rows("sessions", subject, "ORDER BY first_input")
        sessions = map(StoredSession._make, rows)
        return [session._replace(ended=bool(session.ended)) for session in sessions]

    def checkpoint(self, subject: str) -> Checkpoint | None:
        """A damaged one counts as none, since it can be made again."""
        for row in self._query("checkpoints", subject, "SELECT * FROM checkpoints WHERE subject = ?"):
            if is_sound("checkpoints", row):
                _, number, version, _, state = row[:5]
                return Checkpoint(subject, number, version, state, b"")
            log.warning("The checkpoint of %r is damaged. Look for other damage with `ultradian check`.", subject)
        return None

    def _last_number(self, subject: str) -> int:
        ((last,),) = self._query("inputs", subject, "SELECT coalesce(max(number), 0) FROM inputs WHERE subject = ?")
        if not isinstance(last, int):
            raise self._out_of_order("inputs", subject)
        return last

    def inputs(self, subject: str, after: int = 0, page_rows: int = _PAGE_ROWS) -> Iterator[StoredInput]:
        while True:
            rows = self._rows("inputs", subject, "AND number > ? ORDER BY number LIMIT ?", after, page_rows)
            if not rows:
                break
            self._check_rising("inputs", subject, after, rows)
            page = [StoredInput._make(row) for row in rows]
            yield from page
            after = page[-1].number
        # A bad key in the index looks like the subject's end. New input may also have come just now.
        if after < self._last_number(subject) and not self.ages(subject, after, 1):
            raise self._out_of_order("inputs", subject)

    def deferred(self, subject: str, after: int, most_bytes: int) -> list[DeferredInput]:
        if self.format == 1:
            return []
        sql = "SELECT place, length(content) FROM deferred WHERE subject = ? AND place > ? ORDER BY place LIMIT ?"
        last = after
        total_bytes = 0
        for offset, size in self._query("deferred", subject, sql, after, _MOST_DEFERRED_ROWS):
            total_bytes += size or 0
            if total_bytes > most_bytes and last != after:
                break
            last = offset
        rows = self._rows("deferred", subject, "AND place > ? AND place <= ? ORDER BY place", after, last)
        self._check_rising("deferred", subject, after, rows)
        return list(map(DeferredInput._make, rows))

    def deferred_offsets(self, subject: str) -> list[tuple[int, float]]:
        if self.format == 1:
            return []
        return self._query("deferred", subject, "SELECT place, received FROM deferred WHERE subject = ? ORDER BY place")

    def updates(self, subject: str, after: int = 0, kinds: Sequence[str] = (), limit: int = 1000) -> list[StoredUpdate]:
        if kinds:
            # One statement, so that all kinds are read as of the same commit.
            kinds = sorted(set(kinds))
            one = "SELECT * FROM updates WHERE subject = ?1 AND seq > ?2 AND kind = ?{} ORDER BY seq LIMIT ?3"
            sql = " UNION ALL ".join(f"SELECT * FROM ({one.format(4 + i)})" for i in range(len(kinds)))
            rows = self._query("updates", subject, f"{sql} ORDER BY seq LIMIT ?3", after, limit, *kinds)
            rows = self._verified("updates", rows, subject)
        else:
            rows = self._rows("updates", subject, "AND seq > ? ORDER BY seq LIMIT ?", after, limit)
        self._check_rising("updates", subject, after, rows)
        return list(map(StoredUpdate._make, rows))

    def _after_each(self, table: str, subject: str, clauses: str, values: Sequence[Row]) -> list[Any]:
        """A subject's verified rows for each of `values`, in order of `seq` and each once."""
        sql = f"SELECT * FROM {table} WHERE subject = ? {clauses} ORDER BY seq LIMIT ?"
        with self._reading(f"the {table}", subject) as db:
            rows = {row[1]: row for each in values for row in db.execute(sql, (subject, *each)).fetchall()}
        return sorted(self._verified(table, list(rows.values()), subject))

    def first_after(self, subject: str, kind: str, seqs: Sequence[int], count: int = 1) -> list[StoredUpdate]:
        rows = self._after_each("updates", subject, "AND kind = ? AND seq > ?", [(kind, seq, count) for seq in seqs])
        return list(map(StoredUpdate._make, rows))

    def latest(self, subject: str, kind: str | None = None, before: int | None = None) -> StoredUpdate | None:
        of_kind = "AND kind = ?" if kind else ""
        clauses = f"AND seq < ? {of_kind} ORDER BY seq DESC LIMIT 1"
        rows = self._rows("updates", subject, clauses, before or _NO_BOUND, *([kind] if kind else []))
        return StoredUpdate._make(rows[0]) if rows else None

    def carry_over(self, subject: str) -> bytes | None:
        return next((content for _, content in self._rows("heritage", subject)), None)

    def dedup_keys(self, subject: str, count: int) -> set[int]:
        sql = "SELECT mark FROM inputs WHERE subject = ? ORDER BY number DESC LIMIT ?"
        return {dedup_key for (dedup_key,) in self._query("inputs", subject, sql, count)}

    def ages(self, subject: str, after: int, count: int) -> list[tuple[int, float]]:
        sql = "SELECT subject, number, received FROM inputs WHERE subject = ? AND number > ? ORDER BY number LIMIT ?"
        rows = self._query("inputs", subject, sql, after, count)
        self._check_rising("inputs", subject, after, rows)
        return [row[1:] for row in rows]

    def recent_inputs(self, subject: str, signal: str, count: int) -> Iterator[StoredInput]:
        before = self._last_number(subject) + 1
        oldest = before - count
        clauses = "AND signal = ? AND number BETWEEN ? AND ? ORDER BY number DESC LIMIT ?"
        while True:
            rows = self._rows("inputs", subject, clauses, signal, oldest, before - 1, _RECENT_PAGE_ROWS)
            page = [StoredInput._make(row) for row in rows]
            if not page:
                return
            if page[-1].number >= before:
                raise self._out_of_order("inputs", subject)
            yield from page
            before = page[-1].number

    def spectra(self, subject: str, seqs: Sequence[int], count: int) -> list[tuple[int, float, bytes]]:
        rows = self._after_each("spectra", subject, "AND seq >= ?", [(seq, count) for seq in seqs])
        return [row[1:] for row in rows]

    def alerts(
        self, after: int | None = None, before: int | None = None, limit: int = 100
    ) -> list[tuple[int, StoredUpdate]]:
        order = "DESC" if after is None else "ASC"
        sql = (
            f"SELECT rowid, * FROM updates INDEXED BY alerts WHERE kind = 'alert' AND rowid > ? AND rowid < ? "
            f"ORDER BY rowid {order} LIMIT ?"
        )
        rows = self._query("alerts", None, sql, after or 0, before or _NO_BOUND, limit)
        updates = self._verified("updates", [row[1:] for row in rows])
        return [(row[0], StoredUpdate._make(update)) for row, update in zip(rows, updates, strict=True)]

    def value(self, key: str) -> str | None:
        rows = self._query("settings", None, "SELECT * FROM meta WHERE key = ?", key)
        return next((value for _, value in self._verified("meta", rows)), None)

    def values(self, prefix: str) -> dict[str, str]:
        sql = "SELECT * FROM meta WHERE key >= ?1 AND key < ?1 || char(127) AND value != ''"
        rows = self._verified("meta", self._query("settings", None, sql, prefix))
        return {key.removeprefix(prefix): value for key, value in rows}

    def has_unfinished_commit(self) -> bool:
        """Whether a batch has been written ahead, and cannot be read yet."""
        return self.value(WRITE_AHEAD_KEY) is not None

    def contents(self) -> Iterator[Batch]:
        """All that another store needs of this one, in pieces and in the order in which it was stored."""
        values = [(prefix + rest, value) for prefix in _TRAVELLING_KEYS for rest, value in self.values(prefix).items()]
        yield Batch(models=list(self.models().items()), values=values)
        tables: dict[str, Any] = {"inputs": StoredInput._make, "updates": StoredUpdate._make, "spectra": tuple}
        for table, make in tables.items():
            with self._reading(f"the {table}") as db, closing(db.execute(f"SELECT * FROM {table}")) as cursor:
                while rows := cursor.fetchmany(_PAGE_ROWS if table == "inputs" else 10 * _PAGE_ROWS):
                    yield Batch(**{table: list(map(make, self._verified(table, rows)))})
        for subject in self.subjects():
            batch = Batch(sessions=self.sessions(subject))
            carry_over = self.carry_over(subject)
            if carry_over:  # it travels in a checkpoint, so an empty one stands in if there is none
                checkpoint = self.checkpoint(subject) or Checkpoint(subject, 0, 0, b"", b"")
                batch.checkpoints.append(checkpoint._replace(carry_over=carry_over))
            yield batch
            for offset, _ in self.deferred_offsets(subject):
                yield Batch(deferred=self.deferred(subject, offset - 1, 0))

    def close(self) -> None:
        while self._idle:
            self._idle.pop().close()
