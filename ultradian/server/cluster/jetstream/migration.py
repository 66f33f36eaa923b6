"""Copies a single process's store to JetStream."""

import contextlib
import logging
import time
from pathlib import Path

from ultradian.errors import InputError
from ultradian.server.cluster.jetstream import commits
from ultradian.server.cluster.jetstream.chains import FencedError
from ultradian.server.cluster.jetstream.link import TROUBLES, Link
from ultradian.server.cluster.jetstream.shards import SHARDS
from ultradian.server.config import NatsConfig
from ultradian.server.journal.sqlite_journal import SqliteJournal

log = logging.getLogger(__name__)

_PATIENCE_S = 60.0


async def migrate(folder: Path, config: NatsConfig) -> None:
    """The store keeps its identity, and with it its session at the MQTT broker. One cut short begins again."""
    SqliteJournal(folder, writable=False).close()  # there must be one
    with contextlib.closing(SqliteJournal(folder)) as store:  # and no service may be using it
        link = Link(config)
        await link.open(moving_in=store.identity)
        try:
            if not link.is_moving or link.identity != store.identity:
                raise InputError(f"nats.name: there is a monitor named {link.name!r} already. Choose another name.")
            await _copy(store, link)
        except (FencedError, *TROUBLES):
            raise InputError("JetStream stopped taking the data. Check its log and its room, and try again.") from None
        finally:
            await link.close()


async def _copy(store: SqliteJournal, link: Link) -> None:
    await link.js.purge_stream(link.journal)
    last_progress = time.monotonic()
    chains = [commits.journal_chain(link, s, lambda: time.monotonic() < last_progress + _PATIENCE_S) for s in SHARDS]
    for chain in chains:
        await chain.claim()
    for batch in store.contents():
        for shard, share in commits.split(batch).items():
            await commits.write(link, chains[shard], share)
            last_progress = time.monotonic()
    await link.finish_moving()
    log.info("Copied %d subjects to %s.", len(store.subjects()), link.journal)
