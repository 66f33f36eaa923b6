"""Real files against an independent reader or their own text, and files as sister tools and models write them."""

import re
import shlex
import sqlite3
from contextlib import closing
from datetime import UTC, datetime
from xml.etree import ElementTree

import mne
import numpy as np
import pandas as pd
import pytest
import pyxdf

import ultradian
from tests.support import files
from tests.support.files import BEGIN, WRITERS, read, xdf_header, xdf_samples
from ultradian.errors import InputError
from ultradian.stream.files.describe import describe_file
from ultradian.stream.files.signal import ReadOptions
from ultradian.stream.stage_names import parse_codes
from ultradian.stream.units import unit_factor


def unix(text):
    return datetime.fromisoformat(str(text)).replace(tzinfo=UTC).timestamp()


def after_line(path, begins, **options):
    number = max(i for i, line in enumerate(path.read_text("utf-8-sig").splitlines()) if line.startswith(begins))
    return pd.read_csv(path, skiprows=number, index_col=False, **options)


def awd(path):
    return [float(line.split()[0]) for line in path.read_text().splitlines()[7:] if line.strip()]


def agd(path):
    with closing(sqlite3.connect(f"{path.as_uri()}?immutable=1", uri=True)) as database:
        return np.linalg.norm(database.execute("SELECT axis1, axis2, axis3 FROM data").fetchall(), axis=1)


def mtn(path):
    return [float(n) for n in re.findall(r"\d+", ElementTree.parse(path).findtext(".//channel[name='motion']/data"))]


ACTIVITY = {
    "ActiGraph61.csv": (
        "2016-08-15 21:35",
        5,
        lambda p: np.linalg.norm(np.loadtxt(p, delimiter=",", skiprows=10)[:, :3], axis=1),
    ),
    "example_01.AWD": ("1918-01-23 13:58", 60, awd),
    "test_sample_aw7.AWD": ("2009-11-17 19:30", 15, awd),
    "test_sample_awlp.AWD": ("1997-04-22 09:38", 60, awd),
    "test_sample.agd": ("2019-04-15 15:00", 10, agd),
    "test_sample.mtn": ("2018-05-23 17:30", 5, mtn),
    "test_sample_atr.txt": ("1918-01-01 09:00", 60, lambda p: after_line(p, "DATE/TIME", sep=";").PIM),
    "test_sample_dqt.csv": ("2000-01-27 19:00", 1, lambda p: pd.read_csv(p, skiprows=15, header=None)[1]),
    "test_sample_rpx_eng.csv": ("2015-07-04 09:45", 30, lambda p: after_line(p, '"Line",').Activity),
    "test_sample_rpx_ger_no_light.csv": (
        "2020-01-24 09:05",
        30,
        lambda p: after_line(p, '"Zeile",', na_values="kZ")["Aktivität"],
    ),
}


@pytest.mark.parametrize("name", ACTIVITY)
def test_an_actigraph_gives_the_counts_and_times_in_its_file(data, name):
    path = data / "formats/activity" / name
    (start, epoch_s, counts) = ACTIVITY[name]
    content, packets = read(path)
    assert content.start == unix(start)
    assert [(p.t, p.duration_s) for p in packets] == [(i * epoch_s, epoch_s) for i in range(len(packets))]
    np.testing.assert_allclose(np.array([p.count for p in packets], float), counts(path))


EEG = (
    "eight_mice.edf mne_test.edf rest_eyes_closed.edf rest_eyes_open.edf short_psg.bdf short_psg.edf test_subsecond.edf"
)


