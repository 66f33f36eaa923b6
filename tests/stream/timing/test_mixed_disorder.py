"""Losses, swaps, resends and late uploads together."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.stream.timing.sending import (
    RATE,
    SIZES,
    accel,
    alternating,
    assert_same_data,
    causes,
    counts,
    events,
    exported,
    live,
    merged,
    part,
    stages,
)
from tests.support.updates import analyse, assert_same, noise, of_kind
from ultradian.stream.events import Block

LENGTH_S = 420
WRIST = noise(LENGTH_S, RATE, 3, seed=2)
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
