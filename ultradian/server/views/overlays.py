"""What is drawn over or under a session's charts: corrections, notes, marks of the lights, and the dark phase."""

import bisect
import json
from collections.abc import Iterable, Sequence
from itertools import takewhile
from typing import Any

from ultradian.online.settings import Settings
from ultradian.online.summary.periods import DAY_S, find_periods
from ultradian.server.journal.records import StoredSession
from ultradian.server.journal.store import Store
from ultradian.server.views.session import SessionView, updates_after
from ultradian.stream.timing.zones import find_zone

type Run = tuple[float, float, str]  # start, end, stage

_SHOWN_SETTINGS: dict[str, Any] = {
    "species": True,
    "timezone": True,
    "stages": True,
    "fractal": {"window_s", "step_s", "min_coverage"},
    "burst_stats": {"min_bursts"},
    "lids": {"bin_s"},
    "lids_fit": {"min_bout_s"},
}


def context(view: SessionView, store: Store) -> dict[str, Any]:
    """What a session's page needs whatever stretch it shows. Times are seconds of the session."""
    session = view.session
    settings = view.settings
    first_t, last_t = view.extent()
    dark = dark_stretches(settings, session.start + first_t, session.start + last_t + DAY_S)
    lights = {mark["event"]: mark["start"] for mark in updates_about(session, store, "lights")}
    notes = updates_about(session, store, "note")
    return {
        "session": session.id,
        "settings": settings.model_dump(include=_SHOWN_SETTINGS),
        "epoch_s": settings.stage_epoch_s,
        "has_eeg": view.last("ratio") is not None,
        "dark": [(start - session.start, end - session.start) for start, end in dark],
        "corrections": standing_corrections(updates_about(session, store, "correction")),
        "notes": [{"start": note["start"], "text": note["text"]} for note in notes],
        "lights": {event: start for event, start in lights.items() if start is not None},
        "notices": _notices(updates_about(session, store, "quality", view.stop_seq)),
    }


def updates_about(session: StoredSession, store: Store, kind: str, stop_seq: int | None = None) -> list[dict[str, Any]]:
    """In the order in which they were made. What a person adds to an ended session lies among later sessions'."""
    stored = updates_after(store, session.subject, session.first_seq - 1, [kind])
    if stop_seq is not None:
        stored = takewhile(lambda update: update.seq < stop_seq, stored)
    found = (json.loads(update.json) for update in stored)
    return [update for update in found if update["session"] == session.id]


def standing_corrections(corrections: Sequence[dict[str, Any]]) -> list[Run]:
    """What is left of these once each has been laid over those before it. One with no stage only clears."""
    edges = sorted({correction[edge] for correction in corrections for edge in ("start", "end")})
    stages: list[str | None] = [None] * len(edges)  # from each edge to the next
    for correction in corrections:
        first = bisect.bisect_left(edges, correction["start"])
        stop = bisect.bisect_left(edges, correction["end"])
        stages[first:stop] = [correction["stage"]] * (stop - first)
    return joined((edges[i], edges[i + 1], stage) for i, stage in enumerate(stages) if stage is not None)


def joined(pieces: Iterable[Run]) -> list[Run]:
    """Pieces in order of time, with those that touch and are alike made one."""
    runs: list[Run] = []
    for start, end, stage in pieces:
        if runs and runs[-1][1:] == (start, stage):
            runs[-1] = (runs[-1][0], end, stage)
        else:
            runs.append((start, end, stage))
    return runs


def dark_stretches(settings: Settings, start: float, end: float) -> list[tuple[float, float]]:
    """The dark phases between two Unix times."""
    if not settings.lights:
        return [(start, end)] if settings.phase == "dark" else []
    periods = find_periods(start, end, 0.0, find_zone(settings.timezone), settings.lights)
    dark = joined((period.start_s, period.end_s, "dark") for period in periods if period.phase == "dark")
    return [(first, last) for first, last, _ in dark]


def _notices(qualities: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    """The latest `quality` update with a message, for each condition of each signal and channel."""
    with_message = (update for update in qualities if update.get("message"))
    latest = {(update["signal"], update["channel"], update["condition"]): update for update in with_message}
    return sorted(latest.values(), key=lambda update: update["seq"])
