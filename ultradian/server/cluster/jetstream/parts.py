"""What a commit stores ahead of itself and names by offsets: raw input, deferred input and checkpoints' states.

Since format 3 these lie in a stream of their own, so that a worker can follow every commit without being sent them.
"""

import asyncio
import contextlib
import logging
import time
import zlib
from collections.abc import Sequence

import msgspec

from ultradian.server.cluster.jetstream.chains import Chain, fetch_parts, together
from ultradian.server.cluster.jetstream.connection import NATS_ERRORS, RETRY_S
from ultradian.server.cluster.jetstream.link import Link

log = logging.getLogger(__name__)

_REQUESTS_AT_ONCE = 32  # answers of 1 MB each must fit in the 64 MB that a server holds for a client
_MOST_CACHED = 500
_NEW_LEADER_CATCHES_UP_S = 10.0


class Parts(msgspec.Struct):
    """One content's place in the raw stream. A stored format."""

    offsets: list[int]
    crc: int  # a stream that loses its end in a power cut gives those offsets again


# A plain list has offsets in the journal stream, as up to format 2. An empty one names nothing.
type Reference = Parts | list[int]


class PartStore:
    """Writes parts and reads them. With `caches`, what it has written can be read once without a request."""

    def __init__(self, link: Link, caches: bool = False) -> None:
        self._link = link
        self._caches = caches
        self._written: dict[int, bytes] = {}  # by the first offset in the raw stream
        self._passed: dict[int, bytes] = {}  # by offset in the journal stream
        self._requests = asyncio.Semaphore(_REQUESTS_AT_ONCE)
        self._raw_end = 0  # an offset that the raw stream is known to have reached
        self._behind_since: float | None = None

    async def put(self, chain: Chain, nats_subject: str, content: bytes) -> Reference:
        """It counts only once a commit names it."""
        if not content:
            return []
        offsets = await chain.put_parts(nats_subject, content)
        if self._caches:
            _cache(self._written, offsets[0], content)
        return Parts(offsets, zlib.crc32(content))

    def note_passing(self, offset: int, content: bytes) -> None:
        """A reader of the journal stream has met a part of an older format, which a commit is about to name."""
        _cache(self._passed, offset, content)

    async def get(self, references: Sequence[Reference]) -> list[bytes]:
        """Each one's content, which is empty if it has been pruned, replaced or erased."""
        contents = [self._take_written(reference) for reference in references]
        missing = [index for index, reference in enumerate(references) if reference and not contents[index]]
        if missing:
            fetched = await together(*(self._fetch(references[index]) for index in missing))
            for index, content in zip(missing, fetched, strict=True):
                contents[index] = content
        return contents

    def _take_written(self, reference: Reference) -> bytes:
        return self._written.pop(reference.offsets[0], b"") if isinstance(reference, Parts) else b""

    async def _fetch(self, reference: Reference) -> bytes:
        link = self._link
        async with self._requests:
            if not isinstance(reference, Parts):
                return await fetch_parts(link, link.journal_stream, reference, self._passed) or b""
            is_stored = await self._wait_for_stream(reference.offsets[-1])
            content = await fetch_parts(link, link.raw_stream, reference.offsets, {}) or b""
        if not is_stored or (content and zlib.crc32(content) != reference.crc):
            log.error("JetStream has lost message %d of %s, as in a power cut.", reference.offsets[0], link.raw_stream)
            return b""
        return content

    async def _wait_for_stream(self, offset: int) -> bool:
        """Whether the raw stream reaches so far. What a new leader has yet to apply must not pass for pruned."""
        while offset > self._raw_end:
            with contextlib.suppress(*NATS_ERRORS):
                self._raw_end = (await self._link.js.stream_info(self._link.raw_stream)).state.last_seq
                if offset <= self._raw_end:
                    self._behind_since = None
                    break
                self._behind_since = self._behind_since or time.monotonic()
                if time.monotonic() - self._behind_since > _NEW_LEADER_CATCHES_UP_S:
                    return False
            await asyncio.sleep(RETRY_S)
        return True


def _cache(contents: dict[int, bytes], offset: int, content: bytes) -> None:
    """The oldest makes room, since some are never asked for, such as a fenced writer's."""
    contents[offset] = content
    if len(contents) > _MOST_CACHED:
        del contents[next(iter(contents))]
