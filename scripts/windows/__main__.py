"""python -m scripts.windows FOLDER [CHECK...]: sets up Wine in FOLDER, installs the wheel, and runs the checks."""

import sys
import tempfile
import time
import traceback
from pathlib import Path

from scripts.windows.checks import CHECKS
from scripts.windows.wine import Wine


def main(arguments: list[str]) -> int:
    by_name = {check.__name__: check for check in CHECKS}
    if not arguments or not set(arguments[1:]) <= set(by_name):
        sys.exit(f"{__doc__}\nThe checks are: {', '.join(by_name)}.")
    wine = Wine(Path(arguments[0]))
    wine.set_up()
    failures = 0
    for name in arguments[1:] or by_name:
        began = time.monotonic()
        try:
            with tempfile.TemporaryDirectory(prefix="Сон #1 ", dir=wine.folder) as folder:
                outcome = f"ok: {by_name[name](wine, Path(folder))}"
        except Exception:
            traceback.print_exc()
            outcome = "FAILED"
            failures += 1
        print(f"{name} ({time.monotonic() - began:.0f} s) {outcome}", flush=True)
    return 1 if failures else 0


sys.exit(main(sys.argv[1:]))
