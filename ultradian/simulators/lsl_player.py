"""Sends a recording as LSL streams: one for each signal, all named after the subject."""

import logging
import threading
import time
from collections.abc import Iterable, Mapping
from itertools import chain, zip_longest
from typing import Any

import msgspec
import numpy as np

from ultradian.errors import InputError, quoted
from ultradian.simulators.player import Pace
from ultradian.stream.delivery import Sender
from ultradian.stream.lsl.info import END_MARKER, RECEIPT_TYPE, ReplayNote
from ultradian.stream.lsl.liblsl import Scope, load_lsl
from ultradian.stream.packets import Counts, Data, Layout, Samples

log = logging.getLogger(__name__)

_TYPES = {"eeg": "EEG", "accel": "Accelerometer", "counts": "Counts", "stage": "Markers"}
_FIND_RECEIPTS_S = 3.0
_STALL_S = 60.0
_BUFFER_VALUES = 2_000_000
_UNCONFIRMED_SPEED = 300.0  # LSL drops silently what a consumer is too slow for
_LINGER_S = 2.0


class _Outlet:
    """One stream, and the receipts of each monitor that reads it."""

    def __init__(self, lsl: Any, subject: str, signal: str, layout: Layout | None, note: ReplayNote) -> None:
        self.layout = layout
        layout = layout or Layout(0.0, (signal, "duration"), (None, "seconds"))
        width = len(layout.channels)
        kind = "string" if signal == "stage" else "double64"
        info = lsl.StreamInfo(subject, _TYPES[signal], width, layout.rate_hz, kind, f"ultradian-{subject}-{signal}")
        channels = info.desc().append_child("channels")
        for label, unit, role in zip_longest(layout.channels, layout.units, layout.roles):
            channel = channels.append_child("channel")
            channel.append_child_value("label", label)
            channel.append_child_value("unit", unit or "")
            channel.append_child_value("type", (role or "").upper())
        info.desc().append_child_value("ultradian", msgspec.json.encode(note).decode())
        buffer_s = int(np.clip(_BUFFER_VALUES / max(1, layout.rate_hz * width), 30, 900))
        self.outlet = lsl.StreamOutlet(info, max_buffered=buffer_s)
        self.uid = self.outlet.get_info().uid()
        self.room = int(buffer_s * (layout.rate_hz or 2) / 2)  # samples that may be on their way
        self.sent = 0
        self.stored: dict[Any, int] = {}

    def push(self, rows: Any, stamps: list[float]) -> None:
        for first in range(0, len(stamps), self.room):
            piece = stamps[first : first + self.room]
            self.wait_for(self.sent - self.room)
            self.outlet.push_chunk(rows[first : first + self.room], piece if len(piece) > 1 else piece[0])
            self.sent += len(piece)

    def wait_for(self, count: int, is_last: bool = False) -> None:
        for inlet in list(self.stored):
            deadline = time.monotonic() + _STALL_S
            while self.stored[inlet] < count:
                try:
                    receipt, _ = inlet.pull_sample(0.25)
                except RuntimeError:
                    receipt = None
                    deadline = 0.0
                if receipt:
                    self.stored[inlet] = int(receipt[0])
                    deadline = time.monotonic() + _STALL_S
                elif time.monotonic() > deadline:
                    if not is_last:
                        log.warning("A monitor has stopped reading. LSL keeps nothing for it.")
                    del self.stored[inlet]
                    break


