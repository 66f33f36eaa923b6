"""Fans updates out to websocket clients. Lives on the event loop."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Collection, Iterator, Sequence
from contextlib import contextmanager

from ultradian.server.journal.records import StoredUpdate
from ultradian.server.journal.store import Store
from ultradian.server.web.frames import text_frame

MAX_WAITING_UPDATES = 50_000
_PAGE = 2000


def _frames(updates: Sequence[StoredUpdate]) -> bytes:
    return b"".join([text_frame(update.json) for update in updates])


class Subscription:
    def __init__(self, subjects: Collection[str], kinds: Collection[str]) -> None:
        self.filters = frozenset(subjects), frozenset(kinds)
        self.overflowed = asyncio.Event()
        self._waiting: deque[tuple[Sequence[StoredUpdate], bytes]] = deque()
        self._count = 0
        self._ready = asyncio.Event()

    def offer(self, updates: Sequence[StoredUpdate], frames: bytes) -> None:
        self._waiting.append((updates, frames))
        self._count += len(updates)
        if self._count > MAX_WAITING_UPDATES or self.overflowed.is_set():
            self._waiting.clear()
            self.overflowed.set()
        else:
            self._ready.set()

    async def frames(self, store: Store, after: int | None) -> AsyncIterator[bytes]:
        """With `after`, the stored updates first. Live ones have been gathering since before that read began."""
        if after is not None:
            (subject,), kinds = self.filters
            while page := await asyncio.to_thread(store.updates, subject, after, tuple(kinds), _PAGE):
                yield _frames(page)
                after = page[-1].seq
        while True:
            await self._ready.wait()
            self._ready.clear()
            waiting = self._waiting
            self._waiting = deque()
            self._count = 0
            yield b"".join(
                frames if after is None or updates[0].seq > after else _frames([u for u in updates if u.seq > after])
                for updates, frames in waiting
            )


class Hub:
    def __init__(self) -> None:
        self.subscriptions: set[Subscription] = set()

    @contextmanager
    def subscribe(self, subjects: Collection[str], kinds: Collection[str]) -> Iterator[Subscription]:
        subscription = Subscription(subjects, kinds)
        self.subscriptions.add(subscription)
        try:
            yield subscription
        finally:
            self.subscriptions.discard(subscription)

    def publish(self, updates: Sequence[StoredUpdate]) -> None:
        """Clients with the same filters share one selection and its bytes."""
        shared: dict[object, tuple[list[StoredUpdate], bytes]] = {}
        for subscription in self.subscriptions:
            subjects, kinds = filters = subscription.filters
            if filters not in shared:
                own = [u for u in updates if (not subjects or u.subject in subjects) and (not kinds or u.kind in kinds)]
                shared[filters] = own, _frames(own)
            if shared[filters][0]:
                subscription.offer(*shared[filters])
