"""Erases a deleted subject from the journal and raw streams, and keeps all that its shard's other subjects have there.

Whatever stands in for a message is stored before that is erased, so it can be cut off anywhere, and begun again.
"""

import contextlib
from collections.abc import Awaitable, Callable, Sequence
from functools import partial

import msgspec
from nats.js.errors import APIError

from ultradian.server.cluster.jetstream import commits
from ultradian.server.cluster.jetstream.chains import Chain, together
from ultradian.server.cluster.jetstream.link import Link
from ultradian.server.cluster.jetstream.parts import PartStore
from ultradian.server.cluster.jetstream.replacements import BUCKET_OFFSETS, Replacement, replacements_subject
from ultradian.server.cluster.jetstream.shards import shard_of_digest
from ultradian.server.cluster.jetstream.tail import Entry, stored_entries
from ultradian.server.journal.records import digest

_AT_ONCE = 8  # messages, so that live commits are not kept waiting
_GONE_ALREADY = (10037, 10043, 10057)  # JetStream's error codes


async def erase_messages(link: Link, stream: str, offsets: Sequence[int]) -> None:
    """The servers overwrite each with random bytes."""
    for offset in offsets:
        try:
            await link.js.delete_msg(stream, offset)
        except APIError as error:
            if error.err_code not in _GONE_ALREADY or await link.has_message(stream, offset):
                raise


class JournalErasure:
    """For the holder of the subject's shard, whose `chain` it is given."""

    def __init__(self, link: Link, chain: Chain, subject_digest: str) -> None:
        self._link = link
        self._parts = PartStore(link)
        self._chain = chain
        self._digest = subject_digest
        self._shard = shard_of_digest(subject_digest)

    async def run(self) -> None:
        """Parts go last, since an earlier try may have left two commits that name the same."""
        link = self._link
        journal = link.journal_stream
        raw = link.raw_stream
        await self._visit(journal, replacements_subject(link, "*"), self._rewrite_replacement)
        await self._visit(journal, commits.commit_subject(link, self._shard), self._rewrite_commit)
        await self._visit(journal, replacements_subject(link, "*"), self._erase_spent_parts)
        await self._visit(raw, commits.state_subject(link, self._digest), partial(self._erase, raw))
        await self._visit(raw, commits.input_subject(link, self._shard, "*"), partial(self._erase_if_own_input, raw))
        # What was stored up to format 2
        await self._visit(journal, f"{link.name}.journal.state.{self._digest}", partial(self._erase, journal))
        await self._visit(journal, f"{link.name}.journal.raw.*", partial(self._erase_if_own_input, journal))

    async def _visit(self, stream: str, pattern: str, visitor: Callable[[Entry], Awaitable[None]]) -> None:
        pages = stored_entries(self._link, stream, pattern)
        async with contextlib.aclosing(pages):
            async for entries in pages:
                for first in range(0, len(entries), _AT_ONCE):
                    await together(*map(visitor, entries[first : first + _AT_ONCE]))

    async def _rewrite_replacement(self, entry: Entry) -> None:
        replacement = msgspec.msgpack.decode(entry.content, type=Replacement)
        if replacement.shard == self._shard:
            await self._replace(entry, replacement)

    async def _rewrite_commit(self, entry: Entry) -> None:
        if entry.content:  # a claim has none
            await self._replace(entry, Replacement(entry.offset, self._shard, entry.content))

    async def _replace(self, entry: Entry, old: Replacement) -> None:
        """`old` is what `entry` holds."""
        rewritten = await commits.without_subject(self._link, self._parts, self._chain, old.commit, self._digest)
        if rewritten:
            spent_parts = old.spent_parts | {self._digest: [*rewritten.spent_parts, *entry.parts]}
            spent_raw_parts = old.spent_raw_parts | {self._digest: rewritten.spent_raw_parts}
            new = Replacement(old.offset, self._shard, rewritten.commit, spent_parts, spent_raw_parts)
            subject = replacements_subject(self._link, old.offset // BUCKET_OFFSETS)
            await self._chain.put(subject, msgspec.msgpack.encode(new))
            await self._erase(self._link.journal_stream, entry)

    async def _erase_spent_parts(self, entry: Entry) -> None:
        link = self._link
        replacement = msgspec.msgpack.decode(entry.content, type=Replacement)
        await erase_messages(link, link.journal_stream, replacement.spent_parts.get(self._digest, ()))
        await erase_messages(link, link.raw_stream, replacement.spent_raw_parts.get(self._digest, ()))

    async def _erase_if_own_input(self, stream: str, entry: Entry) -> None:
        """No commit names these any longer. Some were never named, if their writer was killed."""
        try:
            rows = msgspec.msgpack.decode(entry.content, type=list[_Row])
        except msgspec.MsgspecError:  # one of several parts
            return
        if any(digest(row.subject) == self._digest for row in rows):
            await self._erase(stream, entry)

    async def _erase(self, stream: str, entry: Entry) -> None:
        await erase_messages(self._link, stream, [entry.offset])


class _Row(msgspec.Struct, array_like=True):
    """How an input and a deferred input both begin."""

    subject: str
