"""What the dashboard tells a person: warnings about a file, alerts about old data, and actions that were refused."""

import edfio
from playwright.sync_api import expect

from tests.support.updates import eeg_messages, noise

CONFIG = (
    '[defaults]\nno_data_after = "1h"\n[limits]\nmin_free_mb = 0\n'
    '[[alerts]]\nname = "rem"\nwhen = "stage.stage == REM"\nseverity = "warning"\n'
)
expect.set_options(timeout=20_000)


def test_a_download_brings_its_warnings_as_text(broker, serve, page):
    service = serve(broker.config + CONFIG)
    values = noise(60)
    values[1000:1256] = 187_500  # on the rail
    messages = [(topic, body | {"channels": ["<img src=x>Лоб"]}) for topic, body in eeg_messages("bed", values)]
    broker.publish([*messages, ("bed/end", {})])
    service.finished("bed")
    page.goto(service.url)
    expect(page.locator("#panel-ratio canvas")).to_be_visible()
    warnings = page.locator(".warnings")
    with page.expect_download(timeout=90_000):
        page.get_by_label("Download").select_option("edf")
    expect(warnings).to_contain_text("<img src=x>Лоб")
    expect(warnings).to_contain_text("bdf", ignore_case=True)
    expect(warnings).not_to_contain_text("Wrote session")
    assert page.locator("main img").count() == 0
    page.get_by_role("button", name="Dismiss").click()
    expect(warnings).to_be_hidden()
    with page.expect_download(timeout=90_000) as download:
        page.get_by_label("Download").select_option("bdf")
    assert download.value.suggested_filename == "bed-20260105T230000.bdf"
    assert abs(edfio.read_bdf(download.value.path()).signals[0].data - values[:, 0]).max() < 0.05
