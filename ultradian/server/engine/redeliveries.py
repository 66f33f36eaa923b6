"""Knows a message that the broker sends again, though it was stored."""

from ultradian.server.journal.records import Batch
from ultradian.server.journal.store import Store
from ultradian.stream.delivery import Delivery

_REMEMBERED_MARKS = 70_000  # more than can be in flight


class Redeliveries:
    """A crash, or a lost connection, can come between a commit and its acknowledgement."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._marks: dict[str, set[int | None]] = {}  # of subjects whose last delivery was a repeat

    def was_stored(self, delivery: Delivery, batch: Batch) -> bool:
        name = delivery.subject
        if not delivery.redelivered:
            self.forget(name)
            return False
        if name not in self._marks:
            uncommitted = {item.mark for item in batch.inputs if item.subject == name}
            self._marks[name] = self._store.marks(name, _REMEMBERED_MARKS) | uncommitted
        known = delivery.mark in self._marks[name]
        self._marks[name].add(delivery.mark)
        return known

    def forget(self, subject: str) -> None:
        self._marks.pop(subject, None)
