"""Deleting a subject from a running service, through the route and the command."""

import json
import shutil
import time

import numpy as np
import pytest
from typer import Typer
from typer.testing import CliRunner

from tests.server.admin.test_erasing import traces
from tests.support.bench import Bench
from tests.support.processes import wait_until
from tests.support.updates import START, eeg_packets, noise
from ultradian.cli.commands.store.delete import delete
from ultradian.errors import InputError
from ultradian.server.engine import scheduler
from ultradian.server.integrity.copies import back_up
from ultradian.server.journal.records import digest
from ultradian.server.journal.sqlite.journal import FILE_NAME
from ultradian.server.notify import courier

NAME = "participant 17"
PATH = "/api/subjects/participant%2017"
VALUES = noise(40, seed=17)
NEEDLES = [NAME.encode(), b"sleepwalks", b"cohort X", *(VALUES[at].tobytes() for at in range(0, len(VALUES), 128))]
CONFIG = '[defaults]\nstages = "given"\nno_data_after = "1h"\n[[alerts]]\nname = "any"\nwhen = "ratio.ratio > 0"\n'


def command(*arguments):
    app = Typer()
    app.command()(delete)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).output


def test_a_withdrawn_participant_is_gone_and_the_name_can_be_used_again(monitor, hook, no_wait, monkeypatch, tmp_path):
    monkeypatch.setattr(courier, "_LONGEST_RETRY_S", 0.1)
    hook.down = True
    config = f'{CONFIG}[[webhooks]]\nurl = "{hook.url}"\nold_data = true\n'
    service = monitor(f'{config}[subjects."{NAME}"]\ngroup = "cohort X"\n')
    service.deliver(NAME, eeg_packets(VALUES[:1280]))
    wait_until(lambda: hook.refused, "the alert that waits")
    service.deliver("other", eeg_packets(noise(8)))
    service.deliver(NAME, eeg_packets(VALUES)[10:])
    wait_until(lambda: len(service.updates(NAME, kind="ratio")) == 10, "the windows")
    service.http.post(f"{PATH}/notes", json={"text": "sleepwalks"}).raise_for_status()
    service.http.post("/api/silences", json={"duration_s": 600, "subject": NAME, "name": "x"}).raise_for_status()
    for subject, content in ((NAME, b"own sleepwalks"), (None, b"anybody's sleepwalks"), ("other", b"kept")):
        service.service.engine.problems._keep(content, subject)
    service.reload(config + "[limits]\nmin_free_mb = 0\n").raise_for_status()
    last_seq = service.subject(NAME)["seq"]
    old_ids = {alert["id"] for alert in service.updates(NAME, kind="alert")}
    others = service.updates("other")
    back_up(service.data / FILE_NAME, tmp_path / "backup")
    assert all(traces(tmp_path / "backup", needle) for needle in NEEDLES[:3])
    assert sum(traces(tmp_path / "backup", *NEEDLES[3:]).values()) > 35  # a page's end may cut one in two

    assert service.http.get(f"{PATH}/deletion").status_code == 404
    for body in (None, {"confirm": "other"}, {"confirm": True}):
        assert service.http.post(f"{PATH}/delete", json=body).status_code == 422
    with pytest.raises(InputError, match="nothing was deleted"):
        command(NAME, "--url", service.url)
    with pytest.raises(InputError, match="404: there is no subject 'nobody'"):
        command("nobody", "--url", service.url, "--confirm", "nobody")
    assert "Backups" in command(NAME, "--url", service.url, "--confirm", NAME)

    assert service.get(f"{PATH}/deletion")["state"] == "erased"
    assert traces(service.data, *NEEDLES) == {}
    assert list(traces(service.data / "set-aside", b"kept").values()) == [1]
    assert [subject["subject"] for subject in service.get("/api/subjects")] == ["other"]
    assert service.http.get(f"{PATH}/updates").status_code == 404
    assert NAME not in json.dumps([service.get(f"/api/{part}") for part in ("alerts", "alerts/history", "silences")])
    assert service.updates("other") == others
    hook.down = False
    wait_until(lambda: hook.taken, "the other's alert")

    service.stop()
    service.start()
    service.deliver(NAME, eeg_packets(VALUES[:128]), redelivered=True)
    service.deliver(NAME, eeg_packets(noise(4), start=START + 86400))
    wait_until(lambda: len(hook.taken) == 2, "the new subject's alert")
    alerts = [json.loads(body) for _, body in hook.taken]
    assert [alert["subject"] for alert in alerts] == ["other", NAME]
    assert alerts[1]["id"] not in old_ids
    assert service.updates(NAME)[0]["seq"] == last_seq + 1
    assert service.subject(NAME)["group"] is None
    assert traces(service.data, *NEEDLES[1:]) == {}
    assert any("data from before that are left out" in problem for problem in service.problems())

    assert "are erased" in command(NAME, "--data", tmp_path / "backup", "--confirm", NAME)
    assert traces(tmp_path / "backup", *NEEDLES) == {}


