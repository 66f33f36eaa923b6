"""How long a subject's page takes to draw a week: python -m benchmarks.page_load FOLDER, after long_run.py"""

import sys
import time
from pathlib import Path

from playwright.sync_api import sync_playwright

from tests.support.processes import ServiceProcess, installed

service = ServiceProcess(Path(sys.argv[1]) / "service")
service.data = Path(sys.argv[1]) / "week"
service.start()
try:
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=installed("chromium")).new_page()
        began = time.monotonic()
        page.goto(f"{service.url}/#/subject/bed")
        page.wait_for_selector("#panel-power canvas")
        opened = time.monotonic()
        page.get_by_role("button", name="1 week").click()
        page.wait_for_selector("button:text('1 week')[aria-pressed='true']")
        print(f"opened in {opened - began:.2f} s, and the whole week in {time.monotonic() - opened:.2f} s more")
finally:
    service.stop()
