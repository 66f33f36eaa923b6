"""A laboratory's kind of update with a `channel` is charted for one channel, as `fractal` is."""

from contextlib import closing

import msgspec
import pytest

from ultradian.server.journal.records import Batch, StoredSession, StoredUpdate
from ultradian.server.journal.sqlite.journal import SqliteJournal
from ultradian.server.journal.store import Store
from ultradian.server.views import chart, session
from ultradian.updates import Quality, Update

CHANNELS = ["C3", "C4", "O1"]


class Spindles(Update, kw_only=True, tag="spindles"):
    channel: str | None


@pytest.fixture
def charted(tmp_path, monkeypatch):
    """Stores updates as one session, and gives its chart as a client gets it."""
    for module in (chart, session):
        monkeypatch.setattr(module, "update_classes", lambda: {"spindles": Spindles, "quality": Quality})

    def store_and_chart(updates, channel, points=100):
        sessions = [StoredSession("bed", "night", 0.0, 1, 1, True, b"", b"")]
        rows = [StoredUpdate("bed", seq, u.kind, u.t, u.to_json()) for seq, u in enumerate(updates, 1)]
        with closing(SqliteJournal(tmp_path)) as journal:
            journal.commit(Batch(updates=rows, sessions=sessions))
            view = session.SessionView(Store(journal), sessions, 0)
            return msgspec.json.decode(msgspec.json.encode(chart.chart(view, None, None, 1e6, points, channel)))

    return store_and_chart


def spindles(epochs):
    return [Spindles(t=30.0 * epoch, channel=channel) for epoch in range(1, epochs + 1) for channel in CHANNELS]


@pytest.mark.parametrize(("asked", "given"), [("C4", "C4"), (None, "C3"), ("unknown", "C3")])
def test_only_the_chosen_channel_is_given_but_every_channels_quality(charted, asked, given):
    flat = [Quality(t=1.0, signal="eeg", channel=channel, condition="flat", start=0.0) for channel in CHANNELS]
    answer = charted([*flat, Spindles(t=2.0, channel=None), *spindles(3)], asked)
    assert (answer["channels"], answer["channel"]) == (CHANNELS, given)
    drawn = [(update["t"], update["channel"]) for update in answer["updates"]["spindles"]]
    assert drawn == [(2, None), (30, given), (60, given), (90, given)]
    assert [update["channel"] for update in answer["updates"]["quality"]] == CHANNELS


def test_thinning_leaves_the_chosen_channel_its_points(charted):
    drawn = charted(spindles(1000), "C4", points=50)["updates"]["spindles"]
    assert {update["channel"] for update in drawn} == {"C4"}
    assert 45 <= len(drawn) <= 55
