"""The REM analyses: the paper's figures from its authors' cycles, and planted effects from simulated subjects."""

import json
from functools import cache
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

from ultradian import InputError
from ultradian.cli.main import app
from ultradian.offline.analyses.rem import axes, mixtures, section, tenth_tests
from ultradian.offline.analyses.summary import Summary
from ultradian.offline.report import markup
from ultradian.offline.report.cycle_table import analyse_cycles
from ultradian.online.settings import Settings

OURS = "Ours"
PAPERS = "The paper's"


def row(rows, **wanted):
    (found,) = [one for one in rows if wanted.items() <= one.items()]
    return found


@pytest.fixture(scope="module")
def authors(data):
    """The results on one of the authors' tables. The rodents' mixtures, which are slow, have tests of their own."""

    @cache
    def results(species, phase="light"):
        name = "human_with_longest_wake" if species == "human" else f"{species}_{phase}"
        with pytest.MonkeyPatch.context() as patch:
            if species != "human":
                patch.setattr(mixtures, "add_mixtures", lambda *_: None)
            report = analyse_cycles(data / f"cycles/{name}.csv", Settings(species=species, phase=phase))
        return report.sections["all"][0].results

    return results


@pytest.fixture
def unfitted(monkeypatch):
    monkeypatch.setattr(mixtures, "add_mixtures", lambda *_: None)


@pytest.mark.parametrize(
    ("table", "recordings", "by_recording", "cycles", "pooled"),
    [
        (("human",), 515, (5.04, 10.41, 16.30, 16.80, 27.21), 2936, (8.89, 22.68, 24.23, 33.12)),
        (("mouse", "light"), 179, (5.04, 1.02, 7.83, 12.43, 13.46), 4005, (0.84, 5.16, 5.88, 6.72)),
        (("mouse", "dark"), 54, (2.24, 1.10, 10.39, 27.67, 28.77), 739, (0.91, 5.94, 6.82, 7.72)),
        (("rat", "light"), 44, (5.77, 1.03, 4.44, 10.51, 11.55), 2089, (0.88, 2.82, 3.30, 4.17)),
        (("rat", "dark"), 37, (5.67, 1.05, 4.43, 10.66, 11.71), 1745, (0.89, 2.87, 3.36, 4.24)),
    ],
)
def test_tables_1_and_2(authors, table, recordings, by_recording, cycles, pooled):
    for name, n, means in (("cycles_by_recording", recordings, by_recording), ("cycles_pooled", cycles, pooled)):
        rows = authors(*table)[name]
        assert {one["papers_n"] for one in rows} == {n}
        assert [one["papers_mean"] for one in rows] == pytest.approx(means, abs=0.015)


def test_the_slope_of_the_interval_on_the_last_bout(authors):
    human = row(authors("human")["interval_against_bout"], selection=PAPERS)
    assert (human["n"], human["slope"]) == (2939, pytest.approx(1.0852, abs=1e-4))
    for species, slope in (("mouse", 3.339), ("rat", 1.262)):
        fit = row(authors(species, "light")["interval_against_bout"], selection=PAPERS)
        assert fit["slope"] == pytest.approx(slope, rel=0.01)


def test_the_next_bout_against_propensity(authors):
    human = row(authors("human")["bout_against_propensity"], selection=PAPERS)
    assert (round(human["r"], 2), round(human["p"], 3)) == (0.10, 0.006)
    rats = authors("rat", "light")["bout_against_propensity"]
    theirs = row(rats, selection=PAPERS)
    assert (theirs["n"], round(theirs["r"], 2), round(theirs["p"], 3)) == (448, 0.10, 0.034)
    assert row(rats, selection=OURS)["p"] > 0.5


def test_the_papers_axes_make_most_of_its_night(authors):
    results = authors("human")
    first, *_, last = results["papers_deciles"]
    assert (last["rem_share"], first["onset_share"], last["onset_share"]) == pytest.approx(
        (0.77, 0.14, 0.41), abs=0.005
    )
    assert last["shuffled_rem_share"] > 0.7
    assert (first["shuffled_onset_share"], last["shuffled_onset_share"]) == pytest.approx((0.14, 0.41), abs=0.02)
    assert first["sequential_share"] == first["shuffled_sequential_share"] == 1
    assert all(test["p"] < 0.01 for test in results["papers_decile_tests"] if "The same" not in test["test"])
    assert [test["decile"] for test in results["bouts_by_type"] if test["p_fdr"] < 0.05] == [*range(3, 11)]


