"""Simulated sleepers, whose LIDS is known, and a check of the section that they give."""

from dataclasses import dataclass

import numpy as np

from tests.support.updates import START
from ultradian.offline.analyses.summary import empty_summary, summarise
from ultradian.offline.cohort.covariates import Covariates
from ultradian.offline.recorded import Recorded
from ultradian.offline.report import markup
from ultradian.online.settings import Settings

QUICK = Settings(timezone="UTC", stages="given", lids_fit={"shuffles": 1})


def of_counts(subject, counts, epoch_s=600, start=START, eeg=None, stages=None, settings=QUICK):
    rows = np.c_[epoch_s * np.arange(1, len(counts) + 1), np.full(len(counts), epoch_s), counts]
    return summarise(subject, "", "", Recorded(start, eeg, None, rows, stages, []), settings)


@dataclass(frozen=True)
class Planted:
    """In LIDS units, for a woman of 45 who sleeps 7 h."""

    level: float = 55
    per_cycle: float = 0
    male: float = 0
    per_cycle_a_year: float = 0
    range_a_year: float = 0
    period_min_an_hour: float = 0


def sleeper(number, rng, planted, group="", nights=3):
    """People differ in their level and their decline, whatever is planted."""
    age_years = rng.uniform(20, 70)
    is_male = number % 2
    level = planted.level + planted.male * is_male + rng.normal(0, 3)
    per_cycle = planted.per_cycle + planted.per_cycle_a_year * (age_years - 45) + rng.normal(0, 0.8)
    amplitude = 16 + planted.range_a_year * (age_years - 45) / 2
    parts = []
    for bins in rng.integers(30, 55, nights):
        period_min = 100 + planted.period_min_an_hour * (bins / 6 - 7) + rng.normal(0, 4)
        cycles = np.arange(bins) * 10 / period_min
        wave = amplitude * np.cos(2 * np.pi * cycles - rng.normal(0.7, 0.4))
        parts.append((level + rng.normal(0, 2) + per_cycle * (cycles - 2) + wave + rng.normal(0, 4, bins)).clip(1, 100))
    summary = empty_summary(f"p{number}", group, "", START, QUICK)
    raw = np.concatenate(parts)
    times = {"t": 600.0 * np.arange(1, len(raw) + 1), "off_wrist": np.zeros(len(raw), bool)}
    summary.bins = times | {"counts": 100 / raw - 1, "lids_raw": raw, "lids": raw}
    stops = np.cumsum([len(part) for part in parts]).tolist()
    summary.bouts = list(zip([0, *stops], stops, strict=False))
    summary.bout_method = "paper"
    summary.covariates = Covariates("male" if is_male else "female", age_years)
    return summary


def cohort(planted, subjects=12, seed=0, **options):
    rng = np.random.default_rng(seed)
    return [sleeper(number, rng, planted, **options) for number in range(subjects)]


def effects_of(section, name="lids_models", keys=("measure", "factor")):
    """After making the section's figures and tables, whose headings must all be words."""
    for _, draw in section.figures:
        draw()
    assert "_" not in "".join(
        markup.result_table(section, one, False) for one in section.results.keys() - section.off_page
    )
    return section.tables[name].set_index(list(keys))
