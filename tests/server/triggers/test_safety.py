"""When an output goes on, and all that makes it go off or keeps it off. The port is a real pseudo-terminal."""

import time
from datetime import datetime

import numpy as np

from tests.server.triggers.conftest import QUIET, serial, trigger
from tests.support.processes import wait_until
from tests.support.rig import Device, Scorer
from tests.support.updates import noise
from ultradian.online.rules.protocol import Protocol
from ultradian.server.journal.records import JournalError
from ultradian.stream.delivery import Delivery
from ultradian.stream.packets import End, Layout, Samples

ON = (1, "on", "condition")


def test_only_the_stimulus_arm_is_driven_and_the_record_has_the_bytes_time(lab, device):
    service = lab(trigger(f"sham = 0.5\nseed = 7\noutput = {serial(device)}"))
    device.hears("0")  # at the start, before any subject
    for trial in range(4):
        service.score("a", "NR")
        service.records("a", 2 * trial + 1)
    service.score("a", "W")
    assert service.records("a", 8) == [(n, state, "condition") for n in (1, 2, 3, 4) for state in ("on", "off")]
    device.hears("01010")
    records = service.updates("a", kind="trigger_output")
    protocol = Protocol(name="rem", when="stage.stage == REM", sham=0.5, seed=7)
    assert [u["driven"] for u in records] == [protocol.arm("a", u["trial"]) == "stimulus" for u in records]
    begun = service.get("/api/subjects/a/sessions")[0]["start"]
    for record, (heard_at, _) in zip([u for u in records if u["driven"]], device.heard[1:], strict=True):
        written_at = datetime.fromisoformat(record["wall_time"]).timestamp()
        assert 0 <= heard_at - written_at < 1
        assert abs(begun + record["start"] + record["elapsed_s"] - written_at) < 1e-4


def test_data_that_are_not_fresh_drive_nothing_and_the_operator_is_told(lab, device):
    service = lab(trigger(f"max_delay = 5\noutput = {serial(device)}"))
    service.scorers = {"replay": Scorer(86400), "backlog": Scorer(6), "ahead": Scorer(-3600)}
    for name, reason in (("replay", "old_data"), ("backlog", "old_data"), ("ahead", "clock_ahead")):
        service.score(name, "R")
        assert service.records(name, 1) == [(1, "withheld", reason)]
    assert "over 90 min old" in service.problems()[0]
    wait_until(lambda: len(service.alerts("trigger-late")) == 2, "the alerts")
    # Stamps that run ahead do not make up for a wait in the service.
    service.service.engine.deliver(Delivery("waited", *Scorer(-5)("R")), received=time.time() - 6)
    assert service.records("waited", 1) == [(1, "withheld", "old_data")]
    burst = Scorer()("RN")
    service.service.engine.submit(lambda _: service.deliver("burst", burst))
    assert service.records("burst", 1) == [(1, "withheld", "already_over")]
    device.hears("0")
    service.score("backlog", "N" * 40 + "R")
    device.hears("01")
    wait_until(lambda: len(service.alerts("trigger-late")) == 2, "its alert to resolve")


def test_it_goes_off_by_the_wall_clock_even_while_the_engine_hangs(lab, device):
    brief = trigger(f"max_duration = 0.4\noutput = {serial(device, 'A', 'a')}", "brief")
    service = lab("no_data_after = 2\n" + brief + trigger(f"output = {serial(device, 'B', 'b')}"))
    sent_at = time.time()
    service.score("a", "R")
    service.service.engine.submit(lambda _: device.hears("abABab")).result(30)
    times = {letter: at for at, letter in device.heard}
    assert times["a"] - sent_at > 0.39
    assert times["b"] - sent_at > 2.99  # the next epoch was due after 1 s
    assert service.records("a", 4)[2:] == [(1, "off", "max_duration"), (1, "off", "signal_loss")]


def test_it_stays_on_while_data_come_and_goes_off_when_they_stop(lab, device):
    service = lab("no_data_after = 1\n" + trigger(f"output = {serial(device)}"))
    for _ in range(6):
        service.score("a", "R")
        time.sleep(0.5)
    assert device.text == "01"
    assert service.records("a", 2) == [ON, (1, "off", "signal_loss")]
    device.hears("010")


def test_a_bad_lead_ends_a_trial_and_withholds_the_next_but_a_bad_second_channel_does_not(lab, device):
    service = lab(trigger(f"output = {serial(device)}"))
    layout = Layout(128.0, ("C3", "C4"), ("uV", "uV"))
    start = time.time() - 4

    def window(number, lead):
        service.deliver("a", [Samples("eeg", start + 4 * number, layout, np.column_stack([lead, np.zeros(512)]))])
        service.settle()

    window(0, noise(4)[:, 0])
    service.score("a", "R")
    device.hears("01")
    window(1, np.zeros(512))
    device.hears("010")
    service.score("a", "NR")
    window(2, noise(4)[:, 0])
    service.score("a", "NR")
    assert service.records("a", 4) == [ON, (1, "off", "bad_lead"), (2, "withheld", "bad_lead"), (3, "on", "condition")]


