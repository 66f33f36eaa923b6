"""Filling a stored session's gaps from the packets that came too late for the live analysis."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ultradian.offline.sample_file import Rows
from ultradian.online.settings import Settings
from ultradian.stream.codec import Array
from ultradian.stream.packets import Data, Layout, Samples, Scored
from ultradian.stream.timing.misfits import confirms_jump
from ultradian.stream.timing.sample_history import (
    PROBE_ROWS,
    TAIL_ROWS,
    checksum,
    find_probe,
    is_whole_rows,
    overlaps_by,
    shared_rows,
)
from ultradian.stream.timing.track import CLOCK_ERROR, LONGEST_EPOCH_S

_SEARCH_S = 1.0
_LONGEST_PACKET_S = 600.0  # over which a device's clock error is allowed for


class FiledSamples(Samples, frozen=True):
    """A packet whose values wait in a file, since a backlog may be days long."""

    values: Rows  # type: ignore[assignment]


@dataclass(slots=True)
class Unused:
    """A packet that the timeline left out. `fills_gap` is set once it has been given a place."""

    packet: Data
    reason: str
    fills_gap: bool = False


@dataclass(frozen=True, slots=True)
class Stretch:
    """Samples without a hole, one row each. `first` numbers the first on the grid. The stamps are the sender's."""

    first: int
    values: Rows
    start_stamp: float
    end_stamp: float

    @property
    def stop(self) -> int:
        return self.first + len(self.values)


class EpochRow(NamedTuple):
    """A stage or a count, or None where none came. `clock` is the sender's stamp for session time 0."""

    start_s: float
    duration_s: float
    value: Any
    clock: float

    @property
    def end_s(self) -> float:
        return round(self.start_s + self.duration_s, 6)


@dataclass(eq=False)
class _Gap:
    """From stamp to stamp. That before a signal's first data, and that after its last, have no outer end."""

    start: float
    end: float
    offers: list[Unused] = field(default_factory=list)


def _end(packet: Data) -> float:
    return packet.t + packet.duration_s


def _overlapped(gaps: Sequence[_Gap], unused: Sequence[Unused], margin_s: float) -> Iterator[tuple[Unused, _Gap]]:
    """After a clock step two gaps may share stamps, and then the later one is meant."""
    starts = np.array([gap.start for gap in gaps])
    ends = np.array([gap.end for gap in gaps])
    for offer in unused:
        packet = offer.packet
        shared_s = np.minimum(ends, _end(packet)) - np.maximum(starts, packet.t)
        found = np.flatnonzero(shared_s > min(margin_s, packet.duration_s / 2))
        chosen: list[_Gap] = []
        for gap in sorted((gaps[i] for i in found[::-1]), key=lambda gap: math.isinf(gap.end - gap.start)):
            if all(gap.end <= other.start or other.end <= gap.start for other in chosen):
                chosen.append(gap)
                yield offer, gap


def _in_order(offers: Sequence[Unused], tolerance_s: float) -> list[Unused]:
    """By their stamps. Packets that came in a row stay so, since jitter can swap the stamps of short ones."""
    series: list[list[Unused]] = []
    known = set()
    for offer in offers:
        packet = offer.packet
        key = (packet.t, packet.duration_s)
        if key in known:
            offer.fills_gap = True  # its first copy stands for it
            continue
        known.add(key)
        if series and abs(packet.t - _end(series[-1][-1].packet)) <= tolerance_s:
            series[-1].append(offer)
        else:
            series.append([offer])
    keyed: list[tuple[float, Unused]] = []
    for row in series:
        stamps = np.maximum.accumulate([offer.packet.t for offer in row])
        keyed += zip(stamps.tolist(), row, strict=True)
    return [offer for _, offer in sorted(keyed, key=lambda item: item[0])]


