"""A stretch of a session for drawing: every update if they are few, and an even sample if they are many."""

import json
from typing import Any

import msgspec

from ultradian.online.registry import update_classes
from ultradian.server.journal.records import StoredUpdate
from ultradian.server.views.session import ANNOTATION_KINDS, SessionView

_KINDS_REVEALED_LATE = ("sleep_bout", "lids_fit", "quality")  # their `t` comes after the start of what they tell of
_TRIAL_KINDS = ("trigger", "trigger_output")  # these have a route of their own, which can hide the arm
_LOOK_AHEAD_S = 3600.0
_MOST_CHANNELS = 1024


def chart(
    view: SessionView, start: float | None, end: float | None, span_s: float, points: int, channel: str | None
) -> dict[str, Any]:
    """Each kind's updates from `start` to `end`, by default of the last `span_s`.

    Of a kind that has an update for each channel, only those of `channel` are given, by default of the first.
    """
    first_t, last_t = view.extent()
    if end is None:
        end = last_t
    if start is None:
        start = max(first_t, end - span_s)

    channels_by_kind = {kind: _present_channels(view, kind) for kind in _kinds_by_channel()}
    channels = list(dict.fromkeys(name for own in channels_by_kind.values() for name in own))
    if channel not in channels:
        channel = channels[0] if channels else None

    series = {}
    for kind in update_classes():
        if kind in _TRIAL_KINDS:
            continue
        if kind in ANNOTATION_KINDS:
            series[kind] = [msgspec.Raw(update.json) for update in view.annotations(kind) if _shows(update, start, end)]
            continue
        reach = end + _LOOK_AHEAD_S if kind in _KINDS_REVEALED_LATE else end
        together = max(1, len(channels_by_kind.get(kind, ())))
        found = view.between(kind, start, reach, points, together)
        if kind in channels_by_kind and len(channels) > 1:
            found = [update for update in found if _channel_of(update) in (channel, None)]
        series[kind] = [msgspec.Raw(update.json) for update in found]

    session = view.session
    return {
        "session": {
            "id": session.id,
            "start": session.start,
            "ended": session.ended,
            "first_t": first_t,
            "last_t": last_t,
        },
        "seq": view.stop_seq - 1,
        "start": start,
        "end": end,
        "channels": channels,
        "channel": channel,
        "updates": series,
    }


def _shows(annotation: StoredUpdate, start: float, end: float) -> bool:
    """Notes and lights marks are few, and all given. A correction is if it is about part of the stretch."""
    if annotation.kind != "correction":
        return True
    correction = json.loads(annotation.json)
    return bool(correction["end"] >= start and correction["start"] <= end)


def _kinds_by_channel() -> list[str]:
    """Those with a `channel` field. `quality` has one too, but every channel's condition is drawn."""
    return [
        kind
        for kind, update_class in update_classes().items()
        if "channel" in update_class.__struct_encode_fields__ and kind != "quality"
    ]


def _present_channels(view: SessionView, kind: str) -> list[str]:
    """Those that have an update of this kind at its last `t`."""
    channels = map(_channel_of, view.last_together(kind, _MOST_CHANNELS))
    return [channel for channel in channels if channel is not None]


def _channel_of(update: StoredUpdate) -> str | None:
    """As text, which is how a query names it. None for an update that is about no one channel."""
    channel = json.loads(update.json).get("channel")
    return None if channel is None else str(channel)
