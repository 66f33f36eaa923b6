"""The cosine fit of a bout's LIDS, with a shuffle test beside the paper's p-value."""

from collections.abc import Iterator
from typing import Annotated, Any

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


class FitSettings(Frozen):
    min_bout_s: Duration = 3 * 3600.0
    max_bout_s: Annotated[Duration, Field(le=86400)] = 12 * 3600.0
    periods_min: Range = (30.0, 180.0)
    period_step_min: Annotated[float, Field(ge=0.5)] = 5.0
    shuffles: Annotated[int, Field(ge=1, le=99_999)] = 999
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0

    @property
    def periods(self) -> Array:
        return np.arange(self.periods_min[0], min(self.periods_min[1], 1440) + 1e-9, self.period_step_min)


class FitState(msgspec.Struct):
    reported: bool = False  # whether the open bout has had a fit


class BoutFitter(Estimator[FitState]):
    reads = (BoutSoFar,)

    def __init__(self, settings: FitSettings, bin_s: float) -> None:
        self._settings = settings
        self._bin_s = bin_s
        self.state = FitState()

    def update(self, bout: BoutSoFar) -> Iterator[LidsFit]:
        settings = self._settings
        state = self.state
        in_range = settings.min_bout_s - 1 < bout.end_s - bout.start_s < settings.max_bout_s + 1
        if in_range or (bout.final and state.reported):
            fit = fit_cosine(np.array(bout.lids_raw, float), self._bin_s / 60, settings) if in_range else {}
            yield LidsFit(t=bout.t, start=bout.start_s, end=bout.end_s, final=bout.final, **fit)
        state.reported = (state.reported or in_range) and not bout.final


def fit_cosine(lids_raw: Array, bin_min: float, settings: FitSettings) -> dict[str, Any]:
    """The fields of the best fit, or none if MRI has no local peak over period. NaN marks a missing bin."""
    bins = np.flatnonzero(~np.isnan(lids_raw))
    periods = settings.periods
    raw = lids_raw[bins]
    n = len(bins)
    if n < _FEWEST_BINS or len(periods) < 3 or np.ptp(raw) == 0:
        return {}
    # RandomState's stream is frozen, so a NumPy upgrade cannot change a published p_shuffle.
    orders = np.random.RandomState(settings.seed).random_sample((settings.shuffles, n)).argsort(1)
    near = np.abs(bins[:, None] - bins) <= 1
    series = np.vstack((raw, raw[orders])) @ (near / near.sum(0))  # row 0 is the bout as it was
    centred = series - series.mean(1, keepdims=True)

    angles = 2 * np.pi * bins * bin_min / periods[:, None]
    waves = np.stack((np.cos(angles), np.sin(angles)), 1)
    levels = waves.mean(-1)
    waves -= levels[..., None]
    products = waves @ centred.T  # (period, cosine or sine, series)
    weights = np.linalg.pinv(waves @ waves.transpose(0, 2, 1), rcond=1e-10, hermitian=True) @ products
    amplitude = np.sqrt((weights * weights).sum(1))
    r = np.sqrt(np.clip((weights * products).sum(1) / np.maximum((centred**2).sum(1), 1e-300), 0, 1))
    mri = 2 * amplitude * r
    peaks = np.where((mri[1:-1] > mri[:-2]) & (mri[1:-1] > mri[2:]), mri[1:-1], -1.0)
    highest = peaks.max(0)
    if highest[0] < 0:
        return {}
    best = int(peaks[:, 0].argmax()) + 1
    cosine, sine = weights[best, :, 0]
    return {
        "period_min": float(periods[best]),
        "amplitude": float(amplitude[best, 0]),
        "offset": float(series[0].mean() - levels[best] @ weights[best, :, 0]),
        "r": float(r[best, 0]),
        "p": float(special.betainc((n - 2) / 2, 0.5, 1 - r[best, 0] ** 2)),
        "p_shuffle": float((highest >= highest[0] * (1 - 1e-12)).mean()),
        "mri": float(highest[0]),
        "onset_phase_deg": float(np.degrees(np.arctan2(sine, cosine)) % 360),
    }
