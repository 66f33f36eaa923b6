"""Data with stamps in the past: resends, rescoring, late uploads and clocks that step back."""

import tracemalloc
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from tests.support.updates import START, analyse, assert_same, eeg_packets, noise, of_kind
from ultradian.offline.recorded import read_sessions, read_stored
from ultradian.online.settings import Settings
from ultradian.stream import codec
from ultradian.stream.events import Block, Dropped, Opened, Rescored
from ultradian.stream.packets import Counts, End, Layout, Samples, Scored
from ultradian.stream.timing.timeline import TimelineState

SETTINGS = Settings(timezone="UTC")
RATE = 64
STAGES = ["W", "N1", "N2", "N2", "N3", "N3", "REM"]
X = noise(1800, RATE)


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
    return [p for i, one in enumerate(live) for p in (one, *other[i * each : (i + 1) * each])] + other[
        len(live) * each :
    ]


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


@pytest.mark.parametrize("rescored", [2, 15])
@pytest.mark.parametrize("with_eeg", [True, False])
def test_rescored_stages_are_corrections_and_move_nothing(rescored, with_eeg):
    before = merged(part(0, 600) * with_eeg, stages(0, 20))
    after = merged(part(600, 900) * with_eeg, stages(20, 30))
    packets = before + stages(18 - rescored, 18, name="unscored") + after
    assert_same_data(live(packets), live(before + after))
    assert rescorings(packets) == [(30 * i, 30 * i + 30, "unscored") for i in range(18 - rescored, 18)]
    assert not reasons(packets)


def test_only_a_change_of_the_scorers_mind_is_a_correction():
    first = [*merged(part(0, 300), stages(0, 10))]
    other = stages(3, 4, name="unscored")
    packets = first + other + other + stages(3, 4) + stages(0, 10)
    assert rescorings(packets) == [(90, 120, "unscored"), (90, 120, stages(3, 4)[0].stage)]
    assert reasons(packets) == {"duplicate": 11}


def test_another_stage_off_the_grid_of_epochs_is_refused():
    packets = [*merged(part(0, 300), stages(0, 10)), Scored(START + 105, 30, "unscored")]
    assert (rescorings(packets), reasons(packets)) == ([], {"conflict": 1})


def test_counts_with_other_values_do_not_move_off_the_acceleration():
    wrist = accel(noise(900, RATE, 3))
    before = merged(wrist[:600], counts(0, 20))
    after = merged(wrist[600:], counts(20, 30))
    packets = before + [replace(packet, count=99.0) for packet in counts(5, 15)] + after
    assert_same_data(live(packets), live(before + after))
    assert reasons(packets) == {"conflict": 10}


def test_the_new_part_of_a_long_row_is_used():
    packets = [*merged(part(0, 300), stages(0, 10)), Scored(START + 240, 150, "REM"), *stages(13, 15)]
    assert live(packets).stages.stages.tolist() == [*STAGES, *STAGES[:3], "REM", "REM", "REM", "REM", "W"]
    assert rescorings(packets) == [(240, 300, "REM")]


def test_a_scorer_hours_behind_and_rescoring_beyond_the_session_gap():
    signal = eeg(noise(8 * 3600, RATE), size=600 * RATE)
    packets = signal + stages(0, 900) + stages(3, 9, name="unscored") + stages(10, 20) + stages(900, 960)
    assert_same_data(live(packets), live(signal + stages(0, 960)))
    assert reasons(packets) == {"duplicate": 10}
    assert len(rescorings(packets)) == 6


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


@pytest.mark.parametrize("step_s", [0.5, 3, 100, 1400, 3600])
@pytest.mark.parametrize("size", [6, RATE, 100 * RATE])
def test_a_real_step_back_drops_nothing(step_s, size):
    recorded = live(part(0, 1500, 10 * RATE) + shifted(part(1500, 1800, size), -step_s))
    assert causes(recorded) == [("eeg", "clock")]
    np.testing.assert_array_equal(np.delete(recorded.eeg.values[0], 1500 * RATE), X[:, 0])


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


LENGTH_S = 420
WRIST = noise(LENGTH_S, RATE, 3, seed=2)
SIZES = st.sampled_from([7, 24, RATE, 100, 1000, 9000])
SPANS = st.tuples(st.integers(1, 12), st.integers(1, 4))  # in epochs


def all_signals(first, stop, size=RATE):
    wrist = accel(WRIST[first * 30 * RATE : stop * 30 * RATE], first * 30, size)
    return merged(part(first * 30, stop * 30, size), wrist, stages(first, stop), counts(first, stop))


def disturbed(losses, resends, size, rng):
    """The packets that come in time, and those with swaps, resends and the late uploads among them."""
    lost = {epoch for first, length in losses for epoch in range(first, min(first + length, 12))}
    epochs = {epoch: all_signals(epoch, epoch + 1) for epoch in range(LENGTH_S // 30) if epoch not in lost}
    in_time = [packet for packets in epochs.values() for packet in packets]
    extras = {epoch: [] for epoch in epochs}
    for (first, length), resend_size in resends:
        if later := [epoch for epoch in epochs if epoch > first + length]:
            extras[rng.choice(later)] += all_signals(first - 1, first - 1 + length, resend_size)
    for first, length in losses:
        backlog = all_signals(first, min(first + length, 12), size)
        extras[13] += [backlog[i] for i in rng.permutation(len(backlog))] if rng.random() < 0.5 else backlog
    packets = []
    for epoch, own in epochs.items():
        own = list(own)
        if epoch and rng.random() < 0.5:
            own[20], own[22] = own[22], own[20]
        packets += own[:10] + alternating(own[10:], extras[epoch], each=rng.choice([1, 7, 10_000]))
    return in_time, packets


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(SPANS, max_size=3), st.lists(st.tuples(SPANS, SIZES), max_size=3), SIZES, st.integers(0, 2**32))
def test_any_mix_gives_the_live_data_that_came_in_time_and_the_whole_export(losses, resends, size, seed):
    in_time, packets = disturbed(losses, resends, size, np.random.default_rng(seed))
    got = live(packets)
    expected = live(in_time)
    assert_same_data(got, expected)
    assert sorted(causes(got)) == sorted(causes(expected))
    recorded, account = exported(packets)
    assert_same_data(recorded, live(all_signals(0, LENGTH_S // 30)))
    assert not account.left_out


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


def test_a_mix_gives_the_same_updates_also_across_checkpoints():
    in_time, packets = disturbed([(3, 2)], [((1, 4), 100), ((7, 3), 24)], 1000, np.random.default_rng(1))
    updates = analyse(packets, stages="given")
    late_stages = of_kind(updates, "correction")
    others = [update for update in updates if update["kind"] not in ("correction", "propensity", "rem_cycle")]
    on_time = [
        update for update in analyse(in_time, stages="given") if update["kind"] not in ("propensity", "rem_cycle")
    ]
    assert_same(others, on_time)
    holes = [update["t"] for update in of_kind(updates, "stage") if update["stage"] == "unscored"]
    assert sorted(update["end"] for update in late_stages) == holes != []

    def plain(found):
        return [(e.first, e.values.tobytes()) if isinstance(e, Block) else e for e in found]

    assert plain(events(packets, save_every=7)) == plain(events(packets))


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
