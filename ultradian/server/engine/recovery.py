"""Brings a subject to where its journal ends. What was stored stays as it is, and what a crash cut off is made.

The replay may run in a later version, which finds other updates in the same input. So the journal, and not the
replay, has the last word on `seq`, on sessions and on which alerts are firing.
"""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import msgspec

from ultradian.online.pipeline import Session
from ultradian.online.registry import update_classes
from ultradian.online.rules.state import KeepWatching, id_number
from ultradian.server.engine.subject import Subject
from ultradian.server.journal.records import Batch, Journal, StoredSession, StoredUpdate, decode_record
from ultradian.updates import Alert

log = logging.getLogger(__name__)

_PAGE = 10_000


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
    complete_up_to = checkpoint.number if checkpoint else 0
    is_restored = checkpoint is not None and subject.restore(checkpoint)
    if not is_restored and sessions:
        log.info("Rebuilding the last session of %r from the journal.", subject.name)
        _rewind(subject, sessions)
    last = journal.latest(subject.name)
    replay = _replay(subject, journal, last, on_progress)
    if not replay.is_whole or subject.number < complete_up_to:
        subject.number = max(subject.number, complete_up_to)
        return give_up(subject, journal, batch, "some of its raw data are pruned or lost and no checkpoint fits")
    if replay.is_in_step:
        missing = replay.unstored
        missing.sessions = [row for row in replay.last_input.sessions if row not in sessions]
    else:
        subject.pipeline.continue_after(last.seq if last else 0)
        missing = Batch(sessions=_session_rows(subject, sessions))
        if subject.number > complete_up_to:
            missing.updates = _later_than_stored(subject, journal, replay.last_input.updates)
    batch.extend(missing)
    _agree_with_journal(subject, journal, missing.updates, batch)
    if subject.number and not (is_restored and replay.is_in_step):
        batch.checkpoints.append(subject.checkpoint())
    return None


def give_up(subject: Subject, journal: Journal, batch: Batch, cause: str) -> str | None:
    """End the last session where the journal has it. Calibrations, alerts and the watch on its sender are kept."""
    name = subject.name
    pipeline = subject.pipeline
    pipeline.abandon_session()
    if carry_over := journal.carry_over(name):
        pipeline.inherit(carry_over)
    while ages := journal.ages(name, subject.number, _PAGE):
        subject.number = ages[-1][0]
    last = journal.latest(name)
    pipeline.continue_after(last.seq if last else 0)
    sessions = journal.sessions(name)
    was_open = bool(sessions) and not sessions[-1].ended
    if sessions:
        stored = sessions[-1]
        pipeline.ledger.session = Session(stored.id, stored.start, stored.first_input, stored.carry_over, ended=True)
        pipeline.ledger.recent_ids = _session_names(sessions)
        pipeline.ledger.now_s = last.t if last else 0.0
        subject.notes.first_seq = stored.first_seq
        subject.notes.signals = {}
        batch.sessions.append(stored._replace(ended=True))
    if was_open:
        pipeline.command(KeepWatching(), 0.0)
    list(pipeline.alerter.end_session(0.0))  # which of these were published, and need resolving, is found below
    _agree_with_journal(subject, journal, [], batch)
    batch.checkpoints.append(subject.checkpoint())
    return f"{cause}, so its session has ended and new data begin another." if was_open else None


def _session_names(sessions: list[StoredSession]) -> list[str]:
    """Without the number that a repeat has."""
    return [stored.id.partition("-")[0] for stored in sessions]


def _rewind(subject: Subject, sessions: list[StoredSession]) -> None:
    """To just before the last session's first packet."""
    last = sessions[-1]
    subject.apply(decode_record(last.setup), 0.0, Batch())
    subject.pipeline.inherit(last.carry_over)
    subject.pipeline.continue_after(last.first_seq - 1)
    subject.pipeline.ledger.recent_ids = _session_names(sessions[:-1])
    subject.number = last.first_input - 1


def _replay(subject: Subject, journal: Journal, last: StoredUpdate | None, on_progress: Callable[[], None]) -> _Replay:
    replay = _Replay(is_in_step=subject.seq == (last.seq if last else 0))
    for stored in journal.inputs(subject.name, subject.number):
        if stored.number != subject.number + 1:
            replay.is_whole = False
            break
        if replay.is_in_step and replay.unstored.updates:
            replay.is_in_step = False  # only the last input can have been cut off, so this version makes more updates
            replay.unstored = Batch()
        replay.last_input = subject.replay(stored)
        for update in replay.last_input.updates:
            if replay.is_in_step:
                replay.unstored.updates.append(update)
            elif last and update.seq == last.seq:
                replay.is_in_step = (update.kind, update.t) == (last.kind, last.t)
        on_progress()
    replay.unstored.spectra = [row for row in replay.last_input.spectra if row[1] > (last.seq if last else 0)]
    return replay


def _later_than_stored(subject: Subject, journal: Journal, made: list[StoredUpdate]) -> list[StoredUpdate]:
    """Of the measurements that were made, those that follow the last stored one of their kind, numbered anew."""
    newest_t = {kind: stored.t for kind, stored in _newest(subject, journal).items()}
    session = subject.pipeline.ledger.session
    later = []
    for stored in made:
        update = msgspec.json.decode(stored.json, type=update_classes()[stored.kind])
        is_new = session and update.session == session.id and stored.t > newest_t.get(stored.kind, -math.inf)
        if is_new and not isinstance(update, Alert):
            update.seq = subject.seq + 1
            subject.pipeline.continue_after(update.seq)
            later.append(stored._replace(seq=update.seq, json=update.to_json()))
    return later


def _session_rows(subject: Subject, sessions: list[StoredSession]) -> list[StoredSession]:
    """What the journal must be told, so that its last session is the pipeline's."""
    session = subject.pipeline.ledger.session
    if session is None:
        return []
    if sessions and sessions[-1].id == session.id:
        subject.notes.first_seq = sessions[-1].first_seq
        return [sessions[-1]._replace(ended=session.ended)]
    subject.notes.first_seq = subject.seq + 1
    return [*(stored._replace(ended=True) for stored in sessions[-1:]), subject.stored_session(session)]


def _newest(subject: Subject, journal: Journal) -> dict[str, StoredUpdate]:
    """The last session's last stored update of each kind."""
    latest = (journal.latest(subject.name, kind) for kind in update_classes())
    return {update.kind: update for update in latest if update and update.seq >= subject.notes.first_seq}


def _agree_with_journal(subject: Subject, journal: Journal, unstored: list[StoredUpdate], batch: Batch) -> None:
    """Show the published updates, not the replay's, and settle any difference in the alerts."""
    shown = [*_newest(subject, journal).values(), *(u for u in unstored if u.seq >= subject.notes.first_seq)]
    subject.latest = {update.kind: msgspec.Raw(update.json) for update in shown}
    sessions = journal.sessions(subject.name)
    after = sessions[-1].first_seq - 1 if sessions and not subject.pipeline.alerter.awaits_acknowledgement else 0
    published: list[StoredUpdate] = []
    while page := journal.updates(subject.name, after, ["alert"], _PAGE):
        published += page
        after = page[-1].seq
    published += [update for update in unstored if update.kind == "alert"]
    last_changes = {alert.id: alert for alert in (msgspec.json.decode(u.json, type=Alert) for u in published)}
    subject.alerts = {alert.id: alert for alert in last_changes.values() if alert.state != "resolved"}
    highest_id = max(map(id_number, last_changes), default=0)
    subject.keep(subject.pipeline.reconcile_alerts(list(subject.alerts.values()), highest_id, time.time()), batch)
