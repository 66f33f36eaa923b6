import gzip
from datetime import datetime
from zoneinfo import ZoneInfo

import edfio
import mne
import numpy as np
import pytest

from tests.support.updates import START, noise
from ultradian import InputError
from ultradian.stream.files.recording import open_recording
from ultradian.stream.files.signal import ReadOptions

HYPNOGRAM = "onset,duration,stage\n0,2.5,W\n2.5,2.5,N2\n5,2.5,REM\n"
COUNTS = "time,counts\n2026-01-13 23:59:00,12\n2026-01-14 00:00:00,\n2026-01-14 00:01:00,1500.5\n"


def read(tmp_path, flag, content, start=None, **options):
    path = tmp_path / "file"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    paths = {"eeg": None, "hypnogram": None, "activity": None, flag: path}
    return list(open_recording(**paths, options=ReadOptions(**options), start=start).packets(30))


def epochs(tmp_path, content, **options):
    return [(p.t - START, p.duration_s, p.stage) for p in read(tmp_path, "hypnogram", content, START, **options)]


SAVED_OTHERWISE = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "windows": lambda text: f"Übersicht\n{text}".replace("\n", "\r\n").encode("cp1252"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs": lambda text: text.replace(",", "\t"),
    "quotes": lambda text: "".join('"' + line.replace(",", '","') + '"\n' for line in text.splitlines()),
    "titles and blank rows": lambda text: "Night 1, stage and counts\n\n" + text.replace("\n", "\n,,\n"),
    "upper case and spaces": lambda text: text.upper().replace(",", " , "),
}


@pytest.mark.parametrize("way", SAVED_OTHERWISE)
@pytest.mark.parametrize(("flag", "clean"), [("hypnogram", HYPNOGRAM), ("activity", COUNTS)])
def test_tables_saved_otherwise_read_the_same(tmp_path, flag, clean, way):
    expected = read(tmp_path, flag, clean)
    assert len(expected) == 3
    assert read(tmp_path, flag, SAVED_OTHERWISE[way](clean)) == expected


def test_one_stray_byte_does_not_make_utf_8_another_encoding(tmp_path):
    content = "onset,duration,stage\n0,30,éveillé\n# ".encode() + b"\x96\n"
    assert epochs(tmp_path, content, stage_codes={"éveillé": "W"}) == [(0, 30, "W")]


def test_long_rows_are_split_and_stage_names_understood(tmp_path):
    text = "onset,duration,stage\n30,60,Sleep stage 4\n90,30,Non REM\n120,30,MT\n180,45,R\n"
    assert epochs(tmp_path, text) == [
        (30, 30, "N3"), (60, 30, "N3"), (90, 30, "NREM"), (120, 30, "unscored"), (180, 30, "REM"), (210, 15, "REM"),
    ]  # fmt: skip


def test_bare_numbers_are_never_guessed(tmp_path):
    text = "onset,duration,stage\n0,4,1\n4,4,2.0\n"
    with pytest.raises(InputError, match=r"'1', '2.0'.*--stage-codes"):
        epochs(tmp_path, text)
    assert epochs(tmp_path, text, stage_codes={"1": "W", "2": "NREM"}) == [(0, 4, "W"), (4, 4, "NREM")]


@pytest.mark.parametrize(
    "stamp",
    ["13/01/2026 23:{}", "1/13/26 11:{} PM", "13.01.2026 23:{}:00", "13-Jan-2026 23:{}", "2026-01-14T00:{}+01:00"],
)
def test_date_spellings(tmp_path, stamp):
    packets = read(tmp_path, "activity", f"Timestamp,Activity\n{stamp.format(10)},1\n{stamp.format(11)},2\n")
    assert [(p.t, p.duration_s) for p in packets] == [(START + 8 * 86400 + 600, 60), (START + 8 * 86400 + 660, 60)]


def test_an_ambiguous_date_is_settled_by_the_file_or_asked_about(tmp_path):
    text = "time,counts\n01/05/2026 23:58,1\n01/05/2026 23:59,2\n"
    with pytest.raises(InputError, match="--date-order"):
        read(tmp_path, "activity", text)
    assert read(tmp_path, "activity", text, date_order="mdy")[0].t == START + 58 * 60
    assert read(tmp_path, "activity", text + "01/06/2026 00:00,3\n")[0].t == START + 58 * 60


@pytest.mark.parametrize(
    ("day", "times"),
    [
        ("03-29", ["01:50", "03:00", "03:10", "03:20"]),
        ("03-29", ["01:50", "02:00", "02:10", "02:20"]),
        ("10-25", ["02:40", "02:50", "02:00", "02:10"]),
    ],
)
def test_daylight_saving_with_a_clock_that_follows_it_or_not(tmp_path, day, times):
    text = "time,counts\n" + "".join(f"2026-{day} {time},1\n" for time in times)
    assert (
        np.diff([p.t for p in read(tmp_path, "activity", text, zone=ZoneInfo("Europe/Berlin"))]).tolist() == [600] * 3
    )


