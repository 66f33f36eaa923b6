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
from ultradian.server.cluster.shard_engine import InboxDelivery, Tenure
from ultradian.server.journal.records import decode_record

_RELAYED = msgspec.msgpack.Decoder(list[Relayed])


async def read_inbox(
    link: Link, tenure: Tenure, stored: Callable[[], int], sweep_s: float = 60.0
) -> AsyncGenerator[list[tuple[InboxDelivery, float]], None]:
    """Each message's packets after `tenure.place`, with their arrival. `stored` tells the last message begun."""
    shard, done, next_sweep = tenure.shard, tenure.place, time.monotonic() + sweep_s
    places: dict[str, list[int]] = defaultdict(list)
    async with contextlib.aclosing(tail(link, link.inbox, inbox_subject(link, shard), max(0, done[0] - 1))) as news:
        async for entries, _ in news:
            for place, subject, content in entries:
                places[subject.split(".")[3]].append(place)
                packets = enumerate(_RELAYED.decode(content) if content else (), 1)
                yield [(_delivery(r, tenure, (place, n)), r.received) for n, r in packets if (place, n) > done]
            if time.monotonic() >= next_sweep:
                next_sweep = time.monotonic() + sweep_s
                await _sweep(link, shard, places, stored())


def _delivery(r: Relayed, tenure: Tenure, place: tuple[int, int]) -> InboxDelivery:
    packet: Any = decode_record(r.record)
    return InboxDelivery(r.subject, packet, r.sender, r.retained, r.mark, r.redelivered, tenure=tenure, place=place)


async def _sweep(link: Link, shard: int, places: dict[str, list[int]], stored: int) -> None:
    """Each source's last stored message stays, with its parts: its next one names it, and a new owner reads it."""
    for source, own in places.items():
        if spent := [place for place in own if place <= stored][:-1]:
            with contextlib.suppress(*TROUBLES):  # there is a next time
                await link.js.purge_stream(link.inbox, spent[-1] + 1, inbox_subject(link, shard, source, "*"))
                del own[: len(spent)]
