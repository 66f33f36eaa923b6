"""Real LSL outlets, made by pylsl and by MNE-LSL."""

import os
import re
import socket
import subprocess
import sys
import threading
import time
import tomllib
from xml.etree import ElementTree

import edfio
import numpy as np
import psutil
import pylsl

from tests.support.processes import ultradian, unique, wait_until
from tests.support.updates import analyse, assert_same, eeg_packets, field, noise, of_kind
from ultradian.server.config import Config
from ultradian.stream.lsl.inlet import InletReader
from ultradian.stream.lsl.liblsl import LOOPBACK_CONFIG
from ultradian.stream.lsl.poller import FEW_STREAMS

LSL = '[lsl]\nscope = "machine"\n[defaults]\nstages = "given"\n'
X = noise(40, channels=3).astype(np.float32).astype(float)
LIVE_CLOCK = ["time", "session"]

PLAYER = """
import sys, time, mne, mne_lsl
mne_lsl.lsl.set_config_content(sys.argv[1])
raw = mne.io.read_raw_edf(sys.argv[2], preload=True).crop(0, 30)
raw.set_channel_types({"EMG": "emg"})
player = mne_lsl.player.PlayerLSL(raw, chunk_size=800, name=sys.argv[3]).start()
time.sleep(120)
"""


def outlet(name, kind="EEG", labels=(), unit="microvolts", channels=1, rate_hz=128, source="amp", form="float32"):
    info = pylsl.StreamInfo(name, kind, len(labels) or channels, rate_hz, form, source)
    described = info.desc().append_child("channels")
    for label in labels:
        described.append_child("channel").append_child_value("label", label).append_child_value("unit", unit)
    return pylsl.StreamOutlet(info)


def send(stream, values, start):
    assert stream.wait_for_consumers(30)
    stream.push_chunk(values, (start + np.arange(len(values)) / 128).tolist())


def ratios(service, name, count):
    return wait_until(lambda: (found := service.updates(name, kind="ratio"))[count - 1 :] and found, f"{name}'s ratios")


def expected_ratios(values):
    return of_kind(analyse(eeg_packets(values)), "ratio")


def test_mne_lsls_own_player(data, serve):
    service = serve(LSL)
    name = unique("player")
    player = subprocess.Popen([sys.executable, "-c", PLAYER, LOOPBACK_CONFIG, data / "night/mouse.edf", name])
    try:
        got = ratios(service, name, 3)[:3]
    finally:
        player.kill()
        player.wait()
    # LSL gives an inlet nothing from before it connects, so the session begins at one of the player's chunks.
    x = edfio.read_edf(data / "night/mouse.edf").signals[0].data[:, None]
    candidates = [of_kind(analyse(eeg_packets(x[800 * i :][:2400], 200)), "ratio") for i in range(5)]
    assert_same(got, min(candidates, key=lambda rows: abs(rows[0]["delta"] - got[0]["delta"])), ignore=LIVE_CLOCK)
    assert service.updates(name, kind=["gap", "quality"]) == []


def test_a_sender_that_goes_away_and_comes_back(serve):
    service = serve(LSL)
    name = unique("bed")
    start = pylsl.local_clock()
    eeg = outlet(name, labels=["C3"])
    markers = outlet(name, "Markers", rate_hz=0, form="string")
    send(eeg, X[: 20 * 128, :1], start)
    first = ratios(service, name, 5)
    assert_same(first, expected_ratios(X[: 20 * 128, :1]), ignore=LIVE_CLOCK)
    assert abs(service.subject(name)["session"]["start"] - (time.time() - pylsl.local_clock() + start)) < 0.1
    assert markers.wait_for_consumers(30)
    for marker in ("lights off", "Sleep stage 2"):
        markers.push_sample([marker], start)
    del eeg
    eeg = outlet(name, labels=["C3"])
    send(eeg, X[: 16 * 128, :1], start + 24)
    assert [window["ratio"] is None for window in ratios(service, name, 10)[4:7]] == [False, True, False]
    updates = service.updates(name)
    assert (field(updates, "gap", "cause"), field(updates, "stage", "stage")) == (["missing"], ["N2"])
    assert any("'lights off'" in problem for problem in service.problems())


