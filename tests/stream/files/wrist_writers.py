"""Raw files of wrist devices, written to their makers' layouts. Values are in steps of 1/256 g."""

import io
import struct
import zipfile
from datetime import UTC, datetime, timedelta
from functools import reduce
from operator import xor

import numpy as np

BEGINS = datetime(2024, 3, 14, 22, 30)
START = BEGINS.replace(tzinfo=UTC).timestamp()
STEPS_PER_G = 256


def motion(count, rate_hz=30):
    """A wrist that swings about gravity. Each axis differs, and values are even, as an exponent needs."""
    swing = np.round(40 * np.sin(2 * np.pi * np.arange(count) / rate_hz))
    return 2 * np.c_[swing, np.full(count, -20), swing // 4 + 126].astype(int)


def _hex(steps):
    return "".join(f"{step & 0xFFF:03X}" for step in steps.ravel())


def geneactiv(steps, rate_hz=30):
    calibration = "".join(f"{axis} gain:25600\r\n{axis} offset:{100 * i}\r\n" for i, axis in enumerate("xyz"))
    parts = [f"Device Identity\r\nNotes:\0\0\r\nMeasurement Frequency:{rate_hz} Hz\r\n{calibration}"]
    for first in range(0, len(steps), 300):
        page = steps[first : first + 300] + np.arange(3)
        moment = BEGINS + timedelta(seconds=first / rate_hz)
        digits = _hex(np.c_[page, np.full(len(page), 4)])
        parts.append(
            f"Recorded Data\r\nPage Time:{moment:%Y-%m-%d %H:%M:%S}:{moment.microsecond // 1000:03}\r\n{digits}\r\n"
        )
    return "".join(parts).encode()


def axivity(steps, true_hz=25.0, axes=3, packed=True):
    """Set to 25 Hz."""
    rate_code = 0x48
    count = 120 if packed else 240 // axes
    sectors = [b"MD\xfc\x03".ljust(36, b"\0") + bytes([rate_code]).ljust(988, b"\0")]
    for first in range(0, len(steps), count):
        block = steps[first : first + count]
        moment = BEGINS + timedelta(seconds=first / true_hz)
        fields = (moment.year - 2000, moment.month, moment.day, moment.hour, moment.minute, moment.second)
        time = sum(field << shift for field, shift in zip(fields, (26, 22, 17, 12, 6, 0), strict=True))
        fraction = moment.microsecond * 32768 // 10**6
        if packed:
            body = (((block // 2 & 1023) << [0, 10, 20]).sum(axis=1) + (1 << 30)).astype("<u4")
        else:
            body = np.c_[np.full((len(block), axes - 3), 999), 8 * block].astype("<i2")
        layout = (0 if packed else 3 << 13, rate_code, axes << 4 | 2 * (not packed), -(fraction * 25 >> 15), len(block))
        head = struct.pack("<2sHH8xIH4xBBhH", b"AX", 508, 0x8000 | fraction, time, *layout)
        sector = (head + body.tobytes()).ljust(510, b"\0")
        sectors.append(sector + struct.pack("<H", -sum(struct.unpack("<255H", sector)) % 65536))
    return b"".join(sectors)


def gt3x(steps, kind=0x1A, idle=()):
    """At 30 Hz. The seconds in `idle` are not stored. With no `kind`, it has the first firmware's layout."""

    def record(kind, second, payload):
        content = struct.pack("<BBIH", 0x1E, kind, int(START) + second, len(payload)) + payload
        return content + bytes([reduce(xor, content) ^ 0xFF])

    def payload(block):
        return block.astype("<i2").tobytes() if kind == 0x1A else bytes.fromhex(_hex(block[:, [1, 0, 2]]))

    ticks = int((BEGINS - datetime.min).total_seconds()) * 10**7
    seconds = [second for second in range(len(steps) // 30) if second not in idle]
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        if kind is None:
            archive.writestr("activity.bin", payload(steps))
        else:
            archive.writestr(
                "log.bin", b"".join(record(kind, s, payload(steps[30 * s : 30 * s + 30])) for s in seconds)
            )
        archive.writestr("info.txt", f"Serial Number: MOS2E1\r\nSample Rate: 30\r\nStart Date: {ticks}\r\n")
    return buffer.getvalue()
