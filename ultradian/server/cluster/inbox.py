"""A shard's packets out of the inbox stream, which is cleared of them once they are in the journal."""

import contextlib
import time
from collections import defaultdict
from collections.abc import AsyncGenerator, Callable
from typing import Any

import msgspec

from ultradian.server.cluster.jetstream.link import TROUBLES, Link
from ultradian.server.cluster.jetstream.tail import tail
from ultradian.server.cluster.relay import Relayed, inbox_subject
from ultradian.server.cluster.shard_engine import InboxDelivery, ShardLease
from ultradian.server.journal.records import decode_record

_RELAYED = msgspec.msgpack.Decoder(list[Relayed])


async def read_inbox(
    link: Link, shard_lease: ShardLease, stored: Callable[[], int], sweep_s: float = 60.0
) -> AsyncGenerator[list[tuple[InboxDelivery, float]], None]:
    """Each message's packets after `shard_lease.offset`, with their arrival. `stored` tells the last message begun."""
    shard = shard_lease.shard
    done = shard_lease.offset
    next_sweep = time.monotonic() + sweep_s
    offsets: dict[str, list[int]] = defaultdict(list)
    async with contextlib.aclosing(tail(link, link.inbox, inbox_subject(link, shard), max(0, done[0] - 1))) as news:
        async for entries, _ in news:
            for offset, subject, content in entries:
                offsets[subject.split(".")[3]].append(offset)
                packets = enumerate(_RELAYED.decode(content) if content else (), 1)
                yield [(_delivery(r, shard_lease, (offset, n)), r.received) for n, r in packets if (offset, n) > done]
            if time.monotonic() >= next_sweep:
                next_sweep = time.monotonic() + sweep_s
                await _sweep(link, shard, offsets, stored())


def _delivery(r: Relayed, shard_lease: ShardLease, offset: tuple[int, int]) -> InboxDelivery:
    packet: Any = decode_record(r.record)
    return InboxDelivery(
        r.subject, packet, r.sender, r.retained, r.dedup_key, r.redelivered, shard_lease=shard_lease, offset=offset
    )


async def _sweep(link: Link, shard: int, offsets: dict[str, list[int]], stored: int) -> None:
    """Each source's last stored message stays, with its parts: its next one names it, and a new owner reads it."""
    for source, own in offsets.items():
        if spent := [offset for offset in own if offset <= stored][:-1]:
            with contextlib.suppress(*TROUBLES):  # there is a next time
                await link.js.purge_stream(link.inbox, spent[-1] + 1, inbox_subject(link, shard, source, "*"))
                del own[: len(spent)]
