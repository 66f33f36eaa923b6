"""The values that a trigger's condition reads, put in order of `t` whatever order their kinds arrive in.

An alert goes by the latest update of each kind. A trial must not depend on the size of packets, nor begin because
one epoch's stage met the propensity of the epoch before. So a moment is judged only once every kind that is due
by then has come.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from operator import attrgetter
from types import SimpleNamespace
from typing import Any

import msgspec

from ultradian.online.rules.conditions import Condition
from ultradian.updates import Update

ROUNDING_S = 1e-5
# These come at a steady pace, so it is known when the next is due.
_PACED_KINDS = frozenset({"ratio", "fractal", "burst_stats", "stage", "propensity", "activity", "lids"})
# An event of these kinds counts from the update that revealed it. Any other kind is not waited for.
_REVEALED_BY = {"burst": "ratio", "rem_cycle": "stage", "sleep_bout": "lids", "lids_fit": "lids"}
_LONGEST_WAIT_S = 3600.0  # of data. A kind that is further behind is not waited for, until it comes again.
_TIME = attrgetter("t")
_KIND = attrgetter("kind")


@lru_cache(maxsize=1024)
def kinds_to_watch(when: Condition) -> frozenset[str]:
    """Those that the condition names, and those that set their pace."""
    return when.kinds | {_REVEALED_BY[kind] for kind in when.kinds if kind in _REVEALED_BY}


@lru_cache(maxsize=1024)
def _paced_kinds(when: Condition) -> tuple[str, ...]:
    return tuple(sorted(kinds_to_watch(when) & _PACED_KINDS))


class Reading(msgspec.Struct):
    """Those fields of one update that the condition names."""

    t: float
    kind: str
    channel: str
    signal: str
    fields: dict[str, Any]


class Pace(msgspec.Struct):
    """A kind's last `t`, and the step that led to it."""

    last_s: float
    step_s: float = 0.0


class Readings(msgspec.Struct):
    """One trigger's, in one session. A stored format."""

    waiting: list[Reading] = []
    latest: dict[str, dict[str, Reading]] = {}  # of those that have been judged, by kind and channel
    paces: dict[str, Pace] = {}
    lapsed: list[str] = []  # kinds that are not waited for

    def add(self, update: Update, signal: str, when: Condition) -> None:
        kind = update.kind
        if kind in _PACED_KINDS:
            pace = self.paces.get(kind)
            if pace is None:
                self.paces[kind] = Pace(update.t)
            elif update.t < pace.last_s:
                return  # it fills a hole in the past
            elif update.t > pace.last_s:
                pace.step_s = update.t - pace.last_s
                pace.last_s = update.t
            if kind in self.lapsed:
                self.lapsed.remove(kind)
        if kind in when.kinds:
            revealed = self.paces.get(_REVEALED_BY.get(kind, kind))
            t = max(update.t, revealed.last_s) if revealed else update.t
            fields = {path[1]: getattr(update, path[1]) for path in when.fields if path[0] == kind}
            self.waiting.append(Reading(t, kind, str(getattr(update, "channel", None) or ""), signal, fields))

    def has_passed(self, t: float, reached_s: float, when: Condition) -> bool:
        """Whether nothing more can come about the time up to `t`, now that the signal stands at `reached_s`."""
        if t > reached_s:
            return False
        may_trail_s = 0.0 if when.kinds.issubset((*_PACED_KINDS, *_REVEALED_BY)) else _LONGEST_WAIT_S
        return t <= min(reached_s - may_trail_s, self._all_complete_until_s(when))

    def moments(self, when: Condition, is_final: bool) -> Iterator[Reading]:
        """Move `latest` on through each time that can be judged, and give one of that time's readings."""
        if not self.waiting:
            return
        self.waiting.sort(key=_TIME)
        overdue_s = self.waiting[-1].t - _LONGEST_WAIT_S
        if self.waiting[0].t < overdue_s:
            self.lapsed += [kind for kind in self._awaited(when) if self._complete_until_s(kind) < overdue_s]
        until_s = math.inf if is_final else self._all_complete_until_s(when)
        ready = [reading for reading in self.waiting if reading.t <= until_s]
        del self.waiting[: len(ready)]
        for _, together in itertools.groupby(ready, _TIME):
            readings = list(together)
            for reading in readings:
                if reading.kind in _PACED_KINDS:
                    self.latest[reading.kind] = {}  # a channel that is gone has no say
            for reading in readings:
                self.latest.setdefault(reading.kind, {})[reading.channel] = reading
            yield min(readings, key=_KIND)

    def satisfy(self, when: Condition, slack: float) -> bool:
        """Of a kind that has an update for each channel, any channel will do."""
        for chosen in itertools.product(*(by_channel.values() for by_channel in self.latest.values())):
            values: dict[str, Any] = {reading.kind: SimpleNamespace(**reading.fields) for reading in chosen}
            if when.test(values, slack):
                return True
        return False

    def signals(self) -> set[str]:
        """Those from which the present values came."""
        return {reading.signal for by_channel in self.latest.values() for reading in by_channel.values()}

    def _awaited(self, when: Condition) -> Sequence[str]:
        kinds = _paced_kinds(when)
        return [kind for kind in kinds if kind not in self.lapsed] if self.lapsed else kinds

    def _all_complete_until_s(self, when: Condition) -> float:
        return min(map(self._complete_until_s, self._awaited(when)), default=math.inf)

    def _complete_until_s(self, kind: str) -> float:
        pace = self.paces.get(kind)
        return pace.last_s + max(0.0, pace.step_s - ROUNDING_S) if pace else -math.inf
