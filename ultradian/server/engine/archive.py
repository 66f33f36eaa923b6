"""Putting a subject away once its recording is over, and bringing it back. No data are touched."""

import time
from collections.abc import Callable

from fastapi import HTTPException
from msgspec.structs import replace

from ultradian.errors import quoted
from ultradian.online.rules.state import KeepWatching, Raise, Resolve
from ultradian.server.engine.subject import Subject
from ultradian.server.engine.subjects import Subjects
from ultradian.server.journal.records import Batch
from ultradian.stream.packets import SERVICE, End

_STILL_SENDING_S = 5.0
_BACK_BY_ITSELF = Raise(
    key="unarchived",
    name="unarchived",
    severity="info",
    message="It was archived, but new data have come. They are recorded, and it is watched again.",
    until_seen=True,
)


def refuse_unless_idle(subject: Subject) -> None:
    """A subject that still sends would be back with its next packet."""
    if subject.name == SERVICE:
        raise HTTPException(409, f"{SERVICE} stands for the monitor itself, and is not a subject.")
    last_received = max((status.received for status in subject.notes.signals.values()), default=0.0)
    if subject.pipeline.in_session and time.time() - last_received < _STILL_SENDING_S:
        raise HTTPException(
            409, f"{quoted(subject.name)} is still sending. Stop its device, and try again in {_STILL_SENDING_S:g} s."
        )


class Archive:
    """For the engine's thread. What a person asks for is stored by `store_first` before it takes effect."""

    def __init__(self, subjects: Subjects, store_first: Callable[[Batch], None]) -> None:
        self._subjects = subjects
        self._store_first = store_first

    def holds(self, name: str) -> bool:
        return self._subjects.profile(name).archived

    def put_away(self, subject: Subject, batch: Batch) -> None:
        """End the subject's session and resolve its alerts."""
        refuse_unless_idle(subject)
        self._store(subject.name, archived=True)
        now = time.time()
        pipeline = subject.pipeline
        if pipeline.alerter.keeps_watching:
            subject.record(KeepWatching(wanted=False), now, batch)
        if pipeline.in_session:
            subject.record(End(), now, batch)
        for key in pipeline.alerter.firing_keys():
            subject.record(Resolve(key), now, batch)

    def bring_back(self, subject: Subject, _batch: Batch) -> None:
        self._store(subject.name, archived=False)

    def heed_new_data(self, name: str, batch: Batch) -> None:
        """Bring back an archived subject that has begun a session, so that nobody is recorded unwatched."""
        subject = self._subjects.get(name)
        if subject and self.holds(name) and subject.pipeline.in_session:
            self._subjects.set_profile(name, replace(self._subjects.profile(name), archived=False), batch)
            subject.record(_BACK_BY_ITSELF, time.time(), batch)

    def _store(self, name: str, archived: bool) -> None:
        profile = replace(self._subjects.profile(name), archived=archived)
        self._store_first(Batch(values=[profile.as_value(name)]))
        self._subjects.profiles[name] = profile
