import json
import subprocess
import sys
import time
from pathlib import Path

import jsonschema
import pylsl
import pytest

import ultradian
from tests.support.processes import wait_until
from tests.support.updates import START, eeg_messages, noise

RULE = '[[alerts]]\nname = "rem"\nwhen = "stage.stage == REM"\n'
NAME = "<!channel> & bed"


def stages(*names, first=0):
    return [
        (f"{NAME}/stage", {"t": START + 30 * (first + i), "duration": 30, "stage": name})
        for i, name in enumerate(names)
    ]


def test_alerts_reach_every_output_and_survive_a_kill(broker, serve, hook):
    hooks = "".join(
        f'[[webhooks]]\nurl = "{hook.url}/s3cret-{form}"\nformat = "{form}"\nold_data = true\n'
        for form in ("json", "ntfy", "slack")
    )
    service = serve(
        f'{broker.config}publish = "updates"\n[lsl]\nmarkers = true\ndiscover = false\n'
        f"[limits]\nmin_free_mb = 0\n{RULE}{hooks}"
    )
    heard = []
    listener = broker.client()
    listener.on_message = lambda _client, _data, message: heard.append(message.topic.rpartition("/")[2])
    listener.subscribe("ultradian-updates/#")
    markers = pylsl.StreamInlet(pylsl.resolve_byprop("name", "ultradian-alerts", timeout=20)[0], recover=False)
    markers.open_stream(10)
    hook.down = True
    broker.publish(stages("N2", "REM"))
    assert markers.pull_sample(20)[0][0] == "rem:firing"
    wait_until(lambda: {"stage", "alert"} <= set(heard) and len(hook.refused) > 3, "MQTT, and a webhook's second try")
    (alert,) = service.get("/api/alerts")
    assert service.http.post(f"/api/alerts/{alert['id']}/ack").json()["state"] == "acknowledged"
    service.kill()
    hook.down = False
    assert [(a["id"], a["state"]) for a in service.start().get("/api/alerts")] == [(alert["id"], "acknowledged")]
    wait_until(lambda: len(hook.taken) == 6, "the webhooks to catch up")
    bodies = {path[8:]: body for path, body in reversed(hook.taken)}
    assert (json.loads(bodies["json"])["state"], bodies["ntfy"][:32]) == ("firing", f"{NAME}: rem is firing.")
    assert json.loads(bodies["slack"])["text"].startswith("&lt;!channel&gt; &amp; bed")

    service.http.post("/api/silences", json={"duration_s": 600, "name": "rem"}).raise_for_status()
    service.kill()
    service.start()
    broker.publish(stages("W", "REM", first=2))
    wait_until(
        lambda: [a for a in service.get("/api/alerts") if a["silenced"] and a["state"] == "firing"], "a silenced alert"
    )
    history = service.get("/api/alerts/history")["updates"]
    assert [update["state"] for update in history] == ["firing", "resolved", "acknowledged", "firing"]
    assert len(hook.taken) == 6
    assert "s3cret" not in service.log()
    schema = service.get("/api/schema")
    for update in service.updates(NAME):
        jsonschema.validate(update, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(history[0] | {"state": "asleep"}, schema)


def test_each_outage_raises_its_alert_once(broker, serve):
    service = serve(
        f'{broker.config}[defaults]\nno_data_after = "2s"\n[limits]\nmin_free_mb = 1e12\n[subjects.absent]\n'
    )

    def firing():
        return sorted((alert["subject"], alert["name"]) for alert in service.get("/api/alerts"))

    standing = [("(service)", "disk-low"), ("absent", "no-data")]
    messages = eeg_messages("a", noise(20))
    broker.publish([*messages[:10], ("a/counts", {"t": START, "duration": 1, "count": 1})])
    wait_until(lambda: firing() == sorted([*standing, ("a", "no-data")]), "the stall")
    time.sleep(2)
    broker.publish([*messages[10:], ("a/end", {})])
    wait_until(lambda: firing() == standing, "the data to be back")
    broker.stop()
    wait_until(lambda: ("(service)", "broker-lost") in firing(), "the broker's loss")
    broker.start()
    wait_until(lambda: firing() == standing, "the broker to be back")
    history = service.get("/api/alerts/history")["updates"]
    assert sorted(u["name"] for u in history if u["state"] == "firing") == [
        "broker-lost",
        "disk-low",
        "no-data",
        "no-data",
    ]


def test_the_client_resumes_across_a_restart_and_the_example_triggers(broker, serve):
    service = serve(broker.config, env={"ULTRADIAN_TOKEN": "key"})
    with pytest.raises(ultradian.InputError, match="token"):
        next(ultradian.follow(service.url, NAME))
    updates = ultradian.follow(service.url, NAME, kinds=["stage"], after=0, token="key")
    broker.publish(stages("W", "N2"))
    assert [next(updates).stage for _ in range(2)] == ["W", "N2"]
    service.kill()
    broker.publish(stages("REM", "REM", first=2))
    service.start()
    assert [next(updates).t for _ in range(2)] == [90, 120]
    updates.close()
    example = [
        sys.executable,
        Path(__file__).parents[3] / "examples/rem_onset.py",
        NAME,
        "--url",
        service.url,
        "--after",
        "0",
    ]
    with subprocess.Popen(example, stdout=subprocess.PIPE, text=True, env={"ULTRADIAN_TOKEN": "key"}) as trigger:
        try:
            assert "REM onset at 2026-01-05T23:01:30" in trigger.stdout.readline()
        finally:
            trigger.kill()
