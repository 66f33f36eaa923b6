"""LIDS against the hypnogram and the EEG."""

import numpy as np
import pandas as pd
import pytest

from tests.offline.analyses.lids.people import effects_of, of_counts
from ultradian.offline.analyses import lids
from ultradian.offline.analyses.lids import stages
from ultradian.offline.analyses.lids.sleep_cycles import nights, nrem_rem_cycles
from ultradian.offline.hypnograms import Epochs
from ultradian.offline.recorded import Signal
from ultradian.offline.spectra import band_powers
from ultradian.stream.packets import Layout

STILL_SHARE = {"W": 0.05, "REM": 0.3, "N1": 0.3, "N2": 0.55, "N3": 0.9}
DELTA_UV = {"W": 5, "REM": 8, "N1": 10, "N2": 20, "N3": 50}


def hypnogram(*runs):
    return Epochs.even([stage for stage, count in runs for _ in range(count)], 30)


def night(number, rng, is_linked):
    """Delta follows the stage, and theta is noise. An unlinked wrist follows the stages of some other night."""

    def stages_of_a_night():
        runs = [(stage, rng.integers(20, 70)) for _ in range(9) for stage in ("N2", "N3", "N2", "REM")]
        return hypnogram(*runs).stages[rng.integers(160) :][:900]

    scored = stages_of_a_night()
    still = pd.Series(scored if is_linked else stages_of_a_night()).map(STILL_SHARE).to_numpy().reshape(-1, 20).mean(1)
    counts = 100 / (100 * still + rng.normal(0, 15, len(still))).clip(1, 100) - 1
    summary = of_counts(f"p{number}", counts, stages=Epochs.even(scored, 30))
    summary.window_starts_s = 4.0 * np.arange(900 * 30 // 4)
    delta_uv = pd.Series(summary.epochs.at(summary.window_starts_s + 2)).map(DELTA_UV).to_numpy()
    noise = rng.lognormal(0, 0.5, (2, len(delta_uv)))
    summary.band_power = {"delta": delta_uv**2 * noise[0], "theta": 100 * noise[1]}
    return summary


@pytest.mark.parametrize("is_linked", [True, False])
def test_a_wrist_that_follows_sleep_is_found_and_another_is_not(is_linked):
    rng = np.random.default_rng(0)
    section = lids.analyse([night(number, rng, is_linked) for number in range(6)])
    effects_of(section, "lids_stage_models")
    found = section.tables["lids_correlations"].set_index("measure")
    assert (found.p_fdr < 0.05).to_dict() == {"depth": is_linked, "delta": is_linked, "theta": False}
    assert ("LIDS rises with depth of sleep" in section.finding) == is_linked
    assert found.median_shuffled_rho.abs().max() < 0.3
    assert (section.tables["lids_stage_differences"].p_fdr < 0.05).tolist() == [is_linked] * 3
    by_tenth = section.tables["lids_by_tenth"].query("cycle < 4").groupby("tenth")[["lids", "delta"]].mean()
    assert by_tenth.delta.idxmax() in (3, 4, 5)
    assert (by_tenth.lids[4] - by_tenth.lids[10] > 0.3) == is_linked


def test_lids_follows_the_depth_of_real_sleep(data):
    people = []
    for path in sorted((data / "wrist/ichi14").glob("*.csv")):
        psg = pd.read_csv(path)
        scored = Epochs.even(psg.stage.replace({"R": "REM", "?": "unscored"}), 30)
        people.append(of_counts(path.stem, psg.agcounts_vm, 30, stages=scored))
    _, of_measures = stages.correlations(stages.stage_tables(people).bins)
    (depth,) = of_measures.to_dict("records")
    assert (depth["nights"], depth["p"] < 0.001) == (16, True)
    assert depth["median_rho"] >= 0.39
    assert abs(depth["median_shuffled_rho"]) < 0.2


def test_band_power_is_that_of_known_waves_and_missing_where_it_is_not_known():
    seconds = np.arange(50 * 20) / 50
    waves = 30 * np.sin(2 * np.pi * 2 * seconds) + 10 * np.sin(2 * np.pi * 10 * seconds) * (seconds >= 12)
    found = band_powers(Signal(7.0, Layout(50, ("EEG",), ("uV",)), waves[None]), 4, np.arange(5) != 1)
    assert found["delta"] == pytest.approx([450, np.nan, 450, 450, 450], rel=0.01, nan_ok=True)
    assert found["alpha"] == pytest.approx([0, np.nan, 0, 50, 50], abs=0.5, nan_ok=True)
    assert np.isnan(found["beta"]).all()


@pytest.mark.parametrize(
    ("runs", "expected"),
    [
        ("W:4 N1:2 N2:40 REM:2 N2:10 REM:2 N2:40 REM:4 N2:40 REM:12 N2:40", [(6, 60), (60, 156)]),
        ("N2:40 REM:10 W:4 N1:6 N2:40 W:20 N2:2 REM:10", [(0, 60), (60, 132)]),  # brief wake and N1 belong to a cycle
        ("N2:40 REM:10 W:21 N2:40 W:21 N2:30 REM:10", [(0, 50), (132, 172)]),  # long wake ends one, and voids the next
        ("W:9 REM:20 N2:10", []),
        ("N2:4 REM:20 N2:40 REM:2", [(24, 66)]),  # REM at sleep onset
    ],
)
def test_feinberg_and_floyds_cycles(runs, expected):
    epochs = hypnogram(*((stage, int(count)) for stage, count in (run.split(":") for run in runs.split())))
    assert nrem_rem_cycles(epochs) == [(30 * start, 30 * end) for start, end in expected]


def test_a_hypnogram_of_days_is_cut_into_nights():
    found = nights(hypnogram(("W", 10), ("N2", 50), ("W", 200), ("N2", 50), ("W", 1800), ("N2", 70), ("W", 5)))
    assert [(one.origin_s / 30, len(one.stages)) for one in found] == [(10, 300), (2110, 70)]
