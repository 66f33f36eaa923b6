"""Where a propensity curve falls to its trough and rises to its peak."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import signal

from ultradian.online.rem.mixtures import HumanMixture, Mixture

# In seconds of NREM: where a curve begins, and how far it is searched for its lowest point.
_HUMAN_RANGE_S = (34, 12_000)
_RODENT_RANGE_S = (2, 1500)
_LONGEST_S = 30_000
_POINTS = 1500


class Turns(NamedTuple):
    """The turning points of a curve, in seconds of NREM, and the two ways to say where it rises.

    Attributes
    ----------
    trough_s, peak_s
        The first trough and the peak after it. NaN if there is none.
    rising_s
        From that trough, or the curve's start, to that peak, or the curve's end.
    rising_from_lowest_s
        The authors' way: from the curve's lowest point to the next peak. NaN if it is lowest in its tail.
    """

    trough_s: float
    peak_s: float
    rising_s: tuple[float, float]
    rising_from_lowest_s: tuple[float, float]


@lru_cache(maxsize=256)
def turns_of(mixture: Mixture) -> Turns:
    first_s, last_s = _HUMAN_RANGE_S if isinstance(mixture, HumanMixture) else _RODENT_RANGE_S
    grid_s = np.geomspace(first_s, _LONGEST_S, _POINTS)
    propensity = np.array([mixture.propensity(nrem_s) for nrem_s in grid_s])
    troughs_s = grid_s[signal.argrelmin(propensity)]
    peaks_s = grid_s[signal.argrelmax(propensity)]

    def peak_after(nrem_s: float) -> float:
        return float(next(iter(peaks_s[peaks_s > nrem_s]), np.nan))

    has_trough = len(troughs_s) and np.isfinite(peak_after(troughs_s[0]))
    start_s = float(troughs_s[0] if has_trough else first_s)
    peak_s = peak_after(start_s)
    lowest_s = float(grid_s[propensity[grid_s <= last_s].argmin()])
    return Turns(
        trough_s=start_s if has_trough else np.nan,
        peak_s=peak_s,
        rising_s=(start_s, peak_s if np.isfinite(peak_s) else _LONGEST_S),
        rising_from_lowest_s=(lowest_s, peak_after(lowest_s)),
    )
