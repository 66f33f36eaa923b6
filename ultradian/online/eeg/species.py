"""Says, once a session, if the lead looks like the EEG of another species than the one that is set.

The sign is where the spectrum bends. A person's falls from 1 Hz on, in every stage. A rodent's slow waves are faster
and its theta is strong, so that its spectrum is nearly level up to theta, and falls only above that.
"""

import math
from collections.abc import Iterator

import msgspec
import numpy as np

from ultradian.online import species_signs as signs
from ultradian.online.dsp.spectrum import welch
from ultradian.online.eeg.windows import Windows
from ultradian.online.estimator import Estimator
from ultradian.stream.codec import Array
from ultradian.stream.packets import Species
from ultradian.updates import Quality


class SpeciesState(msgspec.Struct):
    """The votes so far, and the windows of the next."""

    exponents: list[tuple[float, float]] = []  # from slow to middle, and from theta to fast
    votes: int = 0
    rodent_lead: float = 0.0  # votes for a rodent, less those for a person
    is_done: bool = False


class SpeciesCheck(Estimator[SpeciesState]):
    """Each clean minute casts up to one vote for a person or a rodent. After a verdict it does no more work."""

    reads = (Windows,)
    signals = ("eeg",)
    can_wait = True

    def __init__(self, species: Species) -> None:
        self._species = species
        self.state = SpeciesState()

    def update(self, windows: Windows) -> Iterator[Quality]:
        state = self.state
        if state.is_done:
            return
        for end_s, samples in windows.of_lead():
            if samples is not None:
                state.exponents.append(_exponents(samples, windows.layout.rate_hz))
            if len(state.exponents) < round(signs.VOTE_S / windows.length_s):
                continue
            verdict = self._vote()
            if verdict and (message := signs.advice(self._species, verdict)):
                yield Quality(t=end_s, signal="eeg", condition=signs.WRONG_SPECIES, start=end_s, message=message)
            if state.is_done:
                return

    def only_stores(self, windows: Windows) -> bool:
        return self.state.is_done

    def _vote(self) -> signs.Look | None:
        """Count the minute that is complete, and give the verdict if there now is one."""
        state = self.state
        below, above = np.median(state.exponents, axis=0)
        state.exponents = []
        state.votes += 1
        for_rodent = float(np.clip(1 - below / signs.NEUTRAL_EXPONENT, -1, 1))
        if for_rodent < 0 or above > signs.RODENT_FALL_EXPONENT:
            state.rodent_lead += for_rodent
        leader: signs.Look = "rodent" if state.rodent_lead > 0 else "person"
        is_decided = abs(state.rodent_lead) >= signs.DECIDING_LEAD[leader]
        state.is_done = is_decided or state.votes >= signs.MOST_VOTES
        return leader if is_decided else None


def _exponents(samples: Array, rate_hz: float) -> tuple[float, float]:
    """How steeply a window's spectrum falls from the slow band to the middle one, and from theta to the fast one."""
    bins = round(signs.FAST_HZ[1] * signs.SEGMENT_S) + 1
    (density,) = welch(samples[None], round(signs.SEGMENT_S * rate_hz), rate_hz, bins)
    levels = density.tolist()
    return _exponent(levels, signs.SLOW_HZ, signs.MIDDLE_HZ), _exponent(levels, signs.THETA_HZ, signs.FAST_HZ)


def _exponent(density: list[float], lower_hz: tuple[float, float], upper_hz: tuple[float, float]) -> float:
    """It is 0 if a band has no power, or lies above half the rate."""
    lower = _mean_in(density, lower_hz)
    upper = _mean_in(density, upper_hz)
    if not (lower and upper):
        return 0.0
    return math.log(lower / upper) / math.log(sum(upper_hz) / sum(lower_hz))


def _mean_in(density: list[float], band_hz: tuple[float, float]) -> float:
    low_hz, high_hz = band_hz
    bins = density[round(low_hz * signs.SEGMENT_S) : round(high_hz * signs.SEGMENT_S) + 1]
    return sum(bins) / len(bins) if bins else 0.0
