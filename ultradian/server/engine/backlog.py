"""The deliveries of a subject that is behind. They wait in the journal, holding up nobody and filling no memory."""

import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import msgspec

from ultradian.server.journal.records import Batch, DeferredInput, decode_record, encode_record
from ultradian.server.journal.store import Store
from ultradian.stream.delivery import Delivery, Sender

LARGE_BYTES = 4 << 20
_PAGE_BYTES = 1 << 18


class _Content(msgspec.Struct, array_like=True):
    """A stored format."""

    record: bytes
    sender: Sender
    retained: bool
    dedup_key: int | None
    redelivered: bool


class Resumed(NamedTuple):
    """A delivery out of the backlog, with the Unix time at which it came."""

    delivery: Delivery
    received: float
    is_from_earlier_run: bool


class Backlog:
    """One subject's. A delivery leaves it in the same commit in which it becomes an input."""

    def __init__(self, subject: str, store: Store, inherited: Iterable[tuple[int, float]] = ()) -> None:
        """`inherited` has the offset and the arrival of each delivery that an earlier run left."""
        self._subject = subject
        self._store = store
        self._page: deque[DeferredInput] = deque()
        self._waiting = deque(inherited)
        self.last_offset = self._waiting[-1][0] if self._waiting else 0
        self._last_inherited_offset = self.last_offset
        self._next_is_large = False

    def __len__(self) -> int:
        return len(self._waiting)

    @property
    def lag_s(self) -> float:
        """For any thread."""
        try:
            return time.time() - self._waiting[0][1]
        except IndexError:
            return 0.0

    def has_passed(self, offset: int) -> bool:
        return not self._waiting or self._waiting[0][0] > offset

    def add(self, delivery: Delivery, received: float, batch: Batch) -> None:
        assert delivery.packet
        record = encode_record(delivery.packet)
        content = _Content(record, delivery.sender, delivery.retained, delivery.dedup_key, delivery.redelivered)
        # By the clock, so that a later run does not use an offset again once the backlog is empty.
        self.last_offset = max(self.last_offset + 1, time.time_ns() // 1000)
        batch.deferred.append(DeferredInput(self._subject, self.last_offset, received, msgspec.msgpack.encode(content)))
        self._waiting.append((self.last_offset, received))

    def take(self, batch: Batch, has_memory: Callable[[], bool]) -> Resumed | None:
        """The oldest delivery, unless it has yet to be committed or is too large just now.

        One that cannot be read raises its error, and is given up.
        """
        if self._next_is_large and not has_memory():
            return None
        offset = self._waiting[0][0]
        if batch.deferred and any(row.offset == offset and row.subject == self._subject for row in batch.deferred):
            return None
        try:
            row = self._read(offset)
        except Exception:
            self._remove_first(batch)
            raise
        self._next_is_large = len(row.content) > LARGE_BYTES and not has_memory()
        if self._next_is_large:
            return None
        self._remove_first(batch)
        content = msgspec.msgpack.decode(row.content, type=_Content)
        packet: Any = decode_record(content.record)
        delivery = Delivery(
            self._subject, packet, content.sender, content.retained, content.dedup_key, content.redelivered
        )
        return Resumed(delivery, row.received, offset <= self._last_inherited_offset)

    def _read(self, offset: int) -> DeferredInput:
        if not self._page:
            self._page.extend(self._store.deferred(self._subject, offset - 1, _PAGE_BYTES))
        if not self._page or self._page[0].offset != offset:
            raise LookupError("a deferred packet is not in the journal")
        return self._page.popleft()

    def _remove_first(self, batch: Batch) -> None:
        offset, _ = self._waiting.popleft()
        batch.resumed.append((self._subject, offset))
