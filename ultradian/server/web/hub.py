"""Fans updates out to websocket clients. It lives on the event loop."""

import asyncio
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from ultradian.server.journal.records import StoredUpdate
from ultradian.server.journal.store import Store
from ultradian.server.web.frames import text_frame

MAX_WAITING_UPDATES = 50_000
_PAGE_UPDATES = 2000


class Filter(NamedTuple):
    """The updates that a client wants. An empty set stands for all."""

    subjects: frozenset[str]
    kinds: frozenset[str]

    def select(self, updates: Sequence[StoredUpdate]) -> Sequence[StoredUpdate]:
        if self.subjects:
            updates = [update for update in updates if update.subject in self.subjects]
        if self.kinds:
            updates = [update for update in updates if update.kind in self.kinds]
        return updates


class Framed(NamedTuple):
    """Some updates, and their websocket frames end to end."""

    updates: Sequence[StoredUpdate]
    frames: bytes

    @classmethod
    def of(cls, updates: Sequence[StoredUpdate]) -> Framed:
        return cls(updates, b"".join([text_frame(update.json) for update in updates]))

    def frames_after(self, seq: int | None) -> bytes:
        """Without the updates up to `seq`, which the client has had from the store."""
        if seq is None or self.updates[0].seq > seq:
            return self.frames
        return Framed.of([update for update in self.updates if update.seq > seq]).frames


class Subscription:
    """The updates that wait for one client. If they become too many, they are let go and `overflowed` is set."""

    def __init__(self, wanted: Filter) -> None:
        self.wanted = wanted
        self.overflowed = asyncio.Event()
        self._waiting: list[Framed] = []
        self._waiting_updates = 0
        self._ready = asyncio.Event()

    def offer(self, framed: Framed) -> None:
        self._waiting.append(framed)
        self._waiting_updates += len(framed.updates)
        if self._waiting_updates > MAX_WAITING_UPDATES or self.overflowed.is_set():
            self._waiting.clear()
            self.overflowed.set()
        else:
            self._ready.set()

    async def frames(self, store: Store, after: int | None) -> AsyncIterator[bytes]:
        """With `after`, the stored updates first. Live ones have been gathering since before that read began."""
        if after is not None:
            (subject,) = self.wanted.subjects
            kinds = tuple(self.wanted.kinds)
            while page := await asyncio.to_thread(store.updates, subject, after, kinds, _PAGE_UPDATES):
                yield Framed.of(page).frames
                after = page[-1].seq
        while True:
            await self._ready.wait()
            self._ready.clear()
            waiting = self._waiting
            self._waiting = []
            self._waiting_updates = 0
            yield b"".join(framed.frames_after(after) for framed in waiting)


class Hub:
    """All the clients' subscriptions."""

    def __init__(self) -> None:
        self.subscriptions: set[Subscription] = set()

    @contextmanager
    def subscribe(self, wanted: Filter) -> Iterator[Subscription]:
        subscription = Subscription(wanted)
        self.subscriptions.add(subscription)
        try:
            yield subscription
        finally:
            self.subscriptions.discard(subscription)

    def publish(self, updates: Sequence[StoredUpdate]) -> None:
        """Clients with the same filter share one selection and its bytes."""
        shared: dict[Filter, Framed] = {}
        for subscription in self.subscriptions:
            wanted = subscription.wanted
            if wanted not in shared:
                shared[wanted] = Framed.of(wanted.select(updates))
            if shared[wanted].updates:
                subscription.offer(shared[wanted])
