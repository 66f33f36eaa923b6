"""Samples stamped with a time that has passed: sent again, sent late, or new data from a clock that stepped back."""

import bisect
import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace

from ultradian.stream.codec import Array
from ultradian.stream.events import Admitted, Dropped, dropped
from ultradian.stream.packets import Samples
from ultradian.stream.timing.repeats import fingerprint
from ultradian.stream.timing.sample_history import (
    PROBE_ROWS,
    Match,
    SampleHistory,
    find_probe,
    is_flat,
    is_whole_rows,
    overlaps_by,
    shared_rows,
)
from ultradian.stream.timing.settings import TimingSettings
from ultradian.stream.timing.track import CLOCK_ERROR, Track

_BACKLOG_WAIT_S = 30.0  # for live data to go on, which shows that samples from before the first are a backlog
_LONGEST_HOLD_S = 2100.0
_MOST_HELD_VALUES = 4_000_000
_MOST_HELD_PACKETS = 20_000
_MOST_PROBES_PER_PACKET = 4
_MISSES_AFTER_A_MATCH = 3  # a resend with a few samples changed is still a resend
_WARY_S = 10.0  # after a resend, even an overlap within the tolerance is looked for
_CONTEXT_S = 1.0  # of samples on each side of a probe, in which a periodic signal shows


class Run(msgspec.Struct):
    """One signal's latest series of packets with past stamps. Live packets may come between them."""

    held: list[tuple[int, Samples]] = []  # with their numbers, until it is clear what they are
    held_s: float = 0.0
    held_values: int = 0
    front: float = math.inf  # the stamp at which the series would go on
    unbroken_s: float = 0.0  # its length since the first packet, or since the first after a jump
    checked: float = 0.0  # the probes up to this stamp have been looked for
    misses: dict[int, int] = {}  # probes not found, for each of the track's histories
    is_resend: bool = False  # a probe has shown that these samples were used before
    is_alike: bool = False  # it agrees with the past, but so would any flat or periodic signal
    is_backlog: bool = False  # it lies before the signal's first sample, and live data go on
    is_new: bool = False  # it is new data, so its packets pass
    began_at_s: float = 0.0  # the session's present when the series began
    wary_until_s: float = -math.inf  # until this session time, small overlaps are looked for

    @property
    def is_undecided(self) -> bool:
        return bool(self.held) and not self.is_resend


class _Excerpt(NamedTuple):
    """Held samples around a stamp, which falls on the row `at`. The held samples end at the row `stop`."""

    rows: Array
    at: int
    stop: int


def _end(packet: Samples) -> float:
    return packet.t + packet.duration_s


