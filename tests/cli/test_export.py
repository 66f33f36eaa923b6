"""Stored sessions as files, from one store that a real broker and service have filled."""

import logging
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.conftest import program
from tests.support.processes import Mosquitto, ServiceProcess, run_files, ultradian, wait_until
from tests.support.updates import START, assert_same, eeg_messages, noise, of_kind
from ultradian.cli.inputs import Inputs
from ultradian.cli.main import app
from ultradian.cli.recordings import summaries
from ultradian.cli.recordings.members import StoredMember
from ultradian.errors import InputError
from ultradian.offline.time_range import TimeRange
from ultradian.stream.files.eeg.edf_labels import file_labels, read_note
from ultradian.stream.labels import role_by_label

X = noise(600)
LABELS = [
    "Лоб",
    "Затылок",
    "Frontal electrode left",
    "Frontal electrode right",
    "EDF Annotations",
    "Submental chin EMG",
]
RAILED = noise(300, channels=len(LABELS), seed=1)
RAILED[100 * 128 : 101 * 128] = 187_500
RAILED[101 * 128 : 102 * 128] = -187_500
RAILED[200 * 128, 1] = np.nan


def stage_messages(subject, epochs):
    return [(f"{subject}/stage", {"t": START + 30 * i, "duration": 30, "stage": ["N2", "REM"][i % 2]}) for i in epochs]


def count_messages(subject, epochs):
    return [(f"{subject}/counts", {"t": START + 30 * i, "duration": 30, "count": i}) for i in epochs]


def phone(first, stop):
    epochs = range(first, stop)
    samples = eeg_messages("phone", X)[30 * first : 30 * stop]
    return samples + stage_messages("phone", epochs) + count_messages("phone", epochs)


def messages():
    head = {"channels": LABELS, "roles": ["eeg"] * 5 + ["emg"]}
    rail = [(topic, body | head) for topic, body in eeg_messages("rail", RAILED, size=1280)]
    with_ecg = {"channels": ["C0", "ECG"]}
    changing = [(topic, body | with_ecg) for topic, body in eeg_messages("mixed", noise(20, channels=2))]
    changing += eeg_messages("mixed", noise(20, 256), 256, start=START + 25)
    twice = eeg_messages("twice", X[: 120 * 128], size=1280)
    long = [eeg_messages("long", X[: 10 * 128], size=1280, start=START + hour * 3600)[0] for hour in (0, 4, 8)]
    long += eeg_messages("long", X[1280:3840], size=1280, start=START + 8 * 3600 + 10)
    long.insert(2, eeg_messages("long", X[1280:2560], size=1280, start=START + 4 * 3600 + 10)[0])
    return [
        *phone(0, 3), *phone(15, 18), *phone(3, 15), *phone(18, 20), ("phone/end", {}),
        *rail, *stage_messages("rail", range(10)), ("rail/end", {}),
        *changing, ("mixed/end", {}),
        *twice[:3], *twice[9:], ("twice/end", {}), *twice[3:9], ("twice/end", {}),
        *long, ("long/end", {}),
    ]  # fmt: skip


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """The data folder, and the live updates of the subject with the railed EEG."""
    folder = tmp_path_factory.mktemp("export")
    with Mosquitto(program("mosquitto"), folder, "max_queued_messages 0\n") as broker:
        service = ServiceProcess(folder, broker.config + '[defaults]\nstages = "given"\ntimezone = "UTC"\n').start()
        try:
            broker.publish(messages())
            for name in ("phone", "mixed", "long"):
                service.finished(name)
            wait_until(lambda: [s["ended"] for s in service.get("/api/subjects/twice/sessions")] == [True] * 2, "both")
            updates = service.finished("rail")
        finally:
            service.stop()
    return service.data, updates


@pytest.fixture
def export(caplog):
    """Runs the command in this process, and gives what it said."""

    def run(data, subject, out, *flags):
        caplog.clear()
        app(["export", f"--data={data}", f"--subject={subject}", f"--out={out}", *flags], standalone_mode=False)
        return caplog.text

    caplog.set_level(logging.INFO, "ultradian")  # which is put back afterwards
    return run


