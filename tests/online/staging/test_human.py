"""The stager for people, on other laboratories' recordings."""

import edfio
import numpy as np
import pandas as pd
import pytest
from scipy import signal
from sklearn.metrics import cohen_kappa_score

from tests.online.staging.people import (
    ALL_LABELS,
    ALONE,
    EPOCH,
    JOINED,
    RATE_HZ,
    new_pipeline,
    notices,
    packet,
    session,
    stage_table,
    staged,
    with_eog_and_emg,
)
from tests.support.updates import START, of_kind
from ultradian.offline.agreement import calibration_error
from ultradian.offline.recorded import read_sessions
from ultradian.offline.reference.batch import BatchSession
from ultradian.offline.reference.session import reference_of
from ultradian.offline.restage import restage
from ultradian.offline.validation.parity import parity
from ultradian.online.built_in import HYPNOGRAM
from ultradian.online.pipeline.ledger import CarryOver
from ultradian.online.settings import Settings
from ultradian.stream import codec
from ultradian.stream.chunks import rechunk

DAY_S = 86400


@pytest.fixture(scope="module")
def first_night(human_eeg):
    """The updates, and what is carried over."""
    pipeline = new_pipeline()
    return session(human_eeg, pipeline), pipeline.carry_over()


@pytest.fixture(scope="module")
def night(first_night):
    return stage_table(first_night[0])


@pytest.fixture(scope="module")
def hour(human_eeg):
    """It has wake, N1, N2 and N3."""
    return human_eeg[100 * EPOCH : 220 * EPOCH]


def test_a_night_from_another_laboratory(first_night, night, human_stages):
    is_right = (night.stage == human_stages).to_numpy()
    assert cohen_kappa_score(human_stages, night.stage) >= 0.79
    assert calibration_error(night.confidence.to_numpy(), is_right) < 0.05
    assert night.warming_up.tolist() == [True] * 180 + [False] * 642
    assert set(night.model) == {JOINED}
    assert pd.DataFrame(night.probabilities.tolist()).sum(axis=1).to_numpy() == pytest.approx(1)
    assert notices(first_night[0]) == []


def test_that_night_started_afresh_every_half_hour(human_eeg, human_stages):
    found = pd.concat(staged(human_eeg[first : first + 60 * EPOCH]) for first in range(0, len(human_eeg), 60 * EPOCH))
    assert cohen_kappa_score(human_stages, found.stage) >= 0.72


def test_wake_and_deep_sleep_of_twelve_more_people(data):
    paths = sorted((data / "staging/wake_n3").glob("*.edf"))
    found = pd.concat(staged(edfio.read_edf(path).signals[0].data) for path in paths).stage.to_numpy()
    truth = pd.concat(pd.read_csv(path.with_suffix(".hypnogram.csv")) for path in paths).stage.to_numpy()
    assert cohen_kappa_score(truth, found) >= 0.57
    assert np.mean(found[truth == "W"] == "W") >= 0.85
    assert np.mean(found[truth == "N3"] == "N3") >= 0.60
    assert np.sum(found == "REM") <= 45


def test_daytime_wake_is_not_rem(data):
    tables = map(np.load, sorted((data / "staging/daytime_wake").glob("*.npz")))
    found = pd.concat(staged(table["eeg"] * table["uv_per_count"], rate_hz=100) for table in tables)
    assert (found.stage == "REM").mean() < 0.02


@pytest.mark.parametrize("rate_hz", [100, 250, 500])
def test_offset_and_rate_hardly_matter(hour, rate_hz):
    other = staged(signal.resample_poly(hour, rate_hz, RATE_HZ) + 800, rate_hz=rate_hz)
    assert (other.stage == staged(hour).stage).mean() >= 0.95


@pytest.mark.parametrize(
    ("gain", "unit", "told"),
    [
        (1e-6, None, (0, "unknown_unit")),
        (1e-2, "uV", (120, "implausible_scale")),
        (1, "mV", (120, "implausible_scale")),
    ],
)
def test_our_model_decides_alone_where_the_scale_cannot_be_trusted(hour, gain, unit, told):
    updates = session(hour * gain, units=(unit,))
    found = stage_table(updates)
    expected = staged(hour, units=(None,))
    assert set(found.model) == {ALONE}
    assert found.stage.equals(expected.stage)
    assert found.confidence.to_numpy() == pytest.approx(expected.confidence)
    assert [(t, condition) for t, _, condition in notices(updates)] == [told]


