"""What only a subject's running pipeline can tell or do. Routes go through here, since it may run on another worker."""

import asyncio
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

from fastapi import HTTPException

from ultradian.errors import quoted
from ultradian.online.commands import AddNote
from ultradian.online.rules.state import Acknowledge, KeepWatching
from ultradian.server.engine import Engine
from ultradian.server.engine.subject import Subject
from ultradian.server.journal.records import Batch, JournalError, Record
from ultradian.server.notify.silences import Silences
from ultradian.server.web import details
from ultradian.stream.packets import SERVICE, End, Scored
from ultradian.updates import Update

Overview: TypeAlias = dict[str, Any]


class Dispatcher:
    """Questions and answers are plain data. What a person does is stored before it takes effect, or else refused."""

    def __init__(self, engine: Engine, silences: Silences) -> None:
        self.engine = engine
        self.silences = silences
        self._actions: dict[str, Callable[..., Any]] = {
            "acknowledge": self._acknowledge,
            "end": self._end,
            "note": self._note,
            "score": self._score,
            "silence": self._silence,
            "end_silence": self._end_silence,
            "remember": self._remember,
        }

    def knows(self, subject: str) -> bool:
        return subject in self.engine.subjects

    def check(self, subject: str) -> str:
        if not self.knows(subject):
            raise HTTPException(404, f"there is no subject {quoted(subject)}. /api/subjects lists them.")
        return subject

    async def overview(self, part: str) -> Overview:
        """`subjects` or `alerts` by subject, or `problems` by origin and cause."""
        subjects = self.engine.subjects.copy()
        if part == "subjects":
            return {name: subject.status() for name, subject in subjects.items() if name != SERVICE}
        if part == "alerts":
            return {name: [a.to_dict() for a in subject.shown_alerts.values()] for name, subject in subjects.items()}
        return {f"{problem['origin']}\n{problem['cause']}": problem for problem in self.engine.problems.recent()}

    async def ask(self, subject: str, action: str, **arguments: Any) -> Any:
        """Returns once what the action changed has been stored."""
        engine = self.engine
        if action == "raw":
            return await asyncio.to_thread(details.raw_signal, self._find(subject), engine.store, **arguments)
        job = partial(self._actions[action], **arguments)
        try:
            if engine.store.is_full:  # the engine may then never come to the end of the subject's packet
                raise JournalError(engine.store.trouble)
            done = engine.submit(lambda batch: job(self._find(subject), batch), subject, after_backlog=action == "end")
            return await asyncio.wrap_future(done)
        except JournalError as error:
            raise HTTPException(503, f"this was not done, because the service {error}. Try again later.") from None

    def _find(self, name: str) -> Subject:
        if subject := self.engine.subjects.get(name):
            return subject
        raise HTTPException(503, f"{quoted(name)} is not with this worker just now. Try again.")

    def _record(self, subject: Subject, record: Record, batch: Batch) -> list[Update]:
        now = time.time()
        subject.skip_served(now, batch)
        stored = subject.next_input(record, now)
        self.engine.committer.store_first(Batch(inputs=[stored]))
        return subject.apply_stored(stored, batch)

    def _acknowledge(self, subject: Subject, batch: Batch, id: str) -> Update:
        if id not in subject.alerts:
            raise no_such_alert(id)
        changes = self._record(subject, Acknowledge(id), batch)
        return changes[0] if changes else subject.alerts[id]

    def _end(self, subject: Subject, batch: Batch) -> Any:
        if subject.pipeline.alerter.keeps_watching and not subject.pipeline.in_session:
            self._record(subject, KeepWatching(wanted=False), batch)
        else:
            self._record(_open_session(subject), End(), batch)
        return subject.session_status()

    def _note(self, subject: Subject, batch: Batch, text: str, start: float | None) -> Update:
        return self._record(_open_session(subject), AddNote(text, start), batch)[0]

    def _score(self, subject: Subject, batch: Batch, stage: str, end_s: float | None) -> Any:
        updates = self._record(subject, _scored(subject, stage, end_s), batch)
        subject.notes.signals.pop("stage", None)  # a person who stops scoring is no sender that has failed
        return {"updates": updates}

    def _silence(self, _service: Subject, _batch: Batch, duration_s: float, of: str | None, name: str | None) -> Any:
        return self.silences.add(duration_s, of, name, self.engine.committer.store_first)

    def _end_silence(self, _service: Subject, _batch: Batch, id: str) -> None:
        self.silences.remove(id, self.engine.committer.store_first)

    def _remember(self, _service: Subject, batch: Batch, key: str, value: str) -> None:
        batch.values.append((key, value))


def _open_session(subject: Subject) -> Subject:
    if not subject.pipeline.in_session:
        raise HTTPException(409, f"{quoted(subject.name)} has no open session.")
    return subject


def no_such_alert(id: str) -> HTTPException:
    return HTTPException(404, f"there is no unresolved alert {quoted(id)}.")


def _scored(subject: Subject, stage: str, end_s: float | None) -> Scored:
    """The epoch that ends at `end_s`, or the last whole one, on the grid of the EEG."""
    timeline = _open_session(subject).pipeline.timeline
    epoch_s = subject.pipeline.settings.stage_epoch_s
    tracks = timeline.state.tracks
    lead = tracks.get("eeg") or next(iter(tracks.values()))
    last = math.floor((lead.position_s - lead.origin_s) / epoch_s + 1e-6)
    number = last if end_s is None else round((end_s - lead.origin_s) / epoch_s)
    start_s = lead.origin_s + (number - 1) * epoch_s
    scored = tracks.get("stage")
    if not 1 <= number <= last or (scored and start_s < scored.position_s - epoch_s / 4):
        raise HTTPException(409, "that epoch is already scored, or not yet over. A stage once sent is final.")
    assert timeline.state.start is not None
    return Scored(scored.base + start_s - scored.origin_s if scored else timeline.state.start + start_s, epoch_s, stage)
