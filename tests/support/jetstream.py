"""Journals on a real NATS server, for a test that is not itself async."""

import asyncio
import secrets
import threading
import time
from contextlib import closing

from ultradian.server.cluster.jetstream.link import Link
from ultradian.server.cluster.jetstream.shards import SHARDS
from ultradian.server.cluster.replica.nats_journal import NatsJournal
from ultradian.server.config import NatsConfig
from ultradian.server.journal.records import StoredInput
from ultradian.server.service import cancel

NOW = time.time()


def packet(subject, number, signal="eeg", size=10, received=NOW):
    return StoredInput(subject, number, received, signal, number << 48, bytes([number]) * size)


class JetStream:
    """Opens journals on one stream, each with an empty replica, as on a new machine."""

    def __init__(self, server, folder, stack):
        self.config = NatsConfig(servers=server.servers, name=secrets.token_hex(4))
        self._folder = folder
        self._loop = asyncio.new_event_loop()
        self._stack = stack
        thread = threading.Thread(target=self._loop.run_forever)
        thread.start()
        for step in (self._loop.close, thread.join, lambda: self._loop.call_soon_threadsafe(self._loop.stop)):
            stack.callback(step)

    def run(self, job):
        return asyncio.run_coroutine_threadsafe(job, self._loop).result(60)

    def start(self, job):
        """It runs until the test ends."""
        self.run(self._start(job))

    def __call__(self, has_lease=lambda: True, folder=None, shards=SHARDS, **options):
        """A journal that has claimed `shards`."""
        return self.run(self._open(has_lease, folder or self._folder / secrets.token_hex(4), shards, options))

    async def _start(self, job):
        task = asyncio.create_task(job)
        self._stack.callback(lambda: self.run(cancel(task)))

    async def _open(self, has_lease, folder, shards, options):
        link = Link(self.config)
        self.link = link
        await link.open()
        self._stack.callback(lambda: self.run(link.close()))
        journal = self._stack.enter_context(closing(NatsJournal(link, folder, **options)))
        await self._start(journal.follow())
        await asyncio.gather(*(journal.claim(shard, has_lease) for shard in shards))
        return journal
