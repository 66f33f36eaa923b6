"""Writing to a stream so that nothing is stored twice, and nothing by a writer who has been replaced."""

import asyncio
import secrets
from collections.abc import Awaitable, Callable, Mapping, Sequence

from nats.js.api import Header
from nats.js.errors import APIError, NotFoundError

from ultradian.server.cluster.jetstream.connection import NATS_ERRORS, RETRY_S
from ultradian.server.cluster.jetstream.link import Link

_PARTS_HEADER = "Ultradian-Parts"  # has the offsets of the parts of a content that is too large for one message
_WRONG_LAST_SEQUENCE = 10071  # JetStream's error code
_HEADERS_BYTES = 1 << 14  # kept free in each message


class FencedError(Exception):
    """The writer's lease has run out, or another writer has taken its place."""


class Chain:
    """One writer's messages on one NATS subject. Each names the one before it, or JetStream does not take it.

    So once another writer has added a message, this one can add no more, whatever it believes about its lease.
    """

    def __init__(
        self, link: Link, stream: str, subject: str, parts_subject: str, has_lease: Callable[[], bool]
    ) -> None:
        self._link = link
        self._stream = stream
        self._subject = subject
        self._parts_subject = parts_subject
        self._has_lease = has_lease
        self._last_offset = 0
        self._is_fenced = False
        self.trouble: str | None = None  # while a write is being tried again

    @property
    def is_usable(self) -> bool:
        return not self._is_fenced and self._has_lease()

    async def claim(self) -> int:
        """Add an empty message, after which every earlier writer fails. Returns its offset."""
        self._last_offset = await self._publish(self._subject, b"", {})
        return self._last_offset

    async def append(self, content: bytes) -> int:
        """Add a message of any size. Returns its offset, or raises `FencedError`."""
        headers = {Header.EXPECTED_LAST_SUBJECT_SEQUENCE.value: str(self._last_offset)}
        self._last_offset = await self._publish_any_size(self._subject, content, headers)
        return self._last_offset

    async def put(self, subject: str, content: bytes) -> None:
        """Store a message of any size beside the chain."""
        await self._publish_any_size(subject, content, {})

    async def _publish_any_size(self, subject: str, content: bytes, headers: dict[str, str]) -> int:
        if len(content) > self._most_bytes:
            offsets = await self.put_parts(self._parts_subject, content)
            headers[_PARTS_HEADER] = " ".join(map(str, offsets))
            content = b""
        return await self._publish(subject, content, headers)

    async def put_parts(self, subject: str, content: bytes) -> list[int]:
        """Store `content` beside the chain, and return its parts' offsets. It counts only once a message names them."""
        part_bytes = self._most_bytes
        offsets = []
        for start in range(0, len(content), part_bytes):
            offsets.append(await self._publish(subject, content[start : start + part_bytes], {}))
        return offsets

    @property
    def _most_bytes(self) -> int:
        return self._link.client.max_payload - _HEADERS_BYTES

    async def _publish(self, subject: str, content: bytes, headers: dict[str, str]) -> int:
        """Tries for as long as the lease holds. JetStream knows a repeat by its id."""
        headers[Header.MSG_ID.value] = secrets.token_hex(8)
        while self.is_usable:
            try:
                offset = await self._publish_once(subject, content, headers)
            except NATS_ERRORS as error:
                self.trouble = f"JetStream does not take new data: {str(error) or 'no answer'}"
                await asyncio.sleep(RETRY_S)
                continue
            if offset is None:
                break
            self.trouble = None
            return offset
        self._is_fenced = True
        raise FencedError

    async def _publish_once(self, subject: str, content: bytes, headers: dict[str, str]) -> int | None:
        """The message's offset, or None if another writer has come between."""
        try:
            answer = await self._link.js.publish(subject, content, headers=headers)
        except APIError as error:
            if error.err_code != _WRONG_LAST_SEQUENCE:
                raise
            last = await self._link.js.get_last_msg(self._stream, subject)
            if last.seq and last.seq <= self._last_offset:
                raise  # a new leader has yet to catch up
            last_id = (last.headers or {}).get(Header.MSG_ID.value)
            if last.seq and last_id == headers[Header.MSG_ID.value]:
                return last.seq  # an earlier try was stored, and its answer was lost
            return None
        return answer.seq


async def together[T](*writes: Awaitable[T]) -> list[T]:
    """Like `asyncio.gather`, but it leaves none running when one fails."""
    results = []
    for result in await asyncio.gather(*writes, return_exceptions=True):
        if isinstance(result, BaseException):
            raise result
        results.append(result)
    return results


def part_offsets(headers: Mapping[str, str] | None) -> list[int]:
    """Of a message whose content was stored in parts. Any other has none."""
    return [int(word) for word in (headers or {}).get(_PARTS_HEADER, "").split()]


async def fetch_parts(link: Link, stream: str, offsets: Sequence[int], cache: dict[int, bytes]) -> bytes | None:
    """What `put_parts` stored, or None if it has been pruned or replaced.

    Parts that are in `cache` are taken out of it, and need no request.
    """
    cached = {offset: cache.pop(offset) for offset in offsets if offset in cache}
    parts = []
    for offset in offsets:
        part = cached[offset] if offset in cached else await _fetch_message(link, stream, offset)
        if part is None:
            return None
        parts.append(part)
    return b"".join(parts)


async def _fetch_message(link: Link, stream: str, offset: int) -> bytes | None:
    while True:
        try:
            message = await link.js.get_msg(stream, offset)
        except NotFoundError:
            return None
        except NATS_ERRORS:
            await asyncio.sleep(RETRY_S)
        else:
            return message.data or b""
