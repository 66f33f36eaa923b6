"""Scaling collapse (Figs. 4 to 9): whether one curve describes the durations at every threshold and window length."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations, cycle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ultradian.offline.analyses.bursts.densities import FEWEST_LENGTHS, MARKERS, log_density
from ultradian.offline.analyses.bursts.laws import fit_binned, fit_laws
from ultradian.offline.analyses.bursts.series import RHYTHMS, Recordings, Series, in_phase
from ultradian.offline.analyses.section import Section
from ultradian.offline.figures import figure
from ultradian.stream.codec import Array

WORDS = {
    "burst_scaling": "Other thresholds (Th) and window lengths (w)",
    "setting": "Setting",
    "burst_collapse": "Scaling collapse: the typical factor between two curves, where 1 is perfect",
    "over": "Over",
    "equation": "Paper's equation",
    "gap_unscaled": "Before rescaling",
    "exponent": "Paper's exponent",
    "gap": "With it",
    "best_exponent": "Best exponent",
    "gap_at_best": "With the best",
    "gap_shuffled": "Windows shuffled",
}

_THRESHOLDS = (1.0, 1.25, 1.5, 2.0)
_EXPONENTS_TRIED = np.linspace(0, 2, 41)
_FEWEST_IN_A_BIN = 5  # with fewer bursts, a bin's logarithm is mostly noise
_LEAST_OVERLAP = 0.5  # of the shorter curve. Curves that barely meet could agree by chance
_POINTS_COMPARED = 20


class Curve(NamedTuple):
    """A density, as the natural logarithms of its durations and of its heights."""

    log_x: Array
    log_y: Array


def curve_of(lengths: Array, window_s: float) -> Curve:
    bins = log_density(lengths)
    bins = bins[bins["count"] >= _FEWEST_IN_A_BIN]
    return Curve(np.log(bins.length.to_numpy() * window_s), np.log(bins.density.to_numpy() / window_s))


def rescaled(curve: Curve, scale: float, alpha: float | None = None) -> Curve:
    """P(d) times `scale` against d / `scale`, as in Eqs. 7 to 10. With `alpha` the height is P(d) d^alpha (Eq. 6)."""
    log_factor = np.log(scale) if alpha is None else alpha * curve.log_x
    return Curve(curve.log_x - np.log(scale), curve.log_y + log_factor)


def _overlaps(curves: Sequence[Curve]) -> Iterator[tuple[Array, Array]]:
    """For each two curves, the range that they share and both of their heights on it. NaN if that is too little."""
    for pair in combinations(curves, 2):
        low = max(curve.log_x[0] for curve in pair)
        high = min(curve.log_x[-1] for curve in pair)
        log_x = np.linspace(low, high, _POINTS_COMPARED)
        log_y = np.array([np.interp(log_x, *curve) for curve in pair])
        is_enough = high - low >= _LEAST_OVERLAP * min(np.ptp(curve.log_x) for curve in pair)
        yield log_x, log_y if is_enough else log_y * np.nan


def gap(curves: Sequence[Curve]) -> float:
    """The typical factor between the heights of two curves: e to the root mean square of the logarithms' difference."""
    squares = [np.mean((first - second) ** 2) for _, (first, second) in _overlaps(curves)]
    return float(np.exp(np.sqrt(np.mean(squares)))) if squares else np.nan


def _ks_distance(curves: Sequence[Curve]) -> float:
    """The largest between two curves, each taken as a density on the range that they share."""
    distances = []
    for log_x, log_y in _overlaps(curves):
        areas = np.exp(log_x + log_y).cumsum(1)
        first, second = areas / areas[:, -1:]
        distances.append(np.abs(first - second).max())
    return float(np.max(distances)) if distances else np.nan


@dataclass(frozen=True)
class Scaling:
    """One of the paper's relations. Durations are divided by a base to the power of `exponent`."""

    equation: int
    rhythm: str
    over: str
    exponent: float
    x_label: str
    y_label: str

    def base(self, series: Series) -> float:
        if self.rhythm == "delta":
            return series.pooled("delta").mean() * series.window_s
        return 1 / series.threshold if self.over == "threshold" else series.window_s


SCALINGS = (
    Scaling(6, "theta", "threshold", 0.8, "Duration (s) × Th$^{0.8}$", r"Density × duration$^\alpha$"),
    Scaling(7, "delta", "threshold", 1.3, "Duration / mean$^{1.3}$, both in s", "Density × mean$^{1.3}$"),
    Scaling(8, "theta", "window", 1.0, "Duration / w", "Density × w"),
    Scaling(9, "delta", "window", 1.0, "Duration / mean", "Density × mean"),
)


