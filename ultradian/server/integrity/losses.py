"""Says what a salvaged store lacks, by subject and time."""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing
from datetime import UTC, datetime

from ultradian.errors import quoted
from ultradian.server.integrity.rescue import Rescued
from ultradian.server.journal.records import BLANK_UPDATE, decode_record
from ultradian.server.journal.sqlite.rows import TABLES, read_update_head
from ultradian.stream.packets import Data

Run = tuple[int, int]  # the first and last of some numbers in a row

_CONSEQUENCES = {
    "meta": "If they held silences, set those again",
    "models": "Name the model files in the configuration again",
    "heritage": "A checkpoint or the last session may still have it; otherwise the stager warms up again",
    "checkpoints": "It is made again from the input",
    "spectra": "Only the dashboard's spectrogram shows them",
}


def subjects_in(db: sqlite3.Connection, rescued: Rescued) -> list[str]:
    """All that any row or index names."""
    names: set[str] = set()
    for table in ("inputs", "updates", "sessions", "checkpoints", "heritage", "deferred"):
        names.update(name for (name,) in db.execute(f"SELECT DISTINCT subject FROM {table}"))
        names.update(key[0] for key in rescued.lost_keys[table])
    return sorted(names - {BLANK_UPDATE.subject})


def lost_numbers(rescued: Rescued, table: str, subject: str) -> list[int]:
    return sorted(key[1] for key in rescued.lost_keys[table] if key[0] == subject)


def describe_losses(db: sqlite3.Connection, rescued: Rescued) -> Iterator[str]:
    """One sentence for each loss. Sessions are not among them, since they are rebuilt."""
    for subject in subjects_in(db, rescued):
        for table in ("inputs", "updates"):
            for loss in _numbered_losses(db, rescued, table, subject):
                yield f"{quoted(subject)}: {loss}."
        for run in _runs(lost_numbers(rescued, "deferred", subject)):
            yield f"{quoted(subject)}: lost {_name('deferred', run)}, which had yet to be analysed."
    if "deferred" in rescued.unlisted_tables:
        yield "Input that had yet to be analysed may be lost, if there was any."
    for table, consequence in _CONSEQUENCES.items():
        noun, key, _ = TABLES[table]
        for name, *_ in sorted(rescued.lost_keys[table]):
            if key[0] == "subject":
                yield f"{quoted(name)}: lost the {noun}. {consequence}."
            else:
                yield f"Lost the {noun} {quoted(name)}. {consequence}."
        if table in rescued.unlisted_tables:
            yield f"Some of the table of {table} may be lost. {consequence}."


def _numbered_losses(db: sqlite3.Connection, rescued: Rescued, table: str, subject: str) -> Iterator[str]:
    listed = lost_numbers(rescued, table, subject)
    if table not in rescued.unlisted_tables:
        for run in _runs(listed):
            yield f"lost {_name(table, run)}, {_when(db, table, subject, run)}"
        return
    column = TABLES[table].key[1]
    sql = "SELECT min(number) FROM inputs WHERE subject = ? AND signal IN ('eeg', 'accel')"
    first_raw = db.execute(sql, [subject]).fetchone()[0]
    last = 0
    for (number,) in db.execute(f"SELECT {column} FROM {table} WHERE subject = ? ORDER BY 1", [subject]):
        if number > last + 1:
            run = (last + 1, number - 1)
            may_be_pruned = table == "inputs" and number <= (first_raw or number) and run[0] not in listed
            verb = "lost, or had pruned," if may_be_pruned else "lost"
            yield f"{verb} {_name(table, run)}, {_when(db, table, subject, run)}"
        last = number
    if listed and listed[-1] > last:
        run = (last + 1, listed[-1])
        yield f"lost {_name(table, run)}, {_when(db, table, subject, run)}"
        last = listed[-1]
    yield f"any {table} after number {last} are lost too, {_when(db, table, subject, (last + 1, last))}"


def _runs(numbers: Iterable[int]) -> list[Run]:
    runs: list[Run] = []
    for number in numbers:
        if runs and runs[-1][1] == number - 1:
            runs[-1] = (runs[-1][0], number)
        else:
            runs.append((number, number))
    return runs


def _name(table: str, run: Run) -> str:
    noun = TABLES[table].noun
    return f"{noun} {run[0]}" if run[0] == run[1] else f"{noun}s {run[0]} to {run[1]}"


def _when(db: sqlite3.Connection, table: str, subject: str, run: Run) -> str:
    """By the sender's clock, from the rows on either side."""
    column = TABLES[table].key[1]
    since = _first_time(db, table, f"{column} < ? ORDER BY {column} DESC", subject, run[0], at_end=True)
    until = _first_time(db, table, f"{column} > ? ORDER BY {column}", subject, run[1], at_end=False)
    if since and until:
        return f"between {min(since, until)} and {max(since, until)}"
    if since:
        return f"after {since}"
    return f"before {until}" if until else "at a time unknown"


def _first_time(db: sqlite3.Connection, table: str, clauses: str, subject: str, number: int, at_end: bool) -> str:
    content = "record" if table == "inputs" else "json"
    sql = f"SELECT {content} FROM {table} WHERE subject = ? AND {clauses}"
    with closing(db.execute(sql, [subject, number])) as rows:
        for (stored,) in rows:
            try:
                if table == "updates":
                    return _utc(datetime.fromisoformat(read_update_head(stored).time).timestamp())
                packet = decode_record(stored)
                if isinstance(packet, Data):
                    return _utc(packet.t + (packet.duration_s if at_end else 0.0))
            except ValueError, OverflowError, OSError:
                continue  # an update from before any session has no time, and a refused packet may have any
    return ""


def _utc(unix_s: float) -> str:
    return datetime.fromtimestamp(unix_s, UTC).isoformat(timespec="seconds")