@pytest.mark.parametrize("name", [*EEG.split(), "sub-01_ses-eeg_task-rest_eeg.vhdr"])
def test_eeg_files_equal_mne(data, name):
    path = data / "formats/eeg" / name
    content, packets = read(path, eeg_channels=("all",))
    layout = content.layout
    raw = mne.io.read_raw(path, verbose="error")
    columns = [i for i, role in enumerate(layout.roles) if role == "eeg"]
    ours = np.concatenate([p.values for p in packets])[:, columns] * [
        unit_factor("eeg", layout.units[i]) for i in columns
    ]
    assert layout.rate_hz == raw.info["sfreq"]
    assert content.start // 1 == raw.info["meas_date"].timestamp() // 1
    np.testing.assert_allclose(ours.T, raw.get_data([layout.channels[i] for i in columns]) * 1e6, atol=1e-6)


def test_a_start_within_a_second_is_kept(data):
    path = data / "formats/eeg/test_subsecond.edf"
    stated = float(re.search(rb"\+(0\.\d+)\x14\x14", path.read_bytes())[1])
    assert read(path)[0].start % 1 == pytest.approx(stated, abs=1e-5)


@pytest.mark.parametrize(("name", "holes"), [("clock_resets", 1), ("empty_streams", 0), ("minimal", 0)])
def test_xdf_equals_pyxdf(data, name, holes):
    path = data / f"formats/eeg/{name}.xdf"
    streams = [s for s in pyxdf.load_xdf(path, dejitter_timestamps=False)[0] if len(s["time_stamps"])]
    (theirs,) = [s for s in streams if not isinstance(s["time_series"], list)]
    stamps = theirs["time_stamps"] - min(s["time_stamps"][0] for s in streams)
    _, packets = read(path, eeg_channels=("all",))
    np.testing.assert_array_equal(np.concatenate([p.values for p in packets]), theirs["time_series"])
    firsts = np.cumsum([0] + [len(p.values) for p in packets[:-1]])
    after_hole = [
        i for i in range(1, len(packets)) if packets[i].t - packets[i - 1].t - packets[i - 1].duration_s > 0.05
    ]
    assert len(after_hole) == holes
    assert [packets[i].t for i in (0, *after_hole)] == pytest.approx(stamps[firsts[[0, *after_hole]]], abs=0.002)
    assert [p.t for p in packets] == pytest.approx(stamps[firsts], abs=1)


def test_a_recording_with_a_clock_reset_has_one_gap_and_values_on_both_sides(data):
    updates = ultradian.run(eeg=data / "formats/eeg/clock_resets.xdf")
    ((start, end),) = updates[updates.kind == "gap"][["start", "end"]].to_numpy()
    assert end - start == pytest.approx(273.5, abs=1)
    known = updates.t[updates.ratio.notna()]
    assert min((known < start).sum(), (known > end).sum()) > 30


def test_one_xdf_file_holds_eeg_acceleration_and_stages(tmp_path):
    path = tmp_path / "night.xdf"
    heads = [
        (1, "amp", "EEG", 100),
        (2, "amp", "EEG", 100),
        (3, "wrist", "ACC", 0, "float32", 3),
        (4, "scorer", "Markers", 0, "string"),
    ]
    chunks = [xdf_samples(stream, 10 + s, [stream] * 100) for s in range(90) for stream in (1, 2) if not 40 <= s < 45]
    chunks += [xdf_samples(3, 10 + i / 25, [[0, 0, 1]]) for i in range(500)]
    chunks += [xdf_samples(4, t, [mark]) for t, mark in ((10, "W"), (22, "door"), (40.2, "N2"), (69.9, "REM"))]
    path.write_bytes(files.XDF_START + b"".join([*(xdf_header(*head) for head in heads), *chunks]))
    with pytest.raises(InputError, match="--stream with one of 'id1', 'id2'"):
        read(path, "eeg")
    with pytest.raises(InputError, match="no stream with samples is named 'amps'"):
        read(path, "eeg", stream="amps")
    _, packets = read(path, "eeg", stream="id2")
    assert {value for p in packets for value in p.values[:, 0]} == {2}
    assert [round(p.t, 6) for p in packets] == [0, 10, 20, 30, 45, 55, 65, 75, 85]
    assert read(path, "activity", stream="id2")[0].layout.rate_hz == 25
    assert [(p.t, p.stage) for p in read(path, "hypnogram", stream="id2")[1]] == [(0, "W"), (30, "N2"), (60, "REM")]


