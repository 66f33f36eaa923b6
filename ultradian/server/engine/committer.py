"""Gathers what the engine makes, commits it, and only then lets acknowledgements and updates out."""

import copy
import time
from collections.abc import Callable, Mapping, Sequence

from ultradian.server.engine.served import Served, ServedUpdates
from ultradian.server.engine.subject import Subject
from ultradian.server.journal.records import Batch, JournalError, StoredUpdate
from ultradian.server.journal.store import Acknowledgement, Store

Publish = Callable[[Sequence[StoredUpdate], Sequence[Acknowledgement]], object]

_GATHER_S = 0.1


class Committer:
    """`batch` is always the same object. A commit empties it, after `complete` has had its chance to add to it."""

    def __init__(
        self,
        store: Store,
        subjects: Mapping[str, Subject],
        publish: Publish,
        served: ServedUpdates | None,
        complete: Callable[[Batch], None],
    ) -> None:
        self.batch = Batch()
        self.packets = 0
        self.updates = 0
        self._store = store
        self._subjects = subjects
        self._publish = publish
        self._served = served
        self._complete = complete
        self._acknowledgements: list[Acknowledgement] = []
        self._next_commit = 0.0

    def acknowledge(self, acknowledgement: Acknowledgement) -> None:
        """Send this once all that has been gathered so far is stored."""
        self._acknowledgements.append(acknowledgement)

    @property
    def is_due(self) -> bool:
        """Packets that nobody waits for, such as LSL's between two windows, share a commit with the next few."""
        batch = self.batch
        is_awaited = self._acknowledgements or batch.updates or batch.sessions or batch.checkpoints or batch.deferred
        return bool(is_awaited) or not batch.inputs or time.monotonic() >= self._next_commit

    def commit(self, at_once: bool = False) -> None:
        """If the journal takes nothing, the updates go out all the same. `at_once` tries it without waiting."""
        self._complete(self.batch)
        batch = copy.copy(self.batch)
        vars(self.batch).update(vars(Batch()))
        ready = self._store.commit(batch, self._acknowledgements, at_once)
        self._acknowledgements = []
        self._next_commit = time.monotonic() + _GATHER_S
        self.packets += len(batch.inputs)
        self.updates += len(batch.updates)
        names = {item.subject for item in batch.updates} | {item.subject for item in batch.sessions}
        changed = [self._subjects[name] for name in names if name in self._subjects]
        self._note_served(changed, bool(batch))
        for subject in changed:
            subject.show()
        if batch.updates or ready:
            self._publish(batch.updates, ready)

    def store_first(self, change: Batch) -> None:
        """Store what a person asks for before it takes effect. If that raises `JournalError`, nothing has changed."""
        self.commit(at_once=True)
        if self._store.trouble:
            raise JournalError(self._store.trouble)
        self._store.journal.commit(change)
        self.packets += len(change.inputs)

    def _note_served(self, subjects: list[Subject], has_committed: bool) -> None:
        if self._served is None:
            return
        if self._store.trouble and subjects:
            self._served.note({subject.name: Served(subject.seq, self._is_repeatable(subject)) for subject in subjects})
        elif has_committed and not self._store.trouble:
            self._served.all_is_stored()

    def _is_repeatable(self, subject: Subject) -> bool:
        first_unstored = self._store.first_unstored_input(subject.name)
        return first_unstored is None or subject.unrepeatable_number < first_unstored
