"""The journal in JetStream. It is read through a replica in SQLite, which follows the stream and can be rebuilt."""

import asyncio
import contextlib
import math
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any

from ultradian.server.cluster.jetstream import commits
from ultradian.server.cluster.jetstream.chains import Chain, FencedError
from ultradian.server.cluster.jetstream.link import Link
from ultradian.server.cluster.jetstream.parts import PartStore
from ultradian.server.cluster.jetstream.replacements import Replacements, StoredCommit
from ultradian.server.cluster.jetstream.shards import LEAD_SHARD, SHARDS
from ultradian.server.cluster.jetstream.tail import EVERYTHING, Entry, StreamEnd, tail
from ultradian.server.cluster.replica.file import OFFSET_KEY, ReplicaFile
from ultradian.server.cluster.replica.holdings import Holdings
from ultradian.server.journal.records import BLANK_UPDATE, Batch, JournalError

_LEASE_CHECK_S = 0.5


class LeaseLostError(JournalError):
    """Some shards are no longer ours. The subjects of the others have been stored."""


class NatsJournal(ReplicaFile):
    """Commits go to JetStream, and come back into the replica through `follow`, as other workers' commits do.

    Make it on the event loop, and run `follow` there. `commit` is for another thread. `on_batch` is given all that
    reaches the replica by following. `keeps_since` gives the Unix time before which raw input is due to be pruned.
    """

    def __init__(
        self,
        link: Link,
        folder: Path,
        on_batch: Callable[[Batch], None] = lambda _: None,
        keeps_since: Callable[[], float] = lambda: -math.inf,
    ) -> None:
        super().__init__(link, folder)
        self._link = link
        self._parts = PartStore(link, caches=True)
        self.holdings = Holdings(link, self, self._parts, keeps_since)
        self.chains: dict[int, Chain] = {}  # of the shards that this worker has claimed
        self.waiting_shards = 0  # that are claimed, but cannot be served until their raw input has been fetched
        self.caught_up = asyncio.Event()
        self._on_batch = on_batch
        self._read_to = self.offset  # the last message that has come, of any kind
        self._replacements = Replacements(link)
        self._offset_has_risen = asyncio.Event()
        self._loop = asyncio.get_running_loop()

    # Reading

    async def follow(self) -> None:
        """Copy the stream into the replica, until cancelled."""
        link = self._link
        if link.config.keep_all_raw:
            for shard in SHARDS:
                await self.holdings.keep(shard)
        end = StreamEnd(link, link.journal_stream, EVERYTHING)
        pages = tail(link, link.journal_stream, EVERYTHING, self.offset)
        async with contextlib.aclosing(pages):
            async for page in pages:
                if page.entries:
                    async with self.turn:
                        await self._take_entries(page.entries)
                if not self.caught_up.is_set() and await end.is_reached(page):
                    self.caught_up.set()

    async def _take_entries(self, entries: list[Entry]) -> None:
        stored = {}
        for entry in entries:
            shard = commits.shard_if_commit(entry.subject)
            if shard is None:
                self._parts.note_passing(entry.offset, entry.content)
            else:
                stored[entry.offset] = StoredCommit(shard, entry.content)
        offsets = range(self._read_to + 1, entries[-1].offset + 1)
        if len(entries) == len(offsets) and self.caught_up.is_set():  # nothing here can have been erased
            await self._apply(await self.holdings.batches_of(stored))
        else:
            merged = self._replacements.merged_with(stored, offsets, self.holdings.batches_of)
            async with contextlib.aclosing(merged):
                async for batches in merged:
                    await self._apply(batches)
        self._read_to = offsets[-1]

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
        batch.values.append((OFFSET_KEY, str(offset)))
        self.holdings.note_what_is_lacking(batch)
        await self.write(batch)
        self.offset = offset
        batch.updates = [update for update in batch.updates if update != BLANK_UPDATE]
        self._on_batch(batch)
        self._offset_has_risen.set()
        self._offset_has_risen = asyncio.Event()

    async def _wait_for_replica(self, offset: int, chain: Chain) -> None:
        """Raises `FencedError` if the shard must be given up before the replica has reached `offset`."""
        while self.offset < offset:
            self._check_still_ours(chain)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_LEASE_CHECK_S):
                    await self._offset_has_risen.wait()

    def _check_still_ours(self, chain: Chain) -> None:
        if not chain.is_usable or self.replica_trouble:
            raise FencedError

    async def _fetch_while_ours[T](self, chain: Chain, work: Coroutine[Any, Any, T]) -> T:
        """Raises `FencedError` if the shard must be given up before `work` is done."""
        task = asyncio.create_task(work)
        self.waiting_shards += 1
        try:
            while not task.done():
                self._check_still_ours(chain)
                await asyncio.wait([task], timeout=_LEASE_CHECK_S)
        finally:
            self.waiting_shards -= 1
            task.cancel()
        return task.result()

    # Writing

    async def claim(self, shard: int, has_lease: Callable[[], bool]) -> None:
        """Shut out the shard's earlier writers, and wait until all that its subjects need to go on can be read."""
        chain = commits.journal_chain(self._link, shard, has_lease)
        offset = await chain.claim()
        await self._wait_for_replica(offset, chain)
        if not await self._fetch_while_ours(chain, self.holdings.keep(shard)):
            raise FencedError
        self.chains[shard] = chain

    async def wait_for_history(self, shard: int) -> None:
        """Of a shard that has been claimed. Raises `FencedError` if it is lost meanwhile."""
        if shard not in self.chains:
            raise FencedError
        await self._fetch_while_ours(self.chains[shard], self.holdings.wait_until_whole(shard))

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
            offset = await commits.write(self._link, self._parts, chain, shard, share)
            await self._wait_for_replica(offset, chain)
        except FencedError:
            self.release(shard)
            return False
        return True