def test_it_goes_off_at_a_sessions_end_a_reload_and_a_stop(lab, device):
    service = lab(trigger(f"output = {serial(device)}"))
    service.score("a", "R")
    device.hears("01")
    first = service.subject("a")["session"]["id"]
    next_session = [End(), *service.scorers["a"]("N")]
    service.service.engine.submit(lambda _: service.deliver("a", next_session))
    device.hears("010")
    service.score("a", "R")
    device.hears("0101")
    service.reload(QUIET + trigger(f"output = {serial(device, 'X', 'x')}")).raise_for_status()
    device.hears("01010x")
    service.score("a", "RNR")
    device.hears("01010xX")
    service.stop()
    device.hears("01010xXxx")
    service.start().score("a", "R")  # the trial goes on in the data, and is not delivered again
    device.hears("01010xXxxx")
    assert service.records("a", 6)[1::2] == [
        (1, "off", "session_end"),
        (2, "off", "reconfigured"),
        (3, "off", "shutdown"),
    ]
    assert [u["session"] == first for u in service.updates("a", kind="trigger_output")] == [True] * 2 + [False] * 4
    assert service.get("/api/subjects/a/trials", session=first)["trials"][0]["reason"] == "session_end"


def test_a_blocked_or_unplugged_port_raises_an_alert_and_holds_up_no_other(lab, device, tmp_path):
    with Device(tmp_path / "other") as other:
        service = lab(trigger(f"outputs = {{ a = {serial(device)}, b = {serial(other)} }}"))
        device.hears("0")
        device.block()
        service.score("a", "R")
        service.score("b", "R")
        other.hears("01")
        service.score("a", "NR")
        assert service.records("a", 2) == [(1, "unknown", "output_failed"), (2, "withheld", "output_failed")]
        other.unplug()
        assert service.records("b", 2) == [ON, (1, "off", "output_failed")]
        wait_until(lambda: len(service.alerts("output-failed")) == 2, "an alert for each")
        assert "takes no more bytes" in service.alerts("output-failed")[0]
        device.block(False)
        other.plug_in()
        device.hears("00")  # and not the trials that it missed
        other.hears("010")
        wait_until(lambda: not service.alerts("output-failed"), "the alerts to resolve")
        service.score("a", "NR")
        device.hears("001")


def test_a_trial_that_cannot_be_stored_is_not_delivered_but_disarming_works(lab, device, monkeypatch):
    service = lab(trigger(f"outputs = {{ a = {serial(device, 'A', 'a')}, b = {serial(device, 'B', 'b')} }}"))
    service.score("a", "R")
    device.hears("abA")

    def refuse(_batch):
        raise JournalError("cannot write the journal: the disk is full")

    for way_to_write in ("write_ahead", "commit"):
        monkeypatch.setattr(service.service.engine.journal, way_to_write, refuse)
    service.score("b", "R")
    assert service.records("b", 1) == [(1, "withheld", "not_stored")]
    answer = service.http.post("/api/triggers/disarm")
    assert answer.status_code == 503
    assert "A restart would arm them" in answer.text
    device.hears("abAa")


def test_subjects_and_a_yoked_animal_share_a_port_and_each_can_be_disarmed_for_good(lab, device):
    yoked = f'yoked.a = {{ subject = "y", serial = "{device.path}", on = "Y", off = "y" }}'
    service = lab(trigger(f"outputs = {{ a = {serial(device, 'A', 'a')}, b = {serial(device, 'B', 'b')} }}\n{yoked}"))
    service.score("a", "R")
    service.score("b", "R")
    device.hears("aybAYB")
    service.switch("disarm", "y")
    device.hears("aybAYBy")
    service.switch("disarm", "b")
    device.hears("aybAYByb")
    service.switch("disarm")
    device.hears("aybAYByba")
    assert service.http.post("/api/triggers/arm", json={"subjekt": "b"}).status_code == 422
    assert service.http.post("/api/triggers/disarm", json={"subject": "nobody"}).status_code == 404
    service.stop()
    service.start()
    device.hears("aybAYByba" + "ayb" * 2)
    device.heard.clear()
    service.scorers["a"]("N" * 30)
    service.scorers["b"]("N" * 30)
    service.score("a", "NNNNR")
    service.switch("arm")
    service.score("a", "NR")
    service.score("b", "NNNNR")
    disarmed = [ON, (1, "off", "disarmed"), (2, "withheld", "disarmed")]
    assert service.records("a", 4) == [*disarmed, (3, "on", "condition")]
    assert service.records("a", 4, yoked="y") == [*disarmed, (3, "withheld", "disarmed")]
    assert service.records("b", 3) == disarmed
    device.hears("A")
    assert not service.alerts("output-shared")


def test_two_subjects_on_one_pin_are_reported(lab, device):
    service = lab(trigger(f"output = {serial(device)}"))
    service.score("a", "RN")
    service.score("b", "R")
    wait_until(lambda: service.alerts("output-shared"), "the alert")


def test_any_name_can_be_sent_on_a_serial_port(lab, device):
    service = lab(trigger(f"output = {serial(device, '+{subject}', '-{subject}')}"))
    service.score("мышь", "R")
    device.hears("-мышь+мышь".encode().decode("latin-1"))
