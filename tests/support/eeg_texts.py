"""A test's EEG, and the text that each program writes of it. Writers take a path, and microvolts at `RATE`."""

import json
from datetime import UTC, timedelta

import numpy as np

from tests.support.files import BEGIN, text

RATE = 250
UNIX = BEGIN.replace(tzinfo=UTC).timestamp()


def microvolts(seconds):
    return np.random.default_rng(2).integers(-60, 60, round(seconds * RATE)).astype(float)


def wall(seconds):
    return (BEGIN + timedelta(seconds=seconds)).isoformat(" ", "milliseconds")


def arrival(i, burst):
    """When sample `i` reaches the computer, in a burst of so many."""
    return i // burst * burst / RATE + i % burst * 2e-5


def openbci(path, x):
    head = (
        f"%OpenBCI Raw EXG Data\n%Number of channels = 2\n%Sample Rate = {RATE} Hz\n"
        "%Board = OpenBCI_GUI$BoardCytonSerial\n"
        "Sample Index, EXG Channel 0, EXG Channel 1, Accel Channel 0, Other, Other, Analog Channel 0, Timestamp, "
        "Marker Channel, Timestamp (Formatted)\n"
    )
    stamps = (arrival(i, 120) for i in range(len(x)))
    rows = zip(range(len(x)), x, stamps, strict=True)
    text(
        path,
        head,
        (f"{i % 256}.0, {v}, {-v}, 0.0, 192.0, 0.0, 0.0, {UNIX + t:.6f}, 0.0, {wall(t)}\n" for i, v, t in rows),
    )


def openbci_old(path, x, stamp=lambda t: f", {wall(t)[11:]}, {round(1000 * (UNIX + t))}"):
    head = f"%OpenBCI Raw EEG Data\n%\n%Sample Rate = {RATE}.0 Hz\n%First Column = SampleIndex\n"
    rows = (f"{i % 256}, {f'{v:.2f}, ' * 4}0.000, 0.016, 1.002{stamp(arrival(i, 30))}\n" for i, v in enumerate(x))
    text(path, head, rows)


def brainflow(path, x, separator="\t"):
    """A Ganglion's columns."""
    rows = ((i % 201, v, -v, v, v, 0, 0, i % 3, *[0] * 5, UNIX + arrival(i, 2), 0) for i, v in enumerate(x))
    text(path, "", (separator.join(f"{cell:f}" for cell in row) + "\n" for row in rows))


def muse_lsl(path, x):
    rows = (f"{UNIX + i / RATE:.3f},{v:.3f},{-v:.3f},0.000,0\n" for i, v in enumerate(x))
    text(path, "timestamps,TP9,AF7,Right AUX,Marker0\n", rows)


def mind_monitor(path, x, step=1):
    head = (
        f"TimeStamp,Delta_TP9,RAW_TP9,AUX_RIGHT,HSI_TP9,Battery,Elements\n{wall(0)},,,,,,/muse/event/connected Muse-1\n"
    )
    blink = "{},,,,,,/muse/elements/blink\n".format
    stamps = (wall(arrival(i, 12)) for i in range(len(x)))
    rows = zip(range(len(x)), x, stamps, strict=True)
    text(
        path,
        head,
        (f"{t},0.{i // 25},{v},7.5,1.0,80\n" + blink(t) * (i % 400 == 9) for i, v, t in rows if i % step == 0),
    )


def emotiv(path, x):
    head = (
        f"title:night, start timestamp:{UNIX:.6f}, headset type:EPOCX, channels:8, sampling rate:eeg_{RATE};mot_32, "
        f"samples:{len(x)}, version:2.1\n"
        "Timestamp,OriginalTimestamp,EEG.Counter,EEG.Interpolated,EEG.AF3,CQ.AF3,MOT.Q0\n"
    )
    rows = (
        f"{UNIX + i / RATE:.6f},{UNIX + i / RATE:.6f},{i % RATE},0,{v},4,{'' if i % 8 else 0.7}\n"
        for i, v in enumerate(x)
    )
    text(path, head, rows)


def emotiv_testbench(path, x):
    head = (
        f"title:night, recorded:{BEGIN:%d.%m.%y %H.%M.%S}, sampling:{RATE}, subject:, "
        "labels:COUNTER INTERPOLATED AF3 RAW_CQ GYROX TIME_STAMP_s TIME_STAMP_ms, chan:7, units:emotiv\n"
    )
    text(path, head, (f"{i % 129}, 0, {v}, 400, 1700, 0, 0\n" for i, v in enumerate(x)))


def opensignals(path, x):
    device = {
        "sensor": ["EDABITREV", "EEGBITREV"], "column": ["nSeq", "I1", "I2", "O1", "O2", "A1", "A2"],
        "sampling rate": RATE, "date": "2026-1-15", "time": "23:0:0.0", "convertedValues": 1,
    }  # fmt: skip
    head = f"# OpenSignals Text File Format. Version 1\n# {json.dumps({'20:16:04:12:01:40': device})}\n# EndOfHeader\n"
    text(path, head, (f"{i % 16}\t0\t0\t0\t0\t{-v}\t{v}\t\n" for i, v in enumerate(x)))


def acqknowledge(path, x):
    head = (
        f"rat.acq\n{1000 / RATE:g} msec/sample\n2 channels\nRespiration\nVolts\nEEG100C\nmV\n"
        f"min\tCH1\tCH2\t\n\t{len(x)}\t{len(x)}\t\n"
    )
    text(path, head, (f"{i / RATE / 60}\t{-v}\t{v / 1000}\t\n" for i, v in enumerate(x)))


def physionet(path, x):
    head = "'Time and date','EMG','C3-A2'\n'hh:mm:ss.mmm dd/mm/yyyy','mV','mV'\n"
    text(path, head, (f"'[{wall(i / RATE)[11:]} 15/01/2026]',{-v},{v / 1000}\n" for i, v in enumerate(x)))


def labchart(path, x):
    head = (
        f"Interval=\t{1 / RATE} s\nExcelDateTime=\t{25569 + UNIX / 86400}\nTimeFormat=\tStartOfBlock\n"
        "ChannelTitle=\tEEG\nRange=\t2.000 mV\n"
    )
    text(path, head, (f"{i / RATE}\t{v / 1000}\n" for i, v in enumerate(x)))
