"""What is left of a deleted subject. A stored format.

Each key is among the journal's values, and ends in the digest of the subject's name, so that the name can go too.
"""

import time

import msgspec

from ultradian.server.journal.records import Batch, Journal, StoredUpdate, digest

TOMBSTONE_KEY = "deleted "
UNFINISHED_KEY = "deleting "  # while it has a value, the name cannot be used again
ERASING_KEY = "erasing "  # while this file may still have rows of the subject


class Tombstone(msgspec.Struct, frozen=True):
    """A new subject of the same name goes on after `seq`, so that no number is given twice."""

    seq: int
    time: float  # Unix time
    format: int = 1


def deletion_of(subject: str, last_seq: int) -> Batch:
    """Once this is committed, the subject is gone for every reader, and its data will be erased."""
    key = digest(subject)
    tombstone = msgspec.json.encode(Tombstone(last_seq, time.time())).decode()
    return Batch(values=[(TOMBSTONE_KEY + key, tombstone), (UNFINISHED_KEY + key, "yes")], deleted=[key])


def end_of_deletion(subject_digest: str) -> Batch:
    return Batch(values=[(UNFINISHED_KEY + subject_digest, "")])


def read_tombstone(journal: Journal, subject_digest: str) -> Tombstone | None:
    """Of the last deletion under this name."""
    text = journal.value(TOMBSTONE_KEY + subject_digest)
    return msgspec.json.decode(text, type=Tombstone) if text else None


def is_being_deleted(journal: Journal, subject: str) -> bool:
    return bool(journal.value(UNFINISHED_KEY + digest(subject)))


def is_deleted(journal: Journal, update: StoredUpdate) -> bool:
    """For an update that has waited in memory: whether its subject has been deleted since."""
    tombstone = read_tombstone(journal, digest(update.subject))
    return tombstone is not None and update.seq <= tombstone.seq
