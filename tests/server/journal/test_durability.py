import json
import resource
import shutil
import sqlite3
import time
from contextlib import closing
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest

from tests.conftest import program
from tests.support import crash_test
from tests.support.processes import Mosquitto, ServiceProcess, run_files, ultradian, wait_until
from tests.support.updates import START, analyse, assert_same, eeg_messages, eeg_packets, field, noise, of_kind
from ultradian import InputError
from ultradian.server.journal.sqlite.journal import FORMAT, SqliteJournal
from ultradian.simulators.subject import SimulatedSubject

X = noise(700).round(2)
GIVEN = '[defaults]\nstages = "given"\nno_data_after = "1h"\n'


def measures(updates):
    return [update for update in updates if update["kind"] not in ("alert", "note")]


@pytest.mark.usefixtures("new_interpreters")
def test_kills_broker_restarts_and_damaged_checkpoints_change_nothing(tmp_path):
    stream = crash_test.messages(1600)
    results = []
    for kills in (0, 5):
        (folder := tmp_path / str(kills)).mkdir()
        with Mosquitto(program("mosquitto"), folder, "max_queued_messages 0\n") as broker:
            results.append(crash_test.play(folder / "service", broker, stream, kills))
    (calm, _), (rough, seen) = results
    assert {"alert", "stage", "fractal"} <= {update["kind"] for update in calm["m"]}
    assert rough == calm
    assert all(update == calm["m"][update["seq"] - 1] for update in seen)


def test_a_full_disk_is_an_alarm_and_loses_nothing(broker, serve):
    service = serve(broker.config + GIVEN)
    messages = eeg_messages("a", X)
    resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (400_000, resource.RLIM_INFINITY))
    broker.publish(messages[:600])
    wait_until(lambda: of_kind(service.updates("a"), "ratio")[149:], "monitoring to go on")
    wait_until(lambda: [a for a in service.get("/api/alerts") if a["name"] == "store-failing"], "the alarm")
    assert "cannot write" in service.http.get("/healthz").text
    seen = service.updates("a")
    service.kill()  # what it held in memory is gone, so this passes only if none of it was acknowledged
    service.start()
    wait_until(lambda: len(service.updates("a")) == len(seen), "the broker's copies")
    # SQLite may start its log afresh here, so the room must be less than the remaining messages alone take.
    resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (20_000, resource.RLIM_INFINITY))
    broker.publish([*messages[600:], ("a/end", {})])
    wait_until(lambda: service.health() == 503, "the disk to be full again")
    resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    assert service.finished("a")[: len(seen)] == seen
    assert_same(service.updates("a"), analyse(eeg_packets(X), stages="given"))
    wait_until(lambda: service.health() == 200 and not service.get("/api/alerts"), "the alarm to end")


def test_a_hostile_sender_changes_nothing_for_a_good_one(broker, serve):
    service = serve(broker.config + GIVEN + "[limits]\nsubjects = 6\nclients = 1\n")
    head = {"t": START, "rate": 128}
    hostile = [
        ("evil/eeg", head | {"samples": [[0] * 600]}),
        ("evil/eeg", head | {"rate": 50_000, "samples": [[0] * 100]}),
        ("evil/eeg", b" " * (17 << 20)),
        (f"{'x' * 300}/eeg", head | {"samples": [1]}),
        *(
            ("evil/eeg", head | {"t": START + 20_000 * i, "samples": [[1e300, -1e29]] * 9000})
            for i in (0, 1, 2, -1, 50)
        ),
        *(("evil/stage", {"t": START + 10_000 * i, "duration": 0.1, "stage": "REM"}) for i in range(2)),
        *((f"crowd{i}/counts", {"t": START, "duration": 60, "count": 1e14}) for i in range(9)),
        ("evil/end", {}),
    ]
    good = eeg_messages("good", X)
    broker.publish(
        [*(m for i, bad in enumerate(hostile) for m in (good[i], bad)), *good[len(hostile) :], ("good/end", {})]
    )
    assert_same(service.finished("good"), analyse(eeg_packets(X), stages="given"))
    with service.websocket(), service.websocket() as second, pytest.raises(Exception, match=r"limits\.clients"):
        second.recv(10)
    assert service.http.post("/api/subjects/good/notes", content=b"x" * 40_000).status_code == 413
    problems = "\n".join(service.problems())
    for cause in (
        "600 channels",
        "values a second",
        "bytes are over",
        "printable characters",
        "limits.subjects",
        "at most 32768",
    ):
        assert cause in problems


def test_a_slow_client_is_dropped_with_a_reason_and_resumes(broker, serve):
    service = serve(broker.config + GIVEN)
    with service.websocket("subject=a", max_queue=1) as slow:
        rows = [("a/stage", {"t": START + 86400 * day, "duration": 86400, "stage": "W"}) for day in range(16)]
        broker.publish(rows)
        wait_until(lambda: any("too slow" in problem for problem in service.problems()), "the drop")
        last = 0
        with pytest.raises(Exception, match="after=SEQ"):
            while True:
                update = json.loads(slow.recv(30))
                last += 1
                assert update["seq"] == last
    with service.websocket(f"subject=a&after={last}") as again:
        assert json.loads(again.recv(30))["seq"] == last + 1


