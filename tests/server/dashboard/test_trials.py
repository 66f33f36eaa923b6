"""Trials, disarming and a blind experiment in a real browser."""

from playwright.sync_api import expect

from tests.server.triggers.conftest import Lab, serial, trigger
from tests.support.rig import Device

expect.set_options(timeout=30_000)


def test_trials_are_drawn_a_blind_arm_is_hidden_and_outputs_can_be_disarmed(page, tmp_path):
    with Device(tmp_path / "tty") as device:
        options = f"sham = 0.5\nmax_delay = 600\noutput = {serial(device)}"
        blind = trigger(f"sham = 0.5\nblind = true\nmax_delay = 600\noutput = {serial(device, 'A', 'a')}", "<b>cue")
        service = Lab(tmp_path / "service", "no_data_after = 600\n" + trigger(options) + blind).start()
        try:
            for trial in range(4):
                service.score("cage1", "NNNR")
                service.records("cage1", 4 * trial + 2)
            page.goto(service.url)
            known, hidden = (page.locator("#trials .panel", has_text=name) for name in ("Trigger rem", "<b>cue"))
            expect(known).to_contain_text("4 trials here: 2 stimulus, 2 sham, 0 not delivered.")
            expect(hidden).to_contain_text("4 trials here: arms hidden, 0 not delivered.")
            expect(hidden.locator(".readout")).to_contain_text("Trial 4: began")
            trials = service.get("/api/subjects/cage1/trials")["trials"]
            assert {trial["arm"] for trial in trials if trial["name"] == "<b>cue"} == {None}

            page.get_by_role("button", name="Disarm", exact=True).click()
            expect(known.locator(".readout")).to_contain_text("(disarmed)")
            expect(page.locator(".tile")).to_contain_text("Disarmed")
            service.score("cage1", "NNRRN")
            expect(known.locator(".readout")).to_contain_text("not delivered (disarmed)")
            page.get_by_role("button", name="Disarm all").click()
            expect(page.locator("header.top")).to_contain_text("All outputs are disarmed")
            page.get_by_role("button", name="Arm", exact=True).click()
            page.locator("dialog").get_by_role("button", name="Arm").click()
            expect(page.get_by_role("button", name="Disarm", exact=True)).to_be_visible()
            expect(page.locator(".tile")).to_contain_text("Disarmed")  # by the switch for all
            page.goto("about:blank")
        finally:
            service.stop()
