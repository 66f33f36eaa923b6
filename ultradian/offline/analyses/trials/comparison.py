"""Stimulus against sham. An animal's trials are not independent of each other, so animals are never pooled."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ultradian.offline.analyses.effects import paired_difference
from ultradian.offline.analyses.section import with_fdr

FEWEST_TRIALS = 3  # in each arm of one subject
FEWEST_SUBJECTS = 3  # for a test between them

_UPPER_TAIL = 0.975
_NO_SPREAD = 1e-12


def by_subject(trials: pd.DataFrame, measures: Sequence[str]) -> pd.DataFrame:
    """A row for each measure and subject with enough trials: each arm's n, mean and variance, and the difference."""
    rows = []
    for measure in measures:
        for subject, own in trials.dropna(subset=measure).groupby("subject", sort=False):
            row = {"measure": measure, "subject": subject}
            for arm in ("stimulus", "sham"):
                values = own[measure][own.arm == arm]
                row |= {f"n_{arm}": len(values), arm: values.mean(), f"variance_{arm}": values.var()}
            if min(row["n_stimulus"], row["n_sham"]) >= FEWEST_TRIALS:
                rows.append(row | {"difference": row["stimulus"] - row["sham"]})
    return pd.DataFrame(rows)


def _between_trials(subjects: pd.DataFrame) -> dict[str, float]:
    """Welch's test of the mean of the subjects' differences, from the spread of each one's trials in each arm."""
    sizes = subjects[["n_stimulus", "n_sham"]].to_numpy(float)
    parts = subjects[["variance_stimulus", "variance_sham"]].to_numpy(float) / sizes / len(subjects) ** 2
    difference = subjects.difference.mean()
    if parts.sum() < _NO_SPREAD:
        return {"difference": difference} | dict.fromkeys(("difference_low", "difference_high", "p"), np.nan)
    error = np.sqrt(parts.sum())
    student = stats.t(parts.sum() ** 2 / (parts**2 / (sizes - 1)).sum())
    margin = student.ppf(_UPPER_TAIL) * error
    interval = {"difference_low": difference - margin, "difference_high": difference + margin}
    return {"difference": difference, **interval, "p": 2 * student.sf(abs(difference) / error)}


def compare(subjects: pd.DataFrame) -> pd.DataFrame:
    """A test for each measure of `by_subject`, with the false discovery rate held over them.

    It is the paired t test of the subjects' means. With one or two subjects it is between trials, and says nothing of
    other animals.
    """
    rows: list[dict[str, Any]] = []
    for measure, own in subjects.groupby("measure", sort=False) if len(subjects) else ():
        is_between_subjects = len(own) >= FEWEST_SUBJECTS
        test = paired_difference(own.difference.to_numpy()) if is_between_subjects else _between_trials(own)
        rows.append(
            {
                "measure": measure,
                "subjects": len(own),
                "trials": own.n_stimulus.sum() + own.n_sham.sum(),
                "sham": own.sham.mean(),
                "stimulus": own.stimulus.mean(),
                **{key: test[key] for key in ("difference", "difference_low", "difference_high")},
                "p": test["p"],
            }
        )
    return with_fdr(rows)
