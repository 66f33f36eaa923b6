"""GENEActiv's .bin: a header of text, then pages of samples in hexadecimal."""

import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np

from ultradian.errors import InputError
from ultradian.stream.files.signal import FileSignal, ReadOptions
from ultradian.stream.files.text.lines import first_bytes, open_bytes
from ultradian.stream.files.wrist.blocks import CLOCK_ZERO, Block, Damage, from_blocks, signed_12_bits

_LONGEST_LINE = 1 << 14
_DIGITS_PER_SAMPLE = 12  # three for each axis, and three for the light and the button
_PAGE_SAMPLES = 300
_GAIN_SCALE = 100
_SAMPLES = re.compile(rb"(?:[0-9A-Fa-f]{12})+")


def _page_time_s(line: bytes) -> float | None:
    try:
        year, month, day, hour, minute, second, ms = map(int, re.findall(rb"\d+", line))
        return (datetime(year, month, day, hour, minute, second, 1000 * ms) - CLOCK_ZERO).total_seconds()
    except ValueError, OverflowError:
        return None


def read_geneactiv(path: Path, options: ReadOptions) -> FileSignal:
    header = first_bytes(path).decode("latin-1").partition("Recorded Data")[0]

    def stated(key: str) -> float:
        match = re.search(rf"^{key}: *(-?\d{{1,9}}(?:[.,]\d+)?)", header, re.MULTILINE)
        if match is None or (key.endswith("gain") and not match[1].strip("-0.,")):
            raise InputError(f"{path}: the GENEActiv header lacks its {key}. Extract the file again.")
        return float(match[1].replace(",", "."))

    gains = np.array([stated(f"{axis} gain") for axis in "xyz"])
    offsets = np.array([stated(f"{axis} offset") for axis in "xyz"])
    damage = Damage(path)

    def blocks() -> Iterator[Block]:
        clock_s = None
        with open_bytes(path) as file:
            while line := file.readline(_LONGEST_LINE):
                if line.startswith(b"Page Time:"):
                    clock_s = _page_time_s(line)
                elif b":" not in line and (digits := _SAMPLES.match(line)):
                    if clock_s is None or digits.end() != _PAGE_SAMPLES * _DIGITS_PER_SAMPLE:
                        damage.note("part of a page")
                    if clock_s is not None and digits.end() <= _PAGE_SAMPLES * _DIGITS_PER_SAMPLE:
                        steps = signed_12_bits(bytes.fromhex(digits[0].decode())).reshape(-1, 4)[:, :3]
                        yield Block(clock_s, (steps * _GAIN_SCALE - offsets) / gains)
                    clock_s = None

    content = from_blocks(path, "GENEActiv", blocks, stated("Measurement Frequency"), options)
    zone = re.search(r"^Time Zone:(GMT ?[+-]?[\d:]*)", header, re.MULTILINE)
    notes = (("Zone", f"Its clock was set in {zone[1]}, and is read in --timezone"),) if zone else ()
    return replace(content, notes=content.notes + notes)
