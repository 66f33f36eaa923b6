from itertools import islice

import numpy as np
import pandas as pd
import pytest

from tests.support.updates import START, analyse, eeg_packets, of_kind
from ultradian.offline.hypnograms import Epochs
from ultradian.offline.training import eeg_forecast, human
from ultradian.offline.training.forecast import TARGETS, predict, skill
from ultradian.offline.training.nights import read_sleep_edf_features
from ultradian.online.model_files import shipped
from ultradian.online.pipeline import SubjectPipeline
from ultradian.online.rem.eeg_forecast import SHIPPED_NAME
from ultradian.online.rem.eeg_trends import RunningMeans
from ultradian.online.rem.forecast import forecast_model
from ultradian.online.settings import Settings
from ultradian.online.staging.human.features import STAGES
from ultradian.online.staging.human.measures import MEASURES, POWERS
from ultradian.stream.packets import Scored

EPOCH_SAMPLES = 30 * 128


def forecasts(updates):
    return pd.DataFrame(of_kind(updates, "propensity"))[["forecast", "forecast_10min"]].astype(float)


def test_the_shipped_trees_beat_the_curves_on_a_stagers_output(data):
    """The trees have seen these nights, so this guards the file and its features, and is no measure of skill."""
    nights = list(islice(read_sleep_edf_features(data / "staging/sleepedf_features"), 6))
    names = np.array([*STAGES, "unscored"])
    tables = []
    for night, probabilities in zip(nights, human.probabilities(shipped("human-stager"), nights), strict=True):
        found = Epochs.even(names[probabilities.argmax(axis=1)], 30)
        truth = Epochs.even(names[night.stages], 30)
        tables.append(eeg_forecast.eeg_examples(found, truth, probabilities, night.measures))
    table = pd.concat(tables)
    for target, chances in zip(TARGETS, eeg_forecast.predict(shipped(SHIPPED_NAME), table), strict=True):
        by_curves = predict(getattr(forecast_model("human", None), target), table)
        followed = table[target].to_numpy()
        assert skill(chances, followed) > max(0.17, skill(by_curves, followed))


def test_the_trends_do_not_depend_on_the_gain_or_slope_of_the_spectrum():
    rng = np.random.default_rng(0)
    response = np.r_[rng.normal(0, 3, len(POWERS)), np.zeros(len(MEASURES) - len(POWERS))]
    one = RunningMeans()
    other = RunningMeans()
    for probabilities, measures in zip(rng.dirichlet(np.ones(5), 50), rng.normal(size=(50, 16)), strict=True):
        assert one.add(probabilities, measures) == pytest.approx(other.add(probabilities, measures + response))


def test_a_scorers_epochs_get_the_hypnograms_forecast_and_the_models_get_the_eegs(human_eeg):
    eeg = eeg_packets(human_eeg[200 * EPOCH_SAMPLES : 240 * EPOCH_SAMPLES, None], size=EPOCH_SAMPLES)
    scored = [Scored(START + 30 * number, 30, "N2") for number in range(10)]
    updates = analyse([*scored, *eeg])
    published = of_kind(updates, "stage")
    assert [stage["source"] for stage in published] == ["given"] * 10 + ["model"] * 30
    same_stages = [Scored(START + stage["t"] - 30, 30, stage["stage"]) for stage in published]
    is_same = (forecasts(updates) == forecasts(analyse(same_stages))).forecast
    is_nrem = [stage["stage"].startswith("N") for stage in published]
    assert forecasts(updates).forecast.notna().tolist() == is_nrem
    assert any(is_nrem[10:])
    assert is_same.tolist() == [True] * 10 + [False] * 30


def test_no_trends_pile_up_beside_a_scorer(human_eeg):
    pipeline = SubjectPipeline("s", Settings())
    for number, packet in enumerate(eeg_packets(human_eeg[: 30 * EPOCH_SAMPLES, None], size=EPOCH_SAMPLES)):
        pipeline.feed(Scored(START + 30 * number, 30, "N2"))
        pipeline.feed(packet)
        assert not pipeline.estimators["propensity"].state.trends
