"""Remembers through a crash which updates were served while the journal could not be written.

Their numbers must not be given to other updates. A full disk takes no new file, so this one is made at its full size
beforehand and then overwritten in place.
"""

import hashlib
import logging
import os
import struct
import zlib
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

log = logging.getLogger(__name__)

FORMAT = 1
_FILE_NAME = "served"
_UNKNOWN_NAME = "served-unknown"  # its name once even it cannot be written
_HEADER = struct.Struct("<BIII")  # format, checksum of the rows, their number, fingerprint of the configuration
_ROW = struct.Struct("<8sQ?")  # digest of the subject's name, and the fields of `Served`
_MOST_UNSTORED_UPDATES = 1_000_000  # more than the store holds in memory


class Served(NamedTuple):
    """How far a subject's updates were served. They are `repeatable` if the broker's copies will give them again."""

    seq: int
    repeatable: bool


def _digest(subject: str) -> bytes:
    return hashlib.blake2b(subject.encode(), digest_size=8).digest()


class ServedUpdates:
    """`fingerprint` stands for all that decides results beside the input. With another, nothing is repeatable."""

    def __init__(self, folder: Path, most_subjects: int, fingerprint: int) -> None:
        self._path = folder / _FILE_NAME
        self._unknown_path = folder / _UNKNOWN_NAME
        self._most_subjects = most_subjects
        self._fingerprint = fingerprint
        self._rows: dict[bytes, Served] = {}
        self._is_unknown = self._unknown_path.exists()
        self._has_failed = False
        self._load()

    def follow_config(self, most_subjects: int, fingerprint: int) -> None:
        """After a reload, at which the journal holds all that has been served."""
        self._most_subjects = most_subjects
        self._fingerprint = fingerprint
        self._reserve()

    def before_start(self, subject: str, stored_seq: int) -> Served:
        """What an earlier run served of this subject."""
        if self._is_unknown:
            return Served(stored_seq + _MOST_UNSTORED_UPDATES, False)
        return self._rows.get(_digest(subject), Served(0, True))

    def note(self, served: dict[str, Served]) -> None:
        """Call before these updates are served."""
        for subject, now in served.items():
            earlier = self._rows.get(_digest(subject), now)
            self._rows[_digest(subject)] = Served(max(earlier.seq, now.seq), now.repeatable)
        rows = b"".join(_ROW.pack(digest, *row) for digest, row in self._rows.items())
        try:
            with self._path.open("r+b", buffering=0) as file:
                content = _HEADER.pack(FORMAT, zlib.crc32(rows), len(self._rows), self._fingerprint) + rows
                if file.write(content) != len(content):
                    raise OSError("it was written only in part")
                os.fsync(file.fileno())
        except OSError as error:
            self._give_up(error)

    def all_is_stored(self) -> None:
        """The journal holds all that has been served. Rows that it has overtaken do no harm, and stay."""
        if self._is_unknown or self._has_failed:
            self._is_unknown = False
            self._has_failed = False
            self._reserve()
            self.note({})
            if not self._has_failed:
                self._unknown_path.unlink(missing_ok=True)

    def _load(self) -> None:
        content = b""
        with suppress(FileNotFoundError):
            content = self._path.read_bytes()
        if len(content) >= _HEADER.size:
            _, checksum, count, fingerprint = _HEADER.unpack_from(content)
            rows = content[_HEADER.size :][: count * _ROW.size]
            if zlib.crc32(rows) != checksum:
                self._is_unknown = True
            else:
                for digest, seq, repeatable in _ROW.iter_unpack(rows):
                    self._rows[digest] = Served(seq, repeatable and fingerprint == self._fingerprint)
        self._reserve()

    def _reserve(self) -> None:
        size_bytes = _HEADER.size + _ROW.size * self._most_subjects
        with suppress(OSError), self._path.open("ab") as file:  # a failure shows when the room is needed
            file.write(bytes(max(0, size_bytes - file.tell())))

    def _give_up(self, error: OSError) -> None:
        """A new name needs no room. After a crash, each subject passes over more numbers than it can have used."""
        if self._has_failed:
            return
        self._has_failed = True
        try:
            self._path.replace(self._unknown_path)
        except OSError:
            log.error("Cannot write %s: %s. After a crash now, some seq may be given twice.", self._path, error)
