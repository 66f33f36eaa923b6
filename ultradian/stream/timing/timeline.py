"""The one place that decides what time it is: sessions, and a track for each signal in them."""

from collections.abc import Iterator, Mapping
from typing import Any

import msgspec
from msgspec.structs import replace

from ultradian.errors import InputError
from ultradian.stream.events import Admitted, Closed, Event, Notice, Opened, dropped
from ultradian.stream.packets import MAX_RATE_HZ, MAX_VALUES_PER_S, Counts, Data, End, Packet, Samples, Scored
from ultradian.stream.timing.epoch_screen import STEP_SLACK_S, EpochScreen, PastEpochs, has_running_samples
from ultradian.stream.timing.misfits import confirms_jump
from ultradian.stream.timing.rates import ESTIMATE_S, estimate_rate
from ultradian.stream.timing.repeats import fingerprint
from ultradian.stream.timing.sample_screen import Run, SampleScreen
from ultradian.stream.timing.settings import TimingSettings
from ultradian.stream.timing.track import Track

_MOST_UNRATED = 10_000
_MOST_STRAYS = 10_000


class Strays(msgspec.Struct):
    """One signal's packets from far outside the session, held until it is clear what they mean."""

    packets: list[tuple[int, Data]] = []
    contested: bool = False  # another signal has gone on in the session meanwhile
    joins_at_s: float | None = None  # where the session stood when they began, if they were held up on their way


class TimelineState(msgspec.Struct):
    """The open session, with each table by signal. Held packets keep their numbers in the journal beside them."""

    start: float | None = None  # Unix time, or None between sessions
    tracks: dict[str, Track] = {}
    strays: dict[str, Strays] = {}
    unrated: dict[str, list[tuple[int, Samples]]] = {}  # held until their rate has been estimated
    rates_hz: dict[str, float] = {}  # the estimates
    past_samples: dict[str, Run] = {}
    past_epochs: dict[str, PastEpochs] = {}


