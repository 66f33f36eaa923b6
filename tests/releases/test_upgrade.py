"""Today's code goes on with what a release stored."""

import itertools
import json

import edfio
import numpy as np
import pandas as pd
import pytest

from tests.releases import laboratory
from tests.releases.old_store import (
    Served,
    as_in,
    assert_alerts_whole,
    assert_history_kept,
    assert_same_values,
    finish,
    new_service,
    running,
    send,
)
from tests.support.processes import ultradian, wait_until
from tests.support.releases import TODAY, edited
from tests.support.updates import assert_same, field, of_kind


def states(updates, alert):
    return [update["state"] for update in of_kind(updates, "alert") if update["id"] == alert["id"]]


def last_session(updates):
    return [update for update in updates if update["session"] == updates[-1]["session"]]


def test_the_release_left_all_that_an_upgrade_could_lose(old_store):
    served = old_store.served
    assert {name: [session["ended"] for session in own] for name, own in served.sessions.items()} == {
        "bed1": [False],
        "cage1": [True, False],
        "wrist1": [True, False],
        "quiet1": [False],
    }
    assert {alert["name"]: (alert["state"], alert["silenced"]) for alert in served.alerts} == {
        "rem": ("firing", False),
        "recording": ("acknowledged", True),
        "no-data": ("firing", False),
    }
    assert field(served.updates["bed1"], "note", "text") == ["Lights off, 5 µV"]
    assert set(field(served.updates["bed1"], "stage", "source")) == {"model", "given"}
    mouse = served.updates["cage1"]
    assert field(mouse, "stage", "warming_up")[0]
    assert not any(field(last_session(mouse), "stage", "warming_up"))
    assert all("refit" in name for name in field(mouse, "propensity", "model"))
    assert any(field(mouse, "propensity", "forecast"))
    (bout,) = of_kind(last_session(served.updates["wrist1"]), "sleep_bout")
    assert (bout["event"], bout["provisional"]) == ("start", False)


@pytest.mark.parametrize("ending", ["stopped", "killed"])
def test_today_goes_on_where_the_release_ended(old_store, undisturbed, broker, tmp_path, ending):
    before = old_store.served
    with running(old_store.copy(tmp_path / "service", ending, broker)) as service:
        found = Served.by(service)
        assert found.updates == before.updates
        assert as_in(before.sessions, found.sessions) == before.sessions
        assert as_in(before.silences, found.silences) == before.silences
        assert len(found.alerts) == len(before.alerts)
        for alert in before.alerts:
            assert as_in(alert, found.alert(alert["name"])) == alert

        no_data = before.alert("no-data")
        first_taken = wait_until(lambda: old_store.webhook.taken, "the alert that the webhook had refused")[0]
        assert (first_taken["id"], first_taken["state"]) == (no_data["id"], "firing")

        numbers = itertools.count(1)

        def resolves_with_data():
            send(broker, laboratory.quiet_packet(next(numbers)))
            return states(service.updates("quiet1"), no_data) == ["firing", "resolved"]

        wait_until(resolves_with_data, "the end of no-data")
        send(broker, laboratory.after_upgrade())
        assert states(service.updates("bed1"), before.alert("rem")) == ["firing", "resolved"]

        after = finish(service, broker)
        assert_history_kept(before, Served.by(service))
        assert [problem for problem in service.problems() if "about old data" not in problem] == []

    assert_same_values(after, undisturbed)
    for name in laboratory.MEASURED:
        assert_alerts_whole(after.updates[name])
        assert [s["id"] for s in after.sessions[name]] == [s["id"] for s in undisturbed.sessions[name]]
    assert states(after.updates["cage1"], before.alert("recording")) == ["firing", "acknowledged", "resolved"]
    assert set(field(last_session(after.updates["cage1"]), "stage", "warming_up")) == {False}
    assert set(field(last_session(after.updates["wrist1"]), "sleep_bout", "provisional")) == {False}
    assert "recording" not in [alert["name"] for alert in old_store.webhook.taken]  # it is silenced


def test_the_commands_read_a_store_that_no_later_service_has_opened(old_store, broker, tmp_path):
    data = old_store.copy(tmp_path / "service", "killed", broker).data
    mouse = last_session(old_store.served.updates["cage1"])

    ultradian("export", "--data", data, "--subject", "cage1", "--format", "csv", "--out", tmp_path / "tables")
    assert pd.read_csv(tmp_path / "tables/stage.csv").stage.tolist() == field(mouse, "stage", "stage")

    ultradian("export", "--data", data, "--subject", "bed1", "--out", tmp_path / "bed1.edf")
    packets = [payload["samples"] for topic, payload in laboratory.before_upgrade() if topic == "bed1/eeg"]
    exported = edfio.read_edf(tmp_path / "bed1.edf").get_signal("C3").data
    np.testing.assert_allclose(exported, np.concatenate(packets)[:, 0], atol=0.02)

    ultradian("analyze", "--data", data, "--subject", "cage1", "--out", tmp_path / "report")
    assert json.loads((tmp_path / "report/results.json").read_text())

    restored = new_service(tmp_path / "restored", old_store.config, old_store.models)
    ultradian("backup", "--data", data, "--out", restored.data)
    with running(restored):
        assert Served.by(restored).updates == old_store.served.updates


def test_a_human_stager_of_the_release_gives_what_it_gave(release, tmp_path):
    """The release's shipped stager is a file such as its `train stager` wrote."""
    stager = release.folder / "ultradian/online/trained/human-stager.json"
    eeg = laboratory.signals(1200, seed=12)[:, 0]
    channel = edfio.EdfSignal(eeg, laboratory.RATE_HZ, label="C3", physical_dimension="uV")
    edfio.Edf([channel]).write(tmp_path / "night.edf")

    def stages(code):
        printed = code.ultradian("run", "--eeg", tmp_path / "night.edf", "--stager", stager).stdout
        return of_kind(map(json.loads, printed.splitlines()), "stage")

    expected = stages(release)
    assert_same(as_in(expected, stages(TODAY)), expected, tolerance=1e-9)


def test_a_service_runs_the_code_that_it_is_given(serve, tmp_path):
    later = edited(tmp_path / "later", ("Every subject, with its signals", "Each animal, with its signals"))
    assert "Each animal" in serve(env=later.env).http.get("/openapi.json").text
    with pytest.raises(AssertionError, match="cannot be replaced"):
        edited(tmp_path / "mistaken", ("no such text", ""))
