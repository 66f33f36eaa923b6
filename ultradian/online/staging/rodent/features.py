"""What the stager measures in an epoch of a mouse or a rat."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ultradian.online.dsp.compiled import kernel
from ultradian.online.dsp.spectrum import welch
from ultradian.stream.codec import Array

BANDS_HZ = {
    "slow": (0.5, 2),  # movement lies here too
    "delta": (2, 4),
    "low theta": (4, 6),
    "theta": (6, 10),
    "sigma": (10, 14),
    "beta": (14, 20),
    "high beta": (20, 30),
    "gamma": (30, 46),
}
MEASURES = (*BANDS_HZ, "emg")  # of an epoch by itself
FEATURES = (*BANDS_HZ, "emg tone", "emg rise")  # model files and calibrations rely on their order
N_BANDS = len(BANDS_HZ)
N_FEATURES = len(FEATURES)
EEG = slice(N_BANDS)
MUSCLE = slice(N_BANDS, N_FEATURES)
EMG = MEASURES.index("emg")
TONE = FEATURES.index("emg tone")
RISE = FEATURES.index("emg rise")

RISE_EPOCHS = 8
BURST_EPOCHS = 3
FLOOR_QUANTILE = 0.05

_SEGMENT_S = 2
_FREQUENCIES_HZ = np.arange(201) / _SEGMENT_S
_NEAR_MAINS = (np.abs(_FREQUENCIES_HZ - 50) <= 2) | (np.abs(_FREQUENCIES_HZ - 60) <= 2)
_IN_EMG_BAND = ((_FREQUENCIES_HZ >= 10) & (_FREQUENCIES_HZ < 98) & ~_NEAR_MAINS).astype(float)

_SMALLEST_POWER = 1e-200  # keeps the logarithm finite

# In natural log units of power.
_STEADY_TONE = 0.3  # the EMG of sleep wanders this far above its floor
_STEADY_RISE = 0.1  # and this far within half a minute
_FILTERED_DROP = 3.0  # from one band to the next, above 14 Hz. Unfiltered EEG falls by about 1


def measure(eeg: Array, emg: Array | None, rate_hz: float) -> Array:
    """One epoch's `MEASURES`.

    Each band is the logarithm of the EEG's mean density in it, or NaN if the rate is too low for the band.
    `emg` is the logarithm of the power from 10 to 98 Hz without the mains, or NaN if there is no EMG.
    """
    densities = _densities(eeg, emg, rate_hz)
    measures = np.empty(len(MEASURES))
    _log_powers(densities, _weights_of_measures(densities.shape[1]), measures)
    return measures


def spectrum_and_emg(eeg: Array, emg: Array | None, rate_hz: float) -> tuple[Array, float]:
    """The EEG's density, and the EMG's power or NaN."""
    densities = _densities(eeg, emg, rate_hz)
    return densities[0], np.nan if emg is None else densities[1].dot(_weights_of_measures(densities.shape[1])[EMG])


def _densities(eeg: Array, emg: Array | None, rate_hz: float) -> Array:
    """A row for each, every 0.5 Hz up to 100 Hz or half the rate, by Welch's method with 2 s segments."""
    signals = eeg[None] if emg is None else np.array((eeg, emg))
    return welch(signals, round(_SEGMENT_S * rate_hz), rate_hz, len(_FREQUENCIES_HZ))


@lru_cache(maxsize=64)
def _weights_of_measures(bins: int) -> Array:
    """What each bin counts as in each of `MEASURES`, as (measure, bin)."""
    return np.vstack((band_means(_FREQUENCIES_HZ[:bins]), _IN_EMG_BAND[:bins] / _SEGMENT_S))


@kernel
def _log_powers(densities: Array, weights: Array, out: Array) -> None:
    for position in range(len(out)):
        row = 1 if position == EMG else 0
        power = np.nan
        if row < len(densities):
            power = 0.0
            for k in range(weights.shape[1]):
                power += weights[position, k] * densities[row, k]
        out[position] = math.log(power + _SMALLEST_POWER)


def band_means(frequencies_hz: Array) -> Array:
    """The weights that average a spectrum within each band, as (band, bin). A band that it does not reach has NaN."""
    weights = np.full((N_BANDS, len(frequencies_hz)), np.nan)
    for band, (low_hz, high_hz) in enumerate(BANDS_HZ.values()):
        inside = (low_hz <= frequencies_hz) & (frequencies_hz < high_hz)
        if inside.any() and high_hz <= frequencies_hz[-1]:
            weights[band] = inside / inside.sum()
    return weights


def emg_tone(emg: Array, floor: Array | float) -> Array:
    """How far the EMG is above the animal's lowest. It is compressed: wake doubles it on one rig, and on another
    multiplies it by 100.
    """
    return np.asarray(np.arcsinh((emg - floor) / _STEADY_TONE))


def emg_rise(emg: Array, recent_lowest: Array) -> Array:
    """How far the EMG is above its lowest of the last `RISE_EPOCHS`. Posture shifts it, but in sleep seldom."""
    return np.asarray(np.log(_STEADY_RISE + emg - recent_lowest))


def tone_and_rise(emg: float, floor: float, recent_lowest: float) -> tuple[float, float]:
    """`emg_tone` and `emg_rise` of a single epoch, for which NumPy is slow."""
    return math.asinh((emg - floor) / _STEADY_TONE), math.log(_STEADY_RISE + emg - recent_lowest)


def emg_burst(powers: Sequence[float]) -> float:
    """How far the last of some epochs' EMG is above the median of the `BURST_EPOCHS` before it, compressed as tone is.

    It is 0 if the EMG fell, or if one of those epochs has none.
    """
    recent = powers[-1 - BURST_EPOCHS :]
    if len(recent) <= BURST_EPOCHS or math.isnan(sum(recent)):
        return 0.0
    *before, last = recent
    return math.asinh(max(0.0, last - sorted(before)[BURST_EPOCHS // 2]) / _STEADY_TONE)


def usable_bands(mean_bands: Array) -> tuple[bool, ...]:
    """Which bands hold EEG, given their means over some epochs. Above a steep low-pass filter there is only noise."""
    usable = np.isfinite(mean_bands)
    for band in range(FEATURES.index("high beta"), N_BANDS):
        usable[band] &= usable[band - 1] and mean_bands[band - 1] - mean_bands[band] < _FILTERED_DROP
    return tuple(usable.tolist())
