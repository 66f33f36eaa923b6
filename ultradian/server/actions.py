"""What a person can do to a running service: acknowledge, end a session, annotate or correct one, silence."""

import math
import time
from collections.abc import Callable
from typing import Any, Literal

from fastapi import HTTPException

from ultradian.errors import quoted
from ultradian.online.commands import AddNote, Correct, EarlierSession, MarkLights
from ultradian.online.pipeline import SubjectPipeline
from ultradian.online.rules.state import Acknowledge, KeepWatching
from ultradian.server.engine.subject import Subject
from ultradian.server.engine.subject.snapshot import SessionStatus
from ultradian.server.journal.records import Batch, Record
from ultradian.server.notify.silences import Silence, Silences
from ultradian.stream.packets import End, Scored
from ultradian.updates import Update

_ROUNDING_EPOCHS = 1e-6
_MOST_OVERLAP_EPOCHS = 0.25  # of a newly scored epoch with the stages before it


class Actions:
    """Each runs on the engine's thread, with the subject and the batch that is being gathered.

    What a person does is stored before it takes effect, by `store_first`, and refused if that raises.
    """

    def __init__(self, store_first: Callable[[Batch], None], silences: Silences) -> None:
        self._store_first = store_first
        self._silences = silences

    def by_name(self) -> dict[str, Callable[..., Any]]:
        """Workers send these names, and those of the arguments, to each other."""
        return {
            "acknowledge": self._acknowledge,
            "end": self._end,
            "note": self._note,
            "correct": self._correct,
            "lights": self._lights,
            "score": self._score,
            "silence": self._silence,
            "end_silence": self._end_silence,
            "remember": self._remember,
        }

    def _acknowledge(self, subject: Subject, batch: Batch, id: str) -> Update:
        if id not in subject.alerts:
            raise no_such_alert(id)
        changes = self._record(subject, Acknowledge(id), batch)
        return changes[0] if changes else subject.alerts[id]

    def _end(self, subject: Subject, batch: Batch) -> SessionStatus | None:
        """End the open session. If the service has ended it and still waits for the sender, end that wait."""
        pipeline = subject.pipeline
        if pipeline.alerter.keeps_watching and not pipeline.in_session:
            self._record(subject, KeepWatching(wanted=False), batch)
        else:
            _require_open_session(subject)
            self._record(subject, End(), batch)
        return SessionStatus.of(pipeline)

    def _note(
        self, subject: Subject, batch: Batch, text: str, start: float | None, session: dict[str, Any] | None = None
    ) -> Update:
        return self._record(subject, AddNote(text, start, _if_earlier(subject, session)), batch)[0]

    def _correct(
        self, subject: Subject, batch: Batch, start: float, end: float, stage: str | None, session: dict[str, Any]
    ) -> Update:
        return self._record(subject, Correct(start, end, stage, _if_earlier(subject, session)), batch)[0]

    def _lights(
        self, subject: Subject, batch: Batch, event: Literal["off", "on"], start: float | None, session: dict[str, Any]
    ) -> Update:
        return self._record(subject, MarkLights(event, start, _if_earlier(subject, session)), batch)[0]

    def _score(self, subject: Subject, batch: Batch, stage: str, end_s: float | None) -> dict[str, list[Update]]:
        _require_open_session(subject)
        record = _scoring(subject.pipeline, stage, end_s)
        updates = self._record(subject, record, batch)
        if isinstance(record, Scored):
            subject.stop_expecting("stage")  # a person who stops scoring is no sender that has failed
        return {"updates": updates}

    def _silence(
        self, _service: Subject, _batch: Batch, duration_s: float, of: str | None, name: str | None
    ) -> Silence:
        return self._silences.add(duration_s, of, name, self._store_first)

    def _end_silence(self, _service: Subject, _batch: Batch, id: str) -> None:
        self._silences.remove(id, self._store_first)

    def _remember(self, _service: Subject, batch: Batch, key: str, value: str) -> None:
        """Store a small value for a worker that cannot do so itself."""
        batch.values.append((key, value))

    def _record(self, subject: Subject, record: Record, batch: Batch) -> list[Update]:
        """Store the record as the subject's next input, and only then apply it."""
        now = time.time()
        subject.skip_served(now, batch)
        stored = subject.next_input(record, now)
        self._store_first(Batch(inputs=[stored]))
        return subject.apply_stored(stored, batch)


def no_such_alert(id: str) -> HTTPException:
    return HTTPException(404, f"there is no unresolved alert {quoted(id)}.")


def _require_open_session(subject: Subject) -> None:
    if not subject.pipeline.in_session:
        raise HTTPException(409, f"{quoted(subject.name)} has no open session.")


def _if_earlier(subject: Subject, session: dict[str, Any] | None) -> EarlierSession | None:
    """None if the session is the pipeline's own, as it is unless one is named."""
    latest = subject.pipeline.session
    if latest is None:
        raise HTTPException(409, f"{quoted(subject.name)} has no session yet.")
    return EarlierSession(**session) if session and session["id"] != latest.id else None


def _scoring(pipeline: SubjectPipeline, stage: str, end_s: float | None) -> Correct | Scored:
    """For the epoch that ends at `end_s`, or for the last whole one. Epochs count from the EEG's start.

    It is a correction, unless the epoch has no stage and no model will give it one.
    """
    timeline = pipeline.timeline.state
    epoch_s = pipeline.settings.stage_epoch_s
    grid = timeline.tracks.get("eeg") or next(iter(timeline.tracks.values()))
    whole_epochs = math.floor((grid.position_s - grid.origin_s) / epoch_s + _ROUNDING_EPOCHS)
    number = whole_epochs if end_s is None else round((end_s - grid.origin_s) / epoch_s)
    start_s = grid.origin_s + (number - 1) * epoch_s
    if not 1 <= number <= whole_epochs:
        raise HTTPException(409, "that epoch is not yet over, or lies before the session's data.")
    stages = timeline.tracks.get("stage")
    is_scored = stages is not None and start_s < stages.position_s - _MOST_OVERLAP_EPOCHS * epoch_s
    mode = pipeline.settings.stages
    if is_scored or mode == "model" or (mode == "auto" and "eeg" in timeline.tracks):
        return Correct(round(start_s, 6), round(start_s + epoch_s, 6), stage)
    if stages:  # it is stamped by the clock of whoever sent those
        return Scored(stages.base + start_s - stages.origin_s, epoch_s, stage)
    assert timeline.start is not None
    return Scored(timeline.start + start_s, epoch_s, stage)
