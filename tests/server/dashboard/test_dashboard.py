"""The dashboard in a real browser. A console error fails the test."""

import functools
import re
import threading
import time
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from playwright.sync_api import expect

from tests.support.processes import wait_until
from tests.support.updates import START, eeg_messages, field, noise

CONFIG = (
    '[defaults]\nno_data_after = "1h"\n[limits]\nmin_free_mb = 0\n'
    '[[alerts]]\nname = "rem"\nwhen = "stage.stage == REM"\n'
)
MARKUP = '<img src=x onerror="alert(1)">'
expect.set_options(timeout=20_000)


def stage(subject, name, t=START):
    return (f"{subject}/stage", {"t": t, "duration": 30, "stage": name})


def test_the_overview_puts_an_alert_first_until_it_is_acknowledged(broker, serve_here, page):
    service = serve_here(broker.config + CONFIG)
    just_now = time.time() - 30  # an alert about old data would call nobody
    broker.publish([stage(f"cage{n}", "REM" if n == 150 else "N2", just_now) for n in range(200)])
    page.goto(service.url)
    expect(page.locator(".tile")).to_have_count(200)
    expect(page.locator(".tile").first).to_contain_text(re.compile("cage150.*REM.*rem"))
    expect(page.locator(".tile").nth(1)).to_contain_text(
        re.compile(r"cage0.*N2.*for 30 s.*REM within 10 min.*Signal good.*Data \d")
    )
    expect(page).to_have_title("(1) Ultradian")
    page.get_by_role("button", name="Sound off").click()
    expect(page.get_by_role("button", name="Sound on")).to_be_visible()
    page.get_by_role("button", name="Acknowledge").press("Enter")
    expect(page.locator(".alert")).to_contain_text("acknowledged")
    expect(page.locator(".tile").first).to_contain_text("cage0")
    page.get_by_label("Silence for").select_option("3600")
    expect(page.get_by_role("button", name="End silence")).to_be_visible()
    page.get_by_text("Alert history").click()
    expect(page.locator("#history li")).to_have_count(2)
    page.get_by_label("Find a subject").fill("ge77")
    page.locator(".tile").press("Enter")
    expect(page.locator("#subject h1")).to_have_text("cage77")
    expect(page.locator("#panel-propensity .readout")).to_contain_text("no REM bout yet")


def test_the_subject_page_with_markup_in_its_name_and_notes(broker, serve, page):
    service = serve(broker.config + CONFIG)
    messages = eeg_messages(MARKUP, noise(700))
    broker.publish([*eeg_messages(MARKUP, noise(40), start=START - 86400), *messages[:100], *messages[140:]])
    wait_until(lambda: 700 in field(service.updates(MARKUP), "ratio", "t"), "the data")
    page.goto(service.url)
    expect(page.locator("#subject h1")).to_have_text(MARKUP)
    expect(page.locator("#panel-dfa canvas")).to_have_count(0)
    page.get_by_text("More measures").click()
    for chart in (".trace.eeg", "#panel-spectrogram", "#panel-dfa", "#durations"):
        expect(page.locator(f"{chart}:not([data-points='0']) canvas")).to_be_visible()
    page.get_by_role("textbox", name="Note").fill(f"<script>alert(2)</script>{MARKUP}")
    page.keyboard.press("Enter")
    expect(page.locator("#notes")).to_contain_text(f"<script>alert(2)</script>{MARKUP}")
    assert page.locator("main img, main script").count() == 0

    page.get_by_role("button", name="1 min", exact=True).click()
    expect(page.locator("#panel-ratio")).to_have_attribute("data-points", "17")
    with page.expect_download(timeout=90_000) as download:
        page.get_by_label("Download", exact=True).select_option("edf")
    assert download.value.suggested_filename.endswith("-20260105T230000.edf")
    page.get_by_label("Session", exact=True).select_option("20260104T230000")
    expect(page.locator("#panel-ratio")).to_have_attribute("data-points", "10")
    page.set_viewport_size({"width": 375, "height": 700})
    wait_until(lambda: page.evaluate("document.documentElement.scrollWidth") <= 375, "the page to fit a phone")


