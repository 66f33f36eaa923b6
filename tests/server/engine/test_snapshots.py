"""Routes see a subject as it stood at the last commit, and every change reaches them with the next."""

import time

import msgspec

from tests.support.bench import Bench
from tests.support.updates import START, eeg_packets, noise
from ultradian.online.staging.hypnogram import Hypnogram
from ultradian.stream.delivery import Delivery
from ultradian.stream.packets import SERVICE, End, Scored

PACKETS = eeg_packets(noise(64))


def shown(bench):
    return msgspec.json.decode(msgspec.json.encode(bench.engine.snapshots.get("bed").status()))


def test_nothing_shows_before_its_commit_and_a_snapshot_never_changes(tmp_path):
    with Bench(tmp_path) as bench:
        bench.deliver("bed", PACKETS[:8])
        bench.work_off()
        snapshot = bench.engine.snapshots.get("bed")
        as_published = shown(bench)
        subject = bench.engine.subjects["bed"]
        for packet in [*PACKETS[7:], Scored(START, 30.0, "W"), End()]:
            subject.record(packet, time.time(), bench.engine.committer.batch)
        assert subject.seq > as_published["seq"]
        assert shown(bench) == as_published

        bench.engine.committer.commit()
        now = shown(bench)
        assert now["seq"] == bench.stored("bed")[-1]["seq"]
        assert now["session"]["ended"]
        assert now["dropped"] == {"duplicate": 1}
        assert msgspec.json.decode(msgspec.json.encode(snapshot.status())) == as_published


def test_a_packet_that_gives_no_update_shows_too(tmp_path):
    with Bench(tmp_path) as bench:
        bench.deliver("bed", PACKETS[:4], dedup_key=1)
        bench.work_off()
        seq = shown(bench)["seq"]
        bench.engine.deliver(Delivery("bed", PACKETS[4], dedup_key=2), received=START + 99)
        bench.work_off()
        assert shown(bench)["signals"]["eeg"]["received"] == START + 99
        assert bench.engine.snapshots.get("bed").eeg.end_s == 5

        bench.deliver("bed", [PACKETS[4]], dedup_key=2, redelivered=True)  # which adds nothing to the journal
        bench.work_off()
        assert shown(bench)["dropped"] == {"duplicate": 1}
        assert shown(bench)["seq"] == seq


def test_agreement_is_worked_out_once_for_each_epoch_compared(tmp_path, monkeypatch):
    calls = []
    agreement = Hypnogram.agreement
    monkeypatch.setattr(Hypnogram, "agreement", lambda self: calls.append(self) or agreement(self))
    with Bench(tmp_path) as bench:
        bench.deliver("bed", [Scored(START, 30.0, "W"), Scored(START + 30, 30.0, "W")])
        for packet in PACKETS:  # the model's stages are not published, so no update tells of a new comparison
            bench.deliver("bed", [packet])
            bench.work_off()
        assert shown(bench)["agreement"]["epochs"] == 2
        assert len(calls) == 2


def test_a_subject_that_is_let_go_is_no_longer_shown(tmp_path):
    with Bench(tmp_path) as bench:
        bench.deliver("bed", PACKETS[:4])
        bench.work_off()
        bench.engine.subjects.note_change("bed")
        bench.engine.release("bed")
        bench.engine.committer.commit()
        assert bench.engine.snapshots.get("bed") is None


def test_subjects_are_listed_in_the_order_in_which_they_came(tmp_path):
    names = [f"cage {number}" for number in range(12, 0, -1)]
    with Bench(tmp_path, subjects={name: {} for name in names}) as bench:
        assert [snapshot.subject for snapshot in bench.engine.snapshots.all()] == [SERVICE, *names]
