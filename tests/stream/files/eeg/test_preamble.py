"""What the lines above a table of EEG state is used, or the user is told that it was not."""

import json
import re
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from tests.stream.files.eeg.samples import OTHER, N, X, lead, saved, table
from tests.support import eeg_texts
from tests.support.eeg_texts import RATE, UNIX
from tests.support.files import read
from ultradian.errors import InputError
from ultradian.stream.files.describe import describe_file
from ultradian.stream.files.recording import open_recording
from ultradian.stream.files.signal import ReadOptions
from ultradian.stream.units import unit_factor

SHORT = X[:RATE]
BESA = "TimePoints= 250 Channels= 1 BeginSweep[ms]= 0.00 SamplingInterval[ms]= 4.000 Bins/uV= {} Time=23:00:00"


def under(tmp_path, title, values=SHORT):
    return saved(tmp_path, table(f"{title}\nt,C3\n", N / RATE, values))


def opened(path, start=None, **options):
    return open_recording(path, None, None, ReadOptions(**options), start).parts[0].content


@pytest.mark.parametrize(
    "title",
    [
        "# subject=3 fs=250 start=2026-01-15 23:00:00 gain=1",
        "Subject: 3; Date: 15.01.2026; Time: 23:00:00",
        '# {"subject": "a", "start": "2026-01-15T23:00:00"}',
        "[Date]\t01/15/2026\n[Time]\t23:00:00",
        "Start: Thu Jan 15 23:00:00 2026",
        "Start time: 20260115_230000",
        "Start date: 2026-01-15 00:00:00\nStart time: 23:00:00",
        "Started on: 15 January 2026 at 23:00:00",
        f"start_time_ms: {1000 * int(UNIX)}",
        "Acquisition Start Date & Time: 2026-01-15 23:00:00",
        "Export date: 2026-02-20\nBegin: 2026-01-15 23:00:00\nEnd: 2026-01-16 07:00:00",
        "Date: 2026-01-15\nRecording start (local time): 23:00:00",
        "Date: 2026-01-15 23:00:00\nRecording time: 08:00:00",
        "Datum: 15.01.2026\nZeit: 23:00:00\nZeitzone: UTC",
    ],
)
def test_a_start_is_used_however_it_is_written(tmp_path, caplog, title):
    assert opened(under(tmp_path, title)).start == UNIX
    assert not caplog.text


@pytest.mark.parametrize(
    "title",
    [
        "Start time: 2026-01-15 18:00:00 EST",
        "Date: 2026-01-15",
        "Start time,46037.9583",
        "2026-01-15 23:00:00",
        "Mouse 3 was plugged in at 23:00",
        "記録開始 2026年1月15日",
    ],
)
def test_a_start_that_is_not_used_is_quoted(tmp_path, caplog, title):
    path = under(tmp_path, title)
    opened(path, start=UNIX)
    assert not caplog.text
    assert opened(path).start is None
    describe_file(path, ReadOptions(), [])
    assert len(re.findall(f"{title}.*--start", caplog.text)) == 2


def test_a_recording_may_start_at_midnight(tmp_path):
    assert opened(under(tmp_path, "Start date: 2026-01-16 00:00:00")).start == UNIX + 3600


def test_other_dates_and_numbers_are_not_taken_for_a_start(tmp_path, caplog):
    title = "Date of birth: 1980-02-03\nExported: 2026-02-20 10:00\nDuration: 08:00:00\nDevice 20:16:04:12:01:40 6.13.3"
    content = opened(under(tmp_path, title))
    assert (content.start, content.clock_s, caplog.text) == (None, None, "")


def test_a_zone_in_the_key_is_applied_and_a_line_of_its_own_is_told(tmp_path, caplog):
    berlin = ZoneInfo("Europe/Berlin")
    assert opened(under(tmp_path, "Start time (UTC): 2026-01-15 23:00:00"), zone=berlin).start == UNIX
    for name in ("Europe/Berlin", "GMT +01:00"):
        path = under(tmp_path, f"Start: 2026-01-16 00:00:00\nTime zone: {name}")
        caplog.clear()
        assert (opened(path, zone=berlin).start, caplog.text) == (UNIX, "")
        opened(path)
        assert f"names the time zone '{name}'" in caplog.text


