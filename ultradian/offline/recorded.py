"""A session as arrays, in memory or in a temporary file.

The timeline places the samples; nothing else of the live side is used.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple, cast

import numpy as np

from ultradian.errors import InputError
from ultradian.offline.hypnograms import Epochs
from ultradian.offline.late import EpochRow, FiledSamples, Stretch, Unused, fill_epochs, fill_samples
from ultradian.offline.sample_file import FiledValues, Rows, SampleFile
from ultradian.offline.time_range import WHOLE, Span
from ultradian.online.current_hypnogram import Review
from ultradian.online.settings import Settings
from ultradian.scratch import Scratch
from ultradian.stream.channels import Selector, pick_columns
from ultradian.stream.codec import Array
from ultradian.stream.events import Block, Closed, CountEpoch, Dropped, Event, Hole, Opened, Rescored, StageEpoch
from ultradian.stream.packets import Data, End, Layout, Samples, check_packet
from ultradian.stream.timing.timeline import Timeline
from ultradian.stream.timing.track import Track

LAYOUT_CHANGES = "a signal changes its rate or channels within the session"


@dataclass(frozen=True)
class Signal:
    """One row a channel, with NaN where samples are missing. Sample 0 lies at `origin_s`.

    References are given an array. `analyze` and `export` give `FiledValues`, so what they call must read in slices.
    """

    origin_s: float
    layout: Layout
    values: Array

    @property
    def rate_hz(self) -> float:
        return self.layout.rate_hz

    @property
    def end_s(self) -> float:
        return self.origin_s + self.values.shape[1] / self.rate_hz

    @property
    def eeg(self) -> Array:
        return self.values[: self.layout.eeg_count]

    def edges(self, step_s: float) -> Array:
        """The first sample of each whole step, and the sample after the last."""
        steps = int((self.values.shape[1] + 1e-4) / self.rate_hz / step_s)
        return np.ceil(np.arange(steps + 1) * step_s * self.rate_hz - 1e-4).astype(int)


@dataclass(frozen=True)
class Recorded:
    start: float
    eeg: Signal | None
    accel: Signal | None
    counts: Array | None  # rows of end, duration and count
    stages: Epochs | None  # as a scorer first sent them
    gaps: list[dict[str, Any]]  # as the live analysis had them
    later_layouts: dict[str, list[Signal]] = field(default_factory=dict)  # after each change of rate or channels
    review: Review | None = None  # of a stored session
    span: Span = WHOLE  # to which it has been cropped
    remarks: tuple[str, ...] = ()  # for its report

    @cached_property
    def hypnogram(self) -> Epochs | None:
        """A stored session's current hypnogram, or else the scorer's."""
        return epochs_of(self.review) if self.review and self.review.epochs else self.stages

    def require_one_layout(self) -> Recorded:
        if self.later_layouts:
            raise InputError(f"{LAYOUT_CHANGES}, which batch analysis cannot take.")
        return self

    def in_memory(self) -> Recorded:
        """With its signals as arrays. It must have one layout."""
        eeg, accel = (one and replace(one, values=np.asarray(one.values)) for one in (self.eeg, self.accel))
        return replace(self, eeg=eeg, accel=accel)


def epochs_of(review: Review) -> Epochs:
    """The current hypnogram as arrays."""
    stages = np.array([epoch.stage for epoch in review.epochs], str)
    durations_s = np.array([epoch.duration_s for epoch in review.epochs], float)
    return Epochs(stages, durations_s, review.epochs[0].start if review.epochs else 0.0)


@dataclass
class Account:
    """How a stored session's packets and its arrays differ from what the live analysis had."""

    filled_s: dict[str, float] = field(default_factory=lambda: defaultdict(float))  # by signal
    left_out: Counter[tuple[str, str]] = field(default_factory=Counter)  # packets, by signal and reason
    unselected: dict[str, None] = field(default_factory=dict)  # labels of channels, in order


class _Series(NamedTuple):
    """What the live analysis had of a signal, for as long as it kept one layout."""

    origin_s: float
    layout: Layout
    stretches: list[Stretch]


