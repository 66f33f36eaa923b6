"""What the service remembers of a session beside the pipeline's state. It is stored in each checkpoint."""

import msgspec

from ultradian.server.journal.records import Setup
from ultradian.stream.packets import Counts, Layout, Packet, Samples, Scored
from ultradian.updates import Quality, Stage

_GOOD_CONDITIONS = ("ok", "estimated_rate")


class SignalStatus(msgspec.Struct, frozen=True):
    """When a signal's last packet came, and what it held."""

    received: float  # Unix time, by the service's clock
    duration_s: float  # of an epoch, which is not late until that much more has passed
    rate_hz: float | None = None
    channels: tuple[str, ...] = ()


class Notes(msgspec.Struct):
    """How a session was set up and where it began, and how its signals and its sleep stage now stand."""

    setup: Setup
    first_seq: int = 1
    signals: dict[str, SignalStatus] = {}
    conditions: dict[str, str] = {}  # of signals and channels that are not ok
    stage: str | None = None
    in_stage_s: float = 0.0

    def note_packet(self, packet: Packet, received: float, analysed: Layout | None) -> None:
        """`analysed` has the rate and the channels that the pipeline uses of this signal, once it knows them."""
        if isinstance(packet, Samples):
            layout = analysed or packet.layout
            self.signals[packet.signal] = SignalStatus(received, 0.0, layout.rate_hz, layout.channels)
        elif isinstance(packet, Counts | Scored):
            self.signals[packet.signal] = SignalStatus(received, packet.duration_s)

    def note_stage(self, update: Stage) -> None:
        if update.stage != self.stage:
            self.stage = update.stage
            self.in_stage_s = 0.0
        self.in_stage_s += update.duration_s

    def note_quality(self, update: Quality) -> None:
        name = update.channel or update.signal
        if update.condition == "wrong_species":
            name = "species"  # it holds for the session, whatever else becomes of the signal
        if update.condition in _GOOD_CONDITIONS:
            self.conditions.pop(name, None)
        else:
            self.conditions[name] = update.condition
