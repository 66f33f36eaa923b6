"""Writing to a stream so that nothing is stored twice, and nothing by a writer who has been replaced."""

import asyncio
import logging
import secrets
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from nats.js.api import Header
from nats.js.errors import APIError, NotFoundError

from ultradian.server.cluster.jetstream.link import RETRY_S, TROUBLES, Link

log = logging.getLogger(__name__)

T = TypeVar("T")

PARTS = "Ultradian-Parts"  # a header with the places of a content too large for one message
_WRONG_LAST_SEQUENCE = 10071
_ROOM_FOR_HEADERS = 1 << 14


class FencedError(Exception):
    """The writer's lease has run out, or another has begun to write."""


class Chain:
    """One writer's messages on one NATS subject, each of which JetStream takes only after the one before."""

    def __init__(self, link: Link, stream: str, subject: str, parts: str, has_lease: Callable[[], bool]) -> None:
        self._link = link
        self._stream = stream
        self._subject = subject
        self._parts = parts
        self._has_lease = has_lease
        self.last = 0
        self.trouble: str | None = None
        self._is_broken = False

    @property
    def is_usable(self) -> bool:
        return not self._is_broken and self._has_lease()

    async def claim(self) -> int:
        """An empty message, after which every earlier writer fails."""
        self.last = await self._publish(self._subject, b"", {})
        return self.last

    async def append(self, content: bytes) -> int:
        headers = {Header.EXPECTED_LAST_SUBJECT_SEQUENCE.value: str(self.last)}
        if len(content) > self._link.client.max_payload - _ROOM_FOR_HEADERS:
            content, headers[PARTS] = b"", " ".join(map(str, await self.put(self._parts, content)))
        self.last = await self._publish(self._subject, content, headers)
        return self.last

    async def put(self, subject: str, content: bytes, replacing: bool = False) -> list[int]:
        """Store `content` beside the chain, and give its offsets. It counts only once a message names them."""
        size = self._link.client.max_payload - _ROOM_FOR_HEADERS
        offsets = []
        for start in range(0, len(content), size):
            headers = {Header.ROLLUP.value: "sub"} if replacing and not start else {}
            offsets.append(await self._publish(subject, content[start : start + size], headers))
        return offsets

    async def _publish(self, subject: str, content: bytes, headers: dict[str, str]) -> int:
        """Tries for as long as the lease holds. JetStream knows a repeat by its id."""
        headers[Header.MSG_ID.value] = own_id = secrets.token_hex(8)
        while self.is_usable:
            try:
                try:
                    offset = (await self._link.js.publish(subject, content, headers=headers)).seq
                except APIError as error:
                    if error.err_code != _WRONG_LAST_SEQUENCE:
                        raise
                    last = await self._link.js.get_last_msg(self._stream, subject)
                    if last.seq and last.seq <= self.last:
                        raise  # a new leader has yet to catch up
                    if not last.seq or (last.headers or {}).get(Header.MSG_ID.value) != own_id:
                        break
                    offset = last.seq
                self.trouble = None
                return offset
            except TROUBLES as error:
                self.trouble = f"JetStream does not take new data: {str(error) or 'no answer'}"
                await asyncio.sleep(RETRY_S)
        self._is_broken = True
        raise FencedError


async def together(*writes: Awaitable[T]) -> list[T]:
    """Unlike `gather`, it leaves none running when one fails."""
    results = []
    for result in await asyncio.gather(*writes, return_exceptions=True):
        if isinstance(result, BaseException):
            raise result
        results.append(result)
    return results


async def fetch(
    link: Link, stream: str, offsets: Sequence[int], at_hand: dict[int, bytes] | None = None
) -> bytes | None:
    """What `put` stored, or None if it has been pruned or replaced."""
    pieces = [at_hand.pop(offset, None) if at_hand else None for offset in offsets]
    while None in pieces:
        try:
            number = pieces.index(None)
            pieces[number] = (await link.js.get_msg(stream, offsets[number])).data or b""
        except NotFoundError:
            return None
        except TROUBLES:
            await asyncio.sleep(RETRY_S)
    return b"".join(filter(None, pieces))
