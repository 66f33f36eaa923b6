"""A subject's row in the room view: its stages over a stretch of the clock, through all its sessions.

A stretch with more epochs than `points` is sampled evenly, so that a week costs no more to draw than an hour.
"""

import json
import math
from collections.abc import Iterator
from typing import Any

from ultradian.server.journal.store import Store
from ultradian.server.views.overlays import (
    Run,
    dark_stretches,
    joined,
    standing_corrections,
    updates_about,
)
from ultradian.server.views.session import SessionView, settings_of

_FEWEST_POINTS = 10  # for a session, however short
_REST = "rest"  # stands for a stage where there is only a wrist


def room_row(store: Store, subject: str, start: float, end: float, points: int) -> dict[str, Any]:
    """Published stages as `runs`, the `corrections` on top of them, and the `dark` phases. All times are Unix times."""
    sessions = store.sessions(subject)
    runs: list[Run] = []
    corrections: list[Run] = []
    lit_by = sessions[-1] if sessions else None  # whose light schedule is drawn
    for index, session in enumerate(sessions):
        view = SessionView(store, sessions, index)
        last = view.last("stage") or view.last("ratio") or view.last("activity")
        if last is None:
            continue
        start_s = start - session.start
        end_s = min(end - session.start, last.t)
        if session.start > end or start_s >= end_s:
            continue
        lit_by = session
        share = (end_s - max(start_s, 0.0)) / (end - start)
        own_points = max(_FEWEST_POINTS, math.ceil(share * points))
        pieces = _stages(view, start_s, end_s, own_points) if last.kind == "stage" else _rest_bouts(view, store, last.t)
        runs += _on_the_clock(joined(pieces), session.start, start, end)
        standing = standing_corrections(updates_about(session, store, "correction"))
        corrections += _on_the_clock(standing, session.start, start, end)
    dark = dark_stretches(settings_of(lit_by), start, end) if lit_by else []
    return {"subject": subject, "runs": runs, "corrections": corrections, "dark": dark}


def _stages(view: SessionView, start_s: float, end_s: float, points: int) -> Iterator[Run]:
    """Each epoch reaches back to the one before, and so stands for any that the sampling left out."""
    previous_end_s = None
    for stored in view.between("stage", start_s, end_s, points):
        update = json.loads(stored.json)
        if previous_end_s is None:
            previous_end_s = stored.t - update["duration_s"]
        if stored.t > previous_end_s:
            yield previous_end_s, stored.t, update["stage"]
            previous_end_s = stored.t


def _rest_bouts(view: SessionView, store: Store, last_t: float) -> Iterator[Run]:
    events = updates_about(view.session, store, "sleep_bout", view.stop_seq)
    for bout in {event["start"]: event for event in events}.values():
        if bout["event"] != "cancel":
            yield bout["start"], last_t if bout["end"] is None else bout["end"], _REST


def _on_the_clock(runs: list[Run], session_start: float, start: float, end: float) -> list[Run]:
    """A session's runs in Unix times, cut to the stretch."""
    cut = ((max(start, session_start + first), min(end, session_start + last), stage) for first, last, stage in runs)
    return [(first, last, stage) for first, last, stage in cut if first < last]
