"""LIDS beside the hypnogram and the EEG, as tables: by bin, by tenth of the NREM-REM cycle, and their correlations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ultradian.offline.analyses.lids.bouts import PERSON_COLUMNS, person
from ultradian.offline.analyses.lids.sleep_cycles import nights, nrem_rem_cycles
from ultradian.offline.analyses.section import PERMUTATIONS, spearman, with_fdr
from ultradian.offline.analyses.summary import Summary
from ultradian.offline.hypnograms import Epochs
from ultradian.offline.reference.wrist import smoothed
from ultradian.offline.spectra import BANDS_HZ
from ultradian.stream.codec import Array

DEPTH = {"W": 0, "REM": 1, "N1": 2, "N2": 3, "NREM": 3, "N3": 4}  # the paper's order
OF_THE_WRIST = ("counts", "smoothed_counts", "lids")
OF_SLEEP = ("depth", *BANDS_HZ)
FEWEST_BINS = 12

_STEPS_A_BIN = 20
_TENTHS = 10


@dataclass(frozen=True)
class Staged:
    """What lies between sleep onset and the final awakening. `bout` numbers the nights, and bands are amplitudes."""

    bins: pd.DataFrame
    tenths: pd.DataFrame


def _steps(summary: Summary) -> pd.DataFrame:
    """The wrist, the stage and the EEG at each twentieth of a bin, which is 30 s by default."""
    bin_s = summary.settings.lids.bin_s
    step_s = bin_s / _STEPS_A_BIN
    bins = pd.DataFrame(summary.bins)
    bins["counts"] = bins.counts.mask(bins.off_wrist)
    bins["smoothed_counts"] = smoothed(bins.counts.to_numpy())
    steps = bins.loc[bins.index.repeat(_STEPS_A_BIN), ["t", "lids_raw", *OF_THE_WRIST]].reset_index(drop=True)
    origin_s = bins.t[0] - bin_s
    steps["middle_s"] = origin_s + (steps.index + 0.5) * step_s
    steps["stage"] = summary.epochs.at(steps.middle_s.to_numpy())
    steps["depth"] = steps.stage.map(DEPTH).astype(float)
    step_of_window = (summary.window_starts_s + summary.settings.windows.length_s / 2 - origin_s) // step_s
    for band in BANDS_HZ:
        power = summary.band_power.get(band, np.full(len(step_of_window), np.nan))
        steps[band] = pd.Series(np.sqrt(power)).groupby(step_of_window.astype(int)).mean()
    return steps


def _gathered(steps: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """The mean of each number, and the commonest stage."""
    table = steps.groupby(keys)[["lids_raw", *OF_THE_WRIST, *OF_SLEEP]].mean()
    stage_counts = steps.groupby([*keys, "stage"]).size().unstack(fill_value=0)
    return table.assign(stage=stage_counts.idxmax(axis=1) if len(table) else "").reset_index()


def _in_cycles(steps: pd.DataFrame, night: Epochs) -> pd.DataFrame:
    steps = steps.assign(cycle=np.nan, tenth=np.nan)
    for number, (start_s, end_s) in enumerate(nrem_rem_cycles(night), 1):
        share = (steps.middle_s - start_s) / (end_s - start_s)
        inside = (share >= 0) & (share < 1)
        steps.loc[inside, "cycle"] = number
        steps.loc[inside, "tenth"] = np.floor(share[inside] * _TENTHS) + 1
    return steps


def against_depth(summary: Summary) -> dict[str, Any]:
    """Over all that is scored, with the wake before and after sleep."""
    bins = _steps(summary).groupby("t")[["lids", "depth"]].mean()
    return {"subject": summary.subject, **spearman(bins.lids, bins.depth)}


def stage_tables(summaries: Sequence[Summary]) -> Staged | None:
    """None if no sleep was scored while a wrist was recorded. Only people have NREM-REM cycles by these rules."""
    bins: list[pd.DataFrame] = []
    tenths = []
    for summary in summaries:
        steps = _steps(summary)
        for night in nights(summary.epochs):
            own = steps[steps.middle_s.between(night.origin_s, night.ends_s[-1])].assign(cycle=np.nan, tenth=np.nan)
            own = _in_cycles(own, night) if summary.settings.species == "human" else own
            own_bins = _gathered(own, ["t"])
            if not own_bins.lids.count():
                continue
            whose = person(summary) | {"bout": len(bins)}
            own_bins["cycle"] = own.groupby("t").cycle.median().round().to_numpy()
            bins.append(own_bins.assign(hours_asleep=(own_bins.t - night.origin_s) / 3600, **whose))
            if own.cycle.count():
                tenths.append(_gathered(own, ["cycle", "tenth"]).assign(**whose))
    if not bins:
        return None
    no_tenths = pd.DataFrame(columns=[*PERSON_COLUMNS, "bout", "cycle", "tenth", "stage", "lids_raw", "lids"])
    all_tenths = pd.concat(tenths, ignore_index=True) if tenths else no_tenths
    return Staged(pd.concat(bins, ignore_index=True), all_tenths.astype({"cycle": int, "tenth": int}))


def cycle_profile(tenths: pd.DataFrame) -> pd.DataFrame:
    """Each tenth of each cycle over the nights, with every measure as a multiple of its subject's mean (Figure 2D)."""
    measures = ["lids", *(band for band in BANDS_HZ if tenths[band].count())]
    relative = tenths[measures] / tenths.groupby("subject")[measures].transform("mean")
    places = [tenths.cycle, tenths.tenth]
    grouped = relative.groupby(places)
    stage = tenths.groupby([*places, "stage"]).size().unstack(fill_value=0).idxmax(axis=1)
    profile = grouped.mean().join(grouped.sem().add_suffix("_error"))
    return profile.assign(nights=grouped.size(), stage=stage, depth=tenths.depth.groupby(places).mean()).reset_index()


