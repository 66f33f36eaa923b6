"""One LSL stream, read on a thread of its own or by the poller, and delivered as packets."""

import json
import logging
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ultradian.errors import InputError, quoted
from ultradian.stream.channels import NO_CHANNEL, AccelChannels, EegChannels, pick_columns
from ultradian.stream.codec import Array
from ultradian.stream.delivery import Delivery, Receiver, Sender
from ultradian.stream.lsl.axes import AxisJoiner, Cutter, unfinished
from ultradian.stream.lsl.connection import Connection
from ultradian.stream.lsl.info import END_MARKER, RECEIPT_TYPE, Description, StreamId
from ultradian.stream.lsl.poller import Polled, Poller
from ultradian.stream.packets import (
    MAX_CHANNELS,
    MAX_RATE_HZ,
    Counts,
    End,
    Layout,
    Packet,
    SampledSignal,
    Samples,
    Scored,
)
from ultradian.stream.stage_names import parse_stage

log = logging.getLogger(__name__)

_CONNECT_S = 5.0
_GATHER_S = 0.004
_RETRY_AFTER_FAULT_S = 5.0
_BUFFER_VALUES = 4_000_000
_SHORTEST_BUFFER_S = 30
_LONGEST_BUFFER_S = 1800
_ASSUMED_RATE_HZ = 100  # by which liblsl sizes the buffer of a stream that states none
_PULL_VALUES = 1 << 16
_FEWEST_PULL_SAMPLES = 64
_PULL_MARKERS = 256
_COUNT_EPOCH_S = 60.0  # of counts that state no length
_CLOCK_STEP_S = 0.5
_PLAIN_SENDER = Sender()
_UNIX_STAMPS_FROM = 3e8  # LSL's own clock counts from the machine's start


@dataclass(frozen=True)
class Target:
    """Where a stream goes. With `columns`, the subject is given only those channels of it."""

    subject: str
    signal: str
    epoch_s: float = 30.0
    columns: EegChannels | AccelChannels | None = None
    axis: tuple[int, AxisJoiner] | None = None  # for a stream that holds one axis of the acceleration


class _Feed(NamedTuple):
    """One subject's part of a stream."""

    target: Target
    layout: Layout
    columns: Any = slice(None)


@dataclass
class _OpenStream:
    """A stream that is being read. `feeds` were worked out for these `targets`."""

    connection: Connection
    description: Description
    receipts: Any  # the outlet that tells our own player how far the analysis is
    targets: Sequence[Target] = ()
    feeds: Sequence[_Feed] = ()
    received: int = 0  # samples


def _shift_lsl_stamps(stamps: Array, shift_s: float) -> Array:
    """Those that are Unix times already stay as they are."""
    return stamps + shift_s * (stamps <= _UNIX_STAMPS_FROM)


class WallClock:
    """Turns LSL's clock into Unix time. All streams share one, so that they stay aligned."""

    def __init__(self, lsl: Any) -> None:
        self._lsl = lsl
        self._offset_s = self._measure()

    def _measure(self) -> float:
        """Unix time minus LSL's, from the quickest of three readings, since one may be interrupted."""
        readings = []
        for _ in range(3):
            before = self._lsl.local_clock()
            unix_now = time.time()
            after = self._lsl.local_clock()
            readings.append((after - before, unix_now - (before + after) / 2))
        _, offset_s = min(readings)
        return offset_s

    def follow(self) -> None:
        """Follow a step of the system's clock, but not its jitter."""
        offset_s = self._measure()
        if abs(offset_s - self._offset_s) > _CLOCK_STEP_S:
            self._offset_s = offset_s

    def unix(self, stamps: Array) -> Array:
        return _shift_lsl_stamps(stamps, self._offset_s)


