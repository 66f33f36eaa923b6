"""Power spectra of many segments at once, by Welch's method.

Segments overlap by half, and each loses its mean before it is tapered. Spectra are one-sided, and only their
first `bins` bins are given. Every bin is doubled, those at 0 Hz and at half the rate included.
"""

from functools import lru_cache

import numpy as np
from scipy import fft

from ultradian.online.dsp import design
from ultradian.online.dsp.compiled import kernel
from ultradian.stream.codec import Array


def welch(windows: Array, segment: int, rate_hz: float, bins: int) -> Array:
    """Each row's mean density over Hann segments of `segment` samples, as (row, bin)."""
    length = min(segment, windows.shape[1])
    segments = tapered_segments(windows, _density_taper("hann", length, rate_hz))
    return mean_powers(segments, len(windows), bins)


def densities(signals: Array, first: int, length: int, rate_hz: float, bins: int) -> Array:
    """The density of each Hamming segment of `length` samples from sample `first` on, as (row, segment, bin)."""
    segments = tapered_segments(signals, _density_taper("hamming", length, rate_hz), first)
    rows = len(signals)
    if not len(segments):
        return np.empty((rows, 0, min(bins, length // 2 + 1)))
    powers = mean_powers(segments, len(segments), bins)
    return powers.reshape(rows, len(segments) // rows, -1)


def low_powers(windows: Array, segment: int, bins: int) -> Array:
    """`welch` times the width of a bin. For a few bins, sums over the samples are quicker than a whole FFT."""
    bins = min(bins, segment // 2 + 1)
    powers = np.zeros((len(windows), bins))
    _add_powers_by_sums(np.ascontiguousarray(windows), _fourier_basis(segment, bins), powers)
    return powers


def mean_powers(segments: Array, groups: int, bins: int) -> Array:
    """The squared magnitude of each row's FFT, averaged within `groups` equal runs of rows, as (group, bin)."""
    spectra = fft.rfft(segments)
    powers = np.zeros((groups, min(bins, spectra.shape[1])))
    _add_powers(spectra, powers)
    return powers


def tapered_segments(signals: Array, taper: Array, first: int = 0, keep_mean: bool = False) -> Array:
    """The segments of every row from sample `first` on, one after another, ready for the FFT."""
    length = len(taper)
    hop = length - length // 2
    per_row = (signals.shape[1] - first - length) // hop + 1
    segments = np.empty((len(signals), per_row, length))
    _cut_and_taper(np.ascontiguousarray(signals), first, hop, taper, keep_mean, segments)
    return segments.reshape(-1, length)


@lru_cache(maxsize=256)
def _density_taper(name: str, length: int, rate_hz: float) -> Array:
    """A taper scaled so that the squared FFT is a one-sided density."""
    taper = design.taper(name, length)
    return taper * np.sqrt(2 / (rate_hz * (taper**2).sum()))


@lru_cache(maxsize=32)
def _fourier_basis(length: int, bins: int) -> Array:
    """Each bin's cosine and then its sine, Hann-tapered, and scaled so that their squared sums are powers."""
    phases = 2 * np.pi / length * np.outer(np.arange(bins), np.arange(length))
    taper = design.taper("hann", length)
    waves = np.stack((np.cos(phases), np.sin(phases)), axis=1).reshape(-1, length) * taper
    centred = waves - waves.mean(axis=1, keepdims=True)  # the same as taking the mean off each segment
    return centred * np.sqrt(2 / (length * (taper @ taper)))


@kernel
def _cut_and_taper(signals: Array, first: int, hop: int, taper: Array, keep_mean: bool, out: Array) -> None:
    for row in range(len(signals)):
        for number in range(out.shape[1]):
            segment = signals[row, first + number * hop :]
            mean = 0.0
            if not keep_mean:
                for i in range(len(taper)):
                    mean += segment[i]
                mean /= len(taper)
            for i in range(len(taper)):
                out[row, number, i] = (segment[i] - mean) * taper[i]


@kernel
def _add_powers(spectra: Array, out: Array) -> None:
    """Add to each row of `out` the mean power of its group of the spectra."""
    group_size = len(spectra) // len(out)
    for number in range(len(spectra)):
        spectrum = spectra[number]
        total = out[number // group_size]
        for k in range(len(total)):
            total[k] += (spectrum[k].real * spectrum[k].real + spectrum[k].imag * spectrum[k].imag) / group_size


@kernel
def _add_powers_by_sums(windows: Array, basis: Array, out: Array) -> None:
    """Add to each row of `out` the mean power of its window's segments, by the Fourier sum of each bin k."""
    length = basis.shape[1]
    hop = length - length // 2
    segments = (windows.shape[1] - length) // hop + 1
    for row in range(len(windows)):
        for k in range(out.shape[1]):  # outside the segments, so that the basis is fetched once
            for number in range(segments):
                segment = windows[row, number * hop :]
                real = 0.0
                imaginary = 0.0
                for i in range(length):
                    real += segment[i] * basis[2 * k, i]
                    imaginary += segment[i] * basis[2 * k + 1, i]
                out[row, k] += (real * real + imaginary * imaginary) / segments
