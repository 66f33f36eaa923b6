"""What a pipeline remembers beside its estimators' states, and the forms in which that is stored."""

import msgspec

from ultradian.online.rules.state import AlertState
from ultradian.online.rules.triggers import TriggerState
from ultradian.stream.timing.timeline import TimelineState

STATE_VERSION = 5  # raise it when any estimator's state changes shape or meaning


class CarryOver(msgspec.Struct):
    """What one session leaves to the next: calibrations, the activity trend, alerts and trials. A stored format."""

    format: int = 1
    carried_states: dict[str, bytes] = msgspec.field(default_factory=dict, name="keepsakes")
    alerts: AlertState = msgspec.field(default_factory=AlertState)
    triggers: TriggerState = msgspec.field(default_factory=TriggerState)


class Session(msgspec.Struct):
    """`start` is the Unix time of t = 0, and `carry_over` is what the session began with."""

    id: str
    start: float
    first_packet: int
    carry_over: bytes = msgspec.field(name="heritage")
    ended: bool = False


class Ledger(msgspec.Struct):
    """What the pipeline itself remembers, across sessions."""

    seq: int = 0
    session: Session | None = None
    now_s: float = 0.0  # where the last session ended
    recent_ids: list[str] = []
    dropped: dict[str, int] = {}
    carried_states: dict[str, bytes] = msgspec.field(default_factory=dict, name="keepsakes")
    turned_off: list[str] = []  # the estimators that have failed in this session


class SavedPipeline(msgspec.Struct):
    """A checkpoint's content. `estimators` has each one's encoded state, by name."""

    ledger: Ledger
    timeline: TimelineState
    alerts: AlertState
    estimators: dict[str, bytes]
    triggers: TriggerState = msgspec.field(default_factory=TriggerState)
