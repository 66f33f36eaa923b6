import edfio
import mne
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, signal, stats

from tests.support import batch
from tests.support.updates import analyse, assert_same, eeg_packets, field, noise, of_kind
from ultradian.online.bursts.correlations import sequence_dfa
from ultradian.online.bursts.laws import fit_power_law, fit_weibull
from ultradian.simulators.eeg import fractional_noise


def tones(pattern, rate_hz=128):
    """A 4 s window for each letter: theta, delta, or missing."""
    seconds = np.arange(4 * rate_hz) / rate_hz
    hz = {"t": 6, "d": 2, "x": np.nan}
    return np.concatenate([50 * np.sin(2 * np.pi * hz[letter] * seconds) for letter in pattern])[:, None]


@pytest.mark.parametrize("rate_hz", [100, 128, 199.97, 500, 1017.25])
def test_power_is_in_square_microvolts_at_any_rate(rate_hz):
    seconds = np.arange(round(41 * rate_hz)) / rate_hz
    x = 40 * np.sin(2 * np.pi * 2 * seconds) + 20 * np.sin(2 * np.pi * 6 * seconds)
    windows = of_kind(analyse(eeg_packets(x[:, None], rate_hz)), "ratio")
    assert [window["t"] for window in windows] == list(range(4, 44, 4))
    assert (windows[-1]["delta"], windows[-1]["theta"]) == pytest.approx((800, 200), rel=0.01)


def test_ratio_equals_scipy_and_follows_the_papers_filter(human_eeg, human_updates):
    sections = signal.butter(2, (0.25, 25), "bandpass", fs=128, output="sos")
    causal, _ = signal.sosfilt(sections, human_eeg, zi=signal.sosfilt_zi(sections) * human_eeg[0])
    delta, theta = batch.band_powers(causal, 128)
    live = np.array(field(human_updates, "ratio", "ratio"), float)
    good = np.isfinite(live)
    assert live[good] == pytest.approx((theta / delta)[good], rel=1e-9)
    delta, theta = batch.band_powers(mne.filter.filter_data(human_eeg, 128, 0.5, 25, verbose="error"), 128)
    assert np.mean((live > 1)[good] == (theta > delta)[good]) >= 0.985


