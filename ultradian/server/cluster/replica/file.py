"""The replica's file in SQLite, and the values that say what it is a replica of."""

import asyncio
import logging
import math
import secrets
import sqlite3
from pathlib import Path

from ultradian.errors import InputError
from ultradian.server.cluster.jetstream.link import Link
from ultradian.server.cluster.jetstream.shards import shard_of
from ultradian.server.journal.partial import LACKS_KEY
from ultradian.server.journal.records import Batch, JournalError
from ultradian.server.journal.sqlite.journal import SqliteJournal
from ultradian.server.journal.sqlite.schema import IDENTITY_KEY, ORIGINAL_KEY, REPLICA_KEY

log = logging.getLogger(__name__)

# Keys of values that only the replica has. A stored format.
OFFSET_KEY = "replica place"  # how far it has followed the journal stream
NATS_KEY = "replica nats"  # the `[nats]` table as JSON, by which commands get what it lacks
STATE_KEY = "state at "  # followed by a subject's digest: where its checkpoint's state is, if the replica lacks that
_NAME_KEY = "replica name"

_RETRY_S = 1.0


class ReplicaFile(SqliteJournal):
    """It is changed only through `write`, by whoever has `turn`. Make it on the event loop."""

    _may_be_partial = True

    def __init__(self, link: Link, folder: Path) -> None:
        super().__init__(folder)
        self.name = self.value(_NAME_KEY) or secrets.token_hex(3)  # for as long as the folder lasts
        self._mark_as_replica(link, folder)
        self.offset = int(self.value(OFFSET_KEY) or 0)
        self.replica_trouble: str | None = None
        self.turn = asyncio.Lock()

    def _mark_as_replica(self, link: Link, folder: Path) -> None:
        """Refuses a folder that holds anything but a replica of this stream."""
        identity = link.identity
        replica_of = self.value(REPLICA_KEY)
        if replica_of != identity and (replica_of or self.subjects()):
            self.close()
            raise InputError(
                f"{folder}: it holds a store that is no replica of {link.journal_stream}. "
                "Give the worker an empty --data. `ultradian migrate` moves a store to JetStream."
            )
        values = {
            REPLICA_KEY: identity,
            IDENTITY_KEY: identity,
            ORIGINAL_KEY: "",
            NATS_KEY: link.config.model_dump_json(),
            _NAME_KEY: self.name,
        }
        super().commit(Batch(values=list(values.items())))
        self.identity = identity

    def _note_if_copy(self) -> None:
        """A backup of a replica is a replica again once a worker follows the stream with it."""

    def tidy(self) -> None:
        """The replica is not written by the thread that commits."""

    async def write(self, batch: Batch) -> None:
        """Into this file alone. It tries until it succeeds."""
        while True:
            writing = asyncio.get_running_loop().run_in_executor(None, super().commit, batch)
            try:
                await asyncio.shield(writing)
            except asyncio.CancelledError:
                await asyncio.wait([writing])  # or the next to have the turn would not see these rows
                raise
            except (JournalError, sqlite3.Error) as error:
                if not self.replica_trouble:
                    log.error("%s. This worker leaves its subjects to the others until it can.", error)
                self.replica_trouble = str(error)
                await asyncio.sleep(_RETRY_S)
            else:
                self.replica_trouble = None
                return

    def subjects_of(self, shard: int) -> list[str]:
        return [name for name in self.subjects() if shard_of(name) == shard]

    def last_number(self, subject: str) -> int:
        """Of the last input that is in this file, or 0."""
        return self._last_number(subject)

    def numbers_between(self, subject: str, first: int, last: int) -> set[int]:
        """Of the inputs that are in this file."""
        sql = "SELECT number FROM inputs WHERE subject = ? AND number BETWEEN ? AND ?"
        return {number for (number,) in self._query("inputs", subject, sql, first, last)}

    def checkpointed_number(self, subject: str) -> int:
        """Of the last input that the subject's checkpoint includes, or 0. The state is not read."""
        rows = self._query("checkpoints", subject, "SELECT number FROM checkpoints WHERE subject = ?")
        return rows[0][0] if rows else 0

    def ages(self, subject: str, after: int, count: int) -> list[tuple[int, float]]:
        """A subject's last input holds its count. If that has yet to be fetched, the checkpoint stands in for it."""
        found = super().ages(subject, after, count)
        if found or not self.value(f"{LACKS_KEY}{shard_of(subject)}"):
            return found
        number = self.checkpointed_number(subject)
        return [(number, math.inf)] if number > after else []
