"""Deliveries on their way from the sources to the engine, in the order in which they came."""

import threading
import time
from collections import deque

from ultradian.stream.delivery import Delivery

ROOM_PACKETS = 500
_ROOM_BYTES = 32 << 20


class Intake:
    """Any thread may put. Only the engine takes."""

    def __init__(self) -> None:
        self._queue: deque[tuple[float, Delivery]] = deque()
        self._putting = threading.Lock()  # the engine takes without it, so that it and a source never wait in turns
        self._put_bytes = 0
        self._taken_bytes = 0

    def __len__(self) -> int:
        return len(self._queue)

    def put(self, delivery: Delivery, received: float) -> None:
        size_bytes = delivery.size_bytes
        with self._putting:
            self._put_bytes += size_bytes
            self._queue.append((received, delivery))

    def take(self) -> tuple[float, Delivery]:
        """The oldest delivery, with the Unix time at which it came."""
        received, delivery = self._queue.popleft()
        self._taken_bytes += delivery.size_bytes
        return received, delivery

    def has_room(self, most: int = ROOM_PACKETS) -> bool:
        return len(self._queue) < most and self._put_bytes - self._taken_bytes < _ROOM_BYTES

    @property
    def lag_s(self) -> float:
        try:
            return time.time() - self._queue[0][0]
        except IndexError:
            return 0.0

    def drop_what_comes_again(self) -> None:
        """For a stop. The broker sends again whatever was not acknowledged, so only the rest need be stored."""
        with self._putting:
            self._queue = deque(item for item in self._queue if item[1].packet and not item[1].is_kept_by_broker)
            self._put_bytes = self._taken_bytes + sum(delivery.size_bytes for _, delivery in self._queue)
