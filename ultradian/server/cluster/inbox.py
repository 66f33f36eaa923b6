"""The inbox stream, where packets wait for their subject's owner. A stored format.

A message is a list of one shard's packets from one source. Its NATS subject is `NAME.inbox.SHARD.SOURCE.packets`,
and that of its parts ends in `.part`. Messages are removed once their packets are in the journal.
"""

import asyncio
import contextlib
import time
from collections import defaultdict
from collections.abc import AsyncGenerator, Awaitable, Callable
from typing import NamedTuple, Self, cast

import msgspec

from ultradian.server.cluster.jetstream.chains import Chain
from ultradian.server.cluster.jetstream.connection import NATS_ERRORS
from ultradian.server.cluster.jetstream.erasure import erase_messages
from ultradian.server.cluster.jetstream.link import Link
from ultradian.server.cluster.jetstream.shards import shard_of_digest
from ultradian.server.cluster.jetstream.tail import Entry, stored_entries, tail
from ultradian.server.journal.records import decode_record, digest, encode_record
from ultradian.stream.delivery import Delivery, Sender
from ultradian.stream.packets import Packet

_CLEAR_EVERY_S = 60.0
_POLL_S = 0.1
_LONGEST_WAIT_S = 30.0


class InboxPacket(msgspec.Struct, array_like=True):
    """A delivery as it is stored in the inbox."""

    subject: str
    record: bytes
    sender: Sender
    retained: bool
    dedup_key: int | None
    redelivered: bool
    received: float  # the Unix time at which the source's worker had it

    @classmethod
    def of(cls, delivery: Delivery, received: float) -> Self:
        assert delivery.packet
        return cls(
            subject=delivery.subject,
            record=encode_record(delivery.packet),
            sender=delivery.sender,
            retained=delivery.retained,
            dedup_key=delivery.dedup_key,
            redelivered=delivery.redelivered,
            received=received,
        )

    def decoded(self) -> Packet:
        return cast(Packet, decode_record(self.record))


_decode_message = msgspec.msgpack.Decoder(list[InboxPacket]).decode


class InboxPosition(NamedTuple):
    """How far a shard's inbox has been read. A later position compares as greater."""

    offset: int = 0  # of the last message begun
    packets: int = 0  # how many of that message's packets are done


def _nats_subject(link: Link, shard: int, source: str, kind: str) -> str:
    return f"{link.name}.inbox.{shard}.{source}.{kind}"


def inbox_chain(link: Link, shard: int, source: str, has_lease: Callable[[], bool]) -> Chain:
    """The chain of one source's messages for one shard. It has yet to be claimed."""
    subject = _nats_subject(link, shard, source, "packets")
    parts_subject = _nats_subject(link, shard, source, "part")
    return Chain(link, link.inbox_stream, subject, parts_subject, has_lease)


async def read_inbox(
    link: Link,
    shard: int,
    after: InboxPosition,
    stored_position: Callable[[], InboxPosition],
    clear_every_s: float = _CLEAR_EVERY_S,
) -> AsyncGenerator[dict[InboxPosition, InboxPacket]]:
    """A shard's packets from all sources, a message at a time and without end.

    Now and then it removes the messages before `stored_position`, which tells how far the journal has got.
    """
    next_clearing = time.monotonic() + clear_every_s
    offsets_by_source: dict[str, list[int]] = defaultdict(list)
    pattern = _nats_subject(link, shard, "*", "packets")
    last_whole = max(0, after.offset - 1)  # the message at `after` may be only half done
    pages = tail(link, link.inbox_stream, pattern, last_whole, trust_chains=True)
    async with contextlib.aclosing(pages):
        async for page in pages:
            for entry in page.entries:
                _name, _inbox, _shard, source, _kind = entry.subject.split(".")
                offsets_by_source[source].append(entry.offset)
                yield _packets_in(entry, after)
            if time.monotonic() >= next_clearing:
                next_clearing = time.monotonic() + clear_every_s
                await _clear(link, shard, offsets_by_source, stored_position().offset)


async def erase_from_inbox(
    link: Link,
    subject_digest: str,
    stored_position: Callable[[], InboxPosition],
    move_chains_on: Callable[[], Awaitable[object]],
) -> None:
    """Erase each message that holds a packet of a deleted subject, once the others' packets in it are in the journal.

    A source's next message names its last, so `move_chains_on` must have each add an empty one first.
    """
    pattern = _nats_subject(link, shard_of_digest(subject_digest), "*", "*")
    offsets: list[int] = []
    last_position = InboxPosition()
    parts_by_source: dict[str, set[int]] = defaultdict(set)  # since its last message
    async with contextlib.aclosing(stored_entries(link, link.inbox_stream, pattern)) as pages:
        async for entries in pages:
            for entry in entries:
                _name, _inbox, _shard, source, kind = entry.subject.split(".")
                if kind == "part":
                    parts_by_source[source].add(entry.offset)
                    continue
                offsets += parts_by_source.pop(source, set()).difference(entry.parts)  # a crash has left these
                packets = _packets_in(entry, InboxPosition())
                if any(digest(packet.subject) == subject_digest for packet in packets.values()):
                    offsets += [entry.offset, *entry.parts]
                    last_position = max(packets)
    async with asyncio.timeout(_LONGEST_WAIT_S):
        while stored_position() < last_position:  # noqa: ASYNC110 (another thread stores them)
            await asyncio.sleep(_POLL_S)
    await move_chains_on()
    await erase_messages(link, link.inbox_stream, offsets)


def _packets_in(entry: Entry, after: InboxPosition) -> dict[InboxPosition, InboxPacket]:
    if not entry.content:  # a claim
        return {}
    packets = {}
    for count, packet in enumerate(_decode_message(entry.content), 1):
        position = InboxPosition(entry.offset, count)
        if position > after:
            packets[position] = packet
    return packets


async def _clear(link: Link, shard: int, offsets_by_source: dict[str, list[int]], stored_offset: int) -> None:
    """Each source's last stored message stays, with its parts: its next one names it, and a new owner reads it."""
    for source, offsets in offsets_by_source.items():
        stored = [offset for offset in offsets if offset <= stored_offset]
        spent = stored[:-1]
        if not spent:
            continue
        messages_and_parts = _nats_subject(link, shard, source, "*")
        with contextlib.suppress(*NATS_ERRORS):  # the next clearing makes up for it
            await link.js.purge_stream(link.inbox_stream, seq=spent[-1] + 1, subject=messages_and_parts)
            del offsets[: len(spent)]