def test_a_backlog_is_in_every_export_and_in_the_analysis(store, tmp_path, export):
    said = export(store[0], "phone", tmp_path / "tables", "--format", "parquet")
    for signal in ("EEG", "Stages", "Counts"):
        assert f"{signal}: filled 360 s from late packets. The stored live updates were made without" in said
    np.testing.assert_array_equal(pd.read_parquet(tmp_path / "tables/eeg.parquet")["C0 (uV)"], X[:, 0])
    assert pd.read_parquet(tmp_path / "tables/counts.parquet").counts.tolist() == list(range(20))
    assert pd.read_parquet(tmp_path / "tables/given_stages.parquet").stage.tolist() == ["N2", "REM"] * 10
    assert pd.read_parquet(tmp_path / "tables/ratio.parquet").ratio.isna().sum() >= 90

    said = export(store[0], "phone", tmp_path / "a.edf")
    assert "counts are not written" in said
    assert "too coarse" not in said
    raw = mne.io.read_raw_edf(tmp_path / "a.edf", verbose="error")
    np.testing.assert_allclose(raw.get_data(units="uV")[0], X[:, 0], atol=0.01)
    assert list(raw.annotations.description) == ["Sleep stage N2", "Sleep stage REM"] * 10

    done = ultradian("analyze", "--data", store[0], "--subject", "phone", "--out", tmp_path / "report")
    assert "EEG: filled 360 s" in done.stderr


def test_a_range_is_that_part_of_the_whole_export(store, tmp_path, export):
    export(store[0], "phone", tmp_path / "whole")
    said = export(store[0], "phone", tmp_path / "part", "--from=23:01:10", "--to=+3min")
    assert "Only 2026-01-05 23:01:10 to 2026-01-05 23:04:10 is taken, which is 70 to 250 s" in said
    kept = {
        "eeg": "70 <= t < 250",  # most of which came late
        "ratio": "70 < t <= 250",
        "hypnogram": "90 <= start < 240",
        **dict.fromkeys(("stage", "given_stages", "counts", "activity"), "90 < t <= 240"),
    }
    for name, rows in kept.items():
        whole, part = (pd.read_csv(tmp_path / folder / f"{name}.csv") for folder in ("whole", "part"))
        assert len(part)
        pd.testing.assert_frame_equal(part, whole.query(rows).reset_index(drop=True), check_dtype=False)
    assert not (tmp_path / "part/stage_repeats.csv").exists()

    assert "no data for the rest" in export(store[0], "phone", tmp_path / "a.edf", "--from=8min10s", "--to=1h")
    raw = mne.io.read_raw_edf(tmp_path / "a.edf", verbose="error")
    assert raw.info["meas_date"].timestamp() == START + 490
    np.testing.assert_allclose(raw.get_data(units="uV")[0], X[490 * 128 :, 0], atol=0.01)
    assert raw.annotations.onset.tolist() == [20, 50, 80]

    with pytest.raises(InputError, match=r"outside the session, which runs from 2026-01-05 23:00:00 to .* 23:10:00"):
        export(store[0], "phone", tmp_path / "none", "--from=23:30")
    assert not (tmp_path / "none").exists()


def test_a_range_of_an_analysis_keeps_the_windows_and_epochs_of_the_session(store):
    member = StoredMember("phone", "", Inputs(), data=store[0])
    (whole,) = summaries.whole(member)
    ranged = replace(member, time_range=TimeRange("70", "250"))
    (part,) = summaries.whole(ranged)
    assert "70 to 250 s" in part.logbook.remarks[0]
    assert part.window_starts_s.tolist() == list(range(72, 248, 4))
    np.testing.assert_allclose(part.ratios["4"][1:-1], whole.ratios["4"][19:61], 1e-9)  # but for the filter's ends
    for summary in (part, *summaries.stages_and_spectra(ranged)):
        assert (summary.stage_origin_s, summary.stages) == (90, whole.stages[3:8])