def test_a_rack_is_read_on_one_thread_and_a_cage_may_leave_it_and_come_back(monitor, monkeypatch):
    readers = set()
    deliver = InletReader._deliver

    def noting(reader, *arguments):
        readers.add(threading.current_thread().name)
        deliver(reader, *arguments)

    monkeypatch.setattr(InletReader, "_deliver", noting)
    names = [unique("cage") for _ in range(FEW_STREAMS + 2)]
    tables = "".join(f'[subjects.{name}]\neeg = {{ lsl = "{name}" }}\n' for name in names)
    service = monitor('[lsl]\nscope = "machine"\ndiscover = false\n[defaults]\nstages = "given"\n' + tables)
    outlets = [outlet(name, labels=["C3"]) for name in names]
    signals = noise(16, channels=len(names)).astype(np.float32).astype(float)
    start = pylsl.local_clock()

    def send_seconds(seconds):
        for second in seconds:
            for cage, stream in enumerate(outlets):
                send(stream, signals[second * 128 : (second + 1) * 128, [cage]], start + second)
        for name in names:
            ratios(service, name, seconds.stop // 4)

    send_seconds(range(4))
    send_seconds(range(4, 8))
    assert "lsl-poller" in readers
    outlets[0] = None
    outlets[0] = outlet(names[0], labels=["C3"])
    send_seconds(range(8, 16))
    for cage, name in enumerate(names):
        assert_same(ratios(service, name, 4), expected_ratios(signals[:, [cage]]), ignore=LIVE_CLOCK)


def test_one_amplifier_for_several_animals(serve):
    rig = unique("Rig A")
    tables = [
        f'[subjects.cage{n}]\nspecies = "mouse"\neeg = {{ lsl = "{rig}", channels = [{channel}], unit = "mV" }}\n'
        for n, channel in enumerate(['"EEG1"', "3", '"EEG9"'])
    ]
    service = serve(LSL + "".join(tables))
    send(amplifier := outlet(rig, labels=["EEG1", "EEG2", "EEG3"], unit="volts"), X, pylsl.local_clock())
    for name, column in (("cage0", 0), ("cage1", 2)):
        assert_same(ratios(service, name, 10), expected_ratios(1000 * X[:, [column]]), ignore=LIVE_CLOCK)
    assert any("cage2" in problem and "no channel 'EEG9'" in problem for problem in service.problems())
    assert service.subject(rig) is None
    assert amplifier.have_consumers()


def test_streams_that_share_a_name_are_told_apart(serve):
    name = unique("twin")
    chosen = unique("chosen")
    references = {source: outlet(name, source=source) for source in ("left", "right")}
    unsettled = [outlet(chosen, source=source) for source in ("left", "right")]
    service = serve(LSL + f'[subjects.bed]\neeg = {{ lsl = "{chosen}" }}\n')
    for column, (source, stream) in enumerate(references.items()):
        send(stream, X[:, [column]], pylsl.local_clock())
        got = ratios(service, f"{name}@{source}", 10)
        assert_same(got, expected_ratios(X[:, [column]]), ignore=[*LIVE_CLOCK, "unit"])
    wait_until(lambda: any(chosen in problem and "source_id" in problem for problem in service.problems()), "a refusal")
    assert not any(stream.have_consumers() for stream in unsettled)


def test_streams_prints_a_configuration_that_loads(broker):
    name = unique('Rig "A"')
    streams = [outlet(name, labels=["C3", "EMG"]), outlet(name, "Accelerometer", channels=3, rate_hz=50)]
    broker.publish([("bed7/counts", {"t": 1767654000, "duration": 60, "count": 1})], retain=True)
    config = Config(tomllib.loads(ultradian("streams", "--mqtt", broker.url).stdout))
    routes = [(route.target.signal, route.target.columns.channels) for route in config.routes() if route.name == name]
    assert routes == [("eeg", ("C3",)), ("accel", ())]
    assert "bed7" in config.file.subjects
    assert not any(stream.have_consumers() for stream in streams)


def raw_outlet(label):
    """pylsl encodes text as UTF-8, and a sender in C need not."""
    info = pylsl.StreamInfo(unique("raw"), "EEG", 1, 128, "float32", "raw")
    channel = info.desc().append_child("channels").append_child("channel")
    pylsl.lib.lib.lsl_append_child_value(channel.e, b"label", label)
    return pylsl.StreamOutlet(info)


def drop_without_fin(stream):
    """Take the outlet's connections from it, and keep them open and silent. Returns what keeps them so."""
    port = int(ElementTree.fromstring(stream.get_info().as_xml()).findtext("v4data_port"))
    kept = []
    for connection in psutil.Process().net_connections("tcp4"):
        if connection.laddr.port == port and connection.status == psutil.CONN_ESTABLISHED:
            kept.append(socket.socket(fileno=os.dup(connection.fd)))
            with socket.socket() as unconnected:
                os.dup2(unconnected.fileno(), connection.fd)
    return kept


def test_a_connection_that_dies_in_silence_is_reopened_and_a_slow_stream_loses_nothing(serve):
    service = serve(LSL)
    name = unique("bed")
    start = pylsl.local_clock()
    eeg = outlet(name, labels=["C3"])
    markers = outlet(name, "Markers", rate_hz=0, form="string")
    rack = [outlet(unique("cage")) for _ in range(FEW_STREAMS)]  # so that it is the poller that meets the silence
    assert all(cage.wait_for_consumers(30) for cage in rack)
    send(eeg, X[: 8 * 128, :1], start)
    ratios(service, name, 2)
    assert markers.wait_for_consumers(30)
    kept = drop_without_fin(eeg)
    assert kept
    sent = 0
    while "opened again" not in service.log():
        assert sent < 15
        markers.push_sample(["N2"], start + 30 * sent)
        sent += 1
        for part in range(4):  # long enough for the marker stream to be suspected too
            second = 4 + 4 * sent + part
            eeg.push_chunk(noise(1, seed=second), (start + second + np.arange(128) / 128).tolist())
            time.sleep(1)
    send(eeg, X[: 8 * 128, :1], start + 8 + 4 * sent)
    markers.push_sample(["REM"], start + 30 * sent)
    assert ratios(service, name, 4 + sent)[-1]["ratio"] is not None
    stages = wait_until(lambda: (found := service.updates(name, kind="stage"))[sent:] and found, "the markers")
    assert field(stages, "stage", "stage") == ["N2"] * sent + ["REM"]
    assert service.log().count("opened again") == 1
    assert not re.search(r'duplicate"} [1-9]', service.http.get("/metrics").text)
    for connection in kept:
        connection.close()


def test_lsl_labels_that_are_not_utf_8_or_not_xml(serve):
    streams = {label: raw_outlet(label) for label in (b"C3 \xb5V", b"C3 \xed\xb2\xb5", b"C3 \x01")}
    service = serve(LSL)
    for stream in streams.values():
        send(stream, X[:512, :1], pylsl.local_clock())
        ratios(service, stream.get_info().name(), 1)
    (problem,) = service.problems()
    assert streams[b"C3 \x01"].get_info().name() in problem
    assert "labels and units are unknown" in problem
