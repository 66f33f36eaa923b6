"""Filters and tapers, equal to those of scipy.signal, which takes longer to import than a night takes to analyse."""

import numpy as np

from ultradian.stream.codec import Array


def taper(name: str, length: int) -> Array:
    """The periodic `hann` or `hamming` window."""
    return {"hann": np.hanning, "hamming": np.hamming}[name](length + 1)[:-1]


def fir_band(taps: int, band_hz: tuple[float, float], rate_hz: float) -> Array:
    """A Hamming-windowed sinc, with a gain of 1 in the middle of the band."""
    low = 2 * band_hz[0] / rate_hz
    high = 2 * band_hz[1] / rate_hz
    lag = np.arange(taps) - (taps - 1) / 2
    shape = (high * np.sinc(high * lag) - low * np.sinc(low * lag)) * np.hamming(taps)
    return shape / (shape @ np.cos(np.pi * lag * (low + high) / 2))


def anti_alias(factor: int) -> Array:
    """The low-pass of `resample_poly`."""
    shape = np.sinc(np.arange(-10 * factor, 10 * factor + 1) / factor) * np.kaiser(20 * factor + 1, 5.0)
    return shape / shape.sum()


def butterworth_band(order: int, band_hz: tuple[float, float], rate_hz: float) -> Array:
    """Second-order sections, by the bilinear transform. The sharpest poles come last, with the nearest zeros."""
    low, high = np.tan(np.pi * np.array(band_hz) / rate_hz)
    half = -np.exp(0.5j * np.pi * np.arange(1 - order, order, 2) / order) * (high - low) / 2
    analogue = np.concatenate([half + sign * np.sqrt(half * half - low * high) for sign in (1, -1)])
    poles = sorted((1 + analogue) / (1 - analogue), key=abs, reverse=True)
    real = [pole for pole in poles if abs(pole.imag) < 1e-12]
    pairs = [(pole, pole.conjugate()) for pole in poles if pole.imag >= 1e-12] + [tuple(real)] * bool(real)
    zeros = [1.0, -1.0] * order
    sections = []
    for pair in sorted(pairs, key=lambda pair: -abs(pair[0])):
        own = [zeros.pop(int(np.abs(np.array(zeros) - pair[0]).argmin())) for _ in pair]
        sections.append([*np.poly(own), *np.poly(pair).real])
    result = np.array(sections[::-1])
    result[0, :3] *= (high - low) ** order / np.prod(1 - analogue).real
    return result


def steady_state(sections: Array) -> Array:
    """The sections' memories after an input that has always been 1."""
    gains = sections[:, :3].sum(1) / sections[:, 3:].sum(1)
    inputs = np.concatenate(([1.0], gains.cumprod()[:-1]))
    return np.column_stack((gains - sections[:, 0], sections[:, 2] - sections[:, 5] * gains)) * inputs[:, None]
