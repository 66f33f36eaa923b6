import gc
import inspect
import logging
import os
import re
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, settings

from tests.support.forks import FORKS
from tests.support.in_process import ServiceThread
from tests.support.processes import Mosquitto, ServiceProcess
from tests.support.web_server import WebServer
from ultradian.extras import find_program
from ultradian.stream.lsl.liblsl import load_lsl

os.environ["TZ"] = "UTC"
for name in [name for name in os.environ if name.startswith("ULTRADIAN_") and "TOKEN" in name]:
    del os.environ[name]
load_lsl("machine")  # before anything else can touch LSL

settings.register_profile(
    "quick",
    phases=[Phase.explicit, Phase.generate],
    max_examples=40,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


# These take minutes each, so they begin first. Otherwise the last worker would finish alone.
LONG_GROUPS = ("lsl", "releases", "test_cohorts", "test_cluster", "test_measures")
# Importing antropy, as YASA does, compiles all its kernels. So these files share a worker, and import it
# inside their tests: pytest would resolve a `lazy import` in every worker, as it looks for fixtures.
ANTROPY_USERS = ("test_fractal", "test_statistics", "test_yasa")
ONLINE_TESTS = Path(__file__).with_name("online")
GC_THRESHOLD_OBJECTS = 30_000  # as the command has it


def pytest_collection():
    gc.disable()  # until the tests are collected, since importing makes many objects and little garbage
    gc.set_threshold(GC_THRESHOLD_OBJECTS)


def group_of(item):
    """One xdist worker takes a whole group, so what its tests share is made once."""
    if item.path.parent.name == "releases":
        return "releases"
    # A service takes every LSL stream on the machine, so the tests that may send one take turns.
    words = f"{item.nodeid} {inspect.getsource(item.function)}"
    if re.search("lsl|demo|server/test_devices|test_three_nights", words, re.IGNORECASE):
        return "lsl"
    if item.path.is_relative_to(ONLINE_TESTS) and item.path.stem in ANTROPY_USERS:
        return "antropy"
    return item.path.stem


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    groups = {item: group_of(item) for item in items}
    for item, group in groups.items():
        item.add_marker(pytest.mark.xdist_group(group))
    items.sort(key=lambda item: groups[item] not in LONG_GROUPS)


def pytest_collection_finish():
    """The libraries and the collected tests stay to the end, so searching them for garbage would only take time."""
    gc.freeze()
    gc.enable()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"In CI a skip is a failure: {report.longrepr}"
    return report


@pytest.fixture(autouse=True)
def _usual_log_level():
    """A command that a test runs in this process sets the level, and later tests would see its progress messages."""
    yield
    logging.getLogger("ultradian").setLevel(logging.NOTSET)


@pytest.fixture(scope="session", autouse=True)
def _forks():
    FORKS.turn_on()
    yield
    FORKS.turn_off()


@pytest.fixture
def new_interpreters(monkeypatch):
    """The test's commands start as a user's do, and not as forks of a process that has loaded everything."""
    monkeypatch.setattr(FORKS, "is_on", False)


def program(*names):
    found = next(filter(None, map(find_program, names)), None)
    return found or pytest.skip(f"{names[0]} is not installed")


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("ULTRADIAN_TEST_DATA") or Path(__file__).parents[2] / "shared" / "data")
    return folder if folder.is_dir() else pytest.skip("the test recordings are absent: set ULTRADIAN_TEST_DATA")


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(program("mosquitto"), tmp_path) as running:
        yield running


@pytest.fixture
def serve(tmp_path):
    """Starts `ultradian serve` with a configuration, and stops it after the test."""
    started = []

    def start(config="", **options):
        started.append(ServiceProcess(tmp_path / f"service{len(started)}", config, **options))
        return started[-1].start()

    yield start
    for service in started:
        service.stop()
        assert "Traceback" not in service.log()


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
def hook():
    with WebServer() as server:
        yield server


@pytest.fixture
def browser():
    """One for each test, since Playwright holds the thread's event loop while it runs."""
    from playwright.sync_api import sync_playwright

    path = program("chromium-headless-shell", "chromium", "chromium-browser", "google-chrome")
    playwright = sync_playwright().start()
    yield playwright.chromium.launch(executable_path=path)
    playwright.stop()


@pytest.fixture
def page(browser):
    """A page that fails its test if a script errs. `page.errors` has what the console complained of."""
    context = browser.new_context(viewport={"width": 1400, "height": 900})
    page = context.new_page()
    page.errors = []
    page.on("console", lambda message: page.errors.append(message.text) if message.type == "error" else None)
    page.on("pageerror", lambda error: page.errors.append(str(error)))
    yield page
    errors = list(page.errors)
    context.close()
    assert errors == []
