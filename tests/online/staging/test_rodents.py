"""The stager for mice and rats. benchmarks/staging_rodents.py has the long measurements."""

import json
from itertools import groupby, pairwise, product
from pathlib import Path

import edfio
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats
from sklearn.metrics import cohen_kappa_score

from tests.offline.validation.test_validate import assert_parity
from tests.support.updates import START, noise
from ultradian import InputError, Pipeline
from ultradian.offline.reference.staging import rodent as reference
from ultradian.offline.training import rodent, rodent_data
from ultradian.offline.training.nights import Night
from ultradian.online.model_files import shipped
from ultradian.online.pipeline import SubjectPipeline
from ultradian.online.settings import Settings
from ultradian.online.staging.epochs import EegEpoch
from ultradian.online.staging.rodent import hypothesis, kernels
from ultradian.online.staging.rodent.bouts import Bout
from ultradian.online.staging.rodent.calibration import Calibration
from ultradian.online.staging.rodent.features import (
    BANDS_HZ,
    EMG,
    MUSCLE,
    N_BANDS,
    N_FEATURES,
    emg_rise,
    emg_tone,
    measure,
    tone_and_rise,
)
from ultradian.online.staging.rodent.memory import Memory, weight_among
from ultradian.online.staging.rodent.prior import ACTIVE, N_FITTED, N_STATES, NREM, REM, WAKE, RodentPrior
from ultradian.online.staging.rodent.stager import RodentStager, RodentState
from ultradian.stream import codec
from ultradian.stream.packets import End, Layout, Samples
from ultradian.updates import Stage

FIRST_VERSION = Path(__file__).with_name("rodent-stager-version-1.json")
# What the second version carried over from 110 epochs of random band powers, with a break before epoch 20.
SECOND_CALIBRATION = Path(__file__).with_name("rodent-calibration-version-2.msgpack")
LEADS = ("EEG", "EMG")


def staged(x, rate_hz, pipeline=None):
    pipeline = pipeline or Pipeline(species="mouse")
    updates = pipeline.feed_eeg(x, rate_hz, channels=LEADS[: x.shape[1]])
    return pd.DataFrame([update.to_dict() for update in updates if isinstance(update, Stage)])


def read(path):
    return np.column_stack([lead.data for lead in edfio.read_edf(path).signals])


def packet(x, start=START):
    return Samples("eeg", start, Layout(200.0, LEADS, ("uV", "uV")), x)


@pytest.fixture(scope="module")
def mouse(data):
    return read(data / "night/mouse.edf")


@pytest.fixture(scope="module")
def truth(data):
    return pd.read_csv(data / "night/mouse.hypnogram.csv").stage


@pytest.fixture(scope="module")
def cold(mouse):
    return staged(mouse, 200)


@pytest.fixture(scope="module")
def recordings(data):
    return rodent_data.read_recordings(data)


@pytest.fixture(scope="module")
def prior():
    return RodentPrior(shipped("rodent-stager"))


def left_out(name, recordings, prior):
    """An animal, and the prior that has not seen its laboratory."""
    (recording,) = (r for r in recordings if f"{r.laboratory} {r.name}" == name)
    content = rodent_data.fit_without(recording.laboratory, recordings, prior.fitted_transitions)
    return recording.animal, RodentPrior(content, recording.animal.view)


def test_the_measures_are_scipys_densities():
    eeg, emg = noise(4, 250, 2).T
    hz, densities = signal.welch(np.array([eeg, emg]), 250, nperseg=500)
    bands = [densities[0, (low <= hz) & (hz < high)].mean() for low, high in BANDS_HZ.values()]
    muscle = densities[1, (hz >= 10) & (hz < 98) & (abs(hz - 50) > 2) & (abs(hz - 60) > 2)].sum() / 2
    assert measure(eeg, emg, 250) == pytest.approx(np.log([*bands, muscle]))
    assert np.isnan(measure(eeg[:256], None, 64)).tolist() == [False] * 7 + [True, True]


