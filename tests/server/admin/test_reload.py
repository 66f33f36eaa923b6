"""Editing the configuration of a running service."""

import json
import signal

import numpy as np
import pylsl
import pytest

from tests.server.test_lsl import LIVE_CLOCK, expected_ratios, outlet, ratios, send
from tests.support.processes import unique, wait_until
from tests.support.updates import alerts, analyse, assert_same, eeg_messages, eeg_packets, measurements, noise
from ultradian.server.admin.changes import LIVE_KEYS, changed_keys, without_restart
from ultradian.server.config import ConfigFile

DEFAULTS = '[defaults]\nstages = "given"\nno_data_after = "1h"\ntimezone = "UTC"\n'
LIMITS = "\n[limits]\nmin_free_mb = 0\n"
RULE = '[[alerts]]\nname = "any"\nwhen = "ratio.ratio > 0"\n'


def test_a_reload_changes_what_was_edited_and_disturbs_nothing_else(broker, hook, monitor):
    def config(subjects, more="", top=""):
        return f"{top}\n{broker.config}subjects = {subjects}\n{DEFAULTS}{more}"

    service = monitor(config(["steady", "edited", "dropped"], "[subjects.spare]\n"))
    messages = {name: eeg_messages(name, noise(24)) for name in ("steady", "edited", "dropped", "new")}
    broker.publish([message for own in messages.values() for message in own[:10]])
    wait_until(lambda: len(service.updates("dropped", kind="ratio")) == 2, "the first windows")
    link = service.service._mqtt._source.link

    more = (
        f'[subjects.steady]\ngroup = "control"\nno_data_after = "2h"\n[subjects.edited]\nkeep_artefacts = true\n'
        f'[subjects.new]\nspecies = "rat"\n{RULE}subjects = ["steady"]\n[[webhooks]]\nurl = "{hook.url}"\n'
        f"old_data = true\n[server]\nport = 1\n{LIMITS}stall = 99\n"
    )
    edited = config(["steady", "edited", "new"], more, f'data = "elsewhere"\nheartbeat_url = "{hook.url}"')
    answer = service.reload(edited).json()
    assert "restarted: data, limits.stall, server.port." in answer.pop("message")
    assert answer == {
        "added": ["edited", "new", "steady"],
        "removed": ["spare"],
        "sessions_ended": ["edited"],
        "changed": ["alerts", "heartbeat_url", "mqtt.subjects", "subjects", "webhooks"],
        "needs_restart": ["data", "limits.stall", "server.port"],
    }
    assert service.subject("new").items() >= {"waiting": True, "species": "rat"}.items()
    assert service.subject("steady").items() >= {"group": "control", "no_data_after_s": 7200}.items()
    assert service.subject("spare")["archived"]

    broker.publish([message for own in messages.values() for message in own[10:]] + [("steady/end", {})])
    steady = service.finished("steady")
    assert_same(measurements(steady), analyse(eeg_packets(noise(24)), stages="given"))
    assert alerts(steady) == [("any", "firing"), ("any", "resolved")]
    assert [len(service.updates(name, kind="ratio")) for name in ("dropped", "new")] == [2, 3]
    assert [session["ended"] for session in service.get("/api/subjects/edited/sessions")] == [True, False]
    assert service.service._mqtt._source.link is link
    wait_until(lambda: len(hook.taken) == 2 and hook.beats, "the new webhook and heartbeat")

    again = service.reload(edited).json()
    assert (again["changed"], again["sessions_ended"], again["needs_restart"]) == ([], [], answer["needs_restart"])

    # Another connection is made, and the webhook has another address.
    moved = edited.replace("[mqtt]", '[mqtt]\npublish = "alerts"').replace('"\nold_data', '/moved"\nold_data')
    assert service.reload(moved).json()["changed"] == ["mqtt.publish", "webhooks"]
    broker.publish(messages["steady"][:5])
    wait_until(lambda: len(hook.taken) == 3, "the alert of the next session")
    assert [(path, json.loads(body)["state"]) for path, body in hook.taken[1:]] == [
        ("/", "resolved"),
        ("/moved", "firing"),
    ]


