import json

import numpy as np
import pandas as pd
import pytest

from tests.support.processes import run_files, ultradian
from tests.support.updates import field
from ultradian import InputError
from ultradian.offline.hypnograms import Epochs
from ultradian.offline.refit import human, rodent
from ultradian.offline.refit.cycles import read_cycles, usable, without_outliers
from ultradian.offline.refit.model import fit_model
from ultradian.online.rem.models import published
from ultradian.simulators.hypnogram import draw_nrem_s
from ultradian.simulators.subject import SimulatedSubject


def column(model, key):
    return [entry[key] for entry in model["bins"]]


@pytest.mark.parametrize(
    ("name", "n"), [("mouse_light", 4005), ("mouse_dark", 739), ("rat_light", 2089), ("rat_dark", 1745)]
)
def test_the_papers_cycle_counts(data, name, n):
    assert len(usable(read_cycles(data / f"cycles/{name}.csv"), name.split("_")[0], "total")) == n


def test_mice_match_table_s1(data, tmp_path):
    ultradian(
        "refit",
        "--species",
        "mouse",
        "--cycles",
        data / "cycles/mouse_light.csv",
        "--bootstrap",
        0,
        "--out",
        tmp_path / "m.json",
    )
    model = json.loads((tmp_path / "m.json").read_text())
    assert column(model, "n") == [1764, 955, 538, 359, 214, 175]
    assert (column(model, "rem_pre_s")[-1], model["pooled"]["ks_p"]) == ([150, None], None)
    for ours, theirs in zip(column(model, "params")[:5], published("mouse").bins, strict=False):
        assert ours == pytest.approx(theirs.params.model_dump(), abs=0.03)
    assert (tmp_path / "m.png").read_bytes().startswith(b"\x89PNG")
    updates = run_files(
        "--species", "mouse", "--hypnogram", data / "night/mouse.hypnogram.csv", "--model", tmp_path / "m.json"
    )
    assert set(field(updates, "propensity", "model")) == {"m.json"}


def test_people_reach_the_maximum_of_the_likelihood(data):
    cycles = read_cycles(data / "cycles/human.csv")
    assert len(without_outliers(cycles)) == 4426
    model = fit_model("human", usable(cycles, "human", "total"), "light")
    assert (model["pooled"]["n"], column(model, "n")) == (2433, [1155, 720, 558])
    assert model["pooled"]["loglik"] == pytest.approx(-5652.3, abs=0.05)
    expected = [
        (0.2922, 0.7372, 0.1126, 66.76, 19.35),
        (0.3541, 0.8628, 0.1383, 60.39, 21.07),
        (0.3056, 0.7634, 0.1155, 65.47, 18.78),
        (0.1470, 0.5144, 0.0661, 70.08, 18.31),
    ]
    found = [list(entry["params"].values()) for entry in (model["pooled"], *model["bins"])]
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("species", "law", "tolerance"), [("mouse", rodent, {"abs": 0.1}), ("human", human, {"rel": 0.08})]
)
def test_known_parameters_are_recovered(species, law, tolerance):
    truth = published(species).bins[1].params
    rng = np.random.default_rng(0)
    found = law.fit(np.array([draw_nrem_s(truth, rng) for _ in range(6000)]))
    assert dict(zip(law.NAMES, found, strict=True)) == pytest.approx(truth.model_dump(), **tolerance)


def test_the_bootstrap_tells_a_good_fit_from_a_bad_one_and_thin_bins_say_what_they_are():
    rng = np.random.default_rng(1)
    truth = np.array([0.3, 4.1, 0.8, 5.7, 0.45])
    good = rodent.sample(truth, 500, rng)
    bad = np.exp(rng.choice([2.5, 4.5, 6.5], 500) + rng.normal(0, 0.2, 500))
    cycles = pd.DataFrame({"rem_pre_s": [10] * 500 + [40] * 500 + [70] * 5, "nrem_s": np.r_[good, bad, good[:5]]})
    model = fit_model("mouse", cycles, "light", bootstrap=39)
    assert column(model, "source") == ["fitted", "fitted", *["pooled"] * 4]
    assert column(model, "ks_p")[0] > 0.05 > column(model, "ks_p")[1]
    assert (
        sum(low < x < high for x, (low, high) in zip(truth, column(model, "intervals")[0].values(), strict=True)) >= 4
    )
    few = fit_model("mouse", cycles[:20], "dark")
    assert column(few, "source") == ["published"] * 6
    assert column(few, "params")[2] == published("mouse", "dark").bins[2].params.model_dump()


def test_the_two_long_wake_rules():
    split_wake = ["REM", "N2", *["W", "W", "N2"] * 2]
    one_wake = ["REM", "N2", *["W"] * 4]
    cycles = Epochs.even([*split_wake, *one_wake, "REM", "W", "REM", "N2", "N2"], 30).cycles().assign(recording=0)
    assert usable(cycles, "human", "contiguous").nrem_s.tolist() == [90]
    assert usable(cycles, "human", "total").nrem_s.tolist() == [60]


def test_light_and_dark_from_a_hypnogram(tmp_path):
    stages = [epoch.stage for epoch in SimulatedSubject("mouse", duration_s=48 * 3600).signal("stage")]
    pd.DataFrame({"onset": 4 * np.arange(len(stages)), "duration": 4, "stage": stages}).to_csv(
        path := tmp_path / "h.csv", index=False
    )
    flags = ["--species", "mouse", "--lights", "07:00-19:00", "--start", "2026-01-05T07:00"]
    ultradian("refit", path, *flags, "--bootstrap", 0, "--out", tmp_path / "m.json")
    model = json.loads((tmp_path / "m.json").read_text())
    cycles = [
        u for u in run_files("--hypnogram", path, *flags, "--model", tmp_path / "m.json") if u["kind"] == "rem_cycle"
    ]
    used = pd.Series([cycle["model"] for cycle in cycles if not cycle["long_wake"]]).value_counts().to_dict()
    assert used == {"m.json": model["pooled"]["n"], "m.json (dark)": model["dark"]["pooled"]["n"]}


def test_a_bad_table_of_cycles(tmp_path):
    (path := tmp_path / "c.csv").write_text("rem_pre_s,nrem_s,wake_s\n4,-8,0\n")
    with pytest.raises(InputError, match="line 2"):
        read_cycles(path)