def test_states_in_hindsight_are_those_of_every_path_summed(prior):
    likelihoods = np.random.default_rng(0).uniform(0.1, 1, (4, N_STATES))
    start = np.full(N_STATES, 1 / N_STATES)
    expected = np.zeros_like(likelihoods)
    for path in product(range(N_STATES), repeat=4):
        moves = np.prod([prior.transitions[step] for step in pairwise(path)])
        expected[range(4), path] += start[path[0]] * moves * likelihoods[range(4), path].prod()
    entries = np.array([0] + [hypothesis.CONTINUES] * 3)
    states = likelihoods.T.copy()
    predicted = np.empty_like(states)
    log_likelihood = kernels.forward(start.copy(), prior.transitions, entries, start[None].copy(), states, predicted)
    kernels.smooth(prior.transitions, entries, states, predicted)
    assert log_likelihood == pytest.approx(np.log(expected[0].sum()))
    assert pytest.approx(expected / expected[0].sum()) == states.T


@pytest.mark.parametrize("n_bands", [8, 7, 6, 5])
def test_the_likelihood_is_a_tempered_students_t(prior, n_bands):
    """Its exponents are rounded to quarters, which moves a log likelihood by 2% at most."""
    features = prior.means + np.random.default_rng(0).normal(0, 0.5, prior.means.shape)
    memory = Memory(bands=tuple(band < n_bands for band in range(N_BANDS)))
    memory.append(features, hypothesis.AFTER_BREAK)
    epochs = memory.epochs(slice(None), prior)
    found = np.empty((N_STATES, len(features)))
    closeness = np.empty((2, *found.shape))
    kernels.likelihoods(epochs.values, epochs.has_emg, epochs.whitener, n_bands, prior.means, found, closeness)
    expected = np.zeros_like(found)
    for lead in (slice(n_bands), MUSCLE):
        scatter = stats.multivariate_t(shape=prior.covariance[lead, lead], df=kernels.DEGREES_OF_FREEDOM)
        expected += scatter.logpdf(features[:, lead] - prior.means[:, None, lead]) - scatter.logpdf(scatter.loc)
    assert np.log(found) == pytest.approx(kernels.WEIGHT_FOR_STATE * expected, rel=0.02)


def test_the_means_are_those_of_generalised_least_squares(prior):
    random = np.random.default_rng(0)
    memory = Memory(bands=(True,) * N_BANDS)
    memory.append(random.normal(size=(40, N_FEATURES)), hypothesis.AFTER_BREAK)
    epochs = memory.epochs(slice(None), prior)
    states = random.dirichlet(np.ones(N_STATES), 40).T
    found = hypothesis.Hypothesis(prior.means)
    found.maximise(hypothesis.Tally.of_guess(epochs, states), epochs.whitener, 0.1, prior)
    of_epoch = 0.1 * np.linalg.inv(prior.covariance)
    precision = prior.precision + np.kron(np.diag(states.sum(axis=1)), of_epoch)
    pull = prior.precision @ prior.means.ravel() + (states @ memory.features @ of_epoch).ravel()
    assert found.means.ravel() == pytest.approx(np.linalg.solve(precision, pull), abs=1e-6)


@pytest.mark.parametrize("has_emg", [True, False])
def test_an_epoch_is_followed_ahead_of_being_remembered_just_as_it_would_be_afterwards(prior, has_emg):
    random = np.random.default_rng(0)
    memory = Memory(bands=(True,) * N_BANDS)
    ahead = hypothesis.Hypothesis(prior.means)
    afterwards = hypothesis.Hypothesis(prior.means)
    memory.add(random.normal(size=N_BANDS + 1), after_break=True)
    for measures in random.normal(size=(20, N_BANDS + 1)):
        measures[EMG] = measures[EMG] if has_emg else np.nan
        ahead.follow(memory.features_of_next(measures), memory.bands, weight_among(len(memory) + 1), prior)
        memory.add(measures, after_break=False)
        afterwards.step(memory.epochs(slice(-1, None), prior), prior)
        assert ahead.belief == pytest.approx(afterwards.belief, rel=1e-9)
        assert ahead.evidence == pytest.approx(afterwards.evidence, rel=1e-9)


