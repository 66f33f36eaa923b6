"""Hands a trial to its outputs if it is safe to, stops them when it no longer is, and records both."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from datetime import datetime
from functools import partial

import msgspec

from ultradian.errors import quoted
from ultradian.online.rules.alerts import OLD_DATA_S
from ultradian.online.rules.state import Raise, Resolve, make_key
from ultradian.server.config import Config
from ultradian.server.engine.subject import Subject
from ultradian.server.engine.subjects import Subjects
from ultradian.server.engine.trials.records import command_for, left_open, session_of
from ultradian.server.engine.trials.signals import heard_until, signal_fault, signals_behind
from ultradian.server.journal.records import Batch, Journal, StoredUpdate
from ultradian.server.problems import Problems
from ultradian.server.trigger_config import TriggerConfig
from ultradian.server.triggers.stimulus import Line, Report, Stimulus
from ultradian.server.triggers.switchboard import Switchboard
from ultradian.stream.packets import SERVICE
from ultradian.updates import OutputReason, Trigger

_MOST_AHEAD_S = 60.0  # a stage marker is stamped as its epoch's start, whenever the scorer sends it
_RENEWAL_S = 1.0  # longer than the engine takes from one round of `watch` to the next
_CATCHING_UP_S = 60.0  # after a restart. Data that are old even then may come from a slow clock.
_STOPPING_S = 1.0
_POLL_S = 0.005
_TRIGGER = msgspec.json.Decoder(Trigger)


class TrialGate:
    """For the engine's thread. A trial is delivered only just after it has been stored, and so at most once.

    `has_every_subject` is false in a worker, which must leave alone the lines of other workers' subjects.
    """

    def __init__(
        self,
        config: Config,
        journal: Journal,
        subjects: Subjects,
        problems: Problems,
        switchboard: Switchboard,
        has_every_subject: bool,
    ) -> None:
        self._config = config
        self._journal = journal
        self._subjects = subjects
        self._problems = problems
        self._switchboard = switchboard
        self._has_every_subject = has_every_subject
        self._triggers: dict[str, TriggerConfig] = {}
        self._followed: tuple[object, set[str]] = ((), set())  # the triggers and subjects whose lines are in use
        self._lines: dict[tuple[str, str], dict[str | None, Line | None]] = {}  # by trigger and subject
        self._adopted_at: dict[str, float] = {}
        self._handed_over: dict[str, list[Stimulus]] = {}  # by subject
        self._last_users: dict[tuple[str, str], str | None] = {}  # by serial port and the bytes for on
        self._alerts: list[tuple[str, Raise | Resolve]] = []  # to be recorded, each with its subject

    @property
    def has_records(self) -> bool:
        return bool(self._switchboard.reports or self._alerts)

    def adopt(self, subject: Subject, batch: Batch) -> None:
        """Call once a subject has been recovered. What its data showed before now is never delivered."""
        now = time.time()
        self._adopted_at[subject.name] = now
        for report in left_open(subject, self._journal, self._config):
            subject.record(command_for(report, subject), now, batch)

    def release(self, name: str) -> None:
        """What is reported of its outputs from now on is dropped. Whoever takes it up records them as left open."""
        self._adopted_at.pop(name, None)
        for stimulus in self._handed_over.pop(name, []):
            self._switchboard.stop(stimulus, "shutdown")

    def wind_up(self, names: Iterable[str]) -> None:
        """Stop these subjects' outputs, and wait a moment for the reports."""
        stimuli = [stimulus for name in names for stimulus in self._handed_over.get(name, [])]
        for stimulus in stimuli:
            self._switchboard.stop(stimulus, "shutdown")
        deadline = time.monotonic() + _STOPPING_S
        while not all(stimulus.is_over for stimulus in stimuli) and time.monotonic() < deadline:
            time.sleep(_POLL_S)

    def stop_ended(self, updates: Iterable[StoredUpdate]) -> list[Trigger]:
        """Stop what these new updates say must stop, which does not wait for the disk. Gives those of trials."""
        changes = []
        for stored in updates:
            if stored.kind == "trigger":
                changes.append(_TRIGGER.decode(stored.json))
                self._stop_if_ended(changes[-1])
            elif stored.kind == "quality" and stored.subject in self._handed_over:
                with self._contained(stored.subject, "watching its outputs"):
                    self._watch_subject(stored.subject)
        return changes

    def deliver(self, changes: list[Trigger], is_stored: Callable[[str], bool]) -> None:
        """Deliver the trials that begin among `changes`. `is_stored` says whether a subject's are on the disk."""
        ended = {(change.subject, change.name, change.trial) for change in changes if change.state == "off"}
        with self._contained(SERVICE, "opening the outputs"):
            self.follow_config()
        for trial in changes:
            subject = self._subjects.get(trial.subject)
            if subject and trial.state == "on":
                is_over = (trial.subject, trial.name, trial.trial) in ended
                with self._contained(trial.subject, "delivering a trial"):
                    self._deliver_one(trial, subject, is_over, is_stored(trial.subject))
        self._switchboard.give_way()

    def watch(self) -> None:
        """Call twice a second. Outputs stay on only for as long as this finds their signals fit."""
        self.follow_config()
        for name in list(self._handed_over):
            with self._contained(name, "watching its outputs"):
                self._watch_subject(name)

    def record_all(self, between_packets: Callable[[str, Callable[[], None]], None], batch: Batch) -> None:
        """Record the outputs' reports and the alerts about them, each once its subject is `between_packets`."""
        reports = self._switchboard.reports
        for report in [reports.popleft() for _ in range(len(reports))]:
            name = report.stimulus.trial.subject
            between_packets(name, partial(self._record, name, report, batch))
        alerts = self._alerts
        self._alerts = []
        for name, alert in alerts:
            between_packets(name, partial(self._record, name, alert, batch))

    def _record(self, name: str, news: Report | Raise | Resolve, batch: Batch) -> None:
        subject = self._subjects.get(name)
        if subject:
            with self._contained(name, "recording a trial"):
                subject.record(command_for(news, subject) if isinstance(news, Report) else news, time.time(), batch)

    def _contained(self, name: str, task: str) -> AbstractContextManager[None]:
        """A fault inside is reported, and stays with its subject."""
        return self._problems.contained(f"subject {quoted(name)}", task)

    def follow_config(self) -> None:
        """Have the lines in use that the configuration gives the present subjects."""
        triggers = self._config.file.triggers
        followed = (triggers, set(self._subjects) if triggers else set())
        if followed == self._followed:
            return
        self._followed = followed
        self._triggers = {trigger.name: trigger for trigger in triggers}
        self._lines = {}
        self._stop_rerouted()
        self._switchboard.use(line for trigger in triggers for line in self._lines_of(trigger))

    def _stop_rerouted(self) -> None:
        """Those whose trigger is gone, or has another output now."""
        for name, stimuli in self._handed_over.items():
            for stimulus in stimuli:
                assert stimulus.line
                trigger = self._triggers.get(stimulus.trial.name)
                if trigger is None or trigger.outputs_of(name).get(stimulus.yoked) != stimulus.line.output:
                    self._switchboard.stop(stimulus, "reconfigured")

    def _lines_of(self, trigger: TriggerConfig) -> Iterator[Line]:
        """With those of subjects that have yet to send, so that their ports are open and off by then."""
        names = set(self._subjects) - {SERVICE}
        shared = None
        if self._has_every_subject:
            names.update(trigger.subjects, trigger.outputs, trigger.yoked)
            if trigger.output and not trigger.output.names_subject:
                shared = trigger.output
                yield Line(shared, trigger.name, None)
        for name in sorted(filter(trigger.applies_to, names)):
            for line in self._lines_for(trigger, name).values():
                if line and line.output != shared:
                    yield line

    def _lines_for(self, trigger: TriggerConfig, name: str) -> dict[str | None, Line | None]:
        """Those that a subject's trials go to: its own under None, and any yoked animal's under that one's name."""
        key = (trigger.name, name)
        if key not in self._lines:
            self._lines[key] = {
                yoked: Line(output, trigger.name, yoked or name) if output else None
                for yoked, output in trigger.outputs_of(name).items()
            }
        return self._lines[key]

    def _stop_if_ended(self, change: Trigger) -> None:
        for stimulus in self._handed_over.get(change.subject, []):
            if change.state == "off" and stimulus.trial.name == change.name:
                self._switchboard.stop(stimulus, change.reason)

    def _watch_subject(self, name: str) -> None:
        subject = self._subjects[name]
        running = [stimulus for stimulus in self._handed_over.pop(name) if not stimulus.is_over]
        if running:
            self._handed_over[name] = running
        for stimulus in running:
            if stimulus.stop_reason:
                continue
            trigger = self._triggers[stimulus.trial.name]
            signals = signals_behind(subject, trigger)
            if reason := signal_fault(subject, signals):
                self._switchboard.stop(stimulus, reason)
            else:
                stimulus.heard_until = self._heard_until(subject, trigger, signals)

    def _heard_until(self, subject: Subject, trigger: TriggerConfig, signals: list[str]) -> float:
        """On the monotonic clock."""
        patience_s = min(trigger.max_delay, self._config.subject(subject.name).no_data_after)
        return time.monotonic() + heard_until(subject, signals, max(patience_s, _RENEWAL_S)) - time.time()

    def _deliver_one(self, trial: Trigger, subject: Subject, is_over: bool, is_stored: bool) -> None:
        session = session_of(trial, subject, self._journal)
        start_unix = datetime.fromisoformat(trial.time).timestamp()
        trigger = self._triggers.get(trial.name)
        if trigger is None or not trigger.applies_to(subject.name):
            self._switchboard.withhold(Stimulus(trial, session, None, None, start_unix), "reconfigured")
            return
        known_since = min(start_unix, subject.pipeline.present)  # data are at least as old as their arrival
        reason = self._lateness(subject, trigger, start_unix, known_since)
        if is_over:
            reason = reason or "already_over"
        signals = signals_behind(subject, trigger)
        reason = reason or signal_fault(subject, signals) or (None if is_stored else "not_stored")
        for yoked, line in self._lines_for(trigger, subject.name).items():
            stimulus = Stimulus(trial, session, yoked, line, start_unix, trigger.max_duration)
            if reason or line is None:
                self._switchboard.withhold(stimulus, reason or "no_output")
                continue
            stimulus.latest_start = time.monotonic() + known_since + trigger.max_delay - time.time()
            stimulus.heard_until = self._heard_until(subject, trigger, signals)
            self._switchboard.switch_on(stimulus)
            self._warn_if_shared(line, subject.name)
            self._handed_over.setdefault(subject.name, []).append(stimulus)

    def _lateness(
        self, subject: Subject, trigger: TriggerConfig, start_unix: float, known_since: float
    ) -> OutputReason | None:
        """Why the data behind a trial are not fresh, if they are not. The operator is told, except after a restart."""
        now = time.time()
        age_s = now - known_since
        key = make_key("late", trigger.name)
        withheld = f"Trials of {quoted(trigger.name)} are not delivered:"
        if age_s > OLD_DATA_S:  # a replay pages nobody
            self._problems.tell(f"subject {quoted(subject.name)}", f"{withheld} its data are over 90 min old.")
            return "old_data"
        adopted_at = self._adopted_at.get(subject.name, 0.0)
        if known_since < adopted_at and now - adopted_at < max(_CATCHING_UP_S, trigger.max_delay):
            return "recovery"
        reason: OutputReason
        if age_s > trigger.max_delay:
            reason = "old_data"
            message = f"{withheld} its data are {age_s:.0f} s old. Check the sender's clock, or raise max_delay."
        elif start_unix - now > _MOST_AHEAD_S:
            reason = "clock_ahead"
            message = f"{withheld} its data are stamped {start_unix - now:.0f} s ahead. Check the sender's clock."
        else:
            if key in subject.pipeline.alerter.firing_keys():
                self._alerts.append((subject.name, Resolve(key)))
            return None
        if key not in subject.pipeline.alerter.firing_keys():
            self._alerts.append((subject.name, Raise(key, "trigger-late", "warning", message)))
        return reason

    def _warn_if_shared(self, line: Line, name: str) -> None:
        """A pin cannot tell whose trial it is. So one's sham may be another's stimulus, and one's end ends both."""
        if not line.output.serial:
            return
        pin = (line.output.serial, line.message("on").text)
        running = (other.line for other in self._handed_over.get(name, []) if not (other.is_over or other.stop_reason))
        overlaps = any(other and (other.output.serial, other.message("on").text) == pin for other in running)
        if overlaps or self._last_users.get(pin, line.subject) != line.subject:
            message = (
                f"The trigger {quoted(line.trigger)} sends {quoted(pin[1])} on {pin[0]}, as another subject or trigger "
                "does, so their trials are mixed. Give it subjects, or outputs of their own."
            )
            self._alerts.append((name, Raise(make_key("shared", line.trigger), "output-shared", "warning", message)))
        self._last_users[pin] = line.subject
