"""From MQTT messages to deliveries: any input, in order, in bounded memory."""

import asyncio
import contextlib
import json
import os
from pathlib import Path

import msgspec
import numpy as np
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.stream.mqtt.test_messages import GOOD
from tests.support.updates import START
from ultradian import InputError, Pipeline
from ultradian.stream import codec
from ultradian.stream.mqtt import intake as mqtt_intake
from ultradian.stream.mqtt import spool
from ultradian.stream.mqtt.intake import Intake
from ultradian.stream.mqtt.mappings import BUILT_IN, JsonMapping
from ultradian.stream.mqtt.parser import ChildParser, ParserError, parse_message
from ultradian.stream.mqtt.spool import Spool
from ultradian.stream.mqtt.wire import Message

MAPPINGS = (
    *BUILT_IN,
    JsonMapping(topic="lab/+", signal="stage", values="stage", duration_s=30),
    JsonMapping(topic="lab/+", signal="eeg", values="samples.0"),
)
READING = {"name": "wrist motion", "time": int(START) * 10**9, "values": {"x": 0, "y": 0, "z": 1}}
BODIES = {f"ultradian/bed/{signal}": body for signal, body in GOOD.items()} | {
    "lab/bed": GOOD["eeg"] | GOOD["stage"],
    "sensor-logger": {"deviceId": "d", "payload": [READING]},
}
TEXT = st.text(st.characters(exclude_categories=()) | st.sampled_from("\udcb5\ud800\0µ"), max_size=4)
VALUES = st.recursive(
    TEXT | st.none() | st.integers() | st.floats(),
    lambda inner: st.lists(inner, min_size=1, max_size=3) | st.dictionaries(TEXT, inner, max_size=2),
    max_leaves=4,
)
FIELDS = st.sampled_from(["channels", "unit", "roles", "stage", "species", "receipt", "deviceId", "t", "samples"])


def assert_storable_or_refused(topic, payload):
    parsed = parse_message(MAPPINGS, topic, payload)
    assert parsed.packets or parsed.refusals or topic == "sensor-logger"
    codec.encode(parsed)  # packets, subjects and causes alike


@settings(max_examples=600)
@given(st.sampled_from(sorted(BODIES)), FIELDS, VALUES | st.lists(TEXT, min_size=2, max_size=2), st.booleans())
def test_any_text_in_any_field_is_storable_or_refused(topic, field, value, is_escaped):
    text = json.dumps(BODIES[topic] | {field: value}, ensure_ascii=is_escaped)
    assert_storable_or_refused(topic, text.encode(errors="surrogatepass"))


@settings(max_examples=300)
@given(st.sampled_from(sorted(BODIES)), TEXT, st.integers(0, 80), st.binary(max_size=4), st.booleans())
def test_any_bytes_on_any_topic_are_storable_or_refused(topic, name, at, noise, is_packed):
    payload = (msgspec.msgpack.encode if is_packed else msgspec.json.encode)(BODIES[topic])
    assert_storable_or_refused(topic, payload[:at] + noise + payload[at + len(noise) :])
    assert_storable_or_refused(topic.replace("bed", name), payload)


def test_the_python_api_refuses_a_label_that_cannot_be_stored():
    with pytest.raises(InputError, match="not valid Unicode"):
        Pipeline().feed_eeg(np.zeros((128, 1)), t=START, rate_hz=128, channels=["C3 \udcb5V"])


@pytest.mark.parametrize(("gravity", "unit"), [(1.0, "g"), (9.80665, "m/s2"), (None, "g")])
def test_a_watchs_unit_is_told_by_gravity_or_said_to_be_assumed(gravity, unit):
    values = {f"acceleration{axis}": 0.6 for axis in "XYZ"}
    if gravity:
        values |= {"gravityX": 0.6 * gravity, "gravityY": 0, "gravityZ": -0.8 * gravity}
    payload = json.dumps({"payload": [READING | {"values": values}]}).encode()
    parsed = parse_message(BUILT_IN, "sensor-logger", payload)
    assert parsed.packets[0][1].layout.units == (unit,) * 3
    assert ["taken as g" in notice for notice in parsed.notices] == ([] if gravity else [True])
    configured = parse_message([BUILT_IN[0].model_copy(update={"unit": "m/s2"})], "sensor-logger", payload)
    assert (configured.packets[0][1].layout.units[0], configured.notices) == (unit if gravity else "m/s2", [])


