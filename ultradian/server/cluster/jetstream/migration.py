"""Copies a single process's store to JetStream."""

import contextlib
import logging
import time
from pathlib import Path

from ultradian.errors import InputError
from ultradian.server.cluster.jetstream import commits
from ultradian.server.cluster.jetstream.chains import FencedError
from ultradian.server.cluster.jetstream.connection import NATS_ERRORS
from ultradian.server.cluster.jetstream.link import Link
from ultradian.server.cluster.jetstream.parts import PartStore
from ultradian.server.cluster.jetstream.shards import SHARDS
from ultradian.server.config import NatsConfig
from ultradian.server.journal.sqlite.journal import SqliteJournal

log = logging.getLogger(__name__)

_LONGEST_STALL_S = 60.0


async def migrate(folder: Path, config: NatsConfig) -> None:
    """The store keeps its identity, and with it its session at the MQTT broker. A copy cut short begins again."""
    SqliteJournal(folder, writable=False).close()  # fails if there is none, where opening it to write would make one
    with contextlib.closing(SqliteJournal(folder)) as journal:  # fails if a service is using it
        while journal.is_erasing:  # a deletion that was cut off
            journal.erase_some()
        link = Link(config)
        await link.open(migrating_identity=journal.identity)
        try:
            if not link.is_migrating or link.identity != journal.identity:
                raise InputError(f"nats.name: there is a monitor named {link.name!r} already. Choose another name.")
            await _copy(journal, link)
        except (FencedError, *NATS_ERRORS):
            raise InputError("JetStream stopped taking the data. Check its log and its room, and try again.") from None
        finally:
            await link.close()


async def _copy(journal: SqliteJournal, link: Link) -> None:
    await link.js.purge_stream(link.journal_stream)
    await link.js.purge_stream(link.raw_stream)
    parts = PartStore(link)
    last_progress = time.monotonic()

    def is_worth_trying() -> bool:
        """Stands in for a lease. None is needed, since no worker starts before the copy is complete."""
        return time.monotonic() < last_progress + _LONGEST_STALL_S

    chains = [commits.journal_chain(link, shard, is_worth_trying) for shard in SHARDS]
    for chain in chains:
        await chain.claim()
    for batch in journal.contents():
        for shard, share in commits.split(batch).items():
            await commits.write(link, parts, chains[shard], shard, share)
            last_progress = time.monotonic()
    await link.finish_migrating()
    log.info("Copied %d subjects to %s.", len(journal.subjects()), link.journal_stream)
