"""Reading a stream from some offset on, in order and with no hole, whichever servers come and go."""

import asyncio
import contextlib
import json
import logging
from collections.abc import AsyncGenerator
from typing import NamedTuple

from nats.aio.msg import Msg
from nats.js.api import AckPolicy, ConsumerConfig, DeliverPolicy

from ultradian.server.cluster.jetstream.chains import PARTS, fetch
from ultradian.server.cluster.jetstream.link import REQUEST_S, RETRY_S, TROUBLES, Link

log = logging.getLogger(__name__)

_BATCH = 100
_WAIT_S = 1.0
_PULL = json.dumps({"batch": _BATCH, "expires": int(_WAIT_S * 1e9)}).encode()


class Entry(NamedTuple):
    offset: int
    subject: str
    content: bytes


async def tail(link: Link, stream: str, pattern: str, after: int) -> AsyncGenerator[tuple[list[Entry], bool], None]:
    """Entries as they come, and whether they are the last for now.

    The reader keeps its own offset, so a consumer that falters is simply replaced.
    """
    while True:
        try:
            async with contextlib.aclosing(_consume(link, stream, pattern, after)) as batches:
                async for messages, is_last in batches:
                    entries = []
                    for message in messages:
                        if (offset := message.metadata.sequence.stream) > after:
                            offsets = [int(n) for n in (message.headers or {}).get(PARTS, "").split()]
                            content = await fetch(link, stream, offsets) if offsets else message.data
                            if content is None:
                                raise TimeoutError  # such parts outlast their message, so this server is behind
                            entries.append(Entry(offset, message.subject, content))
                    after = entries[-1].offset if entries else after
                    yield entries, is_last
        except TROUBLES as error:
            log.debug("Reading %s afresh after %r.", pattern, error)
        await asyncio.sleep(RETRY_S)


async def _consume(link: Link, stream: str, pattern: str, after: int) -> AsyncGenerator[tuple[list[Msg], bool], None]:
    config = ConsumerConfig(
        deliver_policy=DeliverPolicy.BY_START_SEQUENCE,
        opt_start_seq=after + 1,
        filter_subject=pattern,
        ack_policy=AckPolicy.NONE,
        inactive_threshold=10.0,
        mem_storage=True,
        num_replicas=1,
    )
    consumer = await link.js.add_consumer(stream, config)
    replies = await link.client.subscribe(link.client.new_inbox())
    delivered = 0
    wanted = 0
    try:
        yield [], not consumer.num_pending
        while True:
            if not wanted:
                await link.client.publish(f"$JS.API.CONSUMER.MSG.NEXT.{stream}.{consumer.name}", _PULL, replies.subject)
                wanted = _BATCH
            messages = [await replies.next_msg(_WAIT_S + REQUEST_S)]
            while replies.pending_msgs:
                messages.append(await replies.next_msg())
            if not messages[-1].reply:  # a status, which should say that the wait is over and we missed nothing
                status = messages.pop().headers or {}
                if status.get("Status") != "408" or status.get("Nats-Pending-Messages") != str(wanted - len(messages)):
                    return
                wanted = len(messages)
            if not all(message.reply for message in messages):
                return
            delivered = delivered + len(messages)
            wanted = wanted - len(messages)
            if messages:
                if messages[-1].metadata.sequence.consumer != delivered:  # one was lost on the way
                    return
                yield messages, not messages[-1].metadata.num_pending
    finally:
        with contextlib.suppress(*TROUBLES):
            await replies.unsubscribe()
