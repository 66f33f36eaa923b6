"""What the packets that do not fit a signal's place on the timeline turn out to mean."""

from collections.abc import Callable, Sequence
from itertools import pairwise

from ultradian.stream.packets import Data, Samples
from ultradian.stream.timing.settings import TimingSettings

_JITTER_PACKETS = 3
_LEAST_STEP = 3  # tolerances: less may be jitter
_TRUSTED_PACKET_S = 60.0  # a longer packet confirms its own stamp
_ROUNDING_S = 1e-6


def confirms_jump(packets: Sequence[Data], settings: TimingSettings) -> bool:
    """Whether these packets are more than one wild stamp."""
    total_s = sum(packet.duration_s for packet in packets)
    if isinstance(packets[0], Samples) and total_s > _TRUSTED_PACKET_S:
        return True
    return len(packets) > 1 and total_s >= settings.reorder_s - _ROUNDING_S


class Misfits:
    """Judges a track's `held` packets, which are in order of arrival. It changes nothing.

    `lead_s` says how far after its expected stamp a packet begins.
    """

    def __init__(self, held: Sequence[Data], lead_s: Callable[[Data], float], settings: TimingSettings) -> None:
        self._held = held
        self._lead_s = lead_s
        self._settings = settings

    def has_stepped_a_little(self, rate_hz: float) -> bool:
        """The held samples begin in the past and follow each other beyond the present, but none begins just there."""
        least_step_s = _LEAST_STEP * self._settings.tolerance_s
        if len(self._held) < 2 or self._lead_s(self._held[0]) > -least_step_s:
            return False
        for packet, following in pairwise(self._held):
            if abs(following.t - packet.t - packet.duration_s) > self._settings.tolerance_s:
                return False
        half_a_sample_s = 0.5 / rate_hz
        return all(abs(self._lead_s(packet)) > half_a_sample_s for packet in self._held)

    def has_one_bad_stamp(self) -> bool:
        """The first held packet is a little off, and the next is just where it would be after it."""
        if len(self._held) < 2:
            return False
        odd, after = self._held[:2]
        fits = abs(self._lead_s(after) - odd.duration_s) <= self._settings.tolerance_s
        return fits and abs(self._lead_s(odd)) < odd.duration_s / 2

    def resumption(self, final: bool, may_step: bool) -> Data | None:
        """The packet to go on with, once enough has come to stop waiting for the expected one."""
        ahead = [packet for packet in self._held if self._lead_s(packet) > 0]
        if ahead:
            # Of packets whose stamps differ only by jitter, the one that came first is the first.
            earliest = min(packet.t for packet in ahead)
            first = next(packet for packet in ahead if packet.t <= earliest + self._jitter_s(packet))
            has_waited = sum(packet.duration_s for packet in ahead) >= self._settings.reorder_s - _ROUNDING_S
            is_small_jump = self._lead_s(first) <= self._settings.confirm_jump_s
            if final or (has_waited and is_small_jump) or confirms_jump(ahead, self._settings):
                return first
        behind = [packet for packet in self._held if self._lead_s(packet) < 0]
        return behind[0] if may_step and behind and confirms_jump(behind, self._settings) else None

    def _jitter_s(self, packet: Data) -> float:
        return min(self._settings.tolerance_s, packet.duration_s * _JITTER_PACKETS)
