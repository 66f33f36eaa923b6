import pytest

from tests.support.in_process import ServiceThread


@pytest.fixture
def serve_here(tmp_path):
    """As `serve`, for a test that needs no process of its own to kill or to limit."""
    started = []

    def start(config=""):
        started.append(ServiceThread(tmp_path / "service", config).start())
        return started[-1]

    yield start
    for service in started:
        service.stop()