def test_a_bad_configuration_is_refused_whole(monitor):
    service = monitor(f"{DEFAULTS}[subjects.a]\n")
    for text, cause in {
        "[server\n": "not valid TOML",
        'specis = "rat"': "Did you mean 'species'",
        'model = "absent.json"': "absent.json: cannot read",
        '[[alerts]]\nname = "x"\nwhen = "ratio.ration > 1"': "ration",
        '[[webhooks]]\nurl_env = "ULTRADIAN_NOT_SET"': "ULTRADIAN_NOT_SET",
    }.items():
        answer = service.reload(f"{DEFAULTS}[subjects.b]\n{text}\n")
        assert (answer.status_code, cause in answer.json()["detail"]) == (422, True), answer.text
    path = service.folder / "config.toml"
    for damage, cause in ((lambda: path.write_text(""), "it is empty"), (path.unlink, "config.toml")):
        damage()
        answer = service.http.post("/api/reload")
        assert (answer.status_code, cause in answer.json()["detail"]) == (422, True), answer.text
    assert [subject["subject"] for subject in service.get("/api/subjects")] == ["a"]
    service.service.engine.config.path = None
    assert service.http.post("/api/reload").status_code == 409


def test_a_cage_is_added_to_a_shared_lsl_stream_and_its_neighbour_loses_no_sample(monitor):
    rig = unique("rig")
    values = noise(24, channels=2).astype(np.float32).astype(float)
    head = f"[lsl]\ndiscover = false\n{DEFAULTS}"
    cages = [f'[subjects.cage{n}]\neeg = {{ lsl = "{rig}", channels = ["EEG{n}"] }}\n' for n in (0, 1)]
    service = monitor(head + cages[0])
    stream = outlet(rig, labels=["EEG0", "EEG1"])
    start = pylsl.local_clock()
    send(stream, values[: 8 * 128], start)
    ratios(service, "cage0", 2)
    service.reload(head + "".join(cages) + LIMITS).raise_for_status()
    for second in range(8, 24):
        send(stream, values[second * 128 :][:128], start + second)
    assert_same(ratios(service, "cage0", 6), expected_ratios(values[:, :1]), ignore=LIVE_CLOCK)
    assert_same(ratios(service, "cage1", 4), expected_ratios(values[8 * 128 :, 1:]), ignore=LIVE_CLOCK)
    service.reload(head + LIMITS).raise_for_status()
    wait_until(lambda: not stream.have_consumers(), "the stream to be let go")


@pytest.mark.skipif(not hasattr(signal, "SIGHUP"), reason="Windows has no SIGHUP")
@pytest.mark.usefixtures("new_interpreters")
def test_sighup_reloads_and_the_log_has_the_outcome(serve):
    service = serve()
    for config, outcome in (
        ("[sever]", "not reloaded: "),
        ("[subjects.a]\n[server]\nport = 1", "Added 'a'. Not in effect until the service is restarted: server.port."),
    ):
        service.configure(config)
        service.process.send_signal(signal.SIGHUP)
        wait_until(lambda outcome=outcome: outcome in service.log(), outcome)
        assert outcome in service.problems()[0]
    assert service.subject("a")["waiting"]


def test_only_keys_that_exist_are_live_and_all_others_keep_their_value():
    running = ConfigFile()
    edited = ConfigFile.parse({"mqtt": {"url": "mqtt://127.0.0.1", "subjects": ["a"]}, "data": "x"}, "")
    assert changed_keys(running, without_restart(running, edited)) == ["mqtt.subjects"]
    tables = running.model_dump()
    for key in LIVE_KEYS:
        name, _, inner = key.partition(".")
        assert inner in tables[name] if inner else name in tables
