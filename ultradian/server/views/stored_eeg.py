"""Finds the packets of any stretch of a session's EEG in the journal, which has them only in order of arrival.

The `ratio` updates say what the sender's clock read at each session time, and the packets are searched by that stamp.
A timeline then places them as the live one did. With a clock that drifts, that may be up to 0.5 s off.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from itertools import islice, pairwise
from typing import NamedTuple

import msgspec

from ultradian.errors import InputError
from ultradian.server.journal.records import Journal, StoredUpdate, decode_record
from ultradian.server.views.session import SessionView
from ultradian.stream.channels import Selector
from ultradian.stream.events import EegBlock
from ultradian.stream.packets import End, Layout, Samples, check_packet
from ultradian.updates import Gap

_LEAD_IN_S = 5.0  # packets may have arrived this far out of order
_SLACK_S = 1.0
_LONGEST_UNRATED_PACKET_S = 600.0
_MOST_SEARCHES = 100
_MOST_PAGE_ROWS = 128
_NO_SESSION_GAP_S = 1e12
_GAP = msgspec.json.Decoder(Gap)


class Piece(NamedTuple):
    """Consecutive samples, the first of which lies at the session time `start_s`."""

    start_s: float
    block: EegBlock

    @property
    def end_s(self) -> float:
        return self.start_s + self.block.values.shape[1] / self.block.layout.rate_hz


@dataclass
class Found:
    """The pieces that overlap a stretch. `layout` is the first one's, or else that of the EEG nearby."""

    layout: Layout | None = None
    pieces: list[Piece] = field(default_factory=list)
    covered_s: float = 0.0


class _StepBack(NamedTuple):
    """The sender's clock went from one stamp to a lower. `clock` is its stamp for session time 0 before that."""

    from_stamp: float
    to_stamp: float
    clock: float


class _Dated(msgspec.Struct):
    time: str


def _clock_of(update: StoredUpdate) -> float:
    """The stamp that the sender's clock, as it ran at this update, would give to session time 0."""
    return datetime.fromisoformat(msgspec.json.decode(update.json, type=_Dated).time).timestamp() - update.t


def clock_at(view: SessionView, t: float) -> float:
    """The stamp that the EEG's clock would give to session time 0, as it ran in the last window before `t`."""
    window = view.last("ratio", view.seq_at("ratio", t)) or view.first("ratio")
    return _clock_of(window) if window else view.session.start