@pytest.mark.parametrize(
    ("heading", "stamp"), [("t", lambda s: s), ("t_ms", lambda s: 1000 * s), ("time", lambda s: int(s))]
)
def test_acceleration_with_a_hole(tmp_path, heading, stamp):
    rows = [f"{stamp(i / 25)},0,0,{1000 + i % 7}\n" for i in range(2500) if not 1000 <= i < 1250]
    packets = read(tmp_path, "activity", f"{heading},x,y,z\n" + "".join(rows), START)
    assert (packets[0].layout.rate_hz, packets[0].layout.units[0]) == (25, "mg")
    assert [(p.t - START, len(p.values)) for p in packets] == [(0, 750), (30, 250), (50, 750), (80, 500)]


@pytest.mark.parametrize(
    ("flag", "content", "cause"),
    [
        ("hypnogram", "", "empty"),
        ("hypnogram", "onset,duration,stage\n", "no rows"),
        ("hypnogram", "a,b\n1,2\n", "onset, duration and stage"),
        ("hypnogram", "onset,duration,stage\n0,30,W\nsoon,30,W\n", "line 3: 'soon' is not a number"),
        ("hypnogram", "onset,duration,stage\n0,30,W\n10,30,W\n", "line 3.*overlaps"),
        ("hypnogram", "onset,duration,stage\n0,-30,W\n", "line 2.*duration"),
        ("hypnogram", "onset,duration,stage\n0,30,dozing\n", "'dozing'"),
        ("hypnogram", b"PK\x03\x04\0\0\1\2", "as CSV"),
        ("activity", "t,counts\n0,1\n60,-4\n", "line 3"),
        ("activity", "t;counts\n0;1\n60;1.234\n", "decimal mark or a thousands"),
        ("activity", "t,counts\n0,1\n60,1\n#REF!,4\n", "line 4"),
        ("activity", "counts\n1\n2\n", "--epoch"),
        ("activity", "t,x,y,z\n0,0,0,1\n0.1,0,0,1\n0.2,0,0,1\n0.3,0,zero,1\n", "line 5"),
        ("activity", gzip.compress(COUNTS.encode() * 99)[:-20], "cut short"),
        ("eeg", HYPNOGRAM, "not EEG. Give it as --hypnogram"),
        ("eeg", COUNTS, "not EEG. Give it as --activity"),
        ("eeg", b"0       " + b" " * 244 + b"9999", "damaged"),
    ],
)
def test_a_bad_file_gets_a_message(tmp_path, flag, content, cause):
    with pytest.raises(InputError, match=f"file.*{cause}"):
        read(tmp_path, flag, content)


def edf_bytes(**options):
    signals = [
        edfio.EdfSignal(noise(60, 10)[:, 0], 10, label="Resp"),
        edfio.EdfSignal(noise(60, 200)[:, 0], 200, label="C3", physical_dimension="mV"),
        edfio.EdfSignal(noise(60, 400)[:, 0], 400, label="EMG", physical_dimension="uV"),
    ]
    start = datetime(2026, 1, 5, 23)
    return edfio.Edf(
        signals, recording=edfio.Recording(startdate=start.date()), starttime=start.time(), **options
    ).to_bytes()


def test_edf_with_mixed_rates(tmp_path):
    first, second = read(tmp_path, "eeg", edf_bytes())
    assert (first.t, second.t, first.layout.channels, first.layout.units) == (
        START,
        START + 30,
        ("C3", "EMG"),
        ("mV", "uV"),
    )
    np.testing.assert_allclose(second.values[:, 0], noise(60, 200)[6000:, 0], atol=0.01)
    assert second.values[:, 1].std() == pytest.approx(20, rel=0.05)


@pytest.mark.parametrize("records", [b"60      ", b"-1      ", b"99999999"])
def test_an_edf_cut_short_gives_its_whole_records_and_a_warning(tmp_path, caplog, records):
    whole = edf_bytes()
    packets = read(tmp_path, "eeg", whole[:236] + records + whole[244:-2000])
    assert sum(packet.duration_s for packet in packets) == 58
    assert "58 whole records" in caplog.text


def test_the_holes_of_a_discontinuous_edf_stay_holes(tmp_path):
    content = edf_bytes(annotations=[]).replace(b"EDF+C", b"EDF+D")
    for second in range(59, 39, -1):
        content = content.replace(b"+%d\x14\x14" % second, b"+%d\x14\x14" % (second + 35))
    assert [(p.t - START, p.duration_s) for p in read(tmp_path, "eeg", content)] == [(0, 30), (30, 10), (75, 20)]


def test_a_real_edf_equals_mne(data):
    raw = mne.io.read_raw_edf(data / "night/mouse.edf", verbose="error")
    packets = list(open_recording(data / "night/mouse.edf", None, None, ReadOptions()).packets(7.3))
    assert packets[0].t == raw.info["meas_date"].timestamp()
    np.testing.assert_allclose(np.concatenate([p.values for p in packets]), raw.get_data().T * 1e6, atol=1e-9)