@pytest.mark.parametrize(("name", "rate_hz", "epoch_s", "theta"), [("human", 128, 30, 0.01), ("mouse", 200, 4, 0.59)])
def test_theta_share_and_rejection_in_real_sleep(data, human_updates, name, rate_hz, epoch_s, theta):
    x = edfio.read_edf(data / f"night/{name}.edf").signals[0].data[:, None]
    updates = human_updates if name == "human" else analyse(eeg_packets(x, rate_hz), stages="given")
    windows = pd.DataFrame(of_kind(updates, "ratio"))
    stages = pd.read_csv(data / f"night/{name}.hypnogram.csv").stage.to_numpy()
    assert (windows.state == "theta").mean() == pytest.approx(theta, abs=0.02)
    assert windows.ratio.isna().groupby(stages[((windows.t - 2) // epoch_s).astype(int)]).mean().max() < 0.05


@pytest.mark.parametrize(("unit", "gain", "offset"), [("V", 1e-6, 0), ("mV", 1e-3, 0.8), ("µV", 1, 32768)])
def test_units_and_offsets_change_nothing(unit, gain, offset):
    x = noise(400)
    assert_same(analyse(eeg_packets(x * gain + offset, unit=unit)), analyse(eeg_packets(x)))


def test_an_unknown_unit_is_said_to_be_unknown():
    updates = analyse(eeg_packets(noise(20) * 1e-6, unit=None))
    assert field(updates, "quality", "condition") == ["unknown_unit"]
    assert set(field(updates, "ratio", "unit")) == {None}
    assert field(updates, "ratio", "ratio") == pytest.approx(field(analyse(eeg_packets(noise(20))), "ratio", "ratio"))


FAULTS = {
    "flat": lambda x: np.zeros_like(x),
    "railed": lambda x: np.clip(10 * x, -100, 100),
    "artefact": lambda x: (
        x + 800 * (np.abs(np.arange(len(x)) - 200) < 20)[:, None] * np.sin(np.arange(len(x)))[:, None]
    ),
    "mains": lambda x: x + 300 * np.sin(2 * np.pi * 50 * np.arange(len(x)) / 128)[:, None],
    "missing": lambda x: np.where(np.arange(len(x))[:, None] == 7, np.inf, x),
}


@pytest.mark.parametrize("condition", FAULTS)
def test_a_bad_window_is_null_and_announced(condition):
    x = noise(120)
    x[80 * 128 : 84 * 128] = FAULTS[condition](x[80 * 128 : 84 * 128])
    updates = analyse(eeg_packets(x))
    assert [u["t"] for u in of_kind(updates, "ratio") if u["ratio"] is None] == [84]
    assert [(u["condition"], u["start"]) for u in of_kind(updates, "quality")] == [(condition, 80), ("ok", 84)]
    kept = field(analyse(eeg_packets(x), keep_artefacts=True), "ratio", "ratio")
    assert (None in kept) == (condition != "artefact")


def test_a_lead_stuck_far_from_its_level_is_on_the_rail():
    x = np.concatenate((noise(40), np.full((1024, 1), 3276.7)))
    assert field(analyse(eeg_packets(x)), "quality", "condition") == ["railed"]


def test_bursts_that_touch_an_end_or_a_bad_window_are_censored():
    bursts = of_kind(analyse(eeg_packets(tones("ddtttdxdttdd"))), "burst")
    assert [(b["rhythm"], b["start"], b["duration_s"], b["t"], b["censored"]) for b in bursts] == [
        ("delta", 0, 8, 8, True),
        ("theta", 8, 12, 20, False),
        ("delta", 20, 4, 24, True),
        ("delta", 28, 4, 32, True),
        ("theta", 32, 8, 40, False),
        ("delta", 40, 8, 48, True),
    ]


def test_burst_statistics_leave_out_censored_bursts_and_need_fifty():
    lengths = np.random.default_rng(0).integers(1, 5, (110, 2))
    updates = analyse(eeg_packets(tones("".join("t" * a + "d" * b for a, b in lengths)), size=3840))
    first, *_, last = of_kind(updates, "burst_stats")
    assert first["t"] == 600
    assert first["n_theta"] < 50
    assert [first[name] for name in ("alpha", "weibull_shape", "dfa_theta", "coupling")] == [None] * 4
    ended = np.cumsum(lengths.ravel()).reshape(-1, 2) * 4 < last["t"]
    assert (last["n_theta"], last["n_delta"]) == (ended[1:, 0].sum(), ended[:, 1].sum())
    assert last["coupling"] == pytest.approx(stats.spearmanr(lengths[1:][ended[1:, 1]]).statistic)


def test_fits_agree_with_a_plain_search_of_the_likelihood():
    rng = np.random.default_rng(1)
    thetas = rng.zipf(2.44, 400)
    deltas = np.ceil(2.5 * rng.weibull(0.64, 400))
    best = optimize.minimize_scalar(lambda a: -stats.zipf.logpmf(thetas, a).sum(), bounds=(1.1, 6)).x
    assert fit_power_law(*np.unique(thetas, return_counts=True)).value == pytest.approx(best, abs=1e-4)

    def cost(p):
        return -np.log(-np.diff(stats.weibull_min.sf([deltas - 1, deltas], p[0], scale=p[1]), axis=0)).sum()

    shape, scale = fit_weibull(*np.unique(deltas, return_counts=True))
    assert [shape.value, scale.value] == pytest.approx(optimize.fmin(cost, [1, 2], disp=False), abs=1e-3)


def test_intervals_cover_the_truth_about_95_times_in_100():
    rng = np.random.default_rng(2)
    covered = []
    for _ in range(600):
        alpha = fit_power_law(*np.unique(rng.zipf(2.44, 300), return_counts=True))
        shape, scale = fit_weibull(*np.unique(np.ceil(2.5 * rng.weibull(0.64, 300)), return_counts=True))
        covered.append([e.interval[0] < x < e.interval[1] for e, x in ((alpha, 2.44), (shape, 0.64), (scale, 2.5))])
    assert np.mean(covered, 0) == pytest.approx([0.95] * 3, abs=0.03)


def test_lengths_that_never_vary_have_no_fit():
    assert fit_power_law(np.array([1.0]), np.array([80.0])) is None
    assert fit_weibull(np.array([1.0, 2.0]), np.array([70.0, 10.0])) is None
    assert sequence_dfa([3] * 200, 6) is None


@pytest.mark.parametrize("exponent", [0.5, 0.65, 0.8])
def test_dfa_of_a_sequence_recovers_its_exponent(exponent):
    rng = np.random.default_rng(3)
    found = [sequence_dfa(list(fractional_noise(2000, exponent, rng)), 6) for _ in range(20)]
    assert np.mean(found) == pytest.approx(exponent, abs=0.03)
