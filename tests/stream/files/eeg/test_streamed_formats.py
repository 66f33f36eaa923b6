"""Formats that are streamed where a library would hold or map them whole: each against that library's own reading."""

import subprocess
import sys
import zipfile
from datetime import UTC, date, datetime, time, timedelta
from itertools import batched, product

import mne
import numpy as np
import openpyxl
import pytest
from neo import rawio
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH

from tests.support import eeg_files
from tests.support.eeg_files import EEG_WRITERS
from tests.support.eeg_texts import RATE, UNIX, microvolts
from tests.support.files import BEGIN, read
from ultradian.errors import InputError
from ultradian.stream.files.text.sheets import Workbook

X = microvolts(6)
LONG = microvolts(1200)  # several packets of any format


def joined(packets):
    return np.concatenate([packet.values for packet in packets]).T


def spans(packets):
    return [(round(packet.t, 6), round(packet.duration_s, 6)) for packet in packets]


@pytest.mark.parametrize(
    ("day_zero", "has_iso_dates", "has_shared_texts"),
    [(WINDOWS_EPOCH, False, True), (MAC_EPOCH, False, False), (WINDOWS_EPOCH, True, False)],
)
def test_a_workbook_has_the_cells_that_openpyxl_finds(tmp_path, day_zero, has_iso_dates, has_shared_texts):
    book = openpyxl.Workbook(iso_dates=has_iso_dates)
    book.epoch = day_zero
    sheet = book.active
    sheet.append(["µV & <more>", -3, 1.5e-7, None, "#N/A", CellRichText("N", TextBlock(InlineFont(b=True), "2"))])
    sheet.append([BEGIN + timedelta(milliseconds=4), date(2026, 1, 15), time(23, 0, 30), timedelta(hours=30)])
    sheet["AB7"] = 46037.5
    sheet["AB7"].number_format = 'dd.mm.yyyy "at" hh:mm'
    sheet["B9"] = 30
    sheet["B9"].number_format = '0.0 "s"'
    book.create_sheet("hidden").sheet_state = "hidden"
    book.save(tmp_path / "a.xlsx")
    if has_shared_texts:
        eeg_files.share_texts(tmp_path / "a.xlsx")
    theirs = openpyxl.load_workbook(tmp_path / "a.xlsx").active
    expected = {(cell.row, cell.column): cell.value for row in theirs for cell in row if cell.value is not None}
    with zipfile.ZipFile(tmp_path / "a.xlsx") as archive:
        ours = Workbook(archive)
        cells = {(row, at): value for row, values in ours.rows("Sheet") for at, value in enumerate(values, 1)}
    assert list(ours.sheets) == ["Sheet"]
    assert {place: value for place, value in cells.items() if value is not None} == expected


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize("is_packed", [False, True])
@pytest.mark.parametrize("is_nested", [False, True])
def test_eeglab_has_the_samples_that_mne_loads(tmp_path, apart, is_packed, is_nested):
    eeg_files.eeglab(path := tmp_path / "a.set", LONG, apart=apart, is_packed=is_packed, is_nested=is_nested)
    raw = mne.io.read_raw_eeglab(path, preload=True, verbose="error")
    content, packets = read(path, eeg_channels=("Fp1", "Cz"))
    assert content.layout.rate_hz == raw.info["sfreq"]
    np.testing.assert_array_equal(joined(packets), raw.get_data())


def test_eeglab_gives_its_start_and_is_found_under_a_new_name(tmp_path):
    eeg_files.eeglab(tmp_path / "old.set", X, etc={"T0": np.array(BEGIN.timetuple()[:6], float)})
    for suffix in (".set", ".fdt"):
        (tmp_path / f"old{suffix}").rename(tmp_path / f"new{suffix}")
    assert read(tmp_path / "new.set")[0].start == UNIX
    (tmp_path / "new.fdt").write_bytes(bytes(800))
    with pytest.raises(InputError, match="describes 1500 samples of 2 channels, but 100 are stored"):
        read(tmp_path / "new.set")
    (tmp_path / "new.fdt").unlink()
    with pytest.raises(InputError, match=r"new\.fdt is not beside it"):
        read(tmp_path / "new.set")


def fif_raw(x):
    info = mne.create_info(["EOG", "C3", "Fz"], RATE, ["eog", "eeg", "eeg"])
    for channel, step in zip(info["chs"], (1e-7, 2e-7, 5e-7), strict=True):
        channel["cal"] = step
    raw = mne.io.RawArray(np.array([-x, x, x[::-1]]) * 1e-6, info, first_samp=500, verbose="error")
    return raw.set_meas_date(BEGIN.replace(tzinfo=UTC))


@pytest.mark.parametrize(
    ("name", "saving"),
    [
        ("a_raw.fif", {"fmt": "short"}),
        ("a_raw.fif", {"fmt": "int", "buffer_size_sec": 7}),
        ("a_raw.fif.gz", {"fmt": "single"}),
        ("a_raw.fif", {"fmt": "double", "split_size": "3MB"}),
    ],
)
def test_fif_has_the_samples_that_mne_loads(tmp_path, name, saving):
    fif_raw(LONG).save(tmp_path / name, verbose="error", **saving)
    raw = mne.io.read_raw_fif(tmp_path / name, preload=True, verbose="error")
    content, packets = read(tmp_path / name, eeg_channels=("all",))
    assert content.start == UNIX + 2
    assert [packet.t for packet in packets[1:]] == [packet.t + packet.duration_s for packet in packets[:-1]]
    np.testing.assert_allclose(joined(packets), raw.get_data(["C3", "Fz", "EOG"]), rtol=1e-6)


