import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.transform import Rotation

from ultradian import Pipeline
from ultradian.online.lids.fit import FitSettings, fit_cosine
from ultradian.updates import Activity, Lids, LidsFit, Quality, SleepBout

DEPTH = {6: 0, 5: 1, 7: 1, 3: 2, 2: 3, 1: 4}  # ICHI14's codes, in the order W < REM < N1 < N2 < N3


def only(updates, kind):
    return [update for update in updates if isinstance(update, kind)]


def from_bins(counts, **settings):
    pipeline = Pipeline(timezone="UTC", **settings)
    return pipeline.feed_counts(counts, 600) + pipeline.finish()


def bout_events(updates):
    return [(u.event, u.t / 600, u.start / 600, u.end and u.end / 600) for u in only(updates, SleepBout)]


def counts_of(xyz, rate_hz, **options):
    return [update.counts for update in only(Pipeline().feed_accel(xyz, rate_hz, **options), Activity)]


def motion(rate_hz):
    seconds = np.arange(round(180 * rate_hz))[:, None] / rate_hz
    return np.sin(2 * np.pi * seconds * [0.6, 0.9, 1.3]) * [0.3, 0.2, 0.1] * np.sin(np.pi * seconds / 45) ** 2


def test_a_still_wrist_gives_exactly_zero():
    still = np.array([0.3, -0.5, 0.81]) + np.random.default_rng(0).integers(-1, 2, (25 * 180, 3)) / 32
    assert counts_of(still, 25) == [0, 0, 0]


def test_counts_depend_on_the_motion_alone():
    expected = counts_of(motion(50), 50)
    assert min(expected) > 1000
    turned = Rotation.from_euler("xyz", [20, 50, 110], degrees=True).apply(motion(50) + np.array([0, 0, 1]))
    assert counts_of(turned, 50) == pytest.approx(expected)
    for unit, gain in (("mg", 1000), ("m/s²", 9.80665), (None, 9.80665)):
        assert counts_of(turned * gain, 50, unit=unit) == pytest.approx(expected)
    for rate_hz in (12.5, 52, 100):
        assert counts_of(motion(rate_hz), rate_hz) == pytest.approx(expected, rel=0.02)


def test_bins_follow_the_local_clock_and_are_scaled_by_coverage():
    pipeline = Pipeline(start="2026-01-05T23:02", timezone="Asia/Kathmandu", count_scale=2)
    minutes = [1.0] * 8 + [np.nan] * 3 + [1.0] * 7 + [4.0] * 10
    bins = only(pipeline.feed_counts(minutes, 60) + pipeline.finish(), Lids)
    assert [(b.time[11:], b.counts) for b in bins] == [
        ("23:10:00+05:45", 20),
        ("23:20:00+05:45", None),
        ("23:30:00+05:45", 80),
    ]
    assert [b.lids for b in bins] == [100 / 21, None, 100 / 81]


def test_lids_comes_one_bin_late():
    pipeline = Pipeline(timezone="UTC")
    assert only(pipeline.feed_counts([99], 600), Lids) == []
    (first,) = only(pipeline.feed_counts([0], 600), Lids)
    assert (first.t, first.lids_raw, first.lids) == (600, 1, 50.5)


def test_a_bout_opens_after_three_rest_bins_and_closes_after_four_active_ones():
    updates = from_bins([5000, 9, 9, 5000, 9, 9, 9, *[5000] * 3, 9, *[5000] * 5])
    assert bout_events(updates) == [("start", 7, 4, None), ("end", 15, 4, 11)]
    assert all(bout.provisional for bout in only(updates, SleepBout))


def test_zeros_that_opened_a_bout_cancel_it():
    updates = from_bins([5000, 5000, 40, *[0] * 12, 5000])
    assert bout_events(updates) == [("start", 5, 2, None), ("cancel", 13, 2, None)]
    assert [(u.condition, u.t / 600, u.start / 600) for u in only(updates, Quality)] == [
        ("off_wrist", 13, 3),
        ("ok", 16, 15),
    ]
    assert [b.t / 600 for b in only(updates, Lids) if b.lids is None] == [13, 14, 15]


def test_zeros_that_prolonged_a_bout_end_it_where_they_began():
    updates = from_bins([5000, *[3, 50, 20] * 4, *[0] * 11])
    assert bout_events(updates)[-1] == ("end", 23, 1, 13)
    last = only(updates, LidsFit)[-1]
    assert (last.final, last.period_min, last.end) == (True, None, 13 * 600)