class Timeline:
    """Turns packets into `(signal, event)` pairs. The result depends on the packets and their order alone."""

    def __init__(
        self, timing: TimingSettings, session_gap_s: float, stage_epoch_s: float, slowest_hz: Mapping[str, float]
    ) -> None:
        self._slowest_hz = slowest_hz
        self._timing = timing
        self._session_gap_s = session_gap_s
        self._stage_epoch_s = stage_epoch_s
        self.state = TimelineState()

    def push(self, packet: Packet, number: int = 0, received: float | None = None) -> Iterator[tuple[str, Event]]:
        """Take a packet. `number` is its number in the journal, and `received` the Unix time of its arrival."""
        if isinstance(packet, End):
            for name in list(self.state.unrated):
                if name in self.state.unrated:  # unless another signal's packets have just ended the session
                    yield from self._release_unrated(name)
            yield from self._settle_past()
            yield from self._close()
            return
        if isinstance(packet, Samples) and not packet.layout.rate_hz:
            yield from self._without_rate(packet, number)
            return
        state = self.state
        signal = packet.signal
        if state.start is None:
            state.start = packet.t
            yield signal, Opened(packet.t, number)
        track = state.tracks.get(signal)
        if track is None:
            yield from self._admit(packet, number, received)
        elif isinstance(packet, Samples):
            if not self._is_plainly_next(track, packet):
                yield from self._push_samples(track, packet, number, received)
            elif state.strays:
                yield from self._use(track, packet, received)
            else:
                if received is not None:
                    track.note_arrival(packet, received)
                for event in track.push_next(packet, self._timing):
                    yield signal, event
        elif self._is_far(packet) and packet.t < min(state.start, track.base) - self._session_gap_s:
            yield from self._hold_stray(packet, number)
        else:
            steps = track.steps
            screened = self._epoch_screen(signal).push(number, packet, self._may_be_stepping())
            yield from self._pass_on(signal, screened, received)
            if track.steps is not steps:
                yield from self._reconsider_epochs(has_stepped=True)

    def resume(self, start: float, first: Data) -> None:
        """Go on with a session that began at `start`, of which the packets before `first` are gone."""
        self.state.start = start
        has_rate = not isinstance(first, Samples) or first.layout.rate_hz
        if has_rate and first.t - start > self._session_gap_s:
            self._add_track(first, first.t - start)

    def _is_plainly_next(self, track: Track, packet: Samples) -> bool:
        """The usual case, in which there is nothing for a screen to do."""
        run = self.state.past_samples.get(packet.signal)
        if run and (run.held or run.is_new or track.position_s < run.wary_until_s):
            return False
        if track.held:
            return False
        for past in self.state.past_epochs.values():
            if past.held:
                return False
        return track.is_on_time(packet, self._timing) and not track.has_seen(packet)

    def _held_epochs(self) -> Iterator[list[tuple[int, Counts | Scored]]]:
        return (past.held for past in self.state.past_epochs.values())

    def _sample_screen(self, signal: str) -> SampleScreen:
        return SampleScreen(self.state.past_samples.setdefault(signal, Run()), self.state.tracks[signal], self._timing)

    def _epoch_screen(self, signal: str) -> EpochScreen:
        past = self.state.past_epochs.setdefault(signal, PastEpochs())
        return EpochScreen(past, self.state.tracks[signal], self._others(signal), self._timing)

    def _others(self, signal: str) -> list[Track]:
        return [track for name, track in self.state.tracks.items() if name != signal]

    def _may_be_stepping(self) -> bool:
        """Whether a sampled signal has sent past stamps that are not yet explained."""
        return any(run.is_undecided or run.is_new for run in self.state.past_samples.values())

    def _push_samples(
        self, track: Track, packet: Samples, number: int, received: float | None
    ) -> Iterator[tuple[str, Event]]:
        """Screen samples that are not plainly next. What that shows may also explain held epochs."""
        state = self.state
        ticks = track.ticks
        steps = track.steps
        screen = self._sample_screen(packet.signal)
        yield from self._pass_on(packet.signal, screen.push(number, packet, self.latest_s()), received)
        if self.state is not state:
            return  # a new session has begun
        if track.ticks != ticks:
            yield from ((packet.signal, event) for event in screen.live_data_went_on())
        if track.steps is not steps or not self._may_be_stepping():
            yield from self._reconsider_epochs(has_stepped=track.steps is not steps)

    def _reconsider_epochs(self, has_stepped: bool) -> Iterator[tuple[str, Event]]:
        for signal in list(self.state.past_epochs):
            if signal in self.state.tracks:
                for number, packet in self._epoch_screen(signal).reconsider(has_stepped):
                    yield from self.push(packet, number)

    def _settle_past(self) -> Iterator[tuple[str, Event]]:
        """Decide about all packets with past stamps, since the session is to end."""
        for signal in list(self.state.past_samples):
            if signal in self.state.tracks:
                yield from self._pass_on(signal, self._sample_screen(signal).finish())
        for run in self.state.past_samples.values():
            run.is_new = False
        yield from self._reconsider_epochs(has_stepped=True)
        for signal in list(self.state.past_epochs):
            if signal in self.state.tracks:
                yield from self._pass_on(signal, self._epoch_screen(signal).finish())

    def _pass_on(
        self, signal: str, screened: Iterator[Admitted | Event], received: float | None = None
    ) -> Iterator[tuple[str, Event]]:
        """Use the packets that a screen admits, and hand on its other events."""
        for item in screened:
            if isinstance(item, Admitted):
                yield from self._admit(item.packet, item.number, received)
            else:
                yield signal, item

    def _admit(self, packet: Data, number: int, received: float | None) -> Iterator[tuple[str, Event]]:
        if self._is_far(packet):
            yield from self._hold_stray(packet, number)
        else:
            track = self.state.tracks.get(packet.signal) or self._add_track(packet, self._first_place_s(packet))
            yield from self._use(track, packet, received)

    def _first_place_s(self, packet: Data) -> float:
        """Epochs that begin after a sampled signal's clock has stepped back may be stamped by its new clock."""
        assert self.state.start is not None
        place_s = packet.t - self.state.start
        if isinstance(packet, Samples):
            return place_s
        for other in self.state.tracks.values():
            if not (other.layout and other.steps):
                continue
            step_at_s, shift_s = other.steps[-1]
            if shift_s < 0:
                stepped_s = other.origin_s + packet.t - other.base
                is_present = abs(stepped_s - other.position_s) <= min(STEP_SLACK_S, abs(place_s - other.position_s))
                if stepped_s >= step_at_s - packet.duration_s and (is_present or place_s < -STEP_SLACK_S):
                    return stepped_s
        return place_s

    def _use(self, track: Track, packet: Data, received: float | None) -> Iterator[tuple[str, Event]]:
        state = self.state
        signal = track.signal
        if received is not None:
            track.note_arrival(packet, received)
        if state.strays:
            yield from self._drop_strays(signal)
            for others in state.strays.values():
                others.contested = True
        for event in track.push(packet, self._timing, self._may_step(track)):
            yield signal, event

    def _may_step(self, track: Track) -> bool:
        """Stages and counts cannot change their clock alone while a sampled signal is running."""
        return bool(track.layout) or not has_running_samples(track, self._others(track.signal))

    def unix_time(self, signal: str, t: float) -> float:
        """What the sender's clock said at the session time `t`."""
        assert self.state.start is not None
        track = self.state.tracks.get(signal)
        return self.state.start + t + (track.skew_at(t) if track else 0.0)

    def check_rate(self, signal: str, rate_hz: float) -> None:
        if rate_hz <= self._slowest_hz[signal]:
            raise InputError(
                f"a rate of {rate_hz:g} Hz is too low for {signal}, "
                f"which needs more than {self._slowest_hz[signal]:g} Hz."
            )

    def _without_rate(self, packet: Samples, number: int) -> Iterator[tuple[str, Event]]:
        """Hold packets that state no rate, until there are enough to estimate it."""
        rate_hz = self.state.rates_hz.get(packet.signal)
        if rate_hz:
            yield from self.push(replace(packet, layout=replace(packet.layout, rate_hz=rate_hz)), number)
            return
        held = self.state.unrated.setdefault(packet.signal, [])
        held.append((number, packet))
        _, first = held[0]
        if abs(packet.t - first.t) >= ESTIMATE_S or len(held) > _MOST_UNRATED:
            yield from self._release_unrated(packet.signal)

    def _release_unrated(self, signal: str) -> Iterator[tuple[str, Event]]:
        held = self.state.unrated.pop(signal)
        packets = [packet for _, packet in held]
        rate_hz = estimate_rate(packets) or 0.0
        channels = packets[0].values.shape[1]
        if not self._slowest_hz[signal] < rate_hz <= min(MAX_RATE_HZ, MAX_VALUES_PER_S / channels):
            yield from ((signal, dropped(packet, "wrong_rate")) for packet in packets)
            return
        for number, packet in held:
            self.state.rates_hz[signal] = rate_hz
            yield from self._without_rate(packet, number)
        track = self.state.tracks.get(signal)
        if track:
            message = f"The sender gives no rate. By its stamps, it is {rate_hz:g} Hz."
            yield signal, Notice(track.position_s, "estimated_rate", message)

    def latest_s(self) -> float:
        """The session time that the furthest signal has reached."""
        return max((track.position_s for track in self.state.tracks.values()), default=0.0)

    def _is_far(self, packet: Data) -> bool:
        """Whether the packet is more than `session_gap` behind its own signal, or ahead of every signal."""
        assert self.state.start is not None
        track = self.state.tracks.get(packet.signal)
        expected_s = track.position_s if track else 0.0
        lead_s = track.lead_s(packet) if track else packet.t - self.state.start
        if abs(lead_s) <= self._session_gap_s:
            return False
        return lead_s < 0 or expected_s + lead_s > self.latest_s() + self._session_gap_s

    def _add_track(self, packet: Data, origin_s: float) -> Track:
        assert self.state.start is not None
        origin_s = round(origin_s, 6)
        stamp = self.state.start + origin_s
        layout = packet.layout if isinstance(packet, Samples) else None
        track = Track(packet.signal, origin_s, stamp, stamp, layout, self._stage_epoch_s)
        self.state.tracks[packet.signal] = track
        return track

    def _drop_strays(self, signal: str) -> Iterator[tuple[str, Event]]:
        if signal in self.state.strays:
            for _, packet in self.state.strays.pop(signal).packets:
                yield signal, dropped(packet, "stray")

    def _hold_stray(self, packet: Data, number: int) -> Iterator[tuple[str, Event]]:
        """Hold a packet from far outside the session, until enough of them show that the clock has jumped."""
        state = self.state
        signal = packet.signal
        if signal in state.strays:
            previous = state.strays[signal].packets[-1][1]
            if fingerprint(previous) == fingerprint(packet):
                yield signal, dropped(packet, "duplicate")
                return
            if abs(previous.t - packet.t) > self._session_gap_s or len(state.strays[signal].packets) >= _MOST_STRAYS:
                yield from self._drop_strays(signal)
        if signal not in state.strays:
            state.strays[signal] = self._new_strays(signal)
        strays = state.strays[signal]
        strays.packets.append((number, packet))
        if not strays.contested and self._is_past_epoch_beside_samples(packet):
            return
        if not confirms_jump([held for _, held in strays.packets], self._timing):
            return
        if strays.contested:
            yield from self._join_session(signal)
        else:
            yield from self._start_new_session(packet)

    def _join_session(self, signal: str) -> Iterator[tuple[str, Event]]:
        """Only this sender's clock is off. Its strays join the session where the other signals now stand."""
        strays = self.state.strays.pop(signal)
        _, first = strays.packets[0]
        now_s = self.latest_s() if strays.joins_at_s is None else strays.joins_at_s
        track = self.state.tracks.get(signal) or self._add_track(first, now_s)
        yield from ((signal, event) for event in track.drain(self._timing, final=True))
        yield from ((signal, event) for event in track.adopt_clock(first, now_s))
        for number, packet in strays.packets:
            yield from self.push(packet, number)

    def _start_new_session(self, stray: Data) -> Iterator[tuple[str, Event]]:
        """No signal has gone on in the session. A new one begins with all that is held from around `stray`."""
        moved: list[tuple[int, Data]] = []
        for signal, strays in list(self.state.strays.items()):
            _, first = strays.packets[0]
            if signal == stray.signal or abs(first.t - stray.t) <= self._session_gap_s:
                moved += self.state.strays.pop(signal).packets
        moved += self._take_past_near(stray)
        yield from self._close()
        for number, packet in sorted(moved, key=_by_time):
            yield from self.push(packet, number)

    def _new_strays(self, signal: str) -> Strays:
        """Other signals may have gone on while a screen held these packets."""
        run = self.state.past_samples.get(signal)
        if run and run.is_new and self.latest_s() - run.began_at_s > max(run.unbroken_s / 2, self._timing.reorder_s):
            return Strays(contested=True, joins_at_s=run.began_at_s)
        return Strays()

    def _is_past_epoch_beside_samples(self, packet: Data) -> bool:
        """Such epochs never end the session by themselves."""
        assert self.state.start is not None
        if isinstance(packet, Samples) or packet.t > self.state.start:
            return False
        return has_running_samples(self.state.tracks.get(packet.signal), self._others(packet.signal))

    def _take_past_near(self, first: Data) -> list[tuple[int, Data]]:
        """What the screens hold that belongs to the session that `first` begins."""
        taken: list[tuple[int, Data]] = []
        lists: list[list[Any]] = [run.held for run in self.state.past_samples.values()]
        lists += self._held_epochs()
        for held in lists:
            if held and self._is_far(held[0][1]) and abs(held[0][1].t - first.t) <= self._session_gap_s:
                taken += held
                held.clear()
        return taken

    def _close(self) -> Iterator[tuple[str, Event]]:
        """End the session, after using or dropping all that is held."""
        if self.state.start is None:
            return
        for signal in self.state.past_samples:
            yield from ((signal, event) for event in self._sample_screen(signal).live_data_went_on())
        for signal in self.state.past_epochs:
            yield from ((signal, event) for event in self._epoch_screen(signal).refuse_held())
        for signal, track in self.state.tracks.items():
            for event in track.drain(self._timing, final=True, may_step=self._may_step(track)):
                yield signal, event
        for signal in list(self.state.strays):
            yield from self._drop_strays(signal)
        for signal, held in self.state.unrated.items():
            yield from ((signal, dropped(packet, "wrong_rate")) for _, packet in held)
        yield "", Closed()
        self.state = TimelineState()


def _by_time(item: tuple[int, Data]) -> float:
    return item[1].t
