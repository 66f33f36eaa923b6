"""A mouse that is taken for a person: every way of using Ultradian says so."""

import edfio
import pytest

from tests.support.processes import ultradian, unique, wait_until
from tests.support.updates import eeg_messages

WARNING = "The EEG looks like a rodent's"
RATE_HZ = 200


@pytest.fixture(scope="module")
def mouse_eeg(data):
    return edfio.read_edf(data / "night/mouse.edf").signals[0].get_data_slice(0, 200)


def test_run_and_analyze_warn_on_standard_error(mouse_eeg, tmp_path):
    path = tmp_path / "mouse.edf"
    edfio.Edf([edfio.EdfSignal(mouse_eeg, RATE_HZ, label="EEG", physical_dimension="uV")]).write(path)
    assert ultradian("run", "--eeg", path).stderr.count(WARNING) == 1
    assert ultradian("analyze", "--eeg", path, "--out", tmp_path / "report").stderr.count(WARNING) == 1
    assert "The EEG looks like a rodent" in (tmp_path / "report/report.html").read_text(encoding="utf-8")


def test_the_service_logs_it_and_tells_the_dashboard(mouse_eeg, broker, serve):
    service = serve(broker.config)
    name = unique("cage")
    broker.publish(eeg_messages(name, mouse_eeg[:, None], RATE_HZ, size=20 * RATE_HZ))
    wait_until(lambda: f"{name!r}: {WARNING}" in service.log(), "the warning in the log")
    wait_until(lambda: service.subject(name)["conditions"].get("species") == "wrong_species", "the tile's condition")
