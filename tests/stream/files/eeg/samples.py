"""The same few seconds of EEG, and ways to write them."""

import struct

import edfio
import numpy as np

from tests.support.eeg_texts import RATE, microvolts
from tests.support.files import BEGIN, XDF_START, xdf_chunk, xdf_header

X = microvolts(6)
LONG = microvolts(24)
N = np.arange(len(X))
OTHER = X[::-1].copy()


def lead(packets):
    return np.concatenate([p.values[:, 0] for p in packets])


def holes(packets):
    """Where each begins, and its length."""
    ends = [p.t + p.duration_s for p in packets]
    return [
        (round(end, 1), round(p.t - end, 1)) for end, p in zip(ends, packets[1:], strict=False) if abs(p.t - end) > 0.05
    ]


def signal(label, values=OTHER, rate=RATE, unit="uV", **fields):
    return edfio.EdfSignal(values[: 6 * rate], rate, label=label, physical_dimension=unit, **fields)


def edf(*signals, **fields):
    recording = edfio.Recording(startdate=BEGIN.date())
    return edfio.Edf(list(signals), recording=recording, starttime=BEGIN.time(), **fields).to_bytes()


def table(head, *columns, separator=","):
    return (head + "".join(separator.join(map(str, row)) + "\n" for row in zip(*columns, strict=False))).encode()


def saved(tmp_path, content, name="file"):
    (tmp_path / name).write_bytes(content)
    return tmp_path / name


LABCHART = (
    "Interval=\t0.004 s\nExcelDateTime=\t4.6037958333333336e+04\t01/15/26 23:00:00\nTimeFormat=\tStartOfBlock\n"
    "DateFormat=\t\nChannelTitle=\tEMG\tEEG\nRange=\t2.000 mV\t10.000 V\nUnitName=\t*\tµV\n"
)


def patched(content, at, field):
    return content[:at] + field + content[at + len(field) :]


def xdf(stamps, size=25, values=LONG, rate=RATE, start=XDF_START):
    """Each sample has a stamp."""
    rows = np.rec.fromarrays([np.full(len(values), 8), stamps, values], "u1,<f8,<f4")
    pieces = (rows[i : i + size] for i in range(0, len(rows), size))
    chunks = (xdf_chunk(3, struct.pack("<BI", 4, len(piece)) + piece.tobytes(), 1) for piece in pieces)
    return start + xdf_header(1, "amp", "EEG", rate) + b"".join(chunks)


M = np.arange(len(LONG))
T = M / RATE