def test_nihon_kohdens_text_gives_its_rate_unit_and_time_of_day(tmp_path, caplog):
    content = opened(saved(tmp_path, table(f"{BESA.format(1)}\n Fp1-A1 C3-A2\n", OTHER, SHORT, separator="  ")))
    assert (content.layout.rate_hz, content.layout.units, content.clock_s) == (RATE, ("uV",), 23 * 3600)
    assert not caplog.text


@pytest.mark.parametrize(
    "title",
    [
        "Accel sampling rate: 50 Hz\nEEG sampling rate: 250 Hz",
        "Original sampling rate: 1000 Hz\nSampling rate: 250 Hz",
        "Temperature sampling rate: 1 Hz\nSpO2 sampling rate: 8 Hz\nSampling rate: 250 Hz",
        "DC amplifier, sampled at 250 Hz",
        "Sampling interval: 4 ms",
        "Sampling (ms): 4",
        "Sampling rate (kHz): 0.25",
        "Sampling rate 250 Hz",
        "Sampling rate: 250 S/s",
        "Sampling rate: 0.25 kS/s",
        "Sampling rate: 0.25 kSPS",
        "# Sample_Frequency_(Hz) =,250",
        "[Rate]\t250.000000",
        "Abtastfrequenz: 250 Hz",
    ],
)
def test_the_eegs_own_rate_is_used(tmp_path, title):
    assert opened(saved(tmp_path, table(f"{title}\nC3\n", SHORT))).layout.rate_hz == RATE


@pytest.mark.parametrize("title", ["Sampling rate,500,250", "Sample rate: 500\nSample rate: 250"])
def test_one_of_several_rates_is_not_guessed(tmp_path, title):
    path = saved(tmp_path, table(f"{title}\nEMG,C3\n", OTHER, SHORT))
    with pytest.raises(InputError, match=r"500 and 250 Hz.*--rate"):
        opened(path)
    assert opened(path, rate_hz=RATE).layout.rate_hz == RATE


@pytest.mark.parametrize(
    "head",
    [
        "% Units:\tmV\nt,EMG,C3",
        "Units,uV,mV\nt,EMG,C3",
        "Units: s, uV, mV\nt,EMG,C3",
        "# Sensor_Data_Units =,mV\nt,EMG,C3",
        "Y_Unit_Label,millivolts\nt,EMG,C3",
        "# fs=250 units=mV\nt,EMG,C3",
        "All values in mV.\nt,EMG,C3",
        "Units: uV\nt,EMG,C3 (mV)",
        "Resp units: V\nAux units: uV\nUnits: mV\nt,EMG,C3",
        "EEG and EMG units: mV\nt,EMG,C3",
        "t,EMG,EEG (.5 - 35 Hz) [mV]",
        "'Elapsed time','EMG','EEG (C4-A1)'\n'seconds','mV','mV'",
        "Name,EMG,C3\nUnits,uV,mV",
        "Channels: Resp, C3\nEinheit: mV\n",
        "[Electrode Labels]\n[  FP1]\t[   C3]\nUnit: mV\n[Continuous Data]",
        '"Signals=","EMG","EEG"\n"Time (s)","Trace #1 (uV)","Trace #1 (mV)"',
    ],
)
def test_stated_units_and_labels_give_the_leads_microvolts(tmp_path, caplog, head):
    content, packets = read(saved(tmp_path, table(f"{head}\n", N / RATE, OTHER, SHORT / 1000)), "eeg")
    np.testing.assert_allclose(lead(packets) * unit_factor("eeg", content.layout.units[0]), SHORT)
    assert not caplog.text


@pytest.mark.parametrize(
    ("title", "said"),
    [
        ("Units: ADC counts", "'Units: ADC counts' is not understood.*--unit"),
        ("Unit: mV\nUnit: uV", "'Unit: mV' is not understood.*--unit"),
        ("Range: 2 mV", "'Range: 2 mV' is not understood.*--unit"),
        ("Units: uV\nResolution: 0.1 uV/bit", "'Resolution: 0.1 uV/bit' is not applied"),
        (BESA.format(8), "'Bins/uV= 8' is not applied"),
    ],
)
def test_a_unit_or_a_factor_that_is_not_used_is_quoted(tmp_path, caplog, title, said):
    opened(under(tmp_path, title))
    assert re.search(said, caplog.text)


