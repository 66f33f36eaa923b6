import pytest

from tests.support.in_process import ServiceThread
from ultradian.server.engine import archive


@pytest.fixture
def monitor(tmp_path):
    """Starts a service in this process, and stops it after the test."""
    started = []

    def start(config="", **options):
        folder = tmp_path / f"monitor{len(started)}"
        started.append(ServiceThread(folder, f"{config}\n[limits]\nmin_free_mb = 0\n", **options))
        return started[-1].start()

    yield start
    for service in started:
        service.stop()
        assert service.service.engine.problems.total_faults == 0


@pytest.fixture
def no_wait(monkeypatch):
    """A subject counts as silent at once."""
    monkeypatch.setattr(archive, "_STILL_SENDING_S", 0.0)
