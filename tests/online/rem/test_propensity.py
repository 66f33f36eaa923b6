import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ultradian import InputError, Pipeline
from ultradian.online.rem.models import HUMAN_POOLED, published
from ultradian.updates import Propensity, RemCycle

HUMAN_N_S = [60 * minutes for minutes in (0, 1, 10, 30, 60, 90, 200)]
RODENT_N_S = [20, 120, 400, 900]
MODELS = [("human", "light"), *((species, phase) for species in ("mouse", "rat") for phase in ("light", "dark"))]


def feed(stages, **settings):
    updates = Pipeline(**settings).feed_stages(stages)
    return [[update for update in updates if isinstance(update, kind)] for kind in (Propensity, RemCycle)]


@pytest.mark.parametrize(
    ("species", "phase", "rem_pre_s", "nrem_s", "expected"),
    [
        ("human", "light", 299, HUMAN_N_S, [0.240766, 0.182829, 0.028378, 0.003823, 0.025266, 0.065796, 0.066551]),
        ("human", "light", 300, HUMAN_N_S, [0.200537, 0.146654, 0.017766, 0.002280, 0.019814, 0.059583, 0.057010]),
        ("human", "light", 720, HUMAN_N_S, [0.112511, 0.076504, 0.008314, 0.001577, 0.014608, 0.052483, 0.033269]),
        ("mouse", "light", 60, RODENT_N_S, [0.068197, 0.016430, 0.130345, 0.184600]),
        ("rat", "dark", 28, RODENT_N_S, [0.259220, 0.206144, 0.170573, 0.120694]),
    ],
)
def test_check_values(species, phase, rem_pre_s, nrem_s, expected):
    mixture = published(species, phase).mixture(rem_pre_s)
    assert [mixture.propensity(n) for n in nrem_s] == pytest.approx(expected, abs=1e-6)


def test_trough_and_peak_of_the_pooled_human_curve():
    minutes = np.arange(1, 250, 0.05)
    p = np.array([HUMAN_POOLED.propensity(60 * m) for m in minutes])
    assert minutes[p[minutes < 60].argmin()] == pytest.approx(28.3, abs=0.1)
    assert minutes[np.where(minutes > 60, p, 0).argmax()] == pytest.approx(153.8, abs=0.1)


def test_thresholds():
    assert [b.params.threshold_s / 60 for b in published("human").bins] == pytest.approx(
        [26.40, 28.02, 31.58], abs=0.01
    )
    assert published("mouse", "light").bins[2].params.threshold_s == pytest.approx(173.2, abs=0.1)
    assert published("rat", "dark").bins[0].params.threshold_s == pytest.approx(66.1, abs=0.1)
    without = [(*m, i + 1) for m in MODELS for i, b in enumerate(published(*m).bins) if b.params.threshold_s is None]
    assert without == [("mouse", "light", 6), ("mouse", "dark", 4), ("mouse", "dark", 5)]


@given(st.sampled_from(MODELS), st.floats(1, 5000), st.floats(0, 3e6))
def test_p_is_a_probability_far_into_the_tail(model, rem_pre_s, nrem_s):
    assert 0 < published(*model).mixture(rem_pre_s).propensity(nrem_s) < 1


def test_statuses_and_cycles():
    stages = ["N2", "REM", "REM", "N2", "W", "?", "W", "N3", "REM", "W", "W", "W", "?", "N2", "REM", "W", "REM"]
    epochs, cycles = feed(stages)
    assert [epoch.status for epoch in epochs] == [
        *("no_prior_rem", "in_rem", "in_rem", "ok", "ok", "unscored", "ok", "ok", "in_rem"),
        *("ok", "ok", "ok", "unscored", "long_wake", "in_rem", "ok", "in_rem"),
    ]
    assert all((epoch.p is not None) == (epoch.status == "ok") for epoch in epochs)
    assert (epochs[7].nrem_s, epochs[7].rem_pre_s, epochs[7].p) == (60, 60, pytest.approx(0.182829, abs=1e-6))
    assert [(c.t, c.rem_pre_s, c.nrem_s, c.wake_s, c.irem_s, c.long_wake, c.type, c.p_at_onset) for c in cycles] == [
        (270, 60, 60, 90, 150, False, "sequential", epochs[7].p),
        (450, 30, 30, 120, 150, True, "sequential", None),
        (510, 30, 0, 30, 30, False, "sequential", epochs[15].p),
    ]


def test_cycles_equal_the_papers_own(data):
    table = pd.read_csv(data / "cycles/human.csv").dropna()
    columns = ["rem_pre_s", "nrem_s", "irem_s"]
    same = []
    for path in sorted((data / "hypnograms/sleepedf").glob("*.csv"))[::5]:
        hypnogram = pd.read_csv(path)
        theirs = table[table.recording.str.startswith(path.stem)][columns].to_numpy().tolist()
        if theirs and set(hypnogram.stage) <= {"W", "N1", "N2", "N3", "REM"}:
            same.append([[getattr(c, name) for name in columns] for c in feed(hypnogram.stage)[1]] == theirs)
    assert len(same) > 10
    assert all(same)


@pytest.mark.parametrize("day", ["2026-01-05", "2026-07-05"])
def test_the_phase_when_the_bout_ended_picks_the_model(day):
    settings = {"species": "mouse", "lights": "07:00-19:00", "timezone": "Europe/Berlin"}
    epochs, _ = feed(["REM"] * 5 + ["NREM"] * 20 + ["REM", "NREM"], start=f"{day}T18:59:20", **settings)
    assert {epoch.model for epoch in epochs[5:25]} == {"mouse-light"}
    assert epochs[-1].model == "mouse-dark"


def model_file(tmp_path, **changes):
    params = {"w1": 0.211115, "mu1": 3.962436, "sigma1": 1.006828, "mu2": 6.073470, "sigma2": 0.374800}
    content = {"format": 1, "species": "mouse", "bins": [{"rem_pre_s": [0, None], "n": 5, "params": params}]}
    (tmp_path / "ours.json").write_text(json.dumps(content | changes))
    return tmp_path / "ours.json"


def test_a_model_file_is_used_and_named(tmp_path):
    epochs, _ = feed(["REM"] + ["NREM"] * 5, species="mouse", model=model_file(tmp_path))
    assert (epochs[-1].model, epochs[-1].p) == ("ours.json", pytest.approx(0.068197, abs=1e-6))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"format": 2}, "upgrade"),
        ({"species": "rat"}, "is for species rat"),
        ({"bins": []}, "follow each other"),
        ({"bins": [{"rem_pre_s": [0, None], "params": {"w1": 2}}]}, "bins.0.params.w1"),
    ],
)
def test_a_bad_model_file_is_refused(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        Pipeline(species="mouse", model=model_file(tmp_path, **changes))
