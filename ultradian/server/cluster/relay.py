"""A source's packets into the inbox stream, from which their subject's owner takes them. A stored format."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Callable

import msgspec

from ultradian.server.cluster.jetstream.chains import Chain, together
from ultradian.server.cluster.jetstream.link import Link
from ultradian.server.cluster.jetstream.shards import SHARDS, shard_of
from ultradian.server.engine.intake import ROOM_PACKETS, Intake
from ultradian.server.journal.records import encode_record
from ultradian.server.problems import Problems
from ultradian.stream.delivery import Delivery, Sender

_ROUND = 2000


class Relayed(msgspec.Struct, array_like=True):
    subject: str
    record: bytes
    sender: Sender
    retained: bool
    dedup_key: int | None
    redelivered: bool
    received: float


def inbox_subject(link: Link, shard: int, source: str = "*", kind: str = "packets") -> str:
    return f"{link.name}.inbox.{shard}.{source}.{kind}"


class Relay:
    """A `Receiver` that acknowledges what JetStream has stored. Make it on the event loop."""

    def __init__(self, link: Link, source: str, has_lease: Callable[[], bool], problems: Problems) -> None:
        self._chains = [
            Chain(link, link.inbox, inbox_subject(link, s, source), inbox_subject(link, s, source, "part"), has_lease)
            for s in SHARDS
        ]
        self._intake = Intake()
        self._wake = asyncio.Event()
        self._loop = asyncio.get_running_loop()
        self._is_woken = self._is_closing = False
        self.refuse = problems.add
        self.set_aside = problems.set_aside

    @property
    def trouble(self) -> str | None:
        return next((chain.trouble for chain in self._chains if chain.trouble), None)

    def deliver(self, delivery: Delivery) -> None:
        self._intake.put(delivery, time.time())
        if not self._is_woken:
            self._is_woken = True
            self._loop.call_soon_threadsafe(self._wake.set)

    def has_room(self, most: int = ROOM_PACKETS) -> bool:
        return self._intake.has_room(most)

    async def claim(self) -> None:
        """Shut out whoever relayed this source before, and may still hold some of its packets."""
        await together(*(chain.claim() for chain in self._chains))

    def close(self) -> None:
        """`run` ends once all that has been delivered is stored."""
        self._is_closing = True
        self._wake.set()

    async def run(self) -> None:
        while self._intake or not self._is_closing:
            if not self._intake:
                await self._wake.wait()
            self._wake.clear()
            self._is_woken = False
            taken = [self._intake.take() for _ in range(min(_ROUND, len(self._intake)))]
            shares = defaultdict(list)
            for received, d in taken:
                if d.packet:
                    record = encode_record(d.packet)
                    relayed = Relayed(d.subject, record, d.sender, d.retained, d.dedup_key, d.redelivered, received)
                    shares[shard_of(d.subject)].append(relayed)
            await together(*(self._chains[s].append(msgspec.msgpack.encode(share)) for s, share in shares.items()))
            for _, delivery in taken:
                if delivery.on_stored:
                    delivery.on_stored()
                if delivery.on_analysed:  # the subject's owner may be another worker, which does not report back
                    delivery.on_analysed()
