"""Trials in `analyze`, `export` and `run`: from a service that drove a pseudo-terminal, and rehearsed on a file."""

import json
import logging
import time
from datetime import datetime

import edfio
import pandas as pd
import pytest

import ultradian
from tests.offline.report.test_report import text_of, undrawn  # noqa: F401
from tests.server.triggers.conftest import Lab, serial, trigger
from tests.server.views.monitor import command
from tests.support.rig import Device, Scorer
from tests.support.updates import noise
from ultradian.stream.packets import Layout, Samples


@pytest.fixture(scope="module")
def experiment(tmp_path_factory):
    """Four trials of `a`, to which `b` is yoked, and a fifth while it is disarmed. The trigger has a stage's name."""
    folder = tmp_path_factory.mktemp("trials")
    with Device(folder / "tty") as device:
        yoked = f'yoked.a = {{ subject = "b", serial = "{device.path}", on = "Y", off = "y" }}'
        service = Lab(
            folder / "service", trigger(f"sham = 0.5\nmax_delay = 60\noutput = {serial(device)}\n{yoked}", "REM")
        ).start()
        try:
            service.deliver("a", [Samples("eeg", time.time() - 4, Layout(128.0, ("C3",), ("uV",)), noise(20))])
            service.scorers["a"] = Scorer()
            service.deliver("b", Scorer()("W" * 20))
            for trial in range(1, 5):
                service.score("a", "NR")
                service.records("a", 2 * trial - 1)
                service.records("a", 2 * trial - 1, "b")
                service.score("a", "W")
                service.records("a", 2 * trial)
            service.switch("disarm")
            service.score("a", "RW")
            service.records("a", 9)
            first = service.updates("a", kind="trigger")[0]["start"]
            body = {"start": first - 1, "end": first, "stage": "NREM"}
            service.http.post("/api/subjects/a/corrections", json=body).raise_for_status()
        finally:
            service.stop()
        return service.data, list(device.heard)


def unix(times):
    return [datetime.fromisoformat(text).timestamp() for text in times]


def test_every_export_has_the_time_at_which_the_byte_was_sent(experiment, tmp_path):
    store, heard = experiment
    command("export", "--data", store, "--all", "--processes", 1, "--out", tmp_path / "all")
    trials = pd.read_csv(tmp_path / "all/trials.csv")
    for subject, byte in (("a", "1"), ("b", "Y")):
        own = trials[trials.subject == subject]
        assert own.outcome.value_counts().to_dict() == {"delivered": 2, "sham": 2, "withheld": 1}
        driven = own[own.outcome == "delivered"]
        assert unix(driven.on_time) == pytest.approx([at for at, letter in heard if letter == byte], abs=0.5)
        assert unix(driven.time) + driven.delay_s.to_numpy() == pytest.approx(unix(driven.on_time), abs=0.002)
    assert trials.yoked_to.dropna().tolist() == ["a"] * 5

    command("export", "--data", store, "--subject", "a", "--out", tmp_path / "a")
    own = pd.read_csv(tmp_path / "a/trials.csv")
    assert own.on_time.equals(trials.on_time[:5])
    command("export", "--data", store, "--subject", "a", "--out", tmp_path / "a.edf")
    notes = [note for note in edfio.read_edf(tmp_path / "a.edf").annotations if note.text.startswith("Trial")]
    expected = [f"Trial {arm}: REM" for arm in own.arm[:4]] + [f"Trial withheld {own.arm[4]}: REM"]
    assert [note.text for note in notes] == expected
    assert [note.onset for note in notes] == pytest.approx(own.on_s.fillna(own.start_s).tolist(), abs=1e-5)
    assert [note.duration for note in notes[:4]] == pytest.approx(own.output_s[:4].tolist(), abs=1e-5)
    hypnogram = pd.read_csv(tmp_path / "a/hypnogram.csv")
    read_back = ultradian.summary(hypnogram=tmp_path / "a.edf", species="mouse", epoch_s=1)
    assert read_back["stage_min"]["REM"] * 60 == pytest.approx(hypnogram.duration_s[hypnogram.stage == "REM"].sum())


@pytest.mark.usefixtures("undrawn")
def test_a_stores_report_counts_what_was_delivered_and_borne_out(experiment, tmp_path):
    found = ultradian.analyze(data=experiment[0], out=tmp_path)
    assert found.results["faults"] == []
    counts = found.tables["trial_counts"].set_index("protocol")
    assert counts.loc["REM", ["stimulus", "sham", "withheld", "checked", "borne_out"]].tolist() == [2, 2, 1, 1, 4]
    assert counts.stimulus["REM, yoked"] == 2
    text = text_of((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert "disarmed (1)" in text
    assert "rehears" not in text


@pytest.mark.usefixtures("undrawn")
def test_a_rehearsal_gives_the_same_trials_in_run_and_analyze_and_says_what_it_is(tmp_path, capfd, caplog):
    stages = (["NREM"] * 30 + ["REM"] * 10 + ["W"] * 5) * 8
    pd.DataFrame({"stage": stages}).to_csv(tmp_path / "stages.csv", index=False)
    (tmp_path / "c.toml").write_text(trigger("sham = 0.5") + trigger('for = "1h"', "never"))
    flags = ["--species", "mouse", "--hypnogram", tmp_path / "stages.csv", "--config", tmp_path / "c.toml"]
    with caplog.at_level(logging.INFO):
        command("run", *flags)
    assert "Trigger rem: 8 trials (4 stimulus, 4 sham), 5.3 min in all. They began in REM (8)." in caplog.text
    assert "Trigger never: no trial." in caplog.text
    updates = map(json.loads, capfd.readouterr().out.splitlines())
    begun = [[u["trial"], u["arm"], u["t"]] for u in updates if u["kind"] == "trigger" and u["state"] == "on"]

    command("analyze", *flags, "--out", tmp_path)
    trials = pd.read_csv(tmp_path / "trials.csv")
    assert trials[["trial", "arm", "start_s"]].to_numpy().tolist() == begun
    assert (set(trials.outcome), set(trials.protocol)) == ({"rehearsed"}, {"rem, rehearsal"})
    assert (set(trials.bout_s), set(trials.remaining_s), set(trials.percent_REM[:-1])) == ({40}, {36}, {60})
    text = text_of((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert (
        'A rehearsal: "rem" would have given 4 stimulus and 4 sham trials in 1 subject. Nothing was delivered' in text
    )
    assert "the trigger never begins no trial" in text
