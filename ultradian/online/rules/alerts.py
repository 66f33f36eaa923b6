"""One subject's alerts: its rules, its bad leads, and what the service tells it. All by the data's own time."""

import hashlib
from collections.abc import Iterator
from functools import lru_cache
from typing import Literal

import msgspec
from pydantic import TypeAdapter

from ultradian.online.rules.conditions import Rule, Severity, condition, value_at
from ultradian.updates import CLASSES, Alert, Gap, Quality, Update

BAD_LEAD_S = 60.0
OLD_DATA_S = 90 * 60.0  # more than a clock that missed a change to summer time, and a LIDS bin sent one bin late
NO_DATA = "no-data"
_LEAD_FAULTS = {
    "flat": "flat",
    "railed": "on the rail",
    "mains": "swamped by mains hum",
    "missing": "sending no values",
}
_RULES = TypeAdapter(tuple[Rule, ...])
_read_rules = lru_cache(maxsize=256)(_RULES.validate_json)


@lru_cache(maxsize=4096)
def _rules_on(rules: str, kind: str) -> tuple[Rule, ...]:
    return tuple(rule for rule in _read_rules(rules) if kind in condition(rule.when).kinds)


class SetRules(msgspec.Struct, frozen=True, tag="rules"):
    rules: str = "[]"

    @classmethod
    def of(cls, rules: tuple[Rule, ...]) -> "SetRules":
        return cls(_RULES.dump_json(rules, by_alias=True).decode())


class Raise(msgspec.Struct, frozen=True, tag="raise"):
    """A technical alert. While it fires, rules on its `signal` are held back.

    One that tells of a past event has no condition that could end, so it fires `until_seen`: acknowledging resolves it.
    """

    key: str
    name: str
    severity: Severity
    message: str
    signal: str | None = None
    until_seen: bool = False


class Resolve(msgspec.Struct, frozen=True, tag="resolve"):
    key: str


class Acknowledge(msgspec.Struct, frozen=True, tag="acknowledge"):
    id: str


class KeepWatching(msgspec.Struct, frozen=True, tag="keep watching"):
    """Whether data are still expected once the session has ended, as they are if its sender did not end it."""

    wanted: bool = True


class Active(msgspec.Struct):
    cause: Raise
    id: str
    acknowledged: bool = False
    old_data: bool = False


def no_data_key(signal: str) -> str:
    """Of the alert for a silent signal. With no signal, it is for a subject that has sent nothing."""
    return f"{NO_DATA}\n{signal}"


def id_number(alert_id: str) -> int:
    """A subject's alerts are numbered from 1."""
    return int(alert_id.rpartition("-")[2])


class Lead(msgspec.Struct):
    """A channel that has gone bad. One good window in a bad stretch does not end it."""

    bad_since_s: float
    fault: str
    good_since_s: float | None = None


class AlertState(msgspec.Struct):
    rules: SetRules = SetRules()
    raised: int = 0
    active: dict[str, Active] = {}
    true_since_s: dict[str, float] = {}
    resolved_s: dict[str, float] = {}
    leads: dict[str, Lead] = {}
    latest: dict[str, bytes] = {}  # only of kinds that a rule joins with another
    gap_end_s: float | None = None
    reported_s: float | None = None
    keeps_watching: bool = False


