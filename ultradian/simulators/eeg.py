"""Stage-dependent EEG and EMG with set burst laws and a set envelope exponent.

The EEG is the sum of a 1/f background, alpha and beta rhythms, and transients such as spindles.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft
lazy from scipy import signal

from ultradian.simulators.bursts import WINDOW_S, BurstPlan, impose_bursts
from ultradian.simulators.physiology import PERSON, RODENT, Transient
from ultradian.stream.codec import Array

_STEP_S = 2.0  # stages last whole steps. The background is made of frames of two steps, which overlap by one
_BACKGROUND_SPREAD = 0.12  # the standard deviation of the logarithm of a frame's amplitude
_TRANSIENT_SPREAD = 0.15  # the same for a transient

_ALPHA_HZ = (9.0, 11.0)  # the range in which the rhythm's frequency wanders
_BETA_HZ = (16.0, 24.0)
_KNOTS_PER_STEP = 8  # at which envelopes, frequencies and muscle tone are drawn
_ENVELOPE_DEPTH = 0.55

_MUSCLE_EXPONENT = 0.9  # of its tone, so that movement comes in bouts
_TWITCH_GAIN = 4.0


@dataclass(frozen=True)
class EegTruth:
    """Theta bursts follow a power law, delta bursts a Weibull law, and alpha and beta envelopes scale."""

    theta_exponent: float = 2.44
    delta_shape: float = 0.64
    delta_scale_s: float = 10.0
    envelope_exponent: float = 0.75


_TRUTH_OF_A_PERSON = EegTruth(delta_scale_s=90.0)  # in whom theta seldom dominates


def fractional_noise(count: int, exponent: float, rng: np.random.Generator) -> Array:
    """Fractional Gaussian noise with unit variance and this DFA exponent, by circulant embedding."""
    lag = np.arange(count + 1.0)
    power = 2 * exponent
    covariance = ((lag + 1) ** power - 2 * lag**power + np.abs(lag - 1) ** power) / 2
    spectrum = np.fft.rfft(np.concatenate((covariance, covariance[-2:0:-1]))).real
    return np.fft.irfft(np.sqrt(np.maximum(spectrum, 0)) * np.fft.rfft(rng.standard_normal(2 * count)))[:count]


class EegSimulator:
    """Makes one stretch after another, each a whole number of 4 s windows."""

    def __init__(self, species: str, rate_hz: float, truth: EegTruth | None, rng: np.random.Generator) -> None:
        is_person = species == "human"
        truth = truth or (_TRUTH_OF_A_PERSON if is_person else EegTruth())
        physiology = PERSON if is_person else RODENT
        self._stage_names = list(physiology)
        self._stages = list(physiology.values())
        self._rate_hz = rate_hz
        self._whole_rate_hz = math.ceil(rate_hz)  # at which the signals are made, so that every step is alike
        self._step_samples = int(_STEP_S * self._whole_rate_hz)
        self._envelope_exponent = truth.envelope_exponent
        self._rng = rng
        (burst_rng,) = rng.spawn(1)  # so that the rate does not change which bursts a seed gives
        self._bursts = BurstPlan(truth.theta_exponent, truth.delta_shape, truth.delta_scale_s, burst_rng)
        self._phases = {band_hz: rng.uniform(0, 2 * np.pi) for band_hz in (_ALPHA_HZ, _BETA_HZ)}
        self._background_tail = np.zeros(self._step_samples)

    def stretch(self, stages: Sequence[str], epoch_s: float) -> Array:
        """One row a sample, with EEG and, for a rodent, EMG."""
        numbers = [self._stage_names.index(stage) for stage in stages]
        steps = np.repeat(numbers, round(epoch_s / _STEP_S))  # the number of each step's stage
        columns = [self._eeg(steps)]
        if muscles := [stage.muscle for stage in self._stages if stage.muscle]:
            columns.append(self._emg(np.array(muscles)[steps]))
        values = np.column_stack(columns)
        if self._rate_hz != self._whole_rate_hz:
            return signal.resample(values, round(len(stages) * epoch_s * self._rate_hz))
        return values

    def _eeg(self, steps: Array) -> Array:
        eeg = self._background(steps)
        eeg += self._rhythm(_ALPHA_HZ, np.array([stage.alpha_uv for stage in self._stages])[steps])
        eeg += self._rhythm(_BETA_HZ, np.array([stage.beta_uv for stage in self._stages])[steps])
        for number, stage in enumerate(self._stages):
            for transient, per_min in stage.transients_per_min.items():
                has_one = (steps == number) & (self._rng.random(len(steps)) < per_min * _STEP_S / 60)
                self._add_transients(eeg, transient, np.flatnonzero(has_one))
        stage_of_window = steps[:: round(WINDOW_S / _STEP_S)]
        theta_pulls = np.array([stage.theta_pull for stage in self._stages])[stage_of_window]
        impose_bursts(eeg.reshape(len(theta_pulls), -1), self._bursts.next_windows(theta_pulls))
        return eeg

    def _background(self, steps: Array) -> Array:
        """Gaussian noise with each stage's spectrum. Each frame fades into the next, at constant power."""
        step = self._step_samples
        frame = 2 * step
        hz = fft.rfftfreq(frame, 1 / self._whole_rate_hz)
        densities = np.array([stage.background.density(hz) for stage in self._stages])
        deviations = np.sqrt(densities * frame * self._whole_rate_hz / 4)  # of a bin's real and imaginary parts
        stage_at_centre = np.append(steps[1:], steps[-1])
        spectra = self._rng.standard_normal((len(steps), 2 * len(hz))).view(complex)
        spectra *= deviations[stage_at_centre]
        frames = fft.irfft(spectra, frame)
        frames *= np.exp(_BACKGROUND_SPREAD * fractional_noise(len(steps), self._envelope_exponent, self._rng))[:, None]
        frames *= signal.windows.cosine(frame)

        joined = frames[:, :step].copy()
        joined[0] += self._background_tail
        joined[1:] += frames[:-1, step:]
        self._background_tail = frames[-1, step:].copy()
        return joined.ravel()

    def _rhythm(self, band_hz: tuple[float, float], amplitudes_uv: Array) -> Array:
        """A tone whose pitch wanders, and which waxes and wanes by the set exponent round each step's amplitude."""
        mean_uv = np.repeat(amplitudes_uv, _KNOTS_PER_STEP)
        noise = fractional_noise(len(mean_uv), self._envelope_exponent, self._rng)
        envelope = mean_uv * np.maximum(0, 1 + _ENVELOPE_DEPTH * noise)
        radians_per_sample = 2 * np.pi * self._rng.uniform(*band_hz, len(mean_uv)) / self._whole_rate_hz
        phase = self._phases[band_hz] + np.cumsum(self._between_knots(radians_per_sample))
        self._phases[band_hz] = phase[-1] % (2 * np.pi)
        return self._between_knots(envelope) * np.sin(phase)

    def _add_transients(self, eeg: Array, transient: Transient, steps: Array) -> None:
        """One begins in each of these steps. A wave of one cycle is first negative, as a K-complex is."""
        rng = self._rng
        for step in steps:
            first = int((step + rng.random()) * self._step_samples)
            length = int(rng.uniform(*transient.duration_s) * self._whole_rate_hz)
            if first + length <= len(eeg):
                from_middle_s = (np.arange(length) - length / 2) / self._whole_rate_hz
                wave = np.hanning(length) * np.sin(2 * np.pi * rng.uniform(*transient.hz) * from_middle_s)
                eeg[first : first + length] += transient.amplitude_uv * rng.lognormal(0, _TRANSIENT_SPREAD) * wave

    def _emg(self, muscles: Array) -> Array:
        """High-passed noise. `muscles` has the fields of a `Muscle` for each step."""
        rng = self._rng
        tone_uv, spread, twitches_per_min = np.repeat(muscles, _KNOTS_PER_STEP, axis=0).T
        rms_uv = tone_uv * np.exp(spread * fractional_noise(len(tone_uv), _MUSCLE_EXPONENT, rng))
        knots_per_min = _KNOTS_PER_STEP * 60 / _STEP_S
        rms_uv[rng.random(len(rms_uv)) < twitches_per_min / knots_per_min] *= _TWITCH_GAIN
        envelope = self._between_knots(rms_uv / math.sqrt(2))  # a difference of two samples has twice the variance
        return envelope * np.diff(rng.standard_normal(len(envelope) + 1))

    def _between_knots(self, at_knots: Array) -> Array:
        """Straight lines from knot to knot, with a value for each sample."""
        by_step = at_knots.reshape(-1, _KNOTS_PER_STEP)
        next_first = np.append(by_step[1:, 0], at_knots[-1])
        places = np.arange(self._step_samples) * _KNOTS_PER_STEP / self._step_samples
        weights = np.maximum(0, 1 - np.abs(places - np.arange(_KNOTS_PER_STEP + 1)[:, None]))  # (knot, sample)
        return (np.column_stack((by_step, next_first)) @ weights).ravel()
