"""An owner's answers from the raw input that only it holds, while its history may still be on its way."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from http import HTTPStatus
from operator import attrgetter, itemgetter
from typing import Any

from fastapi import HTTPException

from ultradian.errors import quoted
from ultradian.server.cluster.jetstream.shards import shard_of
from ultradian.server.cluster.replica.nats_journal import NatsJournal
from ultradian.server.journal.records import StoredInput

STILL_FETCHING = "its worker has lately taken it over, and is still fetching its earlier raw input from JetStream"

_HISTORY_WAIT_S = 5.0
_PAGE_BYTES = 1 << 20
_PAGE_AGES = 10_000
_ROWS_A_READ = 16  # few, since each may be megabytes


async def drawn_signal(journal: NatsJournal, subject: str, draw: Callable[[], Awaitable[Any]]) -> Any:
    """What `draw` gives for the route `raw`. Samples that have yet to be fetched never pass for lost or pruned."""
    if not journal.holdings.is_whole(shard_of(subject)):
        try:
            drawn = await draw()
            if drawn is None or not any(any(map(math.isnan, trace["values"])) for trace in drawn["traces"]):
                return drawn
        except HTTPException as error:
            if error.status_code != HTTPStatus.GONE:
                raise
        await _wait_for_history(journal, subject)
    return await draw()


async def lend_inputs(journal: NatsJournal, subject: str, after: int, last_session: list[Any]) -> list[StoredInput]:
    """The next inputs for another replica, or none at their end.

    `last_session` is the id and the first input of the latest session that it knows. It is given no later one's input.
    """

    def read() -> list[StoredInput]:
        page = []
        size_bytes = 0
        for item in journal.inputs(subject, after, _ROWS_A_READ):
            page.append(item)
            size_bytes += len(item.record)
            if size_bytes > _PAGE_BYTES:
                break
        return page

    return await _lend(journal, subject, after, last_session, read, attrgetter("number"))


async def lend_ages(journal: NatsJournal, subject: str, after: int, last_session: list[Any]) -> list[tuple[int, float]]:
    """Like `lend_inputs`, with only the number and the arrival of each."""

    def read() -> list[tuple[int, float]]:
        return [age for age in journal.ages(subject, after, _PAGE_AGES) if math.isfinite(age[1])]

    return await _lend(journal, subject, after, last_session, read, itemgetter(0))


async def _lend[T](
    journal: NatsJournal,
    subject: str,
    after: int,
    last_session: list[Any],
    read: Callable[[], list[T]],
    number_of: Callable[[T], int],
) -> list[T]:
    stop = _first_input_after(journal, subject, last_session)
    is_whole = journal.holdings.is_whole(shard_of(subject))
    page = await asyncio.to_thread(read)
    if not is_whole:
        page = unbroken(page, after, number_of)
        if not page and after + 1 < stop and journal.ages(subject, after, 1):
            await _wait_for_history(journal, subject)
            page = await asyncio.to_thread(read)
    return [row for row in page if number_of(row) < stop]


async def lend_deferred_offsets(journal: NatsJournal, subject: str) -> list[tuple[int, float]]:
    return await asyncio.to_thread(journal.deferred_offsets, subject)


def unbroken[T](rows: list[T], after: int, number_of: Callable[[T], int]) -> list[T]:
    """The rows that follow on from `after`. Inputs are numbered without holes, so none is lacking among these."""
    return [row for number, row in enumerate(rows, after + 1) if number_of(row) == number]


def _first_input_after(journal: NatsJournal, subject: str, session: list[Any]) -> float:
    """Of the session after this one, or infinity."""
    sessions = journal.sessions(subject)
    for index, stored in enumerate(sessions):
        if [stored.id, stored.first_input] == session:
            return sessions[index + 1].first_input if index + 1 < len(sessions) else math.inf
    raise HTTPException(HTTPStatus.GONE, f"the monitor no longer has that session of {quoted(subject)}.")


async def _wait_for_history(journal: NatsJournal, subject: str) -> None:
    try:
        await asyncio.wait_for(journal.holdings.wait_until_whole(shard_of(subject)), _HISTORY_WAIT_S)
    except TimeoutError:
        detail = f"{quoted(subject)}: {STILL_FETCHING}. Try again later."
        raise HTTPException(HTTPStatus.SERVICE_UNAVAILABLE, detail) from None