@pytest.mark.parametrize("name", ["SC4001EC-Hypnogram.edf", "SC4002EC-Hypnogram.edf"])
def test_edf_annotations_are_those_that_mne_finds(data, name):
    notes = mne.read_annotations(data / "formats/hypnogram" / name)
    stages = {"W": "W", "1": "N1", "2": "N2", "3": "N3", "4": "N3", "R": "REM"}
    expected = np.repeat(
        [stages.get(text[-1], "unscored") for text in notes.description], (notes.duration / 30).astype(int)
    )
    _, packets = read(data / "formats/hypnogram" / name)
    assert [(p.t, p.stage) for p in packets] == [(30 * i, stage) for i, stage in enumerate(expected)]


UCD = ["W", "REM", "N1", "N2", "N3", "N3"]
SCORED = {
    "accusleep.csv": (None, 2.5, lambda p: pd.read_csv(p).brain_state.map({1: "REM", 2: "W", 3: "NREM"})),
    "sirenia.txt": (
        "2019-01-02 09:00",
        10,
        lambda p: pd.read_csv(p)[" Score"].str[0].map({"W": "W", "N": "NREM", "R": "REM"}),
    ),
    "sleepsign.txt": ("2018-12-04 11:00:11", 10, lambda p: after_line(p, "Time,").Stage.dropna().str.strip("R*")),
    "ucddb018_stage.txt": (None, 30, lambda p: [UCD[int(code)] for code in p.read_text().split()]),
}


@pytest.mark.parametrize("name", SCORED)
def test_a_scoring_tool_gives_the_stages_in_its_file(data, name):
    path = data / "formats/hypnogram" / name
    (start, epoch_s, stages) = SCORED[name]
    codes = {str(code): stage for code, stage in enumerate(UCD)} if "ucd" in name else {}
    content, packets = read(path, stage_codes=codes)
    assert content.start == (start and unix(start))
    assert [(p.t, p.stage) for p in packets] == [(epoch_s * i, stage) for i, stage in enumerate(stages(path))]


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_back_what_was_written_under_any_name(tmp_path, name):
    (flag, write) = WRITERS[name]
    path = tmp_path / name
    write(path, 120)
    if name not in ("a.vhdr", "a_raw.fif"):
        path = path.rename(tmp_path / "no telling name")
    content, packets = read(path, flag)
    if flag == "eeg":
        values = np.concatenate([p.values[:, 0] for p in packets]) * (unit_factor("eeg", content.layout.units[0]) or 1)
        assert (content.layout.rate_hz, packets[-1].t + packets[-1].duration_s) == (100, pytest.approx(120))
        np.testing.assert_allclose(values, files.wave(120), atol=0.01)
    elif flag == "hypnogram":
        assert [(p.t, p.stage) for p in packets] == [(30 * i, files.stage(i)) for i in range(120)]
    else:
        assert [(content.start + p.t, p.count) for p in packets] == [
            (unix(BEGIN) + 60 * i, files.count(i)) for i in range(120)
        ]


@pytest.mark.parametrize(
    ("name", "edit"),
    [
        ("a.mtn", lambda text: f'<?xml version="1.0" encoding="utf-8"?>{text}'.encode("utf-16")),
        ("nsrr.xml", lambda text: text.replace("Respiratory|", "Apnée|").encode("cp1252")),
        ("actigraph.csv", lambda text: f"sep=;\nWeek 1\n{text.replace(',', ';')}".encode()),
        ("daqtometer.csv", lambda text: re.sub(r"(\d{4})-(\d\d)-(\d\d)", r"\3.\2.\1", text).replace(",", ";").encode()),
    ],
)
def test_a_tools_file_saved_again_by_another_program_reads_the_same(tmp_path, name, edit):
    WRITERS[name][1](tmp_path / name, 30)
    (tmp_path / "saved").write_bytes(edit((tmp_path / name).read_text()))
    (clean, expected) = read(tmp_path / name)
    (saved, packets) = read(tmp_path / "saved")
    assert (saved.start, packets) == (clean.start, expected)


