"""Stages and counts stamped with a time that has passed: repeats, late ones, corrections, or a clock step."""

import math
from collections.abc import Iterator, Sequence

import msgspec
from msgspec.structs import replace

from ultradian.stream.events import Admitted, Event, Rescored, dropped
from ultradian.stream.packets import Counts, Scored
from ultradian.stream.timing.epoch_history import MISSING, UNKNOWN, stage_of, value_code
from ultradian.stream.timing.settings import TimingSettings
from ultradian.stream.timing.track import LONGEST_EPOCH_S, Track

type Epoch = Counts | Scored

STEP_SLACK_S = 120.0  # how far apart two signals of one machine may show the same clock step
_MOST_HELD = 256
_EPOCHS_FOR_A_STEP = 5
_EPOCHS_FOR_A_LAST_STEP = 3  # when the session ends before there are more
_STOPPED_S = 600.0  # a sampled signal that trails the epochs by more is not running


class Overwritten(msgspec.Struct, frozen=True):
    """The value code that a stretch had, before the stage with the stamp `by` was taken for a correction of it."""

    by: float
    start_s: float
    end_s: float
    code: float


class PastEpochs(msgspec.Struct):
    """One signal's packets with past stamps since its last new epoch, with their numbers."""

    held: list[tuple[int, Epoch]] = []
    refused: list[tuple[int, Epoch]] = []  # another signal may yet show that the clock had stepped
    overwritten: list[Overwritten] = []  # by those of `refused` that were taken for corrections
    mistaken: list[Overwritten] = []  # by stages that have proved to follow a clock step, and so must be put back


def has_running_samples(track: Track | None, others: Sequence[Track]) -> bool:
    """Whether EEG or acceleration is keeping up with this track of epochs."""
    return any(other.layout and (not track or other.position_s > track.position_s - _STOPPED_S) for other in others)


