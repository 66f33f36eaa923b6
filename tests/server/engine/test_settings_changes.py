"""What an edit of the configuration does to an open session and its alerts."""

import json
import time

import pytest

from tests.support.bench import Bench
from tests.support.processes import wait_until
from tests.support.updates import alerts, eeg_messages, eeg_packets, noise
from ultradian import InputError
from ultradian.online import renamed_settings
from ultradian.online.settings import Settings
from ultradian.server.config import Config
from ultradian.server.journal.stored_settings import changed_settings, read_settings, settings_json

MOUSE = {"species": "mouse"}


@pytest.mark.parametrize(
    ("old", "new", "changed"),
    [
        ({"timezone": "UTC"}, {"timezone": "Etc/UTC"}, []),
        ({"timezone": "Asia/Calcutta"}, {"timezone": "Asia/Kolkata"}, []),
        ({}, {"epoch_s": "30s", "session_gap": 21600, "phase": "dark", "eeg": {"channels": "all"}}, []),
        (MOUSE, MOUSE | {"phase": "light", "epoch_s": 4}, []),
        (MOUSE | {"lights": "7:00-19:00"}, MOUSE | {"lights": "07:00 - 19:00"}, []),
        ({"eeg": {"unit": "uV"}}, {"eeg": {"unit": "µV"}}, []),
        ({"timezone": "UTC"}, {"timezone": "Europe/London"}, ["timezone"]),
        (MOUSE, MOUSE | {"phase": "dark"}, ["phase"]),
        ({"eeg": {"unit": "uV"}}, {"eeg": {"unit": "mV"}, "ratio": {"threshold": 2}}, ["eeg", "ratio"]),
    ],
)
def test_only_a_change_in_effect_counts(old, new, changed):
    assert changed_settings(Settings.parse(old, ""), Settings.parse(new, "")) == changed


def test_another_spelling_leaves_the_session_open(tmp_path):
    for zone in ("UTC", "Etc/UTC"):
        with Bench(tmp_path, {"timezone": zone}) as bench:
            bench.deliver("a", eeg_packets(noise(4)))
            bench.work_off()
            assert [session.ended for session in bench.journal.sessions("a")] == [False]


def test_a_silent_subject_is_still_watched_after_its_settings_change(broker, serve):
    def config(more, early_after="1s"):
        return f'{broker.config}[limits]\nmin_free_mb = 0\n[subjects.early]\nno_data_after = "{early_after}"\n{more}'

    patient = '[defaults]\nno_data_after = "1h"\n'
    service = serve(config(patient, early_after="1h"))  # or it might be missed before it has begun
    broker.publish([*eeg_messages("early", noise(4)), *eeg_messages("late", noise(4))])
    wait_until(lambda: service.updates("early") and service.updates("late"), "their first windows")
    service.configure(config(patient))
    service.http.post("/api/reload").raise_for_status()
    (before,) = wait_until(lambda: service.get("/api/alerts"), "the first alert")
    service.stop()
    service.configure(config('[defaults]\nno_data_after = "1s"\nkeep_artefacts = true\n'))
    service.start()
    assert service.subject("early")["session"]["ended"]
    assert any("keep_artefacts changed" in problem for problem in service.problems())
    wait_until(lambda: len(service.get("/api/alerts")) == 2, "the alert for the subject that had none")
    service.kill()
    assert [alert["id"] for alert in service.start().get("/api/alerts")][:1] == [before["id"]]
    for name in ("early", "late"):
        assert alerts(service.updates(name)) == [("no-data", "firing")]

    broker.publish([*eeg_messages("early", noise(1), start=time.time()), ("early/end", {})])
    service.http.post("/api/subjects/late/end").raise_for_status()  # its sender is not coming back
    wait_until(lambda: not service.get("/api/alerts"), "both to resolve")
    assert service.http.post("/api/subjects/late/end").status_code == 409


def test_an_old_name_works_in_a_configuration_a_store_and_a_program(monkeypatch):
    monkeypatch.setattr(renamed_settings, "RENAMED", {"window_s": "windows.length_s", "ratio.gone": None})
    config = Config({"defaults": {"window_s": 5}, "subjects": {"a": {"windows": {"length_s": 6}}}})
    assert [config.settings(name).windows.length_s for name in (None, "a")] == [5, 6]
    assert Settings(window_s=5).windows.length_s == 5
    assert read_settings('{"window_s": 7, "ratio": {"gone": 1}}').windows.length_s == 7
    with pytest.raises(InputError, match="earlier name"):
        Config({"defaults": {"window_s": 5, "windows": {"length_s": 6}}})


def test_a_stored_setting_that_this_version_lacks_is_left_out_with_a_warning(caplog):
    stored = json.loads(settings_json(Settings(species="rat")))
    stored["fractal"]["theta"]["colour"] = "red"
    assert read_settings(json.dumps(stored | {"sigma": {}})) == Settings(species="rat")
    assert "fractal.theta.colour" in caplog.text