def _credible(gap: _Gap, tolerance_s: float, settings: Settings) -> list[Data]:
    """The gap's packets in order, without lone wild stamps and without what is too far off to be of this session."""
    groups: list[list[Unused]] = []
    reached = -math.inf
    for offer in _in_order(gap.offers, tolerance_s):
        if offer.packet.t > reached + tolerance_s:
            groups.append([])
        groups[-1].append(offer)
        reached = max(reached, _end(offer.packet))
    is_before_first = gap.start == -math.inf
    edge = gap.end if is_before_first else gap.start
    accepted = []
    for group in reversed(groups) if is_before_first else groups:
        packets = [offer.packet for offer in group]
        start = packets[0].t
        end = max(map(_end, packets))
        touches = start <= gap.start + tolerance_s or end >= gap.end - tolerance_s
        is_late = any(offer.reason == "late" for offer in group)
        is_near = math.isfinite(gap.end - gap.start) or max(start - edge, edge - end) <= settings.session_gap
        if is_near and (touches or is_late or confirms_jump(packets, settings.timing)):
            edge = start if is_before_first else end
            accepted.append(packets)
            for offer in group:
                offer.fills_gap = True
    return [packet for packets in sorted(accepted, key=lambda packets: packets[0].t) for packet in packets]


def _was_used(packet: FiledSamples, gap: _Gap, stretches: Sequence[Stretch]) -> bool:
    """Whether the samples that a packet offers to a gap are already there, under another setting of the clock."""
    rate_hz = packet.layout.rate_hz
    stamp = max(packet.t, gap.start)
    row = round((stamp - packet.t) * rate_hz)
    wanted = packet.values[row : row + PROBE_ROWS].read().tobytes()
    for stretch in stretches:
        if stretch.start_stamp <= stamp + 1 / rate_hz < stretch.end_stamp:
            at = (stamp - stretch.start_stamp) / (stretch.end_stamp - stretch.start_stamp) * len(stretch.values)
            nearby = stretch.values[max(0, int(at - _SEARCH_S * rate_hz)) : int(at + _SEARCH_S * rate_hz) + PROBE_ROWS]
            if wanted in nearby.read().tobytes():
                return True
    return False


