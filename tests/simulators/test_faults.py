"""Each fault that the simulator can make, and the right response to it."""

from functools import cache

import pytest

from tests.support.processes import ultradian, unique
from tests.support.updates import START, analyse, assert_same, eeg_packets, field, noise, of_kind
from ultradian.online.pipeline import SubjectPipeline
from ultradian.online.settings import Settings
from ultradian.simulators.faults import Faulty, parse_faults
from ultradian.simulators.subject import SimulatedSubject
from ultradian.stream.packets import Layout, Samples


@cache
def with_fault(*faults, seconds=420):
    subject = Faulty(SimulatedSubject("human", START, seconds), parse_faults(faults))
    return analyse(packet for packet in subject.packets(1) if packet.signal != "stage")


def nulls(updates):
    return [update["t"] for update in of_kind(updates, "ratio") if update["ratio"] is None]


def alerts(updates):
    return [(update["name"], update["state"]) for update in of_kind(updates, "alert")]


@pytest.mark.parametrize("fault", ["jitter@1", "drift", "duplicate", "swap", "wild-stamp", "volts", "offset"])
def test_faults_that_change_nothing(fault):
    assert_same(with_fault(fault), with_fault())


@pytest.mark.parametrize(
    ("fault", "gaps", "windows"),
    [
        ("loss", ["missing"], [64]),
        ("nan", [], [64]),
        ("clock-back", ["clock"], [64]),
        ("restart@61", ["restart"], [64]),
    ],
)
def test_faults_that_cost_a_window(fault, gaps, windows):
    updates = with_fault(fault)
    assert (field(updates, "gap", "cause"), nulls(updates), alerts(updates)) == (gaps, windows, [])
    assert of_kind(updates, "ratio")[-1]["ratio"] == pytest.approx(
        of_kind(with_fault(), "ratio")[-1]["ratio"], rel=0.05
    )


@pytest.mark.parametrize(("fault", "condition"), [("flat", "flat"), ("rail", "railed"), ("mains", "mains")])
def test_a_bad_lead_gives_no_stage_and_one_alert(fault, condition):
    updates = with_fault(fault)
    assert field(updates, "quality", "condition")[0] == condition
    assert set(nulls(updates)) >= set(range(64, 184, 4))
    assert field(updates, "stage", "stage")[2:6] == ["unscored"] * 4
    assert alerts(updates) == [("bad-lead", "firing"), ("bad-lead", "resolved")]


def test_a_long_loss_is_a_gap_and_no_bad_lead():
    updates = with_fault("long-loss", seconds=7400)
    assert ([(g["start"], g["end"]) for g in of_kind(updates, "gap")], alerts(updates)) == ([(60, 7260)], [])
    assert of_kind(updates, "fractal")[-1]["hfd_30s"]


def test_an_idle_wrist_is_one_alert():
    subject = Faulty(SimulatedSubject("human", START, 8000, rate_hz=64), parse_faults(["idle"]))
    updates = analyse(packet for packet in subject.packets(30) if packet.signal == "accel")
    assert alerts(updates) == [("off-wrist", "firing"), ("off-wrist", "resolved")]
    assert field(updates, "sleep_bout", "event") == ["start", "cancel"]


@pytest.mark.parametrize(("said", "real", "size"), [(250, 500, 500), (250, 500, 25), (500, 250, 250), (250, 256, 128)])
def test_a_wrong_rate_is_named_and_gives_no_spectra(said, real, size):
    layout = Layout(said, ("C3",), ("uV",))
    packets = [Samples("eeg", p.t, layout, p.values) for p in eeg_packets(noise(60, real), real, size)]
    updates = analyse(packets)
    (notice,) = [update["message"] for update in of_kind(updates, "quality") if update["condition"] == "wrong_rate"]
    assert f"says {said} Hz, but about {real} " in notice
    assert len([ratio for ratio in field(updates, "ratio", "ratio") if ratio]) <= (2 if real == 256 else 0)
    assert alerts(updates)[0] == ("bad-lead", "firing")
    assert nulls(mended := analyse(packets, eeg={"rate_hz": real})) == []
    assert len(of_kind(mended, "ratio")) == 15


def test_a_missing_rate_is_estimated_and_said():
    updates = with_fault("no-rate")
    assert field(updates, "quality", "message") == ["The sender gives no rate. By its stamps, it is 128 Hz."]
    assert field(updates, "ratio", "ratio") == pytest.approx(field(with_fault(), "ratio", "ratio"), rel=0.05)


def test_a_live_clock_stepping_ahead_is_told_from_lost_data():
    for waited_s, cause in ((0, "clock"), (3600, "missing")):
        pipeline = SubjectPipeline("s", Settings(stages="given"))
        updates = []
        for i, packet in enumerate(eeg_packets(noise(20)) + eeg_packets(noise(20), start=START + 3620)):
            updates += [u.to_dict() for u in pipeline.feed(packet, received=5000.0 + i + waited_s * (i >= 20))]
        assert field(updates, "gap", "cause") == [cause]
        assert len([ratio for ratio in field(updates, "ratio", "ratio") if ratio]) == 10


def test_faults_over_lsl(serve):
    service = serve("[lsl]\n")
    name = unique("faulty")
    faults = [word for fault in ("loss", "restart@101") for word in ("--fault", fault)]
    ultradian(
        "replay", "--to", "lsl", "--subject", name, "--species", "mouse", "--duration", 200, "--speed", 0, *faults
    )
    updates = service.finished(name)
    assert (field(updates, "gap", "cause"), nulls(updates), len(of_kind(updates, "ratio"))) == (
        ["missing", "restart"],
        [64, 104],
        50,
    )
