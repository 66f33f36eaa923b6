"""Devices' habits that need no service: bunched stamps, axes sent apart, and other senders' JSON."""

import json
from types import SimpleNamespace

import numpy as np
import pylsl
import pytest

from tests.support.updates import START
from ultradian.stream.lsl.axes import AxisJoiner, Cutter
from ultradian.stream.lsl.discovery import Route
from ultradian.stream.lsl.info import StreamId
from ultradian.stream.lsl.inlet import InletReader, Target
from ultradian.stream.lsl.poller import Poller
from ultradian.stream.mqtt.mappings import BUILT_IN, JsonMapping, read_mapped
from ultradian.stream.packets import Counts, Layout, Scored
from ultradian.stream.units import unit_factor


def stream(kind, rate_hz=52, channels=3):
    return StreamId("Muse", kind, "source", "host", kind, rate_hz, channels, False)


def test_a_route_prefers_its_type_and_never_takes_another_sensor():
    route = Route("Muse", Target("bed", "accel"))
    others = [stream("EEG"), stream("GYRO"), stream("PPG")]
    assert route.choose(others) == []
    assert route.choose([*others, stream("Motion")]) == [stream("Motion")]
    assert route.choose([*others, stream("Motion"), stream("ACC")]) == [stream("ACC")]


def read(pulls, rate_hz, correction_s=0.0, aside=None):
    """The time and length of each packet that a reader makes of these pulls. Loopback has no clock offset to offer."""
    pulls = [np.array(stamps, float) for stamps in pulls]
    packets = []

    def pull_chunk(*_, **__):
        if not pulls:
            reader.stopping.set()
        stamps = pulls.pop(0) if pulls else np.empty(0)
        return np.zeros((len(stamps), 3)), stamps

    def answers(**values):
        return SimpleNamespace(**{name: lambda *_, value=value: value for name, value in values.items()})

    inlet = answers(info=answers(as_xml="<info/>"), time_correction=correction_s, open_stream=None)
    inlet.pull_chunk = pull_chunk
    names = dict.fromkeys(["name", "type", "source_id", "hostname", "uid"], "acc")
    info = answers(**names, nominal_srate=rate_hz, channel_count=3, channel_format=1)
    receiver = answers(has_room=True, refuse=None)
    receiver.deliver = lambda delivery: packets.append((delivery.packet.t, len(delivery.packet.values)))
    lsl = SimpleNamespace(StreamInlet=lambda *_, **__: inlet, util=pylsl.util)
    clock = SimpleNamespace(unix=lambda stamps: stamps)
    receiver.set_aside = lambda _origin, content, _error: aside.append(json.loads(content)["stamps"])
    if aside is not None:
        clock.unix = lambda stamps: stamps + 0 / int(stamps[0])  # a fault of ours, on a stamp of 0
    reader = InletReader(lsl, info, [Target("bed", "accel")], receiver, clock, Poller())
    reader.run()
    return packets


def test_with_no_rate_each_pull_keeps_its_own_time_and_bunches_stay_whole():
    pulls = [[10.0] * 20, [10.0] * 16 + [10.2] * 5, [10.2] * 31, [10.4] * 36]
    assert read(pulls, 0) == [(10.0, 36), (10.2, 36), (10.4, 36)]
    assert Cutter().cut(np.repeat([1.0, 1.2, 1.4, 1.6], 36), 0) == [(1.0, 0, 72), (1.4, 72, 144)]


def test_another_machines_clock_offset_is_not_added_to_unix_stamps():
    assert read([[100.0, 100.02]], 50, correction_s=5000) == [(5100, 2)]
    assert read([[START, START + 0.02]], 50, correction_s=5000) == [(START, 2)]


def test_a_pull_that_meets_an_exception_is_set_aside_and_the_reader_goes_on():
    aside = []
    assert read([[0.0, 0.02], [5.0, 5.02]], 50, aside=aside) == [(5, 2)]
    assert aside == [[0, 0.02]]


