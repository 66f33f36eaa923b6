"""Where a recording's trials come from: the store, or a rehearsal of the triggers on its files."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime

import msgspec

from ultradian.cli.recordings.stored import end_of_session, review_of, view_of
from ultradian.offline.cohort.members import READ_CHUNK_S, Member
from ultradian.offline.trials import Trial, read_trials, yoked_trials
from ultradian.online.current_hypnogram import ReviewBuilder
from ultradian.online.pipeline import run_recording
from ultradian.server.config import Config
from ultradian.server.journal.stored_session import StoredRecording
from ultradian.server.views.session import updates_after
from ultradian.updates import Trigger, TriggerOutput, Update
lazy from ultradian.offline.analyses.summary import Summary

_SAME_START_S = 60.0


def stored_trials(stored: StoredRecording) -> list[Trial]:
    """The session's own, and those that it shared as a yoked animal, in the order of their starts."""
    view = view_of(stored)
    changes = [msgspec.json.decode(update.json, type=Trigger) for update in view.updates("trigger")]
    outputs = [msgspec.json.decode(update.json, type=TriggerOutput) for update in view.annotations("trigger_output")]
    shared = {leader: list(_shared_outputs(stored, leader)) for leader in stored.journal.subjects()}
    if not (changes or any(shared.values())):
        return []
    epochs = review_of(stored).epochs
    trials = read_trials(changes, outputs, epochs)
    trials += [trial for leader, records in shared.items() for trial in yoked_trials(leader, records, epochs)]
    return sorted(trials, key=lambda trial: trial.start_s)


def _shared_outputs(stored: StoredRecording, leader: str) -> Iterator[tuple[float, TriggerOutput]]:
    """A yoked animal's outputs are recorded under its leader. Each comes with its trial's start in this session."""
    subject = stored.session.subject
    found = updates_after(stored.journal, leader, 0, ["trigger_output"])
    records = (msgspec.json.decode(update.json, type=TriggerOutput) for update in found)
    yoked = [record for record in records if record.yoked == subject]
    if not yoked:
        return
    starts = {session.id: session.start for session in stored.journal.sessions(leader)}
    length_s = end_of_session(stored, stored.index) - stored.session.start
    for record in yoked:
        start_s = round(starts[record.session] + record.start - stored.session.start, 6)
        if 0 <= start_s <= length_s:
            yield start_s, record


def rehearse(member: Member, summaries: Sequence[Summary]) -> None:
    """Give each session of the member's files the trials that `run --config` gives."""
    name = None if member.subject == "subject" else member.subject
    rules = Config.load(member.inputs.config).rules(name)
    if not rules.read_triggers():
        return
    changes: dict[str, list[Trigger]] = defaultdict(list)
    with _unlogged():  # the files have been read before, and their warnings given
        recording, settings = member.inputs.open(member.subject)
        hypnograms: dict[str, ReviewBuilder] = defaultdict(lambda: ReviewBuilder(settings.stage_epoch_s))
        for updates in run_recording(member.subject, settings, recording.packets(READ_CHUNK_S), rules=rules):
            for update in updates:
                if isinstance(update, Trigger):
                    changes[update.session].append(update)
                elif update.kind in ReviewBuilder.kinds:
                    hypnograms[update.session].add(update)
    for session, own in changes.items():
        if summary := _session_of(own[0], summaries):
            summary.trials = read_trials(own, None, hypnograms[session].review().epochs)
    for summary in summaries:
        fired = {trial.trigger for trial in summary.trials}
        for protocol in rules.read_triggers():
            if protocol.name not in fired:
                summary.logbook.remarks.append(f"In the rehearsal, the trigger {protocol.name} begins no trial.")


@contextmanager
def _unlogged() -> Iterator[None]:
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(before)


def _session_of(update: Update, summaries: Iterable[Summary]) -> Summary | None:
    """A session that lies outside the range of time has no summary."""
    start = datetime.fromisoformat(update.time).timestamp() - update.t
    return next((summary for summary in summaries if abs(summary.start - start) < _SAME_START_S), None)
