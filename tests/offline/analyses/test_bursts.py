"""The burst analyses: on a real day, and on simulated animals with and without an effect."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from scripts.reproduce.bursts import day_long_mouse
from tests.support.updates import START, eeg_packets, noise
from ultradian.offline.analyses import bursts, groups
from ultradian.offline.analyses.bursts import collapse, coupling, laws, light_dark, memory, pairing, quiet_times
from ultradian.offline.analyses.bursts.series import Series
from ultradian.offline.analyses.section import Section
from ultradian.offline.analyses.summary import empty_summary, summarise
from ultradian.offline.hypnograms import Epochs
from ultradian.offline.recorded import read_sessions
from ultradian.offline.spectra import is_brief_wake
from ultradian.online.settings import Settings
from ultradian.simulators.eeg import fractional_noise
from ultradian.stream.chunks import interleave
from ultradian.stream.packets import Scored

RNG = np.random.default_rng
HALF_DAY = 5400  # windows from START, at 23:00, until the lights go on at 05:00


def spelt(letters, threshold=1.0):
    ratios = np.array([{"t": 3, "d": 0.3, "n": 1.1, "x": np.nan}[letter] for letter in letters])
    return Series([ratios], 4.0, threshold, fewest_bursts=1)


def animal(rng, pairs=1500, alpha=2.44, scale=5.0, coupling=0.0, memory=0.5):
    """Ratios with the paper's two laws. Normal scores carry the coupling of a pair and the memory of their order."""
    theta_scores = fractional_noise(pairs, memory, rng)
    delta_scores = coupling * theta_scores + np.sqrt(1 - coupling**2) * rng.standard_normal(pairs)
    theta = 1 + np.searchsorted(stats.zipf.pmf(np.arange(1, 300), alpha).cumsum(), stats.norm.cdf(theta_scores))
    delta = np.ceil(stats.weibull_min.ppf(stats.norm.cdf(delta_scores), 0.64, scale=scale))
    return np.repeat(np.tile([3.0, 0.3], pairs), np.c_[theta, delta].ravel().astype(int))


def summary_of(subject, ratios, lights="05:00-17:00", **chosen):
    settings = Settings.parse({"species": "rat", "lights": lights, "timezone": "UTC"} | chosen, "test")
    summary = empty_summary(subject, "", "", START, settings)
    summary.ratios = {f"{settings.windows.length_s:g}": ratios}
    return summary


def one(rows, **wanted):
    (row,) = [row for row in rows if wanted.items() <= row.items()]
    return row


@pytest.fixture(scope="module")
def mouse(data):
    return bursts.analyse([day_long_mouse(data)])


def test_the_check_values_of_the_day_long_mouse(mouse):
    pooled = mouse.results["pooled"]
    assert pooled["n_theta"] == 2389
    found = [pooled[key] for key in ("alpha", "coupling", "dfa_theta", "dfa_delta")]
    assert found == pytest.approx([2.64, -0.17, 0.68, 0.80], abs=0.005)
    assert mouse.results["log_binned"] == pytest.approx({"alpha": 2.42, "weibull_shape": 0.69}, abs=0.005)
    shuffled = mouse.results["shuffled"]  # one shuffle has an SD of 0.02 in both
    assert (shuffled["weibull_shape"], shuffled["coupling"]) == pytest.approx((0.99, 0.01), abs=0.04)


def test_the_mouses_laws_hold_and_its_shuffled_windows_have_none(mouse):
    theta, _, delta = mouse.results["burst_law_tests"]
    assert max(theta["p"], delta["p"]) < 1e-10
    assert min(theta["p_shuffle"], delta["p_shuffle"]) > 0.05
    assert "Theta and delta durations depart from the exponential law" in mouse.finding
    assert "Longer theta bursts are followed by shorter delta bursts" in mouse.finding


def test_the_mouse_collapses_with_the_papers_exponents_of_eqs_7_to_9(mouse):
    for equation, exponent in ((7, 1.3), (8, 1), (9, 1)):
        row = one(mouse.results["burst_collapse"], phase="both", equation=equation)
        assert row["best_exponent"] == pytest.approx(exponent, abs=0.11)
        assert row["gap"] < 1.4 < 2 < row["gap_unscaled"]