class EpochScreen:
    """Stands before a track of epochs. Beside a sampled signal, they change their clock only when that signal does."""

    def __init__(self, past: PastEpochs, track: Track, others: Sequence[Track], timing: TimingSettings) -> None:
        self._past = past
        self._track = track
        self._others = others
        self._timing = timing

    def push(self, number: int, packet: Epoch, must_wait: bool) -> Iterator[Admitted | Event]:
        """With `must_wait`, a sampled signal may be about to show a clock step."""
        track = self._track
        yield from self._take_back_mistakes()
        behind_s = -track.lead_s(packet)
        tolerance_s = track.tolerance_s(packet, self._timing)
        if behind_s <= tolerance_s:
            if track.has_seen(packet):
                yield dropped(packet, "duplicate")
                return
            yield from self.refuse_held()
            self._forget_refused()
            yield Admitted(number, packet)
            if track.held == [packet] and self._is_stage_of_recorded_time(packet):
                yield from track.drain(self._timing, final=True, may_step=False)
            return
        start_s = self._place_after_step(packet)
        if start_s is not None:
            yield from self._step(start_s, number, packet)
        elif must_wait:
            yield from self._hold(number, packet)
        elif self._is_partly_new(packet, behind_s, tolerance_s):
            yield from self.refuse_held()
            old = replace(packet, duration_s=self._snapped(behind_s, tolerance_s))
            yield self._verdict(old)
            new_s = round(packet.duration_s - old.duration_s, 6)
            yield Admitted(number, replace(packet, t=packet.t + old.duration_s, duration_s=new_s))
        elif behind_s < packet.duration_s / 2 and not track.has_seen(packet):
            yield Admitted(number, packet)  # a loose stamp
        elif has_running_samples(track, self._others):
            yield from self._refuse(number, packet)
        else:
            yield from self._weigh(number, packet)

    def reconsider(self, has_stepped: bool) -> list[tuple[int, Epoch]]:
        """The packets to be pushed again, now that a sampled signal's past stamps are explained."""
        past = self._past
        again = []
        if has_stepped:
            fits = (i for i, (_, packet) in enumerate(past.refused) if self._place_after_step(packet) is not None)
            again = past.refused[next(fits, len(past.refused)) :]
            stamps = {packet.t for _, packet in again}
            past.mistaken += [stretch for stretch in past.overwritten if stretch.by in stamps]
            self._forget_refused()
        if has_stepped or has_running_samples(self._track, self._others):
            again += past.held
            past.held = []
        return again

    def finish(self) -> Iterator[Admitted | Event]:
        """Decide about the held packets, since nothing more will come."""
        held = self._past.held
        may_step = held and not has_running_samples(self._track, self._others)
        if may_step and not self._ends_at_first_epoch(held[-1][1]) and self._shows_step(_EPOCHS_FOR_A_LAST_STEP):
            yield from self._release()
        yield from self.refuse_held()

    def _forget_refused(self) -> None:
        self._past.refused = []
        self._past.overwritten = []

    def _take_back_mistakes(self) -> Iterator[Rescored]:
        while self._past.mistaken:
            stretch = self._past.mistaken.pop()
            self._track.epochs.overwrite(stretch.start_s, stretch.end_s, stretch.code)
            yield Rescored(stretch.start_s, stretch.end_s, stage_of(stretch.code))

    def _is_stage_of_recorded_time(self, packet: Epoch) -> bool:
        """A scorer may skip far ahead. If a signal has been recorded up to there, one stage is proof enough."""
        start_s = self._track.position_s + self._track.lead_s(packet)
        return isinstance(packet, Scored) and any(
            other.layout and other.position_s >= start_s for other in self._others
        )

    def _snapped(self, length_s: float, tolerance_s: float) -> float:
        """A whole number of epochs, if it is near one."""
        epoch_s = self._track.last_duration_s
        whole_s = round(length_s / epoch_s) * epoch_s
        return whole_s if abs(length_s - whole_s) <= tolerance_s else length_s

    def _is_partly_new(self, packet: Epoch, behind_s: float, tolerance_s: float) -> bool:
        """Whether this is a stage over several epochs, of which only the first have passed."""
        is_several = packet.duration_s > LONGEST_EPOCH_S or behind_s >= self._track.last_duration_s - tolerance_s
        return isinstance(packet, Scored) and is_several and packet.duration_s - behind_s > tolerance_s

    def _place_after_step(self, packet: Epoch) -> float | None:
        """The session time of a packet that fits a step of another signal's clock, which this one has yet to make."""
        track = self._track
        slack_s = STEP_SLACK_S + track.last_duration_s
        tolerance_s = track.tolerance_s(packet, self._timing)
        for other in self._others:
            for at_s, shift_s in other.steps:
                is_made = any(
                    abs(at_s - own_at_s) <= slack_s and abs(shift_s - own_shift_s) <= tolerance_s
                    for own_at_s, own_shift_s in track.steps
                )
                lead_s = track.lead_s(packet) - shift_s
                start_s = track.position_s + self._snapped(lead_s, tolerance_s)
                fits = lead_s >= -tolerance_s and at_s - packet.duration_s - tolerance_s <= start_s
                is_due = abs(track.position_s - at_s) <= slack_s and start_s <= other.position_s + slack_s
                if fits and not is_made and (is_due or start_s <= at_s + slack_s):
                    return start_s
        return None

    def _step(self, start_s: float, number: int, packet: Epoch) -> Iterator[Admitted | Event]:
        """Follow another signal's clock step, and go on with `packet` at the session time `start_s`."""
        yield from self.refuse_held()
        self._forget_refused()
        yield from self._track.drain(self._timing, final=True, may_step=False)
        yield from self._track.adopt_clock(packet, start_s)
        yield Admitted(number, packet)

    def _reason(self, packet: Epoch) -> str:
        """Why a past epoch is not used: it is a "duplicate", "late" for its gap, or in "conflict" with a value."""
        track = self._track
        margin_s = min(track.tolerance_s(packet, self._timing), packet.duration_s / 4)
        start_s = track.position_s + track.lead_s(packet)
        # After a clock step, a stamp may mean either clock.
        shifts_s = [sum(shift_s for _, shift_s in track.steps[i:]) for i in range(len(track.steps), -1, -1)]
        reasons = []
        for begin_s in (start_s + shift_s for shift_s in shifts_s):
            codes = track.epochs.codes(begin_s + margin_s, begin_s + packet.duration_s - margin_s)
            if UNKNOWN in codes and track.has_seen(packet):
                return "duplicate"
            has_stage = isinstance(packet, Scored) and track.epochs.code_at(begin_s + margin_s) != MISSING
            if (begin_s + margin_s < track.origin_s and not has_stage) or MISSING in codes:
                reasons.append("late")
            elif codes <= {value_code(packet)}:
                return "duplicate"
            else:
                reasons.append("conflict")
        return reasons[0]

    def _verdict(self, packet: Epoch) -> Event:
        """A past stage that says something new is a correction. Any other past epoch is dropped."""
        reason = self._reason(packet)
        start_s = self._past_place_s(packet) if isinstance(packet, Scored) and reason != "duplicate" else None
        if start_s is None:
            return dropped(packet, reason)
        assert isinstance(packet, Scored)
        end_s = min(round(start_s + packet.duration_s, 6), self._track.position_s)
        earlier = self._track.epochs.overwrite(start_s, end_s, value_code(packet))
        self._past.overwritten += [Overwritten(packet.t, *stretch) for stretch in earlier]
        del self._past.overwritten[:-_MOST_HELD]
        return Rescored(start_s, end_s, packet.stage, packet if reason == "late" else None)

    def _past_place_s(self, packet: Epoch) -> float | None:
        """Where a past stage begins, by the latest clock that fits. None if that is at no epoch of the session."""
        track = self._track
        tolerance_s = track.tolerance_s(packet, self._timing)
        session_start_s = min(other.origin_s for other in (track, *self._others))
        lead_s = track.lead_s(packet)
        until_s = track.position_s
        for since_s, shift_s in [*reversed(track.steps), (session_start_s, 0.0)]:
            if since_s - tolerance_s <= track.position_s + lead_s < until_s - tolerance_s:
                for epoch_s in (track.last_duration_s, track.stage_epoch_s):
                    off_grid_s = math.remainder(lead_s, epoch_s)
                    if abs(off_grid_s) <= tolerance_s:
                        return round(track.position_s + lead_s - off_grid_s, 6)
            lead_s += shift_s
            until_s = since_s
        return None

    def _weigh(self, number: int, packet: Epoch) -> Iterator[Admitted | Event]:
        """With no sampled signal to go by, hold what speaks for a clock step until there is enough of it."""
        past = self._past
        if past.held and packet.t <= past.held[-1][1].t:
            if any(packet == held for _, held in past.held):
                yield dropped(packet, "duplicate")
                return
            yield from self.refuse_held()
        vote = self._vote(packet)
        is_quiet = isinstance(packet, Counts) and not packet.count and self._reason(packet) == "duplicate"
        if vote <= 0 and not is_quiet and not self._shows_step(1):
            yield from self.refuse_held()
            yield from self._refuse(number, packet)
            return
        yield from self._hold(number, packet)
        if vote > 0 and self._shows_step(_EPOCHS_FOR_A_STEP):
            yield from self._release()

    def _vote(self, packet: Epoch) -> int:
        """1 if the packet speaks for a clock step, -1 if against. Scorers change their minds, but counters do not."""
        track = self._track
        lead_s = track.lead_s(packet)
        tolerance_s = track.tolerance_s(packet, self._timing)
        if track.position_s + lead_s + tolerance_s < track.origin_s:
            return 1
        reason = self._reason(packet)
        if isinstance(packet, Counts):
            if reason == "conflict":
                return 1
            return -1 if packet.count else 0  # zeros agree by chance
        is_off_grid = abs(math.remainder(lead_s, track.last_duration_s)) > tolerance_s
        return 1 if is_off_grid and reason != "late" else 0

    def _shows_step(self, votes: int) -> bool:
        return sum(self._vote(packet) for _, packet in self._past.held) >= votes

    def _ends_at_first_epoch(self, packet: Epoch) -> bool:
        end_s = self._track.position_s + self._track.lead_s(packet) + packet.duration_s
        return abs(end_s - self._track.origin_s) <= self._track.tolerance_s(packet, self._timing)

    def _release(self) -> Iterator[Admitted]:
        """The track takes them for a clock step."""
        held = self._past.held
        self._past.held = []
        self._forget_refused()
        for number, packet in held:
            yield Admitted(number, packet)

    def _hold(self, number: int, packet: Epoch) -> Iterator[Event]:
        self._past.held.append((number, packet))
        if len(self._past.held) > _MOST_HELD:
            yield from self.refuse_held()

    def refuse_held(self) -> Iterator[Event]:
        held = self._past.held
        self._past.held = []
        for number, packet in held:
            yield from self._refuse(number, packet)

    def _refuse(self, number: int, packet: Epoch) -> Iterator[Event]:
        """Do not use the packet as a new epoch, but keep it in case another signal shows a clock step later."""
        self._past.refused = [*self._past.refused[1 - _MOST_HELD :], (number, packet)]
        yield self._verdict(packet)
