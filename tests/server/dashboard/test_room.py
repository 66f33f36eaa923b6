"""The room view, and looking after subjects, in a real browser."""

import re
import time
import zipfile

from playwright.sync_api import expect

from tests.support.processes import wait_until
from tests.support.updates import START

MARKUP = "<img src=x>"
CONFIG = '[limits]\nmin_free_mb = 0\n[defaults]\nspecies = "mouse"\nlights = "07:00-23:30"\nno_data_after = "1h"\n'
GROUPS = {"m10": "control", "m2": "control", "m3": MARKUP, "empty cage": MARKUP}
QUIET_S = 5  # a subject that has sent data more lately cannot be archived or deleted
expect.set_options(timeout=30_000)


def configuration(broker, groups):
    return broker.config + CONFIG + "".join(f'[subjects."{name}"]\ngroup = "{groups[name]}"\n' for name in groups)


def hour_of(name, start=START):
    """20 min each of wake, NREM and REM."""
    stages = enumerate(["W", "NREM", "REM"])
    return [(f"{name}/stage", {"t": start + 1200 * n, "duration": 1200, "stage": stage}) for n, stage in stages]


def scored_until(service, name):
    subject = service.subject(name)
    return "stage" in subject["latest"] and subject["session"]["start"] + subject["latest"]["stage"]["t"]


def test_a_room_is_drawn_downloaded_and_looked_after(broker, serve_here, page):
    service = serve_here(configuration(broker, GROUPS))
    broker.publish([*hour_of("m2", START - 86400), *hour_of("m2"), *hour_of("m10"), *hour_of("m3")])
    for name in ("m2", "m10", "m3"):
        wait_until(lambda name=name: scored_until(service, name) == START + 3600, "the stages")
    quiet_at = time.monotonic() + QUIET_S
    check_the_rows(service)

    page.clock.install()
    page.goto(service.url)
    waiting = page.locator(".tile", has_text="empty cage")
    expect(waiting).to_contain_text("Waiting")
    assert waiting.locator(".warn:visible").count() == 0
    page.get_by_role("link", name="Room").click()
    expect(page.locator(".group h2")).to_have_text([f"{MARKUP} · 2 subjects", "control · 2 subjects"])
    expect(page.locator(".strip a")).to_have_text(["empty cage", "m3", "m2", "m10"])
    expect(page.get_by_role("button", name="1 h", exact=True)).to_have_attribute("aria-pressed", "true")
    page.get_by_role("button", name="1 day").click()
    expect(page.locator("#room .panels")).not_to_have_attribute("aria-busy", "true")
    expect(page.locator(".strip[data-stages='W NREM REM']")).to_have_count(3)
    assert page.locator("main img").count() == 0

    broker.publish([("m3/stage", {"t": START + 3600, "duration": 60, "stage": "unscored"})])
    expect(page.locator(".strip", has_text="m3")).to_contain_text("Unscored")
    wait_until(lambda: scored_until(service, "m3") == START + 3660, "another minute")
    with page.expect_request("**/api/room?*") as asked:
        page.clock.fast_forward("03:00")
    assert float(re.search(r"start=([\d.]+)", asked.value.url)[1]) >= START + 3600  # only what is new
    expect(page.locator(".strip[data-stages='W NREM REM unscored']")).to_have_count(1)

    page.get_by_label("Group", exact=True).select_option("control")
    expect(page.locator(".strip a")).to_have_text(["m2", "m10"])
    with page.expect_download(timeout=120_000) as download:
        page.get_by_label("Download all").select_option("csv")
    with zipfile.ZipFile(download.value.path()) as files:
        hourly = next(name for name in files.namelist() if "hourly" in name and "long" in name)
        assert set(re.findall(r"\bm\d+\b", files.read(hourly).decode())) == {"m2", "m10"}

    page.get_by_role("button", name="1 h", exact=True).click()
    strip = page.get_by_role("img", name="Hypnogram of m2")
    strip.click(position={"x": strip.bounding_box()["width"] * 0.75, "y": 10})
    expect(page.locator("#viewer h2")).to_contain_text(re.compile("5 Jan, 23:4[45]"))
    expect(page.locator(".verdict")).to_contain_text("REM")

    time.sleep(max(0, quiet_at - time.monotonic()))
    delete_the_subject_on_view(service, page)
    page.get_by_role("link", name="Room").click()
    archive_and_bring_back(page)
    reload_with_a_new_cage(broker, service, page)