@pytest.mark.parametrize("rate_hz", [64, 128])
def test_too_little_bandwidth_is_told_once(hour, rate_hz):
    low_passed = signal.sosfilt(signal.butter(8, 25, fs=RATE_HZ, output="sos"), hour)
    updates = session(signal.resample_poly(low_passed, rate_hz, RATE_HZ), rate_hz=rate_hz)
    assert notices(updates) == [(120, None, "narrow_band")]


def test_staging_goes_on_through_the_failure_of_each_channel(hour):
    values = with_eog_and_emg(hour)
    values[20 * EPOCH : 40 * EPOCH, 1] = 0
    values[30 * EPOCH : 50 * EPOCH, 2] = np.nan
    values[70 * EPOCH : 90 * EPOCH, 0] /= 100
    updates = session(values, new_pipeline(keep_artefacts=True), labels=ALL_LABELS)
    found = stage_table(updates)
    runs = found.model[found.model != found.model.shift()].str.removeprefix(ALONE)
    assert runs.to_dict() == {
        0: "+yasa-eeg-eog-emg",
        20: "+yasa-eeg-emg",
        30: "+yasa-eeg",
        40: "+yasa-eeg-eog",
        50: "+yasa-eeg-eog-emg",
        74: "",
        94: "+yasa-eeg-eog-emg",
    }
    assert [(t / 30, *rest) for t, *rest in notices(updates)] == [
        (24, "EOG", "unusable"),
        (34, "EMG", "unusable"),
        (44, "EOG", "ok"),
        (54, "EMG", "ok"),
        (78, None, "implausible_scale"),
        (98, None, "ok"),
    ]
    from_eeg = staged(hour, new_pipeline(keep_artefacts=True))
    assert found.probabilities[30:40].tolist() == from_eeg.probabilities[30:40].tolist()
    assert found.probabilities[60] != from_eeg.probabilities[60]


def test_the_reference_agrees_through_failures_and_a_long_wake(human_eeg, human_stages):
    wake = human_eeg.reshape(-1, EPOCH)[human_stages == "W"][:240].ravel()
    values = with_eog_and_emg(np.concatenate((wake, human_eeg[100 * EPOCH : 180 * EPOCH])))
    values[: 3 * EPOCH, 1] = 0
    values[10 * EPOCH : 20 * EPOCH, 2] *= 1e4
    values[30 * EPOCH, 0] = np.nan
    values[40 * EPOCH : 50 * EPOCH] /= 100
    pipeline = new_pipeline()
    live = session(values, pipeline, labels=ALL_LABELS)
    (recorded,) = read_sessions([packet(values, labels=ALL_LABELS)], pipeline.settings)
    compared = parity(of_kind(live, "stage"), reference_of(HYPNOGRAM, BatchSession(recorded, pipeline.settings)))
    assert compared["passed"], compared["kinds"]["stage"]["first_mismatch"]
    assert pipeline.estimators["stager"].state.present.yasa.channels["eeg"].context.epochs < 280  # it was up for long


def test_a_calibration_tone_is_staged_alike_by_the_reference():
    """Most of its bands are empty, so their ratios are huge and never change."""
    tone = 20 * np.sin(2 * np.pi * 10 * np.arange(10 * EPOCH) / RATE_HZ)
    pipeline = new_pipeline()
    live = staged(tone, pipeline)
    (recorded,) = read_sessions([packet(tone)], pipeline.settings)
    assert set(live.model) == {JOINED}
    assert live.stage.tolist() == BatchSession(recorded, pipeline.settings).staged.epochs.stages.tolist()
    assert "unscored" not in restaged(tone)