@pytest.mark.usefixtures("new_interpreters")
def test_notes_ending_by_hand_backup_and_export(broker, serve, tmp_path):
    service = serve(broker.config + GIVEN)
    x = np.c_[X, X[::-1]]
    x[50_000, 1] = np.nan
    stages = [("a/stage", {"t": START + 30 * i, "duration": 30, "stage": ["N2", "REM"][i % 7 == 3]}) for i in range(23)]
    messages = eeg_messages("a", x)
    broker.publish([*messages[:200], *messages[207:], *stages])
    wait_until(lambda: len(service.updates("a", kind="stage")) == 23, "the data")
    note = service.http.post("/api/subjects/a/notes", json={"text": "=Lights\noff", "start": 12.5}).json()
    assert (note["kind"], note["t"], note["start"]) == ("note", 700, 12.5)
    ultradian("backup", "--data", service.data, "--out", tmp_path / "copy")
    assert service.http.post("/api/subjects/a/end").json()["ended"]
    assert service.http.post("/api/subjects/a/end").status_code == 409
    live = service.updates("a")
    with closing(SqliteJournal(tmp_path / "copy")) as copy:
        assert [json.loads(update.json) for update in copy.updates("a", limit=9999)] == live[: note["seq"]]

    ultradian("export", "--data", service.data, "--out", edf := tmp_path / "a.edf")
    raw = mne.io.read_raw_edf(edf, verbose="error")
    assert (raw.ch_names, raw.info["meas_date"].timestamp()) == (["C0", "C1"], START)
    assert {"BAD_gap", "Sleep stage REM", "Note: =Lights off"} <= set(raw.annotations.description)
    again = run_files("--eeg", edf, "--eeg-channel", "all", "--hypnogram", edf)
    assert_same(again, measures(live), 2e-3)
    ultradian("export", "--data", service.data, "--format", "parquet", "--out", tmp_path / "tables")
    np.testing.assert_equal(
        pd.read_parquet(tmp_path / "tables/eeg.parquet")["C1 (uV)"][-40_000:].to_numpy(), x[-40_000:, 1]
    )
    (tmp_path / "a.zip").write_bytes(service.http.get("/api/subjects/a/download?format=csv").raise_for_status().content)
    shutil.unpack_archive(tmp_path / "a.zip", tmp_path / "csv")
    assert pd.read_csv(tmp_path / "csv/note.csv").text.tolist() == ["'=Lights\noff"]
    assert pd.read_csv(tmp_path / "csv/burst.csv").duration_s.tolist() == field(live, "burst", "duration_s")


def test_pruning_keeps_updates_and_calibrations(broker, serve):
    service = serve(f'keep_raw_days = 0.00001\n{broker.config}[defaults]\nspecies = "mouse"\nno_data_after = "1h"\n')
    x = next(SimulatedSubject("mouse", START, 3600, seed=2).signal("eeg")).values[:, :1]
    broker.publish(eeg_messages("a", x, size=3840))
    wait_until(lambda: len(service.updates("a", kind="propensity")) == 900, "the data")
    service.stop()  # which stores what the slow estimators still had to give
    time.sleep(1)
    before = service.start().updates("a")
    assert field(before, "stage", "warming_up")[::899] == [True, False]
    wait_until(lambda: len(list(SqliteJournal(service.data, writable=False).inputs("a"))) < 5, "the pruning")
    service.stop()
    with closing(sqlite3.connect(service.data / "journal.sqlite")) as db, db:
        db.execute("DELETE FROM checkpoints")
    assert service.start().finished("a") == before
    broker.publish(eeg_messages("a", x[:1024], start=START + 4000))
    later = wait_until(lambda: service.updates("a", kind="stage")[900:], "the next session")
    assert (later[0]["warming_up"], later[0]["seq"] > len(before)) == (False, True)


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_a_store_of_each_format_opens_and_goes_on(broker, tmp_path, version):
    """Each sample holds 300 s of X and a note, with its session open. They are never made again."""
    service = ServiceProcess(tmp_path / "service", broker.config + GIVEN + 'timezone = "UTC"\n')
    shutil.unpack_archive(Path(__file__).parents[1] / "stores" / f"format-{version}.tar.xz", service.data)
    try:
        assert field(service.start().updates("a"), "note", "text") == ["Lights off"]
        broker.publish([*eeg_messages("a", X)[300:], ("a/end", {})])
        expected = analyse(eeg_packets(X), stages="given")
        for update in of_kind(expected, "fractal"):
            if update["t"] < 300:
                del update["power"]["delta"]  # which the stored updates were made without
        assert_same(measures(service.finished("a")), expected)
    finally:
        service.stop()


def test_a_newer_or_foreign_store_is_refused_untouched(tmp_path):
    SqliteJournal(tmp_path).close()
    for pragma, cause in (("user_version = 99", "Upgrade"), ("application_id = 1", "not an Ultradian")):
        with closing(sqlite3.connect(tmp_path / "journal.sqlite")) as db:
            db.execute(f"PRAGMA {pragma}")
        with pytest.raises(InputError, match=cause):
            SqliteJournal(tmp_path)
