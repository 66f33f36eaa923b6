"""A trial waits for nothing that can be done after it. benchmarks/triggers.py has the times."""

from tests.support.bench import Bench
from tests.support.rig import Scorer
from ultradian.server.engine.housekeeping.rounds import Housekeeper


def test_a_trial_is_stored_and_handed_on_before_the_housekeeping_that_is_due(tmp_path, monkeypatch):
    kinds_by_then = []

    def make_round(_housekeeper, _now):
        kinds_by_then.append({update["kind"] for update in bench.stored("a")})

    monkeypatch.setattr(Housekeeper, "make_round", make_round)
    with Bench(tmp_path, triggers=[{"name": "rem", "when": "stage.stage == REM"}]) as bench:
        bench.deliver("a", Scorer()("R"))
        bench.engine.work()
    assert "trigger" in kinds_by_then[0]