def test_another_sensors_rate_and_unit_are_not_the_eegs(tmp_path):
    assert opened(under(tmp_path, "Resp units: mV")).layout.units == (None,)
    with pytest.raises(InputError, match="--rate"):
        opened(saved(tmp_path, table("Temperature sampling rate: 64 Hz\nC3\n", SHORT)))


def test_another_sensor_that_is_named_above_the_rows_is_not_taken_for_eeg(tmp_path):
    with pytest.raises(InputError, match="'Flow_TH_Type' is a measure of breathing"):
        opened(saved(tmp_path, table("Signal Type: Flow_TH_Type\nSample Rate: 250\n\nData:\n", SHORT)))


@pytest.mark.parametrize(
    ("heading", "unit", "stamp"),
    [
        ("Elapsed time", "hh:mm:ss.mmm", lambda i: f"'{'59:59' if i < RATE else '1:00:00'}.{4 * i % 1000:03}'"),
        ("sample interval", "0.004 sec", lambda i: i),
    ],
)
def test_physionets_other_times_give_the_rate(tmp_path, heading, unit, stamp):
    path = saved(tmp_path, table(f"'{heading}','C3'\n'{unit}','uV'\n", map(stamp, range(2 * RATE)), X))
    content, (packet,) = read(path, "eeg")
    assert (content.layout.rate_hz, packet.values[:, 0].tolist()) == (RATE, X[: 2 * RATE].tolist())


def test_acqknowledges_text_without_times_gives_its_start_and_every_sample(tmp_path, caplog):
    head = (
        "rat.acq\nGraph Created on: 2026-01-15 22:00:00.000\nRecording on: 2026-01-15 23:00:00.500\n"
        "4 msec/sample\n2 channels\nEMG\nuV\nEEG\nuV\nCH1,CH2\n250 samples,250 samples\n"
    )
    content, packets = read(saved(tmp_path, table(head, OTHER, SHORT)), "eeg")
    assert (content.start, content.layout.rate_hz, caplog.text) == (UNIX + 0.5, RATE, "")
    assert lead(packets).tolist() == SHORT.tolist()


def test_acqknowledges_channels_at_several_rates_are_refused(tmp_path):
    eeg_texts.acqknowledge(path := tmp_path / "a.txt", SHORT)
    path.write_text(path.read_text().replace("\t250\t250\t", "\t25\t250\t"))
    with pytest.raises(InputError, match="differ in length or rate"):
        opened(path)


def test_opensignals_devices_stand_in_the_order_of_their_positions(tmp_path):
    def device(position, *sensors):
        columns = ["nSeq", *(f"CH{number}" for number, _ in enumerate(sensors, 1))]
        start = {"date": "2026-1-15", "time": "23:0:0.0"}
        return {"position": position, "sensor": sensors, "column": columns, "sampling rate": RATE, **start}

    devices = {"a": device(2, "EEG"), "b": device(0, "EMG"), "c": device(1)}
    head = f"# OpenSignals Text File Format\n# {json.dumps(devices)}\n# EndOfHeader\n"
    content, packets = read(saved(tmp_path, table(head, N, OTHER, N, N, X, separator="\t")), "eeg")
    assert (content.layout.channels, lead(packets).tolist()) == (("EEG 1", "EMG 1"), X.tolist())


@pytest.mark.parametrize(
    ("lost", "told"), [([], None), ([20], "1 place(s), first before line 24"), ([15, 99], "2 place")]
)
def test_samples_that_an_opensignals_counter_skips_are_told_of(tmp_path, caplog, lost, told):
    path = tmp_path / "bitalino.txt"
    eeg_texts.opensignals(path, X)
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(line for row, line in enumerate(lines, -3) if row not in lost))
    _, packets = read(path, "eeg")
    assert len(lead(packets)) == len(X) - len(lost)
    assert told in caplog.text if told else "lost samples" not in caplog.text


@pytest.mark.parametrize(("unit", "factor"), [("microV", 1), ("milliV", 1000), ("nanoV", 0.001)])
def test_a_prefix_may_be_written_out_before_the_symbol(unit, factor):
    assert unit_factor("eeg", unit) == factor
