"""The 16 numbers that the human stager measures in one epoch of EEG.

They follow the published feature tables of Sleep-EDF on which it was trained (Giriiri-g/Sleep-Staging): 30 s at
100 Hz, a db4 wavelet transform of five levels, and the mean spectrum of 2 s Hann segments. In the order of `MEASURES`:

==========================  ========================================================================================
A5                          Log variance of the wavelet approximation, 0 to 1.6 Hz
D5, D4, D3, D2, D1          Log variance of each wavelet detail: the octaves up to 3.1, 6.3, 12.5, 25 and 50 Hz
delta, theta, alpha, beta,  Log power in 0.5-4, 4-8, 8-13, 13-30 and 30-45 Hz: the band's share of the spectrum,
gamma                       times the energy of all wavelet levels
D5 entropy to D1 entropy    Shannon entropy of a detail's energy over time. It is low if a few transients hold it all
==========================  ========================================================================================
"""

from functools import lru_cache

import numpy as np
import pywt
from scipy import fft

from ultradian.online.dsp import design
from ultradian.online.dsp.compiled import kernel
from ultradian.online.dsp.spectrum import mean_powers, tapered_segments
from ultradian.stream.codec import Array

WAVELET_LEVELS = ("A5", "D5", "D4", "D3", "D2", "D1")
BANDS_HZ = {"delta": (0.5, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 30), "gamma": (30, 45)}
POWERS = (*WAVELET_LEVELS, *BANDS_HZ)
ENTROPIES = ("D5 entropy", "D4 entropy", "D3 entropy", "D2 entropy", "D1 entropy")
MEASURES = (*POWERS, *ENTROPIES)

_EPOCH_SAMPLES = 3000  # 30 s at 100 Hz
_KEPT_BINS = 1455  # of 1/30 Hz each: up to 48.5 Hz, below the mains
_TREND_BASIS = np.linalg.qr(np.vander(np.arange(float(_EPOCH_SAMPLES)), 2))[0].T.copy()  # orthonormal slope and level

_SEGMENT_SAMPLES = 200
_HOP_SAMPLES = 100
_TAPER = design.taper("hann", _SEGMENT_SAMPLES)
_FREQUENCIES_HZ = np.arange(101) / 2
_IN_BAND = np.array([(low <= _FREQUENCIES_HZ) & (high >= _FREQUENCIES_HZ) for low, high in BANDS_HZ.values()], float).T

_WAVELET = pywt.Wavelet("db4")
_LEVEL_SIZES = np.array([100, 100, 194, 381, 755, 1503])  # coefficients in each of WAVELET_LEVELS
_LEVEL_STARTS = _LEVEL_SIZES.cumsum() - _LEVEL_SIZES


def measure(eeg: Array) -> Array:
    """The `MEASURES` of one 30 s epoch, sampled at any rate."""
    signal = _detrended_at_100_hz(eeg)
    variances, entropies = _wavelet_statistics(signal)
    return describe(variances[None], _band_shares(signal)[None], entropies[None])[0]


def describe(variances: Array, band_shares: Array, entropies: Array) -> Array:
    """The `MEASURES`, from the quantities in the training tables. Each array has one row an epoch."""
    energy = (variances @ _LEVEL_SIZES)[:, None]
    # The floors are shares of the energy, so that they do not depend on the gain.
    level_powers = np.log(variances + 1e-12 * energy)
    band_powers = np.log((band_shares + 1e-9) * energy)
    return np.concatenate((level_powers, band_powers, entropies), axis=1)


def _detrended_at_100_hz(eeg: Array) -> Array:
    # A Fourier transform takes the epoch to be periodic. Its two ends are made level first, or the step would ring.
    rise = eeg[-1] - eeg[0]
    levelled = eeg - eeg[0] - rise * _unit_ramp(len(eeg))
    spectrum = fft.rfft(levelled)[:_KEPT_BINS]
    signal = fft.irfft(spectrum * (_EPOCH_SAMPLES / len(eeg)), _EPOCH_SAMPLES)
    signal -= (_TREND_BASIS @ signal) @ _TREND_BASIS
    return signal


@lru_cache(maxsize=64)
def _unit_ramp(length: int) -> Array:
    return np.linspace(0, 1, length)


def _band_shares(signal: Array) -> Array:
    """Each band's share of the power. As in SciPy's `stft`, the signal has half a segment of zeros at each end."""
    padded = np.zeros(_EPOCH_SAMPLES + _SEGMENT_SAMPLES)
    padded[_HOP_SAMPLES:-_HOP_SAMPLES] = signal
    (power,) = mean_powers(tapered_segments(padded[None], _TAPER, keep_mean=True), 1, len(_FREQUENCIES_HZ))
    return power @ _IN_BAND / (power.sum() + 1e-300)


def _wavelet_statistics(signal: Array) -> tuple[Array, Array]:
    """The variance of each wavelet level, and the entropy of each detail level."""
    coefficients = np.concatenate(pywt.wavedec(signal, _WAVELET, mode="symmetric", level=5))
    variances = np.empty(len(WAVELET_LEVELS))
    shares = np.empty(len(coefficients))
    _describe_levels(coefficients, _LEVEL_STARTS, _LEVEL_SIZES, variances, shares)
    entropies = -np.add.reduceat(shares * np.log(shares + 1e-12), _LEVEL_STARTS)
    return variances, entropies[1:]


@kernel
def _describe_levels(coefficients: Array, starts: Array, sizes: Array, variances: Array, shares: Array) -> None:
    """Find each level's variance, and each coefficient's share of its level's energy."""
    for level in range(len(starts)):
        own = coefficients[starts[level] : starts[level] + sizes[level]]
        own_shares = shares[starts[level] :]
        total = 0.0
        energy = 0.0
        for i in range(len(own)):
            total += own[i]
            energy += own[i] * own[i]
        variances[level] = energy / len(own) - (total / len(own)) ** 2 + 1e-200
        per_energy = 1 / (energy + 1e-300)
        for i in range(len(own)):
            own_shares[i] = own[i] * own[i] * per_energy
