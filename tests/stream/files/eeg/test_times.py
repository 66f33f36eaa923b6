"""EEG files that invite a wrong start, rate or gap."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.stream.files.eeg.samples import (
    LABCHART,
    LONG,
    OTHER,
    M,
    N,
    T,
    X,
    edf,
    holes,
    lead,
    patched,
    saved,
    signal,
    table,
    xdf,
)
from tests.support.eeg_texts import RATE, UNIX, arrival, wall
from tests.support.files import read
from ultradian.errors import InputError
from ultradian.stream.files.stamps import PieceCutter, longest_step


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


def legacy_edf(date_and_time):
    return patched(patched(edf(signal("C3", X)), 88, b" " * 80), 168, date_and_time)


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
