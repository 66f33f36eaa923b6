"""Packets of each signal, orders to send them in, and what the timeline makes of them."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import strategies as st
from msgspec.structs import replace

from tests.support.updates import START, eeg_packets, noise
from ultradian.offline.recorded import read_sessions, read_stored
from ultradian.online.settings import Settings
from ultradian.stream import codec
from ultradian.stream.events import Dropped, Rescored
from ultradian.stream.packets import Counts, End, Layout, Samples, Scored
from ultradian.stream.timing.timeline import TimelineState

SETTINGS = Settings(timezone="UTC")
RATE = 64
STAGES = ["W", "N1", "N2", "N2", "N3", "N3", "REM"]
X = noise(1800, RATE)
SIZES = st.sampled_from([7, 24, RATE, 100, 1000, 9000])  # of packets


def eeg(values, at_s=0, size=RATE):
    return eeg_packets(values, RATE, size, START + at_s)


def part(first_s, stop_s, size=RATE, values=X):
    return eeg(values[round(first_s * RATE) : round(stop_s * RATE)], first_s, size)


def accel(values, at_s=0, size=RATE):
    layout = Layout(float(RATE), ("x", "y", "z"), ("g",) * 3)
    return [Samples("accel", p.t, layout, p.values) for p in eeg(values, at_s, size)]


def stages(first, stop, shift_s=0, name=None):
    return [Scored(START + 30 * i + shift_s, 30, name or STAGES[i % 7]) for i in range(first, stop)]


def counts(first, stop, shift_s=0):
    return [Counts(START + 30 * i + shift_s, 30, float(i * 7 % 11)) for i in range(first, stop)]


def shifted(packets, seconds):
    return [replace(packet, t=packet.t + seconds) for packet in packets]


def merged(*signals):
    """As they would be complete."""
    return sorted((packet for signal in signals for packet in signal), key=lambda p: p.t + p.duration_s)


def alternating(live, other, each=1):
    """`each` of the other packets after each live one, and then the rest."""
    mixed = [packet for i, one in enumerate(live) for packet in (one, *other[i * each : (i + 1) * each])]
    return mixed + other[len(live) * each :]


def events(packets, save_every=0):
    timeline = SETTINGS.new_timeline()
    found = []
    for number, packet in enumerate([*packets, End()]):
        found += (event for _, event in timeline.push(packet))
        if save_every and number % save_every == 0:
            timeline.state = codec.decode(codec.encode(timeline.state), TimelineState)
    return found


def reasons(packets):
    return Counter(event.reason for event in events(packets) if isinstance(event, Dropped))


def live(packets):
    (recorded,) = read_sessions(packets, SETTINGS)
    return recorded


def exported(packets):
    (recorded,), account = read_stored(packets, SETTINGS, packets[0].t)
    return recorded.in_memory(), account


def assert_same_data(got, expected):
    for name in ("eeg", "accel"):
        mine = getattr(got, name)
        theirs = getattr(expected, name)
        assert bool(mine) == bool(theirs)
        if theirs:
            np.testing.assert_array_equal(mine.values, theirs.values)
            assert got.start + mine.origin_s == pytest.approx(expected.start + theirs.origin_s, abs=0.06)
    assert (got.counts is None) == (expected.counts is None)
    if expected.counts is not None:
        np.testing.assert_array_equal(got.counts + np.array([got.start - expected.start, 0, 0]), expected.counts)
    if expected.stages:
        assert got.stages.stages.tolist() == expected.stages.stages.tolist()
        np.testing.assert_array_equal(got.start + got.stages.ends_s, expected.start + expected.stages.ends_s)


def rescorings(packets):
    return [(event.start_s, event.end_s, event.stage) for event in events(packets) if isinstance(event, Rescored)]


def causes(recorded):
    return [(gap["signal"], gap["cause"]) for gap in recorded.gaps]
