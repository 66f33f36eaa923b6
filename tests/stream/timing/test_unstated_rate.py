"""Packets that wait for their rate to be estimated, when the session ends under them."""

import numpy as np

from ultradian.stream.events import Dropped
from ultradian.stream.packets import End, Layout, Samples
from ultradian.stream.timing.settings import TimingSettings
from ultradian.stream.timing.timeline import Timeline

START = 1767654000.0
DAY_S = 86400


def second(signal, t, rate_hz):
    return Samples(signal, START + t, Layout(rate_hz, ("a",), (None,)), np.random.default_rng(t).normal(size=(64, 1)))


def test_they_are_reported_when_another_signals_held_packets_begin_a_new_session():
    timeline = Timeline(TimingSettings(), 21600, 30, {"eeg": 50, "accel": 3})
    packets = [
        second("eeg", 0, 64.0),
        *(second("eeg", DAY_S + t, 0.0) for t in range(4)),
        second("accel", 1, 0.0),
        End(),
    ]
    events = [pair for packet in packets for pair in timeline.push(packet)]
    assert [(signal, event.reason) for signal, event in events if isinstance(event, Dropped)] == [
        ("accel", "wrong_rate")
    ]