@pytest.mark.parametrize("name", [name for name in WRITERS if name not in ("a.xdf", "stages.edf")])
def test_a_file_under_the_wrong_flag_is_refused_and_inspect_names_the_right_one(tmp_path, name):
    (flag, write) = WRITERS[name]
    path = tmp_path / name
    write(path, 120)
    assert f"ultradian run --{flag} {path}" in describe_file(path, ReadOptions(), [])
    for wrong in {"eeg", "hypnogram", "activity"} - {flag}:
        with pytest.raises(InputError, match=f"Give it as --{flag}|no stages in it"):
            read(path, wrong)


@pytest.mark.parametrize(
    ("date", "time", "code", "line", "epoch_s"),
    [
        ("15-Jan-2026", "11:00:00 PM", "81", "{} , 1.50 M", 2),
        ("15-janv.-2026", "23:00", "C1", "{},21.5", 5),
        ("15-Jan-26", "23:00", " c2", "{}M", 10),
        ("15/01/2026", "23:00", "20", " {} , 0.00 , 3", 300),
    ],
)
def test_other_actiwatch_models(tmp_path, date, time, code, line, epoch_s):
    files.text(
        tmp_path / "a", f"x\n{date}\n{time}\n{code}\n0\nL1\nF\n", [line.format(n) + "\r\n" for n in (7, 0, 1200)]
    )
    content, packets = read(tmp_path / "a")
    assert (content.start, [(p.duration_s, p.count) for p in packets]) == (
        unix(BEGIN),
        [(epoch_s, n) for n in (7, 0, 1200)],
    )


@pytest.mark.parametrize(
    ("title", "headings", "date", "missing", "encoding"),
    [
        (
            "Fichier d'exportation Actiware (Version 05.00 )",
            "Ligne;Secondes;Date;Heure;Statut hors poignet;Activité",
            "15/01/2026",
            "NeuN",
            "cp1252",
        ),
        (
            "Archivo de exportación de Actiware (Versión 05.00)",
            "Línea;Fecha;Hora;Actividad",
            "15/01/2026",
            "NeuN",
            "utf-16",
        ),
        (
            "Actiware エクスポートファイル\uff08バージョン 05.00\uff09",
            "行;日付;時刻;活動量",
            "2026/01/15",
            "非数値",
            "utf-8-sig",
        ),
        (
            "Файл экспорта Actiware (версия 05.00)",
            "Строка;Дата;Время;Статус снятия;Активность",
            "15.01.2026",
            "не число",
            "cp1251",
        ),
    ],
)
def test_actiware_in_other_languages(tmp_path, title, headings, date, missing, encoding):
    before = "60;" * ("Secondes" in headings)
    after = "0;" * (" " in headings)
    rows = [f"{i + 1};{before}{date};23:0{i}:00;{after}{n};0,5" for i, n in enumerate((missing, 12, 340))]
    (tmp_path / "a").write_text("\n".join([title, "", f"{headings};Lux", "", *rows]), encoding)
    content, packets = read(tmp_path / "a")
    assert (content.start, [p.count for p in packets]) == (unix(BEGIN), [None, 12, 340])


@pytest.mark.parametrize(
    ("headings", "stamp"),
    [
        ("Date, Time, Axis1,Axis2,Axis3,Steps\n", "15/01/2026,23:0{}:00"),
        ("TimeStamp,axis1,axis2,axis3,steps\n", "2026-01-15T23:0{}:00Z"),
        ("", "15/01/2026,23:0{}:00"),
    ],
)
def test_actigraph_rows_keep_their_stamps(tmp_path, headings, stamp):
    rows = [f"{stamp.format(minute)},2,3,6,9\n" for minute in (0, 1, 2, 7)]
    files.text(tmp_path / "a", files.actigraph_head(mode=13) + headings, rows)
    content, packets = read(tmp_path / "a")
    assert [(content.start + p.t - unix(BEGIN), p.count) for p in packets] == [(0, 7), (60, 7), (120, 7), (420, 7)]


