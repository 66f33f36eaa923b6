"""One signal's place on the timeline: puts its packets in order, on a grid, and finds the holes."""

import math
from collections.abc import Iterable, Iterator, Sequence

import msgspec
import numpy as np

from ultradian.stream.codec import Array
from ultradian.stream.events import (
    AccelBlock,
    CountEpoch,
    EegBlock,
    Event,
    Hole,
    Notice,
    StageEpoch,
    dropped,
    first_sample_at,
)
from ultradian.stream.packets import Counts, Data, Layout, Samples, Scored
from ultradian.stream.timing.epoch_history import MISSING, UNKNOWN, EpochHistory, value_code
from ultradian.stream.timing.misfits import Misfits, confirms_jump
from ultradian.stream.timing.rates import RateCheck
from ultradian.stream.timing.repeats import fingerprint, not_covered
from ultradian.stream.timing.sample_history import SampleHistory
from ultradian.stream.timing.settings import TimingSettings

_EPOCH_TICK_HZ = 1e6  # epochs have no sample rate, so their grid counts microseconds
_REMEMBERED_PACKETS = 1024
LONGEST_EPOCH_S = 30.0
_SHORTEST_FILLER_S = 1.0  # bounds the work that one gap can cause
_CLOCK_FOLLOW_S = 10.0  # time constant with which the expected stamp follows a drifting clock
CLOCK_ERROR = 5e-4  # how far a device's rate may be off within one long packet
_SKEW_STEP_S = 0.5  # the times of updates follow a drifting clock in steps of this size
_LONGEST_WAIT_S = 60.0  # of on-time data, after which packets that are ahead of them are strays
_IN_STEP_S = 1.0  # a stamp this close to its expected time of arrival is in step with the service's clock
_LEAST_PACED_S = 3.0  # stamps that were in step for this long...
_LEAST_JUMP_S = 30.0  # ...and then jump ahead by more than this show a clock step
_REMEMBERED_SKEWS = 64
_REMEMBERED_HOLES = 1024
_REMEMBERED_STEPS = 16
_REMEMBERED_CLOCKS = 4
_BLOCK_VALUES = 1 << 18  # a longer packet is handed on in pieces, so that its reader can take turns with others
_BLOCK_S = 3600.0


