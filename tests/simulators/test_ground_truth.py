"""The live estimators recover what the simulators were told."""

from itertools import islice

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.support.updates import START, analyse, field, of_kind
from ultradian.online.rem.models import published
from ultradian.simulators.eeg import EegTruth
from ultradian.simulators.subject import SimulatedSubject
from ultradian.stream.chunks import rechunk


def eeg_updates(subject):
    return analyse(rechunk(subject.signal("eeg"), 600), species=subject.species, stages="given")


@pytest.mark.parametrize(("species", "truth"), [("rat", EegTruth()), ("mouse", EegTruth(2.9, 0.9, 16))])
def test_burst_laws(species, truth):
    last = of_kind(eeg_updates(SimulatedSubject(species, START, 8 * 3600, 1, rate_hz=64, truth=truth)), "burst_stats")[
        -1
    ]
    assert last["alpha"] == pytest.approx(truth.theta_exponent, abs=0.15)
    assert last["weibull_shape"] == pytest.approx(truth.delta_shape, abs=0.06)
    assert last["weibull_scale_s"] == pytest.approx(truth.delta_scale_s, rel=0.15)
    assert last["coupling"] < -0.2


@pytest.mark.parametrize("exponent", [0.6, 0.75, 0.9])
def test_envelope_exponent(exponent):
    subject = SimulatedSubject("human", START, 7200, 1, truth=EegTruth(envelope_exponent=exponent), held_stage="W")
    found = pd.DataFrame(field(eeg_updates(subject), "fractal", "dfa")[19::20]).mean()
    assert [found.alpha, found.beta] == pytest.approx([exponent] * 2, abs=0.05)


@pytest.mark.parametrize("period_min", [70, 110, 150])
def test_wrist_period(period_min):
    subject = SimulatedSubject("human", START, 9 * 3600, 1, wrist_period_min=period_min)
    (fit,) = [fit for fit in of_kind(analyse(subject.signal("accel")), "lids_fit") if fit["final"]]
    assert fit["period_min"] == pytest.approx(period_min, abs=5)
    assert fit["p_shuffle"] < 0.05


@pytest.mark.parametrize(
    ("species", "phase", "epoch_s"), [("mouse", "dark", 4), ("rat", "light", 4), ("human", "light", 30)]
)
def test_cycles_follow_the_published_mixtures(species, phase, epoch_s):
    subject = SimulatedSubject(species, START, 50_000 * epoch_s, 1, phase)
    cycles = of_kind(analyse(subject.signal("stage"), species=species, phase=phase), "rem_cycle")
    rng = np.random.default_rng(0)
    levels = []
    for cycle in cycles:
        if cycle["wake_s"] < 3 * 3600 and (species != "human" or cycle["nrem_s"] > 30):
            mixture = published(species, phase).mixture(cycle["rem_pre_s"])
            levels.append(rng.uniform(*(np.exp(mixture.log_survival(cycle["nrem_s"] - s)) for s in (0, epoch_s))))
    assert len(levels) > 80
    assert stats.kstest(levels, "uniform").pvalue > 0.01


def test_eeg_and_emg_depend_on_the_stage():
    subject = SimulatedSubject("mouse", START, 3600, 1)
    epochs = next(subject.signal("eeg")).values.reshape(900, -1, 2).std(1)
    by_stage = (
        pd.DataFrame(epochs, columns=["eeg", "emg"]).groupby(np.array(list(islice(subject.stages(), 900)))).mean()
    )
    assert by_stage.emg.W > 2 * by_stage.emg.NREM > 2 * by_stage.emg.REM
    assert by_stage.eeg.NREM > 1.5 * by_stage.eeg.W