def test_every_figure_of_the_mouse_has_all_its_panels(mouse):
    panels = [sum(ax.has_data() for ax in draw().axes) for _, draw in mouse.figures]
    assert panels == [1, 4, 12, 3, 2, 2, 3, 6]  # it has no spectra


def test_exponential_durations_are_not_taken_for_either_law():
    rng = RNG(0)
    ratios = [laws.likelihood_ratios(Series([rng.lognormal(-0.3, 1, 1500)], 4.0)) for _ in range(40)]
    for key in [key for key in ratios[0] if key[1] == "exponential"]:
        assert stats.kstest([own[key] for own in ratios], stats.chi2(1).cdf).pvalue > 0.05


def test_a_cutoff_is_found_only_where_there_is_one():
    whole = Series([animal(RNG(0))], 4.0)
    lengths = RNG(0).zipf(2.0, 3000)
    lengths = lengths[RNG(1).random(3000) < np.exp(-lengths / 8)]
    cut = Series([np.repeat(np.tile([3.0, 0.3], len(lengths)), np.c_[lengths, lengths].ravel())], 4.0)
    ratios = [laws.likelihood_ratios(series)["Theta: power law with a cutoff", "no cutoff"] for series in (whole, cut)]
    assert ratios[0] < 3.84 < 20 < ratios[1]


@pytest.mark.parametrize("epsilon", [0.0, 0.8])
def test_eq_6_finds_how_the_cutoff_moves_with_the_threshold(epsilon):
    n = np.arange(1, 2000)
    sweep = {}
    for threshold in (1, 2, 4):
        mass = n**-2.0 * np.exp(-((n * threshold**epsilon / 80) ** 2))
        lengths = np.repeat(n, np.rint(30_000 * mass / mass.sum()).astype(int))
        ratios = np.repeat(np.tile([9.0, 0.1], len(lengths)), np.c_[lengths, np.ones_like(lengths)].ravel())
        sweep[str(threshold)] = Series([ratios], 4.0, threshold)
    found = collapse.Collapse(collapse.SCALINGS[0], sweep)
    gaps = {exponent: collapse.gap([*found.curves(exponent).values()]) for exponent in (0.0, 0.4, 0.8, 1.2)}
    assert min(gaps, key=gaps.get) == epsilon


def test_the_gap_is_the_factor_between_two_curves():
    log_x = np.log([1, 2, 4, 8])
    curve = collapse.Curve(log_x, -2 * log_x)
    assert collapse.gap([curve, curve._replace(log_y=curve.log_y + np.log(3))]) == pytest.approx(3)
    assert collapse.gap([curve, collapse.rescaled(curve, 2)]) == pytest.approx(2)
    assert np.isnan(collapse.gap([curve, collapse.rescaled(curve, 6)]))


def test_quiet_times_do_not_cross_a_bad_window():
    def times(series, longer_than):
        return quiet_times.ThetaTrain.of(*series.ratios, *series.bursts).quiet_times(longer_than).tolist()

    assert times(spelt("dttddtdddttdxdttdd"), 0) == [2, 3]
    assert times(spelt("dttddtdddttdxdttdd"), 1) == [6]
    assert times(spelt("dtnxntndtd", threshold=2), 0) == [2]  # where the bad window touches no burst
    assert times(spelt("ddd"), 0) == []


def test_the_generalised_gamma_fit_of_rounded_times():
    law = stats.gengamma(0.3 / 0.81, 0.81, scale=2.03)
    samples = [np.ceil(law.rvs(10_000, random_state=seed) * mean) for seed, mean in enumerate((40, 100))]
    expected = {"b": 2.03 / law.mean(), "v": 0.3, "p": 0.81}
    assert quiet_times.generalised_gamma(samples) == pytest.approx(expected, rel=0.12)


