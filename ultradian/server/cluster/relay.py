"""A source's packets into the inbox stream, from which their subject's owner takes them."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Callable

import msgspec

from ultradian.errors import quoted
from ultradian.server.cluster.inbox import InboxPacket, inbox_chain
from ultradian.server.cluster.jetstream.chains import together
from ultradian.server.cluster.jetstream.link import Link
from ultradian.server.cluster.jetstream.shards import SHARDS, shard_of
from ultradian.server.engine.intake import ROOM_PACKETS, Intake
from ultradian.server.problems import Problems
from ultradian.stream.delivery import Delivery

_MOST_PACKETS_A_ROUND = 2000


class Relay:
    """The `Receiver` that a worker gives its sources. It acknowledges what JetStream has stored.

    Make it on the event loop. Any thread may deliver.
    """

    def __init__(self, link: Link, source: str, has_lease: Callable[[], bool], problems: Problems) -> None:
        self.source = source
        self._chains = [inbox_chain(link, shard, source, has_lease) for shard in SHARDS]
        self._problems = problems
        self._intake = Intake()
        self._loop = asyncio.get_running_loop()
        self._wake = asyncio.Event()
        self._is_being_woken = False  # spares a call across threads for each packet of a burst
        self._is_closing = False
        self._turn = asyncio.Lock()  # a chain takes one message at a time

    @property
    def trouble(self) -> str | None:
        return next((chain.trouble for chain in self._chains if chain.trouble), None)

    def deliver(self, delivery: Delivery) -> None:
        self._intake.put(delivery, time.time())
        if not self._is_being_woken:
            self._is_being_woken = True
            self._loop.call_soon_threadsafe(self._wake.set)

    def has_room(self, most: int = ROOM_PACKETS) -> bool:
        return self._intake.has_room(most)

    def refuse(self, origin: str, cause: str) -> None:
        self._problems.add(origin, cause)

    def set_aside(self, origin: str, content: bytes, error: Exception) -> None:
        self._problems.set_aside(origin, content, error)

    async def claim(self) -> None:
        """Shut out whoever relayed this source before, and may still hold some of its packets."""
        await together(*(chain.claim() for chain in self._chains))

    async def move_on(self, shard: int) -> None:
        """Add a message without packets, so that the one before it can be erased."""
        async with self._turn:
            await self._chains[shard].append(msgspec.msgpack.encode([]))

    def close(self) -> None:
        """Have `run` end once all that has been delivered is stored."""
        self._is_closing = True
        self._wake.set()

    async def run(self) -> None:
        """Relay until closed. Raises `FencedError` if the source's lease is lost."""
        while self._intake or not self._is_closing:
            if not self._intake:
                await self._wake.wait()
            self._wake.clear()
            self._is_being_woken = False
            count = min(_MOST_PACKETS_A_ROUND, len(self._intake))
            arrivals = [self._intake.take() for _ in range(count)]
            async with self._turn:
                await self._store(arrivals)
            for _, delivery in arrivals:
                _acknowledge(delivery)

    async def _store(self, arrivals: list[tuple[float, Delivery]]) -> None:
        """One message for each shard that has packets."""
        shares: dict[int, list[InboxPacket]] = defaultdict(list)
        for received, delivery in arrivals:
            if not delivery.packet:
                continue
            try:
                packet = InboxPacket.of(delivery, received)
            except Exception as error:  # unacknowledged, it would come again and stop every relay after this one
                content = ascii(delivery.packet).encode()
                self._problems.set_aside(f"subject {quoted(delivery.subject)}", content, error, delivery.subject)
            else:
                shares[shard_of(delivery.subject)].append(packet)
        await together(*(self._chains[shard].append(msgspec.msgpack.encode(share)) for shard, share in shares.items()))


def _acknowledge(delivery: Delivery) -> None:
    if delivery.on_stored:
        delivery.on_stored()
    if delivery.on_analysed:  # the subject's owner may be another worker, which does not report back
        delivery.on_analysed()
