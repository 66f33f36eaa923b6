"""Epochs that are taken straight from the windows are those that would be cut from the samples."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from ultradian.online.eeg.quality import QualitySettings
from ultradian.online.eeg.windows import WindowCutter, Windows, WindowSettings
from ultradian.online.staging.epochs import EpochCutter, WindowEpochs
from ultradian.stream.events import EegBlock
from ultradian.stream.packets import Layout

EPOCH_S = 4.0
FLAT_S = 0.5
LENGTH_S = 60
ROLES = [("eeg",), ("eeg", "emg"), ("eeg", "eog"), ("eeg", "eeg", "eog", "emg")]
FAULTS = {"missing": np.nan, "flat": 0.0, "artefact": 1e5}
faults = st.tuples(st.sampled_from(list(FAULTS)), st.integers(0, 3), st.floats(0, LENGTH_S), st.floats(0.01, 6))


def described(epoch):
    signals = (epoch.eeg, epoch.emg, epoch.eog) if epoch.eeg is not None else ()  # the stager reads no more
    return epoch.end_s, epoch.duration_s, [None if samples is None else samples.tolist() for samples in signals]


@settings(max_examples=40)
@given(
    st.sampled_from([128.0, 199.97]),
    st.sampled_from(ROLES),
    st.lists(faults, max_size=4),
    st.integers(40, 3000),
    st.sets(st.integers(1, 12), max_size=3),
)
def test_whatever_the_rate_channels_faults_and_gaps(rate_hz, roles, spoilt, block_samples, lost_blocks):
    values = np.random.default_rng(0).normal(0, 20, (len(roles), int(LENGTH_S * rate_hz)))
    for fault, channel, start_s, length_s in spoilt:
        stretch = values[channel % len(roles), int(start_s * rate_hz) : int((start_s + length_s) * rate_hz)]
        stretch[:] = FAULTS[fault] + (stretch if fault == "artefact" else 0)
    layout = Layout(rate_hz, tuple(map(str, range(len(roles)))), ("uV",) * len(roles), roles)
    window_cutter = WindowCutter(WindowSettings(), QualitySettings(), keep_artefacts=False)
    from_samples = EpochCutter(EPOCH_S, EPOCH_S, FLAT_S)
    from_windows = WindowEpochs(FLAT_S)
    expected = []
    found = []
    for number, first in enumerate(range(0, values.shape[1], block_samples)):
        if number in lost_blocks:
            continue
        block = EegBlock(0.0, layout, first, values[:, first : first + block_samples])
        for windows in window_cutter.update(block):
            if isinstance(windows, Windows):
                found += from_windows.update(windows)
                expected += from_samples.update(windows)
        expected += from_samples.update(block)
        assert len(found) == len(expected), "each comes as soon as its last sample is in"
    assert list(map(described, found)) == list(map(described, expected))
