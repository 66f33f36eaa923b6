"""Effect sizes, with their 95% intervals. One that the data cannot give is NaN."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from ultradian.stream.codec import Array

_UPPER_TAIL = 0.975
_NO_SPREAD = 1e-12


def hedges_g(first: Array, second: Array) -> dict[str, float]:
    """The second mean minus the first, in pooled standard deviations, corrected for small samples."""
    sizes = np.array([len(first), len(second)])
    freedom = sizes.sum() - 2
    squares = sum(((sample - sample.mean()) ** 2).sum() for sample in (first, second))
    if sizes.min() < 2 or squares < _NO_SPREAD**2:
        return dict.fromkeys(("hedges_g", "hedges_g_low", "hedges_g_high"), np.nan)
    g = (second.mean() - first.mean()) / np.sqrt(squares / freedom) * (1 - 3 / (4 * freedom - 1))
    error = np.sqrt(sizes.sum() / sizes.prod() + g**2 / (2 * sizes.sum()))  # Hedges and Olkin 1985
    margin = stats.t.ppf(_UPPER_TAIL, freedom) * error
    return {"hedges_g": g, "hedges_g_low": g - margin, "hedges_g_high": g + margin}


def epsilon_squared(samples: Sequence[Array]) -> float:
    """The share of the ranks' variance that lies between the groups."""
    pooled = np.concatenate(samples)
    if min(map(len, samples)) < 2 or not np.ptp(pooled):
        return np.nan
    return stats.kruskal(*samples).statistic / (len(pooled) - 1)


def paired_difference(differences: Array) -> dict[str, float]:
    """Their mean with its interval, Cohen's d_z, and the paired t test."""
    found = {"n": len(differences), "difference": differences.mean()}
    if len(differences) < 3 or differences.std() < _NO_SPREAD:
        return found | dict.fromkeys(("difference_low", "difference_high", "cohens_dz", "p"), np.nan)
    test = stats.ttest_1samp(differences, 0)
    low, high = test.confidence_interval()
    d_z = differences.mean() / differences.std(ddof=1)
    return found | {"difference_low": low, "difference_high": high, "cohens_dz": d_z, "p": test.pvalue}
