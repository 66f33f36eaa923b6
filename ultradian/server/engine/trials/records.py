"""The record of what became of a trial's output, and of what a crash has left open."""

from collections.abc import Iterator

import msgspec

from ultradian.online.commands import EarlierSession, ReportOutput
from ultradian.server.config import Config
from ultradian.server.engine.subject import Subject
from ultradian.server.journal.records import Journal
from ultradian.server.triggers.stimulus import Report, Stimulus
from ultradian.stream.timing.zones import find_zone, local_time
from ultradian.updates import OutputState, Trigger, TriggerOutput

_RECENT_UPDATES = 200  # of kind `trigger`. A record follows its trial within a second, so older ones have theirs.
_ALL_ROWS = 1_000_000


def command_for(report: Report, subject: Subject) -> ReportOutput:
    """The report may come after the trial's session has ended, and even after the next has begun."""
    stimulus = report.stimulus
    trial = stimulus.trial
    update = TriggerOutput(
        t=0.0,
        name=trial.name,
        trial=trial.trial,
        arm=trial.arm,
        start=trial.start,
        state=report.state,
        reason=report.reason,
        yoked=stimulus.yoked,
    )
    if report.unix_time is not None:
        moment = local_time(report.unix_time, find_zone(stimulus.session.timezone))
        update.driven = trial.arm == "stimulus"
        update.wall_time = moment.isoformat(timespec="microseconds")
        update.elapsed_s = round(report.unix_time - stimulus.start_unix, 6)
    present = subject.pipeline.session
    return ReportOutput(update, None if present and present.id == trial.session else stimulus.session)


def session_of(trial: Trigger, subject: Subject, journal: Journal) -> EarlierSession:
    present = subject.pipeline.session
    if present and present.id == trial.session:
        start = present.start
    else:
        start = next((stored.start for stored in journal.sessions(subject.name) if stored.id == trial.session), 0.0)
    return EarlierSession(trial.session, start, trial.t, subject.pipeline.settings.timezone)


def left_open(subject: Subject, journal: Journal, config: Config) -> Iterator[Report]:
    """A last report for each output that an earlier run had switched on, or may have."""
    trials = _recent_trials(subject.name, journal)
    if not trials:
        return
    states: dict[tuple[str, int], dict[str | None, OutputState]] = {(trial.name, trial.trial): {} for trial in trials}
    for stored in journal.updates(subject.name, trials[0].seq, ["trigger_output"], _ALL_ROWS):
        record = msgspec.json.decode(stored.json, type=TriggerOutput)
        states.get((record.name, record.trial), {})[record.yoked] = record.state
    triggers = {trigger.name: trigger for trigger in config.file.triggers}
    for trial in trials:
        known = states[trial.name, trial.trial]
        expected: list[str | None] = [None]
        if trial.name in triggers and known.get(None) in (None, "on"):
            expected += triggers[trial.name].outputs_of(subject.name)
        for yoked in dict.fromkeys([*expected, *known]):
            if known.get(yoked) in (None, "on"):
                stimulus = Stimulus(trial, session_of(trial, subject, journal), yoked, line=None, start_unix=0.0)
                yield Report(stimulus, "off" if yoked in known else "unknown", "restart")


def _recent_trials(subject: str, journal: Journal) -> list[Trigger]:
    """Their starts, the oldest first."""
    updates: list[Trigger] = []
    before = None
    while len(updates) < _RECENT_UPDATES and (stored := journal.latest(subject, "trigger", before)):
        updates.append(msgspec.json.decode(stored.json, type=Trigger))
        before = stored.seq
    return [update for update in reversed(updates) if update.state == "on"]
