"""The mixed models find what is planted and nothing else, and say what they leave out."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.regression.mixed_linear_model import MixedLM

from tests.offline.analyses.lids.people import Planted, cohort, effects_of
from ultradian.offline.analyses import groups, lids
from ultradian.offline.analyses.lids import bouts
from ultradian.offline.analyses.lids.between_groups import dunn
from ultradian.offline.analyses.lids.mixed import NoFitError, fit_mixed
from ultradian.offline.analyses.lids.models import Models
from ultradian.offline.analyses.section import Section
from ultradian.offline.cohort.covariates import Covariates


def test_planted_effects_of_cycle_age_sex_and_length_are_recovered():
    planted = Planted(per_cycle=-4, male=-10, per_cycle_a_year=0.12, range_a_year=-0.3, period_min_an_hour=5)
    section = lids.analyse(cohort(planted, 16))
    effects = effects_of(section)
    mean_age_years = section.tables["lids_cycles"].age_years.mean()
    expected = {
        ("level", "cycle"): -4 + 0.12 * (mean_age_years - 45),
        ("level", "male"): -10,
        ("level", "cycle:age_years"): 0.12,
        ("range", "age_years"): -0.3 * 0.87,  # smoothing takes this much from a wave of ten bins
        ("period_min", "each_hour"): 5,
    }
    for term, value in expected.items():
        assert effects.estimate[term] == pytest.approx(value, rel=0.3)
        assert effects.p_fdr[term] < 0.05
    assert "Its level falls by" in section.finding
    assert "mean level depends on sex" in section.finding
    onset = section.results["lids_phases"][0]
    assert (onset["mean_deg"], onset["rho"]) == (pytest.approx(40, abs=15), pytest.approx(0.9, abs=0.1))
    assert onset["shuffled_rho"] < 0.3


def test_nothing_is_found_when_nothing_is_planted():
    section = lids.analyse(cohort(Planted()))
    assert effects_of(section).p_fdr.min() > 0.05
    assert "no clear change" in section.finding
    assert "no effect of age or sex is shown" in section.finding


def test_short_periods_in_the_late_cycles_are_no_decline():
    """Each bout's range is constant, but it is narrower in a bout of many cycles."""
    rng = np.random.default_rng(0)
    rows = [
        (bout // 4, bout, cycle, 80 - 5 * count + rng.normal(0, 8))
        for bout, count in enumerate(rng.integers(2, 9, 80))
        for cycle in range(count)
    ]
    cycles = pd.DataFrame(rows, columns=["subject", "bout", "cycle", "range"])
    ours, published = (Models().decline(cycles, "range", as_published).test({"cycle": 1}) for as_published in (0, 1))
    assert ours["low"] < 0 < ours["high"]
    assert published["estimate"] < ours["estimate"] - 0.3


def test_a_group_that_is_only_older_does_not_differ_and_one_that_moves_more_does():
    ageing = Planted(per_cycle=-4, per_cycle_a_year=0.15)
    people = sorted(cohort(ageing, 14, nights=2), key=lambda summary: summary.covariates.age_years)
    restless = cohort(Planted(level=40, per_cycle=-4, per_cycle_a_year=0.15), 6, seed=1, nights=2)
    sections = {}
    for name, own in {"young": people[:7], "old": people[7:], "restless": restless}.items():
        found = bouts.find_bouts(own)
        tables = {"bouts": found.fits, "cycles": bouts.cycles(found), "profiles": bouts.profiles(found)}
        tables["exclusions"] = bouts.exclusions(found.fates)
        sections[name] = [Section("lids", "", tables={f"lids_{key}": table for key, table in tables.items()})]
    effects = effects_of(groups.compare(sections), "lids_group_models").loc["level"]
    assert effects.estimate["group restless"] == pytest.approx(-15, abs=5)
    assert effects.p["group restless"] < 0.01
    assert effects.p[["group old", "cycle:group old", "cycle:group restless"]].min() > 0.05


@pytest.fixture
def balanced():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"subject": np.repeat(range(6), 5), "cycle": np.tile(np.arange(5.0), 6)})
    slopes = rng.normal(-3, 2, 6)
    return table.assign(level=rng.normal(60, 8, 6).repeat(5) + slopes.repeat(5) * table.cycle + rng.normal(0, 1, 30))


