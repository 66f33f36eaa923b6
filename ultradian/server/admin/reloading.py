"""Reading the configuration again while the service runs."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

import msgspec
from fastapi import HTTPException

from ultradian.errors import InputError
from ultradian.server.admin.changes import LIVE_KEYS, Changes, changed_keys, without_restart
from ultradian.server.config import Config
from ultradian.server.dispatcher import Dispatcher
from ultradian.server.journal.records import Batch, JournalError, digest
from ultradian.server.notify.courier import webhook_endpoint
from ultradian.server.notify.heartbeat import heartbeat_endpoint
from ultradian.server.triggers.switchboard import check_outputs

log = logging.getLogger(__name__)

_ORIGIN = "the configuration"


def check_addresses(config: Config) -> None:
    """Raises `InputError` for a webhook, a heartbeat or a trigger's output that could not be reached."""
    for number, hook in enumerate(config.file.webhooks, 1):
        webhook_endpoint(number, hook)
    heartbeat_endpoint(config.file)
    check_outputs(config)


class Reloader:
    """It lives on the event loop. `follow_parts` brings the sources and the outputs into line with the configuration.

    The service has one `Config`, which all parts hold. A reload changes what is in it.
    """

    def __init__(self, dispatcher: Dispatcher, follow_parts: Callable[[], Awaitable[None]]) -> None:
        self._dispatcher = dispatcher
        self._engine = dispatcher.engine
        self._config = dispatcher.engine.config
        self._follow_parts = follow_parts
        self._turn = asyncio.Lock()
        dispatcher.for_everyone["check configuration"] = self._check
        dispatcher.for_everyone["reload"] = self._reload

    async def reload_everywhere(self) -> dict[str, Any]:
        """Every worker reads its own file. If one of them is bad, none is applied."""
        fingerprints = await self._dispatcher.ask_everyone("check configuration")
        changes = Changes()
        for answer in await self._dispatcher.ask_everyone("reload"):
            changes.merge(msgspec.convert(answer, Changes))
        message = changes.in_words()
        if len(set(fingerprints)) > 1:
            warning = "The workers' files differ in their subjects, rules or webhooks. Make them the same, and reload."
            self._engine.problems.tell(_ORIGIN, warning)
            message += f" {warning}"
        return msgspec.to_builtins(changes) | {"message": message}

    async def reload_on(self, is_wanted: asyncio.Event) -> None:
        """Reload this process each time that `is_wanted` is set. The outcome is in the log and on the dashboard."""
        while True:
            await is_wanted.wait()
            is_wanted.clear()
            try:
                await self._reload()
            except HTTPException:
                pass  # it has been told
            except Exception as error:
                self._engine.problems.add_fault(_ORIGIN, "reloading", error)

    async def _check(self) -> str:
        """A fingerprint of what all workers must agree on."""
        file = (await self._read()).file
        return digest(file.model_dump_json(include={"defaults", "subjects", "alerts", "triggers", "webhooks"}))

    async def _read(self) -> Config:
        """The edited configuration, once it is known to be usable."""
        engine = self._engine
        path = self._config.path
        if path is None:
            raise self._refusal(409, "the service was started without a configuration file. Restart it with one.")
        if engine.store.trouble:
            raise self._refusal(503, f"the service {engine.store.trouble}. Try again later.")
        try:
            edited = await asyncio.to_thread(Config.load, path)
            if not edited.file.model_fields_set:  # as while an editor saves it
                raise InputError(f"{path}: it is empty. To go back to the defaults, write `format = 1`.")
            check_addresses(edited)
            await asyncio.wrap_future(engine.submit(lambda _: engine.subjects.check_config(edited)))
        except InputError as error:
            raise self._refusal(422, str(error)) from None
        return edited

    def _refusal(self, status: int, cause: str) -> HTTPException:
        detail = f"{cause} The old configuration stays."
        self._engine.problems.tell(_ORIGIN, f"not reloaded: {detail}", always_log=True)
        return HTTPException(status, detail)

    async def _reload(self) -> dict[str, list[str]]:
        async with self._turn:
            edited = await self._read()
            try:
                changes = await self._apply(edited)
            except JournalError as error:
                detail = f"the service {error}. The edit is in effect, but not all of it is stored."
                self._engine.problems.tell(_ORIGIN, detail, always_log=True)
                raise HTTPException(503, detail) from None
        if changes.needs_restart:
            self._engine.problems.tell(_ORIGIN, changes.in_words(), always_log=True)
        else:
            log.info("%s", changes.in_words())
        return msgspec.to_builtins(changes)

    async def _apply(self, edited: Config) -> Changes:
        """Outputs change before subjects do, so that a new webhook hears of the alerts that the reload causes."""
        engine = self._engine
        running = self._config.file
        changes = Changes(
            added=[name for name in edited.file.subjects if name not in running.subjects],
            removed=[name for name in running.subjects if name not in edited.file.subjects],
            changed=[key for key in changed_keys(running, edited.file) if key in LIVE_KEYS],
            needs_restart=[key for key in changed_keys(self._config.at_start, edited.file) if key not in LIVE_KEYS],
        )
        edited.file = without_restart(running, edited.file)
        names = await asyncio.wrap_future(engine.submit(partial(engine.take_config, edited)))
        await self._follow_parts()
        jobs = [engine.submit(partial(self._follow_subject, name, changes), name) for name in names]
        await asyncio.gather(*map(asyncio.wrap_future, jobs))
        return changes

    def _follow_subject(self, name: str, changes: Changes, batch: Batch) -> None:
        """On the engine's thread. A bed that never began is in the overview for as long as it is configured."""
        engine = self._engine
        subject = engine.subjects.get(name)
        if subject is None:  # it has just been deleted, or moved to another worker
            return
        was_in_session = subject.pipeline.in_session
        engine.subjects.follow_config(subject, batch)
        if was_in_session and not subject.pipeline.in_session:
            changes.sessions_ended.append(name)
        if subject.pipeline.session is None:
            if name in changes.removed:
                engine.archive.put_away(subject, batch)
            elif name in changes.added and engine.archive.holds(name):
                engine.archive.bring_back(subject, batch)
