"""Brings a subject to where its journal ends. What was stored stays as it is, and what a crash cut off is made.

The replay may run in a later version, which finds other updates in the same input. So the journal, and not the
replay, has the last word on `seq`, on sessions, on trials and on which alerts are firing.
"""

import logging
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import chain, pairwise

import msgspec

from ultradian.online.pipeline.ledger import Session
from ultradian.online.registry import update_classes
from ultradian.online.rules.state import KeepWatching, id_number
from ultradian.server.engine.subject.running import Subject
from ultradian.server.journal.records import Batch, Journal, StoredSession, StoredUpdate, decode_record, has_overtaken
from ultradian.server.journal.sqlite.rows import read_update_head
from ultradian.updates import Alert, Trigger

log = logging.getLogger(__name__)

_PAGE_ROWS = 10_000


@dataclass
class _Replay:
    """What replaying a subject's inputs gave."""

    is_in_step: bool  # it made the journal's last update under the same `seq`
    is_whole: bool = True  # no input that it needed has been pruned
    unstored: Batch = field(default_factory=Batch)  # what it made after that update, if it is in step
    last_input: Batch = field(default_factory=Batch)  # all that it made of the last input


def recover(subject: Subject, journal: Journal, batch: Batch, on_progress: Callable[[], None]) -> str | None:
    """Adds what is missing to `batch`. Returns words for the operator if the open session had to be ended."""
    sessions = journal.sessions(subject.name)
    checkpoint = journal.checkpoint(subject.name)
    checkpointed_number = checkpoint.number if checkpoint else 0
    is_restored = checkpoint is not None and subject.restore(checkpoint)
    if not is_restored and sessions:
        log.info("Rebuilding the last session of %r from the journal.", subject.name)
        _rewind(subject, sessions)

    last_stored = journal.latest(subject.name)
    replay = _replay(subject, journal, last_stored, on_progress)
    if not replay.is_whole or subject.number < checkpointed_number:
        subject.number = max(subject.number, checkpointed_number)
        return give_up(subject, journal, batch, "some of its raw data are pruned or lost and no checkpoint fits")

    if replay.is_in_step:
        missing = replay.unstored
        missing.sessions = [row for row in replay.last_input.sessions if row not in sessions]
    else:
        subject.pipeline.continue_after(last_stored.seq if last_stored else 0)
        missing = Batch(sessions=_session_rows(subject, sessions))
        if subject.number > checkpointed_number:
            missing.updates = _later_than_stored(subject, journal, replay.last_input.updates)
    batch.extend(missing)
    if not replay.is_in_step:
        _agree_on_trials(subject, journal, batch)
    _agree_with_journal(subject, journal, missing.updates, batch)
    if subject.number and not (is_restored and replay.is_in_step):
        batch.checkpoints.append(subject.checkpoint())
    return None


def give_up(subject: Subject, journal: Journal, batch: Batch, cause: str) -> str | None:
    """End the last session where the journal has it. Calibrations, alerts and the watch on its sender are kept."""
    pipeline = subject.pipeline
    pipeline.abandon_session()
    carry_over = journal.carry_over(subject.name)
    if carry_over:
        pipeline.inherit(carry_over)
    while inputs := journal.ages(subject.name, subject.number, _PAGE_ROWS):
        subject.number, _received = inputs[-1]
    last_stored = journal.latest(subject.name)
    pipeline.continue_after(last_stored.seq if last_stored else 0)

    sessions = journal.sessions(subject.name)
    was_open = bool(sessions) and not sessions[-1].ended
    if sessions:
        subject.notes.first_seq = sessions[-1].first_seq
        ends_s = [update.t for update in _newest_of_each_kind(subject, journal, sessions[-1].id)]
        _stand_after(subject, sessions, end_s=max(ends_s, default=0.0))
        batch.sessions.append(sessions[-1]._replace(ended=True))
    if was_open:
        pipeline.command(KeepWatching(), 0.0)
    # The alerts that this resolves are discarded. Which of them clients have heard of is found from the journal.
    list(pipeline.alerter.end_session(0.0))
    pipeline.triggerer.end_session(0.0)  # and likewise the trials
    _agree_on_trials(subject, journal, batch)
    _agree_with_journal(subject, journal, [], batch)
    batch.checkpoints.append(subject.checkpoint())
    return f"{cause}, so its session has ended and new data begin another." if was_open else None


def _stand_after(subject: Subject, sessions: list[StoredSession], end_s: float) -> None:
    """Put the subject just after the end of its last session, without running that."""
    *earlier, last = sessions
    session = Session(last.id, last.start, last.first_input, last.carry_over, ended=True)
    subject.pipeline.resume_ended_session(session, [stored.id for stored in earlier], end_s)
    subject.notes.signals = {}


def _rewind(subject: Subject, sessions: list[StoredSession]) -> None:
    """Put the subject just before its last session's first packet."""
    *earlier, last = sessions
    subject.apply(decode_record(last.setup), 0.0, Batch())
    subject.pipeline.rewind(last.carry_over, [stored.id for stored in earlier], last.first_seq - 1)
    subject.number = last.first_input - 1


