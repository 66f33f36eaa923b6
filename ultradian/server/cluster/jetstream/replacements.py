"""Commits that stand in for erased ones. A stored format.

JetStream can erase a message but not change it, and a commit may hold several subjects. So when one is deleted, what
the others had in each of its commits is stored again, under `NAME.journal.replaces.BUCKET`, with the original's offset.
A replica that finds a hole in the stream looks there. It thus applies the same rows in the same order as every other.
"""

import asyncio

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
    spent_parts: dict[str, list[int]] = {}


def replacements_subject(link: Link, bucket: int | str) -> str:
    return f"{link.name}.journal.replaces.{bucket}"


class Bucket:
    """The replacements for one stretch of offsets."""

    def __init__(self, link: Link, number: int) -> None:
        self.number = number
        self.commits: dict[int, bytes] = {}  # by the offset that they stand in for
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
                self.commits[replacement.offset] = replacement.commit
            assert message.seq
            self._read_to = message.seq
