"""An atom at 0.5 min, then an E1-short part and a truncated normal, by multi-start maximum likelihood.

Parameters are (a, w, r, mu, sigma), in minutes.
"""

import numpy as np
from scipy import optimize, special

from ultradian.stream.codec import Array

NAMES = ("a", "w", "r", "mu", "sigma")
FREE = 4  # the likelihood is that of the continuous part
_ATOM = 0.5
_GRID = np.arange(1, 2881) * 0.5
_BOUNDS = (
    (0.001, 0.999),
    (np.log(0.005), np.log(5)),
    (1.0, 30.0),
    (np.log(3), np.log(80)),
)  # w, ln r, mu / 10, ln sigma
_STARTS = 12


def _above_atom(nrem_s: Array) -> Array:
    return nrem_s[nrem_s > 60 * _ATOM + 1e-6] / 60


def _log_density(t: Array, w: float, r: float, mu: float, sigma: float) -> Array:
    short = np.log(w / special.exp1(r * _ATOM) / t) - r * t
    long = (
        np.log((1 - w) / sigma / np.sqrt(2 * np.pi) / special.ndtr((mu - _ATOM) / sigma)) - ((t - mu) / sigma) ** 2 / 2
    )
    return np.logaddexp(short, long)


def fit(nrem_s: Array, near: Array | None = None) -> Array:
    t, counts = np.unique(_above_atom(nrem_s), return_counts=True)
    shares = counts / max(1, counts.sum())
    rng = np.random.default_rng(0)

    def unpacked(x: Array) -> tuple[float, float, float, float]:
        return x[0], np.exp(x[1]), 10 * x[2], np.exp(x[3])

    starts = rng.uniform((0.3, np.log(0.03), 4, np.log(10)), (0.9, np.log(0.5), 10, np.log(30)), (_STARTS, 4))
    if near is not None:
        starts = np.array([[near[1], np.log(near[2]), near[3] / 10, np.log(near[4])]])
    options = {"ftol": 1e-13, "gtol": 1e-7} if near is None else {}
    ends = [
        optimize.minimize(lambda x: -shares @ _log_density(t, *unpacked(x)), x, bounds=_BOUNDS, options=options)
        for x in starts
    ]
    return np.array([1 - counts.sum() / len(nrem_s), *unpacked(min(ends, key=lambda end: end.fun).x)])


def log_likelihood(p: Array, nrem_s: Array) -> tuple[float, int]:
    """Of the continuous part, and how many cycles it is over."""
    t = _above_atom(nrem_s)
    return float(_log_density(t, *p[1:]).sum()), len(t)


def cdf(p: Array, nrem_s: Array) -> Array:
    (a, w, r, mu, sigma) = p
    t = np.maximum(nrem_s / 60, _ATOM)
    short = special.exp1(r * t) / special.exp1(r * _ATOM)
    long = special.ndtr((mu - t) / sigma) / special.ndtr((mu - _ATOM) / sigma)
    return np.where(nrem_s < 60 * _ATOM - 1e-6, 0.0, 1 - (1 - a) * (w * short + (1 - w) * long))


def ks(p: Array, nrem_s: Array) -> float:
    """On the epoch grid."""
    grid_s = 60 * _GRID[: int(nrem_s.max() / 30) + 1]
    return float(np.abs(np.searchsorted(np.sort(nrem_s), grid_s + 1e-6) / len(nrem_s) - cdf(p, grid_s)).max())


def sample(p: Array, count: int, rng: np.random.Generator) -> Array:
    """Rounded up to the epoch grid."""
    return 60 * _GRID[np.minimum(np.searchsorted(cdf(p, 60 * _GRID), rng.random(count)), len(_GRID) - 1)]
