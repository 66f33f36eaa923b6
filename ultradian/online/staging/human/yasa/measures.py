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

import math
from functools import lru_cache

import numpy as np

from ultradian.online.dsp import design
from ultradian.online.dsp.compiled import kernel
from ultradian.stream.codec import Array

BANDS_HZ = {
    "sdelta": (0.4, 1),
    "fdelta": (1, 4),
    "theta": (4, 8),
    "alpha": (8, 12),
    "sigma": (12, 16),
    "beta": (16, 30),
}
_SHAPE_MEASURES = ("std", "iqr", "skew", "kurt", "nzc", "hmob", "hcomp", "perm", "higuchi", "petrosian")
MEASURES = (*_SHAPE_MEASURES, *BANDS_HZ, "dt", "ds", "db", "at", "abspow")

_RATE_HZ = 100
_EPOCH_SAMPLES = 3000
_PASS_BAND_HZ = (0.4, 30)
_SEGMENT_SAMPLES = 500
_HIGUCHI_LAGS = 10
_ORDERS_OF_THREE = 6
_LARGEST = 1e20  # the classifier works in single precision, which one wild sample would overflow
_TINY = 1e-300  # keeps a share finite where a band is empty


def measure(samples: Array) -> Array:
    """The `MEASURES` of one 30 s epoch, sampled at any rate."""
    return describe(band_passed(samples))


def describe(signal: Array) -> Array:
    """The `MEASURES` of an epoch that is already filtered and at 100 Hz."""
    return np.minimum(_shape_measures(signal) + _spectral_measures(signal), _LARGEST)


def band_passed(samples: Array) -> Array:
    """The epoch at 100 Hz, through YASA's filter.

    That filter reaches 4 s into the future. Here the epoch's mirror image stands in for what lies beyond each end.
    """
    ramp = _centred_ramp(len(samples))
    levelled = samples - samples.mean() - (samples @ ramp) * ramp
    spectrum = np.fft.rfft(np.concatenate((levelled, levelled[::-1])))[: len(_FILTER_GAINS)]
    spectrum *= _FILTER_GAINS[: len(spectrum)] * (_EPOCH_SAMPLES / len(samples))
    return np.fft.irfft(spectrum, 2 * _EPOCH_SAMPLES)[:_EPOCH_SAMPLES]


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
_SEGMENT_INDICES = _SEGMENT_STARTS[:, None] + np.arange(_SEGMENT_SAMPLES)
_TAPER = design.taper("hamming", _SEGMENT_SAMPLES)
# The expected median of so many exponential variables of mean 1.
_MEDIAN_BIAS = sum((-1) ** (term + 1) / term for term in range(1, len(_SEGMENT_STARTS) + 1))
_TO_DENSITY = 2 / (_RATE_HZ * (_TAPER @ _TAPER) * _MEDIAN_BIAS)


def _spectral_measures(signal: Array) -> list[float]:
    # A segment's mean is left in, since through this taper it reaches no bin above 0.2 Hz.
    spectra = np.fft.rfft(signal[_SEGMENT_INDICES] * _TAPER)[:, :_BINS]
    powers = np.sort(spectra.real**2 + spectra.imag**2, axis=0)
    density = powers[len(powers) // 2] * _TO_DENSITY
    *band_powers, total, absolute = (_INTEGRALS @ density + _TINY).tolist()
    slow_delta, fast_delta, theta, alpha, sigma, beta = band_powers
    delta = slow_delta + fast_delta
    shares = [power / total for power in band_powers]
    return [*shares, delta / theta, delta / sigma, delta / beta, alpha / theta, absolute]


_LAGS = np.arange(1.0, _HIGUCHI_LAGS + 1)
_CENTRED_LOG_LAGS = np.log(_LAGS) - np.log(_LAGS).mean()
_FALL_WITH_LOG_LAG = -_CENTRED_LOG_LAGS / (_CENTRED_LOG_LAGS @ _CENTRED_LOG_LAGS)  # minus the least-squares slope


def _shape_measures(signal: Array) -> list[float]:
    count = len(signal)
    centred = signal - signal.sum() / count
    squares = centred * centred
    variance = squares.sum() / count + _TINY
    deviation = math.sqrt(variance * count / (count - 1))
    skewness = (squares / variance) @ centred / count / math.sqrt(variance)
    kurtosis = (squares / variance) @ squares / count / variance - 3

    steps = signal[1:] - signal[:-1]
    step_variance = _variance(steps)
    mobility = math.sqrt(step_variance / variance)
    complexity = math.sqrt(_variance(steps[1:] - steps[:-1]) / step_variance) / mobility
    petrosian = math.log(count) / math.log(count * count / (count + 0.4 * _zero_crossings(steps)))

    lengths = np.zeros(_HIGUCHI_LAGS)
    _add_curve_lengths(signal, lengths)
    higuchi = float(_FALL_WITH_LOG_LAG @ np.log(lengths + _TINY))
    return [
        deviation,
        _interquartile_range(signal),
        skewness,
        kurtosis,
        _zero_crossings(signal),
        mobility,
        complexity,
        _permutation_entropy(signal),
        higuchi,
        petrosian,
    ]


def _variance(values: Array) -> float:
    """Of values whose mean is near 0."""
    return values @ values / len(values) - (values.sum() / len(values)) ** 2 + _TINY


def _zero_crossings(values: Array) -> int:
    is_negative = values < 0
    return int(np.count_nonzero(is_negative[1:] != is_negative[:-1]))


def _interquartile_range(signal: Array) -> float:
    ordered = np.sort(signal)

    def quantile(share: float) -> float:
        rank, fraction = divmod(share * (len(ordered) - 1), 1)
        below, above = ordered[int(rank) : int(rank) + 2].tolist()
        return below + fraction * (above - below)

    return quantile(0.75) - quantile(0.25)


def _permutation_entropy(signal: Array) -> float:
    """Three comparisons tell the order of three successive samples."""
    rises = (signal[:-1] <= signal[1:]).view(np.uint8)
    rises_over_two = (signal[:-2] <= signal[2:]).view(np.uint8)
    counts = np.bincount(4 * rises[:-1] + 2 * rises[1:] + rises_over_two).tolist()
    shares = [count / len(rises_over_two) for count in counts if count]
    return -sum(share * math.log(share, _ORDERS_OF_THREE) for share in shares)


@kernel
def _add_curve_lengths(signal: Array, lengths: Array) -> None:
    """Higuchi's L(k) for k from 1 on, but for a constant factor: the mean over offsets of the mean step, over k²."""
    for lag in range(1, len(lengths) + 1):
        for offset in range(lag):
            steps = (len(signal) - 1 - offset) // lag
            total = 0.0
            for step in range(steps):
                total += abs(signal[offset + (step + 1) * lag] - signal[offset + step * lag])
            lengths[lag - 1] += total / steps / (lag * lag * lag)
