"""EEG whose amplitude cannot be in the stated unit."""

import re

import pytest

import ultradian
from tests.stream.files.eeg.samples import (
    N,
    X,
    edf,
    saved,
    signal,
    table,
)
from tests.support.eeg_texts import RATE, UNIX
from tests.support.files import read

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