def test_actigraph_raw_acceleration(tmp_path):
    head = files.actigraph_head("00:00:00", 12, "at 30 Hz") + "Accelerometer X,Accelerometer Y,Accelerometer Z\n"
    files.text(tmp_path / "a", head, ["0.5,0,-1\n"] * 90)
    content, (packet,) = read(tmp_path / "a")
    assert (content.layout.rate_hz, packet.duration_s, packet.values[0].tolist()) == (30, 3, [0.5, 0, -1])


def test_a_pause_in_a_brainvision_recording_is_a_hole(tmp_path):
    files.brainvision(tmp_path / "a.vhdr", 30, "Mk2=New Segment,,1001,1,0,20260115230100000000\n")
    assert [(p.t, p.duration_s) for p in read(tmp_path / "a.eeg")[1]] == [(0, 10), (60, 20)]


def test_a_row_ends_where_its_end_column_says(tmp_path):
    files.text(tmp_path / "a", "start,end,stage\n0,60,W\n120,150,N2\n", [])
    assert [(p.t, p.stage) for p in read(tmp_path / "a")[1]] == [(0, "W"), (30, "W"), (120, "N2")]


def test_inspect_shows_codes_without_guessing_and_offers_those_that_bids_states(tmp_path):
    path = tmp_path / "sub-1_events.tsv"
    files.text(path, "onset\tduration\tstage\n0\t4\t2\n4\t4\t2\n8\t4\t1\n", [])
    told = describe_file(path, ReadOptions(), [])
    assert "code '2': 2, code '1': 1" in told
    assert told.endswith("--stage-codes 1=STAGE,2=STAGE --species mouse")
    (tmp_path / "task_events.json").write_text('{"stage": {"Levels": {"1": "Wake", "2": "NREM"}}}')
    words = shlex.split(describe_file(path, ReadOptions(), []).splitlines()[-1])
    codes = parse_codes(words[words.index("--stage-codes") + 1])
    assert [p.stage for p in read(path, stage_codes=codes)[1]] == ["NREM", "NREM", "W"]


def test_each_of_eight_mice_in_one_file_has_its_own_signals(data):
    path = data / "formats/eeg/eight_mice.edf"
    raw = mne.io.read_raw_edf(path, verbose="error")
    for number in range(9, 17):
        names = [f"EEG{number:02}", f"EMG{number:02}"]
        _, packets = read(path, eeg_channels=names[:1], emg_channel=names[1])
        np.testing.assert_allclose(np.concatenate([p.values for p in packets]).T, raw.get_data(names) * 1e6, atol=1e-6)


def test_a_raw_its_fif_file_a_table_and_a_bipolar_pair_give_the_known_ratio(tmp_path):
    t = np.arange(12_000) / 100
    microvolts = 40 * np.sin(2 * np.pi * 6 * t) + 20 * np.sin(2 * np.pi * 2 * t)
    common = 50 * np.sin(2 * np.pi * 3 * t)
    raw = mne.io.RawArray([microvolts * 1e-6], mne.create_info(["EEG"], 100, "eeg"), verbose="error")
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    table = {"eeg": pd.DataFrame({"EEG": microvolts}), "rate_hz": 100, "unit": "uV"}
    pair = table | {"eeg": pd.DataFrame({"A1": common, "C3": microvolts + common}), "bipolar": ("C3", "A1")}
    for given in ({"eeg": raw}, {"eeg": tmp_path / "a_raw.fif"}, table, pair):
        assert ultradian.run(**given).ratio.median() == pytest.approx(4, rel=0.05)
