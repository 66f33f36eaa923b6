from datetime import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from tests.support.updates import START, analyse, assert_same, eeg_packets, field, noise, of_kind
from ultradian import InputError
from ultradian.stream.packets import Counts, End, Scored

X = noise(64)
CLEAN = analyse(eeg_packets(X))


def shifted(packets, seconds):
    return [replace(packet, t=packet.t + seconds) for packet in packets]


def gaps(updates):
    return [(gap["start"], gap["end"], gap["cause"]) for gap in of_kind(updates, "gap")]


def null_windows(updates):
    return [window["t"] for window in of_kind(updates, "ratio") if window["ratio"] is None]


def unix(update):
    return datetime.fromisoformat(update["time"]).timestamp()


@given(st.integers(0, 2**32 - 1), st.sampled_from([12, 32, 128]))
def test_jitter_changes_no_value(seed, size):
    packets = eeg_packets(X, size=size)
    jitter = np.random.default_rng(seed).uniform(-0.05, 0.05, len(packets)).tolist()
    updates = analyse(replace(packet, t=packet.t + by) for packet, by in zip(packets, jitter, strict=True))
    assert_same(updates, CLEAN, ignore=["time", "session"])


@given(
    st.lists(st.integers(1, 30), max_size=6, unique=True), st.lists(st.tuples(st.integers(0, 63), st.integers(1, 40)))
)
def test_swaps_and_repeats_change_nothing(swaps, repeats):
    packets = eeg_packets(X)
    for i in swaps:
        packets[2 * i], packets[2 * i + 1] = packets[2 * i + 1], packets[2 * i]
    for i, later in repeats:
        packets.insert(i + later, packets[i])
    assert analyse(packets) == CLEAN


@pytest.mark.parametrize("lost_s", [2, 7200])
def test_lost_packets_are_one_gap_and_the_grid_keeps_its_place(lost_s):
    packets = eeg_packets(X)
    updates = analyse(packets[:21] + shifted(packets[23:], lost_s - 2))
    assert gaps(updates) == [(21, 21 + lost_s, "missing")]
    assert field(updates, "ratio", "t") == list(range(4, 63 + lost_s, 4))
    assert null_windows(updates) == list(range(24, 25 + lost_s, 4))


def test_packets_that_come_after_their_gap_was_declared_are_not_used():
    packets = eeg_packets(X)
    assert analyse(packets[:20] + packets[25:40] + packets[20:25] + packets[40:]) == analyse(
        packets[:20] + packets[25:]
    )


@pytest.mark.parametrize("seconds", [73 * 365 * 86400, -50 * 365 * 86400, 3600, -3600, 20.5])
def test_one_wild_packet_moves_nothing(seconds):
    packets = eeg_packets(X)
    (wild,) = shifted(eeg_packets(noise(1, seed=5)), seconds + 30)
    assert analyse([*packets[:30], wild, *packets[30:]]) == CLEAN


@pytest.mark.parametrize("seconds", [0.3, -0.3])
def test_one_loose_stamp_is_no_gap(seconds):
    packets = eeg_packets(X)
    assert analyse([*packets[:30], *shifted(packets[30:31], seconds), *packets[31:]]) == CLEAN


def test_a_clock_stepping_back_drops_no_data():
    packets = eeg_packets(X)
    updates = analyse(packets[:30] + shifted(packets[30:], -3600))
    assert [(start, cause) for start, _, cause in gaps(updates)] == [(30, "clock")]
    assert (len(of_kind(updates, "ratio")), null_windows(updates)) == (16, [32])
    assert unix(of_kind(updates, "ratio")[-1]) == pytest.approx(START + 64 - 3600, abs=0.1)


def test_a_slow_device_has_no_gaps_and_its_times_follow_the_stamps():
    packets = [replace(p, t=START + (p.t - START) * 64 / 63.9) for p in eeg_packets(noise(3000, 64), 64)]
    updates = analyse(packets)
    assert gaps(updates) == []
    assert all(abs(unix(u) - START - u["t"] * 64 / 63.9) < 1 for u in of_kind(updates, "ratio"))


