"""Clocks that step back."""

import numpy as np
import pytest

from tests.stream.timing.sending import (
    RATE,
    SETTINGS,
    X,
    accel,
    assert_same_data,
    causes,
    counts,
    live,
    merged,
    part,
    rescorings,
    shifted,
    stages,
)
from tests.support.updates import noise
from ultradian.offline.recorded import read_sessions


@pytest.mark.parametrize("step_s", [60, 317, 3600])
@pytest.mark.parametrize("lag", [-1, 0, 12])
def test_stages_follow_a_clock_step_of_their_eeg(step_s, lag):
    samples = part(0, 600) + shifted(part(600, 1200), -step_s)
    scored = stages(0, 20) + stages(20, 40, -step_s)
    places = [(i, packet) for i, packet in enumerate(samples)]
    places += [(max(0.5, 30 * (i + 1 + lag) - 0.5), packet) for i, packet in enumerate(scored)]
    packets = [packet for _, packet in sorted(places, key=lambda item: item[0])]
    recorded = live(packets)
    assert sorted(causes(recorded)) == [("eeg", "clock"), ("stage", "clock")]
    np.testing.assert_array_equal(np.delete(recorded.eeg.values[0], 600 * RATE), X[: 1200 * RATE, 0])
    assert recorded.stages.stages.tolist() == [packet.stage for packet in scored]
    assert recorded.stages.ends_s[-1] == 1200
    # Stages that came before the EEG had shown the step looked like corrections, and are taken back.
    last_words = {start_s: stage for start_s, _, stage in rescorings(packets)}
    assert last_words == {start_s: scored[round(start_s / 30)].stage for start_s in last_words}
    assert bool(last_words) == ((step_s, lag) == (60, -1))


@pytest.mark.parametrize("step_s", [600, 3600])
def test_counts_alone_follow_their_own_clock_step(step_s):
    recorded = live(counts(0, 60) + counts(60, 100, -step_s))
    assert recorded.counts[:, 2].tolist() == [packet.count for packet in counts(0, 100)]


def test_a_long_step_back_takes_all_signals_to_the_next_session():
    wrist = accel(noise(240, RATE, 3))
    first = merged(part(0, 120), wrist[:120], stages(0, 4))
    second = shifted(merged(part(120, 240), wrist[120:], stages(4, 8)), -7 * 3600)
    for got, packets in zip(read_sessions(first + second, SETTINGS), (first, second), strict=True):
        assert_same_data(got, live(packets))


@pytest.mark.parametrize("step_s", [0.5, 3, 100, 1400, 3600])
@pytest.mark.parametrize("size", [6, RATE, 100 * RATE])
def test_a_real_step_back_drops_nothing(step_s, size):
    recorded = live(part(0, 1500, 10 * RATE) + shifted(part(1500, 1800, size), -step_s))
    assert causes(recorded) == [("eeg", "clock")]
    np.testing.assert_array_equal(np.delete(recorded.eeg.values[0], 1500 * RATE), X[:, 0])
