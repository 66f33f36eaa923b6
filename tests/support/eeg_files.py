"""The same EEG as each maker's program stores it. Writers take a path, and microvolts at `RATE` from `BEGIN`."""

import json
import re
import struct
import zipfile
from datetime import UTC, timedelta
from functools import partial

import numpy as np
import openpyxl
import scipy.io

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


SHEET = "xl/worksheets/sheet1.xml"


def unzipped(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name).decode() for name in archive.namelist()}


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def serial_day_cell(seconds):
    return f's="1"><v>{25569 + (UNIX + seconds) / 86400!r}</v>'


def workbook(path, x, stamp_cell=serial_day_cell):
    """openpyxl writes the first two rows, with the style of a date. It would take minutes for a long sheet."""
    book = openpyxl.Workbook()
    book.active.append(["Time", "C3 (µV)"])
    book.active.append([BEGIN, x[0]])
    book.save(path)
    members = unzipped(path)
    rows = (f"<row><c {stamp_cell(i / RATE)}</c><c><v>{v}</v></c></row>" for i, v in enumerate(x.tolist()) if i)
    members[SHEET] = members[SHEET].replace("</sheetData>", "".join(rows) + "</sheetData>")
    zipped(path, members)


def share_texts(path):
    """openpyxl writes each text into its cell. Excel keeps them in a list of their own, and numbers them."""
    members = unzipped(path)
    numbers = {}
    members[SHEET] = re.sub(
        r't="inlineStr"><is>(.*?)</is>',
        lambda cell: f't="s"><v>{numbers.setdefault(cell[1], len(numbers))}</v>',
        members[SHEET],
    )
    schemas = "http://schemas.openxmlformats.org"
    texts = "".join(f"<si>{content}</si>" for content in numbers)
    members["xl/texts.xml"] = f'<sst xmlns="{schemas}/spreadsheetml/2006/main">{texts}</sst>'
    link = f'<Relationship Id="t" Type="{schemas}/officeDocument/2006/relationships/sharedStrings" Target="texts.xml"/>'
    kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    for name, entry in (
        ("xl/_rels/workbook.xml.rels", link),
        ("[Content_Types].xml", f'<Override PartName="/xl/texts.xml" ContentType="{kind}"/>'),
    ):
        members[name] = members[name].replace("</", entry + "</")
    zipped(path, members)


def workbook_of_texts(path, x):
    workbook(path, x, lambda seconds: f't="inlineStr"><is><t>{wall(seconds)}</t></is>')
    share_texts(path)


def eeglab(path, x, events=(), apart=True, is_packed=False, is_nested=False, **more):
    """Older versions nest all fields in one structure."""
    values = np.array([x[::-1], x], "<f4")
    if apart:
        values.T.tofile(path.with_suffix(".fdt"))
    fields = {
        "nbchan": 2, "pnts": len(x), "trials": 1, "srate": float(RATE), "xmin": 0.0, "xmax": (len(x) - 1) / RATE,
        "times": np.arange(len(x)) * 1000 / RATE,
        "data": path.with_suffix(".fdt").name if apart else values,
        "chanlocs": np.array([("Fp1",), ("Cz",)], [("labels", "O")]),
        "event": np.array(list(events), [("type", "O"), ("latency", "O"), ("duration", "O")]) if events else [],
    }  # fmt: skip
    fields |= more
    scipy.io.savemat(path, {"EEG": fields} if is_nested else fields, appendmat=False, do_compression=is_packed)


