import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from tests.support.processes import run_files
from tests.support.updates import field
from ultradian import InputError
from ultradian.cli.main import app
from ultradian.offline.hypnograms import CYCLE_COLUMNS, Epochs
from ultradian.offline.refit import model_file
from ultradian.offline.refit.curves import turns_of
from ultradian.offline.refit.cycles import cycles_of_table, read_cycles, usable, without_outliers
from ultradian.offline.refit.family import Method
from ultradian.offline.refit.model import durations_of, fit_model
from ultradian.offline.refit.rodent import Rodent
from ultradian.online.rem.models import HUMAN_POOLED, load_model, published
from ultradian.simulators.subject import SimulatedSubject


def column(model, key):
    return [entry[key] for entry in model["bins"]]


def all_params(model):
    return [list(entry["params"].values()) for entry in (model["pooled"], *model["bins"])]


def refit(out, *flags):
    """The command, in this process."""
    arguments = ["refit", "--bootstrap", 0, "--processes", 1, "--out", out, *flags]
    CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    return json.loads(out.read_text())


@pytest.fixture
def undrawn(monkeypatch):
    monkeypatch.setattr(model_file, "plot_model", lambda *_: None)
    monkeypatch.setattr(model_file, "png", lambda _: b"")


@pytest.mark.parametrize(
    ("name", "n", "epoch_s"),
    [("mouse_light", 4005, 2.5), ("mouse_dark", 739, 2.5), ("rat_light", 2089, 4), ("rat_dark", 1745, 4)],
)
def test_the_papers_cycle_counts_and_epochs(data, name, n, epoch_s):
    kept = usable(cycles_of_table(data / f"cycles/{name}.csv", None, None), name.split("_")[0], "total")
    assert (len(kept), set(kept.epoch_s)) == (n, {epoch_s})


def test_the_rats_dark_table_is_mostly_their_light_one(data):
    light, dark = (read_cycles(data / f"cycles/rat_{phase}.csv")[CYCLE_COLUMNS] for phase in ("light", "dark"))
    assert (len(dark.merge(light.drop_duplicates())), len(dark)) == (2247, 2312)


def test_mice_match_table_s1(data, tmp_path):
    model = refit(tmp_path / "m.json", "--species", "mouse", "--cycles", data / "cycles/mouse_light.csv")
    assert column(model, "n") == [1764, 955, 538, 359, 214, 175]
    assert (column(model, "rem_pre_s")[-1], model["pooled"]["ks_p"]) == ([150, None], None)
    for ours, theirs in zip(column(model, "params")[:5], published("mouse").bins, strict=False):
        assert ours == pytest.approx(theirs.params.model_dump(), abs=0.03)
    assert (tmp_path / "m.png").read_bytes().startswith(b"\x89PNG")
    updates = run_files(
        "--species", "mouse", "--hypnogram", data / "night/mouse.hypnogram.csv", "--model", tmp_path / "m.json"
    )
    assert set(field(updates, "propensity", "model")) == {"m.json"}


@pytest.mark.parametrize(("likelihood", "threshold_s", "sequential"), [("density", 70.6, 0.53), ("interval", 97, 0.62)])
def test_no_component_of_the_rats_collapses_onto_their_epoch(data, likelihood, threshold_s, sequential):
    kept = usable(cycles_of_table(data / "cycles/rat_light.csv", None, None), "rat", "total")
    model = fit_model("rat", kept, "light", Method(likelihood))
    found_s = column(model, "threshold_s")[0]
    assert found_s == pytest.approx(threshold_s, rel=0.05)
    assert (kept.nrem_s[kept.rem_pre_s < 30] < found_s).mean() == pytest.approx(sequential, abs=0.02)
    assert min(params["sigma1"] for params in column(model, "params")) > 0.5
    assert all(column(model, "resolved"))


def test_no_narrow_component_sits_on_a_chance_cluster(data):
    """In these 47 cycles, the highest peak of the likelihood gives two of them a component of their own."""
    kept = usable(cycles_of_table(data / "cycles/mouse_dark.csv", None, None), "mouse", "total")
    found = Rodent().fit(durations_of(kept, (120, 150)), Method())
    assert found == pytest.approx([*published("mouse", "dark").bins[4].params.model_dump().values()], abs=0.03)


def test_people_reach_the_maximum_of_the_likelihood(data):
    cycles = cycles_of_table(data / "cycles/human.csv", None, None)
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
    np.testing.assert_allclose(all_params(model), expected, rtol=1e-3)


