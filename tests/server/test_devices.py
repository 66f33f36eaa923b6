"""The recipes of docs/devices.md, against senders that behave as each device's own software does."""

import json
import re
import time
import tomllib
from pathlib import Path

import numpy as np
import pylsl
import pytest

from tests.conftest import program
from tests.support.processes import Mosquitto, ServiceProcess, unique, wait_until
from tests.support.updates import START, analyse, eeg_packets, field, noise
from ultradian.server.config import Config
from ultradian.stream.survey import survey

PAGE = (Path(__file__).parents[2] / "docs" / "devices.md").read_text(encoding="utf-8")
SUFFIX = unique("")
POLAR = "Polar H10 0A1B2C3D_ACC"
AXES = ["ACC_X", "ACC_Y", "ACC_Z"]
MOTION_S = 125
EEG_S = 41
COUNTS = 0.5 * 60 * 450  # half a g for a minute
MICE = [f"{kind}{n}" for n in range(1, 9) for kind in ("EEG", "EMG")]


def motion(t, gravity=1.0):
    """A circle of half a g at the centre of the counts' band. Its length is constant only if the axes are in step."""
    angle = 2 * np.pi * np.sqrt(0.3 * 1.6) * t
    return np.c_[0.5 * np.cos(angle), 0.5 * np.sin(angle), np.full(len(t), gravity)]


def grid(seconds, rate_hz):
    return np.arange(round(seconds * rate_hz)) / rate_hz


def arrivals(t, size, late_s=0.3):
    """When each sample's bunch comes in: after its last sample, and now and then late, holding up those behind it."""
    ends = t[np.minimum(np.arange(0, len(t), size) + size - 1, len(t) - 1)]
    delays = np.random.default_rng(size).uniform(0, 0.02, len(ends)) + late_s * (np.arange(len(ends)) % 97 == 96)
    return np.repeat(np.maximum.accumulate(ends + delays), size)[: len(t)] + 1e-6 * (np.arange(len(t)) // size % 97)


def backdated(t, size):
    """LSL dates a chunk's last sample by the push, and the others from it by the stated rate."""
    return arrivals(t, size) - (size - 1 - np.arange(len(t)) % size) * t[1]


def eeg(rate_hz, channels):
    return noise(EEG_S, rate_hz, channels).astype(np.float32).astype(float)


def outlet(name, kind, channels, rate_hz, source, unit=None, form="float32"):
    labels = [] if isinstance(channels, int) else channels
    info = pylsl.StreamInfo(name + SUFFIX, kind, len(labels) or channels, rate_hz, form, source + SUFFIX)
    described = info.desc().append_child("channels") if labels else None
    for label, own in zip(labels, unit if isinstance(unit, list) else [unit] * len(labels), strict=True):
        described.append_child("channel").append_child_value("label", label).append_child_value("unit", own)
    return pylsl.StreamOutlet(info)


def recipes():
    """The page's TOML, with stream names that no other test has, and the mice continued to eight."""
    text = "\n".join(re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL))
    last = re.search(r"cage2 = .*\n", text)[0]
    text = text.replace(last, "".join(last.replace("2", str(n)) for n in range(2, 9)))
    return re.sub(r'lsl = (\[.*?\]|".*?")', lambda names: re.sub(r'"(.*?)"', rf'"\1{SUFFIX}"', names[0]), text)


