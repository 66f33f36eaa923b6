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
from ultradian.server.cluster.jetstream.shards import LEAD_SHARD
from ultradian.server.cluster.jetstream.tail import tail
from ultradian.server.journal.records import Batch, JournalError
from ultradian.server.journal.sqlite_format import IDENTITY_KEY, ORIGINAL_KEY, REPLICA_KEY
from ultradian.server.journal.sqlite_journal import SqliteJournal

log = logging.getLogger(__name__)

_OFFSET_KEY = "replica place"
_LOOSE_PARTS = 500


class LeaseLostError(JournalError):
    """Some shards are no longer ours. The subjects of the others have been stored."""


class NatsJournal(SqliteJournal):
    """Make it on the event loop, and run `follow` there. `commit` is for another thread."""

    def __init__(self, link: Link, folder: Path, on_batch: Callable[[Batch], None] = lambda _: None) -> None:
        super().__init__(folder)
        if self.value(REPLICA_KEY) != link.identity and (self.value(REPLICA_KEY) or self.subjects()):
            self.close()
            raise InputError(
                f"{folder}: it holds a store that is no replica of {link.journal}. "
                "Give the worker an empty --data. `ultradian migrate` moves a store to JetStream."
            )
        super().commit(Batch(values=[(REPLICA_KEY, link.identity), (IDENTITY_KEY, link.identity), (ORIGINAL_KEY, "")]))
        self.identity = link.identity
        self._link = link
        self._on_batch = on_batch
        self.offset = int(self.value(_OFFSET_KEY) or 0)
        self.chains: dict[int, Chain] = {}
        self.replica_trouble: str | None = None
        self.caught_up = asyncio.Event()
        self._advanced = asyncio.Event()
        self._loop = asyncio.get_running_loop()

    def _note_if_copy(self) -> None:
        """A backup of a replica is a replica again once a worker follows the stream with it."""

    async def follow(self) -> None:
        link = self._link
        at_hand = dict[int, bytes]()
        async with contextlib.aclosing(tail(link, link.journal, f"{link.name}.journal.>", self.offset)) as news:
            async for entries, is_last in news:
                batch = Batch()
                offset = self.offset
                for entry in entries:
                    if not commits.is_commit(entry.subject):
                        at_hand[entry.offset] = entry.content
                        continue
                    offset = entry.offset
                    if entry.content:
                        batch.extend(await commits.read(link, entry.content, at_hand))
                for loose in list(at_hand)[:-_LOOSE_PARTS]:
                    del at_hand[loose]
                if offset > self.offset:
                    await self._apply(batch, offset)
                if is_last:
                    self.caught_up.set()

    async def _apply(self, batch: Batch, offset: int) -> None:
        batch.values.append((_OFFSET_KEY, str(offset)))
        while True:
            try:
                await asyncio.to_thread(super().commit, batch)
                break
            except (JournalError, sqlite3.Error) as error:
                if not self.replica_trouble:
                    log.error("%s. This worker leaves its subjects to the others until it can.", error)
                self.replica_trouble = str(error)
                await asyncio.sleep(1)
        self.offset = offset
        self.replica_trouble = None
        self._on_batch(batch)
        self._advanced.set()
        self._advanced = asyncio.Event()

    async def _reach(self, offset: int, chain: Chain) -> None:
        while self.offset < offset:
            if not chain.is_usable or self.replica_trouble:
                raise FencedError
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(0.5):
                    await self._advanced.wait()

    async def claim(self, shard: int, has_lease: Callable[[], bool]) -> None:
        """Shut out the shard's earlier writers, and wait until all that they wrote can be read."""
        chain = commits.journal_chain(self._link, shard, has_lease)
        await self._reach(await chain.claim(), chain)
        self.chains[shard] = chain

    def holds(self, shard: int) -> bool:
        chain = self.chains.get(shard)
        return chain is not None and chain.is_usable

    def commit(self, batch: Batch) -> None:
        asyncio.run_coroutine_threadsafe(self._commit(batch), self._loop).result()

    async def _commit(self, batch: Batch) -> None:
        shares = commits.split(batch, next(iter(self.chains), LEAD_SHARD))
        stored = await asyncio.gather(*(self._commit_share(*item) for item in shares.items()))
        if not all(stored):
            raise LeaseLostError("cannot write the journal: the lease has been lost")

    async def _commit_share(self, shard: int, share: Batch) -> bool:
        if chain := self.chains.get(shard):
            try:
                await self._reach(await commits.write(self._link, chain, share), chain)
                return True
            except FencedError:
                self.chains.pop(shard, None)
        return False

    def tidy(self) -> None:
        """The replica is written by `follow`, not by the thread that commits."""