class Collapse:
    """The densities of one sweep, as one relation rescales them. Those of too few bursts are left out."""

    def __init__(self, scaling: Scaling, sweep: Mapping[str, Series]) -> None:
        self.scaling = scaling
        self._sweep = sweep
        usable = {name: series for name, series in sweep.items() if series.has_enough(scaling.rhythm)}
        curves = {name: curve_of(series.pooled(scaling.rhythm), series.window_s) for name, series in usable.items()}
        self._curves = {name: curve for name, curve in curves.items() if len(curve.log_x) >= FEWEST_LENGTHS}
        self._bases = {name: scaling.base(sweep[name]) for name in self._curves}
        is_eq_6 = (scaling.rhythm, scaling.over) == ("theta", "threshold")
        self._alpha = fit_binned(next(iter(sweep.values())))["alpha"] if is_eq_6 else None

    @property
    def can_be_judged(self) -> bool:
        return len(self._curves) > 1

    def curves(self, exponent: float) -> dict[str, Curve]:
        return {
            name: rescaled(curve, self._bases[name] ** exponent, self._alpha) for name, curve in self._curves.items()
        }

    def row(self) -> dict[str, Any]:
        """Shuffled windows may collapse too, and then a collapse is no evidence of order in time."""
        gaps = np.array([gap([*self.curves(exponent).values()]) for exponent in _EXPONENTS_TRIED])
        best = int(np.argmin(np.nan_to_num(gaps, nan=np.inf)))
        rng = np.random.default_rng(0)
        control = Collapse(self.scaling, {name: series.shuffled(rng) for name, series in self._sweep.items()})
        return {
            "rhythm": self.scaling.rhythm,
            "over": self.scaling.over,
            "equation": self.scaling.equation,
            "gap_unscaled": gaps[0],
            "exponent": self.scaling.exponent,
            "gap": gap([*self.curves(self.scaling.exponent).values()]),
            "gap_shuffled": gap([*control.curves(self.scaling.exponent).values()]),
            "best_exponent": _EXPONENTS_TRIED[best] if np.isfinite(gaps[best]) else np.nan,
            "gap_at_best": gaps[best],
        }


def plot_curves(ax: Any, curves: Mapping[str, Curve]) -> None:
    for (name, curve), marker in zip(curves.items(), cycle(MARKERS), strict=False):
        ax.loglog(*np.exp(curve), marker=marker, ms=3, lw=0.8, label=name)


def _draw(collapses: Sequence[tuple[str | None, Collapse]]) -> Figure:
    fig, axes = figure(len(collapses), 4)
    for ax, (phase, collapse) in zip(axes, collapses, strict=True):
        scaling = collapse.scaling
        plot_curves(ax, collapse.curves(scaling.exponent))
        title = in_phase(f"{scaling.rhythm.title()} by {scaling.over}", phase)
        ax.set(title=f"{title} (Eq. {scaling.equation})", xlabel=scaling.x_label, ylabel=scaling.y_label)
    return fig


def _sweeps(recordings: Recordings, phase: str | None) -> dict[str, dict[str, Series]]:
    series = recordings.periods[phase]
    return {
        "threshold": {f"Th = {threshold:g}": replace(series, threshold=threshold) for threshold in _THRESHOLDS},
        "window": {f"w = {window_s:g} s": recordings.series(phase, window_s) for window_s in recordings.windows_s},
    }


def _fit_row(setting: str, series: Series) -> dict[str, Any]:
    fit = fit_laws(series)
    counts = {f"n_{rhythm}": len(series.pooled(rhythm)) for rhythm in RHYTHMS}
    return {"setting": setting, **counts, "alpha": fit["alpha"], "weibull_shape": fit["weibull_shape"]}


def add_collapse(section: Section, recordings: Recordings) -> None:
    sweeps = {phase: _sweeps(recordings, phase) for phase in recordings.periods}
    whole = next(iter(sweeps))
    fits = [_fit_row(setting, series) for sweep in sweeps[whole].values() for setting, series in sweep.items()]
    section.show("burst_scaling", pd.DataFrame(fits))
    collapses = [(phase, Collapse(scaling, own[scaling.over])) for phase, own in sweeps.items() for scaling in SCALINGS]
    section.results["collapse_ks"] = {
        f"{one.scaling.rhythm}_over_{one.scaling.over}": _ks_distance([*one.curves(one.scaling.exponent).values()])
        for phase, one in collapses
        if phase == whole
    }
    section.off_page.add("collapse_ks")
    judged = [(phase, collapse) for phase, collapse in collapses if collapse.can_be_judged]
    section.show("burst_collapse", pd.DataFrame({"phase": phase, **collapse.row()} for phase, collapse in judged))
    if judged:
        caption = (
            "Scaling collapse by the paper's equations and exponents, over the threshold (Th) and the window's length "
            f"(w). Where they hold, a panel's curves coincide. Bins of under {_FEWEST_IN_A_BIN} bursts are left out. "
            "Shuffled windows often collapse as well, as the table shows, so this alone is no sign of order in time."
        )
        section.figures.append((caption, partial(_draw, judged)))
