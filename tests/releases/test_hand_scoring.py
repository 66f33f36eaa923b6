"""In release 7514226, scoring one epoch by hand stopped the stager, and published that epoch a second time."""

from collections import Counter

import edfio
import pandas as pd
import pytest

from tests.releases.old_store import post, running, send
from tests.server.views.monitor import Monitor, command
from tests.support.processes import ServiceProcess, wait_until
from tests.support.updates import eeg_messages, eeg_packets, field, noise, of_kind

CONFIG = '[defaults]\nspecies = "mouse"\ntimezone = "UTC"\nno_data_after = "1h"\n'
EPOCH_S = 4


def test_such_a_store_gives_a_true_summary_and_the_model_goes_on(release, broker, tmp_path, caplog):
    values = noise(600)
    messages = eeg_messages("s", values, size=20 * 128)
    with running(ServiceProcess(tmp_path / "service", broker.config + CONFIG, env=release.env)) as old:
        send(broker, messages[:5])
        wait_until(lambda: len(old.updates("s", kind="stage")) == 25, "the model's stages")
        post(old, "/api/subjects/s/stages", stage="REM", end=80)
        post(old, "/api/subjects/s/stages", stage="NREM", end=100)  # the epochs between are sent as unscored
        send(broker, messages[5:6])
        post(old, "/api/subjects/s/stages", stage="REM", end=104)
        send(broker, messages[6:25])
        published = old.updates("s", kind="stage")
    assert field(published, "stage", "t") == [*range(4, 101, 4), *range(80, 105, 4)]
    expected = [*field(published, "stage", "stage")[:25], "REM"]
    expected[19] = "REM"
    expected[24] = "NREM"

    command("export", "--data", old.data, "--out", tmp_path / "tables")
    assert "The stages end at 104 s, and the EEG at 500 s" in caplog.text
    assert pd.read_csv(tmp_path / "tables/hypnogram.csv").stage.tolist() == expected
    assert pd.read_csv(tmp_path / "tables/stage.csv").t.tolist() == list(range(4, 105, 4))
    command("export", "--data", old.data, "--out", tmp_path / "cage.edf")
    annotations = edfio.read_edf(tmp_path / "cage.edf").annotations
    assert [(note.onset, note.text.split()[-1]) for note in annotations] == [
        (EPOCH_S * number, stage) for number, stage in enumerate(expected)
    ]

    with Monitor(old.data, {"species": "mouse"}) as today:
        summary = today.get("summary")
        minutes = {stage: count * EPOCH_S / 60 for stage, count in Counter(expected).items()}
        assert {stage: value for stage, value in summary["stage_min"].items() if value} == pytest.approx(minutes)
        assert summary["tib_min"] == pytest.approx(104 / 60)
        assert (summary["hypnogram_end"], summary["data_end"]) == (104, 500)

        today.send(eeg_packets(values, size=20 * 128)[25:])
        today.post("corrections", start=200, end=208, stage="W")
        epochs = today.get("hypnogram")["epochs"]
        assert of_kind(today.stored("s"), "stage")[: len(published)] == published
    assert [epoch["start"] for epoch in epochs] == list(range(0, 600, 4))
    assert [epoch["stage"] for epoch in epochs[:125]] == [*expected, *["unscored"] * 24, "W", "W", *["unscored"] * 73]
    assert {epoch["source"] for epoch in epochs[125:]} == {"model"}
