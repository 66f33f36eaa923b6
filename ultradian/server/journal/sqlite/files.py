"""The files of a data folder: opening them, locking them, and what SQLite's errors mean."""

import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from ultradian.errors import InputError
from ultradian.server.journal.records import DamagedStoreError
from ultradian.sqlite_uri import sqlite_uri

FILE_NAME = "journal.sqlite"
LOCK_NAME = "lock"
READ_ERRORS = (sqlite3.DatabaseError, UnicodeDecodeError)  # the second when SQLite's message quotes damaged text

_LOCK_WAIT_S = 2
_PRIMARY_CODE = 0xFF
_SIGNS_OF_DAMAGE = (
    sqlite3.SQLITE_CORRUPT,
    sqlite3.SQLITE_NOTADB,
    sqlite3.SQLITE_ERROR,  # our statements are right, so the tables are not
    sqlite3.SQLITE_TOOBIG,
)


def journal_in(folder: Path) -> Path:
    path = folder / FILE_NAME
    if not path.is_file():
        raise InputError(f"{folder}: there is no journal in it. Give the service's data folder with --data.")
    return path


def wal_of(path: Path) -> Path:
    """The write-ahead log, which holds the latest commits while the service runs and after it is killed."""
    return path.with_name(f"{path.name}-wal")


def open_to_read(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(sqlite_uri(path.resolve(), "mode=ro"), uri=True, check_same_thread=False)


def open_to_write(path: Path) -> sqlite3.Connection:
    """Its commits survive a power cut. On macOS a plain fsync leaves them in the drive's cache."""
    db = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
    try:
        db.executescript("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA checkpoint_fullfsync = ON;")
    except BaseException:
        db.close()
        raise
    return db


def take_lock(folder: Path, remedy: str = "Stop it, or give another --data.") -> sqlite3.Connection:
    """Held until it is closed. SQLite's own lock works on every platform, and goes when its process does."""
    lock = sqlite3.connect(folder / LOCK_NAME, timeout=_LOCK_WAIT_S, isolation_level=None, check_same_thread=False)
    try:
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        lock.close()
        if "locked" in str(error):
            raise InputError(f"{folder}: another service is using this folder. {remedy}") from None
        if is_damage(error):
            raise InputError(f"{folder / LOCK_NAME}: {error}. It holds no data, so delete it.") from None
        raise
    return lock


@contextmanager
def held_still(folder: Path, remedy: str = "Stop it first.") -> Iterator[None]:
    """Keeps any service away from the folder, without adding a file to it."""
    with ExitStack() as stack:
        if (folder / LOCK_NAME).exists():
            with suppress(sqlite3.Error):  # a disk that has failed may allow only reading, to a service too
                stack.enter_context(closing(take_lock(folder, remedy)))
        yield


def is_damage(error: Exception) -> bool:
    """Whether an error in reading comes from what the file holds, and not from a lock, a right or a limit."""
    code = getattr(error, "sqlite_errorcode", None)
    if code is None:  # Python's own complaint about text that is not UTF-8
        return isinstance(error, sqlite3.OperationalError | UnicodeDecodeError)
    return code & _PRIMARY_CODE in _SIGNS_OF_DAMAGE or code == sqlite3.SQLITE_IOERR_READ


def cause_of(error: Exception) -> str:
    """SQLite's words, without any damaged text that they quote."""
    text = str(error).partition(" with text ")[0]
    return "".join(letter for letter in text[:200] if letter.isprintable())


def damaged(path: Path, what: str) -> DamagedStoreError:
    return DamagedStoreError(
        f"{path}: the store is damaged: {what}. "
        "Save the rest with `ultradian check --salvage NEW --data DIR`, or restore a backup."
    )
