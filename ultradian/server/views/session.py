"""One stored session's updates, looked up by time."""

import bisect
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import takewhile

import numpy as np
lazy from fastapi import HTTPException

from ultradian.errors import quoted
from ultradian.online.registry import update_classes
from ultradian.online.settings import Settings
from ultradian.server.journal.records import Journal, Setup, StoredSession, StoredUpdate, decode_record
from ultradian.server.journal.sqlite.rows import read_update_head
from ultradian.server.journal.store import Store
from ultradian.server.journal.stored_settings import read_settings

# These may be made after their session has ended. So only their field `session` tells whose they are, and not `seq`.
ANNOTATION_KINDS = ("correction", "lights", "note", "trigger_output")
_PAGE_ROWS = 2000
_TIME_STEP_S = 1e-6  # updates' times are rounded to this
_FEW_CHANNELS = 8  # with twice as many or more, a thinned stretch has fewer points, to bound the rows read


def settings_of(session: StoredSession) -> Settings:
    setup = decode_record(session.setup)
    assert isinstance(setup, Setup)
    return read_settings(setup.settings)


def updates_after(source: Journal | Store, subject: str, after: int, kinds: Sequence[str]) -> Iterator[StoredUpdate]:
    """All of these kinds, in order of `seq`."""
    while page := source.updates(subject, after, kinds, _PAGE_ROWS):
        yield from page
        after = page[-1].seq


class SessionView:
    """The session at `index` among a subject's `sessions`. Its updates run from its `first_seq` up to `stop_seq`.

    Within a kind, `t` rises with `seq`, so a stretch of time is found by bisection.
    """

    def __init__(self, store: Store, sessions: list[StoredSession], index: int) -> None:
        self._store = store
        self.session = sessions[index]
        self._subject = self.session.subject
        self.is_latest = index + 1 == len(sessions)
        self.stop_input = None if self.is_latest else sessions[index + 1].first_input
        if not self.is_latest:
            self.stop_seq = sessions[index + 1].first_seq
        else:
            last = store.latest(self._subject)
            self.stop_seq = last.seq + 1 if last else 1

    @cached_property
    def settings(self) -> Settings:
        return settings_of(self.session)

    def updates(self, kind: str, first_seq: int = 0, stop_seq: int | None = None) -> Iterator[StoredUpdate]:
        """All the session's of one kind, or those from `first_seq` up to `stop_seq`."""
        stop = stop_seq or self.stop_seq
        found = updates_after(self._store, self._subject, max(first_seq, self.session.first_seq) - 1, [kind])
        return takewhile(lambda update: update.seq < stop, found)

    def annotations(self, kind: str) -> list[StoredUpdate]:
        """All about this session of one of `ANNOTATION_KINDS`, whenever they were made."""
        found = updates_after(self._store, self._subject, self.session.first_seq - 1, [kind])
        return [update for update in found if read_update_head(update.json).session == self.session.id]

    def first(self, kind: str, seq: int = 0) -> StoredUpdate | None:
        """The session's first update of this kind, from `seq` on."""
        found = self._store.first_after(self._subject, kind, [max(seq, self.session.first_seq) - 1])
        return found[0] if found and found[0].seq < self.stop_seq else None

    def last(self, kind: str, before: int | None = None) -> StoredUpdate | None:
        """The session's last update of this kind, or the last with a `seq` under `before`."""
        found = self._store.latest(self._subject, kind, before or self.stop_seq)
        return found if found and found.seq >= self.session.first_seq else None

    def last_together(self, kind: str, most: int) -> list[StoredUpdate]:
        """The updates of this kind that share the last one's `t`, such as one for each channel."""
        last = self.last(kind)
        if last is None:
            return []
        found = self._store.first_after(self._subject, kind, [self.seq_at(kind, last.t) - 1], most)
        return [update for update in found if update.seq <= last.seq]

    def extent(self) -> tuple[float, float]:
        """The earliest and the latest `t` of the measurements. The span always includes 0."""
        first_t = 0.0
        last_t = 0.0
        for kind in update_classes().keys() - ANNOTATION_KINDS:
            first = self.first(kind)
            last = self.last(kind)
            if first and last:
                first_t = min(first_t, first.t)
                last_t = max(last_t, last.t)
        return first_t, last_t

    def seq_at(self, kind: str, t: float) -> int:
        """The lowest `seq` from which this kind's updates are at `t` or later."""

        def next_t(seq: int) -> float:
            update = self.first(kind, seq)
            return update.t if update else math.inf

        seqs = range(self.session.first_seq, self.stop_seq)
        return seqs.start + bisect.bisect_left(seqs, t, key=next_t)

    def between(self, kind: str, start: float, end: float, points: int, together: int = 1) -> list[StoredUpdate]:
        """The updates from `start` to `end`, thinned to about `points` times, with one more on either side.

        `together` updates in a row share each `t`.
        """
        first_seq = self.seq_at(kind, start)
        stop_seq = self.seq_at(kind, end + _TIME_STEP_S)
        inside = self._store.updates(self._subject, first_seq - 1, [kind], points * together + 1)
        if len(inside) > points * together and inside[-1].seq < stop_seq:
            inside = self._thinned(kind, first_seq, stop_seq, points, together)
        chosen = {update for update in inside if update.seq < stop_seq}

        before = self.last(kind, first_seq) if first_seq > 1 else None
        if before:
            chosen.add(before)
        after = self._store.first_after(self._subject, kind, [stop_seq - 1], together)
        chosen.update(update for update in after if update.seq < self.stop_seq)
        return sorted(chosen, key=lambda update: update.seq)

    def _thinned(self, kind: str, first_seq: int, stop_seq: int, points: int, together: int) -> list[StoredUpdate]:
        """The updates at evenly spaced `seq`, and the last one."""
        count = max(2, points // max(1, together // _FEW_CHANNELS))
        seqs = np.linspace(first_seq - 1, stop_seq - 1, count).astype(int).tolist()
        sample = self._store.first_after(self._subject, kind, seqs, together)
        last = self.last(kind, stop_seq)
        return [*sample, last] if last else sample


def session_view(store: Store, subject: str, session: str | None) -> SessionView:
    """The subject's latest session, unless one is named."""
    sessions = store.sessions(subject)
    for index in reversed(range(len(sessions))):
        if session is None or sessions[index].id == session:
            return SessionView(store, sessions, index)
    raise HTTPException(404, f"{quoted(subject)} has no session {quoted(session) if session else 'yet'}.")