def test_a_range_after_a_change_of_rate_fits_edf(store, tmp_path, export):
    export(store[0], "mixed", tmp_path / "a.edf", "--from=25")
    assert mne.io.read_raw_edf(tmp_path / "a.edf", verbose="error").n_times == 20 * 256


def test_edf_warns_of_a_coarse_step_and_bdf_gives_the_session_again(store, tmp_path, export):
    data, live = store
    said = export(data, "rail", tmp_path / "a.edf")
    assert "16-bit step is 5.7 uV" in said
    assert "BDF" in said

    said = export(data, "rail", bdf := tmp_path / "a.bdf")
    assert "too coarse" not in said
    raw = mne.io.read_raw_bdf(bdf, verbose="error")
    assert raw.ch_names == ["EEG 1", "EEG 2", "Frontal electrod", "Frontal electr~2", "EEG 5", "EMG Submental ch"]
    for label, short in zip(LABELS, raw.ch_names, strict=True):
        assert f"{label!r} is named {short!r}" in said
        assert any(f'"{short}"' in text and label in text for text in raw.annotations.description)
    assert "BAD_missing EEG 2" in raw.annotations.description
    known = np.isfinite(RAILED)
    np.testing.assert_allclose(raw.get_data().T[known] * 1e6, RAILED[known], atol=0.012)

    again = run_files("--eeg", bdf, "--eeg-channel", "all", "--hypnogram", bdf, "--timezone", "UTC")
    for kind in ("ratio", "stage", "burst", "quality"):
        assert_same(of_kind(again, kind), of_kind(live, kind), 5e-3, ignore=["message"])
    assert [(u["channel"], u["coverage"]) for u in of_kind(again, "fractal")] == [
        (u["channel"], u["coverage"]) for u in of_kind(live, "fractal")
    ]


def test_a_change_of_rate_goes_on_in_another_table(store, tmp_path, export):
    said = export(store[0], "mixed", tmp_path)
    assert "eeg_2" in said
    assert "'ECG' are stored but left out" in said
    assert (len(pd.read_csv(tmp_path / "eeg.csv")), pd.read_csv(tmp_path / "eeg_2.csv").t[0]) == (20 * 128, 25)


def test_a_backlog_after_the_end_is_pointed_to(store, tmp_path, export):
    assert "20260105T230030" in export(store[0], "twice", tmp_path, "--session", "20260105T230000")


def test_what_pruning_has_left_is_exported_at_its_own_time(store, tmp_path, export):
    shutil.copytree(store[0], copy := tmp_path / "data")
    (path,) = (path for path in copy.iterdir() if path.read_bytes().startswith(b"SQLite format"))
    with closing(sqlite3.connect(path)) as db, db:
        oldest = "SELECT number FROM inputs WHERE subject = 'long' AND signal = 'eeg' ORDER BY number LIMIT 3"
        db.execute(f"DELETE FROM inputs WHERE subject = 'long' AND number IN ({oldest})")
    assert "pruned" in export(copy, "long", tmp_path / "tables")
    table = pd.read_csv(tmp_path / "tables/eeg.csv")
    assert (table.t[0], len(table)) == (8 * 3600, 30 * 128)


AWKWARD = st.sampled_from(["Accel x", "x", "X", "EEG 1", "EEG~2", "BDF Annotations", "Ж", "Щ", "a" * 17, "a" * 18])


@given(
    st.lists(st.tuples(AWKWARD | st.text(max_size=30), st.sampled_from(["eeg", "eog", "emg", "accel"])), max_size=12)
)
def test_any_labels_stay_distinct_fit_the_header_and_can_be_read_back(channels):
    labels = file_labels(channels)
    assert len({label.in_file.casefold() for label in labels}) == len(channels)
    for label, (original, role) in zip(labels, channels, strict=True):
        name = label.in_file
        assert 0 < len(name) <= 16 and name.isascii() and name.isprintable() and name == name.strip()
        assert name not in ("EDF Annotations", "BDF Annotations")
        assert role not in ("eog", "emg") or role_by_label(name) == role
        assert read_note(label.note()) == (name, role, original)
