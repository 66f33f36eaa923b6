"""The journal in JetStream. It is read through a replica in SQLite, which follows the stream and can be rebuilt."""

import asyncio
import contextlib
import logging
import sqlite3
from collections.abc import Callable
from pathlib import Path

from ultradian.errors import InputError
from ultradian.server.cluster.jetstream import commits
from ultradian.server.cluster.jetstream.chains import Chain, FencedError
from ultradian.server.cluster.jetstream.link import Link
from ultradian.server.cluster.jetstream.replacements import BUCKET_OFFSETS, Bucket
from ultradian.server.cluster.jetstream.shards import LEAD_SHARD
from ultradian.server.cluster.jetstream.tail import EVERYTHING, Entry, StreamEnd, tail
from ultradian.server.journal.records import BLANK_UPDATE, Batch, JournalError
from ultradian.server.journal.sqlite_format import IDENTITY_KEY, ORIGINAL_KEY, REPLICA_KEY
from ultradian.server.journal.sqlite_journal import SqliteJournal

log = logging.getLogger(__name__)

_OFFSET_KEY = "replica place"  # of the value that says how far the replica has followed the stream
_MOST_CACHED_PARTS = 500
_REPLICA_RETRY_S = 1.0
_LEASE_CHECK_S = 0.5


class LeaseLostError(JournalError):
    """Some shards are no longer ours. The subjects of the others have been stored."""


