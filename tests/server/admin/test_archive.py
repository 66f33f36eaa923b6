"""Archiving, groups, and a bed that has not begun."""

import time
from contextlib import closing

from tests.support.bench import Bench
from tests.support.processes import wait_until
from tests.support.updates import START, alerts, eeg_packets, noise
from ultradian.online.rules.state import NO_DATA, Raise, no_data_key
from ultradian.server.engine import archive
from ultradian.server.journal.profiles import read_profile
from ultradian.server.journal.sqlite.journal import SqliteJournal
from ultradian.stream.packets import End


def firing(service):
    return sorted((alert["subject"], alert["name"], alert["severity"]) for alert in service.get("/api/alerts"))


def test_an_archived_subject_is_quiet_keeps_its_data_and_comes_back_with_new_ones(monitor, monkeypatch):
    service = monitor(
        '[defaults]\nstages = "given"\nno_data_after = 0.2\ntimezone = "Asia/Tokyo"\n'
        '[subjects.empty]\nspecies = "mouse"\nlights = "07:00-19:00"\ngroup = "knock-out"\n'
    )
    service.deliver("bed/1", eeg_packets(noise(9)))
    expected = [("bed/1", "no-data", "critical"), ("empty", "no-data", "info")]
    wait_until(lambda: firing(service) == expected, "both alerts")
    shown = {"group": "knock-out", "archived": False, "waiting": True, "lights": "07:00-19:00"}
    assert service.subject("empty").items() >= (shown | {"timezone": "Asia/Tokyo"}).items()
    assert service.subject("bed/1").items() >= {"group": None, "waiting": False, "lights": None}.items()

    monkeypatch.setattr(archive, "_STILL_SENDING_S", 600.0)
    assert "still sending" in service.http.post("/api/subjects/bed%2F1/archive").json()["detail"]
    monkeypatch.setattr(archive, "_STILL_SENDING_S", 0.0)
    for name, status in (("bed%2F1", 200), ("empty", 200), ("empty", 200), ("nobody", 404), ("(service)", 409)):
        assert service.http.post(f"/api/subjects/{name}/archive").status_code == status
    kept = service.updates("bed/1")
    assert (firing(service), service.subject("bed/1")["session"]["ended"]) == ([], True)

    service.stop()
    service.start()
    service.deliver("bed/1", [End()])
    service.deliver("bed/1", eeg_packets(noise(1)), retained=True)
    service.deliver("other", eeg_packets(noise(1)))
    wait_until(lambda: firing(service) == [("other", "no-data", "critical")], "the time in which they would have fired")
    assert [subject["archived"] for subject in service.get("/api/subjects")] == [True, True, False]
    assert service.updates("bed/1") == kept

    assert service.http.delete("/api/subjects/empty/archive").json() == {"archived": False}
    service.deliver("bed/1", eeg_packets(noise(5), start=START + 86400))
    expected += [("bed/1", "unarchived", "info"), ("other", "no-data", "critical")]
    wait_until(lambda: firing(service) == sorted(expected), "both to be watched again")
    assert not any(subject["archived"] for subject in service.get("/api/subjects"))
    assert len(service.updates("bed/1", kind="ratio")) == 3


def test_a_group_is_stored_ends_no_session_and_outlasts_its_table(tmp_path):
    stories = [
        ({"a": {"group": "control"}}, None, ["control", None]),
        ({"a": {"group": "treated"}}, "pilot", ["treated", "pilot"]),
        ({}, "main", ["treated", "main"]),
        ({"a": {}}, None, [None, None]),
    ]
    for number, (tables, default, expected) in enumerate(stories):
        with Bench(tmp_path, {"group": default, "stages": "given"}, subjects=tables) as bench:
            for name in "ab":
                bench.deliver(name, eeg_packets(noise(1), start=START + number))
            bench.work_off()
        with closing(SqliteJournal(tmp_path, writable=False)) as journal:
            assert [read_profile(journal, name).group for name in "ab"] == expected
            assert [session.ended for session in journal.sessions("a")] == [False]


def test_the_critical_alert_that_an_earlier_version_gave_a_waiting_bed_is_lowered(tmp_path):
    with Bench(tmp_path, {"no_data_after": 1e-6}, subjects={"bed": {}}) as bench:
        earlier = Raise(no_data_key(""), NO_DATA, "critical", "No data have come.")
        bench.engine.subjects["bed"].record(earlier, time.time(), bench.engine.committer.batch)
        wait_until(lambda: bench.work_off() or len(bench.published) == 3, "the watchdog")
        assert [update["severity"] for update in bench.published] == ["critical", "critical", "info"]
    with Bench(tmp_path) as bench:  # it is no longer configured
        bench.work_off()
        assert alerts(bench.published) == [("no-data", "resolved")]
