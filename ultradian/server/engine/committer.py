"""Gathers what the engine makes, commits it, and only then lets out snapshots, updates and acknowledgements.

A trial is let out sooner, once its batch has been written ahead.
"""

import copy
import math
import time
from collections.abc import Callable, Sequence

from ultradian.server.engine.served import Served, ServedUpdates
from ultradian.server.engine.subject import Subject
from ultradian.server.engine.subjects import Subjects
from ultradian.server.engine.trials import TrialGate
from ultradian.server.journal.records import Batch, JournalError, StoredUpdate
from ultradian.server.journal.store import Acknowledgement, Store
from ultradian.updates import Trigger

Publish = Callable[[Sequence[StoredUpdate], Sequence[Acknowledgement]], object]

_GATHER_S = 0.1  # the longest that input waits for a commit, when nobody is waiting for it
_BUSY_GATHER_S = 0.015  # and when somebody is, but the engine has more to do


class Committer:
    """`batch` is always the same object. A commit empties it, after `complete` has had its chance to add to it.

    `is_stored` says whether the last commit has stored a subject's part.
    """

    def __init__(
        self,
        store: Store,
        subjects: Subjects,
        publish: Publish,
        served: ServedUpdates | None,
        complete: Callable[[Batch], None],
        trials: TrialGate,
        is_stored: Callable[[str], bool],
    ) -> None:
        self.batch = Batch()
        self.packets = 0  # inputs committed since the start
        self.updates = 0
        self._store = store
        self._subjects = subjects
        self._publish = publish
        self._served = served
        self._complete = complete
        self._trials = trials
        self._is_stored = is_stored
        self._acknowledgements: list[Acknowledgement] = []
        self._updates_shown = 0  # of the batch's, to the trials' gate
        self._last_commit = -math.inf  # on the monotonic clock

    def acknowledge(self, acknowledgement: Acknowledgement) -> None:
        """Send this once all that has been gathered so far is stored."""
        self._acknowledgements.append(acknowledgement)

    def is_due(self, has_more_work: bool) -> bool:
        """Packets that nobody waits for, such as LSL's between two windows, share a commit with the next few.

        A busy engine commits less often than it could, since a commit costs as much as several packets.
        """
        batch = self.batch
        since_commit_s = time.monotonic() - self._last_commit
        if has_more_work and since_commit_s < _BUSY_GATHER_S:
            return False
        is_awaited = self._acknowledgements or batch.updates or batch.sessions or batch.checkpoints or batch.deferred
        return bool(is_awaited) or not batch.inputs or since_commit_s >= _GATHER_S

    def commit(self, at_once: bool = False) -> None:
        """If the journal takes nothing, the updates go out all the same. `at_once` tries it without waiting."""
        self._commit(self._new_trial_changes(), at_once)

    def deliver_trials(self) -> bool:
        """Store and deliver now any that begin, so that they wait for no other work. Gives whether there were any."""
        trial_changes = self._new_trial_changes()
        if not any(change.state == "on" for change in trial_changes):
            return False
        if self._store.write_ahead(self.batch):
            self._trials.deliver(trial_changes, self._is_stored)
        else:
            self._commit(trial_changes)
        return True

    def _new_trial_changes(self) -> list[Trigger]:
        """Those that the gate has not yet seen. It stops the outputs that must stop."""
        updates = self.batch.updates[self._updates_shown :]
        self._updates_shown += len(updates)
        return self._trials.stop_ended(updates)

    def _commit(self, trial_changes: list[Trigger], at_once: bool = False) -> None:
        self._complete(self.batch)
        batch = self._take_batch()
        ready = self._store.commit(batch, self._acknowledgements, at_once)
        if trial_changes:
            self._trials.deliver(trial_changes, self._is_stored)
        self._acknowledgements = []
        self._last_commit = time.monotonic()
        self.packets += len(batch.inputs)
        self.updates += len(batch.updates)
        self._note_served(batch)
        for name, _offset in batch.resumed:  # a packet from the backlog may have been counted as a duplicate
            self._subjects.note_change(name)
        self._subjects.publish_snapshots()
        if batch.updates or ready:
            self._publish(batch.updates, ready)

    def store_first(self, change: Batch) -> None:
        """Store what a person asks for before it takes effect. If that raises `JournalError`, nothing has changed."""
        self.commit(at_once=True)
        if self._store.trouble:
            raise JournalError(self._store.trouble)
        self._store.journal.commit(change)
        self.packets += len(change.inputs)

    def _take_batch(self) -> Batch:
        """All that has been gathered. `self.batch` is emptied in place, since others hold it."""
        gathered = copy.copy(self.batch)
        vars(self.batch).update(vars(Batch()))
        self._updates_shown = 0
        return gathered

    def _note_served(self, batch: Batch) -> None:
        """While the journal takes nothing, keep a note of how far each subject's updates are about to be served."""
        if self._served is None:
            return
        if not self._store.trouble:
            if batch:
                self._served.all_is_stored()
            return
        names = {update.subject for update in batch.updates} | {session.subject for session in batch.sessions}
        subjects = [self._subjects[name] for name in names if name in self._subjects]
        if subjects:
            self._served.note({subject.name: Served(subject.seq, self._is_repeatable(subject)) for subject in subjects})

    def _is_repeatable(self, subject: Subject) -> bool:
        """Whether the broker would send all of the subject's unstored inputs again after a crash."""
        first_unstored = self._store.first_unstored_input(subject.name)
        return first_unstored is None or subject.unrepeatable_number < first_unstored
