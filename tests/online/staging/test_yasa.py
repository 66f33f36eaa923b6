"""The causal form of YASA's classifier, against YASA itself."""

import subprocess
import sys
import warnings

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from tests.online.staging.people import EPOCH, RATE_HZ, with_eog_and_emg
from tests.support.updates import noise
from ultradian import InputError
from ultradian.online.staging.human.yasa import classifier as classifiers
from ultradian.online.staging.human.yasa.context import ChannelContext, NightClock
from ultradian.online.staging.human.yasa.measures import MEASURES, describe, measure

ROLES = ("eeg", "eog", "emg")
EPOCHS = 120


@pytest.fixture(scope="module")
def hour(human_eeg):
    return with_eog_and_emg(human_eeg[100 * EPOCH : (100 + EPOCHS) * EPOCH]).T


@pytest.fixture(scope="module")
def theirs(hour):
    import yasa

    raw = mne.io.RawArray(hour * 1e-6, mne.create_info(list(ROLES), RATE_HZ, list(ROLES)), verbose="error")
    return yasa.SleepStaging(raw, "eeg", eog_name="eog", emg_name="emg").fit()


def test_from_yasas_filtered_signal_every_measure_is_yasas(theirs):
    filtered = mne.filter.filter_data(theirs.data, 100, 0.4, 30, verbose="error")
    features = theirs.get_features()
    compared = []
    for role, row in zip(ROLES, filtered, strict=True):
        ours = pd.DataFrame([describe(epoch) for epoch in row.reshape(EPOCHS, -1)], columns=MEASURES)
        for name, values in ours.add_prefix(f"{role}_").items():
            if name in features:
                np.testing.assert_allclose(values, features[name], rtol=1e-5, atol=1e-6, err_msg=name)
                compared.append(name)
    assert len(compared) == 21 + 17 + 11


@pytest.mark.parametrize("rate_hz", [128, 500])
def test_without_the_future_the_measures_stay_close_to_yasas(hour, theirs, rate_hz):
    eeg = signal.resample(hour[0], EPOCHS * 30 * rate_hz)
    drifting = eeg + 5000 + np.arange(len(eeg)) / rate_hz
    ours = pd.DataFrame([measure(epoch) for epoch in drifting.reshape(EPOCHS, -1)], columns=MEASURES)
    for name in MEASURES:
        expected = theirs.get_features()[f"eeg_{name}"]
        spread = expected.quantile(0.95) - expected.quantile(0.05)
        errors = (ours[name] - expected).abs() / spread
        assert errors.median() < 0.02, name
        assert errors.quantile(0.9) < 0.1, name


def test_the_smoothings_are_yasas_as_far_as_they_lie_in_the_past(theirs):
    features = theirs.get_features().astype(float)
    measures = features[[f"eeg_{name}" for name in MEASURES]]
    context = ChannelContext()
    smoothed = []
    for row in measures.to_numpy():
        context.add(row, is_of_the_night=True)
        smoothed.append(context.smoothed)
    triangular, recent = np.hsplit(np.array(smoothed), 2)
    low, median, high = np.percentile(recent, [5, 50, 95], axis=0)
    np.testing.assert_allclose((recent - median) / (high - low), features[measures.columns + "_p2min_norm"], atol=1e-4)
    # At a recording's last epoch, YASA's centred window has only its past half.
    centred = measures.rolling(15, center=True, min_periods=1, win_type="triang").mean()
    np.testing.assert_allclose(triangular[-1], centred.iloc[-1])


def test_given_yasas_features_the_probabilities_are_yasas(theirs):
    with warnings.catch_warnings(action="ignore"):  # of the pickle's age
        expected = theirs.predict().proba[["WAKE", "N1", "N2", "N3", "REM"]].to_numpy()
    features = theirs.get_features()
    suffixes = ("", "_c7min_norm", "_p2min_norm")
    names = [[f"{role}_{name}{suffix}" for suffix in suffixes for name in MEASURES] for role in ROLES]
    channels = [features.reindex(columns=own).to_numpy() for own in names]
    hours = np.arange(EPOCHS) / 120
    variant = classifiers.classifier(ROLES)
    weighted = variant.probabilities(variant.inputs(channels, hours, night_h=hours[-1])) * [1, 2.2, 1, 1.2, 1.4]
    np.testing.assert_allclose(weighted / weighted.sum(axis=1, keepdims=True), expected, atol=1e-9)


@given(st.floats(-200, 29), st.floats(0, 29), st.integers(51, 600), st.booleans())
def test_any_signal_gives_measures_that_single_precision_holds(log_scale, log_spike, rate_hz, is_a_tone):
    samples = np.sin(np.arange(30 * rate_hz)) if is_a_tone else noise(30, rate_hz)[:, 0]
    samples *= 10**log_scale
    samples[100] = 10**log_spike * (log_spike > 1)
    assert np.abs(measure(samples)).max() < 1e30


def test_each_night_of_a_long_session_begins_near_bedtime():
    clock = NightClock()
    mornings_h = []
    bedtimes_h = []
    for _ in range(3):
        for _ in range(8 * 120):
            clock.advance(awake=0.1, sound_asleep=0.8)
        mornings_h.append(clock.hours)
        for _ in range(16 * 120):
            clock.advance(awake=0.85, sound_asleep=0.1)
        assert clock.is_up
        bedtimes_h.append(clock.hours)
    assert bedtimes_h == [0.5] * 3
    assert mornings_h == pytest.approx([9.6, 8.3, 8.3], abs=0.1)  # the first began asleep


def test_staging_imports_neither_yasa_nor_what_it_needs():
    code = (
        "import sys, numpy, ultradian\n"
        "updates = ultradian.Pipeline().feed_eeg(numpy.random.default_rng(0).normal(0, 20, 3840), 128)\n"
        "heavy = {'yasa', 'mne', 'sklearn', 'lightgbm'} & set(sys.modules)\n"
        "print([update.model for update in updates if update.kind == 'stage'], heavy)"
    )
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert printed.strip() == "['human-stager+yasa-eeg'] set()"


def test_a_missing_classifier_is_named_with_its_remedy():
    with pytest.raises(InputError, match=r"clf_eeg\+ecg_lgb.*pip install"):
        classifiers.model_lines(("eeg", "ecg"))
