"""Samples that are sent again are used once."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from tests.stream.timing.sending import (
    RATE,
    SIZES,
    X,
    accel,
    alternating,
    assert_same_data,
    counts,
    eeg,
    live,
    merged,
    part,
    reasons,
    shifted,
    stages,
)
from tests.support.updates import noise


@pytest.mark.parametrize("size", [RATE, 23, 700 * RATE])
@pytest.mark.parametrize("first_s", [0, 333.25])
def test_a_long_resend_in_any_cut_is_a_duplicate_and_its_new_end_is_used(size, first_s):
    packets = part(0, 1500) + part(first_s, 1800, size)
    np.testing.assert_array_equal(live(packets).eeg.values.T, X)
    assert set(reasons(packets)) == {"duplicate"}


def test_a_resend_of_all_signals_from_beyond_the_session_gap():
    hours = 8
    x = noise(hours * 3600, RATE)
    wrist = noise(hours * 3600, RATE, 3, seed=1)
    clean = merged(eeg(x, size=20 * RATE), accel(wrist, size=20 * RATE), stages(0, 960), counts(0, 960))
    again = merged(part(100, 1500, 450, x), accel(wrist[: 900 * RATE], size=1000), stages(0, 50), counts(0, 50))
    for packets in (clean[:-50] + again + clean[-50:], clean[:-200] + alternating(clean[-200:], again, 3)):
        assert_same_data(live(packets), live(clean))
        assert set(reasons(packets)) == {"duplicate"}


def test_a_resend_from_before_a_clock_step_is_a_duplicate():
    clean = part(0, 900) + shifted(part(900, 1800), -700)
    packets = clean[:1000] + part(0, 900, 50) + shifted(part(900, 1000, 90), -700) + clean[1000:]
    assert_same_data(live(packets), live(clean))


@pytest.mark.parametrize("period", [1, 4, RATE])
def test_flat_or_periodic_samples_prove_no_resend_and_are_not_doubled(period):
    x = X.copy()
    x[: 1540 * RATE] = np.resize(X[:period], (1540 * RATE, 1))
    np.testing.assert_array_equal(live(part(0, 1500, values=x) + part(0, 1800, 100, x)).eeg.values.T, x)
    stepped = live(part(0, 1500, values=x) + shifted(part(1500, 1800, values=x), -1200))
    assert stepped.eeg.values.shape[1] == len(x) + 1


def test_a_resend_with_one_changed_packet_is_still_a_resend():
    again = part(0, 1500, 128)
    again[740] = replace(again[740], values=again[740].values + 1)
    np.testing.assert_array_equal(live(part(0, 1500) + again + part(1500, 1800)).eeg.values.T, X)


def test_a_packet_dropped_as_a_stray_is_used_when_it_comes_again_in_its_place():
    np.testing.assert_array_equal(live(part(0, 10) + part(1000, 1001) + part(10, 1800)).eeg.values.T, X)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 4000), st.integers(1, 3000), SIZES), min_size=1, max_size=6))
def test_resends_that_run_on_into_new_data_give_each_sample_once(sends):
    reached = 10 * RATE
    packets = part(0, 10)
    for back, onwards, size in sends:
        first = max(0, reached - 8 - back)
        reached += onwards
        packets += eeg(X[first:reached], first / RATE, size)
    np.testing.assert_array_equal(live(packets).eeg.values.T, X[:reached])
