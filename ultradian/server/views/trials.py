"""A stretch of a session's trials for drawing, each with what became of the subject's own output."""

from collections.abc import Iterable
from typing import Any

import msgspec

from ultradian.server.journal.store import Store
from ultradian.server.trigger_config import TriggerConfig
from ultradian.server.views.session import SessionView, updates_after
from ultradian.updates import Trigger, TriggerOutput

_MOST_TRIALS = 5000
_LEAST_MARGIN_S = 3600.0  # the updates of different triggers may be this far out of order
_TRIGGER = msgspec.json.Decoder(Trigger)
_OUTPUT = msgspec.json.Decoder(TriggerOutput)


class Trial(msgspec.Struct):
    """Times are seconds of the session. `end` is None while it runs, and `arm` if its trigger is blind.

    `output` and `reason` are the state and the reason in the last record of its output, if there is one yet.
    """

    name: str
    trial: int
    arm: str | None
    start: float
    end: float | None = None
    output: str | None = None
    reason: str | None = None
    on_at: float | None = None
    off_at: float | None = None


def trials(
    view: SessionView, store: Store, triggers: Iterable[TriggerConfig], start: float, end: float
) -> dict[str, Any]:
    """Those that reach into the stretch. If there are too many, `is_cut` is true and only the first are given."""
    by_name = {trigger.name: trigger for trigger in triggers}
    margin_s = max([_LEAST_MARGIN_S, *(trigger.max_duration for trigger in by_name.values())])
    first_seq = view.seq_at("trigger", start - margin_s)
    found: dict[tuple[str, int], Trial] = {}
    is_cut = False
    for stored in view.updates("trigger", first_seq, view.seq_at("trigger", end + margin_s)):
        change = _TRIGGER.decode(stored.json)
        key = (change.name, change.trial)
        if change.state == "off" and change.t < start:
            found.pop(key, None)
        elif key in found:
            found[key].end = change.t
        elif change.state == "on" and change.start <= end:
            is_cut = len(found) >= _MOST_TRIALS
            if is_cut:
                break
            is_blind = change.name in by_name and by_name[change.name].blind
            found[key] = Trial(change.name, change.trial, None if is_blind else change.arm, change.start)
    _add_outputs(found, view, store, first_seq)
    return {"trials": list(found.values()), "is_cut": is_cut}


def _add_outputs(found: dict[tuple[str, int], Trial], view: SessionView, store: Store, first_seq: int) -> None:
    """A record may come after its session has ended, so they are read until every trial has its last."""
    unsettled = set(found)
    for stored in updates_after(store, view.session.subject, first_seq, ["trigger_output"]):
        if not unsettled:
            return
        record = _OUTPUT.decode(stored.json)
        key = (record.name, record.trial)
        if key not in found or record.yoked:
            continue
        trial = found[key]
        trial.output = record.state
        trial.reason = record.reason
        at = None if record.elapsed_s is None else record.start + record.elapsed_s
        if record.state == "on":
            trial.on_at = at
        else:
            trial.off_at = at
            unsettled.discard(key)