class _Joiner:
    """Lays samples end to end as the timeline would have, had they come in order."""

    def __init__(self, rate_hz: float, tolerance_s: float) -> None:
        self.laid: list[Stretch] = []
        self._rate_hz = rate_hz
        self._tolerance_s = tolerance_s
        self._has_jitter = False

    def add_late(self, packet: FiledSamples) -> None:
        values = packet.values
        first = self.laid[-1].stop if self.laid else 0
        if self.laid:
            lead_s = packet.t - self.laid[-1].end_stamp
            if lead_s > self._slack_s():
                first += round(lead_s * self._rate_hz)
            else:
                values = values[self._repeated_rows(values.read(), lead_s) :]
        if len(values):
            self.laid.append(Stretch(first, values, _end(packet) - len(values) / self._rate_hz, _end(packet)))

    def add_live(self, stretch: Stretch, first_if_apart: int, late_from: int) -> int:
        """Late samples, which begin with piece `late_from`, give way to it. Returns its new first sample."""
        while len(self.laid) > late_from and self.laid[-1].start_stamp > stretch.start_stamp + self._slack_s():
            self.laid.pop()
        first = first_if_apart
        if len(self.laid) > late_from:
            last = self.laid[-1]
            lead_s = stretch.start_stamp - last.end_stamp
            if lead_s > self._slack_s():
                first = last.stop + round(lead_s * self._rate_hz)
            else:
                first = last.stop - self._surplus_rows(stretch, lead_s, late_from)
                self._cut_at(first, late_from)
        self.laid.append(replace(stretch, first=first))
        return first

    def _slack_s(self) -> float:
        last = self.laid[-1]
        return self._tolerance_s + CLOCK_ERROR * min(last.end_stamp - last.start_stamp, _LONGEST_PACKET_S)

    def _last_rows(self, count: int, from_piece: int = 0) -> Array:
        parts: list[Array] = []
        for index in range(len(self.laid) - 1, from_piece - 1, -1):
            parts.append(self.laid[index].values[-count:].read())
            count -= len(parts[-1])
            if count <= 0 or self.laid[index - 1].stop != self.laid[index].first:
                break
        return np.concatenate(parts[::-1])

    def _repeated_rows(self, values: Array, lead_s: float) -> int:
        expected = round(-lead_s * self._rate_hz)
        tail = self._last_rows(TAIL_ROWS)
        if lead_s < -self._slack_s():
            match = shared_rows(tail, values, expected, math.ceil(self._slack_s() * self._rate_hz))
            return match.stop if match and match.is_distinct else expected
        # A few rows may agree by chance, so a short overlap counts only while the stamps have been exact.
        if not self._has_jitter and is_whole_rows(lead_s, self._rate_hz) and overlaps_by(tail, values, expected):
            return expected
        self._has_jitter |= expected != 0
        return 0

    def _surplus_rows(self, live: Stretch, lead_s: float, late_from: int) -> int:
        """How many of the last late samples the live stretch has too."""
        expected = max(0, round(-lead_s * self._rate_hz))
        reach = math.ceil(self._slack_s() * self._rate_hz)
        rows = self._last_rows(expected + 2 * reach + PROBE_ROWS, late_from)
        head = live.values[:PROBE_ROWS].read()
        match = find_probe(rows[: 4 * reach + 2 * PROBE_ROWS], checksum(head), len(rows) - expected + PROBE_ROWS, reach)
        if match and match.is_distinct:
            return len(rows) - match.stop + PROBE_ROWS
        is_short_overlap = not self._has_jitter and overlaps_by(rows, live.values[:expected].read(), expected)
        return expected if lead_s < -self._slack_s() or is_short_overlap else 0

    def _cut_at(self, stop: int, late_from: int) -> None:
        while len(self.laid) > late_from and self.laid[-1].first >= stop:
            self.laid.pop()
        if len(self.laid) > late_from:
            self.laid[-1] = replace(self.laid[-1], values=self.laid[-1].values[: stop - self.laid[-1].first])


def fill_samples(
    live: Sequence[Stretch], layout: Layout, unused: Sequence[Unused], bounds: tuple[float, float], settings: Settings
) -> list[Stretch]:
    """The stretches with late samples among them. The first live sample keeps its number.

    `bounds` are the stamps beyond which the signal has another layout.
    """
    tolerance_s = settings.timing.tolerance_s
    edges = [bounds[0], *(stamp for one in live for stamp in (one.start_stamp, one.end_stamp)), bounds[1]]
    gaps = [_Gap(start, end) for start, end in zip(edges[::2], edges[1::2], strict=True)]
    has_stepped = any(later.start_stamp < earlier.end_stamp for earlier, later in pairwise(live))
    fitting = [offer for offer in unused if isinstance(offer.packet, FiledSamples) and offer.packet.layout == layout]
    for offer, gap in _overlapped(gaps, fitting, 0.5 / layout.rate_hz):
        assert isinstance(offer.packet, FiledSamples)
        is_outside = gap in (gaps[0], gaps[-1])
        if offer.reason == "duplicate" and is_outside:
            continue
        if not (has_stepped and _was_used(offer.packet, gap, live)):
            gap.offers.append(offer)
    joiner = _Joiner(layout.rate_hz, tolerance_s)
    shift = zero = 0
    for index, gap in enumerate(gaps):
        late_from = len(joiner.laid)
        for packet in _credible(gap, tolerance_s, settings):
            assert isinstance(packet, FiledSamples)
            joiner.add_late(packet)
        if index < len(live):
            shift = joiner.add_live(live[index], live[index].first + shift, late_from) - live[index].first
            zero = zero if index else shift
    return [replace(stretch, first=stretch.first - zero) for stretch in joiner.laid]


