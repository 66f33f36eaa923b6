"""Stage-dependent EEG and EMG with set burst laws and a set envelope exponent."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import signal

from ultradian.stream.codec import Array

WINDOW_S = 4.0


@dataclass(frozen=True)
class EegTruth:
    """Theta bursts follow a power law, delta bursts a Weibull law, and alpha and beta envelopes scale."""

    theta_exponent: float = 2.44
    delta_shape: float = 0.64
    delta_scale_s: float = 10.0
    envelope_exponent: float = 0.75


# Amplitudes in µV: the dominant slow rhythm, alpha, beta, broadband noise, and EMG. Then the stage's pull to theta.
_HUMAN = {
    "W": (12, 14, 5.0, 3.0, 25, 0.7),
    "N1": (16, 6, 3.0, 1.5, 12, 0.8),
    "N2": (30, 9, 2.2, 1.0, 8, 0.4),
    "N3": (75, 7, 1.5, 0.8, 7, 0.1),
    "REM": (14, 4, 2.5, 1.2, 3, 0.9),
}
_RODENT = {"W": (55, 18, 12, 14, 90, 0.65), "NREM": (150, 45, 14, 7, 18, 0.2), "REM": (85, 25, 12, 12, 9, 1.0)}
_WEAKER_RHYTHM = 0.4
_ENVELOPE_DEPTH = 0.3
_ENVELOPE_HZ = 4


def fractional_noise(count: int, exponent: float, rng: np.random.Generator) -> Array:
    """Fractional Gaussian noise with unit variance and this DFA exponent, by circulant embedding."""
    lag = np.arange(count + 1.0)
    power = 2 * exponent
    covariance = ((lag + 1) ** power - 2 * lag**power + np.abs(lag - 1) ** power) / 2
    spectrum = np.fft.rfft(np.concatenate((covariance, covariance[-2:0:-1]))).real
    return np.fft.irfft(np.sqrt(np.maximum(spectrum, 0)) * np.fft.rfft(rng.standard_normal(2 * count)))[:count]


class EegSimulator:
    """Makes one stretch after another, each a whole number of 4 s windows."""

    def __init__(self, species: str, rate_hz: float, truth: EegTruth, rng: np.random.Generator) -> None:
        self._amplitudes = _HUMAN if species == "human" else _RODENT
        self._centres_hz = (1.7, 6.0, 10.5, 20.0) if species == "human" else (2.3, 6.6, 11.5, 20.0)
        self._rate_hz = rate_hz
        self._truth = truth
        self._rng = rng
        self._phases = rng.uniform(0, 2 * np.pi, 4)
        self._planned: list[bool] = []

    def stretch(self, stages: Sequence[str], epoch_s: float) -> Array:
        """One row a sample, with EEG and EMG."""
        rng = self._rng
        length_s = len(stages) * epoch_s
        seconds = np.arange(round(length_s * self._rate_hz)) / self._rate_hz
        by_epoch = np.array([self._amplitudes[stage] for stage in stages], float)
        by_epoch[:, :5] *= rng.lognormal(0, 0.03, (len(stages), 1))
        slow, alpha, beta, noise, emg = by_epoch[(seconds / epoch_s).astype(int), :5].T
        centres_s = np.arange(WINDOW_S / 2, length_s, WINDOW_S)
        is_theta = self._bursts(by_epoch[(centres_s / epoch_s).astype(int), 5])
        theta = is_theta[(seconds / WINDOW_S).astype(int)]
        gains = (
            slow * np.where(theta, _WEAKER_RHYTHM, 1),
            slow * np.where(theta, 1, _WEAKER_RHYTHM),
            alpha * self._envelope(seconds, length_s),
            beta * self._envelope(seconds, length_s),
        )
        eeg = sum(gain * self._carrier(band, seconds, length_s) for band, gain in enumerate(gains))
        background = signal.lfilter([0.7], [1, -0.7], rng.standard_normal(len(seconds)))
        return np.column_stack((eeg + noise * background, emg * rng.standard_normal(len(seconds))))

    def _carrier(self, band: int, seconds: Array, length_s: float) -> Array:
        """A tone whose pitch wanders and whose amplitude does not, so that the envelope is all our own."""
        knots_s = np.arange(length_s + 1)
        hz = self._centres_hz[band] + np.interp(seconds, knots_s, self._rng.uniform(-0.7, 0.7, len(knots_s)))
        phase = self._phases[band] + 2 * np.pi * np.cumsum(hz) / self._rate_hz
        self._phases[band] = phase[-1] % (2 * np.pi)
        return np.sin(phase)

    def _envelope(self, seconds: Array, length_s: float) -> Array:
        noise = fractional_noise(int(length_s * _ENVELOPE_HZ) + 1, self._truth.envelope_exponent, self._rng)
        return np.maximum(0, 1 + _ENVELOPE_DEPTH * noise)[(seconds * _ENVELOPE_HZ).astype(int)]

    def _bursts(self, pull: Array) -> Array:
        """Which windows are theta. Every burst drawn is used, so the laws hold; stages only set their order."""
        rng = self._rng
        truth = self._truth
        planned = self._planned
        thetas = []
        deltas = []
        total = len(planned)
        while total < len(pull):
            thetas.append(min(int(rng.zipf(truth.theta_exponent)), 10_000))
            deltas.append(max(1, int(np.ceil(truth.delta_scale_s / WINDOW_S * rng.weibull(truth.delta_shape)))))
            total += thetas[-1] + deltas[-1]
        thetas.sort()
        deltas.sort(reverse=True)
        while thetas:
            rank = float(np.clip(pull[min(len(planned), len(pull) - 1)] + rng.normal(0, 0.2), 0, 0.999))
            planned += [True] * thetas.pop(int(rank * len(thetas))) + [False] * deltas.pop(int(rank * len(deltas)))
        self._planned = planned[len(pull) :]
        return np.array(planned[: len(pull)])
