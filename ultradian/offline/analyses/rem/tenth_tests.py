"""The paper's tests of REM across the night: its section S4, and Figures 7 to 9."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ultradian.offline.analyses.rem.axes import TENTHS, Nights
from ultradian.offline.analyses.section import line, sign_flip, with_fdr

TYPES = ("sequential", "single")
_FEWEST_BOUTS = 10
_FEWEST_FOR_WELCH = 3
_PERMUTATIONS = 1999
_PERMUTATIONS_AT_ONCE = 100


def permutation_tests(nights: Nights) -> pd.DataFrame:
    """With one value for each subject, or shuffles within each, so that no bout counts as independent."""
    rem = nights.rem_by_tenth
    onsets = nights.onsets_by_tenth
    middle = onsets.loc[:, 2:9].mean(axis=1)
    late_over_early = rem.loc[:, 8:].mean(axis=1) - rem.loc[:, :3].mean(axis=1)
    tests = {
        "REM share: last tenth over first": sign_flip(rem[10] - rem[1], one_sided=True),
        "REM share: last three tenths over first three": sign_flip(late_over_early, one_sided=True),
        "Onsets: first tenth against the middle": sign_flip(onsets[1] - middle),
        "Onsets: last tenth against the middle": sign_flip(onsets[10] - middle),
        "Bout length depends on the tenth": length_test(nights.bouts, "duration_s"),
        **{
            f"The same, before {kind} cycles": length_test(own, "opening_s")
            for kind, own in nights.bouts.groupby("type")
        },
        "REM share: last third over first": sign_flip(nights.rem_by_third[3] - nights.rem_by_third[1], one_sided=True),
        "Onsets: both ends against the middle": sign_flip((onsets[1] + onsets[10]) / 2 - middle),
    }
    return pd.DataFrame({"test": name, **result} for name, result in tests.items())


def beyond_shuffled(nights: Nights, shuffled: Nights) -> pd.DataFrame:
    """What the order of the cycles adds to what the paper's axes make of any order."""
    rem = nights.rem_by_tenth - shuffled.rem_by_tenth
    onsets = nights.onsets_by_tenth - shuffled.onsets_by_tenth
    tests = {
        "REM share in the first tenth": sign_flip(rem[1]),
        "REM share in the last tenth": sign_flip(rem[10]),
        "Onsets in the first tenth": sign_flip(onsets[1]),
        "Onsets in the last tenth": sign_flip(onsets[10]),
    }
    return pd.DataFrame({"test": name, **result} for name, result in tests.items())


def length_test(bouts: pd.DataFrame, length: str) -> dict[str, float]:
    """Whether bout length depends on the tenth, by shuffling lengths within each subject.

    Each subject's means by tenth are centred on their own mean, and averaged over the subjects who have that tenth.
    The statistic is the sum of the squares of those ten effects.
    """
    bouts = bouts.dropna(subset=[length]).sort_values("subject", kind="stable")
    if len(bouts) < _FEWEST_BOUTS:
        return {"n": len(bouts), "p": np.nan}
    subjects = pd.factorize(bouts.subject)[0]
    tenths = bouts.decile.to_numpy() - 1
    lengths_s = bouts[length].to_numpy(float)

    # A shuffle changes no count, so each effect is a fixed weighted sum of the lengths.
    counts = np.zeros((subjects.max() + 1, len(TENTHS)))
    np.add.at(counts, (subjects, tenths), 1)
    has_tenth = counts > 0
    centring = has_tenth / has_tenth.sum(1, keepdims=True)
    weights = (np.eye(len(TENTHS))[tenths] - centring[subjects]) / counts[subjects, tenths][:, None]
    weights /= np.maximum(has_tenth.sum(0), 1)

    observed = ((lengths_s @ weights) ** 2).sum()
    rng = np.random.default_rng(0)
    as_large = 0
    for done in range(0, _PERMUTATIONS, _PERMUTATIONS_AT_ONCE):
        keys = subjects + rng.random((min(_PERMUTATIONS_AT_ONCE, _PERMUTATIONS - done), len(subjects)))
        shuffled = ((lengths_s[keys.argsort()] @ weights) ** 2).sum(1)
        as_large += int(np.count_nonzero(shuffled >= observed * (1 - 1e-9) - 1e-9))
    return {"n": len(bouts), "p": (1 + as_large) / (1 + _PERMUTATIONS)}


def type_tests(bouts: pd.DataFrame) -> pd.DataFrame:
    """Each tenth's share of single cycles against the whole night's, by exact binomial tests."""
    typed = bouts.dropna(subset=["type"])
    is_single = typed.type == "single"
    rows = []
    for tenth, own in is_single.groupby(typed.decile):
        test = stats.binomtest(int(own.sum()), len(own), is_single.mean())
        rows.append({"decile": tenth, "n": len(own), "single_share": own.mean(), "p": test.pvalue})
    return with_fdr(rows)


def length_by_type_tests(bouts: pd.DataFrame) -> pd.DataFrame:
    """In each tenth, the bouts that open single cycles against those that open sequential ones, by Welch's test."""
    rows = []
    for tenth, own in bouts.dropna(subset=["type"]).groupby("decile"):
        sequential, single = (own.opening_s[own.type == kind].astype(float) / 60 for kind in TYPES)
        row: dict[str, Any] = {"decile": tenth, "single_min": single.mean(), "sequential_min": sequential.mean()}
        row |= {"t": np.nan, "p": np.nan}
        if min(len(single), len(sequential)) >= _FEWEST_FOR_WELCH and single.std() + sequential.std() > 0:
            moments = (value for side in (single, sequential) for value in (side.mean(), side.std(), len(side)))
            row["t"], row["p"] = stats.ttest_ind_from_stats(*moments, equal_var=False)
        rows.append(row)
    return with_fdr(rows)


def length_trends(bouts: pd.DataFrame) -> pd.DataFrame:
    """For each type of cycle, the line through its opening bouts, in minutes, against the tenth."""
    return pd.DataFrame({"type": kind} | line(own.decile, own.opening_s / 60) for kind, own in bouts.groupby("type"))
