"""Reading one shard's commits between two offsets, through a consumer that is filtered to that shard."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, Awaitable, Callable

from nats.js.errors import NotFoundError

from ultradian.server.cluster.jetstream.commits import commit_subject
from ultradian.server.cluster.jetstream.connection import NATS_ERRORS, RETRY_S
from ultradian.server.cluster.jetstream.link import Link
from ultradian.server.cluster.jetstream.replacements import Replacements, StoredCommit, StoredCommits
from ultradian.server.cluster.jetstream.tail import StreamEnd, tail


async def read_shard[T](
    link: Link, shard: int, after: int, up_to: int, load: Callable[[StoredCommits], Awaitable[T]]
) -> AsyncGenerator[T]:
    """What `load` makes of them, some at a time and in order. Replacements stand in for those that were erased."""
    pattern = commit_subject(link, shard)
    end = StreamEnd(link, link.journal_stream, pattern)
    replacements = Replacements(link, shard)
    async with contextlib.aclosing(tail(link, link.journal_stream, pattern, after, trust_chains=True)) as pages:
        while after < up_to:
            page = await anext(pages)
            is_last = page.read_to >= up_to or await end.is_reached(page)
            offsets = range(after + 1, (up_to if is_last else page.read_to) + 1)
            stored = {entry.offset: StoredCommit(shard, entry.content) for entry in page.entries}
            async with contextlib.aclosing(replacements.merged_with(stored, offsets, load)) as loaded:
                async for each in loaded:
                    yield each
            after = offsets.stop - 1


async def was_stored_before(link: Link, offset: int, unix_time: float) -> bool:
    """Whether the journal stream is known to have reached `offset` before this time."""
    while True:
        try:
            message = await link.js.get_msg(link.journal_stream, offset, commit_subject(link, "*"), next=True)
        except NotFoundError:
            return False
        except NATS_ERRORS:
            await asyncio.sleep(RETRY_S)
        else:
            return message.time is not None and message.time.timestamp() < unix_time
