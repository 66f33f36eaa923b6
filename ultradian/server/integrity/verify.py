"""Reads a whole store to find out whether it is damaged. It is safe beside a running service."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from ultradian.errors import InputError
from ultradian.server.journal.partial import lacks_raw_input
from ultradian.server.journal.sqlite.files import READ_ERRORS, cause_of, is_damage, open_to_read, wal_of
from ultradian.server.journal.sqlite.rows import TABLES, describe, has_checksum, is_sound
from ultradian.server.journal.sqlite.schema import APPLICATION_ID, empty_journal, format_of
from ultradian.server.journal.sqlite.wal import log_damage

_MOST_FINDINGS = 20
_MOST_STRUCTURE_FINDINGS = 5
_COLUMNS = "SELECT name, type FROM pragma_table_info(?)"


@dataclass
class Verdict:
    """What reading a whole store has found."""

    findings: list[str] = field(default_factory=list)  # the first few, and none if the store is sound
    verified_rows: int = 0
    unverified_rows: int = 0  # written in format 1, without a checksum
    is_partial: bool = False  # it is a worker's replica that lacks raw input, which is no damage

    def add(self, finding: str) -> None:
        if len(self.findings) < _MOST_FINDINGS:
            self.findings.append(finding)


def verify(path: Path) -> Verdict:
    verdict = Verdict()
    try:
        finding = log_damage(wal_of(path))
        if finding:
            return Verdict([finding])  # SQLite would show an earlier state
        if not path.stat().st_size:
            return Verdict(["the file is empty"])
        with _noting(verdict, "the file"), closing(open_to_read(path)) as db:
            if _has_lost_its_application_id(db):
                return Verdict(["its header no longer names it as a journal"])
            for table in _check_tables(db, format_of(db, path), verdict):
                with _noting(verdict, f"the table of {table}"):
                    _check_rows(db, table, verdict)
            _check_structure(db, verdict)
            if not db.execute("SELECT 1 FROM meta WHERE key = 'identity'").fetchone():
                verdict.add("the store's identity is missing")
            verdict.is_partial = lacks_raw_input(db)
    except (OSError, sqlite3.Error) as error:
        raise InputError(f"{path}: cannot read the journal: {error}. Check the rights to its folder.") from None
    return verdict


@contextmanager
def _noting(verdict: Verdict, what: str) -> Iterator[None]:
    """Damage that ends the block becomes a finding."""
    try:
        yield
    except READ_ERRORS as error:
        if not is_damage(error):
            raise
        verdict.add(f"{what} cannot be read to its end ({cause_of(error)})")


def _has_lost_its_application_id(db: sqlite3.Connection) -> bool:
    """Another program's database lacks our tables as well."""
    has_id = db.execute("PRAGMA application_id").fetchone()[0] == APPLICATION_ID
    return not has_id and bool(db.execute("SELECT 1 FROM sqlite_master WHERE name = 'updates_by_kind'").fetchall())


def _check_tables(db: sqlite3.Connection, version: int, verdict: Verdict) -> list[str]:
    """Gives those that have the columns of this format."""
    tables = []
    with closing(empty_journal(version)) as model:
        for table in TABLES:
            columns = model.execute(_COLUMNS, [table]).fetchall()
            if db.execute(_COLUMNS, [table]).fetchall() != columns:
                verdict.add(f"the table of {table} is missing, or has the wrong columns")
            elif columns:
                tables.append(table)
    return tables


def _check_rows(db: sqlite3.Connection, table: str, verdict: Verdict) -> None:
    with closing(db.execute(f"SELECT * FROM {table}")) as rows:
        for row in rows:
            if not is_sound(table, row):
                verdict.add(f"{describe(table, row)} is not as it was stored")
            elif has_checksum(table, row):
                verdict.verified_rows += 1
            else:
                verdict.unverified_rows += 1


def _check_structure(db: sqlite3.Connection, verdict: Verdict) -> None:
    """SQLite's own check that each page has its place, and that each index agrees with its table."""
    for (answer,) in db.execute(f"PRAGMA integrity_check({_MOST_STRUCTURE_FINDINGS})").fetchall():
        for line in answer.splitlines():
            if line != "ok" and not line.startswith("***"):
                verdict.add(f"SQLite finds: {line}")