class StoredEeg:
    """The EEG of a session that has a `ratio` update."""

    def __init__(self, view: SessionView, journal: Journal) -> None:
        first_window = view.first("ratio")
        last_window = view.last("ratio")
        assert first_window
        assert last_window
        self.start_s = first_window.t - view.settings.windows.length_s
        self.end_s = last_window.t
        self._view = view
        self._journal = journal
        gaps = (_GAP.decode(stored.json) for stored in view.updates("gap"))
        self._gaps = [gap for gap in gaps if gap.signal == "eeg"]
        self._stop_number = view.stop_input or self._number_beyond_last()

    def recorded_s(self, start_s: float, end_s: float) -> float:
        """How much of a stretch the live analysis had samples for."""
        in_gaps_s = sum(_overlap_s(gap.start, gap.end, start_s, end_s) for gap in self._gaps)
        return _overlap_s(self.start_s, self.end_s, start_s, end_s) - in_gaps_s

    def read(self, start_s: float, end_s: float) -> Found:
        """What the live analysis had of this stretch, as far as it has not been pruned."""
        stamp, clock, is_ambiguous = self._search_stamp(start_s - _LEAD_IN_S)
        best = Found()
        for number, packet in self._starting_packets(stamp):
            is_first_of_eeg = abs(packet.t - clock - self.start_s) < _SLACK_S
            if is_ambiguous and packet.t > stamp and not is_first_of_eeg:
                continue  # what came before it is pruned, so there is no telling which clock stamped it
            found = self._place(number, min(stamp, packet.t), clock, start_s, end_s)
            if best.layout is None or found.covered_s > best.covered_s:
                best = found
            if best.covered_s >= self.recorded_s(start_s, end_s) - _SLACK_S:
                break
        return best

    def _steps_back(self) -> Iterator[_StepBack]:
        for gap in self._gaps:
            if gap.cause == "clock":
                window_after = self._view.first("ratio", self._view.seq_at("ratio", gap.end + _SLACK_S))
                clock = clock_at(self._view, gap.start)
                if window_after and _clock_of(window_after) + gap.end < clock + gap.start:
                    yield _StepBack(clock + gap.start, _clock_of(window_after) + gap.end, clock)

    def _search_stamp(self, t: float) -> tuple[float, float, bool]:
        """A stamp at or before the session time `t`, the clock that gave it, and whether the one at `t` is ambiguous.

        Around a step back, each stamp was given twice. The search must then begin before all those.
        """
        t = min(t, self.end_s)
        clock = clock_at(self._view, t)
        wanted = clock + t
        stamp = wanted
        steps = list(self._steps_back())
        for step in sorted(steps, key=lambda step: step.to_stamp, reverse=True):
            if stamp <= step.from_stamp + _LEAD_IN_S:
                stamp = min(stamp, step.to_stamp - _LEAD_IN_S)
        if stamp == wanted:
            return stamp, clock, False
        next_step = next(step for step in steps if step.to_stamp > stamp)
        return stamp, clock_at(self._view, stamp - next_step.clock), True

    def _starting_packets(self, stamp: float) -> Iterator[tuple[int, Samples]]:
        """The last packet that begins by `stamp`, or else the first of all, with its number.

        Old data that were sent again can lead the search astray. So then come the results of taking each packet
        that sent it onwards for such a resend.
        """
        first = next(self._packets(self._view.session.first_input, self._stop_number), None)
        if first is None:
            return
        trail = self._bisect(stamp, first, self._stop_number) if first[1].t <= stamp else [first]
        yield trail[-1]
        passed_over = deque(pairwise(trail))
        for _ in range(_MOST_SEARCHES):
            if not passed_over:
                return
            earlier, (stop_number, _resent) = passed_over.popleft()
            trail = self._bisect(stamp, earlier, stop_number)
            passed_over += pairwise(trail)
            number, packet = trail[-1]
            if stamp - packet.t <= (packet.duration_s or _LONGEST_UNRATED_PACKET_S) + _LEAD_IN_S:
                yield number, packet

    def _bisect(self, stamp: float, first: tuple[int, Samples], stop_number: int) -> list[tuple[int, Samples]]:
        """The packets that begin by `stamp` which a bisection meets, in order."""
        trail = [first]
        low = first[0] + 1
        high = stop_number
        while low < high:
            middle = (low + high) // 2
            probe = next(self._packets(middle, high), None)
            if probe and probe[1].t <= stamp:
                trail.append(probe)
                low = probe[0] + 1
            else:
                high = middle
        return trail

    def _place(self, number: int, earliest_stamp: float, clock: float, start_s: float, end_s: float) -> Found:
        """Put the packets from `number` on through a timeline, until it has passed `end_s`."""
        timeline = self._view.settings.model_copy(update={"session_gap": _NO_SESSION_GAP_S}).new_timeline()
        found = Found()
        for packet in self._usable(number, earliest_stamp):
            for _signal, block in timeline.push(packet):
                if not isinstance(block, EegBlock):
                    continue
                assert timeline.state.start is not None
                origin_s = timeline.state.start - clock + block.origin_s
                piece = Piece(origin_s + block.first / block.layout.rate_hz, block)
                if not found.pieces:
                    found.layout = block.layout
                overlap_s = _overlap_s(piece.start_s, piece.end_s, start_s, end_s)
                if overlap_s:
                    found.pieces.append(piece)
                    found.covered_s += overlap_s
                if piece.end_s >= end_s:
                    return found
        return found

    def _usable(self, number: int, earliest_stamp: float) -> Iterator[Samples | End]:
        """With the session's channels and units. A timeline that begins here would take older ones for a clock step."""
        select = Selector(self._view.settings.eeg)
        for _number, packet in self._packets(number, self._stop_number):
            try:
                check_packet(packet)
                if packet.t >= earliest_stamp:
                    yield select(packet)
            except InputError:  # the pipeline refused it too
                continue
        yield End()

    def _packets(self, first_number: int, stop_number: int) -> Iterator[tuple[int, Samples]]:
        """Pages begin small, since a search wants only one packet, and that may be large."""
        after = first_number - 1
        page_rows = 1
        while page := list(islice(self._journal.inputs(self._view.session.subject, after, page_rows), page_rows)):
            for stored in page:
                if stored.number >= stop_number:
                    return
                if stored.signal == "eeg":
                    packet = decode_record(stored.record)
                    assert isinstance(packet, Samples)
                    yield stored.number, packet
            after = page[-1].number
            page_rows = min(2 * page_rows, _MOST_PAGE_ROWS)

    def _number_beyond_last(self) -> int:
        session = self._view.session
        count = 1
        while self._journal.ages(session.subject, session.first_input + count - 1, 1):
            count *= 2
        return session.first_input + count


def _overlap_s(start_s: float, end_s: float, other_start_s: float, other_end_s: float) -> float:
    return max(0.0, min(end_s, other_end_s) - max(start_s, other_start_s))