def _rho_at_each_shift(lids: Array, other: Array) -> Array:
    """Spearman's rho with LIDS rolled on by 0, 1, 2... bins."""
    first, second = (stats.zscore(stats.rankdata(values)) for values in (lids, other))
    return np.array([np.roll(first, shift) @ second for shift in range(len(first))]) / len(first)


def correlations(bins: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """LIDS against depth and each band: a row for each night, and a row for each measure (Figures 2G and S2B).

    Neighbouring bins are alike, so the usual p of a correlation is too small. Here the mean over subjects is set
    against the same mean with each night's LIDS rolled by a random number of bins, which keeps its own rhythm.
    """
    rng = np.random.default_rng(0)
    of_nights = []
    of_measures = []
    for measure in OF_SLEEP:
        rows = []
        rolled = []
        for bout, night in bins.dropna(subset=["lids", measure]).groupby("bout"):
            if len(night) < FEWEST_BINS or night.lids.nunique() < 2 or night[measure].nunique() < 2:
                continue
            rhos = _rho_at_each_shift(night.lids.to_numpy(), night[measure].to_numpy())
            shuffled = spearman(smoothed(rng.permutation(night.lids_raw.to_numpy())), night[measure])["rho"]
            whose = {"subject": night.subject.iloc[0], "bout": bout, "measure": measure}
            rows.append(whose | {"n": len(night), "rho": rhos[0], "shuffled_rho": shuffled})
            rolled.append(np.r_[rhos[0], rng.choice(rhos, PERMUTATIONS)])
        if rows:
            own = pd.DataFrame(rows)
            means = pd.DataFrame(np.array(rolled)).groupby(own.subject).mean().mean().abs()
            of_nights += rows
            of_measures.append(
                {
                    "measure": measure,
                    "nights": len(own),
                    "median_rho": own.rho.median(),
                    "share_positive": (own.rho > 0).mean(),
                    "median_shuffled_rho": own.shuffled_rho.median(),
                    "p": (means >= means[0] - 1e-12).mean(),
                }
            )
    return pd.DataFrame(of_nights), with_fdr(of_measures)


def night_to_night(of_nights: pd.DataFrame) -> pd.DataFrame:
    """The correlations of each subject's first two nights, side by side (Figure S2A)."""
    number = of_nights.groupby(["subject", "measure"]).cumcount()
    first, second = (of_nights.loc[number == night, ["subject", "measure", "rho"]] for night in (0, 1))
    return first.merge(second, on=["subject", "measure"], suffixes=("_first", "_second"))
