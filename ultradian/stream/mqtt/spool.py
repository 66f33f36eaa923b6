"""Payloads that wait their turn: in memory up to a budget, and beyond it in temporary files."""

import contextlib
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import IO, NamedTuple

_MEMORY_BYTES = 32 << 20
_FILE_BYTES = 256 << 20
_DISK_BYTES = 4 << 30


@dataclass
class _File:
    """A file with no name, so that nothing is left of it after a crash. It is closed with its last payload."""

    handle: IO[bytes]
    size: int = 0
    payloads: int = 0


class OnDisk(NamedTuple):
    file: _File
    offset: int
    size: int


class Spool:
    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._memory_bytes = 0
        self._disk_bytes = 0
        self._newest: _File | None = None

    @property
    def is_full(self) -> bool:
        """True once the disk takes no more and memory has had to."""
        return self._memory_bytes > 2 * _MEMORY_BYTES

    def put(self, payload: bytes) -> bytes | OnDisk:
        """Gives what `take` needs. It never fails."""
        if self._memory_bytes + len(payload) > _MEMORY_BYTES and self._disk_bytes < _DISK_BYTES:
            with contextlib.suppress(OSError):
                return self._write(payload)
        self._memory_bytes += len(payload)
        return payload

    def take(self, held: bytes | OnDisk) -> bytes:
        """Once for each `put`."""
        if isinstance(held, bytes):
            self._memory_bytes -= len(held)
            return held
        try:
            held.file.handle.seek(held.offset)
            return held.file.handle.read(held.size)
        finally:
            self._release(held.file)

    def _write(self, payload: bytes) -> OnDisk:
        if self._newest is None or self._newest.size > _FILE_BYTES:
            self._newest = _File(tempfile.TemporaryFile(dir=self._folder, buffering=0))  # noqa: SIM115
        file = self._newest
        file.payloads += 1
        try:
            file.handle.seek(file.size)
            if file.handle.write(payload) != len(payload):
                file.handle.truncate(file.size)
                raise OSError("the disk is full")
        except OSError:
            self._release(file)
            raise
        file.size += len(payload)
        self._disk_bytes += len(payload)
        return OnDisk(file, file.size - len(payload), len(payload))

    def _release(self, file: _File) -> None:
        file.payloads -= 1
        if not file.payloads:
            self._disk_bytes -= file.size
            if file is self._newest:
                self._newest = None
            file.handle.close()
