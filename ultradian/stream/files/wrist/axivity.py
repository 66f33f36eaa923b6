"""Axivity's .cwa, from the AX3 and AX6: a header, then sectors of samples with a checksum."""

import struct
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

import numpy as np

from ultradian.stream.codec import Array
from ultradian.stream.files.signal import FileSignal, ReadOptions
from ultradian.stream.files.text.lines import first_bytes, open_bytes
from ultradian.stream.files.wrist.blocks import CLOCK_ZERO, Block, Damage, from_blocks

_SECTOR_BYTES = 512
_HEADER_BYTES = 1024
_RATE_CODE_AT = 36
# The fraction of a second, the time, the scale, the rate's code, axes and packing, the stamped sample, and the count
_SECTOR_HEAD = struct.Struct("<4xH8xIH4xBBhH")
_HAS_FRACTION = 0x8000
_AXIS_SHIFTS = np.array([0, 10, 20])


def _rate_hz(code: int) -> float:
    return 3200 / (1 << (15 - (code & 15)))


def _clock_s(packed: int) -> float:
    day = (2000 + (packed >> 26), packed >> 22 & 15, packed >> 17 & 31)
    return (datetime(*day, packed >> 12 & 31, packed >> 6 & 63, packed & 63) - CLOCK_ZERO).total_seconds()


def _steps(sector: bytes, packing: int, count: int) -> Array:
    """Three axes of 10 bits with a shared exponent, or else 16 bits for each, after the gyroscope's if there is one."""
    if packing & 15 == 0:
        words = np.frombuffer(sector, "<u4", count, _SECTOR_HEAD.size).astype(np.int64)[:, None]
        steps: Array = (((words >> _AXIS_SHIFTS & 1023) ^ 512) - 512) << (words >> 30)
        return steps
    axes = packing >> 4
    first = 3 if axes >= 6 else 0
    return np.frombuffer(sector, "<i2", count * axes, _SECTOR_HEAD.size).reshape(count, axes)[:, first : first + 3]


def _block(sector: bytes) -> Block | None:
    """None if the sector is damaged."""
    if len(sector) < _SECTOR_BYTES or sector[:2] != b"AX" or np.frombuffer(sector, "<u2").sum() % 65536:
        return None
    fraction, time, scale, rate_code, packing, stamped, count = _SECTOR_HEAD.unpack_from(sector)
    if not rate_code or packing >> 4 < 3:
        return None
    rate_hz = _rate_hz(rate_code)
    fraction_s = (fraction - _HAS_FRACTION) / _HAS_FRACTION if fraction & _HAS_FRACTION else 0.0
    stamped += int(fraction_s * int(rate_hz))  # the device takes this off, for readers that know no fractions
    try:
        return Block(
            _clock_s(time) + fraction_s - stamped / rate_hz, _steps(sector, packing, count) / (256 << (scale >> 13))
        )
    except ValueError:
        return None


def read_axivity(path: Path, options: ReadOptions) -> FileSignal:
    damage = Damage(path)

    def blocks() -> Iterator[Block]:
        with open_bytes(path) as file:
            file.read(_HEADER_BYTES)
            while sector := file.read(_SECTOR_BYTES):
                block = _block(sector)
                if block is None:
                    damage.note(f"the sector before byte {file.tell()}")
                elif len(block.values_g):
                    yield block

    return from_blocks(path, "Axivity", blocks, _rate_hz(first_bytes(path)[_RATE_CODE_AT]), options)
