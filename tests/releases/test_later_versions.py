"""A release's store goes on in versions that do not exist yet: today's code with the kinds of change that will come."""

import json

import pytest

from tests.releases import laboratory
from tests.releases.old_store import (
    Served,
    assert_alerts_whole,
    assert_history_kept,
    assert_same_values,
    finish,
    running,
    send,
)
from tests.support.releases import edited
from tests.support.updates import field, of_kind

NEW_STATE_VERSION = ("\nSTATE_VERSION = ", "\nSTATE_VERSION = 100 + ")
COUNTER = """
import msgspec

from ultradian.online.estimator import Estimator
from ultradian.updates import Note, Ratio


class Count(msgspec.Struct):
    windows: int = 0


class WindowCounter(Estimator[Count]):
    reads = (Ratio,)

    def __init__(self):
        self.state = Count()

    def update(self, window):
        self.state.windows += 1
        yield Note(t=window.t, start=window.t, text=str(self.state.windows))
"""


def go_on(service, broker, before):
    """Everything that is served once the laboratory is done. No upgrade may cost any of what is checked here."""
    assert [(s["id"], s["ended"]) for name in before.sessions for s in Served.by(service).sessions[name]] == [
        (s["id"], s["ended"]) for own in before.sessions.values() for s in own
    ]
    assert Served.by(service, ()).alert("no-data")["id"] == before.alert("no-data")["id"]
    send(broker, laboratory.after_upgrade())
    after = finish(service, broker)
    assert_history_kept(before, after)
    for name in laboratory.MEASURED:
        assert_alerts_whole(after.updates[name])
    assert [alert["name"] for alert in service.get("/api/alerts")] == ["no-data"]
    return after


@pytest.mark.parametrize(("ending", "least_delta", "still_fires"), [("killed", 150, True), ("stopped", 1e9, False)])
def test_a_changed_constant(old_store, broker, tmp_path, ending, least_delta, still_fires):
    """Windows with little delta become bad ones. In a replay, the rule `recording` then fires often, or never."""
    later = edited(
        tmp_path / "later", NEW_STATE_VERSION, ("if good and delta > 0:", f"if good and delta > {least_delta}:")
    )
    before = old_store.served
    recording = before.alert("recording")
    with running(old_store.copy(tmp_path / "service", ending, broker, later.env)) as service:
        assert "Rebuilding" in service.log()
        listed = {alert["id"]: alert["state"] for alert in service.get("/api/alerts")}
        assert listed.get(recording["id"]) == ("acknowledged" if still_fires else None)
        assert listed[before.alert("rem")["id"]] == "firing"
        after = go_on(service, broker, before)
    fired = [alert for alert in of_kind(after.updates["cage1"], "alert") if alert["state"] == "firing"]
    assert (len(fired) > 3) == still_fires
    windows = [u["t"] for u in of_kind(after.updates["cage1"], "ratio") if u["session"] == recording["session"]]
    assert windows == list(range(4, laboratory.LENGTH_S + 1, 4))


def test_an_added_estimator(old_store, undisturbed, broker, tmp_path):
    later = edited(
        tmp_path / "later",
        ("    BURSTS,\n", '    Measure(name="counter", estimator=lambda *_: WindowCounter()),\n    BURSTS,\n'),
        ("\nWINDOWS = Measure(", "\nfrom ultradian.online.counter import WindowCounter\nWINDOWS = Measure("),
        new_files={"online/counter.py": COUNTER},
    )
    with running(old_store.copy(tmp_path / "service", "killed", broker, later.env)) as service:
        after = go_on(service, broker, old_store.served)
    assert_same_values(after, undisturbed)
    counts = [note for note in of_kind(after.updates["bed1"], "note") if note["text"].isdigit()]
    assert counts[-1]["t"] == laboratory.LENGTH_S
    assert all(int(note["text"]) == note["t"] / 4 for note in counts), "it has seen the session from its start"


def test_a_renamed_setting(old_store, undisturbed, broker, tmp_path):
    """The configuration still says `lights`, as every stored session does."""
    later = edited(
        tmp_path / "later",
        ("RENAMED: dict[str, str | None] = {}", 'RENAMED = {"lights": "light_hours"}'),
        ("online/settings.py", "    lights: str", "    light_hours: str"),
        ("online/settings.py", "self.lights", "self.light_hours"),
        ("online/settings.py", '"lights"', '"light_hours"'),
        ("server/dispatcher.py", "settings.lights", "settings.light_hours"),
        ("server/journal/stored_settings.py", "settings.lights", "settings.light_hours"),
        ("server/journal/stored_settings.py", '"lights"', '"light_hours"'),
    )
    with running(old_store.copy(tmp_path / "service", "stopped", broker, later.env)) as service:
        after = go_on(service, broker, old_store.served)
        assert "no installed measure has" not in service.log()
    assert_same_values(after, undisturbed)
    assert any(field(after.updates["cage1"], "propensity", "p"))
    stored = "StoredRecording(Path(sys.argv[1]), 'cage1', sys.argv[2]).settings.model_dump_json()"
    imports = (
        "import sys; from pathlib import Path; from ultradian.server.journal.stored_session import StoredRecording"
    )
    first_session = old_store.served.sessions["cage1"][0]["id"]
    settings = json.loads(later.python("-c", f"{imports}; print({stored})", service.data, first_session))
    assert settings["light_hours"] == "07:00-19:00"
