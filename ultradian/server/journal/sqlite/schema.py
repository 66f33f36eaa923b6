"""The tables of the journal in SQLite, and the steps from each format to the next. A stored format."""

import secrets
import sqlite3
from pathlib import Path

from ultradian.errors import InputError
from ultradian.server.journal.sqlite.checksums import sealed

FORMAT = 2
APPLICATION_ID = 0x554C5452

# Keys in the table `meta`. An empty value means that it does not apply.
IDENTITY_KEY = "identity"
ORIGINAL_KEY = "copy of"  # the identity of the store that this one was copied from
SERVED_KEY = "copy was served"
REPLICA_KEY = "replica of"  # marks a worker's copy of a journal in JetStream

# Three names differ from the code's: `mark` is the deduplication key, `heritage` the carry-over, `place` an offset.
_FORMAT_1 = """
CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE models (sha256 TEXT PRIMARY KEY, content BLOB NOT NULL);
CREATE TABLE inputs (
    subject TEXT NOT NULL, number INTEGER NOT NULL, received REAL NOT NULL, signal TEXT NOT NULL, mark INTEGER,
    record BLOB NOT NULL,
    UNIQUE (subject, number)
);
CREATE TABLE updates (
    subject TEXT NOT NULL, seq INTEGER NOT NULL, kind TEXT NOT NULL, t REAL NOT NULL, json TEXT NOT NULL,
    UNIQUE (subject, seq)
);
CREATE INDEX updates_by_kind ON updates (subject, kind, seq);
CREATE INDEX alerts ON updates (kind) WHERE kind = 'alert';
CREATE TABLE spectra (
    subject TEXT NOT NULL, seq INTEGER NOT NULL, t REAL NOT NULL, levels BLOB NOT NULL, PRIMARY KEY (subject, seq)
) WITHOUT ROWID;
CREATE TABLE heritage (subject TEXT PRIMARY KEY, content BLOB NOT NULL);
CREATE TABLE sessions (
    subject TEXT NOT NULL, id TEXT NOT NULL, start REAL NOT NULL, first_input INTEGER NOT NULL,
    first_seq INTEGER NOT NULL, ended INTEGER NOT NULL, setup BLOB NOT NULL, heritage BLOB NOT NULL,
    PRIMARY KEY (subject, first_input, id)
);
CREATE TABLE checkpoints (
    subject TEXT PRIMARY KEY, number INTEGER NOT NULL, version INTEGER NOT NULL, crc INTEGER NOT NULL,
    state BLOB NOT NULL
);
"""

# SQLite adds a column without touching the rows, whose checksum then reads as NULL.
_FORMAT_2 = """
ALTER TABLE meta ADD COLUMN checksum INTEGER;
ALTER TABLE models ADD COLUMN checksum INTEGER;
ALTER TABLE inputs ADD COLUMN checksum INTEGER;
ALTER TABLE updates ADD COLUMN checksum INTEGER;
ALTER TABLE spectra ADD COLUMN checksum INTEGER;
ALTER TABLE heritage ADD COLUMN checksum INTEGER;
ALTER TABLE sessions ADD COLUMN checksum INTEGER;
ALTER TABLE checkpoints ADD COLUMN checksum INTEGER;
CREATE TABLE deferred (
    subject TEXT NOT NULL, place INTEGER NOT NULL, received REAL NOT NULL, content BLOB NOT NULL, checksum INTEGER,
    UNIQUE (subject, place)
);
"""

_STEPS = (_FORMAT_1, _FORMAT_2)


def new_identity() -> str:
    return secrets.token_hex(6)


def empty_journal(version: int = FORMAT) -> sqlite3.Connection:
    """The tables of a format, in memory."""
    db = sqlite3.connect(":memory:")
    db.executescript("".join(_STEPS[:version]))
    return db


def format_of(db: sqlite3.Connection, path: Path) -> int:
    """Refuses a file that is no journal, or that a later version wrote."""
    if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise InputError(f"{path}: this is not an Ultradian journal. Choose another folder with --data.")
    version: int = db.execute("PRAGMA user_version").fetchone()[0]
    if version > FORMAT:
        raise InputError(f"{path}: its format is {version}, and this version reads up to {FORMAT}. Upgrade Ultradian.")
    return version


def upgrade(db: sqlite3.Connection, version: int) -> None:
    """From `version`, which is 0 for an empty file, to today's format in one transaction."""
    try:
        db.executescript(f"BEGIN IMMEDIATE; {''.join(_STEPS[version:])}")
        if version == 0:
            db.execute("INSERT INTO meta VALUES (?, ?, ?)", sealed("meta", [(IDENTITY_KEY, new_identity())])[0])
            db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
        db.execute(f"PRAGMA user_version = {FORMAT}")
        db.execute("COMMIT")
    finally:
        db.rollback()
