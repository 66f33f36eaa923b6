"""Runs other code than the checkout's: a release taken from git, or today's source with edits."""

import compileall
import filecmp
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.support.forks import ROOT, code_environment
from tests.support.processes import ultradian

RELEASES = [
    "7514226",
]


@dataclass(frozen=True)
class Code:
    """A folder that holds the package `ultradian`. Give `env` to a `ServiceProcess` to serve from it."""

    folder: Path

    @property
    def env(self):
        return code_environment(self.folder)

    def ultradian(self, *arguments, **options):
        return ultradian(*arguments, env=os.environ | self.env, **options)

    def python(self, *arguments):
        """What Python prints when it runs with this code first on its path."""
        command = [sys.executable, *map(str, arguments)]
        done = subprocess.run(command, env=os.environ | self.env, capture_output=True, text=True, timeout=400)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def checked(self):
        """Itself, once it is seen to win over the installed package."""
        imported = Path(self.python("-c", "import ultradian; print(ultradian.__file__)").strip())
        assert imported == self.folder / "ultradian" / "__init__.py", f"{imported} runs in place of {self.folder}"
        return self


TODAY = Code(ROOT)


def released(commit, folder):
    """The release's own package, unpacked into `folder`. Skips the test if git cannot give them."""
    if not shutil.which("git"):
        pytest.skip(f"git is not installed, so release {commit} cannot be had")
    archive = folder / "release.zip"
    command = ["git", "-C", ROOT, "archive", "--output", archive, commit, "ultradian"]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        pytest.skip(f"git cannot give release {commit} (try `git fetch --unshallow`): {done.stderr.strip()}")
    shutil.unpack_archive(archive, folder)
    _share_compiled_kernels(folder)
    compileall.compile_dir(folder / "ultradian", quiet=1)  # it is started many times
    return Code(folder).checked()


def _share_compiled_kernels(folder):
    """Spares Numba the kernels of files that have not changed by a byte. It compiles the others once."""
    for source in (folder / "ultradian").rglob("*.py"):
        today = ROOT / source.relative_to(folder)
        if today.exists() and filecmp.cmp(source, today, shallow=False):
            for compiled in today.parent.glob(f"__pycache__/{today.stem}.*.nb[ic]"):
                (source.parent / "__pycache__").mkdir(exist_ok=True)
                shutil.copy(compiled, source.parent / "__pycache__")


def edited(folder, *edits, new_files=None, base=TODAY):
    """A copy of today's source (or of `base`) in `folder`, as a later version might have it.

    Each edit is (old text, new text), where the old text occurs once in the whole package, or (file, old text, new
    text), which replaces it throughout that file. `new_files` maps paths to their text. Paths start below `ultradian/`.
    """
    package = shutil.copytree(base.folder / "ultradian", folder / "ultradian")  # with its compiled kernels
    for *file, old, new in edits:
        searched = [package / file[0]] if file else sorted(package.rglob("*.py"))
        counts = {path: path.read_text("utf-8").count(old) for path in searched}
        holders = [path for path, count in counts.items() if count]
        assert holders, f"{old!r} is not in {file[0] if file else 'the source'}, so it cannot be replaced"
        assert file or sum(counts.values()) == 1, f"{old!r} occurs more than once. Name one of {holders}"
        holders[0].write_text(holders[0].read_text("utf-8").replace(old, new), "utf-8")
    for name, text in (new_files or {}).items():
        (package / name).write_text(text, "utf-8")
    return Code(folder).checked()
