"""The 21 numbers that YASA's classifier takes from one epoch of one channel, in µV, at 100 Hz and 0.4 to 30 Hz.

They have YASA's names. It uses them all for the EEG, and fewer for an EOG or an EMG.

==============================  ====================================================================================
std, iqr, skew, kurt            The samples' deviation, interquartile range, skewness and excess kurtosis
nzc                             How often they cross zero
hmob, hcomp                     Hjorth's mobility and complexity
perm                            Permutation entropy of order 3, from 0 to 1
higuchi, petrosian              Fractal dimensions. Higuchi's has lags of 1 to 10 samples
sdelta, fdelta, theta, alpha,   Each of `BANDS_HZ` as a share of 0.4 to 30 Hz, in the median spectrum of 5 s Hamming
sigma, beta                     segments
dt, ds, db, at                  Delta over theta, over sigma and over beta; alpha over theta
abspow                          The power in 0.4 to 30 Hz, in µV²
==============================  ====================================================================================
"""

from functools import lru_cache

import numpy as np
from scipy import fft

from ultradian.online.dsp import design
from ultradian.online.dsp.spectrum import tapered_segments
from ultradian.online.staging.human.yasa.shape import SHAPE_MEASURES, TINY, shape_measures
from ultradian.stream.codec import Array

BANDS_HZ = {
    "sdelta": (0.4, 1),
    "fdelta": (1, 4),
    "theta": (4, 8),
    "alpha": (8, 12),
    "sigma": (12, 16),
    "beta": (16, 30),
}
MEASURES = (*SHAPE_MEASURES, *BANDS_HZ, "dt", "ds", "db", "at", "abspow")

_RATE_HZ = 100
_EPOCH_SAMPLES = 3000
_PASS_BAND_HZ = (0.4, 30)
_SEGMENT_SAMPLES = 500
_LARGEST = 1e20  # the classifier works in single precision, which one wild sample would overflow


def measure(samples: Array) -> Array:
    """The `MEASURES` of one 30 s epoch, sampled at any rate."""
    return describe(band_passed(samples))


def describe(signal: Array) -> Array:
    """The `MEASURES` of an epoch that is already filtered and at 100 Hz."""
    return np.minimum(shape_measures(signal) + _spectral_measures(signal), _LARGEST)


def band_passed(samples: Array) -> Array:
    """The epoch at 100 Hz, through YASA's filter.

    That filter reaches 4 s into the future. Here the epoch's mirror image stands in for what lies beyond each end.
    """
    ramp = _centred_ramp(len(samples))
    levelled = samples - samples.mean() - (samples @ ramp) * ramp
    cosines = fft.dct(levelled)[: len(_FILTER_GAINS)]
    return fft.irfft(cosines * _from_cosines(len(samples)), 2 * _EPOCH_SAMPLES)[:_EPOCH_SAMPLES]


@lru_cache(maxsize=64)
def _from_cosines(length: int) -> Array:
    """Turns an epoch's cosine transform into the filtered spectrum of the epoch and its mirror image, at 100 Hz."""
    gains = _FILTER_GAINS[:length]
    half_sample_shift = np.exp(1j * np.pi * np.arange(len(gains)) / (2 * length))
    return half_sample_shift * gains * (_EPOCH_SAMPLES / length)


@lru_cache(maxsize=64)
def _centred_ramp(length: int) -> Array:
    ramp = np.linspace(-1, 1, length)
    return ramp / np.linalg.norm(ramp)


def _low_pass_gains(taps: int, cutoff_hz: float) -> Array:
    """Of a Hamming-windowed sinc without delay, at each frequency of a mirrored epoch."""
    lags = np.arange(taps) - taps // 2
    response = np.zeros(2 * _EPOCH_SAMPLES)
    response[lags] = np.sinc(2 * cutoff_hz / _RATE_HZ * lags) * np.hamming(taps)
    return np.fft.rfft(response / response.sum()).real


# What MNE designs by default for the pass band: each cutoff lies in the middle of its transition.
_FILTER_GAINS = _low_pass_gains(45, 33.75) - _low_pass_gains(825, 0.2)


def _bins(band_hz: tuple[float, float]) -> slice:
    low, high = (round(edge_hz * _SEGMENT_SAMPLES / _RATE_HZ) for edge_hz in band_hz)
    return slice(low, high + 1)


_BINS = _bins(_PASS_BAND_HZ).stop
_BIN_HZ = _RATE_HZ / _SEGMENT_SAMPLES


def _simpson_weights(band_hz: tuple[float, float]) -> Array:
    """The weight of each bin in a band's integral. As in SciPy, an odd interval at the end gets its own parabola."""
    all_weights = np.zeros(_BINS)
    weights = all_weights[_bins(band_hz)]
    for first in range(0, len(weights) - 2, 2):
        weights[first : first + 3] += np.array([1, 4, 1]) / 3
    if len(weights) % 2 == 0:
        weights[-3:] += np.array([-1, 8, 5]) / 12
    return all_weights * _BIN_HZ


def _trapezoid_weights(band_hz: tuple[float, float]) -> Array:
    all_weights = np.zeros(_BINS)
    weights = all_weights[_bins(band_hz)]
    weights[:-1] += 0.5
    weights[1:] += 0.5
    return all_weights * _BIN_HZ


_INTEGRALS = np.array([*map(_simpson_weights, (*BANDS_HZ.values(), _PASS_BAND_HZ)), _trapezoid_weights(_PASS_BAND_HZ)])
_SEGMENT_STARTS = np.arange(0, _EPOCH_SAMPLES - _SEGMENT_SAMPLES + 1, _SEGMENT_SAMPLES // 2)
_TAPER = design.taper("hamming", _SEGMENT_SAMPLES)
# The expected median of so many exponential variables of mean 1.
_MEDIAN_BIAS = sum((-1) ** (term + 1) / term for term in range(1, len(_SEGMENT_STARTS) + 1))
_TO_DENSITY = 2 / (_RATE_HZ * (_TAPER @ _TAPER) * _MEDIAN_BIAS)


def _spectral_measures(signal: Array) -> list[float]:
    # A segment's mean is left in, since through this taper it reaches no bin above 0.2 Hz.
    spectra = fft.rfft(tapered_segments(signal[None], _TAPER, keep_mean=True))[:, :_BINS]
    magnitudes = np.sort(np.abs(spectra), axis=0)
    density = magnitudes[len(magnitudes) // 2] ** 2 * _TO_DENSITY
    *band_powers, total, absolute = (_INTEGRALS @ density + TINY).tolist()
    slow_delta, fast_delta, theta, alpha, sigma, beta = band_powers
    delta = slow_delta + fast_delta
    shares = [power / total for power in band_powers]
    return [*shares, delta / theta, delta / sigma, delta / beta, alpha / theta, absolute]
