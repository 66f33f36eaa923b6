"""Leases in JetStream's key-value store, which forgets a key that is not renewed."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable

from nats.js.errors import KeyNotFoundError

from ultradian.server.cluster.jetstream.link import LEASE_S, RETRY_S, TROUBLES, Link

_RENEW_S = 1.0
_MARGIN_S = 0.5


class Lease:
    def __init__(self, link: Link, key: str, holder: str) -> None:
        self._bucket = link.leases
        self._key = key
        self._holder = holder.encode()
        self._revision = 0
        self._until = 0.0

    def holds(self) -> bool:
        """By our own clock, it ends a little before the store forgets it."""
        return time.monotonic() < self._until

    async def take(self) -> bool:
        """Take or renew it. False if it is another's, or if the store cannot say."""
        asked = time.monotonic()
        try:
            if not self._revision:
                with contextlib.suppress(KeyNotFoundError):
                    entry = await self._bucket.get(self._key)
                    if entry.value != self._holder:
                        self._until = 0.0
                        return False
                    self._revision = entry.revision or 0  # ours after all: an answer was lost
            revision = self._revision
            self._revision = 0
            write = (
                self._bucket.update(self._key, self._holder, revision)
                if revision
                else self._bucket.create(self._key, self._holder)
            )
            self._revision = await write
            self._until = asked + LEASE_S - _MARGIN_S
        except TROUBLES:
            return False
        return True

    async def keep(self) -> None:
        """Renew it until it is lost."""
        while True:
            await asyncio.sleep(_RENEW_S if self._revision else RETRY_S)
            if not self.holds():
                return
            await self.take()

    async def give_up(self) -> None:
        held = self.holds()
        self._until = 0.0
        if held:
            with contextlib.suppress(*TROUBLES):  # then it runs out by itself
                entry = await self._bucket.get(self._key)
                if entry.value == self._holder:
                    await self._bucket.delete(self._key, entry.revision)


async def hold(
    link: Link, key: str, holder: str, is_wanted: Callable[[], bool], work: Callable[[Lease], Awaitable[None]]
) -> None:
    """Once: if the lease is wanted and free, keep it for as long as `work` goes on."""
    lease = Lease(link, key, holder)
    if is_wanted() and await lease.take():
        keeper = asyncio.create_task(lease.keep())
        try:
            await work(lease)
        finally:
            keeper.cancel()
            await lease.give_up()
