"""The cosine fit of a bout's LIDS (Winnebeck et al. 2018), with a shuffle test beside the paper's p-value.

A cosine is fitted at each period, and scored by the Munich Rhythmicity Index, MRI = 2 * amplitude * r. Smoothing and
the search over periods make even shuffled bins "significant" by the paper's p-value. So the same search is made on
shuffled bins, and `p_shuffle` is the share of them that score as high.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec
import numpy as np
from pydantic import Field
from scipy import special

from ultradian.online.estimator import Estimator
from ultradian.online.lids.sleep_bouts import BoutSoFar
from ultradian.stream.codec import Array
from ultradian.stream.settings import Duration, Frozen, Range
from ultradian.updates import LidsFit

_FEWEST_BINS = 6
_FEWEST_PERIODS = 3  # a local peak needs a neighbour on each side
_LONGEST_PERIOD_MIN = 1440
_TOLERANCE_S = 1
_NO_PEAK = -1.0  # below any MRI
_OBSERVED = 0  # the series that is the bout as it was recorded. The shuffled ones follow it


class FitSettings(Frozen):
    """Which sleep bouts get a cosine fit of their LIDS, and how it is searched for and tested."""

    min_bout_s: Duration = Field(default=3 * 3600.0, description="The shortest bout that is fitted, in seconds.")
    max_bout_s: Duration = Field(
        default=12 * 3600.0, le=86400, description="The longest bout that is fitted, in seconds."
    )
    periods_min: Range = Field(default=(30.0, 180.0), description="The shortest and longest period tried, in minutes.")
    period_step_min: float = Field(default=5.0, ge=0.5, description="The step between the periods tried, in minutes.")
    shuffles: int = Field(
        default=999,
        ge=1,
        le=99_999,
        description="How many times the bout's bins are shuffled and fitted again to give `p_shuffle`.",
    )
    seed: int = Field(
        default=0,
        ge=0,
        lt=2**32,
        description="The seed of the shuffles. The same bout and seed always give the same `p_shuffle`.",
    )

    @property
    def periods(self) -> Array:
        """Each period to try, in minutes."""
        shortest, longest = self.periods_min
        return np.arange(shortest, min(longest, _LONGEST_PERIOD_MIN) + 1e-9, self.period_step_min)


class FitState(msgspec.Struct):
    """Whether the open bout has had a fit."""

    reported: bool = False


class BoutFitter(Estimator[FitState]):
    """Fits the open bout again at each bin, for as long as its length is in range."""

    reads = (BoutSoFar,)

    def __init__(self, settings: FitSettings, bin_s: float) -> None:
        self._settings = settings
        self._bin_s = bin_s
        self.state = FitState()

    def update(self, bout: BoutSoFar) -> Iterator[LidsFit]:
        settings = self._settings
        state = self.state
        length_s = bout.end_s - bout.start_s
        if settings.min_bout_s - _TOLERANCE_S < length_s < settings.max_bout_s + _TOLERANCE_S:
            fit = fit_cosine(np.array(bout.lids_raw, float), self._bin_s / 60, settings)
            yield LidsFit(t=bout.t, start=bout.start_s, end=bout.end_s, final=bout.final, **fit)
            state.reported = True
        elif bout.final and state.reported:
            # The bout ended up too long or too short. An empty final fit withdraws the earlier ones.
            yield LidsFit(t=bout.t, start=bout.start_s, end=bout.end_s, final=True)
        if bout.final:
            state.reported = False


class _Cosines(NamedTuple):
    """Least-squares fits of offset + cosine * cos(2πt / period) + sine * sin(2πt / period), as (period, series)."""

    offset: Array
    cosine: Array
    sine: Array
    amplitude: Array
    r: Array  # the correlation of fit and data


def fit_cosine(lids_raw: Array, bin_min: float, settings: FitSettings) -> dict[str, Any]:
    """The fields of `LidsFit` at the highest local peak of MRI over period, or none if it has no peak.

    NaN in `lids_raw` marks a missing bin.
    """
    bins = np.flatnonzero(~np.isnan(lids_raw))
    present = lids_raw[bins]
    periods_min = settings.periods
    if len(bins) < _FEWEST_BINS or len(periods_min) < _FEWEST_PERIODS or np.ptp(present) == 0:
        return {}
    series = _smoothed(_with_shuffles(present, settings), bins)
    fits = _fit_each_period(series, bins * bin_min, periods_min)
    peaks = _local_peaks(2 * fits.amplitude * fits.r)
    best_mri = peaks.max(axis=0)
    if best_mri[_OBSERVED] == _NO_PEAK:
        return {}
    best_period = peaks[:, _OBSERVED].argmax()
    best = (best_period, _OBSERVED)
    as_high = best_mri >= best_mri[_OBSERVED] * (1 - 1e-12)
    return {
        "period_min": float(periods_min[best_period]),
        "amplitude": float(fits.amplitude[best]),
        "offset": float(fits.offset[best]),
        "r": float(fits.r[best]),
        "p": _pearson_p(fits.r[best], len(bins)),
        "p_shuffle": float(as_high.mean()),
        "mri": float(best_mri[_OBSERVED]),
        "onset_phase_deg": float(np.degrees(np.arctan2(fits.sine[best], fits.cosine[best])) % 360),
    }


def _with_shuffles(values: Array, settings: FitSettings) -> Array:
    """The values as they are, and below them one row for each shuffle."""
    # RandomState's stream is frozen, so a NumPy upgrade cannot change a published p_shuffle.
    random = np.random.RandomState(settings.seed)
    orders = random.random_sample((settings.shuffles, len(values))).argsort(axis=1)
    return np.vstack((values, values[orders]))


def _smoothed(series: Array, bins: Array) -> Array:
    """Each row's centred mean of three bins, over those present. `bins` numbers the columns."""
    is_near = np.abs(bins[:, None] - bins) <= 1
    return series @ (is_near / is_near.sum(axis=0))


