"""EEG files that are damaged where it does not matter."""

import numpy as np
import pytest

from tests.stream.files.eeg.samples import LONG, OTHER, N, T, X, edf, lead, patched, saved, signal, table, xdf
from tests.support import eeg_texts
from tests.support.eeg_texts import RATE
from tests.support.files import read
from ultradian.errors import InputError


def psg(**fields):
    return edf(signal("EMG"), signal("C3", X, physical_range=(-62.5, 62.5)), **fields)


def field(content, offset, width, index, value):
    """`offset` is that of the field in a header with one signal, after the first 256 bytes."""
    return patched(content, 256 + offset * int(content[252:256]) + width * index, value.ljust(width))


def openbci_cut(tmp_path, tail):
    eeg_texts.openbci(tmp_path / "whole", np.append(X, 7))
    return (tmp_path / "whole").read_bytes()[:-45] + tail


# The file, and what is said of it. "" if no warning is due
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
    assert warning in caplog.text if warning else not caplog.text


def test_first_rows_with_missing_values_are_not_taken_for_the_header(tmp_path):
    content, packets = read(saved(tmp_path, table("LOC,C3\nNaN,NaN\n1.5,\n", OTHER, X)), "eeg", rate_hz=RATE)
    assert content.layout.channels == ("C3", "LOC")
    np.testing.assert_array_equal(lead(packets), [np.nan, np.nan, *X])


def test_a_broken_channel_that_is_asked_for_is_refused(tmp_path):
    with pytest.raises(InputError, match="'EMG' is damaged"):
        read(saved(tmp_path, field(psg(), 120, 8, 0, b"32767")), emg_channel="EMG")
