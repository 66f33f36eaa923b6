"""Nothing that a release offered is gone. Additions pass."""

import pytest

from tests.releases.conftest import new_broker
from tests.releases.surface import broken_promises, read_surface, read_trials
from tests.support.releases import RELEASES, TODAY, edited


@pytest.fixture(scope="session")
def trials(release):
    return read_trials(release)


@pytest.fixture(scope="session")
def promised(release, trials, old_store, tmp_path_factory):
    folder = tmp_path_factory.mktemp("surface")
    with new_broker(folder) as broker:
        return read_surface(release, trials, old_store, broker, folder)


def test_today_offers_all_that_the_release_did(promised, trials, old_store, broker, tmp_path):
    assert broken_promises(promised, read_surface(TODAY, trials, old_store, broker, tmp_path)) == []


# Edits to the first release, whose text never changes, each with what the check must say of it.
BREAKAGES = [
    (("cli/main.py", "    streams.streams,\n", ""), ["gone: command line > streams"]),
    (("cli/serve.py", '"--open"', '"--browse"'), [f"gone: command line > {c} > --open" for c in ("demo", "serve")]),
    (
        (
            "cli/store.py",
            'out: OutFolder, data: Data = Path("ultradian-data")',
            "out: OutFolder, data: Data",
        ),
        [
            "gone: command line > backup > --data > default ultradian-data",
            "now required: command line > backup > --data",
        ],
    ),
    (("server/action_routes.py", "@router.delete(", "@router.put("), ["gone: DELETE /api/silences/{}"]),
    (("server/routes.py", "span_s", "length_s"), ["gone: GET /api/subjects/{}/chart > query span_s"]),
    (
        ("server/routes.py", '"first_seq":', '"first":'),
        ["gone: GET /api/subjects/{}/sessions > answer > each > first_seq"],
    ),
    (("server/pages.py", '"/logout"', '"/leave"'), ["gone: POST /logout > answers 303"]),
    (("server/metrics.py", "ultradian_lag_seconds", "ultradian_lag"), ["gone: metric > ultradian_lag_seconds"]),
    (
        ("server/metrics.py", '["reason"]', '["why"]'),
        [f'gone: metric > ultradian_dropped_packets_total > reason="{why}"' for why in ("duplicate", "late", "stray")],
    ),
    (
        ("updates.py", "    mri: float | None = None\n", ""),
        [f"gone: {owner} > mri" for owner in ("update > lids_fit", "Python > updates > LidsFit")]
        + ["gone: Python > updates > LidsFit > () > mri"],
    ),
    (("updates.py", '"start", "end", "cancel"', '"start", "end"'), ["gone: update > sleep_bout > event > cancel"]),
    (("updates.py", "n_theta: int", "n_theta: int | None"), ["gone: update > burst_stats > n_theta > is integer"]),
    (("server/config.py", "    markers: bool", "    marks: bool"), ["gone: configuration > lsl.markers"]),
    (("server/config.py", '"ntfy", "slack"', '"ntfy"'), ['gone: configuration > webhooks.format > "slack"']),
    (
        ("stream/channels.py", '"recorded", "average"', '"recorded"'),
        [f'gone: {owner} > defaults.eeg.reference > "average"' for owner in ("configuration", "Pipeline settings")],
    ),
    (
        (
            "stream/messages.py",
            "    count: float | None\n",
            '    count: float | None = msgspec.field(name="n", default=0)\n',
        ),
        ["gone: MQTT > counts > count"],
    ),
    (
        ("stream/broker.py", 'os.environ.get("ULTRADIAN_MQTT_PASSWORD")', "None"),
        ["gone: environment > ULTRADIAN_MQTT_PASSWORD > is read"],
    ),
    (
        ("api.py", "epoch_s: float, *, t", "*, scale: float, epoch_s: float, t"),
        [
            "gone: Python > Pipeline > feed_counts > epoch_s > at position 2",
            "now required: Python > Pipeline > feed_counts > scale",
        ],
    ),
    (("client.py", "    kinds: Seq", "    patience_s: float = 0,\n    kinds: Seq"), []),
]


@pytest.mark.parametrize("release", RELEASES[:1], indirect=True)
def test_the_check_names_each_thing_that_is_taken_away(release, promised, trials, old_store, broker, tmp_path):
    careless = edited(tmp_path / "careless", *(edit for edit, _ in BREAKAGES), base=release)
    found = broken_promises(promised, read_surface(careless, trials, old_store, broker, tmp_path))
    assert found == sorted(complaint for _, complaints in BREAKAGES for complaint in complaints)
