"""Deleting a subject, from a running service or from a stopped one's folder."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from fastapi import HTTPException

from ultradian.errors import InputError, listed, quoted
from ultradian.server.dispatcher import Dispatcher
from ultradian.server.journal.deletion.tombstones import (
    ERASING_KEY,
    UNFINISHED_KEY,
    deletion_of,
    end_of_deletion,
    is_being_deleted,
    read_tombstone,
)
from ultradian.server.journal.records import JournalError, digest
from ultradian.server.journal.sqlite.files import held_still, journal_in
from ultradian.server.journal.sqlite.journal import SqliteJournal
from ultradian.server.journal.sqlite.schema import ORIGINAL_KEY, REPLICA_KEY
from ultradian.server.notify.silences import Silences
from ultradian.stream.packets import SERVICE

log = logging.getLogger(__name__)

NOT_REACHED = (
    "Backups and other copies of the data folder. Run `ultradian delete` on each, with --data.",
    "Exports, reports, and models that were trained on the data.",
    "What the broker retains or has queued, what the device still holds, and what clients and webhooks were sent.",
    "The subject's name in logs, in the configuration and in alerts about the service itself.",
    "What the disk or its snapshots keep of overwritten blocks.",
)
_NOT_REACHED_IN_A_CLUSTER = (
    "The replica of a worker that is not running. It is erased when that worker starts.",
    "Traces in the NATS servers' own files, of messages that their streams no longer hold.",
)
_STILL_CONFIGURED = "Its table in the configuration. Until that is taken out, the subject is listed as waiting."

_ORIGIN = "deleting a subject"
_LOOK_EVERY_S = 0.25
BETWEEN_STEPS_S = 0.05  # in which other commits have their turn
_RETRY_S = 5.0
_ANSWER_WITHIN_S = 10.0
_SLOW_S = 60.0


class Deleter:
    """It lives on the event loop, where `run` sees each deletion through, whichever run of the service began it.

    `erase_elsewhere` is given the digest of a subject's name. A worker erases JetStream there.
    """

    def __init__(
        self, dispatcher: Dispatcher, journal: SqliteJournal, erase_elsewhere: Callable[[str], Awaitable[None]]
    ) -> None:
        self._dispatcher = dispatcher
        self._engine = dispatcher.engine
        self._journal = journal
        self._erase_elsewhere = erase_elsewhere
        dispatcher.for_everyone["deletion"] = self._progress

    async def delete(self, subject: str) -> dict[str, Any]:
        """Gives the `state` once all is erased, or after a while. Asked again meanwhile, it only waits."""
        if not is_being_deleted(self._journal, subject):
            await self._begin(self._dispatcher.check(subject))
        deadline = time.monotonic() + _ANSWER_WITHIN_S
        while True:
            await asyncio.sleep(_LOOK_EVERY_S)
            state = await self.state(subject)
            if state["state"] == "erased" or time.monotonic() > deadline:
                return state

    async def _begin(self, subject: str) -> None:
        """Silences go first, so that a crash leaves none to mute the next subject of that name."""
        dispatcher = self._dispatcher
        await dispatcher.ask(subject, "check idle")
        for silence in dispatcher.silences.current():
            if silence.subject == subject:
                await dispatcher.ask(SERVICE, "end_silence", id=silence.id)
        await dispatcher.ask(subject, "delete")

    async def state(self, subject: str) -> dict[str, Any]:
        """Of the last deletion under this name. It is `erased` once every running worker says so."""
        try:
            answers = await self._dispatcher.ask_everyone("deletion", subject_digest=digest(subject))
        except HTTPException:  # a worker does not answer, and may still have the data
            answers = [await self._progress(digest(subject)) | {"is_erased": False}]
        latest = max(answer["time"] for answer in answers)
        if not latest:
            raise HTTPException(404, f"{quoted(subject)} has never been deleted.")
        is_erased = all(answer["time"] == latest and answer["is_erased"] for answer in answers)
        config = self._engine.config
        not_reached = [*NOT_REACHED]
        if config.nats.servers:
            not_reached += _NOT_REACHED_IN_A_CLUSTER
        if subject in config.file.subjects:
            not_reached.append(_STILL_CONFIGURED)
        return {"state": "erased" if is_erased else "erasing", "time": latest, "not_reached": not_reached}

    async def _progress(self, subject_digest: str) -> dict[str, Any]:
        """As far as this process's journal goes."""
        journal = self._journal
        tombstone = read_tombstone(journal, subject_digest)
        return {
            "time": tombstone.time if tombstone else 0.0,
            "has_rows": bool(journal.value(ERASING_KEY + subject_digest)),
            "is_erased": not journal.value(UNFINISHED_KEY + subject_digest) and not journal.is_erasing,
        }

    async def run(self) -> None:
        await asyncio.gather(self._repeat(self._erase_journal), self._repeat(self._finish_deletions))

    async def _repeat(self, work: Callable[[], Awaitable[None]]) -> None:
        while True:
            try:
                await work()
            except (JournalError, HTTPException) as error:
                self._engine.problems.tell(_ORIGIN, f"it is held up, and is tried again: {error}")
                await asyncio.sleep(_RETRY_S)
            except Exception as error:
                self._engine.problems.add_fault(_ORIGIN, "erasing", error, "It is tried again.")
                await asyncio.sleep(_RETRY_S)
            await asyncio.sleep(_LOOK_EVERY_S)

    async def _erase_journal(self) -> None:
        if not self._journal.is_erasing:
            return
        next_notice = time.monotonic() + _SLOW_S
        while self._journal.is_erasing:
            await asyncio.to_thread(self._journal.erase_some)
            await asyncio.sleep(BETWEEN_STEPS_S)
            if time.monotonic() > next_notice:
                next_notice = time.monotonic() + _SLOW_S
                self._engine.problems.tell(_ORIGIN, "erasing goes on. It waits for any program that reads the store.")
        log.info("The deleted data have been erased from %s.", self._journal.path.parent)

    async def _finish_deletions(self) -> None:
        """A name is free again once no running worker has rows under it."""
        engine = self._engine
        for subject_digest in filter(engine.serves, self._journal.values(UNFINISHED_KEY)):
            answers = await self._dispatcher.ask_everyone("deletion", subject_digest=subject_digest)
            if not any(answer["has_rows"] for answer in answers):
                await self._erase_elsewhere(subject_digest)
                await asyncio.wrap_future(engine.submit(partial(engine.finish_deletion, subject_digest)))