class LslPlayer:
    """Stamps keep the recording's own spacing at any speed. The description says what time they stand for."""

    def __init__(self, subject: str, sender: Sender, scope: Scope = "machine", wait_s: float = 60.0) -> None:
        self._lsl = load_lsl(scope)
        self._subject = subject
        self._sender = sender
        self._wait_s = wait_s
        self.stopping = threading.Event()

    def play(self, signals: Mapping[str, Layout | None], packets: Iterable[Data], pace: Pace) -> None:
        packets = iter(packets)
        first = next(packets, None)
        if first is None:
            return
        note = ReplayNote(self._lsl.local_clock(), first.t, self._sender)
        # The marker stream is always there, to say when the session ends.
        layouts = {"stage": None, **signals}
        outlets = {name: _Outlet(self._lsl, self._subject, name, layout, note) for name, layout in layouts.items()}
        confirmed = self._connect(outlets)
        if not confirmed and pace.speed > _UNCONFIRMED_SPEED:
            log.warning("The consumer is not an Ultradian monitor, so the speed is held to %g.", _UNCONFIRMED_SPEED)
            pace.speed = _UNCONFIRMED_SPEED
        begun: set[str] = set()
        stamp = note.origin
        for packet in chain([first], packets):
            is_first = packet.signal not in begun
            outlet = outlets[packet.signal]
            if self.stopping.wait(pace.wait_s(packet, is_first)):
                return
            stamp = note.origin + (packet.t - note.start)
            if isinstance(packet, Samples):
                if packet.layout != outlet.layout:  # the device starts again as another stream
                    outlet.wait_for(outlet.sent)
                    del outlet, outlets[packet.signal]
                    outlet = outlets[packet.signal] = _Outlet(
                        self._lsl, self._subject, packet.signal, packet.layout, note
                    )
                    self._connect({packet.signal: outlet})
                outlet.push(
                    packet.values,
                    (stamp + np.arange(len(packet.values)) / (packet.layout.rate_hz or len(packet.values))).tolist(),
                )
            elif isinstance(packet, Counts):
                outlet.push([[np.nan if packet.count is None else packet.count, packet.duration_s]], [stamp])
            else:
                outlet.push([[packet.stage, repr(packet.duration_s)]], [stamp])
            if is_first:  # streams race each other, and the session must start with the earliest
                begun.add(packet.signal)
                outlet.wait_for(outlet.sent)
        self._finish(outlets, stamp, 0.0 if confirmed else _LINGER_S)

    def _finish(self, outlets: dict[str, _Outlet], stamp: float, linger_s: float) -> None:
        for outlet in outlets.values():
            outlet.wait_for(outlet.sent)
        time.sleep(linger_s)
        markers = outlets["stage"]
        if not linger_s:  # other consumers expect stage names only
            markers.push([[END_MARKER, "0"]], [stamp])
            markers.wait_for(markers.sent, is_last=True)

    def _connect(self, outlets: dict[str, _Outlet]) -> bool:
        """Wait for a consumer. True if it is a monitor, which confirms what it stores."""
        lsl = self._lsl
        by_uid = {outlet.uid: outlet for outlet in outlets.values()}
        resolver = lsl.ContinuousResolver("type", RECEIPT_TYPE)
        known = set()
        deadline = time.monotonic() + self._wait_s
        consumed = False
        while time.monotonic() < deadline and not self.stopping.wait(0.02):
            for info in resolver.results():
                if info.source_id() in by_uid and info.uid() not in known:
                    known.add(info.uid())
                    inlet = lsl.StreamInlet(info, recover=False)
                    try:
                        inlet.open_stream(5.0)
                    except RuntimeError, TimeoutError:
                        continue
                    by_uid[info.source_id()].stored[inlet] = 0
                    deadline = time.monotonic() + 3 * _FIND_RECEIPTS_S
                    consumed = True
            if all(outlet.stored and outlet.outlet.have_consumers() for outlet in outlets.values()):
                return True
            if not consumed and any(outlet.outlet.have_consumers() for outlet in outlets.values()):
                deadline = time.monotonic() + _FIND_RECEIPTS_S
                consumed = True
        if not consumed and not self.stopping.is_set():
            raise InputError(
                f"nothing connected to the LSL stream {quoted(self._subject)} in {self._wait_s:g} s. "
                "Start `ultradian serve`, or another consumer, first."
            )
        return bool(known)
