"""Gives simulated EEG its burst laws: plans which windows are theta and which delta, and makes each window so."""

import math

import numpy as np
from scipy import fft
lazy from scipy import signal

from ultradian.stream.codec import Array

WINDOW_S = 4.0

_LONGEST_THETA_WINDOWS = 10_000
_PULL_SD = 0.1

_SEGMENT_S = 2.0
_DELTA_HZ = (0.5, 4.0)
_THETA_HZ = (4.0, 8.0)
_LEAST_DOMINANCE = 1.1  # leaves room for the filter that comes before the live ratio
_CORRECTED_DOMINANCE = 1.25
_MOST_CORRECTIONS = 4  # power near 4 Hz leaks into both bands, so one is not always enough
_FADED_SHARE = 0.1  # of a window, in which a correction fades in and out


class BurstPlan:
    """Draws theta bursts from a power law and delta bursts from a Weibull law, one after the other."""

    def __init__(
        self, theta_exponent: float, delta_shape: float, delta_scale_s: float, rng: np.random.Generator
    ) -> None:
        self._theta_exponent = theta_exponent
        self._delta_shape = delta_shape
        self._delta_scale_windows = delta_scale_s / WINDOW_S
        self._rng = rng
        self._planned: list[bool] = []

    def next_windows(self, theta_pulls: Array) -> Array:
        """Which windows are theta. Every burst drawn is used, so the laws hold; the pulls only set their order."""
        rng = self._rng
        planned = self._planned
        wanted = len(theta_pulls)
        thetas = []
        deltas = []
        total = len(planned)
        while total < wanted:
            thetas.append(min(int(rng.zipf(self._theta_exponent)), _LONGEST_THETA_WINDOWS))
            deltas.append(max(1, math.ceil(self._delta_scale_windows * rng.weibull(self._delta_shape))))
            total += thetas[-1] + deltas[-1]
        thetas.sort()
        deltas.sort(reverse=True)
        while thetas:
            pull = theta_pulls[min(len(planned), wanted - 1)] + rng.normal(0, _PULL_SD)
            rank = min(max(0, int(pull * len(thetas))), len(thetas) - 1)
            planned += [True] * thetas.pop(rank) + [False] * deltas.pop(rank)
        self._planned = planned[wanted:]
        return np.array(planned[:wanted])


def impose_bursts(windows: Array, is_theta: Array) -> None:
    """Where a row's planned rhythm does not dominate, move power to it from the other, in place."""
    length = windows.shape[1]
    hz = fft.rfftfreq(length, WINDOW_S / length)
    fade = signal.windows.tukey(length, _FADED_SHARE)
    rows = np.arange(len(windows))
    for _ in range(_MOST_CORRECTIONS):
        delta, theta = _band_powers(windows[rows])
        dominance = np.where(is_theta[rows], theta / delta, delta / theta)
        is_weak = dominance < _LEAST_DOMINANCE
        rows = rows[is_weak]
        if not len(rows):
            return
        delta = delta[is_weak]
        theta = theta[is_weak]
        wanted_ratio = np.where(is_theta[rows], _CORRECTED_DOMINANCE, 1 / _CORRECTED_DOMINANCE)
        wanted_delta = (delta + theta) / (1 + wanted_ratio)
        delta_change = np.sqrt(wanted_delta / delta) - 1
        theta_change = np.sqrt(wanted_delta * wanted_ratio / theta) - 1
        change = np.outer(delta_change, hz < _DELTA_HZ[1]) + np.outer(theta_change, _inside(hz, _THETA_HZ))
        windows[rows] += fade * fft.irfft(change * fft.rfft(windows[rows]), length)


def _band_powers(windows: Array) -> tuple[Array, Array]:
    """Each row's delta and theta power by Welch's method, in arbitrary units."""
    hop = windows.shape[1] // 4
    segments = np.lib.stride_tricks.sliding_window_view(windows, 2 * hop, axis=1)[:, ::hop]
    centred = segments - segments.mean(axis=2, keepdims=True)
    spectra = fft.rfft(centred * signal.get_window("hann", 2 * hop))
    power = (np.abs(spectra[..., : int(_THETA_HZ[1] * _SEGMENT_S)]) ** 2).sum(axis=1)
    hz = np.arange(power.shape[1]) / _SEGMENT_S
    return power[:, _inside(hz, _DELTA_HZ)].sum(axis=1), power[:, _inside(hz, _THETA_HZ)].sum(axis=1)


def _inside(hz: Array, band_hz: tuple[float, float]) -> Array:
    return (band_hz[0] <= hz) & (hz < band_hz[1])
