"""The demo's subjects: hours of history sent at once over LSL, and then real time."""

import secrets
import threading
import time
from collections.abc import Iterator
from itertools import groupby

from ultradian.simulators.lsl_player import LslPlayer
from ultradian.simulators.player import Pace
from ultradian.simulators.subject import SimulatedSubject
from ultradian.stream.chunks import interleave, rechunk
from ultradian.stream.delivery import Sender
from ultradian.stream.packets import Data

# Enough for a LIDS fit, which needs 3 h of sleep, and for the burst laws, which need 50 bursts.
# The person is then in NREM between two REM bouts, so that there is a propensity to show.
_HISTORY_S = {"simulated-person": 223 * 60.0, "simulated-mouse": 3600.0}


def _packets(signal: Iterator[Data], now: float) -> Iterator[Data]:
    for is_history, packets in groupby(signal, key=lambda packet: packet.t < now):
        yield from rechunk(packets, 30.0 if is_history else 0.5)


class DemoSubjects:
    """They keep their true stages to themselves: the stagers score them, and agreement here would mean nothing."""

    def __init__(self) -> None:
        tag = secrets.token_hex(2)  # two demos on one machine must not read each other's streams
        self.streams = {name: f"{name}-{tag}" for name in _HISTORY_S}
        self._playing: list[tuple[LslPlayer, threading.Thread]] = []

    def start(self) -> None:
        now = round(time.time())
        subjects = (
            SimulatedSubject("human", now - _HISTORY_S["simulated-person"], seed=3, rate_hz=100),
            SimulatedSubject("mouse", now - _HISTORY_S["simulated-mouse"], seed=1, rate_hz=100),
        )
        for (name, stream), subject in zip(self.streams.items(), subjects, strict=True):
            player = LslPlayer(stream, Sender(subject.species, simulated=True))
            signals = {signal: layout for signal, layout in subject.signals.items() if signal != "stage"}
            job = (
                signals,
                interleave([_packets(subject.signal(signal), now) for signal in signals]),
                Pace(head_start_s=_HISTORY_S[name]),
            )
            thread = threading.Thread(target=player.play, args=job, daemon=True, name="demo")
            self._playing.append((player, thread))
            thread.start()

    def stop(self) -> None:
        for player, _ in self._playing:
            player.stopping.set()
        for _, thread in self._playing:
            thread.join(2.0)
