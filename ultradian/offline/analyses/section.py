"""What an analysis gives, and the small statistics that several of them use."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from ultradian.stream.codec import Array

PERMUTATIONS = 4999


@dataclass
class Section:
    """`metrics` has one row a recording, for comparing groups. Figures are drawn only when they are wanted."""

    key: str
    title: str
    results: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    shown: list[str] = field(default_factory=list)
    figures: list[tuple[str, Callable[[], Figure]]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    metrics: pd.DataFrame = field(default_factory=pd.DataFrame)

    def show(self, name: str, table: pd.DataFrame) -> None:
        """A table for the report and `results.json`, besides its CSV file."""
        if len(table):
            self.tables[name] = table
            self.results[name] = table.to_dict("records")
            self.shown.append(name)


def _finite(x: Any, y: Any) -> tuple[Array, Array] | None:
    x = np.asarray(x, float)
    y = np.asarray(y, float)
    both = np.isfinite(x) & np.isfinite(y)
    return (x[both], y[both]) if both.sum() > 3 and np.ptp(x[both]) and np.ptp(y[both]) else None


def spearman(x: Any, y: Any) -> dict[str, float]:
    pair = _finite(x, y)
    rho, p = stats.spearmanr(*pair) if pair else (np.nan, np.nan)
    return {"n": len(pair[0]) if pair else 0, "rho": rho, "p": p}


def line(x: Any, y: Any) -> dict[str, float]:
    pair = _finite(x, y)
    values = tuple(stats.linregress(*pair))[:4] if pair else (np.nan,) * 4
    return {"n": len(pair[0]) if pair else 0, **dict(zip(("slope", "intercept", "r", "p"), values, strict=True))}


def with_fdr(rows: Sequence[dict[str, Any]]) -> pd.DataFrame:
    """Adds Benjamini and Hochberg's `p_fdr` over the rows that have a `p`."""
    table = pd.DataFrame(rows)
    if len(table):
        tested = table.p.notna()
        table["p_fdr"] = np.nan
        if tested.any():
            table.loc[tested, "p_fdr"] = stats.false_discovery_control(table.p[tested].to_numpy(float))
    return table


def sign_flip(differences: Any, one_sided: bool = False) -> dict[str, float]:
    """A paired permutation test of the mean, with one difference for each subject."""
    d = np.asarray(differences, float)
    d = d[np.isfinite(d)]
    if len(d) < 5:
        return {"n": len(d), "difference": d.mean() if len(d) else np.nan, "p": np.nan}
    means = np.random.default_rng(0).choice([-1.0, 1.0], (PERMUTATIONS, len(d))) @ d / len(d)
    extreme = means >= d.mean() - 1e-12 if one_sided else np.abs(means) >= abs(d.mean()) - 1e-12
    return {"n": len(d), "difference": d.mean(), "p": (1 + extreme.sum()) / (1 + PERMUTATIONS)}


def mean_and_error(ax: Any, table: pd.DataFrame, x: str, y: str, **style: Any) -> None:
    groups = table.groupby(x, observed=True)[y]
    ax.errorbar(
        groups.mean().index, groups.mean(), groups.sem().fillna(0), **({"marker": "o", "ms": 3, "lw": 1} | style)
    )