@given(st.floats(0, 20), st.floats(0, 20))
def test_the_emg_of_one_epoch_has_the_features_that_training_gives_it(emg, floor):
    in_training = [emg_tone(np.array([emg]), floor), emg_rise(np.array([emg]), np.zeros(1))]
    assert tone_and_rise(emg, floor, 0.0) == pytest.approx(np.concatenate(in_training))


def test_a_calibration_can_be_stored_at_any_point_of_a_refit(recordings, prior):
    measures = max((recording.animal.measures for recording in recordings), key=len)[:720]
    calibration = Calibration()
    found = []
    for epoch in measures:
        found.append(calibration.probabilities(epoch, prior))
        calibration = codec.decode(codec.encode(calibration), Calibration)
    assert np.array_equal(found, rodent.stage(prior, measures).probabilities)


def test_sessions_too_short_for_a_refit_do_not_fill_the_memory(recordings, prior):
    measures = max((recording.animal.measures for recording in recordings), key=len)[:1500]
    calibration = Calibration()
    for number, epoch in enumerate(measures):
        calibration.probabilities(epoch, prior, after_break=number > 600 and number % 10 == 0)
    assert 500 < len(calibration.memory) < 750


def test_the_shipped_prior_is_what_the_recordings_give(recordings, prior):
    content = rodent_data.fit_without(None, recordings, prior.fitted_transitions)
    assert np.array(content["means"]) == pytest.approx(prior.means[:N_FITTED], abs=1e-4)
    assert content["burst_weight"] == pytest.approx(prior.burst_weight, abs=0.05)
    assert np.array(content["covariance"]) == pytest.approx(prior.covariance, abs=1e-4)


def test_a_mouse_of_a_laboratory_that_was_left_out(recordings, prior):
    animal, model = left_out("Chen mouse", recordings, prior)
    for has_emg, measures in rodent_data.with_and_without_emg(animal.measures):
        found = rodent.stage(model, measures).stages
        assert cohen_kappa_score(animal.stages, found) >= (0.85 if has_emg else 0.7)
        assert np.mean(found[animal.stages == REM] == REM) >= 0.5


def test_four_hours_of_band_powers_in_bounded_memory(recordings, prior):
    animal, model = left_out("Katsageorgiou 24 h mouse", recordings, prior)
    calibration = Calibration()
    bout = Bout()
    found = []
    for epoch in animal.measures[:3600]:
        found.append(bout.choose(calibration.probabilities(epoch, model), model.decision, calibration.warming_up))
    assert cohen_kappa_score(animal.stages[:3600], found) >= 0.8
    assert len(codec.encode(calibration)) < 80_000


@pytest.mark.parametrize("leads", [2, 1])
def test_a_mouse_that_stays_awake_is_not_called_asleep(data, leads):
    found = staged(read(data / "staging/rodents/misleep_mouse.edf")[:, :leads], 250)
    assert set(found.stage) <= {"W", "unscored"}
    assert found.warming_up.all()


def test_movement_artefact_is_not_taken_for_slow_waves(data):
    """For 2 min, the baseline of an awake mouse's EEG wanders as it does when the cable moves."""
    eeg = read(data / "staging/rodents/misleep_mouse.edf")[:, :1]
    moving = slice(240 * 250, 360 * 250)
    steps = np.random.default_rng(0).normal(0, 0.2 * eeg.std(), (120 * 250, 1))
    eeg[moving] += signal.lfilter([1], [1, -0.99], steps, axis=0)
    assert set(staged(eeg, 250).stage) <= {"W", "unscored"}


