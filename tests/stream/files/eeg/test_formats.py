"""Makers' EEG formats, workbooks, and the formats that are only named."""

import struct
import sys
import zipfile
from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest

from tests.stream.files.test_damage import fuzz_file
from tests.support import eeg_files
from tests.support.eeg_files import EEG_WRITERS
from tests.support.eeg_texts import RATE, UNIX, microvolts
from tests.support.files import BEGIN, read
from ultradian.errors import InputError
from ultradian.stream.units import unit_factor

X = microvolts(6)
IN_UNIX_TIME = ("OpenBCI", "BrainFlow", "muse-lsl", "Emotiv", "Blackrock")


def lead(content, packets):
    return np.concatenate([p.values[:, 0] for p in packets]) * unit_factor("eeg", content.layout.units[0])


@pytest.mark.parametrize("name", EEG_WRITERS)
def test_each_gives_back_its_samples_rate_and_start(tmp_path, capfd, name):
    form, write = EEG_WRITERS[name]
    write(tmp_path / name, X)
    content, packets = read(tmp_path / name, zone=ZoneInfo("Europe/Berlin"))
    assert (content.format, content.layout.rate_hz, len(packets), packets[0].t) == (form, RATE, 1, 0)
    np.testing.assert_allclose(lead(content, packets)[: len(X)], X, atol=0.1)
    is_local = form not in IN_UNIX_TIME and name != "session"
    assert content.start == (None if form in ("EEGLAB", "AcqKnowledge") else UNIX - 3600 * is_local)
    assert not capfd.readouterr().out  # where the updates go


@pytest.mark.parametrize(
    "name",
    ["openbci_old.txt", "brainflow.csv", "mind_monitor.csv", "testbench.csv", "cage.smr", "whole.set", "book.xlsx"],
)
def test_damage_gets_a_message_that_names_the_file(tmp_path, name):
    EEG_WRITERS[name][1](tmp_path / name, X[:RATE])
    assert fuzz_file(tmp_path / name, "eeg", range(20)) > 0


@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("lab.set", "lab.fdt"),
        ("persyst.lay", "persyst.dat"),
        ("nicolet.data", "nicolet.head"),
        ("session", "session/Record Node 101/experiment1/recording1/structure.oebin"),
        ("session", "session/Record Node 101/experiment1/recording1/continuous/Board-100.Rhythm/continuous.dat"),
    ],
)
def test_another_file_of_the_recording_serves_as_well(tmp_path, name, given):
    EEG_WRITERS[name][1](tmp_path / name, X)
    np.testing.assert_allclose(lead(*read(tmp_path / given)), X, atol=0.1)


def test_a_pause_in_spike2_is_a_hole_and_its_faster_emg_comes_along(tmp_path):
    eeg_files.spike2(tmp_path / "a.smr", X, pause_at=2, pause_s=50)
    content, packets = read(tmp_path / "a.smr")
    assert (content.layout.roles, [(p.t, p.duration_s) for p in packets]) == (("eeg", "emg"), [(0, 2), (52, 4)])
    np.testing.assert_allclose(np.concatenate([p.values for p in packets]).T, [X, X[::-1]], atol=0.01)


def test_what_was_cut_out_in_eeglab_is_a_hole(tmp_path):
    eeg_files.eeglab(
        tmp_path / "a.set", X, [("boundary", 2 * RATE + 0.5, 30.0 * RATE), ("tone", 9.0, 0.0)], apart=False
    )
    assert [(p.t, p.duration_s) for p in read(tmp_path / "a.set")[1]] == [(0, 2), (32, 4)]


def test_a_set_file_that_would_crash_scipy_is_refused(tmp_path):
    eeg_files.eeglab(path := tmp_path / "a.set", X)
    rate = struct.pack("<IId", 9, 8, RATE)
    path.write_bytes(path.read_bytes().replace(rate, b"\xee" + rate[1:]))
    with pytest.raises(InputError, match="impossible type"):
        read(path)


def test_without_neo_the_message_says_what_to_install(tmp_path, monkeypatch):
    eeg_files.intan(tmp_path / "a.rhd", X)
    monkeypatch.setitem(sys.modules, "neo", None)
    with pytest.raises(InputError, match=r"Intan.*pip install neo"):
        read(tmp_path / "a.rhd")


def save(path, *sheets):
    book = openpyxl.Workbook()
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet() if number else book.active
        for row in rows:
            sheet.append(row)
    book.save(path)


