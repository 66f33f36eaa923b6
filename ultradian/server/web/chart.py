"""A stretch of a session for drawing: every update if they are few, and an even sample if they are many."""

import bisect
import json
from typing import Any

import msgspec
import numpy as np

from ultradian.online.registry import update_classes
from ultradian.server.journal.records import StoredSession, StoredUpdate
from ultradian.server.journal.store import Store

_LOOK_AHEAD_S = 3600.0  # an event is revealed after it begins


class SessionView:
    """Within a kind, `t` rises with `seq`, so a stretch of time is found by bisection."""

    def __init__(self, store: Store, sessions: list[StoredSession], index: int) -> None:
        self._store = store
        self.session = sessions[index]
        self._subject = self.session.subject
        last = store.latest(self._subject)
        self.stop_seq = sessions[index + 1].first_seq if index + 1 < len(sessions) else (last.seq if last else 0) + 1

    def first(self, kind: str, seq: int = 0) -> StoredUpdate | None:
        found = self._store.first_after(self._subject, kind, [max(seq, self.session.first_seq) - 1])
        return found[0] if found and found[0].seq < self.stop_seq else None

    def last(self, kind: str, before: int | None = None) -> StoredUpdate | None:
        found = self._store.latest(self._subject, kind, before or self.stop_seq)
        return found if found and found.seq >= self.session.first_seq else None

    def extent(self) -> tuple[float, float]:
        firsts = [u.t for kind in update_classes() if (u := self.first(kind))]
        return min([0.0, *firsts]), max([0.0, *(u.t for kind in update_classes() if (u := self.last(kind)))])

    def seq_at(self, kind: str, t: float) -> int:
        """The lowest `seq` from which this kind's updates are at `t` or later."""
        seqs = range(self.session.first_seq, self.stop_seq)
        return seqs.start + bisect.bisect_left(seqs, t, key=lambda seq: u.t if (u := self.first(kind, seq)) else np.inf)

    def between(self, kind: str, start: float, end: float, points: int, together: int = 1) -> list[StoredUpdate]:
        """With one update on either side. `together` updates in a row share each `t`."""
        low = self.seq_at(kind, start)
        high = self.seq_at(kind, end + 1e-6)
        before = self.last(kind, low) if low > 1 else None
        found = self._store.updates(self._subject, low - 1, [kind], points * together + 1)
        if len(found) > points * together and found[-1].seq < high:
            seqs = np.linspace(low - 1, high - 1, max(2, points // max(1, together // 8))).astype(int).tolist()
            found = self._store.first_after(self._subject, kind, seqs, together)
            found += [final] if (final := self.last(kind, high)) else []
        after = self._store.first_after(self._subject, kind, [high - 1], together)
        inside = [u for u in found if u.seq < high] + [u for u in after if u.seq < self.stop_seq]
        return sorted({*([before] if before else []), *inside}, key=lambda update: update.seq)

    def channels(self) -> list[str]:
        last = self.last("fractal")
        if not last:
            return []
        found = self._store.first_after(self._subject, "fractal", [self.seq_at("fractal", last.t) - 1], 1024)
        return [json.loads(update.json)["channel"] for update in found if update.seq <= last.seq]


def chart(
    view: SessionView, start: float | None, end: float | None, span_s: float, points: int, channel: str | None
) -> dict[str, Any]:
    first, last = view.extent()
    end = last if end is None else end
    start = max(first, end - span_s) if start is None else start
    channels = view.channels()
    channel = channel if channel in channels else next(iter(channels), None)
    series = {}
    for kind in update_classes():
        reach = end + _LOOK_AHEAD_S if kind in ("sleep_bout", "lids_fit", "quality") else end
        found = view.between(kind, start, reach, points, max(1, len(channels)) if kind == "fractal" else 1)
        if kind == "fractal" and len(channels) > 1:
            found = [update for update in found if json.loads(update.json)["channel"] == channel]
        series[kind] = [msgspec.Raw(update.json) for update in found]
    session = view.session
    return {
        "session": {"id": session.id, "start": session.start, "ended": session.ended, "first_t": first, "last_t": last},
        "seq": view.stop_seq - 1,
        "start": start,
        "end": end,
        "channels": channels,
        "channel": channel,
        "updates": series,
    }
