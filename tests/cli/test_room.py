"""A store of several animals: `summary`, one export for them all, cohorts that name them, and the same from Python."""

import json
import os
import re
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import ultradian
from tests.offline.report.test_report import summary_of
from tests.server.views.monitor import Monitor
from tests.support.processes import COMMAND
from tests.support.updates import eeg_packets
from ultradian.cli.main import app
from ultradian.offline import spectra
from ultradian.offline.export import subjects
from ultradian.stream.chunks import interleave
from ultradian.stream.events import EegBlock
from ultradian.stream.packets import Counts, End, Layout, Scored

START = 1767636000.0  # 2026-01-05T18:00Z, an hour before lights off
EPOCHS = 240  # of 30 s: an hour of light, and an hour of dark
GROUPS = {"m10": "control", "m2": "control", "=m3": "control", "s": "lesion"}
RATE_HZ = 64


def stages_of(subject):
    wake = 0.3 + 0.4 * (np.arange(EPOCHS) >= EPOCHS / 2)
    draws = np.random.default_rng(list(GROUPS).index(subject)).random(EPOCHS)
    return np.select([draws < wake, draws < 0.9], ["W", "NREM"], "REM")


def eeg_of_s():
    """2 Hz in NREM, of 40 µV in the light and 20 µV in the dark, and 7 Hz of 20 µV otherwise."""
    t = np.arange(EPOCHS * 30 * RATE_HZ) / RATE_HZ
    in_nrem = np.repeat(stages_of("s") == "NREM", 30 * RATE_HZ)
    waves = np.where(in_nrem, np.where(t < 3600, 40, 20) * np.sin(4 * np.pi * t), 20 * np.sin(14 * np.pi * t))
    return (waves + np.random.default_rng(0).normal(0, 0.5, len(t)))[:, None]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("room")
    defaults = {"species": "mouse", "lights": "07:00-19:00", "stages": "given"}
    with Monitor(folder, defaults, subjects={name: {"group": group} for name, group in GROUPS.items()}) as monitor:
        for name in GROUPS:
            scored = (Scored(START + 30 * i, 30, stage) for i, stage in enumerate(stages_of(name).tolist()))
            eeg = eeg_packets(eeg_of_s(), RATE_HZ, 1000, START) if name == "s" else []
            monitor.deliver(name, [*interleave([scored, iter(eeg)]), End()])
        monitor.deliver("wrist", [Counts(START, 60, 5), End()])
        monitor.work_off()
        monitor.http.post("/api/subjects/m2/corrections", json={"start": 0, "end": 600, "stage": "REM"})
        monitor.post("notes", text="<b>cage changed", start=1800)
        route = monitor.http.get("/api/subjects/m2/summary").json()
    return folder, route


def command(*arguments):
    app([*map(str, arguments)], standalone_mode=False)


def current_stages(subject):
    stages = stages_of(subject)
    if subject == "m2":
        stages[:20] = "REM"
    return stages


def test_the_command_python_and_the_route_give_one_summary(store, capsys):
    folder, route = store
    command("summary", "--data", folder, "--subject", "m2", "--json")
    printed = json.loads(capsys.readouterr().out)
    assert printed == ultradian.summary(data=folder, subject="m2")
    assert printed["stage_min"]["REM"] == (current_stages("m2") == "REM").sum() / 2
    shared = printed.keys() & route.keys()
    assert shared >= {"tst_min", "hourly", "phases", "corrected_epochs", "source_min"}
    assert {key: printed[key] for key in shared} == {key: route[key] for key in shared}
    command("summary", "--data", folder, "--group", "lesion", "--hourly")
    assert "2026-01-05 19:00  ZT12  dark" in capsys.readouterr().out


def test_one_export_for_all(store, tmp_path, caplog):
    command("export", "--data", store[0], "--all", "--out", tmp_path, "--processes", 1)
    assert "no stages, and are left out: 'wrist'" in caplog.text
    assert (tmp_path / "light_dark.png").read_bytes().startswith(b"\x89PNG")
    assert not (tmp_path / "raw").exists()

    hourly = pd.read_csv(tmp_path / "hourly.csv")
    assert hourly.subject.unique().tolist() == ["'=m3", "m2", "m10", "s"]
    assert hourly[["zt", "phase"]].drop_duplicates().to_numpy().tolist() == [[11, "light"], [12, "dark"]]
    wake = {name: (current_stages(name) == "W").reshape(2, -1).mean(1) for name in ("=m3", "m2", "m10", "s")}
    assert hourly.share_W.tolist() == pytest.approx(np.ravel(list(wake.values())))
    long = pd.read_csv(tmp_path / "hourly_long.csv").query("measure == 'share' and stage == 'W'")
    assert long.value.tolist() == hourly.share_W.tolist()
    for name in ("hourly_wide", "daily_profile_wide", "phases_wide"):
        wide = pd.read_csv(tmp_path / f"{name}.csv").query("measure == 'share' and stage == 'W'")
        assert list(wide.columns[-4:]) == ["control: =m3", "control: m2", "control: m10", "lesion: s"]
        np.testing.assert_allclose(wide.iloc[:, -4:].T, list(wake.values()))
    test = pd.read_csv(tmp_path / "light_against_dark.csv").query("group == 'control' and stage == 'W'").iloc[0]
    assert (test.n, test.difference) == (3, pytest.approx(np.mean([np.diff(wake[name]) for name in list(wake)[:3]])))

    assert hourly.query("subject == 's'").delta_power_NREM.tolist() == pytest.approx([40**2 / 2, 20**2 / 2], rel=0.03)
    density = pd.read_csv(tmp_path / "spectra.csv").set_index("hz").groupby(["stage", "phase"]).density
    assert (density.idxmax()["NREM", "all"], density.idxmax()["REM", "all"]) == (2, 7)
    assert (density.sum() / 2)["NREM"][["light", "dark"]].tolist() == pytest.approx([800, 200], rel=0.01)

    batch = ultradian.analyze(data=store[0], subject="s").tables
    np.testing.assert_allclose(batch["spectra"].density, pd.read_csv(tmp_path / "spectra.csv").density)
    np.testing.assert_allclose(batch["hourly"].delta_power_NREM, hourly.delta_power_NREM.dropna())


