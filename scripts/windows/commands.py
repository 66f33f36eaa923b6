"""Ultradian's commands under Wine, driven from Linux."""

import subprocess
from pathlib import Path
from typing import Literal, Self

from scripts.windows.wine import Wine, windows_path
from tests.support.processes import ServiceProcess, wait_until

PATIENCE_S = 900  # the first command compiles the kernels


def _spelled(arguments: tuple[object, ...]) -> list[str]:
    return [windows_path(part) if isinstance(part, Path) else str(part) for part in arguments]


def python(wine: Wine, *arguments: object) -> bytes:
    """The standard output of a command that must succeed."""
    done = subprocess.run(
        [*wine.python, *_spelled(arguments)],
        input=b"",
        capture_output=True,
        cwd=wine.prefix,  # not the checkout, whose code would be imported instead of the wheel's
        env=wine.environment,
        timeout=PATIENCE_S,
    )
    assert done.returncode == 0 and b"Traceback" not in done.stderr, done.stderr.decode(errors="replace")
    return done.stdout


def ultradian(wine: Wine, *arguments: object) -> bytes:
    return python(wine, "-m", "ultradian", *arguments)


class WindowsService(ServiceProcess):
    """`serve` or `demo` in a Windows console, with a temporary folder of its own."""

    def __init__(self, wine: Wine, folder: Path, *arguments: object) -> None:
        super().__init__(folder / "service")
        self.temporary = folder / "temporary"
        self.temporary.mkdir(exist_ok=True)
        self._wine = wine
        self._arguments = (Path(__file__).with_name("console.py"), self.temporary, *arguments, "--port", self.port)

    def __enter__(self) -> Self:
        with (self.folder / "log").open("wb") as log:
            # Python under Wine takes a pipe for its output, but not a file that Linux has opened.
            self._logger = subprocess.Popen(["cat"], stdin=subprocess.PIPE, stdout=log)
        with self._logger.stdin as log:
            self.process = subprocess.Popen(
                [*self._wine.python, *_spelled(self._arguments)],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                cwd=self._wine.prefix,
                env=self._wine.environment,
            )
        try:
            wait_until(lambda: self.health() == 200, "the service", PATIENCE_S)
        except BaseException:
            self.__exit__()
            raise
        return self

    def stop_with(self, key: Literal["C", "Break"]) -> None:
        """Presses Ctrl and the key, and insists on a clean stop."""
        self.process.communicate(f"{key}\n".encode(), timeout=60)
        self._logger.wait(60)
        assert self.process.returncode == 0, f"status {self.process.returncode}\n{self.log()}"
        assert "Stopping." in self.log() and "Traceback" not in self.log(), self.log()
        assert not (left := list(self.temporary.iterdir())), f"left behind: {left}"

    def __exit__(self, *_: object) -> None:
        if self.process.poll() is None:
            self.process.communicate(timeout=60)
            print(self.log())
