"""Runs a benchmark on the last release and on this checkout in turn, so that both meet the same machine.

python -m benchmarks.beside_release ROUNDS BENCHMARK [ARGUMENTS]

Each side runs its own copy of the benchmark.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.support.releases import RELEASES, ROOT


def main(rounds: int, benchmark: str, arguments: list[str]) -> None:
    release = RELEASES[-1]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        subprocess.run(["git", "-C", ROOT, "archive", "--output", folder / "release.zip", release], check=True)
        shutil.unpack_archive(folder / "release.zip", folder)
        for _ in range(rounds):
            for label, tree in ((release, folder), ("This checkout", ROOT)):
                print(f"\n{label}:", flush=True)
                command = [sys.executable, "-m", f"benchmarks.{benchmark}", *arguments]
                subprocess.run(command, cwd=tree, env=os.environ | {"PYTHONPATH": str(tree)}, check=True)


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    main(int(sys.argv[1]), sys.argv[2], sys.argv[3:])
