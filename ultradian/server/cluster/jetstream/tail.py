"""Reading a stream from some offset on, in order and with no hole, whichever servers come and go."""

import asyncio
import contextlib
import json
import logging
import time
from collections.abc import AsyncGenerator, Sequence
from typing import NamedTuple

from nats.aio.msg import Msg
from nats.js.api import AckPolicy, ConsumerConfig, DeliverPolicy, Header, RawStreamMsg
from nats.js.errors import NotFoundError

from ultradian.server.cluster.jetstream.chains import fetch_parts, part_offsets
from ultradian.server.cluster.jetstream.connection import NATS_ERRORS, RETRY_S, listening
from ultradian.server.cluster.jetstream.link import Link

log = logging.getLogger(__name__)

EVERYTHING = ">"  # as a pattern
_PULL_MESSAGES = 100
_PULL_EXPIRES_S = 1.0
_LATE_EXPIRY_S = 0.25
_PULL_REQUEST = json.dumps({"batch": _PULL_MESSAGES, "expires": int(_PULL_EXPIRES_S * 1e9)}).encode()
_PULL_HAS_EXPIRED = "408"  # a status from the server
_UNUSED_CONSUMER_LASTS_S = 10.0
_QUIET_CHECK_S = 4.0  # after so long without a message, the leader is asked whether there is none indeed
_LONGEST_WAIT_FOR_STORED_S = 60.0
_NO_BOUND = 2**63
_NEARLY_CAUGHT_UP_MESSAGES = 5000
_NO_MESSAGE_FOUND = 10037  # JetStream's error code


class Entry(NamedTuple):
    """One message of a stream, with its content whole even if that was stored in parts."""

    offset: int
    subject: str
    content: bytes
    parts: Sequence[int] = ()  # their offsets


class Page(NamedTuple):
    """Entries that came together."""

    entries: list[Entry]
    read_to: int  # the offset of the last entry so far
    seems_last: bool  # by the server's count of what is pending, or since nothing more has come


class _Pulled(NamedTuple):
    messages: list[Msg]
    seems_last: bool


class StreamEnd:
    """Tells when a reader has had all that a stream holds for it, but for what has only just come.

    A server's count of pending messages can be too high or too low once some are removed, as in nats-server 2.9.
    """

    def __init__(self, link: Link, stream: str, pattern: str) -> None:
        self._link = link
        self._stream = stream
        self._pattern = pattern
        self._last_offset: int | None = None  # of the stream, when we last asked

    async def is_reached(self, page: Page) -> bool:
        """After this page. A stream that is being written has no last message, so coming near its end is enough."""
        js = self._link.js
        try:
            if self._last_offset is None or page.read_to >= self._last_offset:
                has_reached_earlier_end = self._last_offset is not None
                self._last_offset = (await js.stream_info(self._stream)).state.last_seq
                if has_reached_earlier_end and self._last_offset - page.read_to < _NEARLY_CAUGHT_UP_MESSAGES:
                    return True
            if page.seems_last:
                await js.get_msg(self._stream, page.read_to + 1, self._pattern, next=True)
        except NotFoundError as error:
            return error.err_code == _NO_MESSAGE_FOUND
        except NATS_ERRORS:
            pass  # it is asked again with the next page
        return False


async def tail(link: Link, stream: str, pattern: str, after: int, trust_chains: bool = False) -> AsyncGenerator[Page]:
    """The entries past the offset `after` whose NATS subject matches `pattern`, as they come and without end.

    The reader keeps its own offset, so a consumer that fails is simply replaced. One can also pass over messages, as
    in nats-server 2.9 under load, so each hole in the offsets costs a request to see that it is empty. `trust_chains`
    spares that where a message names the one that was read last as the one before it. No hole shows after the last
    message, so a quiet spell costs a request too.
    """
    quiet_since = time.monotonic()
    while True:
        try:
            async with contextlib.aclosing(_consume(link, stream, pattern, after)) as consumer:
                async for messages, seems_last in consumer:
                    entries = await _entries_after(link, stream, pattern, after, messages, trust_chains)
                    if messages:
                        quiet_since = time.monotonic()
                    elif time.monotonic() - quiet_since > _QUIET_CHECK_S:
                        quiet_since = time.monotonic()
                        entries = await _entries_between(link, stream, pattern, after, _NO_BOUND)
                    if entries:
                        after = entries[-1].offset
                    yield Page(entries, after, seems_last)
        except NATS_ERRORS as error:
            log.debug("Reading %s afresh after %r.", pattern, error)
        await asyncio.sleep(RETRY_S)


async def stored_entries(link: Link, stream: str, pattern: str) -> AsyncGenerator[list[Entry]]:
    """Those that match, from the first until there are no more for now. `TimeoutError` says that they stopped."""
    end = StreamEnd(link, stream, pattern)
    async with contextlib.aclosing(tail(link, stream, pattern, after=0)) as pages:
        while True:
            async with asyncio.timeout(_LONGEST_WAIT_FOR_STORED_S):
                page = await anext(pages)
            yield page.entries
            if await end.is_reached(page):
                return