class Track(msgspec.Struct):
    """One signal in a session. Its position is a count of ticks: samples, or microseconds for stages and counts.

    A packet whose stamp fits that position is used at once. Any other is held until later packets show whether it
    came early, follows a hole, has a wild stamp, or is the first after a step of the sender's clock.
    """

    signal: str
    origin_s: float  # session time of tick 0
    first_stamp: float  # the Unix time that the session gives tick 0
    base: float  # the stamp that the sender's present clock would give tick 0
    layout: Layout | None  # None for stages and counts
    stage_epoch_s: float
    ticks: int = 0
    packets: int = 0  # how many have followed on time
    last_duration_s: float = 0.0  # of the last packet of samples, or the last epoch
    held: list[Data] = []  # packets that do not fit yet, in order of arrival
    waited_s: float = 0.0  # how much on-time data has passed them
    seen: Array = msgspec.field(default_factory=lambda: np.zeros(_REMEMBERED_PACKETS, np.int64))
    arrivals: int = 0  # how many fingerprints have gone into the ring `seen`
    newest_stamp: float = math.inf  # none that is remembered is later
    holes: list[tuple[float, float]] = []  # as stamps
    rate_check: RateCheck = msgspec.field(default_factory=RateCheck)
    ahead_of_wall_s: float = 0.0  # how far the stamps are ahead of the service's clock
    paced_s: float = 0.0  # how long the stamps have kept in step with the service's clock
    stepped_to: float | None = None  # the stamp at which they last jumped ahead of it
    skews: list[tuple[float, float]] = []  # (session time, seconds that the stamps lead the grid after it)
    steps: list[tuple[float, float]] = []  # (session time, seconds by which the sender's clock stepped)
    histories: list[SampleHistory] = []  # one for each setting of the clock, the present one last
    epochs: EpochHistory = msgspec.field(default_factory=EpochHistory)

    def __post_init__(self) -> None:
        # A track may have been saved without a history. Then its past is known to exist, but not what it was.
        if self.layout and not self.histories:
            self.histories = [SampleHistory(self.base, self.base + self.ticks / self.tick_hz)]
        if not self.layout and self.ticks and not len(self.epochs.changes):
            self.epochs.add(self.origin_s, UNKNOWN)
            for start, end in self.holes:
                self.epochs.add(self.origin_s + start - self.base, MISSING)
                self.epochs.add(self.origin_s + end - self.base, UNKNOWN)

    @property
    def tick_hz(self) -> float:
        return self.layout.rate_hz if self.layout else _EPOCH_TICK_HZ

    @property
    def position_s(self) -> float:
        return round(self.origin_s + self.ticks / self.tick_hz, 6)

    def lead_s(self, packet: Data) -> float:
        """How far after its expected stamp the packet begins."""
        return packet.t - self.base - self.ticks / self.tick_hz

    def skew_at(self, t: float) -> float:
        """How far the sender's clock had drifted or stepped from the grid, at the session time `t`."""
        for since, skew in reversed(self.skews):
            if t > since:
                return skew
        return self.skews[0][1] if self.skews else 0.0

    def has_seen(self, packet: Data) -> bool:
        """Whether this very packet is among the latest that were pushed."""
        return packet.t <= self.newest_stamp and fingerprint(packet) in self.seen

    def _remember(self, packet: Data) -> None:
        self.newest_stamp = max(self.newest_stamp, packet.t) if self.arrivals else packet.t
        self.seen[self.arrivals % len(self.seen)] = fingerprint(packet)
        self.arrivals += 1

    def _drop(self, packets: Sequence[Data], reason: str) -> Iterator[Event]:
        for packet in packets:
            self.seen[self.seen == fingerprint(packet)] = 0  # it may come again when it fits
            yield dropped(packet, reason)

    def note_arrival(self, packet: Data, received: float) -> None:
        """Stamps alone cannot tell a clock that jumps ahead from lost data. This only names a gap's cause."""
        change_s = packet.t + packet.duration_s - received - self.ahead_of_wall_s
        if abs(change_s) < _IN_STEP_S:
            self.paced_s += packet.duration_s
            return
        if change_s > _LEAST_JUMP_S and self.paced_s >= _LEAST_PACED_S:
            self.stepped_to = packet.t
        self.ahead_of_wall_s += change_s
        self.paced_s = 0.0

    def _report_rate(self, packet: Samples, was_wrong: float | None) -> Iterator[Event]:
        """Say when the stated rate turns out wrong or right again, and drop the packets meanwhile."""
        check = self.rate_check
        if check.wrong_by and not was_wrong:
            said_hz = packet.layout.rate_hz
            message = (
                f"The sender says {said_hz:g} Hz, but about {said_hz * check.wrong_by:.0f} samples come each second. "
                f"Nothing is analysed until that is put right, there or with {self.signal}.rate_hz."
            )
            yield Notice(self.position_s, "wrong_rate", message)
        elif was_wrong and not check.wrong_by:
            yield Notice(self.position_s, "ok", "The rate is right again.")
        if check.wrong_by:
            yield from self._drop([*self.held, packet], "wrong_rate")
            self.held = []

    def push(self, packet: Data, settings: TimingSettings, may_step: bool = True) -> Iterator[Event]:
        """Take a packet that is new. Packets with past stamps are a clock step, if `may_step` and there are enough."""
        self._remember(packet)
        was_wrong = self.rate_check.wrong_by
        if isinstance(packet, Samples):
            self.rate_check.add(packet)
        return self._hold_or_follow(packet, was_wrong, settings, may_step)

    def push_next(self, packet: Samples, settings: TimingSettings) -> Iterable[Event]:
        """`push` for samples that are on time while none are held. Nearly all are, so this takes the short way."""
        self._remember(packet)
        check = self.rate_check
        was_wrong = check.wrong_by
        check.add(packet)
        duration_s = packet.duration_s
        is_one_block = packet.values.size <= _BLOCK_VALUES and duration_s <= _BLOCK_S
        if was_wrong or check.wrong_by or check.in_doubt or not is_one_block or packet.layout != self.layout:
            return self._hold_or_follow(packet, was_wrong, settings, may_step=True)
        self._follow_drift(packet, duration_s)
        self._note_duration(duration_s)
        return (self._block(packet.t, packet.layout, packet.values),)

    def _hold_or_follow(
        self, packet: Data, was_wrong: float | None, settings: TimingSettings, may_step: bool
    ) -> Iterator[Event]:
        """`was_wrong` is the rate check's verdict before it saw this packet."""
        if isinstance(packet, Samples):
            if was_wrong or self.rate_check.wrong_by:
                yield from self._report_rate(packet, was_wrong)
            if self.rate_check.wrong_by:
                return
        on_time = self.is_on_time(packet, settings)
        if on_time and not self.held and not self.rate_check.in_doubt:
            yield from self._follow(packet)
            return
        self.held.append(packet)
        if not self.rate_check.in_doubt or len(self.held) > _REMEMBERED_PACKETS:
            yield from self.drain(settings, may_step=may_step)

    def drain(self, settings: TimingSettings, final: bool = False, may_step: bool = True) -> Iterator[Event]:
        """Use the held packets that can be placed. With `final`, wait for nothing more."""
        while self.held:
            misfits = Misfits(self.held, self.lead_s, settings)
            if self.layout and misfits.has_stepped_a_little(self.layout.rate_hz):
                if not (final or confirms_jump(self.held, settings)):
                    break
                yield from self.adopt_clock(self.held[0], self.position_s)
            index = next((i for i, held in enumerate(self.held) if self.is_on_time(held, settings)), None)
            if index is not None:
                yield from self._use_held(index, settings)
            elif misfits.has_one_bad_stamp():
                yield from self._place(self.held.pop(0))
            else:
                resumed = misfits.resumption(final, may_step)
                if resumed is None:
                    break
                yield from self._resume(resumed, settings)
        if final or self.waited_s > _LONGEST_WAIT_S:
            yield from self._drop(self.held, "stray")
            self.held = []
        if not self.held:
            self.waited_s = 0.0

    def adopt_clock(self, packet: Data, at_s: float) -> Iterator[Event]:
        """The sender's clock has stepped: go on with `packet` at the session time `at_s`."""
        self.holes = []
        self.seen[:] = 0
        # One missing sample keeps every window and filter from joining the two sides.
        least_s = 1 / self.tick_hz if self.layout and self.ticks else 0.0
        length_s = max(at_s - self.position_s, least_s)
        step = (self.position_s + length_s, self.lead_s(packet) - length_s)
        self.steps = [*self.steps[1 - _REMEMBERED_STEPS :], step]
        if self.layout:
            self.histories = [*self.histories[1 - _REMEMBERED_CLOCKS :], SampleHistory(packet.t, packet.t)]
        yield from self._skip(length_s, packet, "clock")

    def tolerance_s(self, packet: Data, settings: TimingSettings) -> float:
        """How far from its expected stamp the packet may begin, and still be on time."""
        if self.layout:
            return settings.tolerance_s + CLOCK_ERROR * self.last_duration_s
        # Scorers and marker streams stamp an epoch loosely.
        return max(settings.tolerance_s, min(packet.duration_s, self.last_duration_s, LONGEST_EPOCH_S) / 4)

    def is_on_time(self, packet: Data, settings: TimingSettings) -> bool:
        return abs(self.lead_s(packet)) <= self.tolerance_s(packet, settings)

    def _use_held(self, index: int, settings: TimingSettings) -> Iterator[Event]:
        """Use the held packet that is on time. Those that came before it wait on, if they are a little ahead."""
        packet = self.held[index]
        later = self.held[index + 1 :]
        waiting = []
        strays = []
        for earlier in self.held[:index]:
            if 0 < self.lead_s(earlier) <= settings.confirm_jump_s:
                waiting.append(earlier)
            else:
                strays.append(earlier)
        yield from self._drop(strays, "stray")
        self.held = waiting + later
        self.waited_s += packet.duration_s if waiting else 0.0
        yield from self._follow(packet)
        overtaken = self.held
        self.held = []
        for other in overtaken:
            rest = not_covered(other, packet, self.tolerance_s(other, settings))
            if rest:
                self.held.append(rest)
            else:
                yield dropped(other, "duplicate")

    def _follow(self, packet: Data) -> Iterator[Event]:
        """Use an on-time packet."""
        self._follow_drift(packet, packet.duration_s)
        return self._place(packet)

    def _follow_drift(self, packet: Data, duration_s: float) -> None:
        """Move the expected stamps a little towards the packet's own."""
        self.packets += 1
        gain = min(0.5, max(1 / self.packets, duration_s / _CLOCK_FOLLOW_S))
        self._set_base(self.base + gain * self.lead_s(packet))

    def _resume(self, packet: Data, settings: TimingSettings) -> Iterator[Event]:
        """Go on with `packet`: after a clock step if it is in the past, and otherwise after a hole."""
        lead_s = self.lead_s(packet)
        if lead_s < 0:
            yield from self.adopt_clock(packet, self.position_s)
            return
        if self.layout:
            self.holes.append((packet.t - lead_s, packet.t))
            if len(self.holes) > _REMEMBERED_HOLES:
                older_half = self.holes[: _REMEMBERED_HOLES // 2]
                shortest = min(older_half, key=lambda hole: hole[1] - hole[0])
                self.holes.remove(shortest)
        else:
            whole_s = round(lead_s / self.last_duration_s) * self.last_duration_s
            lead_s = whole_s if abs(lead_s - whole_s) <= self.tolerance_s(packet, settings) else lead_s
        yield from self._skip(lead_s, packet, "clock" if packet.t == self.stepped_to else "missing")

    def _skip(self, length_s: float, packet: Data, cause: str) -> Iterator[Event]:
        """Leave a hole, after which `packet` is the one expected."""
        start_s = self.position_s
        start_ticks = self.ticks
        if self.layout:
            self.histories[-1].interrupt()
        if isinstance(packet, Samples) and packet.layout != self.layout:
            grid_s = self.ticks / self.tick_hz + length_s
            self.layout = packet.layout
            cause = "restart"
            self.ticks = first_sample_at(grid_s, self.tick_hz)
        else:
            self.ticks += round(length_s * self.tick_hz)
        self._set_base(packet.t - self.ticks / self.tick_hz)
        yield Hole(start_s, self.position_s, cause)
        if not self.layout and self.last_duration_s:
            length_s = (self.ticks - start_ticks) / self.tick_hz
            self.ticks = start_ticks
            yield from self._epochs(length_s, max(self.last_duration_s, _SHORTEST_FILLER_S), None)

    def _set_base(self, base: float) -> None:
        self.base = base
        skew = base - self.first_stamp
        # In steps, so that jitter leaves the times of updates as a clean stream has them.
        last_skew = self.skews[-1][1] if self.skews else 0.0
        if abs(skew - last_skew) > _SKEW_STEP_S:
            earlier = self.skews[1 - _REMEMBERED_SKEWS :] or [(self.origin_s, 0.0)]
            self.skews = [*earlier, (self.position_s, round(skew, 3))]

    def _place(self, packet: Data) -> Iterator[Event]:
        """Put the packet's data at the present position, whatever its stamp."""
        if isinstance(packet, Samples):
            if packet.layout != self.layout:
                yield from self._skip(0.0, packet, "restart")
            yield from self._blocks(packet)
            return
        split = not isinstance(packet, Counts) and packet.duration_s > LONGEST_EPOCH_S
        self.last_duration_s = min(self.stage_epoch_s, packet.duration_s) if split else packet.duration_s
        yield from self._epochs(packet.duration_s, self.last_duration_s, packet)

    def _blocks(self, packet: Samples) -> Iterator[Event]:
        rate_hz = packet.layout.rate_hz
        self._note_duration(packet.duration_s)
        rows, channels = packet.values.shape
        size = min(_BLOCK_VALUES // channels, int(_BLOCK_S * rate_hz))
        for row in range(0, rows, size):
            yield self._block(packet.t + row / rate_hz, packet.layout, packet.values[row : row + size])

    def _note_duration(self, duration_s: float) -> None:
        self.last_duration_s = duration_s
        history = self.histories[-1]
        if duration_s > history.longest_packet_s:
            history.longest_packet_s = duration_s

    def _block(self, stamp: float, layout: Layout, values: Array) -> Event:
        """Put these samples next on the grid."""
        self.histories[-1].add(stamp, values, layout.rate_hz)
        first = self.ticks
        self.ticks += len(values)
        block = EegBlock if self.signal == "eeg" else AccelBlock
        return block(self.origin_s, layout, first, values.T)

    def _epochs(self, length_s: float, epoch_s: float, packet: Counts | Scored | None) -> Iterator[Event]:
        """Fill `length_s` with epochs that have the packet's value, or with missing ones."""
        if length_s > 0:
            self.epochs.add(self.position_s, value_code(packet) if packet else MISSING)
        left = round(length_s * self.tick_hz)
        size = round(epoch_s * self.tick_hz)
        while left > 0:
            step = min(left, size)
            left -= step
            self.ticks += step
            if self.signal == "counts":
                yield CountEpoch(self.position_s, step / self.tick_hz, getattr(packet, "count", None))
            else:
                yield StageEpoch(self.position_s, step / self.tick_hz, getattr(packet, "stage", None))