def _split(start_s: float, end_s: float, epoch_s: float, value: Any, clock: float) -> Iterator[EpochRow]:
    for index in range(math.ceil((end_s - start_s) / epoch_s - 1e-6)):
        begin_s = round(start_s + index * epoch_s, 6)
        yield EpochRow(begin_s, round(min(epoch_s, end_s - begin_s), 6), value, clock)


def _late_rows(packets: Sequence[Data], beside: EpochRow, gap: _Gap, settings: Settings) -> Iterator[EpochRow]:
    """A gap's epochs, on the grid of the live epoch `beside` it wherever their stamps are near that."""
    clock = beside.clock
    tolerance_s = _epoch_tolerance_s(beside, settings)
    at_s = round(gap.start - clock, 6)
    stop_s = round(gap.end - clock, 6)
    for packet in packets:
        assert not isinstance(packet, Samples)
        start_s = packet.t - clock
        off_grid_s = math.remainder(start_s - beside.start_s, beside.duration_s)
        if abs(start_s - at_s) <= tolerance_s:
            start_s = at_s
        elif abs(off_grid_s) <= tolerance_s:
            start_s -= off_grid_s
        end_s = min(start_s + packet.duration_s, stop_s)
        is_whole = start_s >= at_s and start_s + packet.duration_s <= stop_s + tolerance_s
        if end_s - max(start_s, at_s) <= min(tolerance_s, packet.duration_s / 2):
            continue
        if not is_whole and not isinstance(packet, Scored):
            continue  # a count cannot be divided
        if -math.inf < at_s < start_s:
            yield from _split(at_s, start_s, beside.duration_s, None, clock)
        is_several = isinstance(packet, Scored) and packet.duration_s > LONGEST_EPOCH_S
        value = packet.stage if isinstance(packet, Scored) else packet.count
        epoch_s = settings.stage_epoch_s if is_several else packet.duration_s
        yield from _split(max(start_s, at_s), end_s, epoch_s, value, clock)
        at_s = round(end_s, 6)
    if math.isfinite(at_s) and math.isfinite(stop_s):
        yield from _split(at_s, stop_s, beside.duration_s, None, clock)


def _epoch_tolerance_s(row: EpochRow, settings: Settings) -> float:
    return max(settings.timing.tolerance_s, min(row.duration_s, LONGEST_EPOCH_S) / 4)


def fill_epochs(live: Sequence[EpochRow], unused: Sequence[Unused], settings: Settings) -> list[EpochRow]:
    """The epochs with late ones in the place of those that were missing."""
    missing = np.array([row.value is None for row in live])
    places = [(0, 0), *np.flatnonzero(np.diff(np.r_[False, missing, False])).reshape(-1, 2).tolist()]
    gaps = [_Gap(-math.inf, live[0].clock + live[0].start_s)]
    gaps += [_Gap(live[a].clock + live[a].start_s, live[a].clock + live[b - 1].end_s) for a, b in places[1:]]
    gaps.append(_Gap(live[-1].clock + live[-1].end_s, math.inf))
    places.append((len(live), len(live)))
    has_stepped = any(b.clock < a.clock - _epoch_tolerance_s(a, settings) for a, b in pairwise(live))
    reasons = ("late", "stray") if has_stepped else ("late", "stray", "duplicate")
    offers = [offer for offer in unused if offer.reason in reasons]
    for offer, gap in _overlapped(gaps, offers, _epoch_tolerance_s(live[0], settings)):
        gap.offers.append(offer)
    rows: list[EpochRow] = []
    done = 0
    for (first, stop), gap in zip(places, gaps, strict=True):
        beside = live[min(first, len(live) - 1)]
        if packets := _credible(gap, _epoch_tolerance_s(beside, settings), settings):
            rows += live[done:first]
            rows += _late_rows(packets, beside, gap, settings)
            done = stop
    return rows + list(live[done:])