def test_raw_signal_on_request_and_another_light_schedule(store, tmp_path):
    flags = ("--group", "lesion", "--lights", "18:30-06:30", "--format", "edf")
    command("export", "--data", store[0], "--out", tmp_path, *flags)
    assert [path.name for path in (tmp_path / "raw").iterdir()] == ["1-s-20260105T180000.edf"]
    assert pd.read_csv(tmp_path / "hourly.csv").zt.tolist() == [23, 0, 1]
    with pytest.raises(ultradian.InputError, match="The groups are 'control', 'lesion'"):
        command("export", "--data", store[0], "--out", tmp_path, "--group", "lesoin")


def test_a_cohort_names_stored_sessions_beside_files(store, tmp_path):
    (tmp_path / "f.csv").write_text("onset,duration,stage\n0,30,W\n30,30,NREM\n")
    rows = ["f,new,f.csv,,", f"m2,,,{store[0]},20260105T180000", f"m10,new,,{store[0]},", f"m10,new,,{store[0]},1999"]
    (tmp_path / "cohort.csv").write_text("\n".join(["subject,group,hypnogram,data,session", *rows]))
    study = ultradian.analyze(cohort=tmp_path / "cohort.csv", species="mouse")
    each = study.tables["sleep_statistics"]
    assert each[["subject", "group", "correction_min"]].to_numpy().tolist() == [
        ["f", "new", 0],
        ["m10", "new", 0],
        ["m2", "control", 10],
    ]
    assert [(failure["line"], "no session '1999'" in failure["cause"]) for failure in study.results["failures"]] == [
        (5, True)
    ]
    assert study.updates["stage"].groupby("subject").size().to_dict() == {"f": 2, "m2": EPOCHS, "m10": EPOCHS}
    assert study.hypnogram.query("subject == 'm2'").stage.tolist() == current_stages("m2").tolist()
    assert len(study.plot_hypnogram().axes) == 2


def test_species_are_not_pooled_and_subjects_that_a_table_lacks_are_named(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(subjects, "image", lambda *_: b"")
    stages = ["W", "NREM"] * 80
    found = [summary_of(species, "g", stages, species=species, lights="00:00-12:00") for species in ("mouse", "rat")]
    found.append(summary_of("unlit", "g", stages, species="rat"))
    found.append(summary_of("blank", "g", ["unscored"] * 160, species="rat", lights="00:00-12:00"))
    subjects.write_subjects(tmp_path, found, as_parquet=True)
    assert set(pd.read_parquet(tmp_path / "light_against_dark.parquet").group) == {"g (mouse)", "g (rat)"}
    wide = pd.read_parquet(tmp_path / "hourly_wide.parquet")
    assert list(wide.columns) == ["measure", "stage", "day", "zt", "g (mouse): mouse", "g (rat): rat"]
    assert re.search(r"no stages.*'blank'.*no light schedule.*'unlit'", caplog.text, re.DOTALL)


@pytest.mark.parametrize(("rate_hz", "size"), [(64, 1), (100.3, 777), (250, 10**6)])
def test_spectra_do_not_depend_on_the_packets_and_skip_a_gap(monkeypatch, rate_hz, size):
    monkeypatch.setattr(spectra, "_WINDOWS_AT_ONCE", 3)
    x = np.random.default_rng(0).normal(size=round(41 * rate_hz))
    layout = Layout(rate_hz, ("C",), ("uV",))
    stretches = [(0, round(13 * rate_hz)), (round(18 * rate_hz), len(x))]
    blocks = [EegBlock(5, layout, i, x[None, i : min(i + size, b)]) for a, b in stretches for i in range(a, b, size)]
    (found,) = spectra.stage_spectra(blocks, 4, lambda starts: (np.full(len(starts), "W"), np.full(len(starts), "")))
    windows = [x[int(np.ceil(4 * n * rate_hz - 1e-4)) :][: int(4 * rate_hz)] for n in (0, 1, 2, 5, 6, 7, 8, 9)]
    hz, density = signal.welch(np.array(windows), rate_hz, nperseg=round(2 * rate_hz))
    assert found.windows == 8
    np.testing.assert_allclose(found.summed, np.interp(spectra.FREQUENCIES_HZ, hz, density.sum(0)))


@pytest.mark.skipif(sys.platform == "win32", reason="it needs a pseudo-terminal")
def test_a_terminal_gets_a_bar_and_a_pipe_only_the_result(store):
    ours, theirs = os.openpty()
    arguments = [*COMMAND, "summary", "--data", str(store[0]), "--all", "--json"]
    with subprocess.Popen(
        arguments, stdout=subprocess.PIPE, stderr=theirs, env=os.environ | {"TERM": "xterm"}
    ) as child:
        os.close(theirs)
        shown = b""
        with suppress(OSError):  # the terminal has closed
            while chunk := os.read(ours, 4096):
                shown += chunk
        printed = child.stdout.read()
    os.close(ours)
    assert re.search(rb"Recordings.*%", shown)
    assert b"are left out: 'wrist'" in shown
    assert [json.loads(line)["subject"] for line in printed.splitlines()] == ["=m3", "m2", "m10", "s"]
