"""What the dashboard tells a person: warnings about a file, alerts about old data, and actions that were refused."""

import re
import resource
import time

import edfio
from playwright.sync_api import expect

from tests.support.processes import wait_until
from tests.support.updates import START, eeg_messages, field, noise

CONFIG = (
    '[defaults]\nno_data_after = "1h"\n[limits]\nmin_free_mb = 0\n'
    '[[alerts]]\nname = "rem"\nwhen = "stage.stage == REM"\nseverity = "warning"\n'
)
COUNT_BEEPS = """
window.beeps = 0;
const start = OscillatorNode.prototype.start;
OscillatorNode.prototype.start = function () { window.beeps++; start.call(this); };
const now = Date.now;
window.skippedMs = 0;
Date.now = () => now() + window.skippedMs;
"""
expect.set_options(timeout=20_000)


def rem(subject, t):
    return (f"{subject}/stage", {"t": t, "duration": 30, "stage": "REM"})


def test_a_download_brings_its_warnings_as_text(broker, serve, page):
    service = serve(broker.config + CONFIG)
    values = noise(60)
    values[1000:1256] = 187_500  # on the rail
    messages = [(topic, body | {"channels": ["<img src=x>Лоб"]}) for topic, body in eeg_messages("bed", values)]
    broker.publish([*messages, ("bed/end", {})])
    service.finished("bed")
    page.goto(service.url)
    expect(page.locator("#panel-spectrogram canvas")).to_be_visible()
    warnings = page.locator("#subject > .warnings")
    with page.expect_download(timeout=90_000):
        page.get_by_label("Download", exact=True).select_option("edf")
    expect(warnings).to_contain_text("<img src=x>Лоб")
    expect(warnings).to_contain_text("bdf", ignore_case=True)
    expect(warnings).not_to_contain_text("Wrote session")
    assert page.locator("main img").count() == 0
    page.get_by_role("button", name="Dismiss").click()
    expect(warnings).to_be_hidden()
    page.get_by_role("textbox", name="File ends").fill("+10s")
    with page.expect_download(timeout=90_000) as download:
        page.get_by_label("Download", exact=True).select_option("bdf")
    assert download.value.suggested_filename == "bed-20260105T230000.bdf"
    assert abs(edfio.read_bdf(download.value.path()).signals[0].data - values[:1280, 0]).max() < 0.05


def test_an_alert_about_old_data_is_marked_and_does_not_beep(broker, serve_here, page):
    service = serve_here(broker.config + CONFIG)
    broker.publish([rem("replayed", START)])
    page.add_init_script(COUNT_BEEPS)
    page.goto(service.url)
    expect(page.locator(".alert")).to_contain_text("about old data")
    expect(page.locator(".tile")).to_contain_text("rem (old data)")
    page.get_by_text("Alert history").click()
    expect(page.locator("#history li")).to_contain_text("about old data")
    page.get_by_role("button", name="Sound off").click()
    wait_until(lambda: page.evaluate("window.beeps") == 1, "the beep that shows that sound is on")
    page.evaluate("window.skippedMs = 60000")  # past the pause between beeps
    broker.publish([rem("replayed too", START)])
    expect(page.locator(".alert")).to_have_count(2)
    assert page.evaluate("window.beeps") == 1
    expect(page).to_have_title("Ultradian")

    broker.publish([rem("live", time.time() - 30)])
    expect(page).to_have_title("(1) Ultradian")
    expect(page.locator(".alert").first).not_to_contain_text("old data")
    assert page.evaluate("window.beeps") > 1


def test_an_action_that_cannot_be_stored_says_why_and_keeps_the_note(broker, serve, page):
    service = serve(broker.config + CONFIG)
    broker.publish([rem("bed", START), *eeg_messages("bed", noise(100))])
    wait_until(lambda: 100 in field(service.updates("bed"), "ratio", "t") and service.get("/api/alerts"), "the data")
    page.clock.install()
    page.goto(service.url)
    note = page.get_by_role("textbox", name="Note")
    note.fill("lights off")
    page.get_by_role("button", name="Score", exact=True).click()
    expect(page.locator(".trace.eeg")).to_have_attribute("data-points", "3840")
    alert = page.locator(".alert", has=page.get_by_role("link", name="bed"))

    def end_session():
        page.get_by_role("button", name="End session").click()
        page.get_by_role("button", name="End it").click()

    actions = [
        (".notes", page.get_by_role("button", name="Add note").click),
        ("#viewer", page.get_by_role("button", name="N2 (2)").click),
        ("#subject > .row", end_session),
        ("#alerts", alert.get_by_role("button", name="Acknowledge").click),
        ("#alerts", lambda: alert.get_by_label("Silence for").select_option("900")),
    ]
    resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (20_000, resource.RLIM_INFINITY))
    for section, act in actions:
        with page.expect_response(lambda response: response.request.method == "POST") as answer:
            act()
        assert answer.value.status == 503
        expect(page.locator(f"{section} .error:visible")).to_contain_text(answer.value.json()["detail"])
    page.clock.fast_forward(21_000)
    expect(page.locator(".error:visible")).to_have_count(0)
    expect(note).to_have_value("lights off")
    expect(alert.get_by_label("Silence for")).to_have_value("")
    page.errors[:] = [error for error in page.errors if "503" not in error]

    resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    wait_until(lambda: service.health() == 200, "room on the disk")
    note.press("Enter")
    expect(page.locator("#notes li")).to_have_count(1)
    expect(note).to_have_value("")


def test_an_info_alert_is_calm_and_an_old_stage_and_a_doubtful_signal_say_so(broker, serve_here, page):
    service = serve_here(broker.config + CONFIG.replace("warning", "info") + '[subjects.bed]\nstages = "given"\n')
    start = time.time() - 600
    no_unit = [
        (topic, body | {"unit": None}) for topic, body in eeg_messages("bed", noise(600), size=7680, start=start)
    ]
    broker.publish([rem("bed", start), *no_unit, rem("bed 2", start + 570)])
    page.goto(service.url)
    calm = page.locator(".tile", has_text="bed 2")
    expect(calm).to_contain_text("● rem")
    expect(calm).to_have_css("box-shadow", "none")
    expect(page.locator(".tile.old")).to_contain_text(re.compile("bed.*REM.*10 min ago"))
    page.locator(".tile.old").click()
    expect(page.locator("#present-stage")).to_have_text("No stage for the last 10 min")
    (message,) = filter(None, field(service.updates("bed"), "quality", "message"))
    expect(page.locator("#notices")).to_contain_text(message)