class InletReader(threading.Thread):
    """Reads one stream for its `targets`, until the stream is lost or `stopping` is set."""

    def __init__(
        self, lsl: Any, info: Any, targets: Sequence[Target], receiver: Receiver, clock: WallClock, poller: Poller
    ) -> None:
        super().__init__(daemon=True, name="lsl-inlet")
        self._lsl = lsl
        self._info = info
        self._receiver = receiver
        self._clock = clock
        self._poller = poller
        self.stream = StreamId.of(info)
        self.targets = targets
        self.stopping = threading.Event()
        self.last_data = time.monotonic()
        self.has_opened = False
        self._is_sampled = any(target.signal in ("eeg", "accel") for target in targets)
        samples_in_pull = max(_FEWEST_PULL_SAMPLES, _PULL_VALUES // max(1, self.stream.channels))
        self._most_samples = samples_in_pull if self._is_sampled else _PULL_MARKERS
        self._held: tuple[Array, Array] | None = None
        self._cutter = Cutter()
        self._has_delivered = False
        self._origin = f"LSL stream {quoted(self.stream.name)}"

    def retarget(self, targets: Sequence[Target]) -> None:
        """From the present pull on. With no targets, or those of another signal, the reader ends."""
        if {target.signal for target in targets} != {target.signal for target in self.targets}:
            self.stopping.set()
        elif list(targets) != list(self.targets):
            self.targets = targets

    def run(self) -> None:
        """Discovery starts another reader when this one ends."""
        try:
            self._read()
        except (self._lsl.util.LostError, self._lsl.util.TimeoutError, TimeoutError) as error:
            log.log(logging.INFO if self.has_opened else logging.DEBUG, "%s is gone: %s", self._origin, error)
        except InputError as error:
            self._receiver.refuse(self._origin, str(error))
            self.stopping.wait()  # it would fail alike on every new try, so wait until it goes away
        except Exception as error:
            self._receiver.set_aside(self._origin, repr(self.stream).encode(), error)
            self.stopping.wait(_RETRY_AFTER_FAULT_S)

    def _new_inlet(self) -> Any:
        stream = self.stream
        if stream.channels > MAX_CHANNELS or stream.rate_hz > MAX_RATE_HZ:
            raise InputError(f"it is over the limit of {MAX_CHANNELS} channels or {MAX_RATE_HZ:g} Hz.")
        if stream.channels < 1:
            raise InputError("it has no channels.")
        if self._is_sampled and stream.is_text:
            raise InputError("EEG and acceleration need a numeric stream.")
        values_per_s = (stream.rate_hz or _ASSUMED_RATE_HZ) * stream.channels
        buffer_s = int(np.clip(_BUFFER_VALUES / values_per_s, _SHORTEST_BUFFER_S, _LONGEST_BUFFER_S))
        # Discovery reconnects, because liblsl's own recovery burns CPU while the sender is away.
        return self._lsl.StreamInlet(self._info, buffer_s, recover=False)

    def _read(self) -> None:
        connection = Connection(self._new_inlet, self._lsl.util.LostError, self._origin)
        description = Description.of(self.stream, connection.inlet.info(_CONNECT_S).as_xml())
        if description.is_malformed:
            self._receiver.refuse(self._origin, "its description is not valid XML, so labels and units are unknown.")
        if not description.replay:
            connection.clock_correction_s(_CONNECT_S)
        receipts = self._receipt_outlet() if description.replay else None
        connection.inlet.open_stream(_CONNECT_S)
        self.has_opened = True
        self._pull_until_stopped(_OpenStream(connection, description, receipts))

    def _pull_until_stopped(self, stream: _OpenStream) -> None:
        while not self.stopping.is_set():
            if not self._has_room():
                time.sleep(_GATHER_S)
                continue
            values, stamps = stream.connection.pull(self._most_samples)
            self._use_pull(values, stamps, stream)
            if len(stamps) and self._poller.is_wanted:
                self._poller.carry(partial(self._poll, stream))
            elif 0 < len(stamps) < self._most_samples:
                time.sleep(_GATHER_S)  # a sender of single samples should not cost a commit for each

    def _poll(self, stream: _OpenStream) -> Polled:
        """On the poller's thread. A silent stream comes back to this one, which may wait for it."""
        if self.stopping.is_set():
            return Polled.LEAVING
        if self._has_room() and (pulled := stream.connection.poll(self._most_samples)):
            self._use_pull(*pulled, stream)
            return Polled.SAMPLES if self._poller.is_wanted and not stream.connection.is_silent else Polled.LEAVING
        return Polled.NOTHING

    def _has_room(self) -> bool:
        """While the receiver has none, the stream does not count as silent."""
        if self._receiver.has_room():
            return True
        self.last_data = time.monotonic()
        return False

    def _use_pull(self, values: Array, stamps: Array, stream: _OpenStream) -> None:
        description = stream.description
        if stream.targets is not self.targets:
            stream.targets = self.targets
            stream.feeds = list(self._feeds(stream.targets, description))
            subjects = ", ".join(quoted(feed.target.subject) for feed in stream.feeds)
            log.info("Reading %s for %s.", self._origin, subjects)
        pulled = len(stamps)
        if pulled:
            self.last_data = time.monotonic()
            stream.received += pulled
            if not description.replay:  # the correction is between LSL clocks, and would spoil Unix stamps
                stamps = _shift_lsl_stamps(stamps, stream.connection.clock_correction_s(_CONNECT_S))
        try:
            self._take(values, stamps, stream.feeds, description)
        except InputError as error:
            self._receiver.refuse(self._origin, str(error))
        except Exception as error:
            self._receiver.set_aside(self._origin, _as_json(values, stamps), error)
        if pulled and stream.receipts:
            send_receipt = partial(stream.receipts.push_sample, [stream.received])
            self._receiver.deliver(Delivery(self.targets[0].subject, None, on_analysed=send_receipt))

    def _take(self, values: Array, stamps: Array, feeds: Sequence[_Feed], description: Description) -> None:
        """With no rate, the rest of a bunch that a pull cut short could not be given a time, so its start is held."""
        pulled = len(stamps)
        if self._held:
            held_values, held_stamps = self._held
            self._held = None
            values = np.concatenate((held_values, values)) if pulled else held_values
            stamps = np.concatenate((held_stamps, stamps)) if pulled else held_stamps
        may_be_cut = pulled and self._is_sampled and not self.stream.rate_hz and not description.replay
        to_hold = unfinished(stamps) if may_be_cut else 0
        if to_hold:
            self._held = (values[-to_hold:].copy(), stamps[-to_hold:])
            values = values[:-to_hold]
            stamps = stamps[:-to_hold]
        if len(stamps):
            self._deliver(values, stamps, feeds, description)

    def _receipt_outlet(self) -> Any:
        """LSL has no flow control, so our player is told how many samples have been analysed."""
        info = self._lsl.StreamInfo("ultradian-receipts", RECEIPT_TYPE, 1, 0, "double64", self.stream.uid)
        return self._lsl.StreamOutlet(info, max_buffered=10)

    def _feeds(self, targets: Sequence[Target], description: Description) -> Iterator[_Feed]:
        """Each subject's part of the stream. A wrong channel name stops that subject alone."""
        for target in targets:
            try:
                yield part_of_stream(target, description)
            except InputError as error:
                self._receiver.refuse(f"{self._origin}, subject {quoted(target.subject)}", str(error))

    def _deliver(self, values: Array, stamps: Array, feeds: Sequence[_Feed], description: Description) -> None:
        replay = description.replay
        sender = replay.sender if replay else _PLAIN_SENDER
        times = np.round(stamps - replay.origin, 7) + replay.start if replay else self._clock.unix(stamps)
        if not replay and not self._has_delivered and stamps[0] > _UNIX_STAMPS_FROM:
            self._receiver.refuse(self._origin, "its stamps are not on LSL's clock, so they are taken as Unix time.")
        self._has_delivered = True
        pieces = self._cutter.cut(times, self.stream.rate_hz)
        for target, layout, columns in feeds:
            if target.axis:
                self._deliver_axis(target.subject, *target.axis, layout, times, values[:, 0])
                continue
            if target.signal in ("eeg", "accel"):
                signal: SampledSignal = "eeg" if target.signal == "eeg" else "accel"
                own = values[:, columns].astype(np.float32 if values.dtype == np.float32 else np.float64)
                packets: Iterable[Packet] = [Samples(signal, t, layout, own[start:stop]) for t, start, stop in pieces]
            else:
                packets = self._epoch_packets(target, layout, values, times)
            for packet in packets:
                self._receiver.deliver(Delivery(target.subject, packet, sender))

    def _deliver_axis(
        self, subject: str, axis: int, joiner: AxisJoiner, own: Layout, times: Array, values: Array
    ) -> None:
        with joiner.lock:
            for packet in joiner.add(axis, own, times, values):
                self._receiver.deliver(Delivery(subject, packet))

    def _epoch_packets(self, target: Target, layout: Layout, rows: Array, times: Array) -> Iterator[Packet]:
        """Stages or counts, one a row. A channel named `duration` gives each epoch's length."""
        column = layout.channels.index("duration") if "duration" in layout.channels else None
        usual_s = target.epoch_s if target.signal == "stage" else _COUNT_EPOCH_S
        if layout.rate_hz:
            usual_s = 1 / layout.rate_hz
        for row, t in zip(rows.tolist(), times.tolist(), strict=True):
            text = row[0].decode(errors="replace") if isinstance(row[0], bytes) else str(row[0])
            try:
                duration_s = usual_s if column is None else float(row[column])
                if text == END_MARKER:
                    yield End()
                elif target.signal == "counts":
                    yield Counts(t, duration_s, float(text) if np.isfinite(float(text)) else None)
                else:
                    yield Scored(t, duration_s, parse_stage(text))
            except ValueError as error:
                self._receiver.refuse(self._origin, str(error))


def part_of_stream(target: Target, description: Description) -> _Feed:
    """The channels that the subject's settings name, or else all, with the lead in front of any other EEG."""
    whole = description.layout
    choice = target.columns or (EegChannels() if target.signal == "eeg" else None)
    if choice is None or getattr(choice, "bipolar", None):
        return _Feed(target, whole)
    named = set(choice.channels) - {"all"}
    if named:
        columns, roles = pick_columns(whole, choice)
    elif description.lead is not None and target.signal == "eeg":
        columns = sorted(range(len(whole.channels)), key=lambda column: column != description.lead)
        roles = tuple(whole.roles[i] for i in columns)
    else:
        return _Feed(target, whole)
    labels = tuple(whole.channels[i] for i in columns)
    if isinstance(choice, EegChannels):
        named |= {name for name in (choice.eog, choice.emg) if name and name.lower() != NO_CHANNEL}
    if not named <= set(labels):  # channels chosen by number keep their number only in the whole stream
        return _Feed(target, whole)
    return _Feed(target, Layout(whole.rate_hz, labels, tuple(whole.units[i] for i in columns), roles), columns)


def _as_json(values: Array, stamps: Array) -> bytes:
    """A pull's samples, to be set aside."""
    return json.dumps({"stamps": stamps.tolist(), "values": np.asarray(values).tolist()}, default=repr).encode()
