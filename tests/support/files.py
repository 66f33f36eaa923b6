"""Recordings of any length in every format that is read, written as their tools write them."""

import sqlite3
import struct
from contextlib import closing
from datetime import datetime, timedelta

import edfio
import mne
import numpy as np

from ultradian.stream.files.formats import read_file
from ultradian.stream.files.signal import ReadOptions

BEGIN = datetime(2026, 1, 15, 23)
RATE = 100


def read(path, flag=None, **options):
    content = read_file(path, flag and f"--{flag}", ReadOptions(**options))
    return content, list(content.packets())


def count(i):
    return i * 7919 % 1000


def stage(i):
    return ("W", "N1", "N2", "N3", "REM")[i * 7919 % 11 % 5]


def wave(seconds):
    return np.random.default_rng(1).integers(-200, 200, seconds * RATE).astype(float)


def moments(n, step_s):
    return ((i, BEGIN + timedelta(seconds=i * step_s)) for i in range(n))


def text(path, head, rows):
    with path.open("w", encoding="utf-8") as file:
        file.write(head)
        file.writelines(rows)


def edf(path, n, kind=edfio.Edf, signal=edfio.EdfSignal):
    eeg = signal(wave(n), RATE, label="EEG", physical_dimension="uV", physical_range=(-200, 200))
    kind([eeg], recording=edfio.Recording(startdate=BEGIN.date()), starttime=BEGIN.time(), annotations=[]).write(path)


def edf_stages(path, n):
    notes = [edfio.EdfAnnotation(30 * i, 30, f"Sleep stage {stage(i)}") for i in range(n)]
    eeg = edfio.EdfSignal(np.resize([0.0, 1.0], 30 * n), 1)
    edfio.Edf([eeg], annotations=notes, data_record_duration=30).write(path)


def xdf_chunk(tag, content, stream=None):
    content = struct.pack("<H", tag) + (b"" if stream is None else struct.pack("<I", stream)) + content
    return b"\4" + struct.pack("<I", len(content)) + content


def xdf_header(stream, name, kind, rate, form="float32", channels=1):
    fields = {"name": name, "type": kind, "channel_count": channels, "nominal_srate": rate, "channel_format": form}
    body = "".join(f"<{key}>{value}</{key}>" for key, value in fields.items())
    return xdf_chunk(2, f"<info>{body}<source_id>id{stream}</source_id></info>".encode(), stream)


def xdf_samples(stream, t, rows):
    """Only the first sample has a stamp."""
    body = b"\0".join(
        b"\1" + bytes([len(r)]) + r.encode() if isinstance(r, str) else np.float32(r).tobytes() for r in rows
    )
    return xdf_chunk(3, b"\4" + struct.pack("<IBd", len(rows), 8, t) + body, stream)


XDF_START = b"XDF:" + xdf_chunk(1, b"<info><version>1.0</version></info>")


def xdf(path, n):
    with path.open("wb") as file:
        file.write(XDF_START + xdf_header(1, "amp", "EEG", RATE))
        for second, rows in enumerate(wave(n).reshape(-1, RATE)):
            file.write(xdf_samples(1, 500 + second, rows))
            file.write(b"" if second % 5 else xdf_chunk(4, struct.pack("<dd", 500 + second, 3), 1))


def fif(path, n):
    raw = mne.io.RawArray([wave(n) * 1e-6], mne.create_info(["EEG"], RATE, "eeg"), verbose="error")
    raw.save(path.with_name("made_raw.fif"), overwrite=True, verbose="error")
    path.with_name("made_raw.fif").replace(path)


def brainvision(path, n, markers=""):
    data = path.with_suffix(".eeg")
    marks = path.with_suffix(".vmrk")
    wave(n).astype("<f4").tofile(data)
    marks.write_text(
        f"Brain Vision Data Exchange Marker File, Version 1.0\n[Common Infos]\nDataFile={data.name}\n[Marker Infos]\n"
        f"Mk1=New Segment,,1,1,0,{BEGIN:%Y%m%d%H%M%S%f}\n{markers}"
    )
    path.write_text(
        f"Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\nDataFile={data.name}\n"
        f"MarkerFile={marks.name}\nDataFormat=BINARY\nDataOrientation=MULTIPLEXED\nNumberOfChannels=1\n"
        f"SamplingInterval={1e6 / RATE}\n[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n[Channel Infos]\nCh1=Cz,,1,uV\n"
    )


def agd(path, n):
    first = (BEGIN - datetime(1, 1, 1)) // timedelta(microseconds=1) * 10
    path.unlink(missing_ok=True)
    with closing(sqlite3.connect(path)) as db, db:
        db.execute("CREATE TABLE settings (settingName, settingValue)")
        db.execute("INSERT INTO settings VALUES ('epochlength', '60')")
        db.execute("CREATE TABLE data (dataTimestamp, axis1, steps)")
        db.executemany("INSERT INTO data VALUES (?, ?, 1)", ((first + i * 600_000_000, count(i)) for i in range(n)))


