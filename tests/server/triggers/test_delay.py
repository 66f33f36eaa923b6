"""A trial waits for nothing that can be done after it. benchmarks/triggers.py has the times."""

from tests.support.bench import Bench
from tests.support.rig import Scorer
from ultradian.server.engine import scheduler
from ultradian.server.engine.housekeeping.rounds import Housekeeper
from ultradian.server.engine.trials import TrialGate
from ultradian.server.journal.sqlite.journal import SqliteJournal

TRIGGERS = [{"name": "rem", "when": "stage.stage == REM"}]


def note_calls(monkeypatch, calls, owner, name):
    method = getattr(owner, name)

    def noted(*arguments):
        calls.append(name)
        return method(*arguments)

    monkeypatch.setattr(owner, name, noted)


def test_a_trial_is_on_the_disk_and_handed_on_before_the_housekeeping_and_the_commit(tmp_path, monkeypatch):
    calls = []
    with Bench(tmp_path, triggers=TRIGGERS) as bench:
        note_calls(monkeypatch, calls, SqliteJournal, "write_ahead")
        note_calls(monkeypatch, calls, SqliteJournal, "commit")
        note_calls(monkeypatch, calls, TrialGate, "deliver")
        note_calls(monkeypatch, calls, Housekeeper, "make_round")
        bench.deliver("a", Scorer()("R"))
        bench.work_off()
    assert calls[:4] == ["write_ahead", "deliver", "make_round", "commit"]
    assert calls.count("deliver") == 1


def test_a_subject_that_comes_a_moment_later_does_not_wait_for_the_commit_either(tmp_path, monkeypatch):
    monkeypatch.setattr(scheduler, "_LONGEST_TURN_FOR_TRIALS_S", 60)
    deliver = TrialGate.deliver
    delivered = []
    with Bench(tmp_path, triggers=TRIGGERS) as bench:

        def deliver_as_another_packet_comes(gate, changes, is_stored):
            if not delivered:
                bench.deliver("b", Scorer()("R"))
            delivered.append(([change.subject for change in changes], bench.stored("a")))
            deliver(gate, changes, is_stored)

        monkeypatch.setattr(TrialGate, "deliver", deliver_as_another_packet_comes)
        bench.deliver("a", Scorer()("R"))
        bench.work_off()
    assert delivered == [(["a"], []), (["b"], [])]
