"""Markers on real LSL and messages on a real broker, read by clients that have none of our code."""

import json
import queue
import re
import tomllib
from pathlib import Path

import pylsl
import pytest

from tests.conftest import program
from tests.server.triggers.conftest import QUIET, trigger
from tests.support.network import Relay
from tests.support.processes import Mosquitto, unique, wait_until
from ultradian.server.config import Config
from ultradian.server.triggers.switchboard import check_outputs


def subscribe(broker, topic):
    heard = queue.Queue()
    client = broker.client()
    client.on_message = lambda _client, _data, message: heard.put((message.topic, message.payload.decode()))
    client.on_subscribe = lambda *_: heard.put("subscribed")
    client.subscribe(topic, 1)
    assert heard.get(timeout=20) == "subscribed"
    return lambda count: [heard.get(timeout=20) for _ in range(count)]


def test_lsl_markers_need_a_listener_and_are_not_read_back_as_stages(lab):
    name = unique("light")
    service = lab(trigger(f'subjects = ["a"]\noutput = {{ lsl = "{name}-{{subject}}" }}') + "[lsl]\n")
    (stream,) = pylsl.resolve_byprop("name", f"{name}-a", timeout=20)
    service.score("a", "R")
    assert service.records("a", 1) == [(1, "withheld", "output_failed")]
    assert "nobody listens" in wait_until(lambda: service.alerts("output-failed"), "the alert")[0]

    inlet = pylsl.StreamInlet(stream, recover=False)
    inlet.open_stream(20)
    heard = [inlet.pull_sample(20)[0]]
    service.score("a", "NR")
    heard.append(inlet.pull_sample(20)[0])
    service.score("a", "N")
    heard.append(inlet.pull_sample(20)[0])
    assert [marker for marker, _ in heard] == ["rem:off", "rem:on", "rem:off"]
    assert json.loads(heard[1][1]) == {"subject": "a", "name": "rem", "trial": 2, "state": "on"}
    inlet.close_stream()
    wait_until(lambda: any(s.name() == f"{name}-a" for s in pylsl.resolve_streams(1.5)), "discovery to have seen it")
    assert not service.subject(f"{name}-a")


@pytest.mark.parametrize("only_311", [False, True])
def test_mqtt_messages_and_an_outage_after_which_nothing_is_sent_late(lab, broker, only_311):
    take = subscribe(broker, "rig/#")
    with Relay(broker.port, only_311) as relay:
        outputs = 'outputs.a = { mqtt = "rig/a" }\noutputs.b = { mqtt = "rig/b", on = "ON", off = "OFF" }'
        service = lab(trigger(outputs) + relay.config)
        assert ("rig/b", "OFF") in take(2)
        service.score("a", "R")
        ((topic, text),) = take(1)
        assert (topic, json.loads(text)) == ("rig/a", {"subject": "a", "name": "rem", "trial": 1, "state": "on"})
        relay.swallow = b"ON"
        service.score("b", "R")
        assert service.records("b", 1) == [(1, "unknown", "output_failed")]
        assert take(2) == [("rig/b", "OFF")] * 2  # the will, and the new connection's first message
        relay.swallow = None
        service.score("b", "NR")
        assert take(1) == [("rig/b", "ON")]
        service.stop()


def test_a_topic_that_the_broker_denies_raises_an_alert(lab, tmp_path):
    (tmp_path / "acl").write_text("topic readwrite ultradian/#\n")
    with Mosquitto(program("mosquitto"), tmp_path, f"acl_file {tmp_path}/acl\n") as broker:
        service = lab(trigger('output = { mqtt = "rig" }') + broker.config)
        assert "Not authorized" in wait_until(lambda: service.alerts("output-failed"), "the alert")[0]
        service.score("a", "R")
        assert service.records("a", 1) == [(1, "withheld", "output_failed")]
        answer = service.reload(QUIET + trigger('output = { mqtt = "rig" }'))
        assert (answer.status_code, "there is no broker" in answer.text) == (422, True)
        service.stop()


def test_the_manuals_recipes_are_accepted():
    page = (Path(__file__).parents[3] / "docs/triggers.md").read_text(encoding="utf-8")
    recipes = [Config(tomllib.loads(text)) for text in re.findall(r"(?ms)^```toml\n(.*?)^```", page)]
    assert len(recipes) >= 3
    for config in recipes:
        check_outputs(config)
