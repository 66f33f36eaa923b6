"""What the LSL and MQTT players share: the pace."""

import math
import time
from dataclasses import dataclass, field

from ultradian.stream.packets import Data

_STALL_S = 60.0
_LONGEST_PACKET_S = 30.0


@dataclass
class Pace:
    """Plays at `speed` times real time, after sending the first `head_start_s` of data at once."""

    speed: float = 1.0
    head_start_s: float = 0.0
    faults: dict[str, float] = field(default_factory=dict)
    _latest: float = field(default=0.0, init=False)
    _origin: tuple[float, float] | None = field(default=None, init=False)

    @property
    def chunk_s(self) -> float:
        """Packets grow with the speed, so that their number stays near twenty a second."""
        return min(_LONGEST_PACKET_S, max(1, math.floor(min(self.speed, 1e6) / 20)))

    def wait_s(self, packet: Data, is_first_of_signal: bool) -> float:
        """How long until the packet is due. A signal's first goes at its start, and the others at their end."""
        if self._origin is None:
            self._origin = (packet.t + self.head_start_s, time.monotonic())
        due = packet.t + (0.0 if is_first_of_signal else packet.duration_s)
        if self.faults and self._latest and abs(due - self._latest) > 600:  # a wrong clock, not a wait
            return 0.0 if math.isinf(self.speed) else packet.duration_s / self.speed
        self._latest = due
        if due - self._origin[0] > self.faults.get("stall", math.inf):
            self.faults = self.faults | {"stall": math.inf}
            self._origin = (self._origin[0], self._origin[1] + _STALL_S)
            return _STALL_S
        return max(0.0, self._origin[1] + (due - self._origin[0]) / self.speed - time.monotonic())