@pytest.mark.parametrize(("exponent", "has_memory"), [(0.8, True), (0.5, False)])
def test_memory_shows_in_the_quiet_times_and_the_dfa(exponent, has_memory):
    series = Series([animal(RNG(seed), memory=exponent) for seed in range(3)], 4.0)
    row = one(quiet_times.quiet_time_rows(series), theta_over_s=4)
    assert (row["p_shuffle"] < 0.05) == has_memory
    found = memory.dfa_exponents(series, 6)
    assert (found["dfa_theta"] > 0.58) == has_memory
    assert found["dfa_delta"] == pytest.approx(0.5, abs=0.06)


def test_pairs_are_of_two_rhythms_and_in_both_orders():
    series = spelt("tddtttdttttddddxdtdt")
    assert series.pairs("theta")[0].tolist() == [[3, 1], [1, 1]]
    assert series.pairs("delta")[0].tolist() == [[2, 1], [3, 4]]


@pytest.mark.parametrize("planted", [-0.4, 0.0])
def test_coupling_is_not_made_by_a_difference_between_animals(planted):
    """Those with long theta bursts have long delta bursts too, which pooled ranks would take for coupling."""
    kinds = ((2.0, 15), (3.2, 2), (2.2, 10), (3.0, 3))
    rats = [summary_of(f"r{i}", animal(RNG(i), 700, *kind, planted), lights=None) for i, kind in enumerate(kinds)]
    section = Section("bursts", "")
    coupling.add_coupling(section, bursts.section.Recordings(rats))
    assert (section.results["coupling"]["p"] < 0.05) == bool(planted)
    assert section.results["coupling"]["rho"] == pytest.approx(0.75 * planted, abs=0.05)  # ties weaken it
    assert one(section.results["burst_coupling"], order="delta, then theta")["p"] > 0.05
    after_theta = [row for row in section.results["burst_conditionals"] if row["given"] == "theta"]
    assert [(row["rhythm"], row["p"] < 0.05) for row in after_theta] == [("delta", bool(planted))] * 3
    assert all((row["rank_after_long"] < 0.42) == bool(planted) for row in after_theta)


def test_the_pairing_model_keeps_the_durations_and_tells_coupled_data():
    drawn = Series([animal(RNG(0), scale=2.0)], 4.0)
    made = pairing.rank_pairing(drawn, 0.15)
    for lengths, rhythm in zip(made, ("theta", "delta"), strict=True):
        assert stats.ks_2samp(lengths, drawn.pooled(rhythm)).statistic < 0.03
    rows = []
    for pairs in (RNG(0).permuted(made, axis=1), made):
        section = Section("bursts", "")
        ratios = np.repeat(np.tile([3.0, 0.3], pairs.shape[1]), pairs.T.ravel())[::-1]  # or it is the model's own draw
        pairing.add_pairing(section, Series([ratios], 4.0))
        rows.append(one(section.results["burst_coarse_graining"], rhythm="theta", vote_s=20))
        assert ("burst_coarse_graining" in section.off_page) == (len(rows) == 1)
    assert max(rows[0]["ks_uncoupled"], rows[1]["ks_coupled"]) < 0.04 < 0.1 < rows[1]["ks_uncoupled"]


def test_a_vote_goes_to_the_majority():
    coarse = pairing.coarse_grained(spelt("ttdddtdtttxtd"), 3)
    assert (coarse.window_s, np.sign(np.log(coarse.ratios[0])).tolist()[:3]) == (12, [1, -1, 1])
    assert np.isnan(coarse.ratios[0][3:]).tolist() == [True]


def day_of(rng, dark_alpha):
    own = rng.normal(0, 0.1)
    return np.concatenate([animal(rng, 1100, alpha + own)[:HALF_DAY] for alpha in (dark_alpha, 2.3)])


@pytest.fixture(scope="module")
def rats():
    """Lesioned ones have a higher exponent in the dark. One more has no schedule, and one was recorded in the dark."""
    rng = RNG(0)
    control = [summary_of(f"c{i}", day_of(rng, 2.3)) for i in range(6)]
    lesioned = [summary_of(f"l{i}", day_of(rng, 3.1)) for i in range(6)]
    odd = [summary_of("unlit", day_of(rng, 3.1), lights=None), summary_of("short", day_of(rng, 3.1)[:HALF_DAY])]
    longer = summary_of("coarse", day_of(rng, 3.1), windows={"length_s": 5})
    with pytest.MonkeyPatch.context() as patch:  # the pooled distributions are not needed twice
        patch.setattr(bursts.section, "_add_distributions", lambda *_: None)
        of_controls = bursts.analyse(control)
    return {"control": of_controls, "lesioned": bursts.analyse([longer, *lesioned, *odd])}


