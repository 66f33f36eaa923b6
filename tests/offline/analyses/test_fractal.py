"""The contrasts of DFA, the Higuchi dimension and band power: on real recordings, and on simulated subjects."""

from itertools import product

import mne
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from statsmodels.stats.anova import AnovaRM

import ultradian
from scripts.reproduce.fractal import resting, white_noise
from tests.support.updates import START, eeg_packets, noise
from ultradian.cli.inputs import Inputs
from ultradian.errors import InputError
from ultradian.offline.analyses import fractal
from ultradian.offline.analyses.fractal import anova, norms, plots, power
from ultradian.offline.analyses.fractal.scalp import place_channels, seen_from_above
from ultradian.offline.analyses.fractal.windows import FRACTAL, MEASURES, levels_of
from ultradian.offline.analyses.summary import empty_summary, summarise
from ultradian.offline.recorded import read_sessions
from ultradian.offline.report import markup
from ultradian.online.settings import Settings
from ultradian.simulators.eeg import EegTruth
from ultradian.simulators.subject import SimulatedSubject

RNG = np.random.default_rng
CAP = ["Fp1", "F3", "F4", "C3", "Cz", "C4", "P3", "O1", "O2"]
HOURS = (8, 11.5, 14.5, 19)  # the paper's
EYES = ("closed", "open")
MEANS = {"hfd": 1.55, **norms.WHITE_NOISE, "power_theta": 1, "power_alpha": 1, "power_beta": 1}


def recording(subject, hour, condition, values, channels=CAP, **chosen):
    """One window of 10 min. `values` has a row for each channel, with the logarithms of the powers."""
    settings = Settings.parse({"timezone": "UTC", "eeg": {"reference": "average"}} | chosen, "test")
    summary = empty_summary(subject, "", condition, START + 3600 * (1 + hour), settings)
    table = pd.DataFrame(values, columns=list(MEANS)).assign(channel=channels, t=600.0, length_s=600)
    summary.fractal = table.assign(**10 ** table.filter(like="power")).to_dict("list")
    return summary


def study(subjects, seed=0, *, planted=False, hours=HOURS):
    """People who differ in their levels, at each hour with eyes closed and open.

    Planted with eyes closed: alpha's exponent is higher after 8 h, and its power at the back.
    With eyes open: the dimension is higher, and theta's power follows its exponent.
    """
    rng = RNG(seed)
    is_at_the_back = np.array([channel[0] in "PO" for channel in CAP])
    summaries = []
    for subject in range(subjects):
        own = np.array([*MEANS.values()]) + rng.normal(0, 0.01, len(MEANS))
        for hour, eyes in product(hours, EYES):
            values = own + rng.normal(0, 0.02, len(MEANS)) + rng.normal(0, 0.02, (len(CAP), len(MEANS)))
            if planted and eyes == "closed":
                values[:, 2] += 0.12 * (hour > 8)
                values[:, 5] += 0.3 * is_at_the_back
            elif planted:
                values[:, 0] += 0.05
                values[:, 4] += 4 * (values[:, 1] - MEANS["dfa_theta"])
            summaries.append(recording(f"p{subject}", hour, eyes, values))
    return summaries


def holding(rows, *keys):
    return {tuple(row[key] for key in keys) for row in rows if row["p_fdr"] < 0.01}


@pytest.fixture(scope="module")
def planted():
    return fractal.analyse(study(12, planted=True))


def test_the_anova_finds_what_was_planted(planted):
    expected = {("hfd", "condition"), *product(["dfa_alpha"], ["time of day", "condition", "time of day × condition"])}
    found = holding(planted.results["fractal_anova"], "measure", "effect")
    assert found >= expected
    assert len(found - expected) <= 1  # of 24, by chance
    assert holding(planted.results["band_power_anova"], "measure", "effect") == {
        *product(["power_alpha_db"], ["condition", "region", "condition × region"])
    }
    assert "In 12 subjects, repeated-measures ANOVA shows" in planted.finding


def test_three_factors_equal_statsmodels_anova(planted):
    regions = planted.tables["fractal_region_windows"].query("region != 'all channels'")
    expected = AnovaRM(regions, "dfa_alpha", "subject", ["time_of_day", "condition", "region"]).fit().anova_table
    found = planted.tables["fractal_anova"].query("measure == 'dfa_alpha'")
    assert found.f.tolist() == pytest.approx(expected["F Value"].tolist())
    assert (found.df_error / found.epsilon.fillna(1)).tolist() == pytest.approx(expected["Den DF"].tolist())