def test_the_sweep_has_table_s11s_cycles(authors):
    sweep = authors("human")["long_wake_sweep"]
    assert [one["papers_n"] for one in sweep] == [3397, 3786, 3877, 3958]
    assert all(one["bic_by_bin"] < one["bic"] for one in sweep)


def summary(subject, runs, epoch_s=30, **settings):
    stages = [stage for stage, epochs in runs for _ in range(epochs)]
    chosen = Settings(timezone="UTC", **settings).model_dump_json()
    return Summary(subject, "", "", 0, chosen, "given", stages, [epoch_s] * len(stages))


def night(rng, growth):
    """Six long cycles, each with a split bout. With `growth`, bouts lengthen and split more as the night goes on."""
    runs = []
    for cycle in range(6):
        runs += [("N2", rng.integers(80, 160)), ("REM", rng.integers(4, 14) + 8 * growth * cycle)]
        for _ in range(rng.poisson(0.6 * cycle if growth else 1.5)):
            runs += [("N2", rng.integers(1, 4)), ("REM", rng.integers(4, 14))]
    # Cut from a ring at random, a night with no growth favours no part of itself.
    stages = np.repeat(*zip(*runs, strict=True))
    return [(stage, 1) for stage in np.roll(stages, 0 if growth else rng.integers(len(stages))).tolist()]


@pytest.mark.usefixtures("unfitted")
@pytest.mark.parametrize("growth", [1, 0])
def test_rem_that_grows_over_the_night_is_found_on_the_clock_and_the_papers_axis_always_finds_it(growth):
    rng = np.random.default_rng(0)
    found = section.analyse([summary(f"p{n}", night(rng, growth)) for n in range(24)])
    results = found.results
    for test in (
        "REM share: last tenth over first",
        "REM share: last third over first",
        "Bout length depends on the tenth",
    ):
        assert (row(results["rem_decile_tests"], test=test)["p"] < 0.05) == bool(growth), test
    assert row(results["papers_decile_tests"], test="REM share: last tenth over first")["p"] < 0.05
    beyond = row(results["papers_deciles_against_shuffled"], test="REM share in the last tenth")
    assert (beyond["p"] < 0.05) == bool(growth)
    assert "of the first third of the night" in found.finding


def test_the_papers_axes_by_hand():
    cycles = pd.DataFrame(
        {"rem_pre_s": [7, 10, 20], "irem_s": [5, 65, 30], "rem_post_s": [10, 20, np.nan], "type": None}
    ).assign(subject="a", recording=0)
    nights = axes.on_the_papers_axes(cycles)
    assert nights.rem_by_tenth.loc["a"].tolist() == pytest.approx([0.5, 0.5, 0, 0, 0, 0, 0, 0, 1, 1])
    assert nights.bouts.decile.tolist() == [1, 8, 10]


def test_the_length_test_against_every_permutation_of_the_papers_formula():
    bouts = pd.DataFrame(
        {"subject": [*"aaaabbbccc"], "decile": [1, 1, 2, 5, 1, 2, 2, 2, 5, 5], "s": [3, 1, 4, 9, 20, 26, 21, 8, 7, 12]}
    )
    own = [group for _, group in bouts.groupby("subject")]

    def centred(group, lengths):
        means = pd.Series(lengths).groupby(group.decile.to_numpy()).mean()
        return (means - means.mean()).reindex([1, 2, 5]).to_numpy()

    a, b, c = (np.array([centred(group, order) for order in permutations(group.s)]) for group in own)
    every = (np.nanmean(np.broadcast_arrays(a[:, None, None], b[:, None], c), axis=0) ** 2).sum(-1)
    exact = np.mean(every >= every[0, 0, 0] - 1e-9)
    assert tenth_tests.length_test(bouts, "s")["p"] == pytest.approx(exact, abs=0.015)