@pytest.mark.usefixtures("undrawn")
def test_a_trimmed_fit_gives_table_s12(data, tmp_path):
    model = refit(tmp_path / "m.json", "--cycles", data / "cycles/human.csv", "--trim", 0.01)
    table = [HUMAN_POOLED, *(each.params for each in published("human").bins)]
    np.testing.assert_allclose(all_params(model), [[*row.model_dump().values()] for row in table], rtol=1.5e-3)
    assert [model["pooled"]["ks"], *column(model, "ks")] == pytest.approx([0.0168, 0.0237, 0.0194, 0.0262], abs=2e-4)
    assert (model["format"], model["trim"], model["likelihood"], model["epochs_s"]) == (1, 0.01, "density", [30])
    assert load_model(tmp_path / "m.json").bins[0].params.threshold_s == pytest.approx(26.40 * 60, rel=2e-3)


@pytest.mark.usefixtures("undrawn")
def test_a_table_with_the_longest_wake_allows_the_contiguous_rule(data, tmp_path):
    table = data / "cycles/human_with_longest_wake.csv"
    assert refit(tmp_path / "m.json", "--cycles", table, "--long-wake", "contiguous")["pooled"]["n"] == 2745


@pytest.mark.parametrize(
    ("flag", "value", "said"),
    [
        ("--trim", 1, "For 1%, give 0.01"),
        ("--trim", "nan", "not a share"),
        ("--likelihood", "best", "interval or density"),
        ("--long-wake", "contiguous", "longest_wake_s"),
    ],
)
def test_bad_flags(tmp_path, flag, value, said):
    (path := tmp_path / "c.csv").write_text("rem_pre_s,nrem_s,wake_s\n30,60,0\n")
    with pytest.raises(InputError, match=said):
        refit(tmp_path / "m.json", "--cycles", path, flag, value)


def test_the_turns_of_the_published_curves():
    pooled = turns_of(HUMAN_POOLED)
    assert (pooled.trough_s / 60, pooled.peak_s / 60) == pytest.approx((28.3, 153.8), rel=0.005)
    assert np.isnan(turns_of(published("mouse").bins[0].params).trough_s)
    rat = turns_of(published("rat").bins[0].params)
    assert np.isfinite(rat.rising_s).all()
    assert np.isnan(rat.rising_from_lowest_s[1])


def test_the_bootstrap_tells_a_good_fit_from_a_bad_one_and_thin_bins_say_what_they_are():
    rng = np.random.default_rng(1)
    truth = np.array([0.3, 4.1, 0.8, 5.7, 0.45])
    good = Rodent().sample(truth, np.full(500, 4.0), rng).nrem_s
    bad = 4 * np.round(np.exp(rng.choice([2.5, 4.5, 6.5], 500) + rng.normal(0, 0.2, 500)) / 4)
    cycles = pd.DataFrame(
        {"rem_pre_s": [10] * 500 + [40] * 500 + [70] * 5, "nrem_s": np.r_[good, bad, good[:5]], "epoch_s": 4}
    )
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


@pytest.mark.usefixtures("undrawn")
def test_light_and_dark_from_a_hypnogram(tmp_path):
    stages = [epoch.stage for epoch in SimulatedSubject("mouse", duration_s=16 * 3600).signal("stage")]
    pd.DataFrame({"onset": 4 * np.arange(len(stages)), "duration": 4, "stage": stages}).to_csv(
        path := tmp_path / "h.csv", index=False
    )
    flags = ["--species", "mouse", "--lights", "07:00-19:00", "--start", "2026-01-05T07:00"]
    model = refit(tmp_path / "m.json", path, *flags)
    cycles = [
        u for u in run_files("--hypnogram", path, *flags, "--model", tmp_path / "m.json") if u["kind"] == "rem_cycle"
    ]
    used = pd.Series([cycle["model"] for cycle in cycles if not cycle["long_wake"]]).value_counts().to_dict()
    assert used == {"m.json": model["pooled"]["n"], "m.json (dark)": model["dark"]["pooled"]["n"]}


def test_groups_do_not_share_a_recording(tmp_path):
    (path := tmp_path / "c.csv").write_text("group,recording,rem_pre_s,nrem_s,wake_s\na,0,4,8,0\nb,0,4,8,0\n")
    assert read_cycles(path).recording.tolist() == ["a 0", "b 0"]


def test_a_bad_table_of_cycles(tmp_path):
    (path := tmp_path / "c.csv").write_text("rem_pre_s,nrem_s,wake_s\n4,-8,0\n")
    with pytest.raises(InputError, match="line 2"):
        read_cycles(path)