def test_the_paired_tests_say_where(planted):
    tests = planted.tables["fractal_post_hoc"].query("measure == 'dfa_alpha' and region == 'posterior'")
    later = ["09-12 h", "12-15 h", "18-21 h"]
    assert holding(tests.to_dict("records"), "within", "first", "second") == {
        *product(["closed"], ["06-09 h"], later),
        *product(later, ["closed"], ["open"]),
    }
    windows = planted.tables["fractal_windows"]
    for name, measure in (("fractal_paired_tests", "hfd"), ("band_power_paired_tests", "power_alpha_db")):
        each = windows[windows.channel == "O1"].pivot_table(measure, "subject", "condition")
        (row,) = (
            planted.tables[name].query("channel == 'O1' and factor == 'condition' and measure == @measure").itertuples()
        )
        assert row.p == pytest.approx(stats.ttest_rel(each.open, each.closed).pvalue, rel=1e-9, abs=0)
        assert row.difference == pytest.approx((each.open - each.closed).mean())


def test_power_goes_with_the_exponent_only_where_it_was_planted(planted):
    assert holding(planted.results["dfa_against_power_within"], "within", "band") == {("open", "theta")}
    assert holding(planted.results["dfa_against_noise"], "condition", "measure") == {("closed", "dfa_alpha")}


def test_the_maps_and_stars_show_it(planted):
    means = plots.site_means(planted.tables["fractal_windows"], "condition").power_alpha_db
    difference = means["closed"] - means["open"]
    assert difference.round().to_dict() == {site: 3 * (site[0] in "PO") for site in CAP}
    assert seen_from_above("Fp1")[0] < 0 < seen_from_above("Fp1")[1]
    (draw,) = [draw for caption, draw in planted.figures if "A star" in caption]
    stars = {(ax.get_title(), ax.get_ylabel()): [text.get_position()[0] for text in ax.texts] for ax in draw().axes}
    assert stars["Central", MEASURES["dfa_alpha"]] == [1, 2, 3]


def test_nothing_is_found_where_nothing_was_planted():
    section = fractal.analyse(study(7, hours=HOURS[:2]))
    for name in ("fractal_anova", "band_power_anova", "dfa_against_power_within", "dfa_against_noise"):
        assert section.tables[name].p_fdr.min() > 0.05
    assert (section.tables["fractal_post_hoc"].p < 0.05).mean() < 0.1
    assert "shows no effect on the dimension or the exponents, in 28 tests" in section.finding


def test_the_anova_and_its_correction_equal_another_librarys():
    """The values are pingouin 0.7's rm_anova and sphericity, for two factors of which time is not spherical."""
    cells = pd.DataFrame(product(range(10), ["06-09", "09-12", "12-15"], EYES))
    cells.columns = ["subject", "time_of_day", "condition"]
    values = RNG(0).standard_normal((10, 3, 2)) + RNG(1).standard_normal((10, 1, 1)) * [[0], [0], [5]] + [0, 1]
    table = cells.assign(region="all channels", **dict.fromkeys(MEASURES, values.ravel()))
    design = anova.Design.of(table, ["time_of_day", "condition"])
    time, condition, both = anova.effect_rows(design, "hfd")
    assert (time["f"], time["epsilon"], time["p"]) == pytest.approx((0.824336, 0.571664, 0.400808), abs=1e-6)
    assert (condition["f"], condition["partial_eta_squared"]) == pytest.approx((48.925366, 0.844628), abs=1e-6)
    assert (both["df_effect"], both["df_error"], both["p"]) == pytest.approx((2, 18, 0.091136), abs=1e-6)
    assert anova.sphericity(values.mean(2) @ linalg.helmert(3).T)[1] == pytest.approx(0.003952, abs=1e-6)


