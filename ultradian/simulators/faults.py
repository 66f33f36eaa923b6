"""What real devices and networks do to a signal, on request. Each begins a set time into the recording."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from ultradian.errors import InputError, quoted, suggest
from ultradian.stream.chunks import Playable, rechunk
from ultradian.stream.packets import Data, Layout, Samples

_SIGNAL_FAULT_S = 120.0
Change = Callable[
    [Samples, float, int], Sequence[Samples]
]  # a packet, seconds since the fault began, and its number since


def _later(packet: Samples, seconds: float) -> Samples:
    return replace(packet, t=packet.t + seconds)


def _relabelled(packet: Samples, gain: float = 1.0, **changes: object) -> list[Samples]:
    return [replace(packet, layout=replace(packet.layout, **changes), values=packet.values * gain)]


def _for_a_while(change: Callable[[Samples, float], object]) -> Change:
    def changed(packet: Samples, since_s: float, _number: int) -> list[Samples]:
        return [
            replace(packet, values=np.zeros_like(packet.values) + change(packet, since_s))
            if since_s < _SIGNAL_FAULT_S
            else packet
        ]

    return changed


def _jittered(packet: Samples, _since_s: float, number: int) -> list[Samples]:
    rng = np.random.default_rng(number)
    return [
        _later(p, float(rng.uniform(-0.05, 0.05)))
        for p in rechunk([packet], 12 / packet.layout.rate_hz)
        if isinstance(p, Samples)
    ]


def _hum(packet: Samples, since_s: float) -> object:
    return (
        packet.values
        + 1000 * np.sin(100 * np.pi * (since_s + np.arange(len(packet.values)) / packet.layout.rate_hz))[:, None]
    )


FAULTS: dict[str, Change] = {
    "jitter": _jittered,
    "drift": lambda p, s, n: [_later(p, s * 0.1 / 256)],
    "loss": lambda p, s, n: [p] * (s >= 2),
    "long-loss": lambda p, s, n: [p] * (s >= 7200),
    "duplicate": lambda p, s, n: [p] * (2 if n % 10 == 0 else 1),
    "clock-forward": lambda p, s, n: [_later(p, 3600)],
    "clock-back": lambda p, s, n: [_later(p, -3600)],
    "wild-stamp": lambda p, s, n: [replace(p, t=4.08e9)] * (n == 0) + [p],
    "milliseconds": lambda p, s, n: [replace(p, t=p.t * 1000)],
    "nan": lambda p, s, n: [replace(p, values=p.values * np.nan) if n == 0 else p],
    "wrong-rate": lambda p, s, n: _relabelled(p, rate_hz=p.layout.rate_hz / 2),
    "no-rate": lambda p, s, n: [replace(p, layout=replace(p.layout, rate_hz=0.0), values=p.values.round())],
    "restart": lambda p, s, n: [
        replace(p, layout=replace(p.layout, rate_hz=2 * p.layout.rate_hz), values=p.values.repeat(2, 0))
    ],
    "volts": lambda p, s, n: _relabelled(p, 1e-6, units=("V",) * len(p.layout.units)),
    "no-unit": lambda p, s, n: _relabelled(p, units=(None,) * len(p.layout.units)),
    "no-labels": lambda p, s, n: _relabelled(p, channels=tuple(str(i + 1) for i in range(len(p.layout.channels)))),
    "offset": lambda p, s, n: [replace(p, values=p.values + 32768)],
    "flat": _for_a_while(lambda p, s: 0.0),
    "rail": _for_a_while(lambda p, s: 3276.7),
    "mains": _for_a_while(_hum),
    "idle": lambda p, s, n: [replace(p, values=0 * p.values)],
}
NAMES = (*FAULTS, "swap", "stall", "retain")


def parse_faults(texts: Sequence[str]) -> dict[str, float]:
    """`NAME` or `NAME@SECONDS`. The default is 60 s in, or the start for those that describe a whole stream."""
    faults = {}
    for text in texts:
        name, _, seconds = text.partition("@")
        if name not in NAMES or not (seconds or "0").replace(".", "", 1).isdecimal():
            raise InputError(f"--fault: cannot read {quoted(text)}. Write NAME or NAME@SECONDS. {suggest(name, NAMES)}")
        from_start = name in (
            "jitter",
            "drift",
            "wrong-rate",
            "no-rate",
            "volts",
            "no-unit",
            "no-labels",
            "offset",
            "milliseconds",
        )
        faults[name] = float(seconds) if seconds else 0.0 if from_start else 60.0
    return faults


@dataclass(frozen=True)
class Faulty:
    """`idle` strikes the wrist. All else strikes the EEG, or the wrist if there is no EEG."""

    recording: Playable
    faults: dict[str, float]

    @property
    def signals(self) -> dict[str, Layout | None]:
        return self.recording.signals

    def packets(self, chunk_s: float) -> Iterator[Data]:
        target = "eeg" if "eeg" in self.signals else "accel"
        start = None
        held = None
        numbers = dict.fromkeys(self.faults, 0)
        for packet in self.recording.packets(chunk_s):
            start = packet.t if start is None else start
            if not isinstance(packet, Samples):
                yield packet
                continue
            pieces = [packet]
            for name, at_s in self.faults.items():
                if packet.t - start < at_s or packet.signal != ("accel" if name == "idle" else target):
                    continue
                if name in FAULTS:
                    pieces = [
                        out for piece in pieces for out in FAULTS[name](piece, packet.t - start - at_s, numbers[name])
                    ]
                elif name == "swap" and numbers[name] % 10 < 2:
                    pieces, held = ([], pieces) if held is None else ([*pieces, *held], None)
                numbers[name] += 1
            yield from pieces
        yield from held or ()
