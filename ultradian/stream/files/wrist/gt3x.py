"""ActiGraph's .gt3x: a zip archive with a log of records, each of which holds a second of samples."""

import re
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import IO

import numpy as np

from ultradian.errors import InputError
from ultradian.stream.codec import Array
from ultradian.stream.files.signal import FileSignal, ReadOptions
from ultradian.stream.files.wrist.blocks import CLOCK_ZERO, Block, Damage, from_blocks, signed_12_bits

_RECORD_HEAD = struct.Struct("<BBIH")  # separator, type, time and size
_SEPARATOR = b"\x1e"
_PACKED_YXZ = 0x00
_EVENT = 0x03
_SHORTS_XYZ = 0x1A
_PACKED_XYZ = 0x1B
_GOES_IDLE = b"\x08"
_STEPS_PER_G_BY_SERIAL = {"NEO": 341.0, "CLE": 341.0, "MOS": 256.0}  # for firmware that states no scale
_TICKS_PER_S = 10**7
_LONGEST_IDLE_S = 14 * 86400
_IDLE_BLOCK_S = 10
_MOST_GROWTH = 1000
_MOST_INFO_BYTES = 1 << 16
_OLD_BLOCK_BYTES = 9 * 150  # two samples take nine bytes


@contextmanager
def _member(path: Path, *names: str) -> Iterator[IO[bytes]]:
    """The first of these that the archive holds."""
    try:
        with zipfile.ZipFile(path) as archive:
            name = next((name for name in names if name in archive.namelist()), None)
            if name is None:
                raise zipfile.BadZipFile(f"it has no {names[0]}")
            entry = archive.getinfo(name)
            if entry.file_size > _MOST_GROWTH * entry.compress_size or entry.compress_type > zipfile.ZIP_DEFLATED:
                raise zipfile.BadZipFile("it is packed as no device packs it")
            with archive.open(name) as file:
                yield file
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise InputError(f"{path}: not a whole ActiGraph .gt3x file: {error}. Download it again.") from None


def _records(file: IO[bytes], damage: Damage) -> Iterator[tuple[int | None, int, bytes]]:
    """Type, time and payload. The type is None for a record that is damaged."""
    while first := file.read(1):
        if first != _SEPARATOR:  # zeros pad the log
            continue
        head = first + file.read(_RECORD_HEAD.size - 1)
        _, kind, clock_s, size = _RECORD_HEAD.unpack(head.ljust(_RECORD_HEAD.size, b"\0"))
        rest = file.read(size + 1)
        if len(rest) == size + 1 and np.bitwise_xor.reduce(np.frombuffer(head + rest, np.uint8)) == 0xFF:
            yield kind, clock_s, rest[:-1]
        else:
            damage.note("a record")
            yield None, 0, b""


def _steps(kind: int, payload: bytes) -> Array:
    flat = np.frombuffer(payload, "<i2", len(payload) // 2) if kind == _SHORTS_XYZ else signed_12_bits(payload)
    steps = flat[: len(flat) // 3 * 3].reshape(-1, 3)
    return steps[:, [1, 0, 2]] if kind == _PACKED_YXZ else steps


def _idle(last: Block | None, until_s: int, rate_hz: float) -> Iterator[Block]:
    """In idle sleep mode a still device stores nothing. Its last reading holds, as in ActiLife's exports."""
    if last and until_s - last.clock_s <= _LONGEST_IDLE_S:
        for clock_s in range(int(last.clock_s) + 1, until_s, _IDLE_BLOCK_S):
            count = round(min(_IDLE_BLOCK_S, until_s - clock_s) * rate_hz)
            yield Block(clock_s, np.tile(last.values_g[-1], (count, 1)))


def _logged_blocks(file: IO[bytes], damage: Damage, rate_hz: float, steps_per_g: float) -> Iterator[Block]:
    last = None  # unless damage or a USB connection has come since, which leave a gap
    is_idle = False
    latest_s = 0
    stored_s = -1
    for kind, clock_s, payload in _records(file, damage):
        latest_s = max(latest_s, clock_s)
        if kind is None:
            last = None
        elif kind == _EVENT:
            is_idle = is_idle or payload == _GOES_IDLE
        elif kind in (_PACKED_YXZ, _SHORTS_XYZ, _PACKED_XYZ) and clock_s != stored_s:
            steps = _steps(kind, payload)
            if len(steps) or is_idle:
                yield from _idle(last, clock_s, rate_hz)
            last = Block(clock_s, steps / steps_per_g) if len(steps) else None
            is_idle = False
            if last:
                stored_s = clock_s
                yield last
    if is_idle:
        yield from _idle(last, latest_s, rate_hz)


def read_gt3x(path: Path, options: ReadOptions) -> FileSignal:
    with _member(path, "info.txt") as file:
        text = file.read(_MOST_INFO_BYTES).decode("utf-8-sig", "replace")
    info = {key: value.strip() for key, value in re.findall(r"^([^:\n]+):(.*)", text, re.MULTILINE)}
    rate_hz = float(info.get("Sample Rate", "0").replace(",", "."))
    by_serial = _STEPS_PER_G_BY_SERIAL.get(info.get("Serial Number", "")[:3], 0.0)
    steps_per_g = float(info.get("Acceleration Scale", "0").replace(",", ".")) or by_serial
    if not 1 <= steps_per_g < 1e6:
        raise InputError(f"{path}: this .gt3x file does not state its scale. Export raw CSV from ActiLife.")
    damage = Damage(path)

    def blocks() -> Iterator[Block]:
        with _member(path, "log.bin", "activity.bin") as file:
            if file.name == "log.bin":
                yield from _logged_blocks(file, damage, rate_hz, steps_per_g)
                return
            # The first firmware wrote samples alone, from a start in .NET ticks.
            start_s = int(info["Start Date"]) / _TICKS_PER_S - (CLOCK_ZERO - datetime.min).total_seconds()
            done = 0
            while len(steps := _steps(_PACKED_YXZ, file.read(_OLD_BLOCK_BYTES))):
                yield Block(start_s + done / rate_hz, steps / steps_per_g)
                done += len(steps)

    return from_blocks(path, "ActiGraph GT3X", blocks, rate_hz, options)
