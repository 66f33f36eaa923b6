"""EEG files that invite a wrong channel, time or unit, or that are damaged where it does not matter."""

import re
import shlex
import struct
from datetime import timedelta

import edfio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ultradian
from tests.support import eeg_files
from tests.support.eeg_files import RATE, UNIX, arrival, microvolts, wall
from tests.support.files import BEGIN, XDF_START, read, text, xdf_chunk, xdf_header, xdf_samples
from ultradian.errors import InputError
from ultradian.stream.files.describe import describe_file
from ultradian.stream.files.signal import ReadOptions
from ultradian.stream.files.stamps import PieceCutter, longest_step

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

# In each, X is the EEG.
WHICH_CHANNEL = {
    "all against Cz": lambda: edf(signal("M1-Cz"), signal("LUE-Cz"), signal("F4-Cz", X)),
    "the reference named first": lambda: edf(signal("EEG M2-E1"), signal("EEG M2-F3", X)),
    "every input called EEG": lambda: edf(signal("EEG X1"), signal("EEG Fp1", X)),
    "a row of units and no time": lambda: table("'EOG','C3-A2'\n'uV','uV'\n", OTHER, X),
    "R's numbered rows": lambda: table('"Fp1" "C3"\n', N + 1, OTHER, X, separator=" "),
    "pandas' numbered columns": lambda: table("0,1,2,3\n", N % 256, X, OTHER, OTHER),
    "stamps that a spreadsheet rounded": lambda: table("Timestamp,C3\n", ["1.77E+09"] * len(X), X),
    "rows of another sensor between": lambda: table(
        "timestamps,eeg_1,acc_1\n", N / RATE, [f"{x}," + f"\n{i / RATE},,0.5" * (i % 5 == 1) for i, x in enumerate(X)]
    ),
    "central among others": lambda: edf(signal("EEG F4-M1"), signal("EEG E1-M2"), signal("EEG C4-M1", X)),
    "unplugged central": lambda: edf(signal("C3", 0 * X, physical_range=(-1, 1)), signal("F4", X)),
    "transducer": lambda: edf(signal("1", transducer_type="ECG pads"), signal("2", X, transducer_type="EEG cup")),
    "unit of another sensor": lambda: edf(signal("Ch 1", unit="%"), signal("Ch 2", X)),
    "slow channel called EEG": lambda: edf(signal("EEG C3", rate=1), signal("EEG O1", X)),
    "lone references": lambda: edf(signal("M1"), signal("A2"), signal("GND"), signal("O2", X)),
    "wrapping counter": lambda: table("", N % 256, X),
    "counter of packets": lambda: table("a,ch1\n", N // 12 % 64, X),
    "flag": lambda: table("", N // 100 % 2, X),
    "seconds with no heading": lambda: table("", N / RATE, X, separator=" "),
    "milliseconds under an odd heading": lambda: table("ms,value\n", 4 * N, X),
    "held band power": lambda: table("", OTHER[N // 25], X),
    "railed first channel": lambda: table("ch1,ch2\n", 0 * X - 187500.02, X),
    "Neurosky": lambda: table("poorSignal;attention;meditation;raw\n", 0 * N, N // 512, N // 512, X, separator=";"),
    "pandas index with a gap": lambda: table(",Fp1\n", N + (N > 99), X),
    "LabChart": lambda: table(LABCHART, N / RATE, OTHER, X, separator="\t"),
    "OpenViBE": lambda: table("Time:250Hz,Epoch,Channel 1,Event Id\n", N / RATE, N // 32, X, [""] * len(X)),
}


@pytest.mark.parametrize("name", WHICH_CHANNEL)
def test_the_lead_is_chosen_by_what_it_is(tmp_path, name):
    _, packets = read(saved(tmp_path, WHICH_CHANNEL[name]()), "eeg", rate_hz=RATE)
    np.testing.assert_allclose(lead(packets), X, atol=0.01)


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (lambda: edf(signal("E1-M2"), signal("Chin"), signal("M1")), "'E1-M2' is the left EOG"),
        (lambda: edf(signal("Canula"), signal("Brust"), signal("ECG")), "'Brust' is of unknown kind"),
        (lambda: edf(signal("Flow"), signal("Thorax"), signal("O2")), "'O2' is a place on the head, or another"),
        (lambda: edf(signal("P1"), signal("SpO2")), "'P1' is a place on the head, or another"),
        (lambda: edf(signal("I"), signal("II"), signal("III"), signal("V1")), "'V1' is an ECG"),
        (lambda: table("a.acq\nEMG\nEEG\nt,CH1,CH2\n", N / RATE, OTHER, X), "name an EMG"),
        (lambda: table("t,foo,bar\n", N / RATE, X, OTHER), "'foo' is of unknown kind"),
        (lambda: table("t,delta,theta\n", N / RATE, X, OTHER), "'delta' is a band power"),
        (lambda: table("t,ch1\n", N / RATE, N % 256), "'ch1' is a counter or a time"),
    ],
)
def test_if_nothing_is_clearly_eeg_the_user_is_asked(tmp_path, content, reason):
    with pytest.raises(InputError, match=f"{reason}.*--eeg-channel"):
        read(saved(tmp_path, content()), "eeg")


@pytest.mark.parametrize("label", ["EMG100C", "Chin"])
def test_where_the_lines_above_bare_columns_name_an_emg_the_user_is_asked(tmp_path, label):
    path = saved(
        tmp_path, table(f"rat.acq\n2 channels\n{label}\nmV\nEEG100C\nuV\n", N / RATE, OTHER, X, separator="\t")
    )
    with pytest.raises(InputError, match=r"name an EMG.*--eeg-channel"):
        read(path, "eeg")
    np.testing.assert_allclose(lead(read(path, "eeg", eeg_channels=("3",))[1]), X, atol=0.01)


@pytest.mark.parametrize("has_times", [True, False])
def test_labchart_gives_units_and_its_comments_are_passed_over(tmp_path, has_times):
    columns = [N / RATE, OTHER, [f"{x}\t#* Lights off" if n == 700 else x for n, x in enumerate(X)]][not has_times :]
    content, packets = read(saved(tmp_path, table(LABCHART, *columns, separator="\t")), "eeg", rate_hz=RATE)
    assert (content.layout.channels, content.layout.units) == (("EEG", "EMG"), ("uv", "mv"))
    np.testing.assert_allclose(lead(packets), X, atol=0.01)


@pytest.mark.parametrize(
    ("title", "rate_hz"),
    [
        ("Sampling rate: 1,000 Hz", 1000),
        ("Sampling rate: 250,5 Hz", 250.5),
        ("Sampling rate,250,100", 250),
        ("Sampling rate: 2.500000e+02", 250),
        ("TimePoints=1500 SamplingInterval[ms]=2.000", 500),
        ("5 msec/sample", 200),
    ],
)
def test_a_stated_rate_is_read_however_it_is_written(tmp_path, title, rate_hz):
    layout = read(saved(tmp_path, table(f"{title}\nEEG/mV\n", X / 1000)), "eeg")[0].layout
    assert (layout.rate_hz, layout.units) == (rate_hz, ("mV",))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda: table("t,channel,value\n", N // 2 / RATE, np.resize(["C3", "EMG"], len(X)), X), "several series"),
        (lambda: table("t,channel,value\n", N // 2 / RATE, N % 2, X), "several series"),
        (lambda: table("", UNIX + N / RATE, [" /muse/eeg"] * len(X), X), "MusePlayer"),
        (lambda: table("time,C3\n", N, X), "1 Hz.*t_ms.*--rate"),
    ],
)
def test_a_table_that_is_no_series_of_samples_in_seconds_is_refused(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(saved(tmp_path, content()), "eeg")


def test_unlabelled_numbers_under_another_flag_are_not_said_to_be_eeg(tmp_path):
    with pytest.raises(InputError, match="not recognised as activity"):
        read(saved(tmp_path, table("t,ch1\n", N / RATE, X)), "activity")


def test_types_in_a_bids_table_and_in_xdf_come_before_labels(tmp_path):
    path = saved(tmp_path, edf(signal("C3"), signal("X1"), signal("X2", X), signal("X3")), "sub-1_eeg.edf")
    saved(tmp_path, b"name\ttype\nC3\tMISC\nX1\tHEOG\nX2\tEEG\nX3\tEMG\n", "sub-1_channels.tsv")
    assert read(path)[0].layout.channels == ("X2", "X1", "X3")
    channels = "".join(
        f"<channel><label>{n}</label><type>{kind}</type></channel>" for n, kind in enumerate(("EOG", "EEG"))
    )
    head = xdf_header(1, "amp", f"EEG</type><desc><channels>{channels}</channels></desc><type>", RATE, channels=2)
    content, packets = read(saved(tmp_path, XDF_START + head + xdf_samples(1, 5, np.column_stack((OTHER, X)))))
    assert (content.layout.roles, lead(packets).tolist()) == (("eeg", "eog"), X.tolist())


def test_the_first_row_of_a_bids_table_is_a_channel_even_if_it_has_no_digit(tmp_path):
    path = saved(tmp_path, edf(signal("Cz"), signal("2", X)), "sub-1_eeg.edf")
    saved(tmp_path, b"name\ttype\nCz\tMISC\n2\tEEG\n", "sub-1_channels.tsv")
    assert read(path)[0].layout.channels == ("2",)


@pytest.mark.parametrize("rate", [50, 100, 250, 512])
def test_an_eog_and_a_chin_emg_at_another_rate_come_at_the_leads(tmp_path, rate):
    def eye(hz):
        return 80 * np.sin(2 * np.pi * np.arange(6 * hz) / hz)

    muscle = np.random.default_rng(0).normal(0, 10, 6 * 400)
    signals = (
        signal("Leg EMG"),
        signal("ROC"),
        signal("LOC", eye(rate), rate),
        signal("Chin", muscle, 400),
        signal("C3", X),
    )
    content, (packet,) = read(saved(tmp_path, edf(*signals)))
    assert content.layout.channels == ("C3", "LOC", "Chin")
    np.testing.assert_allclose(packet.values[:-5, 1], eye(RATE)[:-5], atol=1)
    assert packet.values[:, 2].std() == pytest.approx(10, rel=0.05)


def test_inspect_gives_its_reasons_and_a_command_that_reads_the_same(tmp_path):
    path = saved(tmp_path, edf(*map(signal, ("EOG1", "EOG2", "Fp1", "C4-M1", "Chin1", "Chin2", "SpO2"))))
    told = describe_file(path, ReadOptions(), [])
    for line in ("'C4-M1'.*The lead: it is a central EEG", "'EOG1'.*The EOG", "'SpO2'.*Not used: it is a measure of"):
        assert re.search(line, told)
    flags = shlex.split(told.splitlines()[-1])[5:]
    assert flags == ["--eeg-channel", "C4-M1", "--eog-channel", "EOG1", "--emg-channel", "Chin1"]
    assert (
        read(path, eeg_channels=("C4-M1",), eog_channel="EOG1", emg_channel="Chin1")[0].layout == read(path)[0].layout
    )
    assert "column 1, by its values" in describe_file(saved(tmp_path, table("", N / RATE, X)), ReadOptions(), [])


def patched(content, at, field):
    return content[:at] + field + content[at + len(field) :]


def legacy_edf(date_and_time):
    return patched(patched(edf(signal("C3", X)), 88, b" " * 80), 168, date_and_time)


def xdf(stamps, size=25, values=LONG, rate=RATE, start=XDF_START):
    """Each sample has a stamp."""
    rows = np.rec.fromarrays([np.full(len(values), 8), stamps, values], "u1,<f8,<f4")
    pieces = (rows[i : i + size] for i in range(0, len(rows), size))
    chunks = (xdf_chunk(3, struct.pack("<BI", 4, len(piece)) + piece.tobytes(), 1) for piece in pieces)
    return start + xdf_header(1, "amp", "EEG", rate) + b"".join(chunks)


def stamped(stamps, head=""):
    return table(f"{head}timestamp,C3\n", np.round(stamps, 6), LONG)


STATED_START = {
    "EDF with colons": lambda: legacy_edf(b"15/01/2623:00:00"),
    "EDF with spaces": lambda: legacy_edf(b"15. 1.2623. 0. 0"),
    "EDF+ whose old field is blank": lambda: patched(edf(signal("C3", X)), 168, b"00.00.00"),
    "title": lambda: table(f"Start time: {wall(0)}\nSampling rate: {RATE} Hz\nC3\n", X),
    "date and time apart": lambda: table("Start Date,15.01.2026\nStart Time,23:00:00\ntime,C3\n", N / RATE, X),
    "comments": lambda: table(f"# Date of birth: 1980-02-03\n# recorded = {wall(0)}Z\n# fs = 0.25 kHz\n# C3\n", X),
    "Unix time beside seconds": lambda: table("t,C3,unix_ts\n", N / RATE, X, UNIX + N / RATE),
    "Unix time in ns": lambda: table("", [int(UNIX) * 10**9 + 4_000_000 * i for i in N.tolist()], X),
    "dates with no heading": lambda: table("", map(wall, N / RATE), X),
    "date above times of day": lambda: table("Date: 2026-01-15\nTime,C3\n", (wall(t)[11:] for t in N / RATE), X),
    "MATLAB's days": lambda: table("time,C3\n", (f"{719529 + (UNIX + t) / 86400:.11f}" for t in N / RATE), X),
    "LabChart": lambda: table(LABCHART, N / RATE, OTHER, X, separator="\t"),
    "XDF in Unix time": lambda: xdf(UNIX + N / RATE, values=X),
}


@pytest.mark.parametrize("name", STATED_START)
def test_a_start_is_used_wherever_it_is_stated(tmp_path, name):
    content, packets = read(saved(tmp_path, STATED_START[name]()), "eeg")
    assert (content.start + packets[0].t, content.layout.rate_hz) == (pytest.approx(UNIX, abs=0.002), RATE)
    np.testing.assert_allclose(lead(packets), X, atol=0.01)


def test_a_time_of_day_outlives_a_date_that_is_blank_or_ambiguous(tmp_path, caplog):
    for content in (legacy_edf(b"xx.xx.xx23.00.00"), table("Start: 01/02/2026 23:00\nt,C3\n", N / RATE, X)):
        found = read(saved(tmp_path, content))[0]
        assert (found.start, found.clock_s) == (None, 23 * 3600)
    assert "--date-order" in caplog.text


M = np.arange(len(LONG))
T = M / RATE
RNG = np.random.default_rng(3)
BURST_STARTS = np.cumsum([0, *RNG.integers(60, 180, 60)])
# The stamps, from 0, and the holes that are really there
STAMPS = {
    "bursts of 12": (arrival(M, 12), []),
    "bursts of half a second": (arrival(M, 120), []),
    "bursts of uneven size": (BURST_STARTS[np.searchsorted(BURST_STARTS, M, "right")] / RATE, []),
    "whole seconds": (np.floor(T), []),
    "jitter that swaps neighbours": (T + RNG.uniform(0, 0.04, len(T)), []),
    "a clock that ticks each 16 ms": (np.floor(T * 64) / 64, []),
    "a stall, then the backlog": (np.where((T > 9) & (T < 11), 11, T), []),
    "one stamp in 2099": (np.where(M == 3000, 2.3e9, T), []),
    "a packet stamped an hour early": (T - 3600 * (M // 12 == 300), []),
    "a wild last stamp": (np.where(M[-1] == M, 9e4, T), []),
    "a hole": (T + 7 * (T >= 13), [(13, 7)]),
    "a hole among bursts": (arrival(M, 120) + 3 * (T >= 12), [(12, 3)]),
}


@pytest.mark.parametrize("write", [stamped, xdf])
@pytest.mark.parametrize("name", STAMPS)
def test_stamps_make_no_false_gap_or_rate(tmp_path, name, write):
    stamps, expected = STAMPS[name]
    content, packets = read(saved(tmp_path, write(UNIX + stamps)), "eeg")
    assert (content.layout.rate_hz, holes(packets), lead(packets).tolist()) == (RATE, expected, LONG.tolist())
    assert content.start + packets[0].t == pytest.approx(UNIX + stamps[0], abs=0.001)


@pytest.mark.parametrize("times", [N, 4 * N, 4000 * N, N / RATE])
def test_a_known_rate_shows_the_unit_of_bare_times(tmp_path, times):
    _, (packet,) = read(saved(tmp_path, table("time,C3\n", times, X)), "eeg", rate_hz=RATE)
    assert (packet.t, packet.duration_s) == (0, 6)
    content, packets = read(saved(tmp_path, table("fs = 250\ntime,C3\n", np.delete(times, slice(500, 750)), X)), "eeg")
    assert (content.layout.rate_hz, holes(packets)) == (RATE, [(2, 1)])


def test_a_wild_first_stamp_in_xdf_moves_nothing(tmp_path, caplog):
    content, packets = read(saved(tmp_path, xdf(np.where(M == 0, 0, UNIX + T))))
    assert (content.start + packets[0].t, holes(packets)) == (pytest.approx(UNIX, abs=0.01), [])
    assert "wild" in caplog.text


def test_lost_packets_are_holes_and_do_not_lower_the_rate(tmp_path):
    content, packets = read(saved(tmp_path, stamped(UNIX + (M + M // 240 * 12) / RATE)))
    assert (content.layout.rate_hz, lead(packets).tolist()) == (RATE, LONG.tolist())
    assert sum(length for _, length in holes(packets)) == pytest.approx(1, abs=0.2)


def test_stamps_overrule_a_stated_rate_with_a_warning(tmp_path, caplog):
    path = saved(tmp_path, stamped(UNIX + arrival(M, 12), "Sample Rate = 125 Hz\n"))
    assert read(path)[0].layout.rate_hz == RATE
    assert "states 125 Hz, but its stamps show 250 Hz" in caplog.text


def test_a_time_that_goes_back_for_good_is_never_passed_over(tmp_path, caplog):
    stamps = UNIX + T - 100 * (T >= 12)
    with pytest.raises(InputError, match="goes back by 100 s"):
        read(saved(tmp_path, stamped(stamps)))
    assert lead(read(saved(tmp_path, xdf(stamps)))[1]).tolist() == LONG.tolist()
    assert "step back by 100 s" in caplog.text


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(st.integers(1, 599), st.sampled_from([0.3, 2, -2, 90, -90, 1e6])), max_size=6),
    st.integers(1, 600),
)
def test_whatever_the_stamps_every_sample_is_kept_and_batches_change_nothing(jumps, size):
    stamps = np.arange(600) / 10
    for at, by_s in jumps:
        stamps[at:] += by_s

    def cut(size):
        batches = ((stamps[i : i + size], np.arange(600)[i : i + size]) for i in range(0, 600, size))
        pieces = PieceCutter("file", 10, longest_step(0.1), lambda *_: None).cut(batches)
        return [(round(piece.start_s, 4), piece.values.tolist()) for piece in pieces]

    assert [value for _, values in cut(size) for value in values] == list(range(600))
    assert cut(size) == cut(600)


# The file, and the unit that is advised. None if no warning is due
UNITS = {
    "uV called V": (lambda: edf(signal("C3", X, unit="V")), "uV"),
    "uV called mV": (lambda: edf(signal("C3", X, unit="mV")), "uV"),
    "mV called uV": (lambda: edf(signal("C3", X / 1000)), "mV"),
    "nV called uV": (lambda: edf(signal("C3", X * 1000)), "nV"),
    "V called uV in a heading": (lambda: table("t,C3 (uV)\n", N / RATE, X / 1e6), "V"),
    "uV called V in a row of units": (lambda: table("t,C3\ns,V\n", N / RATE, X), "uV"),
    "uV called mV in a suffix": (lambda: table("t,C3_mV\n", N / RATE, X), "uV"),
    "a headset's file in V": (lambda: table("timestamps,TP9\n", UNIX + N / RATE, X / 1e6), "V"),
    "true mV": (lambda: edf(signal("C3", X / 1000, unit="mV")), None),
    "a large offset that drifts": (lambda: table("t,C3 (uV)\n", N / RATE, X + 150_000 + 2 * N), None),
    "a depth electrode": (lambda: edf(signal("LFP", 20 * X)), None),
    "mostly flat": (lambda: edf(signal("C3", X * (N > 1000))), None),
}


@pytest.mark.parametrize("name", UNITS)
def test_an_impossible_amplitude_names_the_unit_that_mends_it(tmp_path, caplog, name):
    content, unit = UNITS[name]
    path = saved(tmp_path, content())
    read(path, "eeg")
    assert re.findall(r"give --unit (\w+)", caplog.text) == [unit] * bool(unit)
    caplog.clear()
    read(path, "eeg", eeg_unit=unit)
    assert "cannot be EEG" not in caplog.text


def test_the_advised_unit_gives_the_results_of_the_sound_file(tmp_path):
    sound = ultradian.run(eeg=saved(tmp_path, edf(signal("C3", X))), stages="given")
    mended = ultradian.run(eeg=saved(tmp_path, edf(signal("C3", X, unit="V"))), stages="given", unit="uV")
    assert mended.delta.dropna().tolist() == sound.delta.dropna().tolist() != []


def psg(**fields):
    return edf(signal("EMG"), signal("C3", X, physical_range=(-62.5, 62.5)), **fields)


def field(content, offset, width, index, value):
    """`offset` is that of the field in a header with one signal, after the first 256 bytes."""
    return patched(content, 256 + offset * int(content[252:256]) + width * index, value.ljust(width))


def openbci_cut(tmp_path, tail):
    eeg_files.openbci(tmp_path / "whole", np.append(X, 7))
    return (tmp_path / "whole").read_bytes()[:-45] + tail


# The file, and what is said of it
HARMLESS = {
    "EMG with no range": (lambda _: field(psg(), 120, 8, 0, b"32767"), "'EMG', which has no range"),
    "EMG with words for a range": (lambda _: field(psg(), 104, 8, 0, b"n/a"), "'EMG', which has no range"),
    "decimal commas": (lambda _: patched(psg().replace(b"62.5", b"62,5"), 244, b"1,0"), "commas"),
    "NULs for spaces": (lambda _: psg()[:768].replace(b" ", b"\0") + psg()[768:], ""),
    "digital range with a point": (lambda _: field(psg(), 128, 8, 1, b"32767.0"), ""),
    "wrong size of header": (lambda _: patched(psg(), 184, b"256     "), ""),
    "zeros after the last record": (lambda _: psg() + bytes(5000), "6 whole records"),
    "zeros and no count of records": (lambda _: patched(psg(), 236, b"-1") + bytes(3000), "6 whole records"),
    "zeros after EDF+D": (lambda _: psg(annotations=[]).replace(b"EDF+C", b"EDF+D") + bytes(9000), "6 whole records"),
    "zeros after XDF": (lambda _: xdf(N / RATE, values=X) + bytes(70_000), "cut short"),
    "zeros within XDF's last chunk": (lambda _: xdf(T[:1525], values=LONG[:1525])[:-200] + bytes(900), "cut short"),
    "XDF cut in a length": (lambda _: xdf(N / RATE, values=X) + b"\4\1", "cut short"),
    "a last row cut short": (lambda folder: openbci_cut(folder, b""), "last row is cut short"),
    "a cut row and zeros": (lambda folder: openbci_cut(folder, bytes(250_000)), "zero bytes"),
    "a note with a line break": (lambda _: table("t,C3,note\n", N / RATE, X, np.where(N == 9, '"a,\nb"', "")), ""),
    "two stray quotes": (lambda _: table("t,C3,note\n", N / RATE, X, np.where(N // 2 == 9, '"a', "")), ""),
    "rows of events": (lambda _: table("t,C3,event\n0,,lights off\n", N / RATE, X, [""] * len(X)), ""),
}


@pytest.mark.parametrize("name", HARMLESS)
def test_damage_that_does_not_matter_is_read_past(tmp_path, caplog, name):
    content, warning = HARMLESS[name]
    np.testing.assert_allclose(lead(read(saved(tmp_path, content(tmp_path)), "eeg")[1]), X, atol=0.01)
    assert warning in caplog.text


def test_first_rows_with_missing_values_are_not_taken_for_the_header(tmp_path):
    content, packets = read(saved(tmp_path, table("LOC,C3\nNaN,NaN\n1.5,\n", OTHER, X)), "eeg", rate_hz=RATE)
    assert content.layout.channels == ("C3", "LOC")
    np.testing.assert_array_equal(lead(packets), [np.nan, np.nan, *X])


def test_a_broken_channel_that_is_asked_for_is_refused(tmp_path):
    with pytest.raises(InputError, match="'EMG' is damaged"):
        read(saved(tmp_path, field(psg(), 120, 8, 0, b"32767")), emg_channel="EMG")


def test_advice_is_given_only_where_following_it_is_right(tmp_path):
    path = tmp_path / "file"
    eeg_files.mind_monitor(path, LONG, step=RATE)
    with pytest.raises(InputError, match="recording interval to Constant"):
        read(path, "eeg")
    text(path, "time,C3\n", (f"{BEGIN + timedelta(seconds=4 * i)},{v}\n" for i, v in enumerate(X)))
    with pytest.raises(InputError, match=r"0.25 Hz. Export the raw samples"):
        read(path, "eeg")
    with pytest.raises(InputError, match="name the column t_ms"):
        read(saved(tmp_path, table("time,C3\n", 4 * N, X)), "eeg")
    assert read(saved(tmp_path, table("t_ms,C3\n", 4 * N, X)), "eeg")[0].layout.rate_hz == RATE
    with pytest.raises(InputError, match="not seconds"):
        read(saved(tmp_path, xdf(1000 * (UNIX + T))), "eeg")
    eeg_files.openbci_old(path, X, stamp=lambda _: "")
    assert lead(read(path, "eeg")[1]).tolist() == X.tolist()
    eeg_files.brainflow(path, X, ",")
    assert read(path, "eeg", eeg_channels=("all",))[0].layout.channels == ("2", "3", "4", "5")
