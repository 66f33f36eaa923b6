"""One subject's alerts: its rules, its bad leads, and what the service tells it. All by the data's own time."""

import hashlib
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from typing import Literal

import msgspec

from ultradian.online.registry import update_classes
from ultradian.online.rules.conditions import Rule, condition, value_at
from ultradian.online.rules.leads import judge_leads, note_condition
from ultradian.online.rules.matching import match_published
from ultradian.online.rules.state import (
    Acknowledge,
    Active,
    AlertState,
    KeepWatching,
    Raise,
    Resolve,
    SetRules,
    make_key,
    no_data_key,
    rule_and_channel,
    rule_key,
    silent_signal,
)
from ultradian.updates import Alert, Gap, Quality, Update

OLD_DATA_S = 90 * 60.0  # more than a clock that missed a change to summer time, and a LIDS bin sent one bin late
_ROUNDING_S = 1e-6
_ID_PREFIX_LENGTH = 10


@lru_cache(maxsize=4096)
def _rules_on(rules: SetRules, kind: str) -> tuple[Rule, ...]:
    return tuple(rule for rule in rules.read() if kind in condition(rule.when).kinds)


def _message(rule: Rule, latest: Mapping[str, Update], channel: str | None) -> str:
    """The rule's words, and the values that made it fire."""
    values = []
    for path in dict.fromkeys(condition(rule.when).fields):
        value = value_at(latest, path)
        text = f"{value:.3g}" if isinstance(value, float) else value
        values.append(f"{'.'.join(path)} is {text}")
    where = f" on {channel}" if channel else ""
    return f"{rule.message or rule.when} ({', '.join(values)}{where})"


