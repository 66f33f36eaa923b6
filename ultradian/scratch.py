"""Temporary room on a disk, for what is too large to hold in memory."""

import os
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ultradian.errors import InputError

MEMORY_BYTES = 8 << 20  # less than this never goes to the disk

_VARIABLES = ("TMPDIR", "TEMP", "TMP")
_ON_DISK = Path("/var/tmp")


def scratch_folder() -> Path:
    """The user's temporary folder if they have set one. Otherwise /var/tmp, since /tmp is often kept in memory."""
    if not any(map(os.environ.get, _VARIABLES)) and os.name == "posix" and os.access(_ON_DISK, os.W_OK | os.X_OK):
        return _ON_DISK
    return Path(tempfile.gettempdir())


class Scratch:
    """Bytes that are appended and read back. With `in_memory`, they never go to the disk.

    The file has no name, so the system takes it back when this object or the process goes, however that ends.
    """

    def __init__(self, in_memory: bool = False) -> None:
        self._size = 0
        self._folder = None if in_memory else str(scratch_folder())
        self._file = tempfile.SpooledTemporaryFile(  # noqa: SIM115
            0 if in_memory else MEMORY_BYTES, prefix="ultradian-", dir=self._folder
        )
        weakref.finalize(self, _discard, self._file)

    def append(self, content: bytes | memoryview) -> int:
        """Returns the offset at which it lies."""
        offset = self._size
        with self._explained():
            self._file.seek(offset)
            self._size += self._file.write(content)
            self._file.flush()
        return offset

    def read(self, offset: int, size: int) -> bytes:
        with self._explained():
            self._file.seek(offset)
            return self._file.read(size)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"{self._folder}: the temporary copy of the recording failed at {self._size / 1e6:.0f} MB: "
                f"{error.strerror}. Free some room there, or set TMPDIR to a folder on a larger disk."
            ) from None


def _discard(file: tempfile.SpooledTemporaryFile[bytes]) -> None:
    with suppress(OSError):  # what a full disk has refused is offered to it again
        file.close()
