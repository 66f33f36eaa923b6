"""Subjects take turns, and work that is done in slices gives the same updates wherever a crash cuts it."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from tests.support.bench import Bench
from tests.support.updates import START, analyse, assert_same, eeg_packets, measurements, noise
from ultradian.cli.recordings.stored import read_whole
from ultradian.server.engine import Engine, committer, scheduler
from ultradian.server.journal.stored_session import StoredRecording
from ultradian.stream.delivery import Delivery
from ultradian.stream.packets import End, Scored

GOOD = eeg_packets(noise(8))
RULE = {"name": "staged", "when": "stage.stage != unscored"}


def jumps(count, seconds):
    (packet,) = eeg_packets(noise(70), size=70 * 128)
    return [replace(packet, t=START + seconds * number) for number in range(count)]


FLOODS = {
    "jumps just under session_gap": lambda: jumps(5, 21_000),
    "large packets": lambda: eeg_packets(noise(4 * 3600), size=3600 * 128),
    "a burst of small packets": lambda: eeg_packets(noise(4000)),
}


@pytest.mark.parametrize("flood", FLOODS)
def test_a_subject_does_not_wait_for_anothers_flood(tmp_path, flood):
    packets = [*FLOODS[flood](), End()]
    acknowledged = []
    with Bench(tmp_path, {"species": "mouse"}) as bench:
        for number, packet in enumerate(packets):
            bench.engine.deliver(Delivery("hog", packet, on_stored=lambda number=number: acknowledged.append(number)))
        bench.engine.deliver(Delivery("hog", None, on_analysed=lambda: acknowledged.append(len(bench.published))))
        bench.deliver("good", GOOD)
        while sum(update["subject"] == "good" and update["kind"] == "ratio" for update in bench.published) < 2:
            bench.engine.work()
        published_before = len(bench.published)
        assert acknowledged == list(range(len(packets))), "or a broker's in-flight cap would stop the others"
        bench.work_off()
        assert published_before < len(bench.published) / 2
        assert acknowledged[-1] == len(bench.published), "the receipt comes once all is analysed"
        assert_same(bench.stored("hog"), analyse(packets[:-1], species="mouse"), 0)
        assert bench.journal.deferred_offsets("hog") == []


def test_bytes_in_memory_are_bounded(tmp_path):
    (large,) = eeg_packets(noise(600, channels=16), size=600 * 128)
    names = [f"hog{number}" for number in range(8)]
    with Bench(tmp_path, {"stages": "given"}) as bench:
        for name in names:
            bench.deliver(name, [large])
        assert not bench.engine.has_room()
        most_bytes = 0
        while bench.engine.backlog:
            bench.engine.work()
            most_bytes = max(most_bytes, sum(subject.packet_bytes for subject in bench.engine.subjects.values()))
        assert 0 < most_bytes <= 4 * large.values.nbytes
        assert bench.engine.has_room()
        assert [len(bench.journal.updates(name, kinds=["ratio"])) for name in names] == [150] * 8


def test_ending_a_session_waits_for_its_backlog_and_other_actions_do_not(tmp_path, caplog):
    with Bench(tmp_path, {"stages": "given"}) as bench:
        engine = bench.engine
        bench.deliver("hog", jumps(4, 21_000))
        while not bench.journal.deferred_offsets("hog")[1:]:
            engine.work()
        read_whole(StoredRecording(tmp_path, "hog", None))
        assert "has yet to analyse them" in caplog.text, "an export says what it lacks"

        def state(_batch):
            return engine.subjects["hog"].is_busy, len(bench.journal.deferred_offsets("hog"))

        soon = engine.submit(state, "hog")
        last = engine.submit(state, "hog", after_backlog=True)
        bench.work_off()
        engine.work()
    assert soon.result(0)[0] is False
    assert soon.result(0)[1] >= 2
    assert last.result(0) == (False, 0)


@settings(max_examples=6)
@given(st.integers(0, 2**32 - 1))
def test_a_crash_between_any_two_slices_loses_and_repeats_nothing(tmp_path_factory, seed):
    rng = random.Random(seed)
    later = [replace(packet, t=packet.t + 30_000) for packet in jumps(2, 400)]  # which begin another session
    packets = [*jumps(2, 300), Scored(START + 360, 120, "NREM"), *later, End()]
    calm = tmp_path_factory.mktemp("calm")
    with Bench(calm, {"species": "mouse"}, alerts=[RULE]) as bench:
        bench.deliver("m", packets)
        bench.work_off()
        expected = bench.stored("m"), [session[:6] for session in bench.journal.sessions("m")]
        spectra = bench.journal.spectra("m", [0], 10_000)
    rough = tmp_path_factory.mktemp("rough")
    unacknowledged = list(packets)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scheduler, "_SLICE_S", 0.0)  # a slice is then one step
        patch.setattr(committer, "_BUSY_GATHER_S", 0.0)  # and each is committed
        patch.setattr(Engine, "_checkpoint_s", rng.choice([0.0, 300.0]))
        for _ in range(50):
            with Bench(rough, {"species": "mouse"}, alerts=[RULE]) as bench:
                for packet in unacknowledged[: rng.randint(1, 3)]:
                    bench.engine.deliver(Delivery("m", packet, on_stored=lambda: unacknowledged.pop(0)))
                for _ in range(rng.randint(1, 60)):
                    bench.engine.work()
                is_done = not unacknowledged and not bench.engine.backlog
                found = bench.stored("m"), [session[:6] for session in bench.journal.sessions("m")]
                found_spectra = bench.journal.spectra("m", [0], 10_000)
            if is_done:
                break
    assert found == expected
    assert found_spectra == spectra
    assert len(expected[1]) == 2
    assert len(measurements(expected[0])) < len(expected[0])