@pytest.mark.parametrize("seconds", [7 * 3600, -7 * 3600])
def test_a_long_jump_starts_a_new_session(seconds):
    later = shifted(eeg_packets(X), seconds)
    updates = analyse(eeg_packets(X) + later)
    assert updates[: len(CLEAN)] == CLEAN
    assert_same(updates[len(CLEAN) :], analyse(later))
    assert field(updates, "ratio", "seq")[16] == len(CLEAN) + 1


def test_the_same_recording_again_is_another_session():
    updates = analyse([*eeg_packets(X), End(), End(), *eeg_packets(X)])
    assert sorted({update["session"] for update in updates}) == ["20260105T230000", "20260105T230000-2"]
    assert_same(updates[len(CLEAN) :], CLEAN, ignore=["session"])


def test_one_signal_on_a_wrong_clock_does_not_end_the_session():
    packets = eeg_packets(X)
    counts = [Counts(1000.0 + 10 * i, 10, 5) for i in range(6)]
    updates = analyse([p for i in range(6) for p in (*packets[10 * i : 10 * i + 10], counts[i])] + packets[60:])
    assert_same(of_kind(updates, "ratio"), of_kind(CLEAN, "ratio"))
    assert (field(updates, "activity", "counts"), field(updates, "gap", "cause")) == ([5] * 6, ["clock"])


def test_a_restart_with_another_rate_and_other_channels():
    updates = analyse(eeg_packets(X[: 30 * 128]) + eeg_packets(noise(60, 250, 2), 250, start=START + 35))
    assert gaps(updates) == [(30, 35, "restart")]
    assert (field(updates, "ratio", "t"), null_windows(updates)) == (list(range(4, 96, 4)), [32, 36])
    assert field(updates, "fractal", "channel")[-2:] == ["C0", "C1"]


def test_a_signal_that_began_sooner_has_negative_times():
    updates = analyse([*eeg_packets(X), Scored(START - 90, 60, "N2")])
    assert [(u["t"], u["duration_s"]) for u in of_kind(updates, "stage") if u["source"] == "given"] == [
        (-60, 30),
        (-30, 30),
    ]


def test_missing_epochs_are_unscored():
    updates = analyse([Scored(START + t, 30, "N2") for t in (0, 31, 120)])
    assert field(updates, "stage", "stage") == ["N2", "N2", "unscored", "unscored", "N2"]
    assert (field(updates, "stage", "t"), gaps(updates)) == ([30, 60, 90, 120, 150], [(60, 120, "missing")])


@pytest.mark.parametrize(("factor", "name"), [(1e3, "milliseconds"), (1e9, "nanoseconds")])
def test_stamps_in_another_unit_are_refused_by_name(factor, name):
    with pytest.raises(InputError, match=name):
        analyse([Counts(START * factor, 60, 1)])


@given(
    st.lists(st.tuples(st.sampled_from([0, 0, 0, 0.07, 0.4, -0.4, 3, -3, 90, -90, 3e4, -3e4, 1e9]), st.integers(0, 4)))
)
def test_any_stamps_keep_each_kind_in_order(steps):
    t = START
    packets = []
    for jump, which in steps:
        t = min(t + jump, 3e9) + 1
        rate_hz = (128, 64)[which == 1]
        eeg = eeg_packets(noise(1.5, rate_hz, seed=len(packets)), rate_hz, 999, t)[0]
        packets.append([eeg, eeg, Scored(t, 4, "REM"), Counts(t, 5, 1), eeg][which])
    latest = {}
    for update in analyse(packets):
        key = (update["session"], update["kind"], update.get("signal"), update.get("channel"), update.get("source"))
        assert update["t"] >= latest.get(key, -np.inf)
        latest[key] = update["t"]
