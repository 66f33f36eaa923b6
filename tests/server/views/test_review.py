"""Corrections, lights and notes through their routes, in open and ended sessions."""

import sqlite3
from contextlib import closing

import pytest

from tests.server.views.monitor import Monitor
from tests.support.updates import START, eeg_packets, field, noise, of_kind
from ultradian.server.journal.records import Batch
from ultradian.stream.packets import End, Scored

NIGHT = ["W", "W", "N1", "N2", "REM", "N2", "N2", "W", "N2", "REM", "N2", "W"]
DAY_S = 86400


def night(start=START, stages=NIGHT):
    return [Scored(start + 30 * number, 30, stage) for number, stage in enumerate(stages)]


@pytest.fixture
def monitor(tmp_path):
    with Monitor(tmp_path) as running:
        running.send(night())
        yield running


def test_a_correction_changes_the_hypnogram_and_the_summary_until_it_is_undone(monitor):
    before = monitor.get("summary")
    assert (before["tst_min"], before["rem_latency_min"], before["awakenings"]) == (4, 1, 1)
    published = monitor.stored("s")

    update = monitor.post("corrections", start=120, end=150, stage="n2")
    assert update == monitor.stored("s")[-1]
    assert [update[name] for name in ("kind", "t", "start", "end", "stage")] == ["correction", 360, 120, 150, "N2"]
    monitor.post("corrections", start=330, end=360, stage="N2")
    (row,) = monitor.get("hypnogram", start=125, end=150)["epochs"]
    assert [row[name] for name in ("start", "stage", "source", "published")] == [120, "N2", "correction", "REM"]
    after = monitor.get("summary")
    assert (after["tst_min"], after["rem_latency_min"], after["corrected_epochs"]) == (4.5, 3.5, 2)
    assert (monitor.status()["stage"], monitor.status()["in_stage_s"]) == ("N2", 60)

    monitor.post("corrections", start=0, end=1e6, stage=None)
    assert monitor.get("summary") == before
    assert monitor.stored("s")[: len(published)] == published


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        ({"start": 60, "end": 60, "stage": "W"}, 422, "after start"),
        ({"start": 330, "end": 390, "stage": "W"}, 409, "from 0 to 360 s"),
        ({"start": START, "end": START + 30, "stage": "W"}, 422, "less than"),
        ({"start": -30, "end": 0, "stage": "W"}, 409, "from 0 to 360 s"),
        ({"start": 20, "end": 40, "stage": "W"}, 422, "no epoch's middle"),
        ({"start": 0, "end": 30}, 422, "stage"),
        ({"start": 0, "end": 30, "stage": "W", "session": "other"}, 404, "no session 'other'"),
    ],
)
def test_a_correction_that_fits_no_epoch_is_refused(monitor, body, status, cause):
    assert cause in str(monitor.post("corrections", status, **body))
    assert monitor.stages() == NIGHT


def test_the_summary_keeps_between_the_lights_marks(monitor):
    monitor.post("lights", event="off", start=30)
    assert "must be after" in monitor.post("lights", 409, event="on", start=10)["detail"]
    assert "within an hour" in monitor.post("lights", 409, event="on", start=1e6)["detail"]
    monitor.post("lights", event="on", start=330)
    found = monitor.get("summary")
    assert (found["tib_min"], found["sleep_latency_min"], found["lights_off"]) == (5, 0.5, 30)
    monitor.http.delete("/api/subjects/s/lights?event=off").raise_for_status()
    assert monitor.get("summary")["tib_min"] == 5.5