def test_light_against_dark_finds_the_planted_exponent_and_nothing_else(rats):
    assert [row for row in rats["control"].results["bursts_dark_minus_light"] if row["p_fdr"] < 0.05] == []
    assert "No difference between light and dark is shown in 6 paired tests" in rats["control"].finding
    (found,) = [row for row in rats["lesioned"].results["bursts_dark_minus_light"] if row["p_fdr"] < 0.05]
    assert (found["measure"], found["n"], found["difference"]) == ("alpha", 6, pytest.approx(0.8, abs=0.15))
    each = rats["lesioned"].metrics.dropna()
    assert found["p"] == pytest.approx(stats.ttest_rel(each.alpha_dark, each.alpha_light).pvalue)


def test_whoever_is_left_out_is_named(rats):
    notes = " ".join(rats["lesioned"].notes)
    assert "band or threshold than the rest: coarse." in notes
    assert "for lack of a light schedule: unlit." in notes
    assert "for lack of enough bursts in both: short, unlit." in notes


def test_the_lesion_shows_in_the_dark_alone(rats):
    tests = groups.compare({group: [section] for group, section in rats.items()}).results["group_tests"]
    assert {row["measure"] for row in tests if row["p_fdr"] < 0.05} == {"bursts.alpha", "bursts.alpha_dark"}


def test_an_outlier_gets_the_signed_rank_test():
    dark = np.array([0.1, 0.12, 0.09, 0.11, 0.13, 0.08, 5.0])
    each = [
        {"subject": subject, "condition": "", "phase": phase, **dict.fromkeys(light_dark.MEASURES, value)}
        for phase, values in (("light", 0 * dark), ("dark", dark))
        for subject, value in enumerate(values)
    ]
    section = Section("bursts", "", bursts.section.WORDS)
    light_dark.add_paired_tests(section, pd.DataFrame(each))
    first = section.results["bursts_dark_minus_light"][0]
    assert (first["test"], first["p"]) == ("signed ranks", pytest.approx(2 / 2**7))


def test_brief_wake_has_sleep_on_both_sides():
    epochs = Epochs.even(["W", "N2", "W", "N2", "W", "W", "REM", "W", "unscored", "N2", "W"], 30)
    assert np.flatnonzero(is_brief_wake(epochs, np.arange(-15, 360, 30))).tolist() == [3]


def test_each_state_has_its_own_spectrum():
    runs = [("W", 20, 7), ("NREM", 20, 2), ("W", 12, 5), ("NREM", 20, 2), ("REM", 20, 6.5)]
    stages = [stage for stage, epochs, _ in runs for _ in range(epochs)]
    hz = np.repeat([hz for *_, hz in runs], [4 * 64 * epochs for _, epochs, _ in runs])
    eeg = 50 * np.sin(2 * np.pi * hz * np.arange(len(hz)) / 64)[:, None] + noise(len(hz) / 64, 64)
    signals = [eeg_packets(eeg, 64, 6400), [Scored(START + 4 * i, 4, stage) for i, stage in enumerate(stages)]]
    settings = Settings(species="rat", stages="given", timezone="UTC")
    (recorded,) = read_sessions(interleave([iter(signal) for signal in signals]), settings)
    section = bursts.analyse([summarise("r", "", "", recorded, settings)])
    peaks = section.tables["burst_state_spectra"].pivot_table("density", "hz", "state").idxmax()
    assert peaks.to_dict() == {"Wake": 7, "Brief wake": 5, "NREM": 2, "REM": 6.5}
    found = {row["state"]: (row["good_windows"], row["theta_share"]) for row in section.results["bursts_by_state"]}
    assert found == {"Wake": (32, 1), "Brief wake": (12, 1), "NREM": (40, 0), "REM": (20, 1)}
