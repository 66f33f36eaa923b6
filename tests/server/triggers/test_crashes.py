"""No crash, later version or lost lease changes a trial that was published, or delivers one twice."""

import string

import pytest

from tests.conftest import program
from tests.server.triggers.conftest import Lab, serial, trigger
from tests.support.bench import Bench
from tests.support.cluster import Nats, sharing
from tests.support.processes import wait_until
from tests.support.rig import Scorer
from tests.support.trial_crash_test import Experiment
from ultradian.cli.recordings.stored import read_whole
from ultradian.online.rules.readings import Readings
from ultradian.server.cluster.jetstream.shards import shard_of
from ultradian.server.engine.subject.running import Subject
from ultradian.server.engine.trials import TrialGate
from ultradian.server.journal.stored_session import StoredRecording
from ultradian.stream.mqtt.messages import format_payload

TRIGGERS = [{"name": "rem", "when": "stage.stage == REM"}]


@pytest.mark.usefixtures("new_interpreters")
def test_kills_change_no_trial_deliver_nothing_twice_and_leave_the_output_off(broker, tmp_path):
    experiment = Experiment(tmp_path, broker)
    fates = experiment.check(experiment.run(kills=2))
    assert fates["on (condition)"] >= 3
    assert fates["withheld (recovery)"]


def trials(bench):
    return [(u["trial"], u["state"], u["reason"]) for u in bench.stored("a") if u["kind"] == "trigger"]


def test_a_crash_between_a_trial_and_its_record_leaves_it_unknown(tmp_path, monkeypatch):
    with Bench(tmp_path, triggers=TRIGGERS) as bench, monkeypatch.context() as patch:
        patch.setattr(TrialGate, "record_all", lambda *_: None)  # the crash comes first
        bench.deliver("a", Scorer()("R"))
        bench.engine.work()
    for _ in range(2):
        with Bench(tmp_path, triggers=TRIGGERS) as bench:
            records = [(u["state"], u["reason"]) for u in bench.stored("a") if u["kind"] == "trigger_output"]
            assert records == [("unknown", "restart")]


def test_a_trial_that_was_delivered_just_before_its_commit_is_kept_and_its_number_is_not_used_again(
    tmp_path, monkeypatch, caplog
):
    scorer = Scorer()
    with Bench(tmp_path, triggers=TRIGGERS) as bench:
        bench.deliver("a", scorer("N"))
        bench.work_off()
        monkeypatch.setattr(bench.engine.committer, "commit", lambda *_: None)  # the crash comes first
        bench.deliver("a", scorer("R"))
        bench.work_off()
        assert trials(bench) == []
        assert "trigger" not in {update["kind"] for update in bench.published}
    read_whole(StoredRecording(tmp_path, "a", None))
    assert "last commit is unfinished" in caplog.text, "an export says what it lacks"
    with Bench(tmp_path, triggers=TRIGGERS) as bench:
        bench.deliver("a", scorer("NR"))
        bench.work_off()
        assert trials(bench) == [(1, "on", "condition"), (1, "off", "condition"), (2, "on", "condition")]
        record = next(update for update in bench.stored("a") if update["kind"] == "trigger_output")
        assert (record["trial"], record["state"]) == (1, "unknown")


@pytest.mark.parametrize("broken", [(Readings, "satisfy", lambda *_: False), (Subject, "replay", None)])
def test_numbers_go_on_from_the_journal_if_a_replay_differs_or_fails(tmp_path, monkeypatch, broken):
    scorer = Scorer()
    with Bench(tmp_path, triggers=TRIGGERS) as bench:
        bench.deliver("a", scorer("RNR"))
        bench.work_off()
    monkeypatch.setattr(*broken)
    with Bench(tmp_path, triggers=TRIGGERS) as bench:
        monkeypatch.undo()
        bench.deliver("a", scorer("NR"))
        bench.work_off()
        assert trials(bench)[2:] == [(2, "on", "condition"), (2, "off", "restart"), (3, "on", "condition")]


def test_on_a_cluster_only_the_worker_that_stored_a_trial_delivers_it(broker, device, tmp_path, monkeypatch):
    names = string.ascii_lowercase  # so many that each worker has some
    scorers = {}

    def score(name, letters):
        broker.publish((f"{name}/stage", format_payload(p)) for p in scorers.setdefault(name, Scorer(-50))(letters))

    def ons():
        return "".join(letter for letter in device.text if letter.isupper())

    outputs = ", ".join(f"{name} = {serial(device, name.upper(), name)}" for name in names)
    with Nats(program("nats-server"), tmp_path, 1) as cluster:
        config = trigger(f"max_delay = 60\noutputs = {{ {outputs} }}") + broker.config + cluster.config()
        first, second = (Lab(tmp_path / folder, config).start() for folder in ("first", "second"))
        try:
            wait_until(lambda: sharing(first, second), "both workers")
            journal = second.service.engine.journal
            far = next(name for name in names if journal.holds(shard_of(name)))
            near = next(name for name in names if not journal.holds(shard_of(name)))
            for name in (far, near):
                score(name, "R")
                assert first.records(name, 1) == [(1, "on", "condition")]
            first.switch("disarm", far)
            assert first.records(far, 2)[1] == (1, "off", "disarmed")
            first.switch("arm", far)
            wait_until(lambda: not first.subject(far)["disarmed"], "the arming")

            # The lease is lost with a trial in hand. The shard's next owner finds the same trial in the inbox.
            commit = journal.commit

            def fenced(batch):
                if any('"trial":2' in update.json for update in batch.updates):
                    monkeypatch.undo()
                    journal.release(shard_of(far))
                commit(batch)

            monkeypatch.setattr(journal, "commit", fenced)
            score(far, "NR")
            assert first.records(far, 3)[2] == (2, "withheld", "recovery")

            score(far, "NR")
            assert first.records(far, 4)[3] == (3, "on", "condition")
            second.stop()
            assert first.records(far, 5)[4] == (3, "off", "shutdown")
            wait_until(lambda: first.service.engine.snapshots.get(far), "the handover")
            score(far, "RNR")
            assert first.records(far, 6)[5] == (4, "on", "condition")
            assert ons() == (far + near + far + far).upper()
            assert first.records(near, 1) == [(1, "on", "condition")]
            assert device.text.rindex(near.upper()) > device.text.rfind(near)  # the other worker left its line alone
        finally:
            first.stop()
            second.stop()