def test_a_stage_is_final_at_its_epochs_end_for_any_chunks(human_eeg, night):
    pipeline = new_pipeline()
    pieces = [pipeline.feed(piece) for piece in rechunk([packet(human_eeg[: 61 * EPOCH])], 5)]
    stages = [[update for update in piece if update.kind == "stage"] for piece in pieces]
    assert [len(piece) for piece in stages] == [0, 0, 0, 0, 0, 1] * 61
    assert [update.probabilities for piece in stages for update in piece] == night.probabilities[:61].tolist()


def after(first_night):
    pipeline = new_pipeline()
    pipeline.inherit(first_night[1])
    return pipeline


def test_the_previous_night_helps_a_start_in_sleep(first_night, human_eeg, human_stages):
    def loss(pipelines):
        total = 0
        for pipeline, first in zip(pipelines, range(140, 740, 100), strict=False):
            found = staged(human_eeg[first * EPOCH : (first + 20) * EPOCH], pipeline, start=START + DAY_S)
            total -= sum(
                np.log(row[stage]) for row, stage in zip(found.probabilities, human_stages[first:], strict=False)
            )
        return total

    assert loss(after(first_night) for _ in range(6)) < 0.9 * loss(new_pipeline() for _ in range(6))


@pytest.mark.parametrize(("gain", "label"), [(4, "C3"), (0.3, "C3"), (1, "F4")])
def test_a_previous_night_with_another_gain_or_lead_is_ignored(first_night, hour, gain, label):
    values = hour[: 20 * EPOCH] * gain
    found = staged(values, after(first_night), labels=(label,), start=START + DAY_S)
    assert found.probabilities.equals(staged(values, labels=(label,)).probabilities)


def test_a_short_session_hands_the_previous_night_on_and_survives_a_restart(first_night, hour):
    pipeline = after(first_night)
    found = []
    for piece in rechunk([packet(hour[: 12 * EPOCH], start=START + DAY_S)], 100):
        found += [update.probabilities for update in pipeline.feed(piece) if update.kind == "stage"]
        saved = pipeline.save()
        pipeline = new_pipeline()
        pipeline.restore(saved)
    assert found == staged(hour[: 12 * EPOCH], after(first_night), start=START + DAY_S).probabilities.tolist()
    handed_on, inherited = (codec.decode(data, CarryOver) for data in (pipeline.carry_over(), first_night[1]))
    assert handed_on.carried_states == inherited.carried_states


def test_the_stored_format_of_the_previous_night(first_night):
    night = codec.decode(codec.decode(first_night[1], CarryOver).carried_states["stager"], dict)["night"]
    assert night["lead"] == ["C3", "uV"]
    assert night["norms"]["quantiles"].shape == (3, 13)
    assert {name: sums.shape for name, sums in night["norms"]["stage_sums"].items()} == {
        "anchor 0": (1, 14),
        "anchor 2": (1, 14),
    }
    assert night["yasa_percentiles"].shape == (3, 42)


def restaged(values, **options):
    settings = Settings()
    (recorded,) = read_sessions([packet(values, **options)], settings)
    return restage(recorded.eeg, BatchSession(recorded, settings).conditions[0], settings).stages


def test_a_second_pass_does_better_than_the_live_one(human_eeg, human_stages, night):
    assert cohen_kappa_score(human_stages, restaged(human_eeg)) > cohen_kappa_score(human_stages, night.stage)


def test_a_second_pass_takes_channels_that_fail_and_says_when_it_cannot_look_ahead(hour, caplog):
    values = with_eog_and_emg(hour[: 30 * EPOCH])
    values[5 * EPOCH : 10 * EPOCH, 1] = 0
    values[20 * EPOCH, 0] = np.nan
    assert np.flatnonzero(restaged(values, labels=ALL_LABELS) == "unscored").tolist() == [20]
    assert restaged(values[20 * EPOCH : 21 * EPOCH, 0]).tolist() == ["unscored"]
    assert restaged(values[:100, 0]).tolist() == []
    assert not caplog.text
    assert restaged(values[:, 0], units=(None,)).tolist() == staged(values[:, 0], units=(None,)).stage.tolist()
    assert "cannot look ahead" in caplog.text
