"""Takes a route's question or a person's action to the subject concerned, which may run on another worker."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

from fastapi import HTTPException

from ultradian.errors import quoted
from ultradian.server.actions import Actions
from ultradian.server.engine import Engine
from ultradian.server.engine.archive import refuse_unless_idle
from ultradian.server.engine.subject import Subject
from ultradian.server.engine.subject.snapshot import Snapshot
from ultradian.server.journal.records import Batch, JournalError
from ultradian.server.notify.silences import Silences
from ultradian.server.views.raw_signal import raw_signal, stored_signal
from ultradian.server.views.session import session_view
from ultradian.stream.packets import SERVICE

type Overview = dict[str, Any]


class Dispatcher:
    """Answers for this process's subjects: questions from their snapshots, and actions on the engine's thread.

    Questions and answers are plain data, so that a subclass can send them to another worker.
    """

    def __init__(self, engine: Engine, silences: Silences) -> None:
        self.engine = engine
        self.silences = silences
        self.for_everyone: dict[str, Callable[..., Awaitable[Any]]] = {}  # what `ask_everyone` can ask, by name
        self._actions = Actions(engine.committer.store_first, silences).by_name()
        self._actions["archive"] = engine.archive.put_away
        self._actions["unarchive"] = engine.archive.bring_back
        self._actions["check idle"] = lambda subject, _batch: refuse_unless_idle(subject)
        self._actions["delete"] = engine.delete
        self._actions["arm"] = self._store_arming

    def _store_arming(self, _service: Subject, _batch: Batch, of: str | None, is_disarmed: bool) -> None:
        self.engine.switchboard.arming.store(of, is_disarmed, self.engine.committer.store_first)

    def knows(self, subject: str) -> bool:
        return self.engine.snapshots.get(subject) is not None

    def check(self, subject: str) -> str:
        """The subject's name, or a 404 if there is no such subject."""
        if not self.knows(subject):
            raise HTTPException(404, f"there is no subject {quoted(subject)}. /api/subjects lists them.")
        return subject

    async def overview(self, part: str) -> Overview:
        """`subjects` or `alerts` by subject, or `problems` by origin and cause."""
        snapshots = self.engine.snapshots.all()
        if part == "subjects":
            return {snapshot.subject: self._status(snapshot) for snapshot in snapshots if snapshot.subject != SERVICE}
        if part == "alerts":
            return {snapshot.subject: [alert.to_dict() for alert in snapshot.alerts] for snapshot in snapshots}
        return {f"{problem['origin']}\n{problem['cause']}": problem for problem in self.engine.problems.recent()}

    def _status(self, snapshot: Snapshot) -> dict[str, Any]:
        """The subject's entry in `/api/subjects`. One that is waiting shows the settings that it would begin with."""
        name = snapshot.subject
        config = self.engine.config
        profile = self.engine.subjects.profile(name)
        settings = snapshot.settings if snapshot.session else config.settings(name)
        return snapshot.status() | {
            "group": profile.group,
            "archived": profile.archived,
            "waiting": snapshot.session is None,
            "species": settings.species,
            "timezone": settings.timezone,
            "lights": settings.lights,
            "phase": settings.phase,
            "epoch_s": settings.stage_epoch_s,
            "no_data_after_s": config.subject(name).no_data_after,
            "triggers": [
                trigger.name
                for trigger in config.file.triggers
                if trigger.applies_to(name) or name in trigger.named_animals
            ],
            "disarmed": self.engine.switchboard.arming.is_disarmed(name),
        }

    async def ask(self, subject: str, action: str, **arguments: Any) -> Any:
        """`action` is `raw` or `stored raw`, for the signal, or one of `Actions`. Any change is stored first."""
        if action == "stored raw":
            return await asyncio.to_thread(self._stored_signal, subject, **arguments)
        if action == "raw":
            snapshot = self.engine.snapshots.get(subject)
            if snapshot is None:
                raise _not_here(subject)
            return await asyncio.to_thread(raw_signal, snapshot, self.engine.store, **arguments)
        try:
            return await self._act(subject, action, arguments)
        except JournalError as error:
            raise HTTPException(503, f"the service {error}. Nothing has changed. Try again later.") from None

    def _stored_signal(self, subject: str, session: str | None, **arguments: Any) -> dict[str, Any] | None:
        store = self.engine.store
        return stored_signal(session_view(store, subject, session), store, **arguments)

    async def ask_everyone(self, request: str, **arguments: Any) -> list[Any]:
        """The answer of each worker, which is only this process unless it is one of a cluster."""
        return [await self.for_everyone[request](**arguments)]

    async def _act(self, name: str, action: str, arguments: dict[str, Any]) -> Any:
        engine = self.engine
        perform = self._actions[action]

        def on_engine_thread(batch: Batch) -> Any:
            subject = engine.subjects.get(name)
            if subject is None:
                raise _not_here(name)
            return perform(subject, batch, **arguments)

        if engine.store.is_full:  # the engine may then never come to the end of the subject's packet
            raise JournalError(engine.store.trouble)
        waits_for = None if action in ("check idle", "delete") else name
        done = engine.submit(on_engine_thread, waits_for, after_backlog=action in ("end", "archive"))
        return await asyncio.wrap_future(done)


def _not_here(subject: str) -> HTTPException:
    return HTTPException(503, f"{quoted(subject)} is not with this worker just now. Try again.")