def check_the_rows(service):
    """Through two sessions, with a correction to the one that has ended. A sampled row has the same shape."""
    first = service.get("/api/subjects/m2/sessions")[0]["id"]
    correction = {"start": 40, "end": 48, "stage": "REM", "session": first}
    service.http.post("/api/subjects/m2/corrections", json=correction).raise_for_status()
    stretch = {"subject": "m2", "start": START - 86400, "end": START + 3000}
    (row,) = service.get("/api/room", **stretch)["subjects"]
    assert row["corrections"] == [[START - 86360, START - 86352, "REM"]]
    assert row["dark"] == [[START - 84600, START - 57600], [START + 1800, START + 3000]]
    (exact,) = service.get("/api/room", subject="m2", start=START, end=START + 3000)["subjects"]
    edges = [[0, 1200, "W"], [1200, 2400, "NREM"], [2400, 3000, "REM"]]
    assert exact["runs"] == [[START + start, START + end, stage] for start, end, stage in edges]
    assert [stage for _, _, stage in row["runs"]] == ["W", "NREM", "REM"] * 2
    assert abs(row["runs"][4][0] - exact["runs"][1][0]) < 120  # 1000 points in a day are 90 s apart
    assert service.http.get("/api/room", params=stretch | {"start": 0}).status_code == 422


def delete_the_subject_on_view(service, page):
    page.get_by_role("button", name="Delete", exact=True).click()
    typed = page.get_by_label("To confirm, type")
    typed.fill("m")
    typed.press("Enter")
    expect(page.get_by_role("button", name="Delete for ever")).to_be_disabled()
    assert service.subject("m2")["session"]
    typed.fill("m2")
    typed.press("Enter")
    expect(page.get_by_role("dialog")).to_contain_text(re.compile("m2 is deleted.*configuration"))
    page.get_by_role("button", name="Close", exact=True).click()
    expect(page.locator("#subject")).to_contain_text("Nothing has come from this subject yet")
    expect(page.locator("#viewer")).to_have_count(0)
    page.errors[:] = [error for error in page.errors if "404" not in error]  # a poll that crossed the deletion


def archive_and_bring_back(page):
    page.get_by_label("Choose m10").check()
    page.get_by_role("button", name="Archive 1 ticked").click()
    page.get_by_role("dialog").get_by_role("button", name="Archive").click()
    expect(page.locator(".strip a")).to_have_text(["m2"])
    page.get_by_text("Archived (1)").click()
    page.get_by_role("button", name="Bring back m10").click()
    expect(page.locator(".strip a")).to_have_text(["m2", "m10"])


def reload_with_a_new_cage(broker, service, page):
    def reload(config):
        service.configure(config)
        page.get_by_role("button", name="Reload configuration").click()
        page.get_by_role("button", name="Reload", exact=True).click()

    reload(configuration(broker, GROUPS) + "speces = 1\n")
    expect(page.get_by_role("dialog")).to_contain_text(re.compile("not reloaded.*speces"))
    page.keyboard.press("Escape")
    page.errors[:] = [error for error in page.errors if "422" not in error]
    reload(configuration(broker, GROUPS | {"m11": "control"}))
    expect(page.get_by_role("dialog")).to_contain_text("m11")
    expect(page.locator(".strip a")).to_have_text(["m2", "m10", "m11"])