class Alerter:
    def __init__(self, subject: str) -> None:
        self._prefix = hashlib.sha256(subject.encode()).hexdigest()[:10]
        self.state = AlertState()

    @property
    def rules(self) -> SetRules:
        return self.state.rules

    @property
    def keeps_watching(self) -> bool:
        return self.state.keeps_watching

    @property
    def awaits_acknowledgement(self) -> bool:
        """Whether an alert fires that may be older than the session."""
        return any(active.cause.until_seen for active in self.state.active.values())

    def lasting_keys(self) -> list[str]:
        """Of the alerts that fire for as long as their condition holds."""
        return [key for key, active in self.state.active.items() if not active.cause.until_seen]

    def silent_signals(self) -> set[str]:
        """Those for which `no-data` is firing."""
        prefix = no_data_key("")
        return {key.removeprefix(prefix) for key in self.state.active if key.startswith(prefix)}

    def skip_ids(self, count: int) -> None:
        self.state.raised += count

    def command(self, command: SetRules | Raise | Resolve | Acknowledge | KeepWatching, t: float) -> Iterator[Alert]:
        state = self.state
        if isinstance(command, SetRules):
            kept = {rule.name for rule in set(_read_rules(command.rules)) & set(_read_rules(state.rules.rules))}
            state.rules = command
            state.true_since_s = {key: s for key, s in state.true_since_s.items() if key.split("\n")[1] in kept}
            for key in [key for key in state.active if key.startswith("rule\n") and key.split("\n")[1] not in kept]:
                yield from self._resolve(key, t)
        elif isinstance(command, Raise):
            yield from self._raise(command, t)
        elif isinstance(command, Resolve):
            yield from self._resolve(command.key, t)
        elif isinstance(command, KeepWatching):
            state.keeps_watching = command.wanted
            for signal in () if command.wanted else sorted(self.silent_signals()):
                yield from self._resolve(no_data_key(signal), t)
        else:
            for key, active in list(state.active.items()):
                if active.id == command.id and not active.acknowledged:
                    active.acknowledged = True
                    yield self._update(active, "acknowledged", t)
                    if active.cause.until_seen:
                        yield from self._resolve(key, t)

    def begin_session(self, t: float) -> Iterator[Alert]:
        self.state.keeps_watching = False
        return self.end_session(t)

    def end_session(self, t: float) -> Iterator[Alert]:
        """Resolve all that the session's end settles, and forget what was known of its data."""
        state = self.state
        still_silent = {no_data_key(signal) for signal in self.silent_signals() if state.keeps_watching}
        for key, active in list(state.active.items()):
            if key not in still_silent and not active.cause.until_seen:
                yield from self._resolve(key, t)
        self.state = AlertState(state.rules, state.raised, state.active, keeps_watching=state.keeps_watching)

    def reconcile(self, unresolved: list[Alert], highest_id: int, t: float) -> Iterator[Alert]:
        """Bring alerts that a replay has worked out in line with the `unresolved` ones that were published.

        Changed code may find other alerts in the same data. One that is in both keeps its published id, one that is
        only published is resolved, and one that only the replay found fires now, under an id that was never used.
        """
        state = self.state
        published = list(unresolved)
        unmatched = dict(state.active)
        for is_same in (_same_id, _same_message, _same_channel):
            for key, active in list(unmatched.items()):
                if alert := next((alert for alert in published if is_same(key, active, alert)), None):
                    cause = msgspec.structs.replace(active.cause, message=alert.message)
                    state.active[key] = Active(cause, alert.id, alert.state == "acknowledged", alert.old_data)
                    published.remove(alert)
                    del unmatched[key]
        state.raised = max(state.raised, highest_id)
        for alert in published:
            cause = Raise("", alert.name, alert.severity, alert.message)
            yield self._update(Active(cause, alert.id, old_data=alert.old_data), "resolved", t)
        for key, active in unmatched.items():
            del state.active[key]
            yield from self._raise(active.cause, t, active.old_data)

    def is_watching(self, update: Update) -> bool:
        """False for the many updates that can change no alert."""
        state = self.state
        if isinstance(update, Alert):
            return False
        if state.leads or state.active or isinstance(update, Quality | Gap):
            return True
        return bool(_rules_on(state.rules.rules, update.kind))

    def watch(self, update: Update, signal: str, is_old: bool) -> Iterator[Alert]:
        """The alerts that an update changes. `is_old` says that it describes old data."""
        state = self.state
        if isinstance(update, Quality):
            yield from self._quality(update, is_old)
        elif isinstance(update, Gap) and update.signal == "eeg":
            state.gap_end_s = update.end
        elif update.kind == "ratio" and state.leads:
            yield from self._check_leads(update.t, is_old)
        for rule in _rules_on(state.rules.rules, update.kind):
            yield from self._apply(rule, update, signal, is_old)
        if not is_old:
            for key in [key for key, active in state.active.items() if active.cause.signal == signal]:
                yield from self._renew(key, update.t)

    def _renew(self, key: str, t: float) -> Iterator[Alert]:
        """An alert that began in old data paged nobody. If it holds in fresh data too, it fires again for those."""
        active = self.state.active[key]
        if active.old_data:
            yield from self._resolve(key, t)
            yield from self._raise(active.cause, t)

    def _quality(self, update: Quality, is_old: bool) -> Iterator[Alert]:
        leads = self.state.leads
        signal = update.signal
        t = update.t
        if update.channel is not None:
            lead = leads.get(update.channel)
            if update.condition in _LEAD_FAULTS:
                leads[update.channel] = Lead(lead.bad_since_s if lead else update.start, _LEAD_FAULTS[update.condition])
            elif lead and lead.good_since_s is None:
                lead.good_since_s = update.start
        elif update.condition == "off_wrist":
            cause = Raise(f"signal\n{signal}", "off-wrist", "warning", "The device seems to be off the wrist.", signal)
            yield from self._raise(cause, t, is_old)
        elif update.condition == "wrong_rate":
            cause = Raise(f"signal\n{signal}", "bad-lead", "warning", update.message or "", signal)
            yield from self._raise(cause, t, is_old)
        elif update.condition == "ok":
            yield from self._resolve(f"signal\n{signal}", t)

    def _check_leads(self, t: float, is_old: bool) -> Iterator[Alert]:
        leads = self.state.leads
        if self.state.gap_end_s is not None and t < self.state.gap_end_s + 10:  # a silent sender is no bad lead
            for lead in leads.values():
                lead.bad_since_s = max(lead.bad_since_s, t)
        for name in [
            name
            for name, lead in leads.items()
            if lead.good_since_s is not None and t - lead.good_since_s >= BAD_LEAD_S / 2
        ]:
            del leads[name]
        bad = [
            f"{name} is {lead.fault}"
            for name, lead in leads.items()
            if lead.good_since_s is None and t - lead.bad_since_s >= BAD_LEAD_S
        ]
        if bad:
            yield from self._raise(Raise("leads", "bad-lead", "warning", f"{', '.join(bad[:8])}.", "eeg"), t, is_old)
        elif not leads:
            yield from self._resolve("leads", t)

    def _apply(self, rule: Rule, update: Update, signal: str, is_old: bool) -> Iterator[Alert]:
        state = self.state
        when = condition(rule.when)
        t = update.t
        channel = getattr(update, "channel", None) if len(when.kinds) == 1 else None
        key = f"rule\n{rule.name}\n{channel or ''}"
        latest = {update.kind: update}
        if len(when.kinds) > 1:
            state.latest[update.kind] = msgspec.msgpack.encode(update)
            latest = {kind: msgspec.msgpack.decode(data, type=CLASSES[kind]) for kind, data in state.latest.items()}
        held = update.kind not in ("quality", "gap") and any(a.cause.signal == signal for a in state.active.values())
        if held or not when.test(latest, rule.hysteresis if key in state.active else 0.0):
            state.true_since_s.pop(key, None)
            if key in state.active and not held:
                state.resolved_s[key] = t
                yield from self._resolve(key, t)
            return
        if key in state.active and not is_old:
            yield from self._renew(key, t)
        lasted = t - state.true_since_s.setdefault(key, t) >= rule.for_s - 1e-6
        if (
            lasted
            and key not in state.active
            and (key not in state.resolved_s or t - state.resolved_s[key] >= rule.cooldown)
        ):
            values = ((".".join(path), value_at(latest, path)) for path in dict.fromkeys(when.fields))
            seen = ", ".join(f"{name} is {f'{x:.3g}' if isinstance(x, float) else x}" for name, x in values)
            message = f"{rule.message or rule.when} ({seen}{f' on {channel}' if channel else ''})"
            yield from self._raise(Raise(key, rule.name, rule.severity, message), t, is_old)

    def _raise(self, cause: Raise, t: float, is_old: bool = False) -> Iterator[Alert]:
        state = self.state
        if cause.key not in state.active:
            state.raised += 1
            active = state.active[cause.key] = Active(cause, f"{self._prefix}-{state.raised}", old_data=is_old)
            yield self._update(active, "firing", t)

    def _resolve(self, key: str, t: float) -> Iterator[Alert]:
        if active := self.state.active.pop(key, None):
            yield self._update(active, "resolved", t)

    def _update(self, active: Active, change: Literal["firing", "acknowledged", "resolved"], t: float) -> Alert:
        state = self.state
        cause = active.cause
        state.reported_s = t if state.reported_s is None else max(t, state.reported_s)
        return Alert(
            t=state.reported_s,
            id=active.id,
            name=cause.name,
            state=change,
            severity=cause.severity,
            message=cause.message,
            old_data=active.old_data,
        )


def _same_id(key: str, active: Active, alert: Alert) -> bool:
    return active.id == alert.id and _same_message(key, active, alert)


def _same_message(key: str, active: Active, alert: Alert) -> bool:
    return (active.cause.name, active.cause.message) == (alert.name, alert.message)


def _same_channel(key: str, active: Active, alert: Alert) -> bool:
    """A rule's message quotes values, which changed code may make others. It ends with the channel, if there is one."""
    channel = key.split("\n", 2)[2] if key.startswith("rule\n") else ""
    return active.cause.name == alert.name and (not channel or alert.message.endswith(f" on {channel})"))
