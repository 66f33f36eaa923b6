"""Reviewing and correcting a night in a real browser."""

import re

import numpy as np
import pytest
from playwright.sync_api import expect
from scipy import signal

from tests.support.processes import wait_until
from tests.support.updates import START, noise

CONFIG = (
    '[defaults]\nno_data_after = "1h"\n[limits]\nmin_free_mb = 0\n'
    "[subjects.bed.fractal]\nwindow_s = 7200\nmin_coverage = 0.9\n"
)
RATE_HZ = 100
WRONG_S = 600  # where the epoch starts that the scorer called REM
SCORED_S = 4200
EEG_S = 4800
expect.set_options(timeout=30_000)


def night_messages():
    """Noise, with slow waves of 150 µV in the wrong epoch. It slows towards the end, so that any model must waver."""
    values = noise(EEG_S, RATE_HZ, channels=3) / 4
    t = np.arange(30 * RATE_HZ) / RATE_HZ
    values[WRONG_S * RATE_HZ :][: len(t), 0] += 75 * np.sin(2 * np.pi * t)
    slow = signal.lfilter([1], [1, -0.97], noise(EEG_S - SCORED_S, RATE_HZ, seed=1)[:, 0])
    values[SCORED_S * RATE_HZ :, 0] += slow * np.linspace(0, 0.7, len(slow)) ** 2
    head = {"rate": RATE_HZ, "channels": ["C3", "EOG", "EMG"], "unit": "uV"}
    minutes = np.split(values.round(1), EEG_S // 60)
    return [("bed/eeg", head | {"t": START + 60 * n, "samples": rows.tolist()}) for n, rows in enumerate(minutes)]


def scorer_messages():
    stages = ["W"] * 10 + ["N2"] * (SCORED_S // 30 - 10)
    stages[WRONG_S // 30] = "REM"
    return [("bed/stage", {"t": START + 30 * n, "duration": 30, "stage": stage}) for n, stage in enumerate(stages)]


def click_moment(page, t, last_t):
    chart = page.locator("#panel-hypnogram .u-over")
    chart.click(position={"x": chart.bounding_box()["width"] * t / last_t, "y": 40})


def drawn_share_of_height(page):
    """How much of the EEG's canvas the trace spans, from its dark pixels."""
    return page.locator(".trace.eeg canvas").evaluate(
        """canvas => {
          const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
          const rows = [];
          for (let i = 0; i < data.length; i += 4) {
            if (data[i + 3] > 100 && data[i] < 60) rows.push(Math.floor(i / 4 / canvas.width));
          }
          return (rows.at(-1) - rows[0]) / canvas.height;
        }"""
    )


def test_a_night_is_scored_by_hand_reviewed_and_corrected(broker, serve, page):
    service = serve(broker.config + CONFIG)
    eeg = night_messages()
    broker.publish([*scorer_messages(), *eeg[: SCORED_S // 60]])
    wait_until(lambda: service.updates("bed", kind="ratio")[-1:] and last_t(service) == SCORED_S, "the night")
    page.goto(service.url)
    correct_an_old_epoch_and_undo(service, page)

    broker.publish(eeg[SCORED_S // 60 : -2])  # the scorer has fallen silent, and the model takes over
    wait_until(lambda: last_t(service) == EEG_S - 120, "more of the night")
    score_by_hand_and_see_the_model_go_on(service, page, lambda: broker.publish(eeg[-2:]))

    broker.publish([("bed/end", {})])
    expect(page.locator(".heading").last).to_contain_text("Session ended")
    review_the_ended_session(service, page)
    check_filters_and_labels(page)


def last_t(service):
    return service.subject("bed")["latest"]["ratio"]["t"]


def epoch_at(service, start):
    (epoch,) = service.get("/api/subjects/bed/hypnogram", start=start + 1, end=start + 2)["epochs"]
    return epoch["stage"], epoch["source"]


def correct_an_old_epoch_and_undo(service, page):
    title = page.locator("#viewer h2")
    verdict = page.locator(".verdict")
    rem_latency = page.locator("[data-figure=rem-latency] dd")
    expect(rem_latency).to_have_text("5 min")
    expect(page.locator("[data-figure=tst] dd")).to_have_text("1 h 5 min")
    expect(page.locator("#agreement")).to_contain_text(re.compile(r"over 1[34]\d epochs"))
    expect(page.locator("#panel-power header")).to_contain_text(re.compile("over 2.0 h.*delta.*needs 1.8 h clean"))

    click_moment(page, WRONG_S - 15, SCORED_S)
    expect(title).to_contain_text("23:09:30 to 23:10:00")
    page.keyboard.press("ArrowRight")
    expect(title).to_contain_text("23:10:00 to 23:10:30")
    expect(verdict).to_have_text("REM, from the scorer")
    expect(page.locator("#viewer")).to_have_attribute("aria-busy", "false")
    for role in ("eog", "eeg", "emg"):
        expect(page.locator(f".trace.{role}")).to_have_attribute("data-points", str(30 * RATE_HZ))
    expect(page.locator(".trace.eeg .scale")).to_have_text("±100 µV")
    assert 0.75 < drawn_share_of_height(page) < 0.92  # 150 µV and a little noise, in 200
    page.keyboard.press("-")
    page.keyboard.press("-")
    expect(page.locator(".trace.eeg .scale")).to_have_text("±200 µV")
    assert 0.37 < drawn_share_of_height(page) < 0.46

    page.keyboard.type("3w")  # quicker than the answers come: each key still gets its own epoch
    expect(page.locator("#statistics .stage-times")).to_contain_text(re.compile("Wake 5.5 min.*N3 0.5 min.*REM 0 min"))
    expect(rem_latency).to_have_text("–")
    assert [epoch_at(service, WRONG_S + s) for s in (0, 30)] == [("N3", "correction"), ("W", "correction")]
    page.keyboard.press("z")
    expect(title).to_contain_text("23:10:30 to")
    page.keyboard.press("ArrowLeft")
    expect(verdict).to_have_text("N3, corrected (was REM)")
    page.keyboard.type("1z")  # back to the correction before, and not to the scorer's stage
    expect(page.locator("#viewer .message")).to_contain_text("Undone: 23:10:00 is N3 again")
    page.get_by_role("button", name="Undo").click()
    expect(verdict).to_have_text("REM, from the scorer")
    expect(rem_latency).to_have_text("5 min")
    assert [epoch_at(service, WRONG_S + s) for s in (0, 30)] == [("REM", "given"), ("N2", "given")]


def score_by_hand_and_see_the_model_go_on(service, page, send_more):
    page.get_by_role("button", name="Score", exact=True).click()
    expect(page.locator("#viewer h2")).to_contain_text("00:17:30 to 00:18:00")
    page.keyboard.press("r")
    expect(page.locator(".verdict")).to_contain_text("REM, corrected")
    expect(page.locator("#panel-hypnogram .readout")).to_contain_text("REM, corrected")
    send_more()
    expect(page.locator("#viewer h2")).to_contain_text("00:19:30 to 00:20:00")
    expect(page.locator("#panel-hypnogram .readout")).to_contain_text("from the model")
    assert epoch_at(service, EEG_S - 150) == ("REM", "correction")
    assert epoch_at(service, EEG_S - 90)[1] == "model"


def review_the_ended_session(service, page):
    page.reload()
    epochs = service.get("/api/subjects/bed/hypnogram")["epochs"]
    unsure = next(epoch for epoch in epochs if epoch["source"] == "model" and (epoch["confidence"] or 1) < 0.9)
    page.get_by_label("Unsure means").select_option("0.9")
    page.get_by_role("button", name="Next unsure epoch").click()
    minute, second = divmod(round(unsure["start"]) - 3600, 60)
    expect(page.locator("#viewer h2")).to_contain_text(f"00:{minute:02}:{second:02} to")
    expect(page.locator(".probability")).to_have_count(5)

    click_moment(page, 135, EEG_S)
    expect(page.locator("#viewer h2")).to_contain_text("23:02:00 to")
    page.get_by_role("textbox", name="Note").fill("warm room")  # its w and r are not stages
    page.get_by_role("textbox", name="Note").press("w")
    page.keyboard.press("Enter")
    expect(page.locator("#notes")).to_contain_text("23:02 warm roomw")
    assert epoch_at(service, 120) == ("W", "given")
    latency = page.locator("[data-figure=latency] dd")
    page.get_by_role("button", name="Mark lights off").click()
    expect(latency).to_have_text("3 min")
    page.get_by_role("button", name="Remove lights off").click()
    expect(latency).to_have_text("5 min")

    page.set_viewport_size({"width": 375, "height": 667})
    page.goto(f"{service.url}/#/subject/bed")
    page.reload()
    expect(page.locator("#statistics")).to_be_in_viewport(ratio=1)
    expect(page.locator("#panel-hypnogram canvas")).to_be_in_viewport(ratio=1)
    assert page.evaluate("document.documentElement.scrollWidth") <= 375


def check_filters_and_labels(page):
    """The display filters are SciPy's, away from the ends, and a label is never cut within a word."""
    values = noise(40, 256)[:, 0] + 500
    got = page.evaluate(
        """async values => {
          const { filtered } = await import("./static/epoch/filters.js");
          return [...filtered(values, 256, { highpass: 0.3, lowpass: 35 })];
        }""",
        [*values.tolist(), None, 1.0],
    )
    sections = [signal.butter(2, hz, kind, fs=256, output="sos") for hz, kind in ((0.3, "high"), (35, "low"))]
    middle = slice(10 * 256, 30 * 256)
    assert got[middle] == pytest.approx(signal.sosfiltfilt(np.vstack(sections), values)[middle], abs=1e-3)
    assert np.isnan(got[-2])
    labels = page.evaluate(
        """async () => {
          const { wordsThatFit } = await import("./static/common/canvas.js");
          const ruler = { measureText: (text) => ({ width: text.length }) };
          return [5, 20, 40].map((width) => wordsThatFit(ruler, "electrode reattached by nurse", width));
        }"""
    )
    assert labels == ["…", "electrode …", "electrode reattached by nurse"]