class _Files:
    """Where the samples go. Late ones are kept apart, so that each live stretch is one run of rows."""

    def __init__(self, scratch: Scratch, wanted: Span = WHOLE) -> None:
        self._scratch = scratch
        self._wanted = wanted
        self._files: dict[tuple[str, int, bool], SampleFile] = {}

    def add_live(self, signal: str, block: Block, is_after_gap: bool) -> Rows:
        """The samples round a gap are always wanted, since late ones are joined to them."""
        rate_hz = block.layout.rate_hz
        is_wanted = self._wanted.overlaps(block.origin_s + block.first / rate_hz, block.origin_s + block.stop / rate_hz)
        return self._file(signal, len(block.values), is_late=False).append(block.values.T, is_wanted or is_after_gap)

    def add_late(self, packet: Samples) -> Rows:
        return self._file(packet.signal, packet.values.shape[1], is_late=True).append(packet.values)

    def _file(self, signal: str, channels: int, is_late: bool) -> SampleFile:
        key = (signal, channels, is_late)
        if key not in self._files:
            self._files[key] = SampleFile(self._scratch, channels)
        return self._files[key]


class _Collector:
    """Gathers one session's events, each with the stamp that the sender's clock gives it."""

    def __init__(self, start: float, settings: Settings, account: Account | None, files: _Files) -> None:
        self._start = start
        self._settings = settings
        self._account = account
        self._files = files
        self._series: dict[str, list[_Series]] = defaultdict(list)
        self._epochs: dict[str, list[EpochRow]] = defaultdict(list)
        self._unused: dict[str, list[Unused]] = defaultdict(list)
        self._gaps: list[dict[str, Any]] = []

    def add(self, signal: str, event: Event, tracks: dict[str, Track]) -> None:
        if isinstance(event, Block):
            self._add_block(signal, event, tracks[signal].base)
        elif isinstance(event, CountEpoch | StageEpoch):
            value = event.count if isinstance(event, CountEpoch) else event.stage
            clock = tracks[signal].base - tracks[signal].origin_s
            self._epochs[signal].append(EpochRow(event.end_s - event.duration_s, event.duration_s, value, clock))
        elif isinstance(event, Hole):
            gap = {"t": event.end_s, "signal": signal, "start": event.start_s, "end": event.end_s, "cause": event.cause}
            self._gaps.append({"kind": "gap", **gap})
        elif isinstance(event, Rescored) and event.late_packet:
            self._add_unused(signal, event.late_packet, "late")
        elif isinstance(event, Dropped) and event.packet and self._account:
            if event.reason == "wrong_rate":
                self._account.left_out[signal, event.reason] += 1
            else:
                self._add_unused(signal, event.packet, event.reason)

    def _add_block(self, signal: str, block: Block, base: float) -> None:
        """`base` is the sender's stamp for sample 0."""
        series = self._series[signal]
        if not series or series[-1].layout != block.layout:
            series.append(_Series(block.origin_s, block.layout, []))
        stretches = series[-1].stretches
        goes_on = bool(stretches) and stretches[-1].stop == block.first
        rows = self._files.add_live(signal, block, is_after_gap=not goes_on)
        end_stamp = base + block.stop / block.layout.rate_hz
        if goes_on:
            last = stretches[-1]
            stretches[-1] = Stretch(
                last.first, Rows(rows.file, last.values.first, rows.stop), last.start_stamp, end_stamp
            )
        else:
            stretches.append(Stretch(block.first, rows, base + block.first / block.layout.rate_hz, end_stamp))

    def _add_unused(self, signal: str, packet: Data, reason: str) -> None:
        if isinstance(packet, Samples):
            packet = FiledSamples(packet.signal, packet.t, packet.layout, self._files.add_late(packet))
        self._unused[signal].append(Unused(packet, reason))

    def finish(self) -> Recorded:
        parts = {signal: self._signals(signal) for signal in ("eeg", "accel")}
        counts = stages = None
        if rows := self._epoch_rows("counts"):
            counts = np.array([(row.end_s, row.duration_s, row.value) for row in rows], float)
        if rows := self._epoch_rows("stage"):
            names = np.array([row.value or "unscored" for row in rows])
            stages = Epochs(names, np.array([row.duration_s for row in rows]), rows[0].start_s)
        for offer in chain.from_iterable(self._unused.values()):
            if self._account and not offer.fills_gap and offer.reason != "duplicate":
                self._account.left_out[offer.packet.signal, offer.reason] += 1
        eeg, accel = (next(iter(signals), None) for signals in parts.values())
        later = {signal: signals[1:] for signal, signals in parts.items() if signals[1:]}
        return Recorded(self._start, eeg, accel, counts, stages, self._gaps, later)

    def _epoch_rows(self, signal: str) -> list[EpochRow]:
        live = self._epochs[signal]
        if not (live and self._account and self._unused[signal]):
            return live
        rows = fill_epochs(live, self._unused[signal], self._settings)
        self._account.filled_s[signal] += round(_known_s(rows) - _known_s(live), 6)
        return rows

    def _signals(self, signal: str) -> list[Signal]:
        """One for each layout in turn."""
        series = self._series[signal]
        edges = [-math.inf, *(one.stretches[0].start_stamp for one in series[1:]), math.inf]
        signals = []
        for index, (origin_s, layout, live) in enumerate(series):
            stretches = live
            if self._account and self._unused[signal]:
                bounds = (edges[index], edges[index + 1])
                stretches = fill_samples(live, layout, self._unused[signal], bounds, self._settings)
                added = sum(len(one.values) for one in stretches) - sum(len(one.values) for one in live)
                self._account.filled_s[signal] += added / layout.rate_hz
            zero = stretches[0].first if index else min(0, stretches[0].first)
            values = FiledValues.of((one.first - zero, one.values) for one in stretches)
            signals.append(Signal(origin_s + zero / layout.rate_hz, layout, cast(Array, values)))
        return signals


