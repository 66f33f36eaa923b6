"""One subject's trials, by the data's own time. Whether an output may be driven for one is not decided here."""

import bisect
from collections.abc import Iterable, Iterator
from datetime import tzinfo
from functools import lru_cache
from typing import Literal, NamedTuple

import msgspec

from ultradian.online.registry import all_measures
from ultradian.online.rem.lights import parse_lights, phase_at
from ultradian.online.rules.conditions import Condition, condition
from ultradian.online.rules.protocol import Arm, Protocol
from ultradian.online.rules.readings import ROUNDING_S, Readings, kinds_to_watch
from ultradian.online.rules.state import SetRules
from ultradian.stream.timing.timeline import Timeline
from ultradian.stream.timing.zones import local_time
from ultradian.updates import Trigger, TriggerReason, Update

_HOUR_S = 3600.0


class OpenTrial(msgspec.Struct):
    """A trial that has begun and not ended. `signal` is the one whose clock dates it."""

    start_s: float
    latest_end_s: float
    arm: Arm
    signal: str


class Series(msgspec.Struct):
    """The trials under one name. It outlasts sessions and the trigger itself, so that no number is given twice."""

    trials: int = 0
    open: OpenTrial | None = None
    randomisation: tuple[float, int, int] | None = None  # the share, seed and block of the last trial
    randomised_from: int = 1  # the first trial that had those
    starts_s: list[float] = []  # of the last hour's trials, in order
    last_end_s: float | None = None
    # The rest is about the open session.
    readings: Readings = msgspec.field(default_factory=Readings)
    judged_s: float | None = None
    true_since_s: float | None = None
    is_spent: bool = False  # the condition has not been false since the last trial began


class TriggerState(msgspec.Struct):
    """One subject's. Times are seconds from `session_start`, which is a Unix time. A stored format."""

    session_start: float = 0.0
    series: dict[str, Series] = {}


class Change(NamedTuple):
    """A trial's start or end, and the signal whose clock dates it."""

    update: Trigger
    signal: str


@lru_cache(maxsize=256)
def _measures_behind(kinds: frozenset[str]) -> frozenset[str]:
    """Those that give these kinds, and all that they draw on."""
    needs = {measure.name: measure.needs for measure in all_measures()}
    needs["hypnogram"] = "stager"  # which it can do without, and so does not name
    found = {measure.name for measure in all_measures() if kinds.intersection(measure.kinds)}
    while more := {needed for name in found if (needed := needs[name])} - found:
        found |= more
    return frozenset(found)


