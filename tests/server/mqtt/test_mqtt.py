"""A plain paho client, through a real mosquitto."""

import json

import msgspec
import pytest
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosedError

from tests.support.processes import wait_until
from tests.support.updates import START, analyse, assert_same, eeg_messages, eeg_packets, field, noise, of_kind
from ultradian.stream.packets import Counts, Scored

X = noise(360)
GIVEN = '[defaults]\nstages = "given"\nno_data_after = "10min"\n'


def expected(x=X, *more, **settings):
    return analyse([*eeg_packets(x), *more], stages="given", **settings)


def receive(socket, count):
    return [json.loads(socket.recv(60)) for _ in range(count)]


def test_many_subjects_beside_a_bad_sender(broker, serve):
    service = serve(broker.config + GIVEN + '[subjects.cage3]\nspecies = "mouse"\nphase = "dark"\n')
    bad = [
        ("bad/eeg", b"{not json"),
        ("bad/eeg", {"t": START, "rate": 10, "samples": [[1]]}),
        ("bed1/stage", {"t": START, "duration": 30, "stage": "dozing"}),
        ("bed1/egg", {}),
        ("bad", {}),
    ]
    packed = [(topic, msgspec.msgpack.encode(body)) for topic, body in eeg_messages("cage3", 2 * X)]
    turns = zip(eeg_messages("bed1", X), packed, bad * 72, strict=True)
    epochs = [
        ("cage3/stage", {"t": START, "duration": 4, "stage": "REM"}),
        ("cage3/counts", {"t": START, "duration": 60, "count": 12}),
    ]
    broker.publish([*(message for turn in turns for message in turn), *epochs, ("bed1/end", {}), ("cage3/end", {})])
    assert_same(service.finished("bed1"), expected())
    more = Scored(START, 4, "REM"), Counts(START, 60, 12)
    assert_same(service.finished("cage3"), expected(2 * X, *more, species="mouse", phase="dark"))
    problems = "\n".join(service.problems())
    for cause in ("not a JSON", "10 Hz is too low", "'dozing'", "Did you mean 'eeg'", "not of the form"):
        assert cause in problems
        assert service.log().count(cause) == 1
    assert "ultradian_refused_total 360.0" in service.http.get("/metrics").text
    cage = service.subject("cage3")
    assert (cage["species"], cage["signals"]["eeg"]["rate_hz"], cage["latest"]["ratio"]["t"]) == ("mouse", 128, 360)


def test_websocket_filters_and_after(broker, serve):
    service = serve(broker.config + GIVEN)
    messages = eeg_messages("a", X)
    whole = expected()
    with service.websocket("subject=a&kind=fractal&kind=burst") as filtered, service.websocket("subject=b") as other:
        broker.publish(messages[:100])
        wait_until(lambda: len(service.updates("a")) > 20, "some updates")
        with service.websocket("subject=a&after=5") as resumed:
            broker.publish([*messages[100:], ("a/end", {}), *eeg_messages("b", X[:512])])
            assert receive(resumed, len(whole) - 5) == service.finished("a")[5:]
        wanted = [update for update in service.updates("a") if update["kind"] in ("fractal", "burst")]
        assert receive(filtered, len(wanted)) == wanted == service.updates("a", kind=["fractal", "burst"])
        assert receive(other, 1)[0]["subject"] == "b"
    first = service.get("/api/subjects/a/updates", kind="ratio", limit=2)
    assert (field(first["updates"], "ratio", "t"), first["next"]) == ([4, 8], first["updates"][1]["seq"])
    assert service.http.get("/api/subjects/nobody/updates").status_code == 404
    assert "Did you mean 'ratio'" in service.http.get("/api/subjects/a/updates?kind=ratios").text


async def test_a_bad_websocket_query_is_closed_with_its_cause(serve):
    port = serve().port
    for query, cause in (("after=3", "one subject"), ("subject=a&after=x", "whole number"), ("kind=lid", "'lids'")):
        async with connect(f"ws://127.0.0.1:{port}/ws?{query}", proxy=None) as socket:
            with pytest.raises(ConnectionClosedError, match=cause):
                await socket.recv()


def test_the_broker_is_down_at_start_and_restarts(broker, serve):
    service = serve(broker.config + GIVEN)
    messages = eeg_messages("a", X)
    service.stop()
    broker.stop()
    service.start(healthy=False)
    assert "broker" in service.http.get("/healthz").text
    for part in (messages[:150], [*messages[150:], ("a/end", {})]):
        wait_until(lambda: service.health() == 503, "the loss to show")
        broker.start()
        wait_until(lambda: service.health() == 200, "the subscription")
        broker.publish(part, retain=True)
        wait_until(lambda: of_kind(service.updates("a"), "ratio")[36:], "the data")
        if part[-1][0] != "a/end":
            broker.stop()
    assert_same(service.finished("a"), expected())


def test_a_stopped_service_goes_on_with_its_session_unless_the_settings_changed(broker, serve):
    service = serve(broker.config + GIVEN)
    messages = eeg_messages("a", X)
    broker.publish(messages[:101])
    wait_until(lambda: of_kind(service.updates("a"), "ratio")[24:], "the data")
    service.stop()
    broker.publish(messages[101:])
    service.start()
    wait_until(lambda: of_kind(service.updates("a"), "ratio")[89:], "the data that the broker kept")
    assert not service.subject("a")["session"]["ended"]
    service.stop()
    service.configure(broker.config + GIVEN + "keep_artefacts = true\n")
    updates = service.start().finished("a")
    assert_same(updates, expected())
    assert [update["seq"] for update in updates] == list(range(1, len(updates) + 1))


def test_a_burst_far_beyond_the_brokers_queue_is_not_lost(broker, serve):
    service = serve(broker.config + GIVEN)
    x = noise(6000).round(1)
    broker.publish([*((topic, json.dumps(body).encode()) for topic, body in eeg_messages("a", x)), ("a/end", {})])
    assert_same(service.finished("a"), expected(x))