def joined(change):
    """100 bunches of three, where each sample's value is its number. `change` gives the stamp of a bunch of y."""
    joiner = AxisJoiner()
    packets = []
    for bunch in range(100):
        for axis in range(3):
            stamp = change(bunch, 0.12 * bunch) if axis == 1 else 0.12 * bunch
            if stamp is not None:
                packets += joiner.add(axis, Layout(25, ("1",), ("mg",)), np.full(3, stamp), 3.0 * bunch + np.arange(3))
    assert packets[0].layout.units == ("mg",) * 3
    return np.concatenate([packet.values for packet in packets])


def test_a_late_axis_loses_nothing():
    rows = joined(lambda bunch, t: t + 0.09 * (bunch % 5 == 4))
    assert rows.tolist() == [[i] * 3 for i in range(300)]


@pytest.mark.parametrize("stamp", [None, 4e9, -4e9], ids=["lost", "far ahead", "far behind"])
def test_axes_are_soon_in_step_again_after_a_bad_bunch(stamp):
    rows = joined(lambda bunch, t: stamp if bunch == 10 else t)
    assert len(rows) >= 294
    assert rows[-230:].tolist() == [[i] * 3 for i in range(70, 300)]


@pytest.mark.parametrize("unit", ["milli-g", "milli_g", "milliG", "mG"])
def test_spellings_of_milli_g(unit):
    assert unit_factor("accel", unit) == 1e-3


def mapped(message, *mappings):
    rules = [JsonMapping(topic="lab/+", **mapping) for mapping in mappings]
    return read_mapped(rules, "lab/bed", json.dumps(message).encode())


def test_one_message_feeds_a_mapping_for_each_signal_though_one_fails():
    result = mapped(
        {"t": str(int(START)), "at": "2026-01-06T00:00:00+01:00", "n": float("nan"), "sleep": {"t": START, "is": "R"}},
        {"signal": "eeg", "values": "absent"},
        {"signal": "counts", "values": "n", "duration_s": 60, "time": "at"},
        {"signal": "counts", "values": "t", "duration_s": 10},
        {"signal": "stage", "values": "is", "duration_s": 30, "records": "sleep"},
    )
    assert result.packets == [("bed", Counts(START, 60, None)), ("bed", Scored(START, 30, "REM"))]
    assert result.refusals == ["the payload has no field 'absent'."]


def test_readings_that_each_hold_lists_of_samples():
    message = [{"t": str(START + i), "ch": [[i, None], [7, 8]]} for i in range(2)]
    result = mapped(message, {"signal": "eeg", "values": ["ch.0", "ch.1"], "rate_hz": 2})
    assert [packet.t for _, packet in result.packets] == [START, START + 1]
    np.testing.assert_equal(result.packets[1][1].values, [[1, 7], [np.nan, 8]])
    assert "one channel's samples" in mapped(message, {"signal": "eeg", "values": "ch"}).refusals[0]


def test_too_many_readings_are_refused_and_not_cut_short():
    message = [{"t": START + i, "n": 1} for i in range(30_001)]
    result = mapped(message, {"signal": "counts", "values": "n", "duration_s": 1})
    assert result.packets == []
    assert "Send fewer" in result.refusals[0]


def watch(values):
    payload = [{"name": "wrist motion", "time": int(START) * 10**9 + i * 10**7, "values": v} for i, v in values]
    return read_mapped(BUILT_IN, "sensor-logger", json.dumps({"deviceId": "d", "payload": payload}).encode())


def test_sensor_logger_is_averaged_and_keeps_its_holes_and_nulls():
    buzz = [(i, {"x": (-1) ** i, "y": None if i == 50 else 0, "z": 1}) for i in [*range(100), *range(200, 300)]]
    (name, first), (_, second) = watch(buzz).packets
    assert (name, first.layout.units[0], first.t, second.t) == ("d-watch", "g", START, START + 2)
    assert (len(first.values), len(second.values)) == (50, 50)
    np.testing.assert_allclose(second.values[1:], [[0, 0, 1]] * 49, atol=1e-3)
    assert 25 in np.flatnonzero(np.isnan(first.values[:, 1]))
    assert np.isnan(first.values[:, 1]).sum() <= 2


def test_sensor_logger_readings_of_another_layout_are_refused():
    assert watch([(0, {"ax": 1, "ay": 2, "az": 3})]) == ([], ["the payload has no field 'values.x'."], [])
