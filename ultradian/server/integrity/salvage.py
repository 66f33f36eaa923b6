"""Makes a sound store of what is left of a damaged one, to take its place."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

from ultradian.errors import InputError, quoted
from ultradian.online.commands import AddNote
from ultradian.server.integrity.copies import new_store
from ultradian.server.integrity.losses import describe_losses, lost_numbers, subjects_in
from ultradian.server.integrity.rescue import Rescued, rescue
from ultradian.server.integrity.sessions import rebuild_sessions
from ultradian.server.integrity.verify import verify
from ultradian.server.journal.partial import LACKS_KEY, lacks_raw_input
from ultradian.server.journal.records import StoredInput, StoredUpdate, encode_record
from ultradian.server.journal.sqlite.checksums import sealed
from ultradian.server.journal.sqlite.rows import read_update_head
from ultradian.server.journal.sqlite.schema import IDENTITY_KEY, REPLICA_KEY, new_identity, upgrade
from ultradian.updates import Note

_NOTE = "The store was damaged, and has been salvaged. Data just before this note may be missing."


def salvage(path: Path, folder: Path) -> list[str]:
    """Gives a sentence for each loss and each repair. No service may be writing to `path`."""
    with new_store(folder) as draft:
        with closing(sqlite3.connect(draft, isolation_level=None)) as db:
            upgrade(db, 0)
            db.execute("BEGIN")
            db.execute("DELETE FROM meta")
            rescued = rescue(path, db)
            report = list(describe_losses(db, rescued))
            for subject in subjects_in(db, rescued):
                if "sessions" in rescued.broken_tables:
                    report += rebuild_sessions(db, rescued, subject)
                _keep_count_of_inputs(db, rescued, subject)
                report += _keep_count_of_updates(db, rescued, subject)
            report += _mend_values(db)
            db.execute("COMMIT")
        verdict = verify(draft)
        findings = verdict.findings
        if findings:
            raise InputError(f"{folder}: the new store does not read back: {findings[0]}. Choose another disk.")
    if verdict.unverified_rows:
        report.append(f"{verdict.unverified_rows} saved rows are from format 1, and could not be verified.")
    return report


def _highest(db: sqlite3.Connection, table: str, column: str, subject: str) -> int:
    return db.execute(f"SELECT max({column}) FROM {table} WHERE subject = ?", [subject]).fetchone()[0] or 0


def _keep_count_of_inputs(db: sqlite3.Connection, rescued: Rescued, subject: str) -> None:
    """A subject's last input holds its count, and makes it known. If that is lost, a note stands after the hole."""
    saved = _highest(db, "inputs", "number", subject)
    used = max(
        _highest(db, "sessions", "first_input", subject),
        _highest(db, "checkpoints", "number", subject),
        *lost_numbers(rescued, "inputs", subject),
    )
    if used > saved or (not saved and _highest(db, "updates", "seq", subject)):
        row = StoredInput(subject, used + 1, time.time(), "", None, encode_record(AddNote(_NOTE)))
        db.executemany("INSERT INTO inputs VALUES (?, ?, ?, ?, ?, ?, ?)", sealed("inputs", [row]))


def _keep_count_of_updates(db: sqlite3.Connection, rescued: Rescued, subject: str) -> Iterator[str]:
    """The service goes on from the last `seq`. If later ones may have been given, a note stands beyond them all."""
    saved = _highest(db, "updates", "seq", subject)
    given = max([saved, _highest(db, "sessions", "first_seq", subject) - 1, *lost_numbers(rescued, "updates", subject)])
    if "updates" in rescued.unlisted_tables:
        given += rescued.most_lost_updates
    if given == saved:
        return
    note = _note_after(db, subject, saved)
    note.seq = given + 1
    (row,) = sealed("updates", [StoredUpdate(subject, note.seq, note.kind, note.t, note.to_json())])
    # Webhooks remember a rowid, so those that were lost must not come again either.
    ((rowid,),) = db.execute("SELECT coalesce(max(rowid), 0) + 1 FROM updates")
    rowid += rescued.most_lost_updates + len(rescued.lost_keys["updates"])
    sql = "INSERT INTO updates (subject, seq, kind, t, json, checksum, rowid) VALUES (?, ?, ?, ?, ?, ?, ?)"
    db.execute(sql, (*row, rowid))
    if not _highest(db, "inputs", "number", subject):
        _keep_count_of_inputs(db, rescued, subject)
    yield f"{quoted(subject)}: added a note as update {note.seq}, so that no seq is given twice."


def _note_after(db: sqlite3.Connection, subject: str, seq: int) -> Note:
    """At the time of that update, or else at the start of the last session."""
    note = Note(subject=subject, t=0.0, start=0.0, text=_NOTE)
    sql = "SELECT id, start FROM sessions WHERE subject = ? ORDER BY first_input DESC LIMIT 1"
    for name, start in db.execute(sql, [subject]).fetchall():
        note.session = name
        note.time = datetime.fromtimestamp(start, UTC).isoformat(timespec="milliseconds")
    for (text,) in db.execute("SELECT json FROM updates WHERE subject = ? AND seq = ?", [subject, seq]).fetchall():
        last = read_update_head(text)
        if last.session == note.session:
            note.t = last.t
            note.start = last.t
            note.time = last.time
    return note


def _mend_values(db: sqlite3.Connection) -> Iterator[str]:
    values = dict(db.execute("SELECT key, value FROM meta"))
    changes = []
    if IDENTITY_KEY not in values:
        changes.append((IDENTITY_KEY, new_identity()))
        yield "The store's identity is lost, so what a broker has queued for it will not arrive."
    if values.get(REPLICA_KEY):
        changes.append((REPLICA_KEY, ""))
        yield "This was a worker's replica, and is now a store of its own. Give the worker an empty --data instead."
    if lacks_raw_input(db):
        changes += [(key, "") for key in values if key.startswith(LACKS_KEY)]
        yield "It had raw input only for its worker's shards. The rest is not in it, and exports report that as pruned."
    db.executemany("REPLACE INTO meta VALUES (?, ?, ?)", sealed("meta", changes))