class Lab:
    def __init__(self, broker, service, outlets):
        self.broker = broker
        self.service = service
        self.outlets = outlets

    def push(self, key, values, stamps, origin=None):
        """In several parts that end inside a bunch, as a live stream's pulls may."""
        stream = self.outlets[key]
        stamps = stamps + (pylsl.local_clock() if origin is None else origin)
        for part in np.array_split(np.arange(len(stamps)), 13):
            stream.push_chunk(values[part].tolist(), stamps[part].tolist())
            time.sleep(0.01)

    def publish(self, messages, qos=1):
        client = self.broker.client()
        for topic, body in messages:
            sent = client.publish(topic, body if isinstance(body, bytes) else json.dumps(body), qos=qos)
        sent.wait_for_publish(60)

    def updates(self, subject, kind, count):
        wait_until(lambda: self.service.updates(subject, kind=kind)[count - 1 :], f"{subject}'s {kind}", 30)
        return self.service.updates(subject)

    def assert_counts(self, subject, conditions=()):
        updates = self.updates(subject, "activity", 2)
        assert field(updates, "activity", "counts")[1] == pytest.approx(COUNTS, rel=0.005)
        assert field(updates, "gap", "cause") == []
        assert field(updates, "quality", "condition") == list(conditions)

    def assert_lead(self, subject, lead, rate_hz):
        updates = self.updates(subject, "ratio", 10)
        expected = analyse(eeg_packets(lead[:, None], rate_hz), stages="given")
        for band in ("delta", "theta"):
            assert field(updates, "ratio", band) == pytest.approx(field(expected, "ratio", band), rel=1e-5)
        assert field(updates, "gap", "cause") == []
        return updates


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("devices")
    outlets = {
        "muse": outlet("Muse", "EEG", ["TP9", "AF7", "AF8", "TP10", "Right AUX"], 256, "Muse00", "microvolts"),
        "muse-acc": outlet("Muse", "ACC", list("XYZ"), 52, "Muse00", "g"),
        "openbci": outlet("obci_eeg1", "EEG", 8, 250, "openbcigui"),
        "polar": outlet(POLAR, "Accelerometer", list("XYZ"), 200, "PolarBLE", "milli-g"),
        "polar-raw": outlet("PolarACC", "Polar", 3, 0, "Polar H10", form="int32"),
        "amp": outlet("Amp", "EEG", ["M2", "Cz", "C3"], 128, "amp", ["mV", "uV", "V"], "double64"),
        "rig": outlet("Rig A", "EEG", MICE, 256, "rig", "uV"),
    } | {name: outlet(name, f"Accelerometer{name[-1]}", 1, 25, "MD-V5-1") for name in AXES}
    read = len(outlets)
    outlets |= {
        "gyro": outlet("Muse", "GYRO", list("XYZ"), 52, "Muse00", "dps"),
        "ppg": outlet("Muse", "PPG", ["PPG1", "PPG2", "PPG3"], 64, "Muse00", "mmHg"),
        "unknown": outlet("Muse", "Optics", 4, 64, "Muse00"),
    }
    with Mosquitto(program("mosquitto"), folder) as broker:
        head = '[lsl]\ndiscover = false\n[defaults]\nno_data_after = "10min"\n'
        service = ServiceProcess(folder, broker.config + head + recipes())
        try:
            service.start()
            # An outlet's consumer could be another test's service, so ours is asked.
            wait_until(lambda: service.log().count("Reading LSL stream") == read, "every stream to be read", 30)
            yield Lab(broker, service, outlets)
        finally:
            service.stop()
        assert "Traceback" not in service.log()


def test_muse_among_its_other_sensors_and_in_unix_time(lab):
    x = eeg(256, 5)
    t = grid(MOTION_S, 52)
    now = time.time()
    lab.push("muse", x, grid(EEG_S, 256), now)
    lab.push("muse-acc", motion(t), arrivals(t, 3), now)
    lab.assert_lead("muse", x[:, 1], 256)
    lab.assert_counts("muse")
    muse = lab.service.subject("muse")
    assert muse["signals"]["eeg"]["channels"] == ["AF7", "AF8", "TP9", "TP10"]
    assert muse["session"]["start"] == pytest.approx(now, abs=0.1)
    assert not any("several streams" in problem for problem in lab.service.problems())


def test_openbci_channels_go_by_number(lab):
    x = eeg(250, 8)
    lab.push("openbci", x + 800, backdated(grid(EEG_S, 250), 10))
    updates = lab.assert_lead("openbci", (x + 800).astype(np.float32)[:, 2], 250)
    assert lab.service.subject("openbci")["signals"]["eeg"]["channels"] == ["3", "1", "8"]
    assert field(updates, "quality", "condition") == []


def test_polar_in_milli_g(lab):
    t = grid(MOTION_S, 200)
    lab.push("polar", np.rint(1000 * motion(t)), backdated(t, 36))
    lab.assert_counts("polar")


def test_polar_with_no_rate_and_one_stamp_a_frame(lab):
    t = grid(MOTION_S, 50)
    lab.push("polar-raw", np.rint(1000 * motion(t)).astype(int), arrivals(t, 36))
    lab.assert_counts("polar-raw", ["estimated_rate"])
    assert lab.service.subject("polar-raw")["signals"]["accel"]["rate_hz"] == 50


