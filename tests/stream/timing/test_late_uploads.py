"""Data that come too late for the live measures are exported."""

import numpy as np
import pytest
from msgspec.structs import replace

from tests.stream.timing.sending import (
    RATE,
    X,
    alternating,
    assert_same_data,
    eeg,
    events,
    exported,
    live,
    part,
    shifted,
)
from tests.support.updates import START, noise
from ultradian.stream.events import Dropped


def test_late_packets_for_many_gaps_are_told_of_and_exported():
    clean = part(0, 1800)
    late = [packet for i, packet in enumerate(clean) if i % 30 in (10, 11, 12, 13)]
    in_time = [packet for i, packet in enumerate(clean) if i % 30 not in (10, 11, 12, 13)]
    assert_same_data(live(in_time + late), live(in_time))
    told = [event.message for event in events(in_time + late) if isinstance(event, Dropped)]
    assert len(told) == 240
    assert all("too late" in message for message in told)
    recorded, account = exported(in_time + late)
    assert_same_data(recorded, live(clean))
    assert (account.filled_s, account.left_out) == ({"eeg": 240}, {})


def test_more_gaps_than_the_timeline_remembers_are_filled():
    x = noise(9000, RATE)
    clean = eeg(x, size=2 * RATE)
    in_time = [packet for i, packet in enumerate(clean) if i % 4 != 2]
    packets = in_time + clean[2::4]
    assert_same_data(live(packets), live(in_time))
    np.testing.assert_array_equal(exported(packets)[0].eeg.values.T, x)


@pytest.mark.parametrize("hours", [0.2, 7])
def test_a_backlog_from_before_the_first_packet_is_exported(hours):
    backlog_s = round(hours * 3600)
    x = noise(backlog_s + 600, RATE)
    in_time = part(backlog_s, backlog_s + 600, values=x)
    packets = alternating(in_time, part(0, backlog_s, 12 * RATE, x), each=3)
    assert_same_data(live(packets), live(in_time))
    recorded, _ = exported(packets)
    assert recorded.eeg.origin_s == -backlog_s
    np.testing.assert_array_equal(recorded.eeg.values.T, x)


def test_live_packets_that_alternate_with_a_backlog_from_the_start_are_exported():
    packets = part(0, 100) + alternating(part(1500, 1800), part(100, 1500), each=10)
    np.testing.assert_array_equal(exported(packets)[0].eeg.values.T, X)


def test_a_wild_packet_is_not_exported_but_is_accounted_for():
    recorded, account = exported([*part(0, 30), *eeg(noise(1, RATE, seed=4), -3600), *part(30, 60)])
    assert (recorded.eeg.values.shape, account.left_out) == ((1, 60 * RATE), {("eeg", "stray"): 1})


@pytest.mark.parametrize("seed", range(2))
def test_a_backlog_from_a_slow_device_with_jitter_is_exported_sample_for_sample(seed):
    jitter = np.random.default_rng(seed).uniform(-0.04, 0.04, 9600)
    x = (X / 20).round()  # so coarse that neighbouring samples often agree
    exact = part(0, 1800, 12, x)
    clean = [replace(p, t=p.t + (p.t - START) * 4e-4 + by) for p, by in zip(exact, jitter, strict=True)]
    clean[100:400:5], clean[101:400:5] = clean[101:400:5], clean[100:400:5]
    packets = clean[:500] + clean[9000:9300] + alternating(clean[9300:], clean[500:9000], each=40)
    np.testing.assert_array_equal(exported(packets)[0].eeg.values.T, x)


def test_a_backlog_for_a_gap_from_before_a_clock_step_is_exported():
    clean = part(0, 900) + shifted(part(900, 1800), -700)
    packets = clean[:300] + clean[400:1500] + clean[300:400] + shifted(part(900, 1400, 99), -700) + clean[1500:]
    assert_same_data(exported(packets)[0], live(clean))
