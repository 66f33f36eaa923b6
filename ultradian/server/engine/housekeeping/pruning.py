"""Which raw data are old enough to be deleted."""

import time
from collections.abc import Mapping

from ultradian.server.engine.subject import Subject
from ultradian.server.journal.records import Journal

_EVERY_S = 10.0
_MOST_ROWS = 2000  # of one subject at a time
_FEW_SUBJECTS = 10  # while only so many have old data, pruning goes on at each tick
_DAY_S = 86400


class Pruner:
    """Applies `keep_raw_days`, a little at a time."""

    def __init__(self, journal: Journal, keep_days: float | None) -> None:
        self._journal = journal
        self._keep_days = keep_days
        self._pruned_to: dict[str, int] = {}
        self._next_look = 0.0

    def due(self, subjects: Mapping[str, Subject], now: float) -> list[tuple[str, int, int]]:
        """Stretches of input, as (subject, after, up to)."""
        if not self._keep_days or time.monotonic() < self._next_look:
            return []
        self._next_look = time.monotonic() + _EVERY_S
        before = now - _DAY_S * self._keep_days
        stretches = [stretch for subject in subjects.values() if (stretch := self._stretch(subject, before))]
        if 0 < len(stretches) < _FEW_SUBJECTS:
            self._next_look = 0.0
        return stretches

    def forget(self, name: str) -> None:
        self._pruned_to.pop(name, None)

    def _stretch(self, subject: Subject, before: float) -> tuple[str, int, int] | None:
        """Never what a checkpoint does not yet include, and never a subject's last input, which holds its count."""
        after = self._pruned_to.get(subject.name, 0)
        oldest = self._journal.ages(subject.name, after, 1)
        if not oldest or oldest[0][1] >= before:
            return None
        ages = self._journal.ages(subject.name, after, _MOST_ROWS)
        up_to = min(max(number for number, received in ages if received < before), subject.saved_number - 1)
        if up_to <= after:
            return None
        self._pruned_to[subject.name] = up_to
        return subject.name, after, up_to
