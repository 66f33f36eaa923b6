"""Recordings as a device would send them: in packets of a set length, with all signals in step."""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol

import numpy as np

from ultradian.stream.packets import Data, Layout, Samples

_JOIN_S = 0.05
_LONGEST_FIRST_PACKET_S = 30.0


class Playable(Protocol):
    """Files, a stored session or a simulated subject."""

    @property
    def signals(self) -> dict[str, Layout | None]: ...

    def packets(self, chunk_s: float) -> Iterator[Data]: ...


def rechunk(packets: Iterable[Data], chunk_s: float) -> Iterator[Data]:
    """One signal's samples in packets of `chunk_s`, shorter before a hole. Epochs pass as they are."""
    held: list[Samples] = []
    count = 0
    for packet in packets:
        if not isinstance(packet, Samples):
            yield packet
            continue
        rate_hz = packet.layout.rate_hz
        if held and (packet.layout != held[0].layout or abs(packet.t - held[-1].t - held[-1].duration_s) > _JOIN_S):
            yield _joined(held)
            held = []
            count = 0
        size = max(1, round(chunk_s * rate_hz))
        used = 0
        while used < len(packet.values):
            values = packet.values[used : used + size - count]
            held.append(Samples(packet.signal, packet.t + used / rate_hz, packet.layout, values))
            used = used + len(values)
            count = count + len(values)
            if count == size:
                yield _joined(held)
                held = []
                count = 0
    if held:
        yield _joined(held)


def _joined(pieces: list[Samples]) -> Samples:
    first = pieces[0]
    if len(pieces) == 1:
        return first
    return Samples(first.signal, first.t, first.layout, np.concatenate([piece.values for piece in pieces]))


def _with_short_start(packets: Iterator[Data]) -> Iterator[Data]:
    """The first packet goes ahead of its time. A long one would look as if the other signals had been silent."""
    first = next(packets, None)
    if isinstance(first, Samples) and first.duration_s > _LONGEST_FIRST_PACKET_S:
        rate_hz = first.layout.rate_hz
        rows = round(rate_hz)  # one second
        yield Samples(first.signal, first.t, first.layout, first.values[:rows])
        yield Samples(first.signal, first.t + rows / rate_hz, first.layout, first.values[rows:])
    elif first is not None:
        yield first
    yield from packets


def interleave(signals: Sequence[Iterator[Data]]) -> Iterator[Data]:
    """Packets in the order in which they would be complete.

    Each signal's first packet goes by its start instead, so that the session starts with the earliest sample.
    A stage goes first among equals, so that a monitor knows of the scorer before its stager speaks.
    """

    def keyed(packets: Iterator[Data]) -> Iterator[tuple[tuple[float, bool], Data]]:
        for number, packet in enumerate(_with_short_start(packets) if len(signals) > 1 else packets):
            yield (packet.t + (packet.duration_s if number else 0.0), packet.signal != "stage"), packet

    return (packet for _, packet in heapq.merge(*map(keyed, signals), key=lambda item: item[0]))