async def _entries_after(
    link: Link, stream: str, pattern: str, after: int, messages: Sequence[Msg], trust_chains: bool
) -> list[Entry]:
    """Those of the messages that are new, and any that the consumer has passed over among them."""
    entries: list[Entry] = []
    for message in messages:
        offset = message.metadata.sequence.stream
        if offset <= after:
            continue
        may_have_hole = offset > after + 1 and not (trust_chains and _follows(message, after))
        if may_have_hole:
            entries += await _entries_between(link, stream, pattern, after, offset)
        entries.append(await _entry(link, stream, offset, message))
        after = offset
    return entries


def _follows(message: Msg, offset: int) -> bool:
    """Whether its writer required the message at `offset` to be the last before it."""
    return (message.headers or {}).get(Header.EXPECTED_LAST_SUBJECT_SEQUENCE.value) == str(offset)


async def _entries_between(link: Link, stream: str, pattern: str, after: int, before: int) -> list[Entry]:
    """By requests, which the stream's leader answers. There should be none, but for any that has only just come."""
    entries: list[Entry] = []
    with contextlib.suppress(NotFoundError):  # all that followed have just been removed
        while after + 1 < before:
            message = await link.js.get_msg(stream, after + 1, pattern, next=True)
            after = message.seq or before
            if after < before:
                entries.append(await _entry(link, stream, after, message))
    if entries and before != _NO_BOUND:
        log.warning("A NATS consumer passed over %d messages of %s. They have been fetched.", len(entries), stream)
    return entries


async def _entry(link: Link, stream: str, offset: int, message: Msg | RawStreamMsg) -> Entry:
    subject = message.subject or ""
    parts = part_offsets(message.headers)
    if not parts:
        return Entry(offset, subject, message.data or b"")
    content = await fetch_parts(link, stream, parts, cache={})
    if content is None:
        raise TimeoutError  # such parts outlast their message, so the server that answered is behind
    return Entry(offset, subject, content, parts)


async def _consume(link: Link, stream: str, pattern: str, after: int) -> AsyncGenerator[_Pulled]:
    """Pulls messages through one new consumer, and ends at the first sign that one may have been lost.

    A pull asks for so many messages, and the server answers with those, or with a status once the pull expires. The
    server also counts what it has sent, so a count that differs from ours means that a message was lost on its way.
    """
    config = ConsumerConfig(
        deliver_policy=DeliverPolicy.BY_START_SEQUENCE,
        opt_start_seq=after + 1,
        filter_subject=None if pattern == EVERYTHING else pattern,
        ack_policy=AckPolicy.NONE,
        inactive_threshold=_UNUSED_CONSUMER_LASTS_S,
        mem_storage=True,
        num_replicas=1,
    )
    consumer = await link.js.add_consumer(stream, config)
    pull_subject = f"$JS.API.CONSUMER.MSG.NEXT.{stream}.{consumer.name}"
    received = 0  # through this consumer
    outstanding = 0  # of the present pull
    was_silent = False  # the last pull had no answer
    async with listening(link.client) as replies:
        yield _Pulled([], seems_last=not consumer.num_pending)
        while True:
            if not outstanding:
                await link.client.publish(pull_subject, _PULL_REQUEST, replies.address)
                outstanding = _PULL_MESSAGES
                overdue_at = time.monotonic() + _PULL_EXPIRES_S + _LATE_EXPIRY_S
            try:
                messages = await replies.take(overdue_at - time.monotonic())
            except TimeoutError:  # nats-server 2.9 does not tell of a pull that expires just as a message comes
                if was_silent:
                    raise
                was_silent = True
                outstanding = 0
                continue
            was_silent = False
            status = messages.pop() if _is_status(messages[-1]) else None
            if any(_is_status(message) for message in messages):
                return
            received += len(messages)
            outstanding -= len(messages)
            if status is not None:
                if not _is_clean_expiry(status, outstanding):
                    return
                outstanding = 0
            if messages:
                latest = messages[-1].metadata
                if latest.sequence.consumer != received:
                    return
                yield _Pulled(messages, seems_last=not latest.num_pending)
            else:
                yield _Pulled([], seems_last=True)


def _is_status(message: Msg) -> bool:
    """A stream's messages have their metadata in the reply subject. The server's own remarks have none."""
    return not message.reply


def _is_clean_expiry(status: Msg, outstanding: int) -> bool:
    """Whether a status only says that the pull is over, and the server has counted the same messages as we have."""
    headers = status.headers or {}
    return headers.get("Status") == _PULL_HAS_EXPIRED and headers.get("Nats-Pending-Messages") == str(outstanding)
