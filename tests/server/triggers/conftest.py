import pytest

from tests.support.in_process import ServiceThread
from tests.support.processes import wait_until
from tests.support.rig import Device, Scorer

QUIET = '[limits]\nmin_free_mb = 0\n[defaults]\nspecies = "mouse"\nstages = "given"\n'


def trigger(more="", name="rem"):
    return f'[[triggers]]\nname = "{name}"\nwhen = "stage.stage == REM"\n{more}\n'


def serial(device, on="1", off="0"):
    return f'{{ serial = "{device.path}", on = "{on}", off = "{off}" }}'


class Lab(ServiceThread):
    """A service whose subjects are scored live."""

    def __init__(self, folder, config):
        super().__init__(folder, QUIET + config)
        self.scorers = {}

    def score(self, subject, letters):
        """Each epoch in a commit of its own, as live ones are."""
        for packet in self.scorers.setdefault(subject, Scorer())(letters):
            self.deliver(subject, [packet])
            self.settle()

    def settle(self):
        engine = self.service.engine
        while engine.backlog:
            engine.submit(lambda _: None).result(20)
        engine.submit(lambda _: None).result(20)

    def records(self, subject, count, yoked=None):
        """Waits for so many, and gives each as (trial, state, reason)."""

        def found():
            return [u for u in self.updates(subject, kind="trigger_output") if u["yoked"] == yoked]

        wait_until(lambda: len(found()) >= count, f"{count} records of {subject}", 20)
        return [(u["trial"], u["state"], u["reason"]) for u in found()]

    def alerts(self, name):
        return [alert["message"] for alert in self.get("/api/alerts") if alert["name"] == name]

    def switch(self, action, subject=None):
        self.http.post(f"/api/triggers/{action}", json={"subject": subject}).raise_for_status()


@pytest.fixture
def device(tmp_path):
    with Device(tmp_path / "tty") as plugged:
        yield plugged


@pytest.fixture
def lab(tmp_path, device):
    """It stops before the device is unplugged, and must have met no fault."""
    started = []

    def start(config):
        started.append(Lab(tmp_path / "service", config).start())
        return started[-1]

    yield start
    for service in started:
        service.stop()
        assert not service.service.engine.problems.total_faults