class NatsJournal(SqliteJournal):
    """Commits go to JetStream, and come back into the replica through `follow`, as other workers' commits do.

    Make it on the event loop, and run `follow` there. `commit` is for another thread. `on_batch` is given all that
    reaches the replica.
    """

    def __init__(self, link: Link, folder: Path, on_batch: Callable[[Batch], None] = lambda _: None) -> None:
        super().__init__(folder)
        self._link = link
        self._mark_as_replica(folder)
        self.chains: dict[int, Chain] = {}  # of the shards that this worker has claimed
        self.replica_trouble: str | None = None
        self.caught_up = asyncio.Event()
        self._on_batch = on_batch
        self._offset = int(self.value(_OFFSET_KEY) or 0)
        self._read_to = self._offset  # the last message that has come, of any kind
        self._bucket = Bucket(link, 0)
        self._offset_has_risen = asyncio.Event()
        self._cached_parts: dict[int, bytes] = {}  # by offset, until the commit that names them comes
        self._loop = asyncio.get_running_loop()

    def _mark_as_replica(self, folder: Path) -> None:
        """Refuses a folder that holds anything but a replica of this stream."""
        identity = self._link.identity
        replica_of = self.value(REPLICA_KEY)
        if replica_of != identity and (replica_of or self.subjects()):
            self.close()
            raise InputError(
                f"{folder}: it holds a store that is no replica of {self._link.journal_stream}. "
                "Give the worker an empty --data. `ultradian migrate` moves a store to JetStream."
            )
        super().commit(Batch(values=[(REPLICA_KEY, identity), (IDENTITY_KEY, identity), (ORIGINAL_KEY, "")]))
        self.identity = identity

    def _note_if_copy(self) -> None:
        """A backup of a replica is a replica again once a worker follows the stream with it."""

    def tidy(self) -> None:
        """The replica is written by `follow`, not by the thread that commits."""

    # Reading

    async def follow(self) -> None:
        """Copy the stream into the replica, until cancelled."""
        link = self._link
        end = StreamEnd(link, link.journal_stream, EVERYTHING)
        pages = tail(link, link.journal_stream, EVERYTHING, self._offset)
        async with contextlib.aclosing(pages):
            async for page in pages:
                await self._take_entries(page.entries)
                if not self.caught_up.is_set() and await end.is_reached(page):
                    self.caught_up.set()

    async def _take_entries(self, entries: list[Entry]) -> None:
        if not entries:
            return
        contents = {}
        for entry in entries:
            if commits.is_commit(entry.subject):
                contents[entry.offset] = entry.content
            else:
                self._cached_parts[entry.offset] = entry.content
        offsets = range(self._read_to + 1, entries[-1].offset + 1)
        if len(entries) == len(offsets) and self.caught_up.is_set():  # nothing here can have been erased
            await self._apply(await self._read(contents))
        else:
            for bucket in range(offsets[0] // BUCKET_OFFSETS, offsets[-1] // BUCKET_OFFSETS + 1):
                await self._apply(await self._read_with_replacements(contents, offsets, bucket))
        self._read_to = offsets[-1]
        for offset in list(self._cached_parts)[:-_MOST_CACHED_PARTS]:  # a fenced writer's parts are never named
            del self._cached_parts[offset]

    async def _read(self, contents: dict[int, bytes]) -> dict[int, Batch]:
        """Commits by their offsets, in order. A claim has no content."""
        batches = {}
        for offset, content in sorted(contents.items()):
            batches[offset] = await commits.read(self._link, content, self._cached_parts) if content else Batch()
        return batches

    async def _read_with_replacements(
        self, contents: dict[int, bytes], offsets: range, bucket: int
    ) -> dict[int, Batch]:
        """Those of one bucket. If more are replaced meanwhile, their raw data may have gone before we read them."""
        if self._bucket.number != bucket:
            self._bucket = Bucket(self._link, bucket)
        while True:
            known = (contents | self._bucket.commits).items()
            wanted = {at: content for at, content in known if at in offsets and at // BUCKET_OFFSETS == bucket}
            batches = await self._read(wanted)
            if not await self._bucket.refresh():
                return batches

    async def _apply(self, batches: dict[int, Batch]) -> None:
        """Together, but a deletion must not take with it what a new subject of that name has stored since."""
        gathered = Batch()
        last_offset = max(batches, default=0)
        for offset, batch in batches.items():
            gathered.extend(batch)
            if batch.deleted or offset == last_offset:
                await self._advance(gathered, offset)
                gathered = Batch()

    async def _advance(self, batch: Batch, offset: int) -> None:
        batch.values.append((_OFFSET_KEY, str(offset)))
        await self._write_to_replica(batch)
        self._offset = offset
        batch.updates = [update for update in batch.updates if update != BLANK_UPDATE]
        self._on_batch(batch)
        self._offset_has_risen.set()
        self._offset_has_risen = asyncio.Event()

    async def _write_to_replica(self, batch: Batch) -> None:
        """Tries until it succeeds."""
        while True:
            try:
                await asyncio.to_thread(super().commit, batch)
            except (JournalError, sqlite3.Error) as error:
                if not self.replica_trouble:
                    log.error("%s. This worker leaves its subjects to the others until it can.", error)
                self.replica_trouble = str(error)
                await asyncio.sleep(_REPLICA_RETRY_S)
            else:
                self.replica_trouble = None
                return

    async def _wait_for_replica(self, offset: int, chain: Chain) -> None:
        """Raises `FencedError` if the shard must be given up before the replica has reached `offset`."""
        while self._offset < offset:
            if not chain.is_usable or self.replica_trouble:
                raise FencedError
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_LEASE_CHECK_S):
                    await self._offset_has_risen.wait()

    # Writing

    async def claim(self, shard: int, has_lease: Callable[[], bool]) -> None:
        """Shut out the shard's earlier writers, and wait until all that they wrote can be read."""
        chain = commits.journal_chain(self._link, shard, has_lease)
        offset = await chain.claim()
        await self._wait_for_replica(offset, chain)
        self.chains[shard] = chain

    def release(self, shard: int) -> None:
        """Write no more for this shard."""
        self.chains.pop(shard, None)

    def holds(self, shard: int) -> bool:
        chain = self.chains.get(shard)
        return chain is not None and chain.is_usable

    def commit(self, batch: Batch) -> None:
        """Returns once the batch is in JetStream and can be read from the replica."""
        asyncio.run_coroutine_threadsafe(self._commit(batch), self._loop).result()

    async def _commit(self, batch: Batch) -> None:
        any_own_shard = next(iter(self.chains), LEAD_SHARD)
        shares = commits.split(batch, shard_for_models=any_own_shard)
        stored = await asyncio.gather(*(self._commit_share(shard, share) for shard, share in shares.items()))
        if not all(stored):
            raise LeaseLostError("cannot write the journal: the lease has been lost")

    async def _commit_share(self, shard: int, share: Batch) -> bool:
        """False if the shard is not ours, or is so no longer."""
        chain = self.chains.get(shard)
        if chain is None:
            return False
        try:
            offset = await commits.write(self._link, chain, share)
            await self._wait_for_replica(offset, chain)
        except FencedError:
            self.release(shard)
            return False
        return True
