"""Which shards' raw input and checkpoints a replica holds, and how it comes by them.

A shard that is *kept* gets those of each new commit. To begin keeping one, only what its subjects need to go on is
fetched. The rest, its *history*, follows in the background, the newest first. Until then the shard is not *whole*.
"""

import asyncio
import logging
import math
import time
from collections import Counter
from collections.abc import Callable

import msgspec

from ultradian.server.cluster.jetstream import commits
from ultradian.server.cluster.jetstream.link import Link
from ultradian.server.cluster.jetstream.parts import PartStore
from ultradian.server.cluster.jetstream.replacements import StoredCommits
from ultradian.server.cluster.jetstream.shard_reader import was_stored_before
from ultradian.server.cluster.jetstream.shards import SHARDS
from ultradian.server.cluster.replica.copier import Copier
from ultradian.server.cluster.replica.file import STATE_KEY, ReplicaFile
from ultradian.server.journal.partial import LACKS_KEY
from ultradian.server.journal.records import Batch, digest

log = logging.getLogger(__name__)

_STEP_OFFSETS = 1 << 15  # of the journal stream, in one step of fetching a history
_STEP_ROWS = 2000  # in one step of dropping a shard
_DROP_AFTER_S = 3600.0  # longer than a restart or an upgrade, after which shards go back
_LOOK_FOR_DROPS_EVERY_S = 5.0
_BETWEEN_STEPS_S = 0.05
_POLL_S = 0.1