def test_the_trend_carries_over_to_a_later_session_only():
    pipeline = Pipeline(timezone="UTC")
    pipeline.feed_counts([200] * 80, 600)
    pipeline.finish()
    later = pipeline.feed_counts([200] * 5 + [10] * 3, 600, t=100 * 600) + pipeline.finish()
    assert [(b.start / 600, b.provisional) for b in only(later, SleepBout)] == [(5, False)] * 2
    again = pipeline.feed_counts([200] * 5, 600, t=0)
    assert [(b.start, b.provisional) for b in only(again, SleepBout)] == [(0, True)]


def test_fits_come_with_each_bin_from_three_hours_on():
    counts = np.rint(100 / (50 + 45 * np.cos(2 * np.pi * (np.arange(45) * 10 - 25) / 100)) - 1) + 0.01
    fits = only(from_bins(counts), LidsFit)
    assert [(fit.t / 600, fit.final) for fit in fits] == [*((n, False) for n in range(18, 46)), (45, True)]
    assert fits[-1].period_min == 100
    assert fits[-1].onset_phase_deg == pytest.approx(90, abs=5)
    assert fits[-1].p_shuffle == 0.001


@pytest.mark.parametrize("name", ["control_1", "example_01"])
def test_fits_match_the_reference(data, name):
    bouts = pd.read_csv(data / f"wrist/reference/{name}.bouts.csv").query("in_3_12h")
    lids = pd.read_csv(data / f"wrist/reference/{name}.lids.csv")
    assert len(bouts) > 10
    for bout in bouts.to_dict("records"):
        fit = fit_cosine(lids[lids.bout == bout["bout"]].lids_raw.to_numpy(), 10, FitSettings(shuffles=9))
        for key in ("period_min", "amplitude", "offset", "r", "p", "mri"):
            assert fit.get(key, np.nan) == pytest.approx(bout[f"ols_{key}"], rel=1e-6, nan_ok=True)


def test_the_papers_p_is_fooled_by_shuffled_bins_and_p_shuffle_is_not(data):
    lids = pd.read_csv(data / "wrist/reference/example_01.lids.csv")
    rng = np.random.default_rng(0)
    nights = [bout.lids_raw.to_numpy() for _, bout in lids.groupby("bout") if len(bout) > 35]
    fits = pd.DataFrame(fit_cosine(rng.permutation(x), 10, FitSettings()) for x in nights for _ in range(15))
    assert (fits.p < 0.05).mean() > 0.9
    assert (fits.p_shuffle < 0.05).mean() < 0.1


@pytest.mark.parametrize("name", ["control_1", "example_01"])
def test_live_bouts_agree_with_the_reference(data, name):
    bins = pd.read_csv(data / f"wrist/reference/{name}.bins.csv")
    asleep = np.zeros(len(bins), bool)
    for event, _, start, end in bout_events(from_bins(bins.counts, lids_fit={"shuffles": 1})):
        asleep[int(start) : int(end or 0)] |= event == "end"
    zero = bins.counts == 0
    worn = ~(zero & (zero.groupby((~zero).cumsum()).transform("sum") >= 10))
    ours = asleep[worn]
    theirs = bins.sleep[worn] == 1
    chance = ours.mean() * theirs.mean() + (1 - ours.mean()) * (1 - theirs.mean())
    assert ((ours == theirs).mean() - chance) / (1 - chance) >= 0.85


def test_lids_from_raw_acceleration_follows_psg_depth(data):
    rhos = []
    scales = []
    fitted = 0
    for path in sorted((data / "wrist/ichi14").glob("*.npy")):
        runs = np.load(path)
        psg = pd.read_csv(path.with_suffix(".csv"))
        seconds = (runs["t"] - runs["t"][0]) * 86400
        held = runs[np.searchsorted(seconds, np.arange(0, seconds[-1], 0.04), "right") - 1]
        pipeline = Pipeline(timezone="UTC", lids_fit={"shuffles": 1})
        updates = pipeline.feed_accel((np.c_[held["x"], held["y"], held["z"]] - 128.0) / 32, 25) + pipeline.finish()
        depth = psg.gt_code.map(DEPTH).groupby(psg.t_s // 600).mean()
        lids = pd.Series([update.lids for update in only(updates, Lids)], dtype=float).reindex(depth.index)
        rhos.append(stats.spearmanr(lids, depth, nan_policy="omit").statistic)
        scales.append(sum(update.counts for update in only(updates, Activity)) / psg.agcounts_vm.sum())
        fitted += any(fit.final and fit.period_min for fit in only(updates, LidsFit))
    assert len(rhos) == 16
    assert np.median(rhos) >= 0.35
    assert np.median(scales) == pytest.approx(1, abs=0.15)
    assert fitted >= 14
