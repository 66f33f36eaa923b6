"""A planted effect is found, none is found where none is planted, and only what was delivered counts."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.offline.analyses.lids.people import effects_of
from tests.offline.analyses.trials.mice import SETTINGS, mouse
from tests.support.updates import START
from ultradian.offline.analyses import groups
from ultradian.offline.analyses.summary import empty_summary
from ultradian.offline.analyses.trials import comparison
from ultradian.offline.analyses.trials.section import analyse
from ultradian.offline.trials import Trial, read_trials
from ultradian.online.settings import Settings
from ultradian.updates import Trigger, TriggerOutput


@pytest.fixture(scope="module")
def opsin():
    """Half of the first mouse's trials were withheld. Taken for stimuli, they would halve its effect."""
    withheld = {0: range(25, 49)}
    return analyse([mouse(n, 0, 30, 3, 48 if n == 0 else 24, withheld.get(n, ())) for n in range(6)])


@pytest.fixture(scope="module")
def control():
    return analyse([mouse(n, seed=1) for n in range(6)])


def test_a_planted_effect_is_found(opsin):
    effects = effects_of(opsin, "trial_effects", ["measure"])
    for measure in ("bout_s", "remaining_s"):
        assert effects.difference_low[measure] < 30 < effects.difference_high[measure]
    assert effects.difference["theta_db"] == pytest.approx(3, abs=0.3)
    assert effects.p_fdr[["bout_s", "theta_db", "percent_REM"]].max() < 0.05
    assert effects.p_fdr[["delta_db", "alpha_db", "beta_db", "percent_clean"]].min() > 0.05
    assert "With the stimulus, theta power is" in opsin.finding
    theta = opsin.tables["trial_courses"].query("measure == 'theta' and arm == 'stimulus'").set_index("offset_s")
    assert theta["mean"][2] - theta["mean"][-2] == pytest.approx(3, abs=0.5)


def test_none_is_found_when_none_is_planted(control):
    assert control.tables["trial_effects"].p_fdr.min() > 0.05
    assert "no difference is shown" in control.finding


def test_withheld_trials_are_in_neither_arm(opsin):
    (counts,) = opsin.results["trial_counts"]
    assert [counts[key] for key in ("trials", "stimulus", "sham", "withheld")] == [168, 72, 72, 24]
    theta = opsin.tables["trial_subjects"].set_index(["measure", "subject"]).loc["theta_db", "m0"]
    assert (theta.n_stimulus, theta.difference) == (12, pytest.approx(3, abs=0.5))


def test_groups_are_compared_by_each_mouses_difference(opsin, control):
    tests = groups.compare({"control": [control], "opsin": [opsin]}).tables["group_tests"].set_index("measure")
    assert tests.p_fdr["trials.light: theta_db"] < 0.05 < tests.p_fdr["trials.light: delta_db"]


def test_one_mouse_with_many_trials_does_not_stand_for_all():
    rng = np.random.default_rng(0)
    trials = pd.DataFrame({"subject": ["a"] * 400 + ["b", "c", "d"] * 20, "arm": ["stimulus", "sham"] * 230})
    trials["x"] = rng.normal(size=460) + 2 * ((trials.subject == "a") & (trials.arm == "stimulus"))
    arms = [trials.x[trials.arm == arm] for arm in ("stimulus", "sham")]
    assert stats.ttest_ind(*arms).pvalue < 1e-9
    (test,) = comparison.compare(comparison.by_subject(trials, ["x"])).itertuples()
    means = trials.pivot_table("x", "subject", "arm")
    assert test.p == pytest.approx(stats.ttest_rel(means.stimulus, means.sham).pvalue)
    assert test.p > 0.05

    (alone,) = comparison.compare(comparison.by_subject(trials.query("subject == 'b'"), ["x"])).itertuples()
    welch = stats.ttest_ind(*(arm[trials.subject == "b"] for arm in arms), equal_var=False)
    assert (alone.p, alone.difference_low) == pytest.approx((welch.pvalue, welch.confidence_interval().low))


def test_each_trials_bout_and_whether_a_correction_bears_it_out():
    summary = empty_summary("m", "", "", START, SETTINGS)
    names = {"w": "W", "n": "NREM", "r": "REM", "?": "unscored"}
    summary.stages = [names[letter] for letter in "rrnnrrrrwwwnrr?nnrrr"]
    summary.durations_s = [4.0] * 20
    summary.logbook.corrected = [(20.0, 24.0, "REM"), (36.0, 40.0, "W")]
    starts_s = [4, 24, 40, 52, 72]
    summary.trials = [
        Trial("t", n, "stimulus", s, outcome="delivered", live_stage="REM") for n, s in enumerate(starts_s)
    ]
    section = analyse([summary])
    table = section.tables["trials"]
    assert table.borne_out.tolist() == [True, True, False, True, True]
    assert table.checked.tolist() == [False, True, True, False, False]
    assert table.bout_s.fillna(0).tolist() == [0, 16, 0, 0, 0]
    assert table.remaining_s.fillna(0).tolist() == [4, 8, 0, 0, 0]
    assert "bears out 4 of 5. It was scored anew at the onset of 2, and bears out 1 of those" in section.notes[0]
    assert "5 stimulus and 0 sham trials in 1 subject. A test needs 3 of each" in section.finding


def test_whether_rem_follows_a_trial_on_the_forecast():
    summary = empty_summary("p", "", "", START, Settings(timezone="UTC"))
    summary.stages = ["N2"] * 40 + ["REM"] * 4 + ["N2"] * 6
    summary.durations_s = [30.0] * 50
    summary.trials = [Trial("t", n, "sham", 30.0 * n, outcome="sham", live_stage="N2") for n in (20, 21, 42, 46)]
    assert analyse([summary]).tables["trials"].percent_then_REM.fillna(-1).tolist() == [0, 100, -1, -1]


def test_a_trial_with_no_record_of_its_output_is_not_taken_as_delivered():
    """As after a crash: the first was on when it came, the second may have been, and the third has no record yet."""
    changes = [
        Trigger(t=n, name="t", trial=n, state="on", arm="stimulus", reason="condition", start=n) for n in (1, 2, 3)
    ]
    common = {"t": 9, "name": "t", "arm": "stimulus"}
    outputs = [
        TriggerOutput(**common, trial=1, start=1, state="on", reason="condition", driven=True, elapsed_s=0.5),
        TriggerOutput(**common, trial=1, start=1, state="off", reason="restart"),
        TriggerOutput(**common, trial=2, start=2, state="unknown", reason="restart"),
        TriggerOutput(**common, trial=3, start=3, state="on", reason="condition", driven=True, yoked="other"),
    ]
    summary = empty_summary("m", "", "", START, SETTINGS)
    summary.trials = read_trials(changes, outputs, [])
    assert [(one.outcome, one.on_s, one.off_s) for one in summary.trials] == [
        ("delivered", 1.5, None),
        *[("unknown", None, None)] * 2,
    ]
    section = analyse([summary])
    assert "gave 1 stimulus and 0 sham" in section.finding
    assert "restart (1), no record of the output (1)" in " ".join(section.notes)
