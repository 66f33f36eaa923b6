"""Periodograms of many segments at once."""

from functools import lru_cache

import numpy as np

from ultradian.online.dsp import design
from ultradian.online.dsp.compiled import kernel
from ultradian.stream.codec import Array


@lru_cache(maxsize=256)
def _taper(name: str, length: int, rate_hz: float) -> Array:
    taper = design.taper(name, length)
    return taper * np.sqrt(2 / (rate_hz * (taper**2).sum()))


@kernel
def _tapered(x: Array, first: int, hop: int, taper: Array, out: Array) -> None:
    for row in range(len(x)):
        for number in range(out.shape[1]):
            segment = x[row, first + number * hop :]
            mean = 0.0
            for i in range(len(taper)):
                mean += segment[i]
            mean /= len(taper)
            for i in range(len(taper)):
                out[row, number, i] = (segment[i] - mean) * taper[i]


@kernel
def _add_powers(spectra: Array, out: Array) -> None:
    """Each row of `out` gets the mean power of its share of the spectra."""
    each = len(spectra) // len(out)
    for number in range(len(spectra)):
        spectrum = spectra[number]
        total = out[number // each]
        for i in range(len(total)):
            total[i] += (spectrum[i].real * spectrum[i].real + spectrum[i].imag * spectrum[i].imag) / each


def mean_powers(segments: Array, groups: int, bins: int) -> Array:
    """Squared magnitudes in the first `bins` bins, averaged over equal groups of the rows."""
    spectra = np.fft.rfft(segments)
    _add_powers(spectra, out := np.zeros((groups, min(bins, spectra.shape[1]))))
    return out


def _segments(x: Array, first: int, length: int, taper: str, rate_hz: float) -> Array:
    hop = length - length // 2
    out = np.empty((len(x), (x.shape[1] - first - length) // hop + 1, length))
    _tapered(np.ascontiguousarray(x), first, hop, _taper(taper, length, rate_hz), out)
    return out.reshape(-1, length)


def densities(x: Array, first: int, length: int, rate_hz: float, bins: int) -> Array:
    """One-sided density of half-overlapping Hamming segments from sample `first` on, as (row, segment, bin)."""
    segments = _segments(x, first, length, "hamming", rate_hz)
    if not len(segments):
        return np.empty((len(x), 0, min(bins, length // 2 + 1)))
    return mean_powers(segments, len(segments), bins).reshape(len(x), len(segments) // len(x), -1)


def welch(windows: Array, segment: int, rate_hz: float, bins: int) -> Array:
    """Each row's mean density over half-overlapping Hann segments."""
    return mean_powers(_segments(windows, 0, min(segment, windows.shape[1]), "hann", rate_hz), len(windows), bins)


@lru_cache(maxsize=32)
def _waves(length: int, bins: int) -> Array:
    """Tapered cosines and sines in turn. Without their means, they ignore a segment's."""
    phases = 2 * np.pi / length * np.outer(np.arange(bins), np.arange(length))
    taper = design.taper("hann", length)
    waves = np.stack((np.cos(phases), np.sin(phases)), 1).reshape(-1, length) * taper
    return (waves - waves.mean(1, keepdims=True)) * np.sqrt(2 / (length * (taper @ taper)))


@kernel
def _project(windows: Array, waves: Array, out: Array) -> None:
    length = waves.shape[1]
    hop = length - length // 2
    segments = (windows.shape[1] - length) // hop + 1
    for row in range(len(windows)):
        for number in range(segments):
            x = windows[row, number * hop :]
            for k in range(out.shape[1]):
                real = imaginary = 0.0
                for i in range(length):
                    real += x[i] * waves[2 * k, i]
                    imaginary += x[i] * waves[2 * k + 1, i]
                out[row, k] += (real * real + imaginary * imaginary) / segments


def low_powers(windows: Array, segment: int, bins: int) -> Array:
    """`welch` times the width of a bin. For a few bins, sums over the samples beat a whole transform."""
    bins = min(bins, segment // 2 + 1)
    _project(np.ascontiguousarray(windows), _waves(segment, bins), out := np.zeros((len(windows), bins)))
    return out
