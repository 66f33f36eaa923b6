"""Any stretch of a stored session's signal, against the arrays that an export of the whole session has."""

import numpy as np
import pytest
from msgspec.structs import replace

from tests.server.views.monitor import Monitor
from tests.support.updates import START, eeg_packets, noise
from ultradian.offline.recorded import read_sessions
from ultradian.online.settings import Settings
from ultradian.stream.packets import End, Layout, Samples

RATE_HZ = 100
X = noise(900, RATE_HZ).round(2)
GIVEN = {"stages": "given"}


def part(start_s, end_s, shift_s=0.0):
    values = X[start_s * RATE_HZ : end_s * RATE_HZ]
    return eeg_packets(values, RATE_HZ, size=2 * RATE_HZ, start=START + start_s + shift_s)


def values_of(answer, trace=0):
    return np.array(answer["traces"][trace]["values"], float)


def swapped(packets):
    packets[100], packets[101] = packets[101], packets[100]
    return packets


SENDERS = {
    "gaps and disorder": swapped(part(0, 300)) + part(400, 402) + part(410, 900),
    "resends": part(0, 500) + part(0, 300) + part(500, 800) + part(100, 200) + part(800, 900),
    "clock steps": part(0, 300) + part(300, 400, -100) + part(400, 700, -500) + part(700, 900, -450),
}


@pytest.mark.parametrize("sender", SENDERS)
def test_every_stretch_is_what_was_analysed(tmp_path, sender):
    packets = SENDERS[sender]
    (recorded,) = read_sessions(packets, Settings())
    margin = np.full(100 * RATE_HZ, np.nan)
    expected = np.concatenate((margin, recorded.eeg.values[0], margin, margin, margin, margin))
    with Monitor(tmp_path, GIVEN) as monitor:
        monitor.send([*packets, End(), *eeg_packets(-X[: 20 * RATE_HZ], RATE_HZ)])
        session = monitor.get("sessions")[0]["id"]
        for start_s, length_s in [*((start_s, 30) for start_s in range(-60, 990, 45)), (250, 300)]:
            answer = monitor.get("raw", session=session, start=start_s, end=start_s + length_s)
            first = (start_s + 100) * RATE_HZ
            np.testing.assert_array_equal(values_of(answer), expected[first : first + length_s * RATE_HZ], f"{start_s}")
        np.testing.assert_array_equal(values_of(monitor.get("raw", start=5, end=7)), -X[500:700, 0])
        for query in ("start=0&end=301", "start=5&end=5", "start=5"):
            assert monitor.http.get(f"/api/subjects/s/raw?{query}").status_code == 422


def test_a_drifting_clock_with_jitter_leaves_no_hole_and_shifts_little(tmp_path):
    jitter_s = np.random.default_rng(0).uniform(-0.03, 0.03, 450).tolist()
    packets = [
        replace(packet, t=packet.t + 4e-4 * (packet.t - START) + jitter)
        for packet, jitter in zip(part(0, 900), jitter_s, strict=True)
    ]
    with Monitor(tmp_path, GIVEN) as monitor:
        monitor.send(packets)
        shown = values_of(monitor.get("raw", start=840, end=870))
    assert any(np.array_equal(shown, X[first : first + 3000, 0]) for first in range(83_950, 84_051))


def test_thinning_keeps_slow_waves_in_place_and_lets_no_fast_one_pass_for_slow(tmp_path):
    t = np.arange(40_000) / 1000
    slow = 50 * np.sin(2 * np.pi * 10 * t)
    hum = 100 * np.sin(2 * np.pi * 195 * t)  # picking every fifth sample would make it 5 Hz
    values = np.c_[slow + hum + 1e5, hum, slow, -slow]
    values[20_000:21_000, 0] = np.nan
    layout = Layout(1000.0, ("C3", "EMG", "EOG", "C4"), ("uV",) * 4)
    with Monitor(tmp_path, GIVEN) as monitor:
        monitor.send([Samples("eeg", START, layout, values)])
        answer = monitor.get("raw", start=10, end=30)
        live = monitor.get("raw", channel="C4")
    assert (answer["rate_hz"], answer["channels"]) == (200, ["C3", "C4"])
    assert [(trace["channel"], trace["role"]) for trace in answer["traces"][:2]] == [("C3", "eeg"), ("EMG", "emg")]
    np.testing.assert_allclose(values_of(answer)[:1980], slow[10_000:19_900:5] + 1e5, atol=0.2, rtol=0)
    assert np.flatnonzero(np.isnan(values_of(answer))).tolist() == list(range(2000, 2200))
    np.testing.assert_allclose(values_of(live)[20:-20], -slow[30_100:-100:5], atol=0.2)
    assert np.abs(values_of(live, 1)[20:-20]).max() < 0.2