class SampleScreen:
    """Stands before a track, and admits only samples that it has not had. All state is in `run` and `track`."""

    def __init__(self, run: Run, track: Track, timing: TimingSettings) -> None:
        self._run = run
        self._track = track
        self._timing = timing

    def push(self, number: int, packet: Samples, now_s: float) -> Iterator[Admitted | Dropped]:
        """Admit, hold or drop the packet. `now_s` is the session time that the furthest signal has reached."""
        run = self._run
        is_repeat = self._track.has_seen(packet)
        if is_repeat and not (is_flat(packet.values) and self._is_behind(packet)):
            yield from self._drop_repeat(packet)
        elif not self._is_doubtful(packet):
            if run.is_undecided and not self._is_behind(run.held[0][1]) and not self._is_on_time(packet):
                yield from self._release()  # they were the first packets after a hole
            yield self._without_small_overlap(number, packet)
        elif self._is_held(packet):
            yield dropped(packet, "duplicate")
        else:
            jump_s = packet.t - run.front
            if jump_s < -2 * self._timing.reorder_s or (jump_s > 2 * self._timing.reorder_s and not run.is_undecided):
                yield from self._drop_held()
                self._start_run(packet, now_s)
            run.is_alike |= is_repeat
            yield from self._examine(number, packet)

    def live_data_went_on(self) -> Iterator[Dropped]:
        """The sender's clock has not stepped, so what is held is not new."""
        run = self._run
        if run.held and not self._histories_at(run.held[-1][1].t):
            is_more_than_a_swap = run.unbroken_s >= self._timing.reorder_s
            run.is_backlog |= is_more_than_a_swap or self._is_just_before_first(run.held[-1][1])
        yield from self._drop_held()
        run.is_new = False
        run.misses = {}

    def finish(self) -> Iterator[Admitted | Dropped]:
        """Nothing more will come to decide by."""
        run = self._run
        if not run.is_undecided or run.is_alike:
            yield from self._drop_held()
            return
        first = run.held[0][1]
        last = run.held[-1][1]
        if self._is_just_before_first(last):
            run.is_backlog = True
            yield from self._drop_held()
        elif self._is_behind(first) and self._has_probes_for(first):
            yield from self._drop_held(unproven="stray")
        else:
            yield from self._release()

    def _is_on_time(self, packet: Samples) -> bool:
        return self._track.is_on_time(packet, self._timing)

    def _is_behind(self, packet: Samples) -> bool:
        return self._track.lead_s(packet) < -self._track.tolerance_s(packet, self._timing)

    def _follows(self, packet: Samples) -> bool:
        return abs(packet.t - self._run.front) <= self._reach_s(packet)

    def _reach_s(self, packet: Samples) -> float:
        """How far apart two stamps for the same sample may be."""
        longest_s = max((history.longest_packet_s for history in self._track.histories), default=0.0)
        return 2 * self._timing.tolerance_s + CLOCK_ERROR * (packet.duration_s + longest_s)

    def _histories_at(self, stamp: float) -> list[int]:
        """Which of the track's histories cover the stamp. After a clock step, there may be several."""
        margin_s = self._timing.tolerance_s
        return [i for i, past in enumerate(self._track.histories) if past.first - margin_s <= stamp < past.end]

    def _former_histories_at(self, stamp: float) -> list[int]:
        """Those from before the latest clock step."""
        return [i for i in self._histories_at(stamp) if i < len(self._track.histories) - 1]

    def _has_probes_for(self, packet: Samples) -> bool:
        histories = (self._track.histories[i] for i in self._histories_at(packet.t))
        return any(past.has_probes_by(_end(packet)) for past in histories)

    def _is_just_before_first(self, packet: Samples) -> bool:
        return abs(_end(packet) - self._track.histories[0].first) <= self._timing.tolerance_s

    def _is_in_hole(self, packet: Samples) -> bool:
        """Whether the packet overlaps a gap that has been declared."""
        margin_s = min(self._timing.tolerance_s, packet.duration_s / 2)
        holes = self._track.holes
        before = bisect.bisect_left(holes, (_end(packet) - margin_s,))
        return before > 0 and holes[before - 1][1] > packet.t + margin_s

    def _is_doubtful(self, packet: Samples) -> bool:
        """Whether the packet's time may already have samples, by the present clock or an earlier one."""
        run = self._run
        if self._is_behind(packet) or (run.held and self._follows(packet)):
            return True
        if not self._former_histories_at(packet.t):
            return False
        return self._track.lead_s(packet) > 2 * self._timing.reorder_s

    def _is_held(self, packet: Samples) -> bool:
        if not self._run.held or packet.t > self._run.front - packet.duration_s / 2:
            return False
        return any(held.t == packet.t and fingerprint(held) == fingerprint(packet) for _, held in self._run.held)

    def _start_run(self, packet: Samples, now_s: float) -> None:
        run = self._run
        run.front = math.inf
        run.checked = packet.t
        run.misses = {}
        run.is_resend = False
        run.is_alike = False
        run.is_backlog = False
        run.is_new = False
        run.began_at_s = now_s

    def _drop_repeat(self, packet: Samples) -> Iterator[Dropped]:
        run = self._run
        if run.held and self._follows(packet):
            run.is_resend = True
            yield from self._drop_held()
            run.front = _end(packet)
            run.checked = run.front
        yield dropped(packet, "duplicate")

    def _without_small_overlap(self, number: int, packet: Samples) -> Admitted | Dropped:
        """Just after a resend, cut off first rows that repeat the last ones used, however few."""
        if self._track.position_s < self._run.wary_until_s:
            present = self._track.histories[-1]
            count = round((present.end - packet.t) * packet.layout.rate_hz)
            is_exact = is_whole_rows(present.end - packet.t, packet.layout.rate_hz)  # a few rows may agree by chance
            if is_exact and present.tail is not None and overlaps_by(present.tail, packet.values, count):
                if count >= len(packet.values):
                    return dropped(packet, "duplicate")
                packet = replace(packet, t=present.end, values=packet.values[count:])
        return Admitted(number, packet)

    def _examine(self, number: int, packet: Samples) -> Iterator[Admitted | Dropped]:
        """Hold a doubtful packet, and decide about all that are held if it gives enough evidence."""
        run = self._run
        present = self._track.histories[-1]
        was_undecided = run.is_undecided and self._follows(packet)
        is_unbroken = abs(packet.t - run.front) <= 2 * self._timing.reorder_s
        run.unbroken_s = run.unbroken_s + packet.duration_s if is_unbroken else 0.0
        run.front = max(run.front, _end(packet)) if is_unbroken else _end(packet)
        run.held.append((number, packet))
        run.held_s += packet.duration_s
        run.held_values += packet.values.size
        reach_s = self._reach_s(packet)
        new_rows = None
        if not run.is_new and _end(packet) >= present.end - reach_s:
            new_rows = self._after_tail(packet)
        if run.is_new:
            yield from self._release()
        elif new_rows is not None:
            yield from self._go_on_with(new_rows)
        elif _end(packet) > present.end + reach_s and not self._may_repeat_former_clock(packet):
            yield from self._pass_the_present()
        elif self._is_in_hole(packet) and not was_undecided:
            yield from self._drop_held()
        elif self._histories_at(packet.t) or self._histories_at(_end(packet) - reach_s):
            yield from self._compare(packet)
        elif run.is_backlog:
            yield from self._drop_held()
        elif run.unbroken_s >= _BACKLOG_WAIT_S:
            yield from self._release()
        yield from self._limit_held()

    def _may_repeat_former_clock(self, packet: Samples) -> bool:
        return any(not self._is_refuted(i) for i in self._former_histories_at(packet.t))

    def _is_refuted(self, history: int) -> bool:
        """Whether enough of a history's probes were missed to rule out a resend of it."""
        return self._run.misses.get(history, 0) >= (_MISSES_AFTER_A_MATCH if self._run.is_resend else 1)

    def _after_tail(self, packet: Samples) -> int | None:
        """How many held rows follow the last samples that the track has used, if those are among them."""
        run = self._run
        present = self._track.histories[-1]
        reach_s = self._reach_s(packet)
        if present.tail is None:
            return None
        excerpt = self._excerpt(present.end, reach_s)
        if not excerpt:
            return None
        match = shared_rows(present.tail, excerpt.rows, excerpt.at, math.ceil(reach_s * packet.layout.rate_hz))
        if not match:
            return None
        is_long = present.end - run.held[0][1].t > self._timing.reorder_s
        if not (match.is_distinct or run.is_resend or run.is_alike or is_long):
            return None  # a flat signal with a loose stamp
        return excerpt.stop - match.stop

    def _go_on_with(self, new_rows: int) -> Iterator[Admitted | Dropped]:
        """The resend has reached the present, and its last rows are new."""
        run = self._run
        fresh: deque[Admitted] = deque()
        while new_rows > 0:
            number, packet = run.held.pop()
            old_rows = max(0, len(packet.values) - new_rows)
            new_rows -= len(packet.values)
            if old_rows:
                run.held.append((number, replace(packet, values=packet.values[:old_rows])))
                packet = replace(packet, t=self._track.histories[-1].end, values=packet.values[old_rows:])
            fresh.appendleft(Admitted(number, packet))
        run.is_resend = True
        yield from self._drop_held()
        run.front = math.inf
        yield from fresh
        run.wary_until_s = self._track.position_s + _WARY_S

    def _pass_the_present(self) -> Iterator[Admitted | Dropped]:
        """The series goes beyond the track's last samples without containing them."""
        run = self._run
        leads_s = [abs(self._track.lead_s(packet)) for _, packet in run.held]
        nearest = leads_s.index(min(leads_s))
        if run.is_resend and self._is_on_time(run.held[nearest][1]):
            yield from self._drop_held(nearest)
        yield from self._release()

    def _compare(self, packet: Samples) -> Iterator[Admitted | Dropped]:
        """Look for the probes that the held samples now cover."""
        run = self._run
        reach_s = self._reach_s(packet)
        after = run.checked
        run.checked = max(after, _end(packet) - reach_s)
        for index, history in enumerate(self._track.histories):
            for stamp, match in self._probe(history, after, packet):
                if match is None:
                    run.misses[index] = run.misses.get(index, 0) + 1
                elif match.is_distinct:
                    run.is_resend = True
                    run.misses = {}
                    run.wary_until_s = self._track.position_s + _WARY_S
                    proven = stamp - reach_s - PROBE_ROWS / packet.layout.rate_hz
                    yield from self._drop_held(sum(_end(held) < proven for _, held in run.held))
                else:
                    run.is_alike = True
        candidates = self._histories_at(packet.t) or list(run.misses)
        if candidates and all(map(self._is_refuted, candidates)):
            yield from self._release()

    def _probe(self, history: SampleHistory, after: float, packet: Samples) -> Iterator[tuple[float, Match | None]]:
        """Each of the history's probes that the packet covers, with its match among the held samples or None."""
        reach_s = self._reach_s(packet)
        reach = math.ceil(reach_s * packet.layout.rate_hz)
        probes = history.probes_between(max(after, packet.t - reach_s - _CONTEXT_S), self._run.checked)
        stride = 1 + len(probes) // (_MOST_PROBES_PER_PACKET + 1)
        for stamp, wanted in probes[::stride]:
            excerpt = self._excerpt(stamp, reach_s)
            if excerpt:
                match = find_probe(excerpt.rows, wanted, excerpt.at, reach)
                is_covered = PROBE_ROWS + reach <= excerpt.at <= len(excerpt.rows) - reach + 1
                if match or is_covered:
                    yield stamp, match

    def _excerpt(self, stamp: float, reach_s: float) -> _Excerpt | None:
        """From the last held packets that follow each other. They begin no earlier than is needed for `stamp`."""
        pieces = [self._run.held[-1][1]]
        rate_hz = pieces[0].layout.rate_hz
        margin = PROBE_ROWS + math.ceil((reach_s + _CONTEXT_S) * rate_hz)
        for index in range(len(self._run.held) - 2, -1, -1):
            packet = self._run.held[index][1]
            joins = packet.layout == pieces[-1].layout and abs(_end(packet) - pieces[-1].t) <= reach_s / 2
            if not joins or pieces[-1].t < stamp - margin / rate_hz:
                break
            pieces.append(packet)
        pieces.reverse()
        piece_at_stamp = max(0, sum(piece.t < stamp for piece in pieces) - 1)
        rows_before = sum(len(piece.values) for piece in pieces[:piece_at_stamp])
        at = rows_before + round((stamp - pieces[piece_at_stamp].t) * rate_hz)
        if at <= 0:
            return None
        low = max(0, at - margin)
        parts = []
        first_row = 0
        for piece in pieces:
            parts.append(piece.values[max(0, low - first_row) : max(0, at + margin - first_row)])
            first_row += len(piece.values)
        return _Excerpt(np.concatenate(parts), at - low, first_row - low)

    def _limit_held(self) -> Iterator[Admitted | Dropped]:
        """Decide without proof when more is held than the limits allow."""
        run = self._run
        while len(run.held) > 1 and (
            run.held_s > _LONGEST_HOLD_S or run.held_values > _MOST_HELD_VALUES or len(run.held) > _MOST_HELD_PACKETS
        ):
            if run.is_resend or run.is_alike or self._has_probes_for(run.held[0][1]):
                yield from self._drop_held(1, unproven="stray")
            else:
                yield from self._release()

    def _take_held(self, count: int | None = None) -> list[tuple[int, Samples]]:
        """Remove the oldest `count` packets, or all of them."""
        run = self._run
        taken = run.held[:count]
        del run.held[:count]
        if run.held:
            run.held_s -= sum(packet.duration_s for _, packet in taken)
            run.held_values -= sum(packet.values.size for _, packet in taken)
        else:
            run.held_s = 0.0
            run.held_values = 0
        return taken

    def _release(self) -> Iterator[Admitted]:
        """The held samples are new. The track decides whether they are enough to show a clock step."""
        self._run.is_new = True
        for number, packet in self._take_held():
            yield Admitted(number, packet)

    def _drop_held(self, count: int | None = None, unproven: str = "duplicate") -> Iterator[Dropped]:
        """`unproven` is the reason for a packet whose time has samples that it could not be compared with."""
        run = self._run
        for _, packet in self._take_held(count):
            if self._is_in_hole(packet):
                yield dropped(packet, "late")
            elif self._histories_at(packet.t):
                yield dropped(packet, "duplicate" if run.is_resend or run.is_alike else unproven)
            else:
                yield dropped(packet, "late" if run.is_backlog or run.is_resend else "stray")
