"""Sleep bouts as tables: which are used, their fits beside a shuffled control, their profiles and their cycles."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ultradian.offline.analyses.lids.rhythm import wavelet_period
from ultradian.offline.analyses.summary import Summary
from ultradian.offline.reference.wrist import cosine_fit, smoothed
from ultradian.stream.codec import Array

CYCLE_MIN = 90  # on the normalised time axis
LEVEL = 0.05
SHUFFLED = "shuffled_"  # begins the name of each of the control's columns
FATES = ("too_short", "too_long", "off_wrist", "poor_fit", "used")
PERSON_COLUMNS = ["subject", "sex", "age_years"]

_PROFILE_STEP_MIN = 10
_OF_THE_CONTROL = ("period_min", "p", "p_shuffle", "onset_phase_deg", "offset_phase_deg")


@dataclass(frozen=True)
class Bouts:
    """A group's sleep bouts.

    Attributes
    ----------
    fates
        One row for every bout that was found, with its `fate`, which is one of `FATES`.
    fits
        One row for each bout of a length that is fitted, and clear of off-wrist. Its label is the bout's number.
    lids, shuffled_lids
        The LIDS of each of those, and that of the same bins in random order.
    """

    fates: pd.DataFrame
    fits: pd.DataFrame
    lids: Sequence[Array]
    shuffled_lids: Sequence[Array]

    @property
    def used(self) -> pd.DataFrame:
        """Those that the paper would analyse."""
        return self.fits[self.fits.p < LEVEL]

    @property
    def control(self) -> Bouts:
        """The same bouts, with their bins shuffled."""
        fits = self.fits.assign(**{name: self.fits[SHUFFLED + name] for name in _OF_THE_CONTROL})
        return Bouts(self.fates, fits, self.shuffled_lids, self.shuffled_lids)


def person(summary: Summary) -> dict[str, Any]:
    age_years = summary.covariates.age_years
    return {"subject": summary.subject, "sex": summary.covariates.sex, "age_years": age_years or np.nan}


def _fit(raw: Array, summary: Summary) -> dict[str, float]:
    """Its offset phase is the time from the last fitted maximum to the last bin, in degrees of the period."""
    fit = cosine_fit(raw, summary.settings)
    length_min = (len(raw) - 1) * summary.settings.lids.bin_s / 60
    return fit | {"offset_phase_deg": (360 * length_min / fit["period_min"] - fit["onset_phase_deg"]) % 360}


def _why_unfitted(summary: Summary, first: int, stop: int) -> str | None:
    settings = summary.settings
    length_s = (stop - first) * settings.lids.bin_s
    if length_s < settings.lids_fit.min_bout_s:
        return "too_short"
    if length_s > settings.lids_fit.max_bout_s:
        return "too_long"
    return "off_wrist" if summary.bins["off_wrist"][first:stop].any() else None


def _worn_share(summary: Summary, first: int, stop: int) -> float:
    """How much of the day round a bout is not off-wrist. A device that is knocked on a shelf can seem to sleep."""
    middle = (first + stop) // 2
    reach = round(summary.settings.sleep_bouts.trend_s / summary.settings.lids.bin_s / 2)
    return 1 - summary.bins["off_wrist"][max(0, middle - reach) : middle + reach].mean()


def find_bouts(summaries: Sequence[Summary]) -> Bouts:
    rng = np.random.default_rng(0)
    fates = []
    fits = []
    series = []
    shuffled_series = []
    for summary in summaries:
        bin_s = summary.settings.lids.bin_s
        for first, stop in summary.bouts:
            row = person(summary) | {"start": summary.bins["t"][first] - bin_s, "hours": (stop - first) * bin_s / 3600}
            fate = _why_unfitted(summary, first, stop)
            if not fate:
                raw = summary.bins["lids_raw"][first:stop]
                shuffled = rng.permutation(raw)
                series.append(smoothed(raw))
                shuffled_series.append(smoothed(shuffled))
                fit = {"mean_lids": np.nanmean(series[-1])} | _fit(raw, summary)
                fit["rhythmicity_index"], fit["wavelet_period_min"] = wavelet_period(series[-1], bin_s / 60)
                control = _fit(shuffled, summary)
                fit |= {SHUFFLED + name: control[name] for name in _OF_THE_CONTROL}
                fits.append(row | fit | {"worn_share": _worn_share(summary, first, stop), "bin_min": bin_s / 60})
                fate = "used" if fit["p"] < LEVEL else "poor_fit"
            fates.append(row | {"fate": fate})
    all_fates = pd.DataFrame(fates, columns=[*PERSON_COLUMNS, "start", "hours", "fate"])
    return Bouts(all_fates, pd.DataFrame(fits), series, shuffled_series)


def exclusions(fates: pd.DataFrame) -> pd.DataFrame:
    """For each subject, the share of its bouts that met each fate."""
    shares = pd.DataFrame({f"share_{fate}": fates.fate == fate for fate in FATES}).groupby(fates.subject).mean()
    shares.insert(0, "bouts_found", fates.groupby("subject").size())
    return shares.reset_index()


def describe_sample(fates: pd.DataFrame) -> dict[str, float]:
    """The subjects, and how many of their bouts are used, as in the paper's Table 1."""
    people = fates.groupby("subject").agg(sex=("sex", "first"), age_years=("age_years", "mean"))
    ages = people.age_years.dropna()
    used = fates[fates.fate == "used"]
    return {
        "subjects": len(people),
        "share_female": (people.sex.dropna() == "female").mean(),
        "median_age_years": ages.median(),
        "youngest_years": ages.min(),
        "oldest_years": ages.max(),
        "bouts_found": len(fates),
        **{f"share_{fate}": (fates.fate == fate).mean() for fate in FATES},
        "bouts_used": len(used),
        "median_bouts_a_subject": used.groupby("subject").size().median(),
        "median_hours": used.hours.median(),
    }


def profiles(bouts: Bouts, is_normalised: bool = True) -> pd.DataFrame:
    """The LIDS of each used bout every 10 min. Normalised time has 90 min to each of the bout's own cycles."""
    parts = []
    for bout in bouts.used.itertuples():
        lids = bouts.lids[bout.Index]
        own_minutes = np.arange(len(lids)) * bout.bin_min * (CYCLE_MIN / bout.period_min if is_normalised else 1)
        minutes = np.arange(0, own_minutes[-1] + 1e-9, _PROFILE_STEP_MIN)
        parts.append(np.c_[np.full(len(minutes), bout.Index), minutes, np.interp(minutes, own_minutes, lids)])
    table = pd.DataFrame(np.vstack([np.empty((0, 3)), *parts]), columns=["bout", "minute", "lids"])
    return table.astype({"bout": int}).join(bouts.fits[PERSON_COLUMNS], on="bout")


def cycles(bouts: Bouts) -> pd.DataFrame:
    """The range and the mean level of each whole cycle of each used bout."""
    rows = []
    for bout in bouts.used.itertuples():
        lids = bouts.lids[bout.Index]
        cycle_bins = bout.period_min / bout.bin_min
        borders = np.rint(np.arange(1, len(lids) // cycle_bins + 1) * cycle_bins).astype(int)
        rows += [
            (bout.Index, number, np.ptp(piece), piece.mean())
            for number, piece in enumerate(np.split(lids, borders)[:-1], 1)
        ]
    table = pd.DataFrame(np.reshape(rows, (-1, 4)), columns=["bout", "cycle", "range", "level"])
    return table.astype({"bout": int, "cycle": int}).join(bouts.fits[[*PERSON_COLUMNS, "hours"]], on="bout")
