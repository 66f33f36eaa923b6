"""Sets up Wine, the Windows build of Python and the built wheel in one folder. A step that is done is not repeated."""

import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PYTHON_VERSION = "3.15"
_COMPILER = "x86_64-w64-mingw32-gcc"
_DEBIAN_PACKAGES = {"wine": ["wine", "wine64"], _COMPILER: ["gcc-mingw-w64-x86-64-win32"]}
# Wine 8 lacks bcryptprimitives.dll, from which pydantic takes its random numbers.
_RANDOM_SOURCE = """
#include <windows.h>
BOOLEAN NTAPI SystemFunction036(PVOID buffer, ULONG length);
__declspec(dllexport) BOOL WINAPI ProcessPrng(PBYTE buffer, SIZE_T length) {
    return SystemFunction036(buffer, (ULONG)length);
}
"""


def windows_path(path: Path) -> str:
    """Wine shows the whole file system as drive Z."""
    return "Z:" + str(path.resolve()).replace("/", "\\")


def _run(*command: object, **options: object) -> None:
    subprocess.run([str(part) for part in command], check=True, **options)


class Wine:
    """A Windows 10 with the code page 1252, and Python with Ultradian installed in it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.resolve()
        self.prefix = self.folder / "wine"
        self.python_folder = self.folder / "python"
        self.python = ["wine", str(self.python_folder / "python.exe")]
        own = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "ULTRADIAN_"))}
        self.environment = own | {
            "WINEPREFIX": str(self.prefix),
            "WINEDEBUG": "-all",
            "WINEDLLOVERRIDES": "mscoree,mshtml=;ucrtbase=n,b",
            "WINEPATH": windows_path(self.python_folder / "Library" / "bin"),
            "LC_ALL": "C.UTF-8",
        }

    def set_up(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        self._install_programs()
        if not (self.python_folder / "python.exe").exists():
            self._install_python()
        if not (library := self.python_folder / "bcryptprimitives.dll").exists():
            _run(_COMPILER, "-shared", "-x", "c", "-", "-o", library, "-ladvapi32", input=_RANDOM_SOURCE.encode())
        if not (ready := self.prefix / "ready").exists():
            _run("wine", "wineboot", "--init", env=self.environment)
            _run("wine", "winecfg", "-v", "win10", env=self.environment)
            ready.touch()
        self._install_wheel()

    def _install_programs(self) -> None:
        missing = [name for program, names in _DEBIAN_PACKAGES.items() if not shutil.which(program) for name in names]
        if not missing:
            return
        command = ["apt-get", "install", "--yes", "--no-install-recommends", *missing]
        if os.geteuid() or not shutil.which("apt-get"):
            sys.exit(f"Wine and MinGW are needed. On Debian, run: sudo {' '.join(command)}")
        _run("apt-get", "update")
        _run(*command)

    def _install_python(self) -> None:
        if not shutil.which("micromamba"):
            sys.exit("micromamba is needed to fetch the Windows build of Python. Install it, and put it on the PATH.")
        source = ["--platform", "win-64", "--override-channels", "--channel", "conda-forge"]
        _run("micromamba", "create", "--yes", "--prefix", self.python_folder, *source, f"python={PYTHON_VERSION}")

    def _install_wheel(self) -> None:
        """The wheel is built each time, and its dependencies are fetched when pyproject.toml has changed."""
        packages = self.python_folder / "Lib" / "site-packages"
        installed_for = self.python_folder / "pyproject.toml"
        pip = [sys.executable, "-m", "pip", "--quiet"]
        platform = ["--platform", "win_amd64", "--python-version", PYTHON_VERSION, "--only-binary", ":all:"]
        install = [*pip, "install", "--upgrade", "--target", packages, *platform]
        with tempfile.TemporaryDirectory() as built:
            _run(*pip, "wheel", "--no-deps", "--wheel-dir", built, ROOT)
            wheel = next(Path(built).glob("*.whl"))
            if installed_for.exists() and _requirements(installed_for) == _requirements(ROOT / "pyproject.toml"):
                _run(*install, "--no-deps", wheel)
            else:
                _run(*install, f"{wheel}[all]", "colorama")  # pip reads platform markers as this machine's
                shutil.copy(ROOT / "pyproject.toml", installed_for)


def _requirements(pyproject: Path) -> object:
    project = tomllib.loads(pyproject.read_text(encoding="utf-8"))["project"]
    return project["dependencies"], project["optional-dependencies"]