def _fit_each_period(series: Array, times_min: Array, periods_min: Array) -> _Cosines:
    """Solve the normal equations for all periods and series at once. Centring both sides takes the offset out."""
    means = series.mean(axis=1)
    centred = series - means[:, None]
    angles = 2 * np.pi * times_min / periods_min[:, None]
    waves = np.stack((np.cos(angles), np.sin(angles)), axis=1)  # (period, cosine or sine, bin)
    wave_means = waves.mean(axis=-1, keepdims=True)
    waves -= wave_means

    products = waves @ centred.T  # (period, cosine or sine, series)
    gram = waves @ waves.transpose(0, 2, 1)
    weights = np.linalg.pinv(gram, rcond=1e-10, hermitian=True) @ products
    explained_squares = (weights * products).sum(axis=1)
    total_squares = np.maximum((centred**2).sum(axis=1), 1e-300)
    return _Cosines(
        offset=means - (wave_means.transpose(0, 2, 1) @ weights)[:, 0],
        cosine=weights[:, 0],
        sine=weights[:, 1],
        amplitude=np.sqrt((weights * weights).sum(axis=1)),
        r=np.sqrt(np.clip(explained_squares / total_squares, 0, 1)),
    )


def _local_peaks(mri: Array) -> Array:
    """The MRI where it is above that of both neighbouring periods, and `_NO_PEAK` elsewhere."""
    inner = mri[1:-1]
    is_peak = (inner > mri[:-2]) & (inner > mri[2:])
    peaks = np.full(mri.shape, _NO_PEAK)
    peaks[1:-1] = np.where(is_peak, inner, _NO_PEAK)
    return peaks


def _pearson_p(r: float, count: int) -> float:
    """The two-sided p-value of a correlation between `count` pairs."""
    return float(special.betainc((count - 2) / 2, 0.5, 1 - r**2))
