"""Where many subjects have slow work, their next samples go first. No value changes, and a crash loses nothing."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.bench import Bench
from tests.support.updates import analyse, assert_same, eeg_packets, noise
from ultradian.server.engine import committer, scheduler
from ultradian.server.engine.subject import Subject
from ultradian.server.journal.records import decode_record, has_overtaken
from ultradian.stream.delivery import Delivery
from ultradian.stream.packets import End, Samples

NAMES = ("a", "b", "c")
PACKETS = eeg_packets(noise(70), size=2 * 128)
CALM = analyse(PACKETS)


def crowd(patch):
    """Three subjects count as many, and no result rests on this machine's speed."""
    patch.setattr(scheduler, "_FEWEST_TO_OVERTAKE", len(NAMES))
    patch.setattr(scheduler, "_SLICE_S", 60.0)
    patch.setattr(scheduler, "_SHARE_S", 60.0)
    patch.setattr(scheduler, "_LONGEST_SLOW_WAIT_S", 60.0)
    patch.setattr(scheduler, "_LONGEST_WAIT_IN_CROWD_S", 60.0)
    patch.setattr(committer, "_BUSY_GATHER_S", 0.0)


def deliver_in_turn(bench, packets, names=NAMES):
    for packet in packets:
        for name in names:
            bench.deliver(name, [packet])


def order_of(updates):
    return [(update["kind"], update["t"]) for update in updates]


@pytest.mark.parametrize(("names", "window_is_first"), [(NAMES, True), (NAMES[:2], False)])
def test_a_window_overtakes_the_epoch_before_it_only_among_many_subjects(tmp_path, monkeypatch, names, window_is_first):
    crowd(monkeypatch)
    with Bench(tmp_path) as bench:
        deliver_in_turn(bench, [*PACKETS, End()], names)
        bench.work_off()
        for name in names:
            order = order_of(bench.stored(name))
            assert (order.index(("ratio", 32)) < order.index(("stage", 30))) == window_is_first
            assert_same(bench.stored(name), CALM, 0)


def test_a_packet_that_overtook_is_read_back_as_any_other(tmp_path, monkeypatch):
    crowd(monkeypatch)
    with Bench(tmp_path) as bench:
        deliver_in_turn(bench, PACKETS)
        bench.work_off()
        overtakers = [decode_record(stored.record) for stored in bench.journal.inputs("a") if has_overtaken(stored)]
    assert {type(packet) for packet in overtakers} == {Samples}
    assert (overtakers[-1].values == PACKETS[-1].values).all()


@settings(max_examples=8)
@given(st.integers(0, 2**32 - 1))
def test_a_crash_amid_overtaking_loses_and_repeats_nothing(tmp_path_factory, seed):
    rng = random.Random(seed)
    folder = tmp_path_factory.mktemp("store")
    unacknowledged = [(name, packet) for packet in [*PACKETS, End()] for name in NAMES]
    with pytest.MonkeyPatch.context() as patch:
        crowd(patch)
        while unacknowledged:
            with Bench(folder) as bench:
                for name, packet in unacknowledged[: rng.randint(1, 40)]:
                    bench.engine.deliver(Delivery(name, packet, on_stored=lambda: unacknowledged.pop(0)))
                for _ in range(rng.randint(1, 2)):
                    bench.engine.work()
    with Bench(folder) as bench:
        assert any(map(has_overtaken, bench.journal.inputs("a")))
        for name in NAMES:
            stored = bench.stored(name)
            assert [update["seq"] for update in stored] == list(range(1, len(stored) + 1))
            assert_same(stored, CALM, 0)


def test_a_replay_gives_each_update_the_seq_that_it_had(tmp_path, monkeypatch):
    crowd(monkeypatch)
    with Bench(tmp_path) as bench:
        deliver_in_turn(bench, PACKETS)
        bench.work_off()
        stored = bench.journal.updates("a")
    replayed = []
    replay = Subject.replay

    def noting(subject, *arguments, **options):
        batch = replay(subject, *arguments, **options)
        replayed.extend(update for update in batch.updates if update.subject == "a")
        return batch

    monkeypatch.setattr(Subject, "replay", noting)
    with Bench(tmp_path):
        assert replayed == stored
