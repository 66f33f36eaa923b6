"""Endless hypnograms whose NREM time between REM bouts is drawn from the published mixtures."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import optimize

from ultradian.online.rem.mixtures import ATOM_MIN, HumanMixture, Mixture
from ultradian.online.rem.models import PropensityModel
from ultradian.stream.packets import EPOCH_S

_NIGHT_EPOCHS = 8 * 120


def draw_nrem_s(mixture: Mixture, rng: np.random.Generator) -> float:
    if isinstance(mixture, HumanMixture) and rng.random() < mixture.a:
        return ATOM_MIN * 60
    level = math.log1p(-rng.random())
    return float(optimize.brentq(lambda nrem_s: mixture.log_survival(nrem_s) - level, 0, 1e7))


def stages(model: PropensityModel, rng: np.random.Generator) -> Iterator[str]:
    return _person(model, rng) if model.species == "human" else _rodent(model, rng)


def _epochs(seconds: float, epoch_s: float) -> int:
    return max(1, math.ceil(seconds / epoch_s - 1e-9))


def _with_arousals(nrem: list[str], chance: float, longest: int, rng: np.random.Generator) -> Iterator[str]:
    for stage in nrem[:-1]:
        yield stage
        if rng.random() < chance:
            yield from ["W"] * int(rng.integers(1, longest + 1))
    yield nrem[-1]


def _descent(length: int, depth: float) -> list[str]:
    """Light sleep, then deep sleep for the share `depth` of a long stretch, then light sleep again."""
    deep = int(depth * length) if length > 50 else 0
    before = (length - deep) // 3
    run = ["N2"] * before + ["N3"] * deep + ["N2"] * (length - deep - before)
    return ["N1"] * min(3, length) + run[3:]


def _person(model: PropensityModel, rng: np.random.Generator) -> Iterator[str]:
    """Nights of about 8 h, with 16 h awake between them."""
    epoch_s = EPOCH_S["human"]
    while True:
        night = ["W"] * 30
        nrem_s = rng.uniform(55, 80) * 60
        while len(night) < _NIGHT_EPOCHS:
            depth = 0.55 * math.exp(-len(night) / 400)
            night += _with_arousals(_descent(_epochs(nrem_s, epoch_s), depth), 0.012, 2, rng)
            rem = _epochs(min(rng.lognormal(math.log(360), 0.9), 2400), epoch_s)
            night += ["REM"] * rem
            nrem_s = draw_nrem_s(model.mixture(rem * epoch_s), rng)
        yield from night
        yield from ["W"] * max(0, 24 * 120 - len(night))


def _rodent(model: PropensityModel, rng: np.random.Generator) -> Iterator[str]:
    epoch_s = EPOCH_S[model.species]
    nrem_s = 400.0
    yield from ["W"] * 30
    while True:
        yield from _with_arousals(["NREM"] * _epochs(nrem_s, epoch_s), 0.015, 3, rng)
        rem = _epochs(min(rng.lognormal(math.log(55), 0.7), 300), epoch_s)
        yield from ["REM"] * rem
        long_wake = rng.random() < 0.2
        yield from ["W"] * (_epochs(120 + rng.exponential(600), epoch_s) if long_wake else int(rng.integers(0, 4)))
        nrem_s = draw_nrem_s(model.mixture(rem * epoch_s), rng)