def test_the_new_routes_need_the_full_token_and_an_allowed_origin(monitor, monkeypatch):
    monkeypatch.setenv("ULTRADIAN_TOKEN", "full")
    monkeypatch.setenv("ULTRADIAN_READ_TOKEN", "read")
    service = monitor("[subjects.a]\n", env={"ULTRADIAN_TOKEN": "full"})
    refusals = [
        ({"Authorization": ""}, 401),
        ({"Authorization": "Bearer read"}, 403),
        ({"Origin": "http://elsewhere.example"}, 403),
    ]
    for method, path in (
        ("POST", "/api/reload"),
        ("POST", "/api/subjects/a/archive"),
        ("DELETE", "/api/subjects/a/archive"),
        ("POST", "/api/subjects/a/delete"),
    ):
        for headers, status in refusals:
            assert service.http.request(method, path, headers=headers, json={"confirm": "a"}).status_code == status
    assert service.http.get("/api/subjects/a/deletion").status_code == 404
    assert "listed as waiting" in command("a", "--url", service.url, "--confirm", "a")
    assert wait_until(lambda: service.subject("a"), "the configured subject")["waiting"]


def test_a_backlog_goes_too_and_the_name_is_barred_until_the_end_even_after_a_crash(tmp_path, no_wait, monkeypatch):
    monkeypatch.setattr(scheduler, "_SHARE_S", -1.0)
    monkeypatch.setattr(scheduler, "_PATIENCE_S", -1.0)  # so that every packet is deferred
    settings = {"stages": "given"}
    with Bench(tmp_path / "a", settings, subjects={NAME: {}}) as bench:
        engine = bench.engine
        bench.deliver(NAME, eeg_packets(VALUES)[:8])
        bench.work_off()
        bench.deliver(NAME, eeg_packets(VALUES)[8:])
        engine._scheduler.turn(60.0)
        waiting = engine.submit(lambda _: NAME in engine.subjects, NAME, after_backlog=True)
        engine.submit(lambda batch: engine.delete(engine.subjects[NAME], batch))
        bench.work_off()
        assert waiting.result(0) is False
        assert len(bench.journal.deferred_offsets(NAME)) == 32
        last_seq = bench.published[-1]["seq"]
        shutil.copytree(tmp_path / "a", tmp_path / "b")

    with Bench(tmp_path / "b", settings, subjects={NAME: {}}) as bench:
        engine = bench.engine
        bench.deliver(NAME, eeg_packets(np.zeros((128, 1))))
        bench.work_off()
        assert (NAME in engine.subjects, "it is being deleted" in bench.problems()) == (False, True)
        while bench.journal.is_erasing:
            bench.journal.erase_some()
        assert traces(tmp_path / "b", *NEEDLES) == {}
        engine.finish_deletion(digest(NAME), engine.committer.batch)
        engine.committer.commit()

    with Bench(tmp_path / "b", settings, subjects={NAME: {}}) as bench:
        bench.deliver(NAME, eeg_packets(noise(4), start=time.time()))
        bench.work_off()
        assert bench.published[0]["seq"] == last_seq + 1