@pytest.mark.parametrize("is_planted", [True, False])
def test_the_binomial_and_welch_tests_find_the_tenth_that_differs(is_planted):
    rng = np.random.default_rng(0)
    tenths = np.repeat(range(1, 11), 60)
    is_single = rng.random(600) < np.where(is_planted & (tenths == 3), 0.8, 0.4)
    opening_s = rng.gamma(6, 60, 600) + 300 * (is_planted & (tenths == 7) & is_single)
    bouts = pd.DataFrame(
        {"decile": tenths, "type": np.where(is_single, "single", "sequential"), "opening_s": opening_s}
    )
    types = tenth_tests.type_tests(bouts)
    lengths = tenth_tests.length_by_type_tests(bouts)
    assert types.decile[types.p_fdr < 0.05].tolist() == [3] * is_planted
    assert lengths.decile[lengths.p_fdr < 0.05].tolist() == [7] * is_planted
    sides = (opening_s[(tenths == 1) & side] for side in (is_single, ~is_single))
    assert lengths.p[0] == pytest.approx(stats.ttest_ind(*sides, equal_var=False).pvalue)


def mouse_day(rng, differs):
    """Three hours of light, then dark. If they differ, only in the light does a long bout put off the next."""
    runs = []
    while (elapsed_s := 4 * sum(epochs for _, epochs in runs)) < 6 * 3600:
        bout = rng.integers(3, 30)
        is_light = elapsed_s < 3 * 3600
        runs += [("REM", bout), ("NREM", rng.integers(40, 120) + (3 * bout if differs and is_light else 0))]
    return runs


@pytest.mark.usefixtures("unfitted")
@pytest.mark.parametrize("differs", [True, False])
def test_light_and_dark_are_kept_apart(differs):
    rng = np.random.default_rng(0)
    mice = [summary(f"m{n}", mouse_day(rng, differs), 4, species="mouse", lights="00:00-03:00") for n in range(8)]
    found = section.analyse(mice)
    slopes = [row(found.results["interval_against_bout"], phase=phase, selection=OURS) for phase in ("light", "dark")]
    assert [fit["slope"] for fit in slopes] == pytest.approx([3 * differs, 0], abs=0.5)
    assert ("precedes a longer interval" in found.finding) == differs
    hourly = row(found.results["cycles_light_against_dark"], measure="cycles_per_h")
    assert (hourly["p_fdr"] < 0.05) == differs
    dark = row(found.results["cycles_by_recording"], phase="dark", measure="cycles_per_h")
    assert dark["mean"] == pytest.approx(3600 / (4 * (16 + 79.5)), rel=0.05)


def test_a_persons_cycles_are_not_split_by_the_lights():
    runs = [run for n in range(60) for run in (("N2", 2 + n % 9), ("REM", 2))]
    results = section.analyse([summary("p", runs, lights="00:00-02:00")]).results
    assert results["mixtures"][0]["n"] == 59


def analyze(*arguments):
    return CliRunner().invoke(app, ["analyze", *map(str, arguments)], catch_exceptions=False)


def test_a_report_on_a_table_of_cycles(tmp_path, monkeypatch):
    monkeypatch.setattr(markup, "panel_pngs", lambda _: [b""])
    rows = [f"<m{n % 2}>,{8 + 4 * n},{40 + 12 * n},0,{8 + 4 * (n % 5)}" for n in range(12)]
    (table := tmp_path / "c.csv").write_text("\n".join(["recording,rem_pre_s,nrem_s,wake_s,rem_post_s", *rows]))
    analyze("--cycles", table, "--species", "mouse", "--phase", "dark", "--out", tmp_path)
    results = json.loads((tmp_path / "results.json").read_text())
    assert results["faults"] == []
    fit = row(results["groups"]["all"]["rem"]["interval_against_bout"], phase="dark", selection=OURS)
    assert fit["slope"] == pytest.approx(3)
    assert "The table has no longest_wake_s" in (tmp_path / "report.html").read_text(encoding="utf-8")
    with pytest.raises(InputError, match="stands alone"):
        analyze("--cycles", table, "--hypnogram", table, "--out", tmp_path)
    table.write_text("rem_pre_s,nrem_s,wake_s\n8,40,0\n")
    with pytest.raises(InputError, match="needs the column rem_post_s"):
        analyze("--cycles", table, "--out", tmp_path)