def _known_s(rows: list[EpochRow]) -> float:
    return sum(row.duration_s for row in rows if row.value is not None)


def _usable(packets: Iterable[Data], settings: Settings, timeline: Timeline, account: Account | None) -> Iterator[Data]:
    layouts = set()
    selectors = {"eeg": Selector(settings.eeg), "accel": Selector(settings.accel)}
    for packet in packets:
        try:
            check_packet(packet)
            if isinstance(packet, Samples):
                sent = packet.layout
                choice = settings.eeg if packet.signal == "eeg" else settings.accel
                packet = selectors[packet.signal](packet)
                timeline.check_rate(packet.signal, packet.layout.rate_hz or np.inf)
                if account and sent not in layouts:
                    layouts.add(sent)
                    columns, _ = pick_columns(sent, choice)
                    account.unselected |= {label: None for i, label in enumerate(sent.channels) if i not in columns}
        except InputError:
            if not account:
                raise
            account.left_out[packet.signal, "refused"] += 1  # a journal keeps them
            continue
        yield packet


def _read(
    packets: Iterable[Data], settings: Settings, start: float | None, account: Account | None, files: _Files
) -> Iterator[Recorded]:
    timeline = settings.new_timeline()
    collector = _Collector(start or 0.0, settings, account, files)
    for packet in chain(_usable(packets, settings, timeline, account), [End()]):
        if start is not None and not isinstance(packet, End):
            timeline.resume(start, packet)
            start = None
        for signal, event in timeline.push(packet):
            if isinstance(event, Opened):
                collector = _Collector(event.start, settings, account, files)
            elif isinstance(event, Closed):
                yield collector.finish()
            else:
                collector.add(signal, event, timeline.state.tracks)


def read_sessions(packets: Iterable[Data], settings: Settings) -> Iterator[Recorded]:
    """Just what a live analysis of these packets has, as arrays in memory."""
    for recorded in _read(packets, settings, None, None, _Files(Scratch(in_memory=True))):
        yield recorded.require_one_layout().in_memory()


def read_long_sessions(packets: Iterable[Data], settings: Settings) -> list[Recorded]:
    """As `read_sessions`, with the samples in a temporary file."""
    return [recorded.require_one_layout() for recorded in _read(packets, settings, None, None, _Files(Scratch()))]


def read_stored(
    packets: Iterable[Data], settings: Settings, start: float, wanted: Span = WHOLE
) -> tuple[list[Recorded], Account]:
    """A stored session, with its gaps filled from late packets. Its first packets may have been pruned.

    The samples are in a temporary file. Reading any outside `wanted`, here or later, may raise `NotKeptError`.
    """
    account = Account()
    return list(_read(packets, settings, start, account, _Files(Scratch(), wanted))), account
