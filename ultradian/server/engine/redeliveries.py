"""Knows a message that the broker sends again, though it was stored."""

from ultradian.server.journal.records import Batch
from ultradian.server.journal.store import Store
from ultradian.stream.delivery import Delivery

_REMEMBERED_KEYS = 70_000  # more than can be in flight


class Redeliveries:
    """A crash, or a lost connection, can come between a commit and its acknowledgement."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._dedup_keys: dict[str, set[int | None]] = {}  # of subjects whose last delivery was a repeat

    def was_stored(self, delivery: Delivery, batch: Batch) -> bool:
        name = delivery.subject
        if not delivery.redelivered:
            self.forget(name)
            return False
        if name not in self._dedup_keys:
            uncommitted = {item.dedup_key for item in batch.inputs if item.subject == name}
            self._dedup_keys[name] = self._store.dedup_keys(name, _REMEMBERED_KEYS) | uncommitted
        known = delivery.dedup_key in self._dedup_keys[name]
        self._dedup_keys[name].add(delivery.dedup_key)
        return known

    def forget(self, subject: str) -> None:
        self._dedup_keys.pop(subject, None)