def test_a_restart_is_unmistakable_and_the_page_catches_up_without_growing(broker, serve, page):
    service = serve(broker.config + CONFIG + '[subjects.bed]\nstages = "given"\n')
    x = noise(16_000, 64).round(1)
    messages = eeg_messages("bed", x, 64, 64 * 20)
    broker.publish(messages[:2])
    page.goto(service.url)
    page.get_by_text("More measures").click()
    expect(page.locator("#panel-ratio")).to_have_attribute("data-points", "10")
    service.kill()
    expect(page.get_by_role("alert").first).to_contain_text("Connection lost")
    broker.publish(messages[2:4])
    service.start()
    expect(page.locator("#panel-ratio")).to_have_attribute("data-points", "20")
    expect(page.locator("#lost")).to_be_hidden()
    # The browser itself logs each connection that it could not make.
    page.errors[:] = [error for error in page.errors if "ERR_" not in error]
    nodes = page.locator("*").count()
    broker.publish(messages[4:])
    wait_until(lambda: service.subject("bed")["latest"]["ratio"]["t"] == 16_000, "the data", 180)
    wait_until(lambda: 1000 < int(page.locator("#panel-ratio").get_attribute("data-points")) < 3600, "a thinned chart")
    assert page.locator("*").count() < nodes + 150


def test_logging_in_and_out(broker, serve, page):
    service = serve(broker.config + CONFIG, env={"ULTRADIAN_TOKEN": "full", "ULTRADIAN_READ_TOKEN": "read"})
    broker.publish([stage("bed", "REM")])
    page.goto(service.url)
    for token in ("wrong", "read", "full"):
        page.get_by_label("Token").fill(token)
        page.get_by_role("button", name="Log in").click()
        if token == "wrong":
            expect(page.get_by_text("That token is not right.")).to_be_visible()
            page.errors[:] = [error for error in page.errors if "401" not in error]
            continue
        expect(page.locator("#panel-hypnogram canvas")).to_be_visible()
        expect(page.get_by_role("button", name="Acknowledge")).to_have_count(int(token == "full"))
        assert token not in page.url + page.context.cookies()[0]["value"]
        page.get_by_role("button", name="Log out").click()
    expect(page.get_by_label("Token")).to_be_visible()
    page.errors[:] = [error for error in page.errors if "401" not in error]  # a poll that crossed the logging out


def test_the_example_page(broker, serve_here, page):
    handler = functools.partial(SimpleHTTPRequestHandler, directory=Path(__file__).parents[3] / "examples")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as site:
        threading.Thread(target=site.serve_forever, daemon=True).start()
        origin = f"http://127.0.0.1:{site.server_port}"
        service = serve_here(f'[server]\nallowed_origins = ["{origin}"]\n{broker.config}')
        page.goto(f"{origin}/page.html?subject=bed&monitor=127.0.0.1:{service.port}")
        wait_until(lambda: "ultradian_websocket_clients 1" in service.http.get("/metrics").text, "the page")
        broker.publish([stage("bed", "N3")])
        expect(page.locator("h1")).to_have_text("bed: N3")
        site.shutdown()


def test_the_page_may_not_evaluate_text_as_code(serve_here, page):
    """The probe is served as the page's own script, since the browser exempts what Playwright evaluates."""
    probe = "try { window.outcome = eval('1 + 1'); } catch (error) { window.outcome = error.name; }"
    page.route("**/static/app.js", lambda route: route.fulfill(body=probe, content_type="text/javascript"))
    page.goto(serve_here().url)
    assert page.evaluate("window.outcome") == "EvalError"
    page.errors[:] = [error for error in page.errors if "unsafe-eval" not in error]