def gdf(path, x):
    """Version 1, with records of a second."""
    head = (
        b"GDF 1.25"
        + b" " * 160
        + f"{BEGIN:%Y%m%d%H%M%S}00".encode()
        + struct.pack("<q44xqIII", 512, len(x) // RATE, 1, 1, 1)
    )
    signal = b"C3".ljust(96) + b"uV".ljust(8) + struct.pack("<ddqq80xii32x", -100, 100, -100, 100, RATE, 3)
    path.write_bytes(head + signal + x.astype("<i2").tobytes() + b"\1" + bytes(7))  # no events


def nihon_kohden(path, x):
    """One block, with Fp1 and C3. A step is 3200 / 32768 uV."""
    head = bytearray(0x1850)
    version = b"EEG-1100A V01.00"
    control = 0x400
    block = 0x17FE
    for at, content in (
        (0, version), (0x81, version), (0x91, struct.pack("<BI", 1, control)),
        (control + 17, struct.pack("<BI", 1, block)), (block, b"\1"),
        (block + 0x1A, struct.pack("<HI", RATE, len(x) * 10 // RATE)), (block + 0x26, b"\2\0"), (block + 0x31, b"\4"),
    ):  # fmt: skip
        head[at : at + len(content)] = content
    steps = np.column_stack((x[::-1], x, 0 * x)) * 32768 / 3200
    path.write_bytes(bytes(head[: block + 0x27 + 20]) + (steps.round() + 32768).astype("<u2").tobytes())
    path.with_suffix(".PNT").write_bytes(version.ljust(0x40) + f"{BEGIN:%Y%m%d%H%M%S}".encode().ljust(0x800))


def persyst(path, x):
    x.astype("<i2").tofile(path.with_suffix(".dat"))
    path.write_text(
        f"[FileInfo]\nFile={path.stem}.dat\nFileType=Interleaved\nSamplingRate={RATE}\nHeaderLength=0\nCalibration=1\n"
        f"WaveformCount=1\nDataType=0\n[ChannelMap]\nC3-Ref=1\n[Patient]\nSex=m\nHand=r\nBirthDate=01/02/80\n"
        f"TestDate={BEGIN:%m/%d/%Y}\nTestTime={BEGIN:%H:%M:%S}\n"
    )


def nicolet(path, x):
    x.astype("<i2").tofile(path)
    path.with_suffix(".head").write_text(
        f"start_ts={wall(0)}\nnum_samples={len(x)}\nsample_freq={RATE}\nconversion_factor=1\nnum_channels=1\n"
        "elec_names=[C3]\npat_id=1\nadm_id=1\nrec_id=1\n"
    )


def spike2(path, x, pause_at=None, pause_s=0, emg_lag_ms=0):
    """An EMG at twice the rate comes first. A tick is a millisecond, and each block holds a second."""
    head = struct.pack(
        "<h10s8sHHhihhhhhid6BH", 6, b"(C) CED 87", b"", 1000, 1, 1, 1024, 2, 280, 0, 0, 0, 0, 1e-6,
        0, BEGIN.second, BEGIN.minute, BEGIN.hour, BEGIN.day, BEGIN.month, BEGIN.year,
    )  # fmt: skip
    channels = b""
    blocks = []
    at = 1024
    for title, values, rate in ((b"\3EMG", np.repeat(x[::-1], 2), 2 * RATE), (b"\3EEG", x, RATE)):
        step = 1000 // rate
        seconds = values.reshape(-1, rate)
        channels += struct.pack(
            "<hiiiH10x72xiih10sfBxff6sh", 0, -1, at, -1, len(seconds), 0, step, 0, title, rate, 1, 6553.6, 0, b"\2uV", 1
        )
        for second, piece in enumerate(seconds):
            tick = 1000 * (second + (pause_s if pause_at and second >= pause_at else 0))
            tick += emg_lag_ms * (rate != RATE)
            at += 20 + 2 * rate
            blocks.append(
                struct.pack("<iiiihh", -1, at, tick, tick + 1000 - step, 0, rate) + piece.astype("<i2").tobytes()
            )
    path.write_bytes(head.ljust(512, b"\0") + channels.ljust(512, b"\0") + b"".join(blocks))


def intan(path, x, lost_at=None):
    """Version 1.3, with an amplifier channel, an auxiliary and two digital ones. A step is 0.195 uV."""

    def string(words):
        return struct.pack("<I", 2 * len(words)) + words.encode("utf-16-le")

    head = struct.pack("<Ihhfh6fhff", 0xC6912702, 1, 3, RATE, 0, *[1.0] * 6, 0, 1000, 1000) + string("") * 3
    head += struct.pack("<hhh", 0, 0, 1) + string("Port A") + string("A") + struct.pack("<hhh", 1, 4, 1)
    for order, (name, kind) in enumerate((("A-000", 0), ("A-AUX1", 1), ("DIN-00", 4), ("DIN-01", 4))):
        head += string(name) * 2 + struct.pack("<10hff", order, order, kind, 1, *[0] * 6, 0, 0)
    blocks = np.zeros(len(x) // 60, [("t", "<i4", 60), ("x", "<u2", 60), ("aux", "<u2", 15), ("digital", "<u2", 60)])
    stamps = np.arange(len(x))
    blocks["t"] = (stamps + 600 * (stamps >= (lost_at or len(x)))).reshape(-1, 60)
    blocks["x"] = (x / 0.195 + 32768).round().reshape(-1, 60)
    path.write_bytes(head + blocks.tobytes())


def open_ephys(path, x):
    """The binary format. `path` is a session's folder."""
    recording = path / "Record Node 101/experiment1/recording1"
    stream = recording / "continuous/Board-100.Rhythm"
    stream.mkdir(parents=True, exist_ok=True)
    channels = [
        {"channel_name": name, "bit_volts": 0.5, "units": unit} for name, unit in (("CH1", "uV"), ("AUX1", "V"))
    ]
    described = {"folder_name": f"{stream.name}/", "sample_rate": RATE, "num_channels": 2, "channels": channels}
    structure = {"GUI version": "0.6.7", "continuous": [described], "events": [], "spikes": []}
    (recording / "structure.oebin").write_text(json.dumps(structure))
    (recording / "sync_messages.txt").write_text(
        f"Software Time (milliseconds since midnight Jan 1st 1970 UTC): {UNIX * 1000:.0f}\n"
    )
    np.column_stack((2 * x, x[::-1])).astype("<i2").tofile(stream / "continuous.dat")
    np.save(stream / "sample_numbers.npy", 5000 + np.arange(len(x)))


def open_ephys_legacy(path, x, label="CH1", begin=BEGIN, pause_at=None, pause_s=0):
    """Records of 1024 samples. The last is padded."""
    head = (
        "header.format = 'Open Ephys Data Format';\nheader.version = 0.4;\nheader.header_bytes = 1024;\n"
        f"header.date_created = '{begin:%d-%b-%Y %H%M%S}';\nheader.channel = '{label}';\n"
        f"header.sampleRate = {RATE};\nheader.blockLength = 1024;\nheader.bufferSize = 1024;\nheader.bitVolts = 0.5;\n"
    )
    records = np.zeros(
        -(-len(x) // 1024), [("t", "<i8"), ("n", "<u2"), ("part", "<u2"), ("x", ">i2", 1024), ("", "u1", 10)]
    )
    records["t"] = 7000 + 1024 * np.arange(len(records))
    records["t"][pause_at:] += pause_s * RATE
    records["n"] = 1024
    records["x"] = np.pad(2 * x, (0, -len(x) % 1024)).reshape(-1, 1024)
    path.write_bytes(head.encode().ljust(1024) + records.tobytes())


# By file name: the format that it is, and its writer
EEG_WRITERS = {
    "openbci.txt": ("OpenBCI", openbci),
    "openbci_old.txt": ("OpenBCI", openbci_old),
    "brainflow.csv": ("BrainFlow", brainflow),
    "muse.csv": ("muse-lsl", muse_lsl),
    "mind_monitor.csv": ("Mind Monitor", mind_monitor),
    "emotiv.csv": ("Emotiv", emotiv),
    "testbench.csv": ("Emotiv TestBench", emotiv_testbench),
    "book.xlsx": ("table of EEG", workbook),
    "texts.xlsx": ("table of EEG", workbook_of_texts),
    "lab.set": ("EEGLAB", eeglab),
    "whole.set": ("EEGLAB", partial(eeglab, apart=False)),
    "packed.set": ("EEGLAB", partial(eeglab, apart=False, is_packed=True, is_nested=True)),
    "biosig.gdf": ("GDF", gdf),
    "FA001.EEG": ("Nihon Kohden", nihon_kohden),
    "persyst.lay": ("Persyst", persyst),
    "nicolet.data": ("Nicolet", nicolet),
    "cage.smr": ("Spike2", spike2),
    f"rat_{BEGIN:%y%m%d_%H%M%S}.rhd": ("Intan", intan),
    "session": ("Open Ephys", open_ephys),
    "100_CH1.continuous": ("Open Ephys", open_ephys_legacy),
}