class Triggerer:
    """It is shown updates as they come, and asked to `judge` them once a packet has given all that it can."""

    def __init__(self, subject: str) -> None:
        self._subject = subject
        self.state = TriggerState()
        self.protocols: dict[str, Protocol] = {}
        self.measures: frozenset[str] = frozenset()  # whose work the triggers read
        self._watchers: dict[str, list[tuple[str, Condition]]] = {}  # by kind of update, the triggers that watch it

    def resume(self, state: TriggerState, rules: SetRules) -> None:
        """Go on from a state that was saved under these rules."""
        self.state = state
        self._use(rules)

    def set_rules(self, rules: SetRules, t: float) -> list[Change]:
        """A trigger that has not changed goes on as it was. Any other ends its trial."""
        before = self.protocols
        self._use(rules)
        changes: list[Change] = []
        for name, series in self.state.series.items():
            if before.get(name) != self.protocols.get(name):
                changes += self._cut_short(name, t, "reconfigured")
                series.readings = Readings()
                series.true_since_s = None
        return changes

    def begin_session(self, start: float) -> None:
        """The refractory time and the cap reach into a session from the last one, unless that lies in its future."""
        state = self.state
        shift_s = state.session_start - start
        for series in state.series.values():
            series.starts_s = [start_s + shift_s for start_s in series.starts_s if start_s + shift_s <= 0]
            if series.last_end_s is not None:
                series.last_end_s = min(0.0, series.last_end_s + shift_s) if series.starts_s else None
        state.session_start = start

    def end_session(self, t: float) -> list[Change]:
        changes: list[Change] = []
        for name, series in self.state.series.items():
            changes += self._cut_short(name, t, "session_end")
            series.readings = Readings()
            series.judged_s = None
            series.true_since_s = None
            series.is_spent = False
        return _in_order(changes)

    def watch(self, update: Update, signal: str) -> None:
        for name, when in self._watchers.get(update.kind, ()):
            self.state.series[name].readings.add(update, signal, when)

    def judge(self, timeline: Timeline, zone: tzinfo, is_final: bool = False) -> list[Change]:
        """The trials that begin or end in what has been shown. With `is_final`, no kind is waited for."""
        changes: list[Change] = []
        for protocol in self.protocols.values():
            series = self.state.series[protocol.name]
            when = condition(protocol.when)
            for reading in series.readings.moments(when, is_final):
                changes += self._judge_moment(protocol, reading.t, reading.signal, timeline, zone)
            if trial := series.open:
                track = timeline.state.tracks.get(trial.signal)
                reached_s = track.position_s if track else timeline.latest_s()
                if series.readings.has_passed(trial.latest_end_s, reached_s, when):
                    changes.append(self._end(protocol.name, trial.latest_end_s, "max_duration"))
        return _in_order(changes)

    def reconcile(self, published: Iterable[Trigger], t: float) -> list[Change]:
        """Make the trials that a replay has counted agree with the last `published` update of each trigger.

        Changed code may find other trials in the same data. Numbers go on from the published ones, and a published
        trial that the replay does not have open is ended.
        """
        changes: list[Change] = []
        unpublished = dict(self.state.series)
        for last in published:
            unpublished.pop(last.name, None)
            series = self.state.series.setdefault(last.name, Series())
            replayed = series.open
            series.trials = last.trial
            series.randomised_from = min(series.randomised_from, last.trial + 1)
            series.open = None
            if last.state == "on" and replayed and replayed.start_s == last.start:
                series.open = msgspec.structs.replace(replayed, arm=last.arm)
            elif last.state == "on":
                series.open = OpenTrial(last.start, max(t, last.start), last.arm, "")
                series.is_spent = True
                changes.append(self._end(last.name, series.open.latest_end_s, "restart"))
        for series in unpublished.values():
            series.trials = 0
            series.randomised_from = 1
            series.open = None
        return changes

    def _use(self, rules: SetRules) -> None:
        self.protocols = {protocol.name: protocol for protocol in rules.read_triggers()}
        kinds = frozenset(kind for protocol in self.protocols.values() for kind in condition(protocol.when).kinds)
        self.measures = _measures_behind(kinds)
        self._watchers = {}
        for name, protocol in self.protocols.items():
            self.state.series.setdefault(name, Series())
            when = condition(protocol.when)
            for kind in kinds_to_watch(when):
                self._watchers.setdefault(kind, []).append((name, when))

    def _judge_moment(
        self, protocol: Protocol, t: float, signal: str, timeline: Timeline, zone: tzinfo
    ) -> Iterator[Change]:
        name = protocol.name
        series = self.state.series[name]
        if series.judged_s is not None:
            t = max(t, series.judged_s)  # a kind that was not waited for may come late
        if series.open and t >= series.open.latest_end_s - ROUNDING_S:
            yield self._end(name, series.open.latest_end_s, "max_duration")
        series.judged_s = t
        if not series.readings.satisfy(condition(protocol.when), protocol.hysteresis if series.is_spent else 0.0):
            series.true_since_s = None
            series.is_spent = False
            if series.open:
                yield self._end(name, t, "condition")
            return
        if series.true_since_s is None:
            series.true_since_s = t
        if series.is_spent or t - series.true_since_s < protocol.for_s - ROUNDING_S:
            return
        if _has_rested(protocol, series, t) and _is_in_hours(protocol, timeline.unix_time(signal, t), zone):
            yield self._begin(protocol, t, signal)

    def _begin(self, protocol: Protocol, t: float, signal: str) -> Change:
        series = self.state.series[protocol.name]
        series.trials += 1
        randomisation = (protocol.sham, protocol.seed, protocol.block_trials)
        if series.randomisation not in (None, randomisation):
            series.randomised_from = series.trials
        series.randomisation = randomisation
        arm = protocol.arm(self._subject, series.trials, series.randomised_from)
        series.open = OpenTrial(t, t + protocol.max_duration, arm, signal)
        series.is_spent = True
        del series.starts_s[: _before_last_hour(series.starts_s, t)]
        bisect.insort(series.starts_s, t)  # a `t` below 0 may lie before the last session's trials
        return self._change(protocol.name, t, "on", "condition")

    def _cut_short(self, name: str, t: float, reason: TriggerReason) -> Iterator[Change]:
        """End the open trial, if there is one, for a cause outside its data."""
        trial = self.state.series[name].open
        if trial and t >= trial.latest_end_s:
            yield self._end(name, trial.latest_end_s, "max_duration")
        elif trial:
            yield self._end(name, max(t, trial.start_s), reason)

    def _end(self, name: str, t: float, reason: TriggerReason) -> Change:
        change = self._change(name, t, "off", reason)
        series = self.state.series[name]
        series.open = None
        series.last_end_s = t
        series.judged_s = t
        return change

    def _change(self, name: str, t: float, state: Literal["on", "off"], reason: TriggerReason) -> Change:
        series = self.state.series[name]
        trial = series.open
        assert trial
        update = Trigger(
            t=t, name=name, trial=series.trials, state=state, arm=trial.arm, reason=reason, start=trial.start_s
        )
        return Change(update, trial.signal)


def _before_last_hour(starts_s: list[float], t: float) -> int:
    """How many of these trials began an hour or more before `t`."""
    return bisect.bisect_right(starts_s, t - _HOUR_S + ROUNDING_S)


def _has_rested(protocol: Protocol, series: Series, t: float) -> bool:
    if series.last_end_s is not None and t - series.last_end_s < protocol.refractory - ROUNDING_S:
        return False
    if protocol.max_per_hour is None:
        return True
    return len(series.starts_s) - _before_last_hour(series.starts_s, t) < protocol.max_per_hour


def _is_in_hours(protocol: Protocol, unix_time: float, zone: tzinfo) -> bool:
    """The hours are written, and may span midnight, as those of the lights are."""
    return not protocol.hours or phase_at(local_time(unix_time, zone), parse_lights(protocol.hours)) == "light"


def _in_order(changes: list[Change]) -> list[Change]:
    """By `t`, and a trial that began earlier first. So one that ends leaves its output before the next takes it."""
    return sorted(changes, key=lambda change: (round(change.update.t, 6), change.update.start))