@pytest.mark.parametrize("has_checkpoint", [True, False])
def test_what_is_said_of_an_earlier_session_stays_with_it_through_a_crash(tmp_path, has_checkpoint):
    later = ["REM", "N2", "N2", "N2"]
    with Monitor(tmp_path) as monitor:
        monitor.send([*night(), End()])
        first = monitor.post("notes", text="Ended")["session"]
        monitor.send(night(START + DAY_S, later))
        monitor.post("corrections", start=60, end=90, stage="W")
        if has_checkpoint:
            monitor.journal.commit(Batch(checkpoints=[monitor.engine.subjects["s"].checkpoint()]))
        monitor.post("notes", text="Snored", start=100, session=first)
        monitor.post("lights", event="off", start=30, session=first)
        update = monitor.post("corrections", start=0, end=60, stage="N3", session=first)
        assert (update["session"], update["t"], update["time"]) == (first, 360, "2026-01-05T23:06:00+00:00")
        assert "note" not in monitor.status()["latest"]
        stored = monitor.stored("s")

    with Monitor(tmp_path) as monitor:
        assert monitor.stored("s") == stored
        assert "note" not in monitor.status()["latest"]
        assert monitor.stages(session=first) == ["N3", "N3", *NIGHT[2:]]
        assert field(monitor.get("notes", session=first)["notes"], "note", "text") == ["Snored", "Ended"]
        assert len(monitor.get("chart", session=first)["updates"]["note"]) == 2
        assert monitor.stages() == ["REM", "N2", "W", "N2"]
        chart = monitor.get("chart")
        assert (chart["end"], chart["updates"]["note"], monitor.get("summary")["lights_off"]) == (120, [], None)
        monitor.send([Scored(START + DAY_S + 120, 30, "N2")])
        assert field(monitor.stored("s"), "propensity", "nrem_s")[-1] == 90


def test_the_models_doubts_are_listed_and_corrections_outlive_the_raw_signal(tmp_path):
    packets = eeg_packets(noise(80))
    with Monitor(tmp_path, {"species": "mouse"}) as monitor:
        monitor.send(packets[:42])
        (scored,) = monitor.post("stages", stage="REM")["updates"]
        assert (scored["kind"], scored["start"], scored["end"]) == ("correction", 36, 40)
        monitor.post("stages", 409, stage="REM", end=44)
        monitor.send([*packets[42:], End()])
        rows = monitor.get("hypnogram")["epochs"]
        assert [row["source"] for row in rows] == ["model"] * 9 + ["correction"] + ["model"] * 10
        published = of_kind(monitor.stored("s"), "stage")
        for name in ("confidence", "probabilities"):
            assert [row[name] for row in rows] == [update[name] for update in published]
        least_sure = min((row for row in rows if row["source"] == "model"), key=lambda row: row["confidence"])
        assert least_sure in monitor.get("hypnogram", unsure=least_sure["confidence"] + 1e-12)["epochs"]
        assert monitor.get("hypnogram", unsure=least_sure["confidence"])["epochs"] == []
        monitor.journal.commit(Batch(pruned=[("s", 0, 10**6)]))
        path = monitor.journal.path
    with closing(sqlite3.connect(path)) as db, db:
        db.execute("DELETE FROM checkpoints")

    with Monitor(tmp_path, {"species": "mouse"}) as monitor:
        assert monitor.get("hypnogram")["epochs"] == rows
        assert monitor.http.get("/api/subjects/s/raw?start=0&end=4").status_code == 410
        assert monitor.post("corrections", start=0, end=4, stage="REM")["t"] == 80
        assert monitor.stages()[0] == "REM"


def test_scoring_by_hand_with_no_model_publishes_stages_as_it_did(tmp_path):
    with Monitor(tmp_path, {"stages": "given"}) as monitor:
        monitor.send(eeg_packets(noise(95)))
        assert [update["kind"] for update in monitor.post("stages", stage="N1", end=60)["updates"]] == [
            "stage",
            "propensity",
        ]
        assert field(monitor.post("stages", stage="N2", end=60)["updates"], "correction", "stage") == ["N2"]
        monitor.post("corrections", start=60, end=90, stage="N3")
        monitor.post("corrections", start=0, end=30, stage="W")
        assert monitor.stages() == ["W", "N2", "N3"]


def test_a_hypnogram_is_not_served_from_memory_once_its_updates_are_gone(monitor):
    assert monitor.stages() == NIGHT
    with closing(sqlite3.connect(monitor.journal.path)) as db, db:
        db.execute("DELETE FROM updates")
    assert monitor.stages() == []
