"""A signal in a file, taken a piece at a time, against the same as one array."""

import resource
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.updates import START, eeg_packets, noise
from ultradian import scratch
from ultradian.cli.recordings import stored
from ultradian.errors import InputError
from ultradian.offline import piecewise, sample_file, spectra
from ultradian.offline.analyses.summary import summarise
from ultradian.offline.cropping import crop, is_kept
from ultradian.offline.export import edf_writer, long_channel, table_files
from ultradian.offline.export.edf import write_edf
from ultradian.offline.export.tables import write_tables
from ultradian.offline.recorded import Recorded, Signal, read_long_sessions, read_stored
from ultradian.offline.reference import paper_forms, windows, wrist
from ultradian.offline.sample_file import FiledValues, SampleFile
from ultradian.offline.time_range import Span, TimeRange
from ultradian.online.settings import Settings
from ultradian.simulators.subject import SimulatedSubject
from ultradian.stream.packets import Layout

SETTINGS = Settings(timezone="UTC")
BOUNDS = st.integers(-10, 150)


@pytest.fixture(autouse=True, scope="module")
def small_pieces():
    """So that minutes of signal have as many seams as a week."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scratch, "MEMORY_BYTES", 1000)
        patch.setattr(sample_file, "TILE_VALUES", 3000)
        patch.setattr(piecewise, "PIECE_SAMPLES", 10_000)
        patch.setattr(long_channel, "PIECE_SAMPLES", 10_000)
        patch.setattr(edf_writer, "BATCH_BYTES", 20_000)
        patch.setattr(table_files, "_MOST_GROUP_ROWS", 10_000)
        patch.setattr(table_files, "_CSV_VALUES", 5000)
        patch.setattr(spectra, "_WINDOWS_AT_ONCE", 50)
        yield


@settings(max_examples=60)
@given(st.lists(st.tuples(st.integers(-5, 9), st.integers(6, 30)), min_size=1, max_size=6), BOUNDS, BOUNDS)
def test_filed_values_are_sliced_as_an_array_is(stretches, first, stop):
    channels = 300  # ten rows a tile
    file = SampleFile(scratch.Scratch(), channels)
    array = np.full((channels, 300), np.nan)
    placed = []
    end = 5
    for number, (hole, length) in enumerate(stretches):
        rows = noise(length, 1, channels, seed=number)
        placed.append((end + hole, file.append(rows)))
        end += hole + length
        array[:, end - length : end] = rows.T
    array = array[:, :end]
    values = FiledValues.of(placed)
    assert values.shape == array.shape
    np.testing.assert_array_equal(values[2:4, first:stop], array[2:4, first:stop])
    np.testing.assert_array_equal(values[5:9].between(first, stop)[-1], array[8, first:stop])


def troubled(rate_hz):
    """With an offset, gaps, an artefact, and flat and railed stretches. One gap ends just where a piece does."""
    x = 5000 + noise(700, rate_hz, channels=2)
    x[9000:10_000] = np.nan
    x[19_000:41_000, 0] = np.nan
    x[50_000:50_010] += 3000
    x[55_000:56_500] = 5000
    x[60_000:61_500] = 9000
    x[63_000] = np.nan
    return x


@pytest.mark.parametrize("rate_hz", [100, 127.37])
def test_pieces_give_what_the_references_give_of_the_whole(rate_hz):
    (filed,) = read_long_sessions(eeg_packets(troubled(rate_hz), rate_hz, 3000), SETTINGS)
    eeg = filed.in_memory().eeg
    for channel in (1, 0):
        conditions = windows.judge(eeg, channel, SETTINGS)
        assert piecewise.conditions(filed.eeg, channel, SETTINGS).tolist() == conditions.tolist()
    assert set(conditions) == {"ok", "missing", "artefact", "flat", "railed"}
    is_clean = conditions == "ok"
    delta = np.array([row["delta"] for row in windows.ratio(eeg, is_clean, SETTINGS)])
    np.testing.assert_allclose(piecewise.delta_power(filed.eeg, SETTINGS)[is_clean], delta[is_clean], 1e-14)

    filtered = paper_forms.zero_phase(eeg)
    for length_s, powers in piecewise.zero_phase_powers(filed.eeg, [2.5, 10.0], SETTINGS).items():
        is_whole = np.isfinite(windows.cut(filtered, eeg.edges(length_s), length_s, rate_hz)).all(1)
        expected = windows.band_powers(filtered, eeg, length_s, SETTINGS)
        np.testing.assert_allclose(powers[:, is_whole], expected[:, is_whole], 1e-10, atol=1e-12)


def test_counts_from_pieces_are_those_of_the_whole():
    g = noise(1500, 25, channels=3).T / 50
    g[1, 8000:9000] = np.nan
    recorded = Recorded(START, None, Signal(3.0, Layout(25.0, tuple("xyz"), ("g",) * 3), g), None, None, [])
    np.testing.assert_array_equal(piecewise.activity(recorded, SETTINGS), wrist.activity_of(recorded, SETTINGS)[1])


def peak_bytes(job, minutes):
    """Of reading a stored session, half of which came late, and of the job on it."""
    minute = noise(60, 256, channels=2)
    order = [0, *range(minutes // 2, minutes), *range(1, minutes // 2)]
    packets = (eeg_packets(minute + n, 256, len(minute), START + 60 * n)[0] for n in order)
    tracemalloc.start()
    try:
        (recorded,), account = read_stored(packets, SETTINGS, START)
        job(recorded)
        assert account.filled_s["eeg"] == 60 * (minutes // 2 - 1)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("form", ["edf", "parquet"])
def test_the_memory_of_an_export_does_not_follow_its_length(form, tmp_path):
    job = {
        "edf": lambda recorded: write_edf(tmp_path / "a.edf", recorded, [], SETTINGS),
        "parquet": lambda recorded: write_tables(tmp_path, recorded, [], as_parquet=True),
    }[form]
    peak_bytes(job, 4)  # which loads what is loaded late
    one_channel_bytes = 10 * 60 * 256 * 8
    assert peak_bytes(job, 16) - peak_bytes(job, 6) < one_channel_bytes / 4


def test_an_analysis_never_reads_more_than_the_ten_minutes_of_a_fractal_window(monkeypatch):
    lengths = []
    read = FiledValues._read

    def spy(values, channels, samples):
        lengths.append(len(samples))
        return read(values, channels, samples)

    monkeypatch.setattr(FiledValues, "_read", spy)
    mouse = Settings(timezone="UTC", species="mouse", stages="model")
    (recorded,) = read_long_sessions(SimulatedSubject("mouse", START, 700).packets(60), mouse)
    summary = summarise("a", "", "", recorded, mouse)
    assert summary.spectra and summary.fractal and not summary.faults
    assert max(lengths) == 600 * 128


@pytest.mark.parametrize(("first", "first_s", "reads"), [("50min", 3000, 1), ("end-10min", 6600, 2)])
def test_only_a_range_goes_to_the_disk_unless_late_packets_move_it(first, first_s, reads, monkeypatch):
    """Of two hours, the updates tell only of the first. A minute of it comes late."""
    x = noise(7200, 64)
    minutes = eeg_packets(x, 64, 3840)
    packets = [*minutes[:10], *minutes[11:], minutes[10]]
    sent = []
    session = SimpleNamespace(session=SimpleNamespace(start=START), settings=SETTINGS)
    session.packets = lambda _: sent.append(1) or packets
    monkeypatch.setattr(stored, "view_of", lambda _: SimpleNamespace(extent=lambda: (0, 3600)))
    (recorded,), _ = stored._read_for_range(session, TimeRange(first, "+5min"))
    part = crop(recorded, Span(first_s, first_s + 300)).in_memory()
    np.testing.assert_array_equal(part.eeg.values.T, x[first_s * 64 :][: 300 * 64])
    assert (len(sent), is_kept(recorded)) == (reads, reads == 2)


def test_a_full_disk_is_named_and_nothing_is_left_on_it(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr("tempfile.tempdir", None)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (5_000_000, limits[1]))
    try:
        with pytest.raises(InputError, match=f"{tmp_path}: the temporary copy .* at 5 MB: File too large.*set TMPDIR"):
            read_long_sessions(eeg_packets(noise(600, 256, channels=8), 256, 25_600), SETTINGS)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.iterdir())
