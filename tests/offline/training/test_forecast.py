import json

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import log_loss

from scripts import corpora
from tests.support.processes import run_files, ultradian
from ultradian import Pipeline
from ultradian.offline.hypnograms import Epochs
from ultradian.offline.training.forecast import Trainer, examples, outcomes, predict, published_chances, skill
from ultradian.updates import Propensity


def forecasts(stages, **settings):
    return [
        (u.forecast, u.forecast_10min) for u in Pipeline(**settings).feed_stages(stages) if isinstance(u, Propensity)
    ]


def test_what_counts_as_the_event():
    people = outcomes(Epochs.even(["N2"] * 21 + ["W", "REM", "N2"], 30))
    np.testing.assert_equal(people.next_rem.to_numpy()[[19, 20, 23]], [0, 1, np.nan])
    assert people.ten_minutes[:4].tolist() == [0, 0, 1, 1]
    assert outcomes(Epochs.even(["NREM"] * 10 + ["W"] * 50 + ["REM"], 4)).next_rem[:4].tolist() == [0, 0, 1, 1]


def test_skill_is_log_loss_against_a_constant_rate():
    y = np.array([0, 0, 1, 0, np.nan])
    p = np.array([0.1, 0.3, 0.6, 0.2, 0.5])
    assert skill(p, y) == pytest.approx(1 - log_loss(y[:4], p[:4]) / log_loss(y[:4], [0.25] * 4))


def test_every_nrem_epoch_has_a_forecast_and_no_other():
    stages = ["W", "N1", "N2", "N3", "REM", *["W"] * 9, "N2", "?"]
    for species in ("human", "mouse"):
        assert [None not in pair for pair in forecasts(stages, species=species)] == [s[0] == "N" for s in stages]
    rats = forecasts(stages, species="rat")
    assert [i for i, (soon, _) in enumerate(rats) if soon] == [14]
    assert {later for _, later in rats} == {None}


def test_a_persons_second_night_starts_afresh():
    night = ["N1", *["N2"] * 120, *["REM"] * 20, "N2"]
    both = forecasts(night + ["W"] * 1800 + night)
    assert both[-len(night) :] == both[: len(night)]


def test_it_holds_at_another_laboratory(data):
    seen, unseen = (
        pd.concat(examples("human", epochs) for _, epochs in nights(data))
        for nights in (corpora.boas, corpora.sleep_edf)
    )
    chances = predict(Trainer("human").fit(seen, "next_rem"), unseen)
    y = unseen.next_rem.to_numpy()
    assert skill(chances, y) > 0.15 > skill(published_chances("human", unseen), y)


@pytest.mark.usefixtures("new_interpreters")
def test_train_fits_a_forecast_that_run_then_uses(data, tmp_path):
    paths = sorted((data / "hypnograms/sleepedf").glob("*.csv"))[:16]
    (tmp_path / "c.csv").write_text("subject,hypnogram\n" + "".join(f"{path.name[:5]},{path}\n" for path in paths))
    assert (
        "8 held-out subjects"
        in ultradian("train", "forecast", "--cohort", tmp_path / "c.csv", "--out", tmp_path / "f.json").stdout
    )
    assert json.loads((tmp_path / "f.json").read_text())["held_out"]["next_rem"] > 0.1
    live = [
        u["forecast"]
        for u in run_files("--hypnogram", paths[0], "--forecast", tmp_path / "f.json")
        if u.get("forecast")
    ]
    table = pd.concat(examples("human", epochs) for (_, epochs), _ in zip(corpora.sleep_edf(data), paths, strict=False))
    assert live == pytest.approx(predict(Trainer("human").fit(table, "next_rem"), table)[: len(live)])
