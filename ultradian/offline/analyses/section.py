"""What an analysis gives, and the small statistics that several of them use."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from ultradian.stream.codec import Array

PERMUTATIONS = 4999
LEVEL = 0.05  # of significance, and of the false discovery rate


@dataclass
class Section:
    """One analysis of one group of recordings.

    Attributes
    ----------
    words
        The heading of each result, table and column. A number under a heading with "(%)" is shown times 100.
    finding
        A sentence or two, which open the section.
    results
        What goes into `results.json`. The page shows all of it that is not in `off_page` and has values.
    tables
        Each becomes a CSV file.
    figures
        Captions, with functions that draw. They are called only if a page is made.
    metrics
        One row a recording, for comparing groups.
    """

    key: str
    title: str
    words: Mapping[str, str] = field(default_factory=dict)
    finding: str = ""
    results: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    off_page: set[str] = field(default_factory=set)
    figures: list[tuple[str, Callable[[], Figure]]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    metrics: pd.DataFrame = field(default_factory=pd.DataFrame)

    def show(self, name: str, table: pd.DataFrame, on_page: bool = True) -> None:
        """A table for `results.json` and the page, besides its CSV file."""
        if len(table):
            self.tables[name] = table
            self.results[name] = table.to_dict("records")
        if not on_page:
            self.off_page.add(name)

    def name_left_out(self, names: Sequence[str], of_what: str) -> None:
        if names:
            self.notes.append(f"Left out {of_what}: {', '.join(names)}.")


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
