"""Two Gaussians in ln N, by multi-start EM. Parameters are (w1, mu1, sigma1, mu2, sigma2)."""

import numpy as np
from scipy import stats

from ultradian.stream.codec import Array

NAMES = ("w1", "mu1", "sigma1", "mu2", "sigma2")
FREE = 5
_WIDTHS = (0.15, 2.0)  # a narrower part would sit on one value of the epoch grid
_STARTS = 24
_ROUNDS = 500


def _em(z: Array, counts: Array, starts: Array) -> tuple[Array, Array]:
    """All starts at once. Returns where each ended, and its log-likelihood."""
    weight = np.array([starts[:, 0], 1 - starts[:, 0]])
    mean = starts[:, [1, 3]].T
    width = starts[:, [2, 4]].T
    before = np.full(len(starts), -np.inf)
    for _ in range(_ROUNDS):
        density = (weight / width)[..., None] * np.exp(-(((z - mean[..., None]) / width[..., None]) ** 2) / 2) + 1e-300
        total = density.sum(0)
        loglik = np.log(total) @ counts - counts.sum() * np.log(2 * np.pi) / 2
        if (loglik - before).max() < 1e-7 * counts.sum() / 100:
            break
        share = density / total * counts
        before = loglik
        size = share.sum(-1)
        weight = size / counts.sum()
        mean = share @ z / size
        width = np.sqrt(np.clip(share @ z**2 / size - mean**2, _WIDTHS[0] ** 2, _WIDTHS[1] ** 2))
    ends = np.array([weight[0], mean[0], width[0], mean[1], width[1]]).T
    swapped = np.c_[1 - ends[:, 0], ends[:, 3:], ends[:, 1:3]]
    return np.where(ends[:, [1]] > ends[:, [3]], swapped, ends), loglik


def fit(nrem_s: Array, near: Array | None = None) -> Array:
    """From many starts, or from `near` and two others."""
    z = np.log(nrem_s)
    rng = np.random.default_rng(0)
    count = _STARTS if near is None else 2
    centres = np.quantile(z, np.c_[rng.uniform(0, 0.4, count), rng.uniform(0.5, 0.9, count)])
    widths = np.clip(z.std() * rng.uniform(0.3, 1.2, (count, 2)), *_WIDTHS)
    starts = np.c_[rng.uniform(0.05, 0.6, count), centres[:, 0], widths[:, 0], centres[:, 1], widths[:, 1]]
    # A bootstrap sample is rounded far below any width, which makes its many refits quick.
    values, counts = np.unique(z if near is None else (z * 25).round() / 25, return_counts=True)
    ends, loglik = _em(values, counts.astype(float), starts if near is None else np.vstack((near, starts)))
    return ends[loglik.argmax()]


def log_likelihood(p: Array, nrem_s: Array) -> tuple[float, int]:
    """Of ln N, and how many cycles it is over."""
    z = np.log(nrem_s)
    return float(np.log(p[0] * stats.norm.pdf(z, *p[1:3]) + (1 - p[0]) * stats.norm.pdf(z, *p[3:])).sum()), len(z)


def cdf(p: Array, nrem_s: Array) -> Array:
    z = np.log(nrem_s)
    return p[0] * stats.norm.cdf(z, *p[1:3]) + (1 - p[0]) * stats.norm.cdf(z, *p[3:])


def ks(p: Array, nrem_s: Array) -> float:
    levels = cdf(p, np.sort(nrem_s))
    steps = np.arange(len(nrem_s) + 1) / len(nrem_s)
    return float(max((steps[1:] - levels).max(), (levels - steps[:-1]).max()))


def sample(p: Array, count: int, rng: np.random.Generator) -> Array:
    short = rng.random(count) < p[0]
    return np.exp(rng.normal(np.where(short, p[1], p[3]), np.where(short, p[2], p[4])))
