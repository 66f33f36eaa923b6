"""People: an atom at 0.5 min, and above it an E1-short part and a truncated normal, in minutes.

A duration is taken as rounded up to whole epochs, which is the rule that the paper found to fit best.
"""

import numpy as np
from scipy import special

from ultradian.offline.refit.family import SMALLEST_CHANCE, Durations, Family
from ultradian.online.rem.mixtures import ATOM_MIN
from ultradian.stream.codec import Array

ATOM_S = 60 * ATOM_MIN
_MEAN_UNIT_MIN = 10.0  # brings the mean to the size of a point's other coordinates
_NARROWEST_MIN = 3.0
_LOWEST_START = (0.3, np.log(0.03), 4.0, np.log(10))
_HIGHEST_START = (0.9, np.log(0.5), 10.0, np.log(30))


def _rounded_up_s(nrem_s: Array | float, epoch_s: Array | float) -> Array:
    return np.ceil(nrem_s / epoch_s - 1e-6) * epoch_s


class Human(Family):
    """A point is w, ln r, mu in tens of minutes, and ln sigma. The atom's share `a` is counted, not searched for."""

    names = ("a", "w", "r", "mu", "sigma")
    free = 4
    bounds = ((0.001, 0.999), (np.log(0.005), np.log(5)), (1.0, 30.0), (np.log(_NARROWEST_MIN), np.log(80)))

    def params_at(self, point: Array) -> Array:
        w, log_r, mu, log_sigma = point
        return np.array([np.zeros_like(w), w, np.exp(log_r), _MEAN_UNIT_MIN * mu, np.exp(log_sigma)])

    def point_of(self, params: Array) -> Array:
        _, w, r, mu, sigma = params
        return np.array([w, np.log(r), mu / _MEAN_UNIT_MIN, np.log(sigma)])

    def starts(self, nrem_s: Array, count: int, rng: np.random.Generator) -> Array:
        return rng.uniform(_LOWEST_START, _HIGHEST_START, (count, self.free))

    def is_as_narrow_as_allowed(self, params: Array) -> bool:
        return bool(np.isclose(params[-1], _NARROWEST_MIN))

    def in_mixture(self, durations: Durations) -> Durations:
        """Those that are longer than the epoch in which the atom falls."""
        return durations.take(durations.nrem_s > _rounded_up_s(ATOM_S, durations.epoch_s) + 1e-6)

    def finished(self, params: Array, durations: Durations) -> Array:
        """The atom is what the mixture leaves unexplained in its epoch. With 30 s epochs, that is all of it."""
        expected_above = self._survival(params, _rounded_up_s(ATOM_S, durations.epoch_s)).sum()
        atom = 1 - len(self.in_mixture(durations).nrem_s) / expected_above
        return np.array([np.clip(atom, 0, 1), *params[1:]])

    def survivals(self, params: Array, nrem_s: Array) -> tuple[Array, Array]:
        """Of the cycles outside the atom."""
        _, w, r, mu, sigma = params
        nrem_min = np.maximum(nrem_s / 60, ATOM_MIN)
        short = special.exp1(r * nrem_min) / special.exp1(r * ATOM_MIN)
        long = special.ndtr((mu - nrem_min) / sigma) / special.ndtr((mu - ATOM_MIN) / sigma)
        return w * short, (1 - w) * long

    def _survival(self, params: Array, nrem_s: Array) -> Array:
        return np.add(*self.survivals(params, nrem_s))

    def log_density(self, params: Array, nrem_s: Array) -> Array:
        _, w, r, mu, sigma = params
        nrem_min = nrem_s / 60
        short = np.log(w / special.exp1(r * ATOM_MIN) / nrem_min) - r * nrem_min
        height = (1 - w) / (sigma * np.sqrt(2 * np.pi) * special.ndtr((mu - ATOM_MIN) / sigma))
        return np.logaddexp(short, np.log(height) - ((nrem_min - mu) / sigma) ** 2 / 2)

    def log_chance(self, params: Array, rounded: Durations) -> Array:
        nrem_s, epoch_s = rounded
        edges_s = np.array([nrem_s - epoch_s, nrem_s, _rounded_up_s(ATOM_S, epoch_s)])
        distinct_s, places = np.unique(edges_s, return_inverse=True)  # E1 is slow, and neighbours share an edge
        survival = self._survival(params, distinct_s)
        at_start, at_end, above_atom = (survival[..., own] for own in places.reshape(edges_s.shape))
        return np.log(np.maximum(at_start - at_end, SMALLEST_CHANCE) / above_atom)

    def rounded(self, durations: Durations) -> Durations:
        nrem_s, epoch_s = durations
        return Durations(_rounded_up_s(np.maximum(nrem_s, ATOM_S), epoch_s), epoch_s)

    def rounded_cdf(self, params: Array, epochs: Array, epoch_s: float) -> Array:
        nrem_s = epochs * epoch_s
        return np.where(nrem_s < ATOM_S - 1e-6, 0.0, 1 - (1 - params[0]) * self._survival(params, nrem_s))
