"""The same EEG as each maker's program stores it. Writers take a path, and microvolts at `RATE` from `BEGIN`."""

import json
import re
import struct
import zipfile
from functools import partial

import numpy as np
import openpyxl
import scipy.io

from tests.support import eeg_texts
from tests.support.eeg_texts import RATE, UNIX, wall
from tests.support.files import BEGIN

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


def bci2000(path, x):
    """A step is half a microvolt, from a zero of 100. Three bytes of states follow each sample."""
    head = (
        "BCI2000V= 1.1 HeaderLen= 1024 SourceCh= 2 StatevectorLen= 3 DataFormat= int16\r\n"
        "[ State Vector Definition ]\r\nRunning 1 0 0 0\r\n[ Parameter Definition ]\r\n"
        f"Source int SamplingRate= {RATE}Hz 256 1 % // sample rate\r\n"
        "Source list ChannelNames= 2 Left%20EOG C3 % % % // names\r\n"
        "Source floatlist SourceChOffset= 2 0 100 0 % % // in A/D units\r\n"
        "Source floatlist SourceChGain= { a b } 1muV 0.0005mV 1 % % // for each channel\r\n"
        f"Storage string StorageTime= {BEGIN.ctime().replace(' ', '%20')} % % % // the start\r\n"
    )
    frames = np.zeros(len(x), [("x", "<i2", 2), ("states", "u1", 3)])
    frames["x"] = np.column_stack((x[::-1], 2 * x + 100))
    path.write_bytes(head.encode().ljust(1024) + frames.tobytes())


def egi(path, x, version=4, bits=0, range_uv=0):
    """The simple binary format, with three channels and one kind of event."""
    head = struct.pack(">I6HI5HIH", version, *BEGIN.timetuple()[:6], 0, RATE, 3, 1, bits, range_uv, len(x), 1)
    frames = np.column_stack((x, x[::-1], -x, np.arange(len(x)) % RATE == 0))
    path.write_bytes(head + b"DIN1" + frames.astype(">i2" if version == 2 else ">f4").tobytes())


def neuroscan(path, x):
    """One channel in 16 bits, and an empty table of events."""
    head = bytearray(975)
    for at, content in (
        (0, b"Version 3.0"), (225, f"{BEGIN:%m/%d/%y}".encode()), (235, f"{BEGIN:%T}".encode()),
        (370, struct.pack("<H", 1)), (376, struct.pack("<H", RATE)), (864, struct.pack("<i", len(x))),
        (886, struct.pack("<i", len(head) + 2 * len(x))), (900, b"C3"), (919, struct.pack("<ff", 1, 1)),
        (959, struct.pack("<f", 204.8)), (971, struct.pack("<f", 1)),
    ):  # fmt: skip
        head[at : at + len(content)] = content
    path.write_bytes(bytes(head) + x.astype("<i2").tobytes() + struct.pack("<Bll", 2, 0, 0))


def blackrock(path, x):
    """Version 2.3, with one block. A step is a quarter of a microvolt."""
    year, month, *day_and_time = BEGIN.timetuple()[:6]
    ticks_hz = 30_000
    head = struct.pack(
        "<8sBBI272xII8HI", b"NEURALCD", 2, 3, 380, ticks_hz // RATE, ticks_hz, year, month, 0, *day_and_time, 0, 1
    )
    channel = struct.pack("<2sH16s2x4h16s20x", b"CC", 1, b"chan1", -32764, 32764, -8191, 8191, b"uV")
    path.write_bytes(head + channel + struct.pack("<BII", 1, 0, len(x)) + (4 * x).astype("<i2").tobytes())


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
    "openbci.txt": ("OpenBCI", eeg_texts.openbci),
    "openbci_old.txt": ("OpenBCI", eeg_texts.openbci_old),
    "brainflow.csv": ("BrainFlow", eeg_texts.brainflow),
    "muse.csv": ("muse-lsl", eeg_texts.muse_lsl),
    "mind_monitor.csv": ("Mind Monitor", eeg_texts.mind_monitor),
    "emotiv.csv": ("Emotiv", eeg_texts.emotiv),
    "testbench.csv": ("Emotiv TestBench", eeg_texts.emotiv_testbench),
    "opensignals.txt": ("OpenSignals", eeg_texts.opensignals),
    "acqknowledge.txt": ("AcqKnowledge", eeg_texts.acqknowledge),
    "physionet.csv": ("PhysioNet CSV", eeg_texts.physionet),
    "labchart.txt": ("LabChart", eeg_texts.labchart),
    "book.xlsx": ("table of EEG", workbook),
    "texts.xlsx": ("table of EEG", workbook_of_texts),
    "lab.set": ("EEGLAB", eeglab),
    "whole.set": ("EEGLAB", partial(eeglab, apart=False)),
    "packed.set": ("EEGLAB", partial(eeglab, apart=False, is_packed=True, is_nested=True)),
    "biosig.gdf": ("GDF", gdf),
    "FA001.EEG": ("Nihon Kohden", nihon_kohden),
    "persyst.lay": ("Persyst", persyst),
    "nicolet.data": ("Nicolet", nicolet),
    "bci2000.dat": ("BCI2000", bci2000),
    "net_station.raw": ("EGI", egi),
    "neuroscan.cnt": ("Neuroscan or ANT", neuroscan),
    "blackrock.ns2": ("Blackrock", blackrock),
    "cage.smr": ("Spike2", spike2),
    f"rat_{BEGIN:%y%m%d_%H%M%S}.rhd": ("Intan", intan),
    "session": ("Open Ephys", open_ephys),
    "100_CH1.continuous": ("Open Ephys", open_ephys_legacy),
}
