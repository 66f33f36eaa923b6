"""A cohort of EEG nights in one process, on local processes and on Dask.

python -m benchmarks.cohort NIGHT.edf [NIGHTS]
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.support.cluster import Dask
from tests.support.processes import COMMAND


def main(night: Path, nights: int, folder: Path) -> None:
    (folder / "cohort.csv").write_text("subject,eeg\n" + "".join(f"p{n},{night}\n" for n in range(nights)))
    cores = os.cpu_count() or 1
    first = None
    with Dask(folder, cores) as dask:
        ways = {
            "one process": ["--processes", "1"],
            f"{cores} processes": [],
            f"Dask, {cores} workers": ["--scheduler", dask.address],
        }
        for name, flags in ways.items():
            began = time.monotonic()
            out = folder / name
            command = [*COMMAND, "analyze", "--cohort", folder / "cohort.csv", "--out", out, *flags]
            with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as run:
                (nights_s,) = [time.monotonic() - began for line in run.stderr if f"{nights} of {nights}" in line]
            whole_s = time.monotonic() - began
            results = (out / "results.json").read_bytes()
            first = first or (nights_s, whole_s, results)
            print(
                f"{name}: the nights {nights_s:.0f} s (×{first[0] / nights_s:.2f}), "
                f"with the report {whole_s:.0f} s (×{first[1] / whole_s:.2f}), same results: {results == first[2]}",
                flush=True,
            )


if __name__ == "__main__":
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(sys.argv[1]).resolve(), int(sys.argv[2]) if len(sys.argv) > 2 else 24, Path(temporary))
