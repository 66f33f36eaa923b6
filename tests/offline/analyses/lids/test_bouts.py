"""The rhythm of sleep bouts, on the 32 controls of Garcia-Ceja et al. 2018 and on known waves."""

from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

from tests.offline.analyses.lids.people import QUICK, of_counts
from ultradian.offline.analyses import lids
from ultradian.offline.analyses.lids import actogram, bouts
from ultradian.offline.analyses.lids.rhythm import rayleigh, wavelet_period
from ultradian.offline.analyses.summary import summarise
from ultradian.offline.recorded import Recorded
from ultradian.online.lids.fit import FitSettings, fit_cosine


def read_quickly(path):
    """With pandas, since the project's reader is slow for a million rows."""
    table = pd.read_csv(path, usecols=["timestamp", "activity"])
    seconds = table.timestamp.to_numpy().astype("datetime64[s]").astype(float)
    rows = np.c_[seconds - seconds[0] + 60, np.full(len(table), 60), table.activity]
    return summarise(path.name, "", "", Recorded(seconds[0], None, None, rows, None, []), QUICK)


@pytest.fixture(scope="module")
def controls(data):
    people = [read_quickly(path) for path in sorted((data / "wrist/depresjon").glob("*.csv.gz"))]
    return {summary.subject: summary for summary in people}, bouts.find_bouts(people)


def onset_clustering(nights):
    fits = pd.DataFrame(
        fit_cosine(100 / (night + 1), 10, FitSettings(shuffles=1)) for night in nights if len(night) >= 18
    )
    return rayleigh(fits.onset_phase_deg[fits.p < 0.05].to_numpy())["rho"]


def from_first_still_bin(nights):
    return [night[np.argmax(night == 0) :] for night in nights if (night == 0).any()]


def test_the_period_and_the_onset_phase_of_real_bouts(controls):
    people, found = controls
    assert (found.fits.period_min.median(), found.control.fits.period_min.median()) == (105, pytest.approx(100, abs=5))
    shares = [(own.fits.p.dropna() < 0.05).mean() for own in (found, found.control)]
    assert shares == pytest.approx([0.97, 0.98], abs=0.01)
    onset = rayleigh(found.used.onset_phase_deg.to_numpy())
    assert (onset["rho"], onset["mean_deg"]) == (pytest.approx(0.12, abs=0.01), pytest.approx(54, abs=2))

    nights = []
    for bout in found.fits.itertuples():
        bins = people[bout.subject].bins
        nights.append(bins["counts"][bins["t"] > bout.start][: round(bout.hours * 6)])
    assert onset_clustering(night / 60 for night in nights) == pytest.approx(0.24, abs=0.01)
    assert onset_clustering(from_first_still_bin(nights)) == pytest.approx(0.52, abs=0.02)
    shuffled = map(np.random.default_rng(0).permutation, nights)
    assert onset_clustering(from_first_still_bin(shuffled)) == pytest.approx(0.34, abs=0.07)  # two standard errors


def test_every_bout_has_one_fate_and_one_on_a_shelf_is_told_of():
    day = [5000] * 90
    night = [3, 0, 0, 20, 60, 9] * 7
    on_a_shelf = [*[0] * 60, *day[:9], *night[:24], *day[:9], *[0] * 60]
    counts = [*day, *night, *day, *night[:9], *day, *night[:12], *[0] * 10, *night[:12], *day, *on_a_shelf]
    section = lids.analyse([of_counts("a", counts)])
    assert section.tables["lids_bouts"].hours[0] == 7
    (sample,) = section.results["lids_sample"]
    assert sum(sample[f"share_{fate}"] for fate in bouts.FATES) == pytest.approx(1)
    assert min(sample["share_too_short"], sample["share_off_wrist"], sample["share_used"]) > 0
    assert any("off for most of the day round 1 bout" in note for note in section.notes)


def test_the_actogram_follows_the_local_clock_over_summer_time():
    start = datetime(2026, 3, 27, 23, tzinfo=UTC).timestamp()  # midnight in Berlin, a day before the change
    hours = (np.arange(3 * 144 - 6) + 6 * (np.arange(3 * 144 - 6) >= 144 + 12)) // 6 % 24
    settings = QUICK.model_copy(update={"timezone": "Europe/Berlin"})
    summary = of_counts("a", np.where(hours == 9, 5000, 700), start=start, settings=settings)
    first_day, days = actogram.by_day(summary)
    assert first_day.isoformat() == "2026-03-28"
    assert [np.flatnonzero(day == 5000).tolist() for day in days["counts"]] == [list(range(54, 60))] * 3
    assert np.argwhere(np.isnan(days["counts"])).tolist() == [[1, column] for column in range(12, 18)]
    (ax,) = actogram.draw_actogram(summary).axes
    assert [label.get_text() for label in ax.get_yticklabels()] == ["Sat 28 Mar", "Sun 29 Mar", "Mon 30 Mar"]


@pytest.mark.parametrize("period_min", [70, 110])
def test_the_wavelet_finds_a_known_period(period_min):
    index, found = wavelet_period(50 + 30 * np.cos(2 * np.pi * np.arange(48) * 10 / period_min), 10)
    assert (index > 0.5, found) == (True, pytest.approx(period_min, rel=0.06))


def test_the_rayleigh_test_holds_its_level():
    rng = np.random.default_rng(0)
    assert np.mean([rayleigh(rng.uniform(0, 360, 30))["p"] < 0.05 for _ in range(2000)]) == pytest.approx(
        0.05, abs=0.015
    )
    expected = {"n": 30, "mean_deg": 200, "rho": 0.8, "p": 0}
    assert rayleigh(rng.normal(200, 40, 30)) == pytest.approx(expected, rel=0.15, abs=1e-6)
