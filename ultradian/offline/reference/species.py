"""Reference of the species check: all the windows' spectra at once, and the running total of the minutes' votes."""

import numpy as np
from scipy import signal

from ultradian.offline.recorded import Signal
from ultradian.offline.reference import Rows
from ultradian.offline.reference.batch import BatchSession
from ultradian.online import species_signs as signs
from ultradian.online.settings import Settings
from ultradian.stream.codec import Array


def species_check(_own: object, session: BatchSession) -> Rows:
    eeg = session.recorded.eeg
    return species_warnings(eeg, session.conditions[0] == "ok", session.settings) if eeg else []


def species_warnings(eeg: Signal, good: Array, s: Settings) -> Rows:
    """One `quality` update or none. `good` says which of the lead's windows are clean."""
    length_s = s.windows.length_s
    per_vote = round(signs.VOTE_S / length_s)
    n_votes = min(int(good.sum()) // per_vote, signs.MOST_VOTES)
    if not n_votes:
        return []
    used = np.flatnonzero(good)[: n_votes * per_vote]
    size = int(length_s * eeg.rate_hz + 1e-4)
    windows = np.array([eeg.values[0, first : first + size] for first in eeg.edges(length_s)[used]])
    below, above = np.median(_exponents(windows, eeg.rate_hz).reshape(2, n_votes, per_vote), axis=2)
    votes = np.interp(below, (0, 2 * signs.NEUTRAL_EXPONENT), (1, -1))
    lead = np.cumsum(np.where(above > signs.RODENT_FALL_EXPONENT, votes, np.minimum(votes, 0)))
    decided = np.flatnonzero((lead >= signs.DECIDING_LEAD["rodent"]) | (-lead >= signs.DECIDING_LEAD["person"]))
    if not len(decided):
        return []
    message = signs.advice(s.species, "rodent" if lead[decided[0]] > 0 else "person")
    t = eeg.origin_s + (used[(decided[0] + 1) * per_vote - 1] + 1) * length_s
    warning = {"kind": "quality", "signal": "eeg", "channel": None, "condition": signs.WRONG_SPECIES}
    return [warning | {"t": t, "start": t, "message": message}] if message else []


def _exponents(windows: Array, rate_hz: float) -> Array:
    """Minus the slope of each window's spectrum on logarithmic axes, from slow to middle and from theta to fast."""
    _, density = signal.welch(windows, rate_hz, "hann", min(round(signs.SEGMENT_S * rate_hz), windows.shape[1]))
    hz = np.arange(density.shape[1]) / signs.SEGMENT_S
    bands = (signs.SLOW_HZ, signs.MIDDLE_HZ, signs.THETA_HZ, signs.FAST_HZ)
    with np.errstate(divide="ignore", invalid="ignore"):
        inside = [(hz >= low) & (hz <= high) for low, high in bands]
        levels = np.log([density[:, bins].sum(axis=1) / bins.sum() for bins in inside])
        slopes = np.diff(levels, axis=0) / np.diff(np.log(np.mean(bands, axis=1)))[:, None]
    return np.where(np.isfinite(slopes), -slopes, 0.0)[[0, 2]]
