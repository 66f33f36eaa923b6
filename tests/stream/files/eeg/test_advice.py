"""EEG files that are refused, and what they give once the advice is followed."""

from datetime import timedelta

import numpy as np
import pytest

from tests.stream.files.eeg.samples import (
    LONG,
    N,
    T,
    X,
    lead,
    saved,
    table,
    xdf,
)
from tests.support import eeg_texts
from tests.support.eeg_texts import RATE, UNIX
from tests.support.files import BEGIN, read, text
from ultradian.errors import InputError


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


def test_advice_is_given_only_where_following_it_is_right(tmp_path):
    path = tmp_path / "file"
    eeg_texts.mind_monitor(path, LONG, step=RATE)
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
    eeg_texts.openbci_old(path, X, stamp=lambda _: "")
    assert lead(read(path, "eeg")[1]).tolist() == X.tolist()
    eeg_texts.brainflow(path, X, ",")
    assert read(path, "eeg", eeg_channels=("all",))[0].layout.channels == ("2", "3", "4", "5")
