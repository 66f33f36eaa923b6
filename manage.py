#!/usr/bin/env python3
"""Runs Ultradian from a checkout, after setting up `.venv` if it is missing or out of date.

python3 manage.py demo --open   any `ultradian` command
python3 manage.py test          the tests; further arguments go to pytest
python3 manage.py lint          ruff, mypy and import-linter
python3 manage.py set-up        only install what those two need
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


def compile_kernels() -> None:
    subprocess.call([BIN / "python", "-c", COMPILE_KERNELS], cwd=ROOT)


def set_up(extra: str, compiles: bool) -> None:
    """Install Ultradian with this extra into `.venv`, unless this Python did so since pyproject.toml last changed.

    Without `compiles`, bytecode and kernels are left to their first use.
    """
    stamp = VENV / f"installed-{extra}"
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + sys.version.encode()).hexdigest()
    if stamp.exists() and stamp.read_text(encoding="utf-8") == wanted:
        return
    print(f"Setting up {VENV}. This takes a minute or two, once.", file=sys.stderr)
    made_by = VENV / "pyvenv.cfg"
    is_ours = made_by.exists() and f"version = {platform.python_version()}" in made_by.read_text(encoding="utf-8")
    venv.create(VENV, clear=not is_ours, with_pip=True, symlinks=os.name != "nt")
    flags = ["--quiet", "--compile" if compiles else "--no-compile"]
    status = subprocess.call([BIN / "python", "-m", "pip", "install", *flags, "-e", f".[{extra}]"], cwd=ROOT)
    if status:
        sys.exit(status)
    if compiles:
        compile_kernels()
    stamp.write_text(wanted, encoding="utf-8")


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 15):
        sys.exit(f"Ultradian needs Python 3.15 or later, and this is {platform.python_version()}.")
    if not arguments:
        sys.exit(__doc__)
    # Bytecode stays inside the checkout. Unless it is saved, each of the tests' many processes compiles it again.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    is_development = arguments[0] in ("test", "lint", "set-up")
    set_up("dev" if is_development else "all", compiles=not is_development)
    if arguments[0] == "set-up":
        return 0
    if arguments[0] == "test":
        compile_kernels()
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
