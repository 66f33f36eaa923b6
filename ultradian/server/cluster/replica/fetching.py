"""Makes a whole store from JetStream, with no need of a running worker."""

import asyncio
import contextlib
import tempfile
from pathlib import Path

from ultradian.errors import InputError
from ultradian.server.cluster.jetstream.link import Link
from ultradian.server.cluster.jetstream.shards import SHARDS
from ultradian.server.cluster.replica.borrowing import nats_config_of
from ultradian.server.cluster.replica.nats_journal import NatsJournal
from ultradian.server.config import NatsConfig
from ultradian.server.journal.sqlite.files import FILE_NAME
from ultradian.server.journal.sqlite.journal import SqliteJournal
from ultradian.server.service import cancel

_PATIENCE_S = 10.0  # for servers that do not answer
_LOOK_EVERY_S = 1.0


async def fetch(folder: Path, config: NatsConfig) -> None:
    """Bring a replica, or an empty folder, up to date with all shards' raw input. Cut short, it can be run again."""
    link = Link(config.model_copy(update={"keep_all_raw": True}))
    async with contextlib.AsyncExitStack() as stack:
        await link.open(patience_s=_PATIENCE_S, only_to_read=True)
        stack.push_async_callback(link.close)
        link.refuse_if_migrating()
        journal = stack.enter_context(contextlib.closing(NatsJournal(link, folder)))
        helpers = [asyncio.create_task(journal.follow()), asyncio.create_task(journal.holdings.fetch_histories())]
        finished = asyncio.create_task(_until_whole(journal))
        for task in (*helpers, finished):
            stack.push_async_callback(cancel, task)
        await _watch(link, journal, [*helpers, finished])
        async with journal.turn:  # so that no write is cut off
            for task in helpers:
                await cancel(task)
        while journal.is_erasing:  # subjects that were deleted while the replica was away
            await asyncio.to_thread(journal.erase_some)


async def _until_whole(journal: NatsJournal) -> None:
    await journal.caught_up.wait()
    for shard in SHARDS:
        await journal.holdings.wait_until_whole(shard)


async def _watch(link: Link, journal: NatsJournal, tasks: list[asyncio.Task[None]]) -> None:
    """Until one of the tasks ends. They would wait for ever for a disk or for JetStream, which a command must not."""
    while True:
        done, _ = await asyncio.wait(tasks, timeout=_LOOK_EVERY_S, return_when=asyncio.FIRST_COMPLETED)
        if done:
            return done.pop().result()
        if journal.replica_trouble:
            raise InputError(f"{journal.path.parent}: {journal.replica_trouble}. Check the folder and its disk.")
        if not await link.answers_within(_PATIENCE_S):
            raise InputError("JetStream has stopped answering. Check its servers, and run this again.")


def complete_copy(copy: Path, original: Path) -> None:
    """`copy` is a file of any name that was copied from the replica in the folder `original`. It becomes whole."""
    with contextlib.closing(SqliteJournal(original, writable=False)) as replica:
        config = nats_config_of(replica)
    with tempfile.TemporaryDirectory(dir=copy.parent) as name:
        file = copy.replace(Path(name) / FILE_NAME)
        asyncio.run(fetch(file.parent, config))
        file.replace(copy)
