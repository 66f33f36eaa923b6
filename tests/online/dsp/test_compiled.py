import os
import subprocess
import sys

PROGRAM = """
import resource, sys
from ultradian.online.dsp.compiled import kernel

@kernel
def double(x):
    return 2 * x

if "full" in sys.argv:
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
print(double(21), "loaded" if double.stats.cache_hits else "compiled")
"""


def test_a_kernel_works_on_a_full_disk_and_is_kept_once_there_is_room(tmp_path):
    (program := tmp_path / "program.py").write_text(PROGRAM)
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    said = [
        subprocess.check_output([sys.executable, program, disk], env=env, text=True, timeout=120).strip()
        for disk in ("full", "free", "free")
    ]
    assert said == ["42 compiled", "42 compiled", "42 loaded"]
