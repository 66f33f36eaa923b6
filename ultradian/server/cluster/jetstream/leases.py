"""Leases in JetStream's key-value store, which forgets a key that is not renewed."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator

from nats.js.errors import KeyNotFoundError

from ultradian.server.cluster.jetstream.connection import NATS_ERRORS, RETRY_S
from ultradian.server.cluster.jetstream.link import LEASE_S, Link

_RENEW_EVERY_S = 1.0
_MARGIN_S = 0.5


class Lease:
    """One worker's right to a shard or a source, for as long as it keeps writing its name under `key`."""

    def __init__(self, link: Link, key: str, holder: str) -> None:
        self._bucket = link.leases
        self._key = key
        self._holder = holder.encode()
        self._revision = 0  # of our last write to the key, or 0 if that is unknown
        self._valid_until = 0.0

    def holds(self) -> bool:
        """By our own clock, the lease ends a little before the store forgets it."""
        return time.monotonic() < self._valid_until

    async def take(self) -> bool:
        """Take or renew the lease. False if it is another's, or if the store cannot say."""
        asked_at = time.monotonic()
        try:
            if not self._revision and await self._is_anothers():
                self._valid_until = 0.0
                return False
            await self._write()
        except NATS_ERRORS:
            return False
        self._valid_until = asked_at + LEASE_S - _MARGIN_S
        return True

    @contextlib.asynccontextmanager
    async def renewed(self) -> AsyncIterator[None]:
        """Renew the lease during the block, and give it up afterwards. It may be lost sooner: ask `holds`."""
        renewing = asyncio.create_task(self._renew_until_lost())
        try:
            yield
        finally:
            renewing.cancel()
            await self._give_up()

    async def _is_anothers(self) -> bool:
        """Look the key up. It may prove to be ours, if the answer to an earlier write was lost."""
        try:
            entry = await self._bucket.get(self._key)
        except KeyNotFoundError:
            return False
        if entry.value != self._holder:
            return True
        self._revision = entry.revision or 0
        return False

    async def _write(self) -> None:
        """The store refuses this if anybody else has written the key since we looked."""
        last_revision = self._revision
        self._revision = 0  # and stays unknown if no answer comes
        if last_revision:
            self._revision = await self._bucket.update(self._key, self._holder, last_revision)
        else:
            self._revision = await self._bucket.create(self._key, self._holder)

    async def _renew_until_lost(self) -> None:
        while True:
            until_next_s = _RENEW_EVERY_S - time.monotonic() % _RENEW_EVERY_S  # all of a worker's go out together
            await asyncio.sleep(until_next_s if self._revision else RETRY_S)
            if not self.holds():
                return
            await self.take()

    async def _give_up(self) -> None:
        was_held = self.holds()
        self._valid_until = 0.0
        if not was_held:
            return
        with contextlib.suppress(*NATS_ERRORS):  # then it runs out by itself
            entry = await self._bucket.get(self._key)
            if entry.value == self._holder:
                await self._bucket.delete(self._key, entry.revision)