def test_a_balanced_design_gives_the_t_test_of_the_subjects_own_slopes(balanced):
    slopes = [np.polyfit(own.cycle, own.level, 1)[0] for _, own in balanced.groupby("subject")]
    found = fit_mixed(balanced.level, balanced[["cycle"]], balanced.subject, balanced.cycle).test({"cycle": 1})
    exact = stats.ttest_1samp(slopes, 0)
    assert [found[key] for key in ("estimate", "p", "low", "high")] == pytest.approx(
        [np.mean(slopes), exact.pvalue, *exact.confidence_interval()]
    )


def test_an_unbalanced_design_gives_statsmodels_own_estimates(balanced):
    table = (
        balanced.drop([0, 1, 7, 13, 14, 29])
        .eval("night = cycle // 2")
        .eval("level = level + 3 * (night + subject) % 5")
    )
    theirs = MixedLM.from_formula("level ~ cycle", table, "1", {"night": "0 + C(night)"}, groups="subject").fit()
    ours = fit_mixed(table.level, table[["cycle"]], table.subject, nested=[table.night])
    assert ours.estimates.tolist() == pytest.approx(theirs.fe_params.tolist(), rel=1e-3)


def test_effects_that_cannot_be_told_apart_are_refused(balanced):
    for effects in (balanced[["cycle"]].assign(twice=2 * balanced.cycle), (balanced[["subject"]] == 0)):
        with pytest.raises(NoFitError, match="told apart"):
            fit_mixed(balanced.level, effects, balanced.subject)


@pytest.mark.parametrize(
    ("most_random_effects", "told"),
    [(1, "did not converge with random slopes"), (0, "There is no model of mean level: its fit did not converge.")],
)
def test_a_fit_that_does_not_converge_is_told_of(balanced, monkeypatch, caplog, most_random_effects, told):
    fit = MixedLM.fit

    def cut_short(model, method):
        is_cut = model.k_re > most_random_effects
        return fit(model, method=["nm"], maxiter=1) if is_cut else fit(model, method=method)

    monkeypatch.setattr(MixedLM, "fit", cut_short)
    models = Models()
    models.decline(balanced.assign(bout=balanced.subject), "level")
    assert told in models.notes[0]
    assert told in caplog.text
    assert len(models.effects) == most_random_effects


@pytest.mark.parametrize(
    ("sexes", "ages", "used", "told"),
    [
        ("fmfmfmfmf-", range(10), ["age_years", "sex"], "Left out of the models, for lack of age or sex: p9."),
        ("fmfmf-----", range(10), ["age_years"], "leave out sex: it is known for 5 of 10 subjects"),
        ("ffffffffmm", range(10), ["age_years"], "leave out sex: under three subjects differ"),
        ("fmfmfmfmfm", [30] * 10, ["sex"], "leave out age: under three subjects differ"),
    ],
)
def test_what_the_models_leave_out_is_named(sexes, ages, used, told):
    sex = [{"f": "female", "m": "male"}.get(letter) for letter in sexes]
    models = Models.for_people(pd.DataFrame({"subject": [f"p{n}" for n in range(10)], "sex": sex, "age_years": ages}))
    assert models.covariates == used
    assert [told in note for note in models.notes] == [True]


def test_an_unread_cell_is_in_the_report_and_the_log(caplog):
    people = cohort(Planted(), 2, nights=1)
    for summary in people:
        summary.covariates = Covariates(None, 27, True, ("The sex '2' is not used.",))
    notes = " ".join(lids.analyse(people).notes)
    assert "middle of that range" in notes
    assert "The sex '2' is not used. It concerns p0, p1." in notes
    assert "The sex '2' is not used." in caplog.text


def test_one_persons_many_nights_are_modelled_as_bouts():
    section = lids.analyse(cohort(Planted(per_cycle=-5), 1, nights=14))
    level, _ = section.results["lids_decline"]
    assert (level["per_cycle"], level["model"]) == (pytest.approx(-5, abs=2), "mixed: bouts")
    assert any("say nothing of other people" in note for note in section.notes)


def test_dunns_test_of_two_groups_is_the_kruskal_wallis_test():
    values = pd.Series([1, 2, 2, 5, 7, 2, 7, 8, 9, 9, 12])
    (pair,) = dunn(values, pd.Series(["a"] * 5 + ["b"] * 6))
    assert (pair["z"] ** 2, pair["p"]) == pytest.approx(tuple(stats.kruskal(values[:5], values[5:])))
