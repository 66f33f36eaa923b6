#!/usr/bin/env python3
"""Runs Ultradian from a checkout, after setting up `.venv` if it is missing or out of date.

python3 manage.py demo --open   any `ultradian` command
python3 manage.py test          the tests; further arguments go to pytest
python3 manage.py lint          ruff, mypy and import-linter
"""

import hashlib
import os
import platform
import signal
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
BIN = VENV / ("Scripts" if os.name == "nt" else "bin")
COMPILE_KERNELS = "from ultradian.online.pipeline.warm_up import warm_up; warm_up()"
LINTERS = (["ruff", "check", "."], ["ruff", "format", "--check", "."], ["mypy"], ["lint-imports"])


def set_up(extra: str) -> None:
    """Install Ultradian with this extra into `.venv`, unless this Python did so since pyproject.toml last changed."""
    stamp = VENV / f"installed-{extra}"
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + sys.version.encode()).hexdigest()
    if stamp.exists() and stamp.read_text(encoding="utf-8") == wanted:
        return
    print(f"Setting up {VENV}. This takes a minute or two, once.", file=sys.stderr)
    made_by = VENV / "pyvenv.cfg"
    is_ours = made_by.exists() and f"version = {platform.python_version()}" in made_by.read_text(encoding="utf-8")
    venv.create(VENV, clear=not is_ours, with_pip=True, symlinks=os.name != "nt")
    status = subprocess.call([BIN / "python", "-m", "pip", "install", "--quiet", "-e", f".[{extra}]"], cwd=ROOT)
    if status:
        sys.exit(status)
    subprocess.call([BIN / "python", "-c", COMPILE_KERNELS])
    stamp.write_text(wanted, encoding="utf-8")


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 15):
        sys.exit(f"Ultradian needs Python 3.15 or later, and this is {platform.python_version()}.")
    if not arguments:
        sys.exit(__doc__)
    set_up("dev" if arguments[0] in ("test", "lint") else "all")
    if arguments[0] == "test":
        # The tests start hundreds of processes, which would each compile the package if bytecode is not being saved.
        subprocess.call([BIN / "python", "-m", "compileall", "-q", "ultradian"], cwd=ROOT)
        return subprocess.call([BIN / "python", "-m", "pytest", "-n", "3", *arguments[1:]], cwd=ROOT)
    if arguments[0] == "lint":
        return max(subprocess.call([BIN / name, *rest], cwd=ROOT) for name, *rest in LINTERS)
    command = [str(BIN / "ultradian"), *arguments]
    if os.name != "nt":
        os.execv(command[0], command)  # so that signals reach the monitor itself
    for stop_key in (signal.SIGINT, signal.SIGBREAK):
        signal.signal(stop_key, lambda *_: None)  # the monitor gets the key too, and needs time to stop
    return subprocess.call(command)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