def test_a_correlation_over_repeated_points_holds_its_level():
    """Subjects differ much in power and in exponent, but the two have nothing to do with each other."""
    rng = RNG(0)
    found = []
    for _ in range(60):
        values = np.repeat(rng.standard_normal((10, 2)), 4, 0) + 0.3 * rng.standard_normal((40, 2))
        points = pd.DataFrame(values, columns=["power_alpha_db", "dfa_alpha"]).assign(subject=np.arange(40) // 4)
        found.append(power.correlation(points, "alpha"))
    false_alarms = (pd.DataFrame(found) < 0.05).mean()
    assert false_alarms.p <= 0.1 < 0.2 < false_alarms.p_independent


def test_missing_cells_and_rare_levels_are_named():
    summaries = study(4, hours=HOURS[:2])[1:]
    summaries += [recording("p1", 22, "closed", [[*MEANS.values()]] * len(CAP))]
    section = fractal.analyse(summaries)
    notes = " ".join(section.notes)
    assert "since too few subjects have them: 21-24 h." in notes
    assert "for lack of these cells: p0 (06-09 h, closed, frontal; 06-09 h, closed, central and 1 more)" in notes
    assert section.tables["fractal_missing_cells"].subject.tolist() == ["p0"] * 3
    assert set(section.tables["fractal_anova"].n) == {3}
    assert set(section.tables["fractal_post_hoc"].n) == {3, 4}


def test_factors_that_are_confounded_are_tested_alone_with_a_warning():
    rng = RNG(0)
    summaries = [
        recording(f"p{subject}", hour, eyes, rng.normal([*MEANS.values()], 0.02, (1, len(MEANS))), ["Cz"])
        for subject in range(4)
        for hour, eyes in zip(HOURS, EYES, strict=False)
    ]
    section = fractal.analyse(summaries)
    assert set(section.tables["fractal_anova"].effect) == {"time of day", "condition"}
    assert "Each factor is tested alone, so one may stand in for another." in section.notes[0]
    apart = fractal.analyse(summaries[:1] + summaries[3:4])
    assert "fractal_anova" not in apart.results
    assert "Tests by time of day or condition need 3 subjects" in apart.notes[0]


def test_one_file_listed_for_every_subject_gives_no_anova():
    values = RNG(0).normal([*MEANS.values()], 0.02, (len(CAP), len(MEANS)))
    section = fractal.analyse([recording(f"p{subject}", 8, "", values) for subject in range(3)])
    assert "fractal_anova" not in section.results
    assert "the subjects do not differ from one another at all" in section.notes[0]


def test_a_night_runs_through_midnight():
    table = pd.DataFrame({"time_of_day": ["03-06", "21-24", "00-03"]})
    assert levels_of(table, "time_of_day") == ["21-24", "00-03", "03-06"]


@pytest.mark.parametrize(
    ("labels", "sites"),
    [
        ("EEG C3-M2|F4:A1|O1A2|EEG FP1-REF|EEGCz|CzM2|POL Pz-LE|C3#2", "C3 F4 O1 Fp1 Cz Cz Pz C3"),
        ("Fp1.|Fcz.|T10.|Iz..|FCC3h", "Fp1 FCz T10 Iz FCC3h"),
        ("EEG T3|T7|T4|T5|T6", "T7 T7 T8 P7 P8"),
        ("EEG Fpz-Cz|EEG Pz-Oz|FpzCz", "Fz POz Fz"),
        ("F3-C3|C3-P3|F7-T3|C3-C4|Fp1-O1", "FC3 CP3 FT7 - -"),
        ("F3-Cz|F4-Cz|O1-Cz", "F3 F4 O1"),
        ("EEG|EEG2|EEG A2-A1|M1|Ch3|frontal|E36|F3 C3 P3", "- - - - - - - -"),
        ("C1|C2|C3|C4", "- - - -"),
        ("C0|C1", "- -"),
        ("A3|B3|C3|F4", "- - - -"),
    ],
)
def test_other_laboratories_labels(labels, sites):
    places = place_channels(labels.split("|")).values()
    assert [place.site or "-" for place in places] == sites.split()
    assert all(place.remark for place in places if not place.site)


def test_regions():
    expected = {
        "frontal": "Fpz AF3 F7 Fz",
        "central": "FC5 Cz C4 CP1",
        "posterior": "Pz P5 PO7 O2 Iz",
        "left temporal": "FT7 T3 T5 TP9 P9",
        "right temporal": "FT10 T8 T6 TP10",
    }
    for region, labels in expected.items():
        assert {place.region for place in place_channels(labels.split()).values()} == {region}


def test_numbered_nets_lie_near_their_makers_equivalents():
    geodesic = [f"E{number}" for number in range(1, 130)]
    biosemi = [f"{letter}{number}" for letter in "ABCD" for number in range(1, 33)]
    for labels, equivalents in (
        (geodesic, {"E11": "Fz", "E36": "C3", "E104": "C4", "E62": "Pz", "E75": "Oz", "E45": "T7"}),
        (biosemi, {"A1": "Cz", "A19": "Pz", "A23": "Oz", "C21": "Fz", "D19": "C3", "B22": "C4"}),
    ):
        places = place_channels(labels)
        for label, site in equivalents.items():
            assert np.hypot(*seen_from_above(places[label].site) - seen_from_above(site)) < 0.4  # a neighbour at most
            assert places[label].region == place_channels([site])[site].region
    assert place_channels(geodesic)["E129"].site is None


@pytest.mark.parametrize(("eyes", "alpha", "channels"), [("open", 0.59, 64), ("closed", 0.72, 19)])
def test_real_rest_lies_in_the_papers_range_on_the_average_reference(data, eyes, alpha, channels):
    section = fractal.analyse(resting(data, eyes))
    assert section.results["median"]["dfa_alpha"] == pytest.approx(alpha, abs=0.005)
    assert "holds 4 of 4 waking medians" in section.finding
    regions = section.tables["fractal_by_region"].set_index("region")
    assert (regions.channels[1:].sum(), regions.power_alpha_db.idxmax()) == (channels, "posterior")
    if eyes == "closed":
        assert "Not placed, and so in no region or map (an ear or mastoid): EEG A2-A1." in section.notes
        faults = []
        assert [markup.figure(*figure, faults).count("<img") for figure in section.figures] == [7, 4]
        assert faults == []


def test_what_cannot_be_compared_with_the_paper_is_named():
    values = [[*MEANS.values()]] * len(CAP)
    chain = [f"{first}-{second}" for first, second in zip(CAP, [*CAP[1:], "Oz"], strict=True)]
    section = fractal.analyse(
        [
            recording("fit", 8, "", values),
            recording("ears", 8, "", values, eeg={}),
            recording("chain", 8, "", values, chain),
            recording("few", 8, "", values[:2], CAP[:2]),
        ]
    )
    notes = " ".join(section.notes)
    for reason in ("--eeg-reference average: ears.", "no common average: chain.", "8 channels to average: few."):
        assert reason in notes
    assert "Only some recordings are on the average reference" in notes
    with pytest.raises(InputError, match=r"--eeg-reference: .*average"):
        Inputs(eeg_reference="mean").settings()


def test_the_exponents_of_white_noise():
    """The constants are means of 400 runs."""
    for length_s, runs, spread in ((600, 25, 0.03), (61, 40, 0.08)):
        found = white_noise(runs, length_s)
        assert found.dfa_alpha.std() == pytest.approx(spread, rel=0.25)
        if length_s == 600:
            assert found[list(norms.WHITE_NOISE)].mean().to_dict() == pytest.approx(norms.WHITE_NOISE, abs=0.015)


def test_the_papers_form_gives_the_check_values_of_the_night(data):
    raw = mne.io.read_raw_edf(data / "night/human.edf", verbose="error")
    for start_s, expected in ((0, [1.700, 0.930, 0.975, 0.943]), (7200, [1.462, 0.672, 0.706, 0.678])):
        part = raw.copy().crop(start_s, start_s + 600, include_tmax=False)
        found = summary_of_signal(1e6 * part.get_data().T, 128, keep_artefacts=True).fractal
        assert [found[measure][0] for measure in FRACTAL] == pytest.approx(expected, abs=0.005)


def summary_of_signal(values, rate_hz, subject="s", condition="", **chosen):
    settings = Settings.parse({"timezone": "UTC", "stages": "given"} | chosen, "test")
    (recorded,) = read_sessions(eeg_packets(values, rate_hz, 600 * rate_hz), settings)
    return summarise(subject, "", condition, recorded, settings)


def test_a_planted_envelope_exponent_is_found_in_simulated_eeg():
    summaries = []
    for subject, (eyes, exponent) in product(range(4), (("closed", 0.9), ("open", 0.6))):
        truth = EegTruth(envelope_exponent=exponent)
        person = SimulatedSubject("human", START, 600, 2 * subject + len(eyes) // 6, truth=truth, held_stage="W")
        summaries.append(summary_of_signal(next(person.signal("eeg")).values, 128, f"p{subject}", eyes))
    tests = fractal.analyse(summaries).tables["fractal_post_hoc"].set_index("measure")
    assert tests.difference.dfa_alpha == pytest.approx(-0.3, abs=0.1)  # the simulator holds each to 0.05
    assert max(tests.p.dfa_alpha, tests.p.dfa_beta) < 0.01 < 0.05 < tests.p.dfa_theta  # theta has no such envelope


def test_one_channels_artefact_stays_out_of_the_average_and_a_dead_channel_is_named():
    clean = noise(240, channels=4)
    clean[:, 3] = 0
    spoilt = clean.copy()
    spoilt[120 * 128 : 124 * 128, 0] *= 100
    found = [summary_of_signal(values, 128, eeg={"reference": "average"}) for values in (clean, spoilt)]
    assert found[1].fractal["dfa_alpha"][1:] == pytest.approx(found[0].fractal["dfa_alpha"][1:], abs=0.03)
    assert "Left out of this section, for lack of clean signal: C3." in fractal.analyse(found[1:]).notes


def test_the_average_reference_from_python():
    shared = noise(60, seed=1) * 10
    eeg = pd.DataFrame(shared + noise(60, channels=3), columns=["F3", "C3", "O1"])
    given = {"eeg": eeg, "channels": "all", "rate_hz": 128, "unit": "uV", "hypnogram": pd.Series(["W", "W"])}
    found = [ultradian.analyze(**given, eeg_reference=name) for name in ("recorded", "average")]
    recorded, average = (one.tables["fractal_windows"].power_beta_db.mean() for one in found)
    assert recorded - average == pytest.approx(10 * np.log10(101 / (2 / 3)), abs=1)