def test_a_burst_of_the_emg_moves_probability_from_nrem_to_wake(data, prior):
    measures = rodent_data.measure_edf(data / "night/mouse.edf")[:60]
    measures[-1, EMG] += 1
    without = rodent.stage(RodentPrior(shipped("rodent-stager") | {"burst_weight": 0}), measures).probabilities[-1]
    found = rodent.stage(prior, measures).probabilities[-1]
    burst = np.arcsinh((measures[-1, EMG] - np.median(measures[-4:-1, EMG])) / 0.3)
    assert found[WAKE] / found[NREM] == pytest.approx(
        without[WAKE] / without[NREM] * np.exp(prior.burst_weight * burst)
    )
    assert found[WAKE] > 5 * without[WAKE]
    assert found[REM] == without[REM]


def test_a_wrong_start_is_undone(mouse, truth, prior):
    """The spectrum is tilted so far that wake looks like NREM, until NREM has been seen."""
    order = np.r_[208:338, :150, 208:338]
    measures = np.array([measure(epoch, None, 200) for epoch in mouse[:, 0].reshape(-1, 800)])[order]
    measures[:, :8] += [0, 1, 0.8, 0, 0.3, 0, -0.3, 0]
    found = rodent.stage(prior, measures).stages
    assert np.mean(found[:130] == NREM) > 0.5
    assert np.mean(found[140:280] == NREM) > 0.9
    assert np.mean(found[290:] == NREM) < 0.05


BOUTS = st.lists(st.tuples(st.sampled_from([WAKE, NREM, REM]), st.integers(1, 12) | st.integers(70, 90)), max_size=8)


@given(BOUTS)
def test_rem_comes_only_out_of_sleep_and_ends_within_five_minutes(bouts):
    decision = RodentPrior(shipped("rodent-stager")).decision
    probabilities = np.eye(3)[[stage for stage, epochs in bouts for _ in range(epochs)]]
    bout = Bout()
    found = [bout.choose(row, decision, warming_up=False) for row in probabilities]
    assert (WAKE, REM) not in pairwise(found)
    assert all(len(list(run)) <= 75 for stage, run in groupby(found) if stage == REM)
    assert all(stage == row.argmax() for stage, row in zip(found, probabilities, strict=True) if not row[REM])
    never = np.zeros(len(found), bool)
    assert found == reference._choose(probabilities, never, never, decision, 4).tolist()


@pytest.mark.parametrize(("warming_up", "in_doubt"), [(True, WAKE), (False, NREM)])
def test_doubt_ends_sleep_in_warm_up_only(prior, warming_up, in_doubt):
    probabilities = np.array([[0.1, 0.9, 0], [0.4, 0.6, 0]])
    bout = Bout()
    found = [bout.choose(row, prior.decision, warming_up) for row in probabilities]
    assert found == [NREM, in_doubt]
    assert found == reference._choose(probabilities, [False] * 2, [warming_up] * 2, prior.decision, 4).tolist()


@pytest.mark.parametrize(("wake_epochs", "after"), [(10, [NREM, REM, REM]), (11, [WAKE] * 3)])
def test_rem_that_was_first_taken_for_an_arousal_is_not_lost(prior, wake_epochs, after):
    bout = Bout()
    found = [
        bout.choose(np.eye(3)[stage], prior.decision, False) for stage in [NREM] + [WAKE] * wake_epochs + [REM] * 3
    ]
    assert found[-3:] == after


def test_gain_and_offset_change_nothing(mouse, cold):
    assert staged(mouse * [10, 0.1] + 800, 200, Pipeline(species="rat")).stage.equals(cold.stage)


@pytest.mark.parametrize("rate_hz", [64, 128, 1000])
def test_other_rates(mouse, truth, rate_hz):
    found = staged(signal.resample_poly(mouse, rate_hz, 200), rate_hz)
    assert cohen_kappa_score(truth, found.stage) >= 0.75


def test_a_dead_emg_leaves_the_eeg_to_decide(mouse):
    assert staged(mouse * [1, 0], 200).stage.equals(staged(mouse[:, :1], 200).stage)