def _replay(
    subject: Subject, journal: Journal, last_stored: StoredUpdate | None, on_progress: Callable[[], None]
) -> _Replay:
    """Run the subject through all the inputs that follow its present state."""
    stored_seq = last_stored.seq if last_stored else 0
    replay = _Replay(is_in_step=subject.seq == stored_seq)
    for stored, following in pairwise(chain(journal.inputs(subject.name, subject.number), [None])):
        assert stored
        if stored.number != subject.number + 1:
            replay.is_whole = False
            break
        if replay.is_in_step and replay.unstored.updates:
            replay.is_in_step = False  # only the last input can have been cut off, so this version makes more updates
            replay.unstored = Batch()
        replay.last_input = subject.replay(stored, was_overtaken=bool(following and has_overtaken(following)))
        for update in replay.last_input.updates:
            if replay.is_in_step:
                replay.unstored.updates.append(update)
            elif last_stored and update.seq == last_stored.seq:
                replay.is_in_step = update.kind == last_stored.kind and update.t == last_stored.t
        on_progress()
    for spectrum in replay.last_input.spectra:
        _subject, seq, _t, _levels = spectrum
        if seq > stored_seq:
            replay.unstored.spectra.append(spectrum)
    return replay


def _later_than_stored(subject: Subject, journal: Journal, made: list[StoredUpdate]) -> list[StoredUpdate]:
    """Of the measurements that were made, those that follow the last stored one of their kind, numbered anew."""
    session = subject.pipeline.session
    if session is None:
        return []
    newest_t = {stored.kind: stored.t for stored in _newest_of_each_kind(subject, journal, session.id)}
    later = []
    for stored in made:
        update = msgspec.json.decode(stored.json, type=update_classes()[stored.kind])
        is_new = update.session == session.id and stored.t > newest_t.get(stored.kind, -math.inf)
        if is_new and not isinstance(update, Alert | Trigger):
            update.seq = subject.seq + 1
            subject.pipeline.continue_after(update.seq)
            later.append(stored._replace(seq=update.seq, json=update.to_json()))
    return later


def _session_rows(subject: Subject, sessions: list[StoredSession]) -> list[StoredSession]:
    """What the journal must be told, so that its last session is the pipeline's."""
    session = subject.pipeline.session
    if session is None:
        return []
    last = sessions[-1] if sessions else None
    if last and last.id == session.id:
        subject.notes.first_seq = last.first_seq
        return [last._replace(ended=session.ended)]
    subject.notes.first_seq = subject.seq + 1
    ended = [last._replace(ended=True)] if last else []
    return [*ended, subject.outputs.stored_session(session)]


def _newest_of_each_kind(subject: Subject, journal: Journal, session_id: str) -> list[StoredUpdate]:
    """The last session's last stored update of each kind."""
    latest = (journal.latest(subject.name, kind) for kind in update_classes())
    return [update for update in latest if update and _is_of_last_session(update, subject, session_id)]


def _is_of_last_session(update: StoredUpdate, subject: Subject, session_id: str) -> bool:
    """Notes and corrections about an earlier session may lie among its updates."""
    return update.seq >= subject.notes.first_seq and read_update_head(update.json).session == session_id


def _agree_with_journal(subject: Subject, journal: Journal, unstored: list[StoredUpdate], batch: Batch) -> None:
    """Show the published updates, not the replay's, and settle any difference in the alerts."""
    session_id = subject.pipeline.session.id if subject.pipeline.session else ""
    shown = _newest_of_each_kind(subject, journal, session_id)
    shown += [update for update in unstored if _is_of_last_session(update, subject, session_id)]
    subject.outputs.latest = {update.kind: msgspec.Raw(update.json) for update in shown}

    last_changes: dict[str, Alert] = {}
    for update in (*_stored_alerts(subject, journal), *unstored):
        if update.kind == "alert":
            alert = msgspec.json.decode(update.json, type=Alert)
            last_changes[alert.id] = alert
    unresolved = [alert for alert in last_changes.values() if alert.state != "resolved"]
    subject.outputs.alerts = {alert.id: alert for alert in unresolved}
    highest_id = max(map(id_number, last_changes), default=0)
    corrections = subject.pipeline.reconcile_alerts(unresolved, highest_id, time.time())
    subject.outputs.add_updates(corrections, batch)


def _agree_on_trials(subject: Subject, journal: Journal, batch: Batch) -> None:
    """No trial's number is given twice, and each that began is ended."""
    last_by_name: dict[str, Trigger] = {}
    after = 0
    while page := journal.updates(subject.name, after, ["trigger"], _PAGE_ROWS):
        for stored in page:
            update = msgspec.json.decode(stored.json, type=Trigger)
            last_by_name[update.name] = update
        after = page[-1].seq
    subject.outputs.add_updates(subject.pipeline.reconcile_trials(last_by_name.values()), batch)


def _stored_alerts(subject: Subject, journal: Journal) -> Iterator[StoredUpdate]:
    """Those of the last session, or of all if an alert that waits to be acknowledged may be older."""
    sessions = journal.sessions(subject.name)
    after = 0
    if sessions and not subject.pipeline.alerter.awaits_acknowledgement:
        after = sessions[-1].first_seq - 1
    while page := journal.updates(subject.name, after, ["alert"], _PAGE_ROWS):
        yield from page
        after = page[-1].seq
