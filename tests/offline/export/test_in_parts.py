"""Files written a part at a time, against what edfio, pandas and NumPy make of the whole."""

from datetime import datetime

import edfio
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.updates import noise
from ultradian.offline.export import edf_writer, long_channel, table_files
from ultradian.offline.export.edf_writer import FORMS, EdfWriter, FileChannel, in_file_order
from ultradian.offline.export.long_channel import LongChannel, missing_spans
from ultradian.offline.export.table_files import GatheredRows, csv_lines, write_table
from ultradian.offline.hypnograms import spans
from ultradian.offline.output import write_csv
from ultradian.offline.recorded import Signal
from ultradian.scratch import Scratch
from ultradian.stream.files.edf_file import Annotation
from ultradian.stream.packets import Layout


@pytest.fixture(autouse=True, scope="module")
def small_parts():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(edf_writer, "BATCH_BYTES", 3000)
        patch.setattr(long_channel, "PIECE_SAMPLES", 8)
        patch.setattr(table_files, "BATCH_ROWS", 3)
        yield


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_the_file_is_the_one_that_edfio_writes(form, tmp_path):
    start = datetime(2026, 1, 5, 23, 0, 0, 123_456)
    signals = {"C3": (128.0, noise(60)[:, 0]), "x": (12.5, noise(60, 12.5)[:, 0] / 1000)}
    notes = [(-3.0, None, "before"), (2.0, 30.0, "b"), (2.0, None, "Лоб"), (31.999999, 0.5, "a"), (99.0, None, "after")]
    channels = [
        FileChannel(label, "uV", rate_hz, (x.min(), x.max()), lambda first, stop, x=x: x[first:stop])
        for label, (rate_hz, x) in signals.items()
    ]
    in_order = sorted(map(Annotation._make, notes), key=in_file_order)
    EdfWriter(form, channels, start, 2, 30, lambda: in_order).write(tmp_path / "ours")
    form.file(
        [form.signal(x, rate_hz, label=label, physical_dimension="uV") for label, (rate_hz, x) in signals.items()],
        recording=edfio.Recording(startdate=start.date()),
        starttime=start.time(),
        data_record_duration=2,
        annotations=map(edfio.EdfAnnotation._make, notes),
    ).write(tmp_path / "theirs")
    assert (tmp_path / "ours").read_bytes() == (tmp_path / "theirs").read_bytes()


@settings(max_examples=40)
@given(
    st.lists(st.floats(-1e12, 1e12) | st.sampled_from([np.nan, -1.0, 0.0, 2.5]), min_size=1, max_size=30),
    st.integers(-12, 12),
)
def test_a_channel_in_pieces_has_the_range_median_and_holes_of_the_whole(values, lead):
    both = np.array([values, values[::-1]])
    signal = Signal(0.0, Layout(1.0, ("a", "b"), (None, None)), both)
    x = np.pad(both[0, max(0, -lead) :], (max(0, lead), 25), constant_values=np.nan)[:25]
    channel = LongChannel(signal, 0, lead, 25)
    np.testing.assert_array_equal(np.concatenate(list(channel.pieces())), x)
    if count := np.isfinite(x).sum():
        assert channel.extent() == (np.nanmin(x), np.nanmax(x), count)
        assert channel.median(count) == np.nanmedian(x)
    is_absent = np.isnan(both).all(0)
    expected = [spans(flags).tolist() for flags in (is_absent, *(np.isnan(both) & ~is_absent))]
    assert [runs.tolist() for runs in missing_spans(signal)] == expected


def test_numbers_are_written_as_pandas_writes_them():
    rng = np.random.default_rng(0)
    edges = [0.0, -0.0, np.nan, np.inf, 1e-4, np.nextafter(1e-4, 0), 1e16, np.nextafter(1e16, 0), 1e15, 5e-324]
    sizes = rng.standard_normal(5000) * 10.0 ** rng.integers(-8, 20, 5000)
    values = np.r_[edges, sizes, sizes.round(2), sizes.astype(np.float32)].reshape(-1, 2)
    assert csv_lines(values) == pd.DataFrame(values).to_csv(index=False, header=False).encode()


def test_columns_have_the_order_and_types_of_the_whole_table(tmp_path):
    """Each key or type that decides them comes first in another batch."""
    plain = {"n": 3, "flag": True, "text": None, "power": None, "never": None}
    late = [{"n": None}, {"flag": None}, {"text": "=1"}, {"power": {"theta": 1, "beta": None}}, {"new": 2}]
    rows = [row for change in late for row in (plain, plain, plain, plain | change)]
    gathered = GatheredRows(Scratch())
    for row in rows:
        gathered.add(row)
    whole = pd.json_normalize(rows, sep="_")
    write_csv(tmp_path / "whole.csv", whole)
    write_table(tmp_path / "parts.csv", gathered.table())
    assert (tmp_path / "parts.csv").read_bytes() == (tmp_path / "whole.csv").read_bytes()
    whole.to_parquet(tmp_path / "whole.parquet", index=False)
    write_table(tmp_path / "parts.parquet", gathered.table(), group_rows=6)
    pd.testing.assert_frame_equal(*(pd.read_parquet(tmp_path / f"{name}.parquet") for name in ("parts", "whole")))
