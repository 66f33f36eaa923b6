"""Filters and tapers, equal to those of scipy.signal, which takes longer to import than a night takes to analyse."""

import numpy as np

from ultradian.stream.codec import Array

# The choices that SciPy's `resample_poly` makes.
_ANTI_ALIAS_ZERO_CROSSINGS = 10  # on each side
_ANTI_ALIAS_KAISER_BETA = 5.0

_REAL_POLE_TOLERANCE = 1e-12  # a smaller imaginary part is rounding


def taper(name: str, length: int) -> Array:
    """The periodic `hann` or `hamming` window, as `get_window`."""
    symmetric = {"hann": np.hanning, "hamming": np.hamming}[name]
    return symmetric(length + 1)[:-1]


def fir_band(taps: int, band_hz: tuple[float, float], rate_hz: float) -> Array:
    """A Hamming-windowed sinc with a gain of 1 in the middle of the band, as `firwin`."""
    low = 2 * band_hz[0] / rate_hz
    high = 2 * band_hz[1] / rate_hz
    lags = np.arange(taps) - (taps - 1) / 2
    ideal = high * np.sinc(high * lags) - low * np.sinc(low * lags)
    response = ideal * np.hamming(taps)
    mid_band_gain = response @ np.cos(np.pi * lags * (low + high) / 2)
    return response / mid_band_gain


def anti_alias(factor: int) -> Array:
    """The low-pass of `resample_poly`, for a change of rate by `factor`."""
    reach = _ANTI_ALIAS_ZERO_CROSSINGS * factor
    lags = np.arange(-reach, reach + 1)
    response = np.sinc(lags / factor) * np.kaiser(len(lags), _ANTI_ALIAS_KAISER_BETA)
    return response / response.sum()


def butterworth_band(order: int, band_hz: tuple[float, float], rate_hz: float) -> Array:
    """Second-order sections, as `butter`: one row (b0, b1, b2, 1, a1, a2) each, with the sharpest poles last."""
    low, high = np.tan(np.pi * np.array(band_hz) / rate_hz)  # warped, so that the digital edges fall where asked
    analogue_poles = _analogue_band_poles(order, low, high)
    poles = (1 + analogue_poles) / (1 - analogue_poles)  # the bilinear transform
    zeros = [1.0, -1.0] * order  # at 0 Hz and at half the rate
    sharpest_first = []
    for pole_pair in _pair_poles(poles):
        zero_pair = [_take_nearest(zeros, pole_pair[0]) for _ in pole_pair]
        sharpest_first.append([*np.poly(zero_pair), *np.poly(pole_pair).real])
    sections = np.array(sharpest_first[::-1])
    gain = (high - low) ** order / np.prod(1 - analogue_poles).real
    sections[0, :3] *= gain
    return sections


def _analogue_band_poles(order: int, low: float, high: float) -> Array:
    """Each pole of the Butterworth low-pass becomes two of the band-pass."""
    low_pass = -np.exp(0.5j * np.pi * np.arange(1 - order, order, 2) / order)
    centres = low_pass * (high - low) / 2
    offsets = np.sqrt(centres * centres - low * high)
    return np.concatenate((centres + offsets, centres - offsets))


def _pair_poles(poles: Array) -> list[tuple[complex, ...]]:
    """Each complex pole with its conjugate, and the two real ones together. Those nearest the unit circle lead."""
    pairs: list[tuple[complex, ...]] = []
    real = []
    for pole in sorted(poles, key=abs, reverse=True):
        if abs(pole.imag) < _REAL_POLE_TOLERANCE:
            real.append(pole)
        elif pole.imag > 0:
            pairs.append((pole, pole.conjugate()))
    if real:
        pairs.append(tuple(real))
    return sorted(pairs, key=lambda pair: -abs(pair[0]))


def _take_nearest(zeros: list[float], pole: complex) -> float:
    distances = np.abs(np.array(zeros) - pole)
    return zeros.pop(int(distances.argmin()))


def steady_state(sections: Array) -> Array:
    """Each section's two delays after an input that has always been 1, as `sosfilt_zi`."""
    b0, b1, b2, a0, a1, a2 = sections.T
    gains = (b0 + b1 + b2) / (a0 + a1 + a2)  # at 0 Hz
    inputs = np.concatenate(([1.0], gains.cumprod()[:-1]))
    return np.column_stack((gains - b0, b2 - a2 * gains)) * inputs[:, None]
