"""Exports and `train` on a store in which a session was corrected after the next had begun."""

import json

import edfio
import numpy as np
import pandas as pd
import pytest

from tests.releases.laboratory import RATE_HZ, mouse_stages, signals
from tests.server.views.monitor import Monitor, command
from tests.support.updates import START
from ultradian.cli.inputs import Inputs
from ultradian.cli.recordings.members import Choice
from ultradian.cli.recordings.stored import read_whole
from ultradian.cli.recordings.stored_training import night_of_member, scored_members
from ultradian.errors import InputError
from ultradian.offline.hypnograms import spans
from ultradian.offline.training.sources import examples_of_member
from ultradian.online.staging.rodent.filter import STAGES
from ultradian.server.journal.stored_session import StoredRecording
from ultradian.stream.packets import End, Layout, Samples

LENGTH_S = 1200
FIRST = "20260105T230000"
TRUTH = mouse_stages(LENGTH_S)
LAYOUT = Layout(float(RATE_HZ), ("EEG", "EMG"), ("uV", "uV"))


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """The model scores two sessions. Every epoch of the first but the last is then set by hand."""
    folder = tmp_path_factory.mktemp("corrected")
    values = signals(LENGTH_S, seed=1)
    with Monitor(folder, {"species": "mouse"}) as monitor:
        monitor.send([Samples("eeg", START, LAYOUT, values), End()])
        monitor.send([Samples("eeg", START + 86400, LAYOUT, values[: 40 * RATE_HZ])])
        for stage in STAGES:
            for first, stop in spans(TRUTH[:-1] == stage).tolist():
                monitor.post("corrections", start=4 * first, end=4 * stop, stage=stage, session=FIRST)
        monitor.post("lights", event="off", start=8, session=FIRST)
        monitor.post("notes", text="Cage changed", start=12, session=FIRST)
    return folder


def test_exports_have_each_epoch_once_with_its_current_stage(store, tmp_path):
    command("export", "--data", store, "--session", FIRST, "--out", tmp_path / "first")
    hypnogram = pd.read_csv(tmp_path / "first/hypnogram.csv")
    published = pd.read_csv(tmp_path / "first/stage.csv")
    assert hypnogram.start.tolist() == list(range(0, LENGTH_S, 4))
    assert hypnogram.stage.tolist() == [*TRUTH[:-1], published.stage.iloc[-1]] == published.current_stage.tolist()
    assert hypnogram.published.tolist() == published.stage.tolist() != hypnogram.stage.tolist()
    assert pd.read_csv(tmp_path / "first/note.csv").text.tolist() == ["Cage changed"]

    command("export", "--data", store, "--session", FIRST, "--out", tmp_path / "first.edf")
    texts = {(note.onset, note.text) for note in edfio.read_edf(tmp_path / "first.edf").annotations}
    stages = {(start, f"Sleep stage {stage}") for start, stage in zip(hypnogram.start, hypnogram.stage, strict=True)}
    assert texts == stages | {(8, "Lights off"), (12, "Note: Cage changed")}

    command("export", "--data", store, "--out", tmp_path / "second")
    assert not {"note.csv", "correction.csv", "lights.csv"} & {path.name for path in (tmp_path / "second").iterdir()}


def test_a_summary_from_the_command_line_is_the_routes(store, capsys):
    command("summary", "--data", store, "--session", FIRST, "--json")
    printed = json.loads(capsys.readouterr().out)
    with Monitor(store, {"species": "mouse"}) as monitor:
        served = monitor.get("summary", session=FIRST)
    assert served["stage_min"]["REM"] == pytest.approx(np.sum(TRUTH == "REM") * 4 / 60, abs=0.07)
    for name in ("tib_min", "tst_min", "stage_min", "hourly"):
        assert printed[name] == served[name]


def test_reports_are_given_the_current_hypnogram(store):
    (recorded,) = read_whole(StoredRecording(store, None, FIRST))
    assert recorded.hypnogram.stages[:-1].tolist() == TRUTH[:-1].tolist()
    assert recorded.review.source_s() == {"model": 4, "given": 0, "correction": LENGTH_S - 4}


def test_train_learns_from_the_corrected_session_alone(store, tmp_path, caplog):
    (member,) = scored_members(Choice(Inputs(), data=store))
    assert member.session == FIRST
    np.testing.assert_array_equal(np.array(STAGES)[night_of_member(member).stages[:-1]], TRUTH[:-1])
    assert len(examples_of_member(member))

    command("train", "--data", store, "--processes", 1, "--out", tmp_path / "ours.json")
    model = json.loads((tmp_path / "ours.json").read_text())
    assert (model["species"], model["held_out"]["kappa"] > 0.8) == ("mouse", True)
    assert "are the model's own" in caplog.text

    (named,) = scored_members(Choice(Inputs(), data=store, session="20260106T230000"))
    assert named.session == "20260106T230000"
    with pytest.raises(InputError, match="no session that fits"):
        scored_members(Choice(Inputs(species="rat"), data=store))
