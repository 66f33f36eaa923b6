"""Fitting a mixture of a short and a long component to NREM times that are whole numbers of epochs."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

import numpy as np
from scipy import optimize

from ultradian.stream.codec import Array

Likelihood = Literal["interval", "density"]
SMALLEST_CHANCE = 1e-300

_STARTS = 12
_GRADIENT_STEP = 1e-6
_MOST_TRIMMING_ROUNDS = 20
_LONGEST_DRAWN_S = 86_400
_SHARE_IN_ONE_EPOCH = 0.9  # a component with more than this in one epoch has collapsed
_FEWEST_IN_A_COMPONENT = 3
_PARAMETERS_OF_A_COMPONENT = 3
_OUT_OF_THE_RUNNING = 1000.0


class Durations(NamedTuple):
    """The NREM time of each cycle, and the length of the epochs that it was scored in."""

    nrem_s: Array
    epoch_s: Array

    def take(self, which: Array) -> Durations:
        return Durations(self.nrem_s[which], self.epoch_s[which])


@dataclass(frozen=True)
class Method:
    """How a mixture is fitted.

    Attributes
    ----------
    likelihood
        `interval` takes the probability of the interval that each rounded duration stands for. `density` takes the
        density at the duration itself, as the paper does.
    trim
        The share of cycles, the least likely ones, that is left out.
    """

    likelihood: Likelihood = "interval"
    trim: float = 0.0


class Family(ABC):
    """One of the paper's two forms of mixture.

    `params` are in the order of `names`. A `point` is the same in the optimiser's coordinates. Either may have further
    axes after the first, which broadcast against the durations.
    """

    names: ClassVar[tuple[str, ...]]
    free: ClassVar[int]  # how many parameters the likelihood depends on
    bounds: ClassVar[tuple[tuple[float, float], ...]]  # of a point

    @abstractmethod
    def params_at(self, point: Array) -> Array: ...

    @abstractmethod
    def point_of(self, params: Array) -> Array: ...

    @abstractmethod
    def starts(self, nrem_s: Array, count: int, rng: np.random.Generator) -> Array:
        """Points to search from, one a row."""

    @abstractmethod
    def finished(self, params: Array, durations: Durations) -> Array:
        """The parameters as they are reported, with any that the likelihood does not depend on."""

    @abstractmethod
    def survivals(self, params: Array, nrem_s: Array) -> tuple[Array, Array]:
        """Each component's weight times its survival function, the short one first."""

    @abstractmethod
    def log_density(self, params: Array, nrem_s: Array) -> Array:
        """On the scale that the paper fits on."""

    @abstractmethod
    def log_chance(self, params: Array, rounded: Durations) -> Array:
        """The logarithm of the probability of the interval that each rounded duration stands for."""

    @abstractmethod
    def rounded(self, durations: Durations) -> Durations:
        """As whole numbers of epochs."""

    @abstractmethod
    def rounded_cdf(self, params: Array, epochs: Array, epoch_s: float) -> Array:
        """The probability that a cycle is scored as no more than this number of epochs."""

    @abstractmethod
    def is_as_narrow_as_allowed(self, params: Array) -> bool:
        """Whether a width is held at its lower bound."""

    def in_mixture(self, durations: Durations) -> Durations:
        """The cycles that the two components describe."""
        return durations

    def log_prior(self, point: Array) -> Array | float:
        return 0.0

    def fit(self, durations: Durations, method: Method, near: Array | None = None) -> Array:
        """The most likely parameters, from many seeded starts. With `near`, from there and from one other."""
        used = self.in_mixture(durations)
        if method.likelihood == "interval":
            used = self.rounded(used)
        if not len(used.nrem_s):  # as a resample of a small bin may be
            assert near is not None
            return self.finished(near, durations)
        rows, counts = np.unique(np.column_stack(used), axis=0, return_counts=True)
        distinct = Durations(*rows.T)
        starts = self.starts(used.nrem_s, _STARTS if near is None else 1, np.random.default_rng(0))
        if near is not None:
            starts = np.vstack([self.point_of(near), starts])

        def climb(start: Array, weights: Array) -> tuple[Array, float]:
            return _maximise(lambda points: self._score(points, distinct, weights, method), start, self.bounds)

        ends = [climb(start, counts) for start in starts]
        point, _ = max(ends, key=lambda end: end[1] - self._handicap(self.params_at(end[0]), used, method))
        kept = counts
        for _ in range(_MOST_TRIMMING_ROUNDS):
            likeliest = _without_least_likely(counts, self.log_density(self.params_at(point), distinct.nrem_s), method)
            if np.array_equal(likeliest, kept):
                break
            kept = likeliest
            point, _ = climb(point, kept)
        return self.finished(self.params_at(point), durations)

    def _score(self, points: Array, distinct: Durations, counts: Array, method: Method) -> Array:
        """What is maximised, for each column of `points`. It is per cycle, so that one tolerance suits any number."""
        params = self.params_at(points[..., None])
        if method.likelihood == "interval":
            each = self.log_chance(params, distinct)
        else:
            each = self.log_density(params, distinct.nrem_s)
        return (each @ counts + self.log_prior(points)) / counts.sum()

    def _handicap(self, params: Array, used: Durations, method: Method) -> float:
        """What is taken off the score of a fit with a component that sits on one epoch, or on a chance cluster."""
        count = len(used.nrem_s)
        has_collapsed = self.has_collapsed(params, used)
        if has_collapsed and method.likelihood == "density":
            return _OUT_OF_THE_RUNNING  # a density grows without limit on tied values, so its score means nothing
        lesser_weight = min(self.survivals(params, np.zeros(1))).item()
        if has_collapsed or self.is_as_narrow_as_allowed(params) or lesser_weight * count < _FEWEST_IN_A_COMPONENT:
            return _PARAMETERS_OF_A_COMPONENT / 2 * np.log(count) / count  # BIC's price for the component
        return 0.0

    def has_collapsed(self, params: Array, durations: Durations) -> bool:
        """Whether nearly all of a component lies within the length of one epoch."""
        epoch_s = durations.epoch_s.min()
        from_s = np.geomspace(epoch_s / 100, 100 * epoch_s, 200)
        wholes = self.survivals(params, np.zeros(1))
        beyond_start = self.survivals(params, from_s)
        beyond_end = self.survivals(params, from_s + epoch_s)
        return any(
            (start - end).max() > _SHARE_IN_ONE_EPOCH * whole.item()
            for whole, start, end in zip(wholes, beyond_start, beyond_end, strict=True)
        )

    def is_resolved(self, params: Array, durations: Durations) -> bool:
        """Whether the epochs are short enough to show each component's shape."""
        short, _ = self.survivals(params, np.array([0, 1.5 * np.median(durations.epoch_s)]))
        is_mostly_one_epoch = short[1] < short[0] / 2
        return not (is_mostly_one_epoch or self.has_collapsed(params, durations))

    def log_likelihood(self, params: Array, durations: Durations) -> tuple[float, int]:
        """The paper's, of the density, and how many cycles it is over."""
        nrem_s = self.in_mixture(durations).nrem_s
        return float(self.log_density(params, nrem_s).sum()), len(nrem_s)

    def scored_cdf(self, params: Array, nrem_s: Array, epoch_s: Array) -> Array:
        """The share expected to be scored as `nrem_s` or less, of cycles whose epochs have the lengths `epoch_s`."""
        expected = np.zeros(len(nrem_s))
        for length_s, count in zip(*np.unique(epoch_s, return_counts=True), strict=True):
            expected += count * self.rounded_cdf(params, np.floor(nrem_s / length_s + 1e-9), length_s)
        return expected / len(epoch_s)

    def ks_on_grid(self, params: Array, durations: Durations) -> float:
        """The Kolmogorov-Smirnov distance between the cycles and the mixture, with both rounded to epochs."""
        ordered_s = np.sort(self.rounded(durations).nrem_s.round(6))
        steps_s = np.unique(ordered_s)
        around_s = np.r_[steps_s - 1e-3, steps_s + 1e-3]
        observed = np.searchsorted(ordered_s, around_s) / len(ordered_s)
        return float(np.abs(observed - self.scored_cdf(params, around_s, durations.epoch_s)).max())

    def ks(self, params: Array, durations: Durations) -> float:
        """The Kolmogorov-Smirnov distance as the paper takes it."""
        return self.ks_on_grid(params, durations)

    def sample(self, params: Array, epoch_s: Array, rng: np.random.Generator) -> Durations:
        """One cycle for each epoch length, drawn from the mixture and rounded."""
        levels = rng.random(len(epoch_s))
        nrem_s = np.zeros(len(epoch_s))
        for length_s in np.unique(epoch_s):
            own = epoch_s == length_s
            cdf = self.rounded_cdf(params, np.arange(_LONGEST_DRAWN_S // length_s), length_s)
            nrem_s[own] = length_s * np.searchsorted(cdf, levels[own], "right")
        return Durations(nrem_s, epoch_s)


def _maximise(
    score: Callable[[Array], Array], start: Array, bounds: tuple[tuple[float, float], ...]
) -> tuple[Array, float]:
    """The nearest peak and its height. `score` takes points as columns, so one call gives the gradient too."""
    nudges = np.c_[np.zeros(len(start)), _GRADIENT_STEP * np.eye(len(start))]

    def loss_and_gradient(point: Array) -> tuple[float, Array]:
        losses = -score(point[:, None] + nudges)
        return losses[0], (losses[1:] - losses[0]) / _GRADIENT_STEP

    end = optimize.minimize(loss_and_gradient, start, jac=True, bounds=bounds, options={"ftol": 1e-11, "gtol": 1e-6})
    return end.x, -end.fun


def _without_least_likely(counts: Array, log_density: Array, method: Method) -> Array:
    """How many cycles of each distinct duration are left after trimming."""
    trimmed = int(method.trim * counts.sum())
    order = np.argsort(log_density, kind="stable")
    kept = counts.copy()
    kept[order] = np.clip(np.cumsum(counts[order]) - trimmed, 0, counts[order])
    return kept