def test_the_next_session_is_warm_unless_the_gain_is_another(mouse, truth):
    pipeline = Pipeline(species="mouse")
    first = staged(mouse, 200, pipeline)
    assert (first.warming_up.iloc[0], first.warming_up.iloc[-1]) == (True, False)
    pipeline.finish()
    other_emg_gain = staged(mouse * [1, 20], 200, pipeline)
    assert not other_emg_gain.warming_up.any()
    assert cohen_kappa_score(truth, other_emg_gain.stage) >= 0.85
    pipeline.finish()
    doubled = staged(mouse * 2, 200, pipeline)
    assert doubled.warming_up[15:100].all()
    assert cohen_kappa_score(truth, doubled.stage) >= 0.8


def test_a_calibration_of_the_first_version_is_inherited(mouse, truth):
    earlier = SubjectPipeline("s", Settings.parse({"species": "mouse", "stager": str(FIRST_VERSION)}, "test"))
    list(earlier.feed(packet(mouse)))
    list(earlier.feed(End()))
    today = SubjectPipeline("s", Settings(species="mouse"))
    today.inherit(earlier.carry_over())
    found = [update for update in today.feed(packet(mouse, START + 86400)) if isinstance(update, Stage)]
    assert not any(update.warming_up for update in found)
    assert cohen_kappa_score(truth, [update.stage for update in found]) >= 0.85


def test_a_calibration_of_the_second_version_is_inherited_whole(prior):
    stored = codec.decode(SECOND_CALIBRATION.read_bytes(), RodentState)
    stager = RodentStager(prior, "rodent-stager")
    layout = Layout(200.0, ("EEG",), ("uV",))
    for eeg in (None, noise(4, 200, 1)[:, 0]):  # a session with nothing to score must hand it on too
        stager.inherit(codec.decode(codec.encode(stager.carry_over() if eeg is not None else stored), RodentState))
        *_, guess = stager.update(EegEpoch(4.0, 4.0, layout, eeg, None))
        assert not guess.warming_up
    before = stored.second_calibration
    after = stager.state.calibration
    assert np.array_equal(after.memory.features[:-1], before.memory.features, equal_nan=True)
    assert np.flatnonzero(after.memory.entries == hypothesis.AFTER_BREAK).tolist() == [0, 20, 110]
    for old, new in zip(before.rivals, after.rivals, strict=True):
        assert np.array_equal(new.means, [*old.means, old.means[ACTIVE] + prior.artefact])


def test_a_model_of_the_second_version_still_stages(tmp_path, mouse, truth):
    content = shipped("rodent-stager") | {"version": 2}
    del content["burst_weight"]
    (tmp_path / "second.json").write_text(json.dumps(content))
    found = staged(mouse, 200, Pipeline(species="mouse", stager=tmp_path / "second.json"))
    assert cohen_kappa_score(truth, found.stage) >= 0.85


@pytest.mark.parametrize("model", [{}, {"stager": str(FIRST_VERSION)}])
def test_the_reference_agrees_through_a_long_break(mouse, model):
    packets = [packet(mouse[:200_000]), packet(mouse[100_000:140_000], START + 1400)]
    assert_parity(packets, species="mouse", **model)


@pytest.mark.parametrize("adapt", [True, False])
def test_training_without_an_emg_gives_a_model_that_can_use_one(recordings, adapt):
    (animal,) = (r.animal for r in recordings if r.laboratory == "Chen")
    (_, with_emg), (_, eeg_alone) = rodent_data.with_and_without_emg(animal.measures)
    model = RodentPrior(rodent.fit([Night("a", eeg_alone, animal.stages)], adapt))
    assert cohen_kappa_score(animal.stages, rodent.stage(model, with_emg).stages) >= 0.8


def test_a_model_of_a_later_version_is_refused(tmp_path):
    (tmp_path / "later.json").write_text(json.dumps(shipped("rodent-stager") | {"version": 4}))
    with pytest.raises(InputError, match="later Ultradian"):
        Pipeline(species="mouse", stager=tmp_path / "later.json")


def test_the_kernels_have_the_models_sizes():
    assert (kernels.N_STATES, kernels.N_BANDS, kernels.N_FEATURES) == (N_STATES, N_BANDS, N_FEATURES)
