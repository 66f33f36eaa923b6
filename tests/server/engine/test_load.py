"""What the service does to be quick must change no result."""

from hypothesis import given
from hypothesis import strategies as st
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties, VariableByteIntegers
from websockets.frames import Frame, Opcode

from tests.support.bench import Bench
from tests.support.updates import eeg_packets, noise
from ultradian.server.engine import scheduler
from ultradian.server.engine.housekeeping.watchdog import ServiceHealth, Watchdog
from ultradian.server.journal.records import Batch
from ultradian.server.web.frames import text_frame
from ultradian.stream.mqtt.paho_link import split_publish
from ultradian.stream.packets import SERVICE

RULE = {"name": "staged", "when": "stage.duration_s > 1"}


def test_every_subjects_window_comes_before_any_subjects_epoch(tmp_path, monkeypatch):
    monkeypatch.setattr(scheduler, "_SLICE_S", 60.0)  # or a slow machine would find a subject behind
    with Bench(tmp_path, alerts=[RULE]) as bench:
        for name in "abc":
            bench.deliver(name, eeg_packets(noise(32), size=32 * 128))
        bench.work_off()
    kinds = [update["kind"] for update in bench.published if update["kind"] in ("ratio", "stage", "fractal")]
    assert kinds[:24] == ["ratio"] * 24
    assert sorted(kinds[24:]) == ["fractal"] * 3 + ["stage"] * 3


def test_input_numbers_go_on_when_all_raw_data_are_gone_and_no_checkpoint_fits(tmp_path):
    with Bench(tmp_path) as bench:
        bench.deliver("bed", eeg_packets(noise(8)))
        bench.work_off()
        last = bench.engine.subjects["bed"].checkpoint()
        bench.journal.commit(Batch(checkpoints=[last._replace(version=0)], pruned=[("bed", 0, last.number)]))
    with Bench(tmp_path) as bench:
        subject = bench.engine.subjects["bed"]
        assert (subject.number, subject.pipeline.in_session) == (last.number, False)
        assert "its session has ended" in bench.problems()


def test_overload_fires_after_half_a_minute_behind_and_resolves(tmp_path):
    seen = []
    with Bench(tmp_path) as bench:
        watchdog = Watchdog(bench.engine.config)
        service = bench.engine.subjects[SERVICE]
        for now, lag_s in ((0, 6), (20, 1), (25, 6), (54, 9), (56, 12), (90, 30), (99, 0)):
            for command in watchdog.service_alerts(service, ServiceHealth(lag_s, 10**12), now):
                seen += [(now, u.state) for u in service.record(command, now, Batch()) if u.name == "overload"]
    assert seen == [(56, "firing"), (99, "resolved")]


@given(st.text(max_size=3), st.sampled_from([1, 42, 125, 126, 65535, 65536]))
def test_a_frame_is_the_one_that_websockets_makes(text, times):
    assert text_frame(text * times) == Frame(Opcode.TEXT, (text * times).encode()).serialize(mask=False)


@given(st.text(max_size=40), st.integers(0, 20_000), st.integers(0, 1), st.booleans(), st.booleans(), st.data())
def test_a_publish_packet_is_split_only_once_it_is_whole(topic, size, qos, flags, is_v5, data):
    properties = Properties(PacketTypes.PUBLISH)
    properties.ContentType = "x" * (size % 300)
    name = topic.encode()
    payload = b"\x30" * size
    body = len(name).to_bytes(2) + name + b"\xab\xcd" * qos + bytes(properties.pack()) * is_v5 + payload
    packet = bytes([0x30 | qos << 1 | 9 * flags]) + VariableByteIntegers.encode(len(body)) + body
    message = (topic, payload, 0xABCD * qos, qos, flags, flags)
    assert split_publish(memoryview(packet + b"\xd0\0"), is_v5) == (message, len(packet))
    assert split_publish(memoryview(packet[: data.draw(st.integers(1, len(packet) - 1))]), is_v5) is None