@pytest.mark.parametrize(
    ("stamp", "start", "clock_s"),
    [
        (lambda s: s, None, None),
        (lambda s: BEGIN + timedelta(seconds=s), UNIX, None),
        (lambda s: time(23, s // 60, s % 60), None, 23 * 3600),
        (lambda s: timedelta(seconds=s), None, None),
        (lambda s: (BEGIN + timedelta(seconds=s) - datetime(1899, 12, 30)) / timedelta(days=1), UNIX, None),
    ],
)
def test_a_workbook_is_read_as_its_table(tmp_path, caplog, stamp, start, clock_s):
    rows = [[stamp(30 * i), stage, 1.5 * i, 'a "note",\nbroken'] for i, stage in enumerate(["W", "N2", "REM"])]
    save(tmp_path / "a", [], [["Night 1"], [], ["Time", "Stage", "Counts", "Note"], *rows], [["Summary"]])
    content, packets = read(tmp_path / "a", "hypnogram")
    assert (content.start, content.clock_s) == (start, clock_s)
    assert [(p.t, p.stage) for p in packets] == [(0, "W"), (30, "N2"), (60, "REM")]
    assert [p.count for p in read(tmp_path / "a", "activity")[1]] == [0, 1.5, 3]
    assert "only the sheet 'Sheet1', and not 'Sheet2'" in caplog.text


@pytest.mark.parametrize(
    ("sheet", "cause"),
    [
        (b" " * 3_000_000, "zip bomb"),
        (b"<worksheet><sheetData><row", "workbook is damaged"),
        (
            b'<worksheet xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"><sheetData>'
            b'<row r="4000000000"><c><v>1</v></c></row></sheetData></worksheet>',
            "row's number",
        ),
    ],
    ids=["bomb", "cut", "far row"],
)
def test_a_bad_workbook_is_refused(tmp_path, sheet, cause):
    save(tmp_path / "good", [["stage"], ["W"]])
    with (
        zipfile.ZipFile(tmp_path / "good") as good,
        zipfile.ZipFile(tmp_path / "bad", "w", zipfile.ZIP_DEFLATED) as bad,
    ):
        for name in good.namelist():
            bad.writestr(name, sheet if name.endswith("sheet1.xml") else good.read(name))
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "bad")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.smrx", b"S64\0\1\0\0\2", "Spike2.*32-bit .smr"),
        ("a.TRC", b"* MICROMED  Brain-Quick file *\0\x1a\0\1", "Micromed.*EDF"),
        ("C3.ebm", b"Embla data file\x1a\0\0\1", "Embla.*RemLogic"),
        ("a.pvfs", b"PVFS\2\0\0\1", "Sirenia.*EDF"),
        ("a.adicht", b"\1\0\2\0\0\0\3\3", "LabChart.*EDF"),
        ("a.ncs", b"######## Neuralynx Data File Header\r\n\0\0\1", "Neuralynx"),
        ("a.hea", b"slp01a 4 250 1800000\nslp01a.dat 212 -200/mV\n", "WFDB.*mit2edf"),
        ("OBCI_01.TXT", b"00,FFE1A2,00B3C4,7FFFFF,800000,012345,FEDCBA,000001,FFFFFF\n" * 9, "hexadecimal"),
        ("a.json", b"[1.5, -2.25, 3.5]", "JSON.*CSV"),
        ("a.csv", (b"1.5," * 600 + b"2\n") * 4, "a row for each sample"),
        ("a.xls", b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1\0\0\1", "Save it as .xlsx"),
        ("a.mat", b"MATLAB 5.0 MAT-file\0\0\1", "MATLAB.*EDF"),
        ("a.h5", b"\x89HDF\r\n\x1a\n\0\0\1", "HDF5.*EDF"),
        ("a.npy", b"\x93NUMPY\1\0v\0{", "NumPy.*CSV"),
        ("a.zip", b"PK\3\4\x14\0\0\0\1", "Unpack"),
        ("a.cnt", b"Version 3.0\0\0\1\2", "Neuroscan or ANT.*export it as EDF"),
    ],
)
def test_a_format_that_is_not_read_is_named_with_what_to_export(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        read(tmp_path / name, "eeg")


def test_egis_steps_are_scaled_and_a_cut_file_gives_its_whole_samples(tmp_path, caplog):
    eeg_files.egi(path := tmp_path / "a.raw", 4 * X, version=2, bits=12, range_uv=1024)
    path.write_bytes(path.read_bytes()[:-3])
    assert lead(*read(path)).tolist() == X[:-1].tolist()
    assert "cut short" in caplog.text


@pytest.mark.parametrize(("name", "head"), [("a.set", b"MATLAB 7.3 MAT-file"), ("a.cdt", b"\1\0\0\0\1")])
def test_what_mne_loads_whole_is_refused_when_it_is_large(tmp_path, name, head):
    with (tmp_path / name).open("wb") as file:
        file.write(head + b"\0\2IM")
        file.truncate(101_000_000)
    with pytest.raises(InputError, match=r"loaded whole.*101 MB.*export it as EDF"):
        read(tmp_path / name)


def test_small_samples_in_16_bits_are_not_taken_for_utf16(tmp_path):
    quiet = np.abs(microvolts(200))
    eeg_files.neuroscan(tmp_path / "a.cnt", quiet)
    np.testing.assert_allclose(lead(*read(tmp_path / "a.cnt")), quiet, atol=0.01)
