"""A linear mixed model, with errors from a jackknife over its independent units, which are usually subjects.

statsmodels estimates the variances. Its own p values take the number of subjects as infinite and the residuals as
independent, which those of a smoothed series are not. The jackknife assumes neither.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
lazy from statsmodels.regression.mixed_linear_model import MixedLM, VCSpec

from ultradian.stream.codec import Array

FEWEST_UNITS = 3

_UPPER_TAIL = 0.975
_OPTIMISERS = ("lbfgs", "powell")  # the second needs no gradient, which misleads where a variance is near zero
_NO_SPREAD = 1e-9


class NoFitError(Exception):
    """The text says why, and reads on from "There is no model of X: "."""


@dataclass(frozen=True)
class Fit:
    """The fixed effects. `lacks_slopes` is true if random slopes were asked for, and did not converge."""

    estimates: pd.Series
    covariance: Array
    freedom: int
    lacks_slopes: bool = False

    def test(self, weights: Mapping[str, float]) -> dict[str, float]:
        """A weighted sum of effects, with its standard error, 95% interval and two-sided t test."""
        contrast = np.array([weights.get(term, 0.0) for term in self.estimates.index])
        estimate = float(contrast @ self.estimates)
        error = np.sqrt(max(contrast @ self.covariance @ contrast, 0.0))
        margin = stats.t.ppf(_UPPER_TAIL, self.freedom) * error
        p = 2 * stats.t.sf(abs(estimate) / error, self.freedom) if error > _NO_SPREAD else np.nan
        return {"estimate": estimate, "error": error, "low": estimate - margin, "high": estimate + margin, "p": p}


def fit_mixed(
    outcome: pd.Series,
    effects: pd.DataFrame,
    unit: pd.Series,
    slope: pd.Series | None = None,
    nested: Sequence[pd.Series] = (),
) -> Fit:
    """Fit `outcome` to an intercept and the columns of `effects`, by restricted maximum likelihood.

    Each `unit` has a random intercept, and a random slope on `slope`. Each of `nested` labels parts of a unit, such as
    its nights, which have random intercepts of their own.
    """
    design = np.c_[np.ones(len(outcome)), effects.to_numpy(float)]
    values = outcome.to_numpy(float)
    units = pd.factorize(unit)[0]
    rows_of_units = [np.flatnonzero(units == number) for number in range(len(set(units)))]
    between_units = sum(all(np.ptp(column[rows]) == 0 for rows in rows_of_units) for column in design.T)
    freedom = len(rows_of_units) - between_units
    if len(rows_of_units) < FEWEST_UNITS or freedom < FEWEST_UNITS - 1:
        raise NoFitError("there are too few subjects or bouts")
    if np.ptp(values) < _NO_SPREAD:
        raise NoFitError("it does not vary")
    _require_distinct_effects(design, rows_of_units)

    labels = [pd.factorize(part)[0] for part in nested]
    labels = [label for label in labels if len(rows_of_units) < len(set(zip(units, label, strict=True))) < len(values)]
    random = np.ones((len(values), 1)) if slope is None else np.c_[np.ones(len(values)), slope - slope.mean()]
    lacks_slopes = False
    covariances: list[Array] | None = [np.eye(1)] * len(values)
    if len(rows_of_units) < len(values):
        covariances = _covariances(values, design, units, rows_of_units, random, labels)
    if covariances is None and slope is not None:
        lacks_slopes = True
        covariances = _covariances(values, design, units, rows_of_units, random[:, :1], labels)
    if covariances is None:
        raise NoFitError("its fit did not converge")
    estimates, covariance = _jackknife(values, design, rows_of_units, covariances)
    return Fit(pd.Series(estimates, ["intercept", *effects.columns]), covariance, freedom, lacks_slopes)


def _require_distinct_effects(design: Array, rows_of_units: Sequence[Array]) -> None:
    """The jackknife must be able to estimate every effect without any one unit."""
    products = np.array([design[rows].T @ design[rows] for rows in rows_of_units])
    if np.linalg.matrix_rank(products.sum(0) - products, rtol=1e-11).min() < design.shape[1]:
        raise NoFitError(
            "its effects cannot be told apart, because one follows from the others or rests on one subject"
        )


def _indicators(labels: Array) -> Array:
    return (labels[:, None] == np.unique(labels)).astype(float)


def _covariances(
    values: Array, design: Array, units: Array, rows_of_units: Sequence[Array], random: Array, labels: Sequence[Array]
) -> list[Array] | None:
    """The fitted covariance of each unit's rows, or None if the fit did not converge."""
    parts = [[_indicators(label[rows]) for rows in rows_of_units] for label in labels]
    part_names = [[list(map(str, range(own.shape[1]))) for own in part] for part in parts]
    components = VCSpec(list(map(str, range(len(parts)))), part_names, parts)
    fit = _converged(MixedLM(values, design, units, random, components))
    if fit is None:
        return None
    return [
        fit.scale * np.eye(len(rows))
        + random[rows] @ np.asarray(fit.cov_re) @ random[rows].T
        + sum(variance * part[number] @ part[number].T for variance, part in zip(fit.vcomp, parts, strict=True))
        for number, rows in enumerate(rows_of_units)
    ]


def _converged(model: Any) -> Any:
    for optimiser in _OPTIMISERS:
        with warnings.catch_warnings(action="ignore"):  # a variance that ends at zero is reported as a warning
            try:
                fit = model.fit(method=[optimiser])
            except np.linalg.LinAlgError:
                continue
            if fit.converged and np.isfinite(fit.llf) and fit.scale > _NO_SPREAD:
                return fit
    return None


def _jackknife(
    values: Array, design: Array, rows_of_units: Sequence[Array], covariances: Sequence[Array]
) -> tuple[Array, Array]:
    """The generalised least-squares estimates, and their covariance from leaving out each unit in turn."""
    information = []
    scores = []
    for rows, covariance in zip(rows_of_units, covariances, strict=True):
        weighted = np.linalg.solve(covariance, design[rows]).T
        information.append(weighted @ design[rows])
        scores.append(weighted @ values[rows, None])
    all_information = np.sum(information, 0)
    all_scores = np.sum(scores, 0)
    estimates = np.linalg.solve(all_information, all_scores)[:, 0]
    shifts = np.linalg.solve(all_information - information, all_scores - scores)[..., 0] - estimates
    return estimates, shifts.T @ shifts * (len(shifts) - 1) / len(shifts)
