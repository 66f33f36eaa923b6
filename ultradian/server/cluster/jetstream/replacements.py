"""Commits that stand in for erased ones. A stored format.

JetStream can erase a message but not change it, and a commit may hold several subjects. So when one is deleted, what
the others had in each of its commits is stored again, under `NAME.journal.replaces.BUCKET`, with the original's offset.
A replica that finds a hole in the stream looks there. It thus applies the same rows in the same order as every other.
"""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable
from typing import NamedTuple

import msgspec
from nats.js.errors import NotFoundError

from ultradian.server.cluster.jetstream.chains import fetch_parts, part_offsets
from ultradian.server.cluster.jetstream.connection import NATS_ERRORS, RETRY_S
from ultradian.server.cluster.jetstream.link import Link

BUCKET_OFFSETS = 1024  # the replacements for so many offsets share a NATS subject


class Replacement(msgspec.Struct):
    """Of several for one offset, the last counts."""

    offset: int
    shard: int
    commit: bytes
    # By the digest of each subject that was taken out: parts to erase, which cannot be recognised by their content.
    spent_parts: dict[str, list[int]] = {}  # in the journal stream
    spent_raw_parts: dict[str, list[int]] = {}  # in the raw stream, since format 3


class StoredCommit(NamedTuple):
    """A commit as it is encoded. A claim has no content."""

    shard: int
    content: bytes


type StoredCommits = dict[int, StoredCommit]  # by offset, in order


def replacements_subject(link: Link, bucket: int | str) -> str:
    return f"{link.name}.journal.replaces.{bucket}"


class Replacements:
    """For one reader of the journal stream, who wants the commits of all shards or of only one."""

    def __init__(self, link: Link, only_shard: int | None = None) -> None:
        self._link = link
        self._only_shard = only_shard
        self._bucket = _Bucket(link, 0)

    async def merged_with[T](
        self, found: StoredCommits, offsets: range, load: Callable[[StoredCommits], Awaitable[T]]
    ) -> AsyncGenerator[T]:
        """What `load` makes of the commits at `offsets`, a bucket at a time. `found` are those still in their place.

        If more are replaced meanwhile, their raw data may have gone before `load` read them, so it is called again.
        """
        if not offsets:
            return
        for number in range(offsets[0] // BUCKET_OFFSETS, offsets[-1] // BUCKET_OFFSETS + 1):
            if self._bucket.number != number:
                self._bucket = _Bucket(self._link, number)
            while True:
                loaded = await load(self._in_bucket(found, offsets))
                if not await self._bucket.refresh():
                    break
            yield loaded

    def _in_bucket(self, found: StoredCommits, offsets: range) -> StoredCommits:
        wanted = {}
        for offset, commit in sorted((found | self._bucket.commits).items()):
            is_in_reach = offset in offsets and offset // BUCKET_OFFSETS == self._bucket.number
            if is_in_reach and self._only_shard in (None, commit.shard):
                wanted[offset] = commit
        return wanted


class _Bucket:
    """The replacements for one stretch of offsets."""

    def __init__(self, link: Link, number: int) -> None:
        self.number = number
        self.commits: StoredCommits = {}  # by the offset that they stand in for
        self._link = link
        self._subject = replacements_subject(link, number)
        self._read_to = number * BUCKET_OFFSETS

    async def refresh(self) -> bool:
        """Whether any have come since the last time. It waits for as long as JetStream does not answer."""
        read_before = self._read_to
        while True:
            try:
                await self._read_new()
            except NotFoundError:
                break
            except NATS_ERRORS:
                await asyncio.sleep(RETRY_S)
            else:
                break
        return self._read_to != read_before

    async def _read_new(self) -> None:
        """Through requests, which the stream's leader answers. A consumer may be on a server that lags."""
        link = self._link
        last = await link.js.get_last_msg(link.journal_stream, self._subject)
        while self._read_to < (last.seq or 0):
            message = await link.js.get_msg(link.journal_stream, self._read_to + 1, self._subject, next=True)
            parts = part_offsets(message.headers)
            content = await fetch_parts(link, link.journal_stream, parts, {}) if parts else message.data
            if content:  # or else it has just been replaced in its turn
                replacement = msgspec.msgpack.decode(content, type=Replacement)
                self.commits[replacement.offset] = StoredCommit(replacement.shard, replacement.commit)
            assert message.seq
            self._read_to = message.seq