class _StoppedStore(SqliteJournal):
    _may_be_partial = True  # a replica is refused with a remedy of its own

    def _note_if_copy(self) -> None:
        """A backup from which a subject is deleted has not been served."""


def delete_from_folder(folder: Path, subject: str) -> None:
    """No service may be using the folder. Asked again after an interruption, it goes on."""
    journal_in(folder)
    with held_still(folder, "Give its address with --url, or stop it."):
        pass  # only for the remedy, which differs from that for a second service
    with closing(_StoppedStore(folder)) as journal:
        if journal.value(REPLICA_KEY) and not journal.value(ORIGINAL_KEY):
            raise InputError(f"{folder}: it is a worker's replica. Give a running worker's address with --url.")
        names = [name for name in journal.subjects() if name != SERVICE]
        tombstone = read_tombstone(journal, digest(subject))
        if subject not in names and not tombstone:
            raise InputError(f"{folder}: there is no subject {quoted(subject)}. It holds {listed(names) or 'none'}.")
        try:
            silences = Silences(journal)
            for silence in silences.current():
                if silence.subject == subject:
                    silences.remove(silence.id, journal.commit)
            if subject in names:
                last = journal.latest(subject)
                journal.commit(deletion_of(subject, max(last.seq if last else 0, tombstone.seq if tombstone else 0)))
            log.info("Erasing. This waits for any other program that reads the store.")
            while journal.is_erasing:
                journal.erase_some()
            journal.commit(end_of_deletion(digest(subject)))
        except JournalError as error:
            raise InputError(f"{folder}: {error}. Check the folder and its disk, and run this again.") from None
