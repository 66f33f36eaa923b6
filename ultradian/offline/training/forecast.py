"""Fitting the REM forecast, and scoring it on subjects that it has not seen."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse, special

from ultradian.errors import InputError
from ultradian.offline.hypnograms import Epochs
from ultradian.offline.training.folds import folds
from ultradian.online.model_files import FORMAT
from ultradian.online.rem.forecast import Curve
from ultradian.online.rem.history import GATES, MEMORIES, TIMES, History
from ultradian.online.rem.models import published
from ultradian.stream.codec import Array
from ultradian.stream.packets import EPOCH_S, Species

TARGETS = ("next_rem", "ten_minutes")
_HORIZON_S = 30.0
_CLOCK_S = 600.0
_FROM_CYCLES = (("nrem_s", "cycled"), ("nrem_s", "log_rem_pre"), ("rem_pre_s", "cycled"))
_RODENT = (
    *_FROM_CYCLES,
    *(("nrem_s", gate) for gate in ("first", "long_wake")),
    *((name, "always") for name in ("since_wake_s", *MEMORIES)),
    ("wake_s", "cycled"),
)
_HUMAN = (
    *_RODENT,
    *((name, "always") for name in ("asleep_s", "stage_s", "deep_s", "since_deep_s")),
    *(("nrem_s", gate) for gate in ("n1", "n3")),
)
_KNOTS = 12
_SMOOTHNESS = 30.0
_SHRINKAGE = 0.3
_FEWEST_ONSETS = 50


def outcomes(epochs: Epochs) -> pd.DataFrame:
    """For each epoch, whether REM follows before 30 s more of NREM, and within 10 min. NaN if the end hides it."""
    count = len(epochs.stages)
    rems = np.flatnonzero(epochs.rem)
    following = np.append(rems, count)[np.searchsorted(rems, np.arange(count), "right")]
    nrem_s = np.cumsum(epochs.durations_s * epochs.nrem)
    waits = (nrem_s[following - 1] - nrem_s, epochs.ends_s[following - 1] - epochs.ends_s)
    return pd.DataFrame(
        {
            name: np.where(wait_s > limit_s - 1e-3, 0.0, np.where(following < count, 1.0, np.nan))
            for name, wait_s, limit_s in zip(TARGETS, waits, (_HORIZON_S, _CLOCK_S), strict=True)
        }
    )


def examples(species: Species, seen: Epochs, truth: Epochs | None = None) -> pd.DataFrame:
    """One row for each NREM epoch of `seen`, as the live code describes it, with what followed in `truth`."""
    history = History()
    rows = []
    for stage, duration_s, is_nrem in zip(
        seen.stages.tolist(), seen.durations_s.tolist(), seen.nrem.tolist(), strict=True
    ):
        history = history.after(stage, duration_s, species)
        if is_nrem:
            rows.append(tuple(history.features(species).values()))
    table = pd.DataFrame(
        np.array(rows, float).reshape(-1, len(TIMES) + len(MEMORIES) + len(GATES)), columns=[*TIMES, *MEMORIES, *GATES]
    )
    return table.join(outcomes(truth or seen)[seen.nrem].reset_index(drop=True))


def epochs_of_cycles(cycles: pd.DataFrame, epoch_s: float) -> Epochs:
    """A hypnogram with these cycles in it. Where their wake lay is not known, so it is left out."""
    lengths = np.rint(cycles[["rem_pre_s", "nrem_s"]].to_numpy() / epoch_s).astype(int).clip(1)
    stages = np.repeat(np.tile(["REM", "NREM"], len(cycles)), lengths.ravel())
    return Epochs.even(np.append(stages, ["REM"] * int(cycles.rem_post_s.notna().iloc[-1])), epoch_s)


def _design(table: pd.DataFrame, curves: Sequence[Curve]) -> sparse.csr_array:
    """Each curve's height at each knot is one weight."""
    columns = []
    values = []
    offset = 0
    for curve in curves:
        place = np.interp(table[curve.variable], curve.knots, np.arange(len(curve.knots)))
        left = np.minimum(place.astype(int), len(curve.knots) - 2)
        gate = table[curve.gate].to_numpy(float)
        columns += [offset + left, offset + left + 1]
        values += [gate * (left + 1 - place), gate * (place - left)]
        offset += len(curve.knots)
    pointers = np.arange(len(table) + 1) * len(columns)
    matrix = sparse.csr_array(
        (np.stack(values, 1).ravel(), np.stack(columns, 1).ravel(), pointers), (len(table), offset)
    )
    matrix.eliminate_zeros()
    return matrix


def predict(curves: Sequence[Curve], table: pd.DataFrame) -> Array:
    return special.expit(_design(table, curves) @ np.concatenate([curve.heights for curve in curves]))