class Alerter:
    """Each method that can change an alert yields the changes, which the pipeline then numbers and dates."""

    def __init__(self, subject: str) -> None:
        self._id_prefix = hashlib.sha256(subject.encode()).hexdigest()[:_ID_PREFIX_LENGTH]
        self._window_ends: deque[float] = deque()  # at which the leads have yet to be judged
        self.state = AlertState()

    @property
    def rules(self) -> SetRules:
        return self.state.rules

    @property
    def keeps_watching(self) -> bool:
        return self.state.keeps_watching

    @property
    def has_bad_leads(self) -> bool:
        return bool(self.state.leads)

    @property
    def awaits_acknowledgement(self) -> bool:
        """Whether an alert fires that may be older than the session."""
        return any(active.cause.until_seen for active in self.state.active.values())

    def firing_keys(self) -> list[str]:
        return list(self.state.active)

    def lasting_keys(self) -> list[str]:
        """Of the alerts that fire for as long as their condition holds."""
        return [key for key, active in self.state.active.items() if not active.cause.until_seen]

    def silent_signals(self) -> set[str]:
        """Those for which `no-data` is firing."""
        signals = map(silent_signal, self.state.active)
        return {signal for signal in signals if signal is not None}

    def skip_ids(self, count: int) -> None:
        self.state.raised += count

    def command(self, command: SetRules | Raise | Resolve | Acknowledge | KeepWatching, t: float) -> Iterator[Alert]:
        match command:
            case SetRules():
                yield from self._set_rules(command, t)
            case Raise():
                yield from self._raise(command, t)
            case Resolve():
                yield from self._resolve(command.key, t)
            case Acknowledge():
                yield from self._acknowledge(command.id, t)
            case KeepWatching():
                self.state.keeps_watching = command.wanted
                if not command.wanted:
                    for signal in sorted(self.silent_signals()):
                        yield from self._resolve(no_data_key(signal), t)

    def begin_session(self, t: float) -> Iterator[Alert]:
        self.state.keeps_watching = False
        return self.end_session(t)

    def end_session(self, t: float) -> Iterator[Alert]:
        """Resolve all that the session's end settles, and forget what was known of its data."""
        state = self.state
        for key in self.lasting_keys():
            if not (state.keeps_watching and silent_signal(key) is not None):
                yield from self._resolve(key, t)
        self.state = AlertState(state.rules, state.raised, state.active, keeps_watching=state.keeps_watching)

    def reconcile(self, unresolved: list[Alert], highest_id: int, t: float) -> Iterator[Alert]:
        """Bring alerts that a replay has worked out in line with the `unresolved` ones that were published.

        Changed code may find other alerts in the same data. One that is in both keeps its published id, one that is
        only published is resolved, and one that only the replay found fires now, under an id that was never used.
        """
        state = self.state
        matches = match_published(state.active, unresolved)
        state.raised = max(state.raised, highest_id)
        for alert in unresolved:
            if alert not in matches.values():
                cause = Raise("", alert.name, alert.severity, alert.message)
                yield self._change(Active(cause, alert.id, old_data=alert.old_data), "resolved", t)
        for key, active in list(state.active.items()):
            if key in matches:
                alert = matches[key]
                cause = msgspec.structs.replace(active.cause, message=alert.message)
                state.active[key] = Active(cause, alert.id, alert.state == "acknowledged", alert.old_data)
            else:
                del state.active[key]
                yield from self._raise(active.cause, t, active.old_data)

    def is_watching(self, update: Update) -> bool:
        """False for the many updates that can change no alert."""
        state = self.state
        if isinstance(update, Alert):
            return False
        if state.leads or state.active or isinstance(update, Quality | Gap):
            return True
        return bool(_rules_on(state.rules, update.kind))

    def watch(self, update: Update, signal: str, is_old: bool) -> Iterator[Alert]:
        """The alerts that an update changes. `is_old` says that it describes old data."""
        state = self.state
        if isinstance(update, Quality):
            yield from self._note_quality(update, is_old)
        elif isinstance(update, Gap) and update.signal == "eeg":
            state.gap_end_s = update.end
        yield from self.judge_leads(update.t, is_old)  # first, since a bad lead holds rules back
        for rule in _rules_on(state.rules, update.kind):
            yield from self._apply(rule, update, signal, is_old)
        if not is_old:
            for key in [key for key, active in state.active.items() if active.cause.signal == signal]:
                yield from self._renew(key, update.t)

    def expect_windows(self, ends_s: Iterable[float]) -> None:
        """The EEG's windows are the clock by which leads are judged. These are about to be measured."""
        self._window_ends = deque(ends_s)

    def judge_leads(self, until_s: float, is_old: bool) -> Iterator[Alert]:
        """At the end of each expected window up to this time."""
        while self._window_ends and self._window_ends[0] <= until_s:
            t = self._window_ends.popleft()
            verdict = judge_leads(self.state, t)
            if isinstance(verdict, Raise):
                yield from self._raise(verdict, t, is_old)
            elif verdict:
                yield from self._resolve(verdict.key, t)

    def _set_rules(self, rules: SetRules, t: float) -> Iterator[Alert]:
        """A rule that has not changed goes on as it was."""
        state = self.state
        kept = {rule.name for rule in set(rules.read()) & set(state.rules.read())}
        state.rules = rules
        for key in dict.fromkeys([*state.active, *state.true_since_s]):
            rule = rule_and_channel(key)
            if rule and rule[0] not in kept:
                state.true_since_s.pop(key, None)
                yield from self._resolve(key, t)

    def _acknowledge(self, alert_id: str, t: float) -> Iterator[Alert]:
        for key, active in list(self.state.active.items()):
            if active.id == alert_id and not active.acknowledged:
                active.acknowledged = True
                yield self._change(active, "acknowledged", t)
                if active.cause.until_seen:
                    yield from self._resolve(key, t)

    def _note_quality(self, change: Quality, is_old: bool) -> Iterator[Alert]:
        key = make_key("signal", change.signal)
        if change.channel is not None:
            note_condition(self.state, change.channel, change)
        elif change.condition == "off_wrist":
            cause = Raise(key, "off-wrist", "warning", "The device seems to be off the wrist.", change.signal)
            yield from self._raise(cause, change.t, is_old)
        elif change.condition == "wrong_rate":
            cause = Raise(key, "bad-lead", "warning", change.message or "", change.signal)
            yield from self._raise(cause, change.t, is_old)
        elif change.condition == "ok":
            yield from self._resolve(key, change.t)

    def _apply(self, rule: Rule, update: Update, signal: str, is_old: bool) -> Iterator[Alert]:
        state = self.state
        when = condition(rule.when)
        t = update.t
        joins_kinds = len(when.kinds) > 1
        channel = None if joins_kinds else getattr(update, "channel", None)
        latest = self._latest_of_each_kind(update) if joins_kinds else {update.kind: update}
        key = rule_key(rule.name, channel)
        is_firing = key in state.active
        if self._is_held_back(update, signal):
            state.true_since_s.pop(key, None)
        elif not when.test(latest, rule.hysteresis if is_firing else 0.0):
            state.true_since_s.pop(key, None)
            if is_firing:
                state.resolved_s[key] = t
                yield from self._resolve(key, t)
        else:
            has_lasted = t - state.true_since_s.setdefault(key, t) >= rule.for_s - _ROUNDING_S
            has_rested = key not in state.resolved_s or t - state.resolved_s[key] >= rule.cooldown
            if is_firing and not is_old:
                yield from self._renew(key, t)
            elif has_lasted and has_rested and not is_firing:
                yield from self._raise(Raise(key, rule.name, rule.severity, _message(rule, latest, channel)), t, is_old)

    def _is_held_back(self, update: Update, signal: str) -> bool:
        """While a signal is known to be bad or silent, rules on its measures neither fire nor resolve."""
        if isinstance(update, Quality | Gap):
            return False
        return any(active.cause.signal == signal for active in self.state.active.values())

    def _latest_of_each_kind(self, update: Update) -> dict[str, Update]:
        latest = self.state.latest
        latest[update.kind] = msgspec.msgpack.encode(update)
        classes = update_classes()
        return {kind: msgspec.msgpack.decode(latest[kind], type=classes[kind]) for kind in latest if kind in classes}

    def _renew(self, key: str, t: float) -> Iterator[Alert]:
        """An alert that began in old data paged nobody. If it holds in fresh data too, it fires again for those."""
        active = self.state.active[key]
        if active.old_data:
            yield from self._resolve(key, t)
            yield from self._raise(active.cause, t)

    def _raise(self, cause: Raise, t: float, is_old: bool = False) -> Iterator[Alert]:
        state = self.state
        if cause.key not in state.active:
            state.raised += 1
            state.active[cause.key] = Active(cause, f"{self._id_prefix}-{state.raised}", old_data=is_old)
            yield self._change(state.active[cause.key], "firing", t)

    def _resolve(self, key: str, t: float) -> Iterator[Alert]:
        if key in self.state.active:
            yield self._change(self.state.active.pop(key), "resolved", t)

    def _change(self, active: Active, change: Literal["firing", "acknowledged", "resolved"], t: float) -> Alert:
        """Signals run ahead of each other, but alerts must come in order of `t`."""
        state = self.state
        state.reported_s = t if state.reported_s is None else max(t, state.reported_s)
        return Alert(
            t=state.reported_s,
            id=active.id,
            name=active.cause.name,
            state=change,
            severity=active.cause.severity,
            message=active.cause.message,
            old_data=active.old_data,
        )
