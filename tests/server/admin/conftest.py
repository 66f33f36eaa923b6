import pytest

from ultradian.server.engine import archive


@pytest.fixture
def no_wait(monkeypatch):
    """A subject counts as silent at once."""
    monkeypatch.setattr(archive, "_STILL_SENDING_S", 0.0)
