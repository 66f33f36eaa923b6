"""A worker's folder as a command reads it: the raw input that it lacks is asked of the subject's owner."""

import asyncio
import logging
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from http import HTTPStatus
from itertools import islice
from operator import attrgetter, itemgetter
from pathlib import Path
from typing import Any

import msgspec
from fastapi import HTTPException

from ultradian.errors import InputError, quoted
from ultradian.server.cluster import questions
from ultradian.server.cluster.jetstream.connection import NATS_ERRORS, RETRY_S, Connector
from ultradian.server.cluster.jetstream.shards import shard_of
from ultradian.server.cluster.replica.file import NATS_KEY
from ultradian.server.cluster.replica.lending import STILL_FETCHING, unbroken
from ultradian.server.config import NatsConfig
from ultradian.server.journal.partial import LACKS_KEY, how_to_complete
from ultradian.server.journal.records import Journal, StoredInput
from ultradian.server.journal.sqlite.journal import SqliteJournal

log = logging.getLogger(__name__)

_Ages = list[tuple[int, float]]

_PAGE_ROWS = 200
_ANSWER_TIMEOUT_S = 10.0
_PATIENCE_S = 20.0  # longer than a takeover


def nats_config_of(replica: Journal) -> NatsConfig:
    """As its worker last had it."""
    return NatsConfig.model_validate_json(replica.value(NATS_KEY) or "{}")


class BorrowingJournal(SqliteJournal):
    """For reading only. What the folder has is read from there, with no need of NATS."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, writable=False)
        self._has_told_of_wait = False

    def inputs(self, subject: str, after: int = 0, page_rows: int = _PAGE_ROWS) -> Iterator[StoredInput]:
        while True:
            page = list(islice(super().inputs(subject, after, page_rows), page_rows))
            if self._lacks(subject):  # asked after the read, since a running worker may drop the shard at any time
                page = unbroken(page, after, attrgetter("number"))
                page = page or self._borrow(subject, "inputs", list[StoredInput], **self._place(subject, after))
            if not page:
                return
            yield from page
            after = page[-1].number

    def ages(self, subject: str, after: int, count: int) -> list[tuple[int, float]]:
        ages = super().ages(subject, after, count)
        if self._lacks(subject):
            ages = unbroken(ages, after, itemgetter(0))
            ages = ages or self._borrow(subject, "ages", _Ages, **self._place(subject, after))
        return ages[:count]

    def deferred_offsets(self, subject: str) -> list[tuple[int, float]]:
        """What waits after a session's end belongs to the next one, so no worker is needed then."""
        if self._lacks(subject) and not self.sessions(subject)[-1].ended:
            return self._borrow(subject, "deferred offsets", _Ages)
        return super().deferred_offsets(subject)

    def _place(self, subject: str, after: int) -> dict[str, Any]:
        last = self.sessions(subject)[-1]
        return {"after": after, "last_session": [last.id, last.first_input]}

    def _lacks(self, subject: str) -> bool:
        return bool(self.value(f"{LACKS_KEY}{shard_of(subject)}"))

    def _borrow[T](self, subject: str, action: str, page_type: type[T], **arguments: Any) -> T:
        """On a thread of its own, since the caller's may be running an event loop."""
        with ThreadPoolExecutor(1) as thread:
            try:
                page = thread.submit(asyncio.run, self._ask(subject, action, arguments)).result()
                return msgspec.convert(page, page_type)
            except HTTPException as error:
                cause = error.detail.rstrip(".")
            except NATS_ERRORS as error:
                cause = str(error) or "no answer"
        folder = self.path.parent
        raise InputError(
            f"{folder}: this worker's replica lacks raw input of {quoted(subject)}, and no worker gives it ({cause}). "
            f"Try again while the workers run. Or else: {how_to_complete(folder)}"
        )

    async def _ask(self, subject: str, action: str, arguments: dict[str, Any]) -> Any:
        """It waits out a takeover, and then for as long as the new owner says that it is fetching."""
        config = nats_config_of(self)
        address = questions.address_of(config.name, f"shard.{shard_of(subject)}")
        client = await Connector(config).connect(deadline=time.monotonic())
        deadline = time.monotonic() + _PATIENCE_S
        try:
            while True:
                try:
                    return await questions.ask(client, address, (subject, action, arguments), _ANSWER_TIMEOUT_S)
                except HTTPException as error:
                    if STILL_FETCHING in error.detail:
                        self._tell_of_wait(subject)
                        deadline = time.monotonic() + _PATIENCE_S
                    elif error.status_code != HTTPStatus.SERVICE_UNAVAILABLE or time.monotonic() > deadline:
                        raise
                except NATS_ERRORS:
                    if time.monotonic() > deadline:
                        raise
                await asyncio.sleep(RETRY_S)
        finally:
            await client.close()

    def _tell_of_wait(self, subject: str) -> None:
        if not self._has_told_of_wait:
            log.info("Waiting for %r: %s.", subject, STILL_FETCHING)
        self._has_told_of_wait = True
