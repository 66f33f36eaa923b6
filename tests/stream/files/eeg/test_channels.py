"""EEG files that invite a wrong channel."""

import re
import shlex

import numpy as np
import pytest

from tests.stream.files.eeg.samples import (
    LABCHART,
    OTHER,
    N,
    X,
    edf,
    lead,
    saved,
    signal,
    table,
)
from tests.support.eeg_texts import RATE
from tests.support.files import XDF_START, read, xdf_header, xdf_samples
from ultradian.errors import InputError
from ultradian.stream.files.describe import describe_file
from ultradian.stream.files.signal import ReadOptions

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
    "an impedance in German": lambda: edf(signal("C3 Impedanz"), signal("F3", X)),
    "Neuroscan's eyes": lambda: edf(signal("EEG VEO"), signal("EEG HEO"), signal("EEG 1", X)),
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
