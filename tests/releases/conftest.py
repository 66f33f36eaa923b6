"""Each release is unpacked, and makes its models and its store, once. Every test here runs once for each release."""

import pytest

from tests.conftest import program
from tests.releases import laboratory
from tests.releases.old_store import Webhook, make_store, run_undisturbed
from tests.support.processes import Mosquitto
from tests.support.releases import RELEASES, released


def new_broker(folder):
    return Mosquitto(program("mosquitto"), folder, "max_queued_messages 0\n")


@pytest.fixture
def broker(tmp_path):
    with new_broker(tmp_path) as running:
        yield running


@pytest.fixture(scope="session", params=RELEASES)
def release(request, tmp_path_factory):
    return released(request.param, tmp_path_factory.mktemp(f"release-{request.param}"))


@pytest.fixture(scope="session")
def models(release, tmp_path_factory):
    """The model files that the release trained."""
    return laboratory.train_models(release, tmp_path_factory.mktemp("models"))


@pytest.fixture(scope="session")
def old_store(release, models, tmp_path_factory):
    folder = tmp_path_factory.mktemp("old-store")
    with Webhook() as webhook:
        with new_broker(folder) as broker:
            store = make_store(release, models, folder, broker, webhook)
        yield store
        webhook.shutdown()


@pytest.fixture(scope="session")
def undisturbed(release, models, tmp_path_factory):
    """What the release serves of the whole laboratory when nothing stops it."""
    folder = tmp_path_factory.mktemp("undisturbed")
    with new_broker(folder) as broker:
        return run_undisturbed(release, models, folder / "service", broker)