def fit_curves(table: pd.DataFrame, target: str, terms: Sequence[tuple[str, str]], epoch_s: float) -> list[Curve]:
    """Logistic regression by Newton's method, with a penalty on each curve's bends and a light one on its slopes."""
    # Neighbouring epochs share an outcome, so a long horizon holds fewer independent cases than rows.
    repeats = max(1.0, (_HORIZON_S if target == "next_rem" else _CLOCK_S / 2) / epoch_s)
    stride = max(1, int(repeats / 3 + 0.9))
    table = table[table[target].notna()].iloc[::stride]
    weight = stride / repeats
    curves = []
    for variable, gate in terms:
        values = table[variable][table[gate] != 0]
        low, high = np.quantile(values, [0.001, 0.995]) if len(values) else (0.0, 1.0)
        knots = np.linspace(low, max(high, low + 0.1), _KNOTS + 6 * (variable == "nrem_s")).round(4)
        curves.append(Curve(variable=variable, gate=gate, knots=tuple(knots), heights=tuple(0 * knots)))
    differences = [[np.diff(np.eye(len(curve.knots)), order, 0) for order in (1, 2)] for curve in curves]
    penalty = linalg.block_diag(
        *(
            _SMOOTHNESS * bends.T @ bends + 10 * _SHRINKAGE * slopes.T @ slopes + 1e-2 * np.eye(slopes.shape[1])
            for slopes, bends in differences
        )
    )
    design = _design(table, curves)
    outcome = table[target].to_numpy()
    heights = np.zeros(len(penalty))
    dense = design.astype("f4").toarray()
    for _ in range(40):
        chances = special.expit(design @ heights)
        scaled = dense * np.sqrt(chances * (1 - chances)).astype("f4")[:, None]
        curvature = weight * (scaled.T @ scaled) + penalty
        step = np.linalg.solve(curvature, weight * (design.T @ (outcome - chances)) - penalty @ heights)
        heights += step
        if np.abs(design @ step).max() < 0.02:
            break
    pieces = np.split(heights.round(4), np.cumsum([len(curve.knots) for curve in curves])[:-1])
    return [
        curve.model_copy(update={"heights": tuple(piece.tolist())}) for curve, piece in zip(curves, pieces, strict=True)
    ]


def skill(chances: Array, outcome: Array) -> float:
    """1 - log loss / log loss of these cases' own constant rate."""
    known = ~np.isnan(outcome)
    y = outcome[known]
    p = np.clip(chances[known], 1e-9, 1 - 1e-9)
    constant = -(special.xlogy(y, y.mean()) + special.xlogy(1 - y, 1 - y.mean())).mean()
    return float(1 + (y * np.log(p) + (1 - y) * np.log1p(-p)).mean() / constant) if constant else np.nan


def published_chances(species: Species, table: pd.DataFrame) -> Array:
    """The published model stretched over all NREM epochs: before any REM, N counts from sleep onset."""
    cases = (np.expm1(table[["rem_pre_s", "nrem_s"]].to_numpy()) * EPOCH_S[species]).round(3)
    distinct, places = np.unique(cases, axis=0, return_inverse=True)
    return np.array([published(species).mixture(pre_s).propensity(n_s) for pre_s, n_s in distinct.tolist()])[
        places.ravel()
    ]


@dataclass(frozen=True)
class Trainer:
    species: Species
    from_cycles: bool = False

    @property
    def targets(self) -> tuple[str, ...]:
        return TARGETS[:1] if self.from_cycles else TARGETS

    def fit(self, table: pd.DataFrame, target: str) -> list[Curve]:
        terms = _FROM_CYCLES if self.from_cycles else _HUMAN if self.species == "human" else _RODENT
        return fit_curves(table, target, terms, EPOCH_S[self.species])

    def held_out(self, table: pd.DataFrame, target: str, most_folds: int) -> Array:
        """Each row's chance by a model that did not see its `subject`."""
        chances = np.empty(len(table))
        for group in folds(table.subject.unique().tolist(), most_folds):
            unseen = table.subject.isin(group).to_numpy()
            chances[unseen] = predict(self.fit(table[~unseen], target), table[unseen])
        return chances

    def train(self, table: pd.DataFrame, most_folds: int = 5) -> dict[str, Any]:
        onsets = table.next_rem.sum() * EPOCH_S[self.species] / _HORIZON_S
        if onsets < _FEWEST_ONSETS or table.subject.nunique() < 2:
            raise InputError(
                f"a forecast needs {_FEWEST_ONSETS} REM onsets and two subjects, "
                f"and there are about {onsets:.0f} in {table.subject.nunique()}."
            )
        held_out = {"subjects": table.subject.nunique(), "nrem_epochs": len(table)}
        held_out |= {
            name: skill(self.held_out(table, name, most_folds), table[name].to_numpy()) for name in self.targets
        }
        held_out["published"] = skill(published_chances(self.species, table), table.next_rem.to_numpy())
        curves = {name: [curve.model_dump() for curve in self.fit(table, name)] for name in self.targets}
        return {
            "format": FORMAT,
            "kind": "forecast",
            "species": self.species,
            "needs_prior_rem": self.from_cycles,
            "held_out": held_out,
            **curves,
        }


def describe(held_out: dict[str, Any]) -> str:
    names = {"next_rem": "forecast", "ten_minutes": "forecast_10min", "published": "published model"}
    rows = [f"  {label:<16}{held_out[key]:>7.3f}" for key, label in names.items() if key in held_out]
    return "\n".join(
        [
            f"Log-loss skill over {held_out['nrem_epochs']} NREM epochs of {held_out['subjects']} held-out subjects:",
            *rows,
        ]
    )