def test_a_missing_part_of_a_split_fif_is_named(tmp_path):
    fif_raw(LONG).save(tmp_path / "a_raw.fif", split_size="3MB", verbose="error")
    (tmp_path / "a_raw-1.fif").unlink()
    with pytest.raises(InputError, match=r"goes on in a_raw-1\.fif"):
        read(tmp_path / "a_raw.fif")


def test_what_fif_skipped_is_a_hole_and_a_seam_gets_a_warning(tmp_path, caplog):
    raw = fif_raw(X).set_annotations(mne.Annotations([2, 5], [2, 0], ["BAD_ACQ_SKIP", "EDGE boundary"]))
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    packets = read(tmp_path / "a_raw.fif")[1]
    assert spans(packets) == [(0, 2), (4, 2)]
    np.testing.assert_allclose(packets[1].values[:, 0] * 1e6, X[4 * RATE :], atol=1e-4)
    assert "interrupted at 5 s" in caplog.text


def test_a_seam_is_found_among_very_many_annotations(tmp_path, caplog):
    onsets = np.linspace(0, 5, 12_001)
    notes = mne.Annotations(onsets, 0, ["a long name"] * 12_000 + ["BAD boundary"])
    fif_raw(X).set_annotations(notes).save(tmp_path / "a_raw.fif", verbose="error")
    read(tmp_path / "a_raw.fif")
    assert "interrupted at 5 s" in caplog.text


def test_egi_has_the_samples_that_mne_loads(tmp_path):
    eeg_files.egi(path := tmp_path / "a.raw", LONG)
    raw = mne.io.read_raw_egi(path, verbose="error")
    np.testing.assert_allclose(joined(read(path, eeg_channels=("all",))[1]), raw.get_data("eeg") * 1e6)


def by_neo(reader, stream):
    reader.parse_header()
    parts = (reader.get_analogsignal_chunk(0, part, None, None, stream) for part in range(reader.segment_count(0)))
    return reader.rescale_signal_raw_to_float(np.concatenate(list(parts)), "float64", stream).T


def test_spike2_has_the_samples_that_neo_reads(tmp_path):
    eeg_files.spike2(path := tmp_path / "a.smr", LONG, pause_at=700, pause_s=9, emg_lag_ms=1)
    emg, eeg = (by_neo(rawio.Spike2RawIO(str(path), try_signal_grouping=False), stream)[0] for stream in (0, 1))
    np.testing.assert_allclose(joined(read(path)[1]), [eeg, emg[::2]], rtol=1e-6)


def test_spike2_that_is_cut_short_gives_its_whole_blocks(tmp_path, caplog):
    eeg_files.spike2(path := tmp_path / "a.smr", X)
    path.write_bytes(path.read_bytes()[:-100])
    assert spans(read(path)[1]) == [(0, 5)]
    assert "cut short" in caplog.text


def test_intan_has_the_samples_that_neo_reads_at_once(tmp_path):
    eeg_files.intan(path := tmp_path / "a.rhd", LONG)
    np.testing.assert_array_equal(joined(read(path)[1]), by_neo(rawio.IntanRawIO(str(path)), 0))


def test_intan_with_lost_samples_is_refused(tmp_path):
    eeg_files.intan(tmp_path / "a.rhd", X, lost_at=600)
    with pytest.raises(InputError, match="not continuous"):
        read(tmp_path / "a.rhd")


def test_open_ephys_has_the_samples_that_neo_reads(tmp_path):
    for number, x in ((10, -LONG), (2, LONG)):
        eeg_files.open_ephys_legacy(tmp_path / f"100_CH{number}.continuous", x, f"CH{number}")
    content, packets = read(tmp_path, eeg_channels=("all",))
    assert content.layout.channels == ("CH2", "CH10")
    np.testing.assert_array_equal(joined(packets), by_neo(rawio.OpenEphysRawIO(str(tmp_path)), 0))


def test_a_pause_and_a_later_experiment_of_open_ephys_keep_their_times(tmp_path):
    eeg_files.open_ephys_legacy(tmp_path / "100_CH1.continuous", X, pause_at=1, pause_s=10)
    eeg_files.open_ephys_legacy(tmp_path / "100_CH1_2.continuous", X, begin=datetime(2026, 1, 15, 23, 5))
    assert spans(read(tmp_path)[1]) == [(0, 4.096), (14.096, 4.096), (300, 8.192)]


PEAKS = """
import re, sys
from collections import deque
from pathlib import Path
from ultradian.stream.files.formats import read_file
from ultradian.stream.files.signal import ReadOptions

for path in sys.argv[1:]:
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    deque(read_file(Path(path), "--eeg", ReadOptions()).packets(), 0)
    print(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the peak of resident memory is read as Linux gives it")
def test_a_longer_recording_takes_no_more_resident_memory(tmp_path):
    """Mapped pages count too, which tracemalloc would not see."""
    names = ["whole.set", "cage.smr", "rat_260115_230000.rhd", "100_CH1.continuous", "a_raw.fif"]
    paths = []
    for name, seconds in product(names, (3600, 28_800)):
        paths.append(path := tmp_path / f"{len(paths)}" / name)
        path.parent.mkdir()
        if name in EEG_WRITERS:
            EEG_WRITERS[name][1](path, microvolts(seconds))
        else:
            fif_raw(microvolts(seconds / 8)).save(path, buffer_size_sec=0.1, verbose="error")
    peaks_kb = map(int, subprocess.check_output([sys.executable, "-c", PEAKS, *paths]).split())
    growth_kb = {
        name: long - short for name, (short, long) in zip(names, batched(peaks_kb, 2, strict=True), strict=True)
    }
    assert max(growth_kb.values()) < 8000, growth_kb
