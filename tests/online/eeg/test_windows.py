"""What a laboratory's measure is promised of `Windows`."""

import doctest
import math

import numpy as np
import pytest

from ultradian.online.eeg import windows
from ultradian.online.eeg.quality import QualitySettings
from ultradian.online.eeg.windows import WindowCutter, Windows, WindowSettings
from ultradian.stream.events import EegBlock
from ultradian.stream.packets import Layout

ORIGIN_S = 7.0


def lead_windows(values, rate_hz, block_samples):
    """What `of_lead` gives over a whole session. A block that is all NaN is never sent."""
    layout = Layout(rate_hz, ("lead", "other"), ("uV", "uV"))
    cutter = WindowCutter(WindowSettings(), QualitySettings(), keep_artefacts=False)
    events = []
    for first in range(0, values.shape[1], block_samples):
        block = values[:, first : first + block_samples]
        if not np.isnan(block).all():
            events.extend(cutter.update(EegBlock(ORIGIN_S, layout, first, block)))
    events.extend(cutter.finish())
    return [window for event in events if isinstance(event, Windows) for window in event.of_lead()]


@pytest.mark.parametrize("block_samples", [37, 100_000])
@pytest.mark.parametrize("rate_hz", [128.0, 199.97])
def test_the_lead_comes_window_by_window_with_none_for_a_bad_one(rate_hz, block_samples):
    values = np.random.default_rng(0).normal(500, 20, (2, round(402 * rate_hz)))
    values[0, round(9 * rate_hz)] = np.nan
    values[1, round(13 * rate_hz)] = np.nan
    values[:, round(21 * rate_hz) : round(359 * rate_hz)] = np.nan

    found = lead_windows(values, rate_hz, block_samples)

    assert [end_s for end_s, _ in found] == [ORIGIN_S + 4 * n for n in range(1, 101)]
    assert [n for n, (_, samples) in enumerate(found) if samples is None] == [2, *range(5, 90)]
    for n, (_, samples) in enumerate(found):
        if samples is not None:
            first = math.ceil(round(4 * n * rate_hz, 6))
            np.testing.assert_array_equal(samples, values[0, first : first + int(4 * rate_hz)])


def test_changing_the_samples_leaves_other_measures_alone():
    raw = np.ones((1, 400))
    batch = Windows(0.0, Layout(100.0, ("lead",), ("uV",)), 4.0, 0, np.array([[True]]), 0, raw, None)
    for _, samples in batch.of_lead():
        samples[:] = 0
    assert raw.all()


def test_the_documented_example_runs():
    results = doctest.testmod(windows)
    assert results.attempted
    assert not results.failed
