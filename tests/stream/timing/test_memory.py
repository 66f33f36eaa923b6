"""The timeline's memory is bounded, however long the recording or large the packet."""

import tracemalloc

import numpy as np
from msgspec.structs import replace

from tests.stream.timing.sending import (
    RATE,
    SETTINGS,
    STAGES,
    eeg,
)
from tests.support.updates import START, noise
from ultradian.stream import codec
from ultradian.stream.events import Block, Dropped, Opened
from ultradian.stream.packets import Scored


def test_the_state_stays_small_over_weeks_and_still_knows_the_first_day():
    timeline = SETTINGS.new_timeline()
    hour = noise(3600, RATE)
    sizes = []
    for i in range(24 * 28):
        for packet in (*eeg(hour + i, 3600 * i, len(hour)), Scored(START + 3600 * i, 3600, STAGES[i % 7])):
            list(timeline.push(packet))
        sizes.append(len(codec.encode(timeline.state)))
    assert max(sizes) < 200_000
    again = [event for packet in eeg(hour + 5, 5 * 3600, 1000) for _, event in timeline.push(packet)]
    assert {(type(event), event.reason) for event in again} == {(Dropped, "duplicate")}


def test_a_huge_packet_is_handed_on_in_pieces_and_never_copied():
    (packet,) = eeg(np.arange(16e6)[:, None], size=16_000_000)
    timeline = SETTINGS.new_timeline()
    tracemalloc.start()
    found = [event for sent in (packet, packet, replace(packet, t=packet.t + 1e-3)) for _, event in timeline.push(sent)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    sizes = [event.values.size for event in found if isinstance(event, Block)]
    assert (sum(sizes), sum(isinstance(event, Opened) for event in found)) == (16_000_000, 1)
    assert max(sizes) <= 1 << 18
    assert peak < packet.values.nbytes / 20
