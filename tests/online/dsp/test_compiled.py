"""Kernels are kept on disk where they can be, and work where they cannot."""

import os
import subprocess
import sys

PROGRAM = """
import resource, sys
from ultradian.online.dsp.compiled import kernel

@kernel
def double(x):
    return 2 * x

@kernel
def quadruple(x):
    return double(double(x))

if "full" in sys.argv:
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
print("result", quadruple(21))
"""


def run_program(folder, disk="free", **variables):
    """Whether Numba `loaded` the kernel, compiled and `saved` it, or left it `unsaved`. Its result must be right."""
    program = folder / "program.py"
    if not program.exists():
        program.write_text(PROGRAM)
    env = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache"), "NUMBA_DEBUG_CACHE": "1"} | variables
    output = subprocess.check_output([sys.executable, program, disk], env=env, text=True, timeout=120)
    assert output.splitlines()[-1] == "result 84"
    for outcome in ("loaded", "saved"):
        if f"data {outcome}" in output:
            return outcome
    return "unsaved"


def test_a_kernel_works_on_a_full_disk_and_is_kept_once_there_is_room(tmp_path):
    outcomes = [run_program(tmp_path, disk) for disk in ("full", "free", "free")]
    assert outcomes == ["unsaved", "saved", "loaded"]


def test_a_kernel_works_where_no_folder_can_be_written(tmp_path):
    """A file stands where each of Numba's folders would be, which stops even the superuser."""
    for name in ("cache", "__pycache__", "home"):
        (tmp_path / name).touch()
    home = str(tmp_path / "home")
    assert run_program(tmp_path, HOME=home, XDG_CACHE_HOME=home) == "unsaved"