def actigraph_head(epoch="00:01:00", mode=0, more=""):
    return (
        f"------------ Data File Created By ActiGraph GT3X+ ActiLife v6 date format dd/MM/yyyy {more} -----------\n"
        f"Serial Number: X\nStart Time 23:00:00\nStart Date 15/01/2026\nEpoch Period (hh:mm:ss) {epoch}\n"
        "Download Time 08:00:00\nDownload Date 20/01/2026\nCurrent Memory Address: 0\n"
        f"Current Battery Voltage: 4.0     Mode = {mode}\n{'-' * 50}\n"
    )


def motionwatch(path, n):
    head = (
        f"<motionfile><log2><change><property><name>=StartTime</name><content>{BEGIN}</content></property>"
        "<channel><name>Light</name><epoch>60</epoch><data>5,5,</data></channel>"
        "<channel><name>motion</name><epoch>60</epoch><offset>0</offset><data>"
    )
    text(
        path,
        head,
        [*(f"{count(i)}," + "\n" * (i % 10 == 9) for i in range(n)), "</data></channel></change></log2></motionfile>"],
    )


def nsrr(path, n):
    names = {
        "W": "Wake|0",
        "N1": "Stage 1 sleep|1",
        "N2": "Stage 2 sleep|2",
        "N3": "Stage 3 sleep|3",
        "REM": "REM sleep|5",
    }
    events = [
        f"<ScoredEvent><EventType>Stages|Stages</EventType><EventConcept>{names[stage(i)]}</EventConcept>"
        f"<Start>{30 * i}.0</Start><Duration>30.0</Duration></ScoredEvent>\n"
        for i in range(n)
    ]
    apnea = "<ScoredEvent><EventType>Respiratory|Respiratory</EventType><Start>7</Start></ScoredEvent>"
    text(
        path,
        f'<?xml version="1.0"?>\n<PSGAnnotation><ScoredEvents>{apnea}',
        [*events, "</ScoredEvents></PSGAnnotation>"],
    )


# By file name: the flag, and a function of the path and the number of seconds (EEG) or of rows.
WRITERS = {
    "a.edf": ("eeg", edf),
    "a.bdf": ("eeg", lambda path, n: edf(path, n, edfio.Bdf, edfio.BdfSignal)),
    "a.xdf": ("eeg", xdf),
    "a_raw.fif": ("eeg", fif),
    "a.vhdr": ("eeg", brainvision),
    "eeg.csv": (
        "eeg",
        lambda path, n: text(path, ",t,C3 (uV)\n", (f"{i},{i / RATE},{v}\n" for i, v in enumerate(wave(n)))),
    ),
    "stages.edf": ("hypnogram", edf_stages),
    "nsrr.xml": ("hypnogram", nsrr),
    "events.tsv": (
        "hypnogram",
        lambda path, n: text(path, "onset\tduration\ttrial_type\n", (f"{30 * i}\t30\t{stage(i)}\n" for i in range(n))),
    ),
    "list.txt": ("hypnogram", lambda path, n: text(path, "", (f"{stage(i)}\n" for i in range(n)))),
    "sleepsign.txt": (
        "hypnogram",
        lambda path, n: text(
            path,
            "File name,a.kcd\n\nTime,Epoch No.,Stage,Free CV%,\n,,,%,\n",
            (f"{at:%d/%m/%Y %X},{i},{stage(i)},7.5,\n" for i, at in moments(n, 30)),
        ),
    ),
    "a.awd": (
        "activity",
        lambda path, n: text(
            path, "Name\n15-Jan-2026\n23:00\n 4 \n30\nV1\nM\n", (f"{count(i)}{' M' * (i % 9 == 0)}\n" for i in range(n))
        ),
    ),
    "a.agd": ("activity", agd),
    "actigraph.csv": (
        "activity",
        lambda path, n: text(path, actigraph_head(mode=1), (f"{count(i)},3\n" for i in range(n))),
    ),
    "a.mtn": ("activity", motionwatch),
    "daqtometer.csv": (
        "activity",
        lambda path, n: text(
            path,
            f"Start: {BEGIN} GMT\nName:,Accelleration X+Y,Light\nStore rate:,60,60\n\n",
            (f"{at},{count(i)},5\n" for i, at in moments(n, 60)),
        ),
    ),
    "acttrust.txt": (
        "activity",
        lambda path, n: text(
            path,
            "+---+ Condor Instruments Report +---+\nINTERVAL : 60\nDATE/TIME;MS;EVENT;PIM;PIMn\n",
            (
                f"{at:%d/%m/%Y %H:%M}:{'26;0;1' if i % 50 == 7 else '00;0;0'};{count(i)};0.5\n"
                for i, at in moments(n, 60)
            ),
        ),
    ),
    "actiware.csv": (
        "activity",
        lambda path, n: text(
            path,
            '"Actiware Export File  (Version 05.00 )"\n\n'
            '"Line","Date","Time","Off-Wrist Status","Activity","Marker",\n\n',
            (f'"{i + 1}","{at:%m/%d/%Y}","{at:%I:%M:%S %p}","0","{count(i)}","0",\n' for i, at in moments(n, 60)),
        ),
    ),
    "counts.csv": (
        "activity",
        lambda path, n: text(path, "time,counts\n", (f"{at},{count(i)}\n" for i, at in moments(n, 60))),
    ),
}