def test_emotibit_axes_that_connect_and_arrive_apart(lab):
    t = grid(MOTION_S, 25)
    origin = pylsl.local_clock()
    for axis, name in enumerate(AXES):
        late = 0.05 * axis * (np.arange(len(t)) // 3 % 20 == 19)
        stamps = np.maximum.accumulate(arrivals(t, 3) + late) + 1e-4 * axis
        lab.push(name, motion(t)[3 * axis :, [axis]], stamps[3 * axis :], origin)
    lab.assert_counts("emotibit", ["unknown_unit", "ok"])


def sensor_logger(topic):
    """A phone that drops from 100 to 62 Hz after 30 s, its watch, and a sensor of no use, once a second."""

    def readings(name, t, values, keys):
        stamps = (int(START) * 10**9 + np.rint(t * 1e9).astype(int)).tolist()
        rows = zip(stamps, values.tolist(), strict=True)
        return [{"name": name, "time": ns, "values": dict(zip(keys, row, strict=True))} for ns, row in rows]

    phone = np.r_[grid(30, 100), 30 + grid(MOTION_S - 30, 62.3)]
    watch = grid(MOTION_S, 20)
    for second in range(MOTION_S):
        a = phone[phone // 1 == second]
        b = watch[watch // 1 == second]
        payload = [
            *readings("accelerometer", a, 9.80665 * motion(a, 0), "xyz"),
            *readings("gyroscope", b, 7 * motion(b), "xyz"),
            *readings("wrist motion", b, motion(b, 0), [f"acceleration{axis}" for axis in "XYZ"]),
        ]
        yield topic, {"messageId": second, "sessionId": "s", "deviceId": "d1", "payload": payload}


def test_sensor_logger_phone_and_watch(lab):
    lab.publish(sensor_logger("sensor-logger/ann"), qos=0)
    lab.assert_counts("ann")
    lab.assert_counts("ann-watch")


def imu(t, values):
    rows = zip(np.rint(1000 * (START + t)).tolist(), values.tolist(), strict=True)
    return {"readings": [{"ms": ms, "a": dict(zip("xyz", row, strict=True))} for ms, row in rows]}


def test_mapped_json_beside_bad_messages(lab):
    bad = {
        "does not fit its mapping": b"\xff{not json",
        "no field 'readings'": {},
        "no field 'a.x'": {"readings": [{"ms": 1000 * START}]},
        "None is not a time": {"readings": [{"ms": None}]},
        "out of range": imu(np.array([1e12]), np.zeros((1, 3))),
    }
    good = [imu(t, motion(t)) for t in np.split(grid(MOTION_S, 25), MOTION_S)]
    turns = zip(good, list(bad.values()) * 25, strict=True)
    lab.publish(message for pair in turns for message in zip(["lab/bed5/imu"] * 2, pair, strict=True))
    lab.assert_counts("bed5")
    problems = "\n".join(lab.service.problems())
    assert [cause for cause in bad if cause not in problems] == []


def test_an_idle_devices_zeros_are_not_sleep(lab):
    zeros = dict.fromkeys("xyz", [0] * 25 * 300)
    lab.publish(("lab/table/imu", {"readings": [{"ms": 1000 * (START + 300 * i), "a": zeros}]}) for i in range(24))
    updates = lab.updates("table", "activity", 120)
    assert field(updates, "quality", "condition") == ["off_wrist"]
    assert field(updates, "sleep_bout", "event") == ["start", "cancel"]
    assert field(updates, "lids", "lids")[-1] is None


def test_bipolar_is_the_difference_whatever_the_units(lab):
    x = eeg(128, 3)
    lab.push("amp", x * [1e-3, 1, 1e-6], grid(EEG_S, 128))
    lab.assert_lead("bed2", x[:, 2] - x[:, 0], 128)
    assert lab.service.subject("bed2")["signals"]["eeg"]["channels"] == ["C3-M2"]


def test_eight_mice_on_one_stream_three_of_them_with_bad_leads(lab):
    x = eeg(256, 16)
    t = grid(EEG_S, 256)
    x[:, 10] = 0
    x[:, 12] = np.clip(100 * x[:, 12], -500, 500)
    x[:, 14] += 2000 * np.sin(2 * np.pi * 50 * t)
    lab.push("rig", x, t)
    for n in range(1, 6):
        updates = lab.assert_lead(f"cage{n}", x[:, 2 * n - 2], 256)
        assert field(updates, "burst", "rhythm")
        assert lab.service.subject(f"cage{n}")["signals"]["eeg"]["channels"] == [f"EEG{n}", f"EMG{n}"]
    for n, condition in ((6, "flat"), (7, "railed"), (8, "mains")):
        updates = lab.updates(f"cage{n}", "ratio", 10)
        assert field(updates, "quality", "condition") == [condition]
        assert set(field(updates, "stage", "stage")) == {"unscored"}
        assert field(updates, "burst", "rhythm") == []


def test_streams_proposes_the_emotibit_and_finds_a_phone(lab):
    topic, body = next(sensor_logger("sensor-logger"))
    lab.broker.client().publish(topic, json.dumps(body), qos=1, retain=True).wait_for_publish(60)
    config = Config(tomllib.loads(survey("machine", lab.broker.url, 1.0)))
    assert config.subject("MD-V5-1" + SUFFIX).accel.lsl == tuple(name + SUFFIX for name in AXES)
    assert {"d1", "d1-watch"} <= set(config.file.subjects)