class Holdings:
    """It lives on the event loop. `keeps_since` gives the Unix time before which raw input is due to be pruned."""

    def __init__(self, link: Link, file: ReplicaFile, parts: PartStore, keeps_since: Callable[[], float]) -> None:
        self._link = link
        self._file = file
        self._parts = parts
        self._copier = Copier(link, file, parts)
        self._keeps_since = keeps_since
        # By shard, each an offset in the journal stream. Only the first is stored, and a whole shard is not in it.
        self._whole_to = {int(shard): int(offset) for shard, offset in file.values(LACKS_KEY).items()}
        self._kept_after: dict[int, int] = {}
        self._last_commit: dict[int, int] = {}
        self._unsaved: set[int] = set()  # shards whose `_whole_to` the next write must store
        self._being_dropped: set[int] = set()
        self._has_new_shard = asyncio.Event()
        self._awaited = Counter[int]()  # how many wait for each shard's history

    def is_whole(self, shard: int) -> bool:
        return shard not in self._whole_to

    def is_kept(self, shard: int) -> bool:
        return shard in self._kept_after

    @property
    def unfinished(self) -> list[int]:
        """The shards that are kept, and whose history is still being fetched. For any thread."""
        return sorted(self._kept_after.copy().keys() & self._whole_to.copy().keys())

    # New commits, for the follower while it has the file's turn

    async def batches_of(self, stored: StoredCommits) -> dict[int, Batch]:
        """What the replica is to hold of these commits, by offset."""
        decoded = {offset: commits.decode(content) for offset, (_shard, content) in stored.items()}
        kept = []
        for offset, commit in decoded.items():
            shard = stored[offset].shard
            self._last_commit[shard] = offset
            if self.is_kept(shard):
                kept.append(commit)
            elif commit.has_parts and offset <= self._whole_to.get(shard, offset):
                self._whole_to[shard] = offset - 1
                self._unsaved.add(shard)
        await commits.add_parts(self._parts, kept)
        for commit in decoded.values():
            for checkpoint, reference in zip(commit.batch.checkpoints, commit.states, strict=True):
                if not checkpoint.state:
                    key = STATE_KEY + digest(checkpoint.subject)
                    commit.batch.values.append((key, msgspec.json.encode(reference).decode()))
        return {offset: commit.batch for offset, commit in decoded.items()}

    def note_what_is_lacking(self, batch: Batch) -> None:
        """Call before each write, so that the file never claims more than it has."""
        batch.values += [(f"{LACKS_KEY}{shard}", str(self._whole_to.get(shard, ""))) for shard in self._unsaved]
        self._unsaved.clear()

    # Beginning and ceasing to keep a shard

    async def keep(self, shard: int) -> bool:
        """Fetch what its subjects need to go on. False if the shard had a commit meanwhile, and so is another's."""
        if self.is_kept(shard):
            return True
        file = self._file
        async with file.turn:
            self._being_dropped.discard(shard)
            now = file.offset
            if self.is_whole(shard):
                self._kept_after[shard] = 0
                return True
        after = min(self._whole_to[shard], now)
        resume_offset = int(file.value(commits.resume_key(shard)) or 0)
        if resume_offset > after:
            after = resume_offset
            await self._copier.drop_deferred(shard)  # all that still wait come again
        await self._copier.copy_recent(shard, after, now)
        checkpoints = await self._copier.checkpoints_with_states(shard)
        async with file.turn:
            if self._last_commit.get(shard, 0) > now:
                return False
            await file.write(Batch(checkpoints=checkpoints))
            self._kept_after[shard] = after
        self._has_new_shard.set()
        await asyncio.shield(self._note_if_whole(shard))
        return True

    def let_go(self, shard: int) -> None:
        """What the replica has of it stays for a while, in case it comes back."""
        self._kept_after.pop(shard, None)

    async def drop_others(self, is_anothers: Callable[[int], bool]) -> None:
        """Drop each shard that has long been with another worker, until cancelled."""
        due = dict.fromkeys(SHARDS, time.monotonic() + _DROP_AFTER_S)
        while True:
            await asyncio.sleep(_LOOK_FOR_DROPS_EVERY_S)
            for shard in SHARDS:
                if self.is_kept(shard) or not is_anothers(shard):
                    due[shard] = time.monotonic() + _DROP_AFTER_S
                elif time.monotonic() > due[shard]:
                    due[shard] = math.inf
                    await self._drop(shard)

    async def _drop(self, shard: int) -> None:
        """Delete a shard's raw input, a little at a time. A call of `keep` meanwhile stops it."""
        file = self._file
        self._being_dropped.add(shard)
        for subject in await asyncio.to_thread(file.subjects_of, shard):
            after = 0
            while ages := await asyncio.to_thread(file.ages, subject, after, _STEP_ROWS):
                up_to, _received = ages[-1]
                if not await asyncio.shield(self._drop_some(shard, Batch(pruned=[(subject, after, up_to)]))):
                    return
                after = up_to
                await asyncio.sleep(_BETWEEN_STEPS_S)

    async def _drop_some(self, shard: int, batch: Batch) -> bool:
        async with self._file.turn:
            if self.is_kept(shard) or shard not in self._being_dropped:
                return False
            self._whole_to[shard] = 0
            self._unsaved.add(shard)
            self.note_what_is_lacking(batch)
            await self._file.write(batch)
            return True

    # History

    async def fetch_histories(self) -> None:
        """Make each kept shard whole, until cancelled. One that somebody waits for goes first."""
        while True:
            unfinished = self.unfinished
            if unfinished:
                await self._fetch_some_history(max(unfinished, key=self._urgency))
            else:
                self._has_new_shard.clear()
                await self._has_new_shard.wait()

    async def wait_until_whole(self, shard: int) -> None:
        """`fetch_histories` must be running."""
        self._awaited[shard] += 1
        try:
            while not self.is_whole(shard):  # noqa: ASYNC110 (it is seldom waited for)
                await asyncio.sleep(_POLL_S)
        finally:
            self._awaited[shard] -= 1

    def _is_awaited(self) -> bool:
        return self._awaited.total() > 0

    def _urgency(self, shard: int) -> tuple[int, int]:
        return self._awaited[shard], self._kept_after[shard]

    async def _fetch_some_history(self, shard: int) -> None:
        up_to = self._kept_after[shard]
        whole_to = min(self._whole_to[shard], up_to)
        if await was_stored_before(self._link, up_to, self._keeps_since()):
            after = whole_to  # all that is left is due to be pruned
        else:
            after = max(whole_to, up_to - _STEP_OFFSETS)
            await self._copier.copy_history(shard, after, up_to, self._keeps_since(), is_awaited=self._is_awaited)
        if self._kept_after.get(shard) == up_to:
            self._kept_after[shard] = after
            if await asyncio.shield(self._note_if_whole(shard)):
                log.info("The replica now has all the raw input of shard %d.", shard)

    async def _note_if_whole(self, shard: int) -> bool:
        """Shield it, so that the file and this object cannot come to differ."""
        async with self._file.turn:
            if self.is_whole(shard) or self._kept_after.get(shard, math.inf) > self._whole_to[shard]:
                return False
            await self._file.write(Batch(values=[(f"{LACKS_KEY}{shard}", "")]))
            del self._whole_to[shard]
            return True
