"""A cohort of EEG nights in one process, on local processes and on Dask.

python -m benchmarks.cohort NIGHT.edf [NIGHTS] [--no-dask]

The last line is the most that this machine's cores can give: a plain loop, alone and then on all of them at once.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from tests.support.cluster import Dask
from tests.support.processes import COMMAND

LOOP = "import numpy as np\nx = np.ones(4096)\nfor _ in range(100_000): np.fft.rfft(x)"


def ways(folder: Path, cores: int, with_dask: bool) -> Iterator[tuple[str, list[str]]]:
    yield "one process", ["--processes", "1"]
    yield f"{cores} processes", []
    if with_dask:
        with Dask(folder, cores) as dask:
            yield f"Dask, {cores} workers", ["--scheduler", dask.address]


def children_cpu_s() -> float:
    times = os.times()
    return times.children_user + times.children_system


def loops_s(count: int) -> float:
    began = time.monotonic()
    for process in [subprocess.Popen([sys.executable, "-c", LOOP]) for _ in range(count)]:
        process.wait()
    return time.monotonic() - began


def main(night: Path, nights: int, folder: Path, with_dask: bool) -> None:
    (folder / "cohort.csv").write_text("subject,eeg\n" + "".join(f"p{n},{night}\n" for n in range(nights)))
    cores = os.cpu_count() or 1
    first = None
    for name, flags in ways(folder, cores, with_dask):
        began = time.monotonic()
        cpu_before_s = children_cpu_s()
        out = folder / name
        command = [*COMMAND, "analyze", "--cohort", folder / "cohort.csv", "--out", out, *flags]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as run:
            (nights_s,) = [time.monotonic() - began for line in run.stderr if f"{nights} of {nights}" in line]
        whole_s = time.monotonic() - began
        results = [(out / file).read_bytes() for file in ("results.json", "report.html")]
        first = first or (nights_s, whole_s, results)
        print(
            f"{name}: the nights {nights_s:.1f} s (×{first[0] / nights_s:.2f}), "
            f"with the report {whole_s:.1f} s (×{first[1] / whole_s:.2f}), "
            f"the command's own CPU {children_cpu_s() - cpu_before_s:.1f} s, same results: {results == first[2]}",
            flush=True,
        )
    print(f"a plain loop on {cores} cores: ×{cores * loops_s(1) / loops_s(cores):.2f}")


if __name__ == "__main__":
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    arguments = [argument for argument in sys.argv[1:] if argument != "--no-dask"]
    with tempfile.TemporaryDirectory() as temporary:
        count = int(arguments[1]) if len(arguments) > 1 else 24
        main(Path(arguments[0]).resolve(), count, Path(temporary), "--no-dask" not in sys.argv)