class Collector:
    def __init__(self):
        self.deliveries = []
        self.aside = []
        self.acknowledged = []
        self.room = True

    def deliver(self, delivery):
        self.deliveries.append(delivery)

    def has_room(self, _most=0):
        return self.room

    def set_aside(self, _origin, content, _error):
        self.aside.append(content)

    def counts(self, subject):
        return [delivery.packet.count for delivery in self.deliveries if delivery.subject == subject]


@contextlib.asynccontextmanager
async def running(folder):
    """A receiver, and a function that sends it a numbered message of some size."""
    receiver = Collector()
    intake = Intake(BUILT_IN, receiver, folder)

    def send(subject, number, size=0):
        payload = json.dumps(GOOD["counts"] | {"count": number, "padding": "x" * size}).encode()
        message = Message(f"ultradian/{subject}/counts", payload, number, 1, False, False)
        intake.take(message, lambda: receiver.acknowledged.append(number), print)

    task = asyncio.create_task(intake.run())
    yield receiver, send
    task.cancel()
    await asyncio.wait([task])


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.01)


async def test_large_messages_wait_for_room_on_disk_and_in_order_while_others_pass(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "_MEMORY_BYTES", 1 << 20)
    async with running(tmp_path) as (receiver, send):
        receiver.room = False
        for number, size in enumerate([400_000, 0, 400_000, 30_000, 400_000, 400_000, 0]):
            send("large", number, size)
            send("small", number, 30_000 * (number % 2))
        await until(lambda: len(receiver.deliveries) == 7)
        assert receiver.counts("small") == list(range(7))
        assert any(str(tmp_path) in path for path in open_paths())
        receiver.room = True
        await until(lambda: len(receiver.deliveries) == 14)
        assert receiver.counts("large") == list(range(7))
        assert not any(str(tmp_path) in path for path in open_paths())
        assert receiver.acknowledged == []  # nothing has been stored


def open_paths():
    return [str(link.resolve()) for link in Path("/proc/self/fd").iterdir()]


@pytest.mark.parametrize("size", [0, 30_000])
async def test_a_message_that_meets_an_exception_is_set_aside_and_acknowledged(tmp_path, monkeypatch, size):
    def parse(mappings, topic, payload):
        if b'"count": 1,' in payload:
            raise ZeroDivisionError
        return parse_message(mappings, topic, payload)

    monkeypatch.setattr(mqtt_intake, "parse_message", parse)
    async with running(tmp_path) as (receiver, send):
        for number in range(3):
            send("bed", number, size)
        await until(lambda: receiver.counts("bed") == [0, 2])
        assert (receiver.acknowledged, [json.loads(content)["count"] for content in receiver.aside]) == ([1], [1])


class Deadly:
    """A mapping that ends the process in which it is unpickled."""

    def __reduce__(self):
        return os._exit, (9,)


def test_a_parser_that_was_killed_is_replaced_and_one_that_a_message_kills_says_so():
    mappings = []
    before = set(psutil.Process().children())
    parser = ChildParser(mappings)
    try:
        assert parser.parse("ultradian/bed/end", b"{}").packets
        (child,) = set(psutil.Process().children()) - before
        child.kill()
        assert parser.parse("ultradian/bed/end", b"{}").packets
        mappings.append(Deadly())
        with pytest.raises(ParserError, match="ended"):
            parser.parse("ultradian/bed/end", b"{}")
    finally:
        parser.rest()


def test_a_spool_without_a_disk_loses_nothing_and_says_when_it_is_full(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "_MEMORY_BYTES", 10)
    waiting = Spool(tmp_path / "absent")
    held = [waiting.put(bytes([number]) * 8) for number in range(3)]
    assert waiting.is_full
    assert [waiting.take(item)[0] for item in held] == [0, 1, 2]
    assert not waiting.is_full
