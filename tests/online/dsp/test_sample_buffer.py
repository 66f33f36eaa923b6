"""A buffer gives back what was written, however small the pieces and wherever the gaps."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ultradian.online.dsp.sample_buffer import SampleBuffer

GAP_AND_LENGTH = st.tuples(st.sampled_from([0] * 12 + [1, 9]), st.sampled_from([1, 3, 32, 700]))


@given(st.lists(GAP_AND_LENGTH, min_size=10, max_size=60), st.data())
def test_any_range_is_read_as_it_was_written(pieces, data):
    buffer = SampleBuffer(2)
    whole = np.empty((2, 0))
    for gap, length in pieces:
        first = whole.shape[1] + gap
        values = np.arange(2.0 * first, 2.0 * (first + length)).reshape(length, 2).T
        buffer.write(first, values)
        whole = np.hstack((whole, np.full((2, gap), np.nan), values))
    start = data.draw(st.integers(0, whole.shape[1]))
    stop = data.draw(st.integers(start, whole.shape[1]))
    assert np.array_equal(buffer.read(start, stop), whole[:, start:stop], equal_nan=True)
    buffer.forget(start)
    assert np.array_equal(buffer.read(start, whole.shape[1]), whole[:, start:], equal_nan=True)
    assert not buffer.has(0, start)


def test_a_window_of_small_packets_is_held_in_few_pieces():
    buffer = SampleBuffer(2)
    for first in range(0, 1024, 32):
        buffer.write(first, np.zeros((2, 32)))
    assert len(buffer.pieces) < 8
