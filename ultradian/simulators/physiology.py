"""What each stage looks like in a person's central EEG, and in a rodent's cortical EEG and neck EMG.

Frequencies and waveforms are those by which stages are scored. Levels are round numbers near real recordings' spectra.
"""

from typing import NamedTuple

import numpy as np

from ultradian.stream.codec import Array

_HIGH_PASS_HZ = 0.3  # of the amplifier


class Peak(NamedTuple):
    """A lasting rhythm, as a Gaussian bump on the spectrum. `density` is its height, in µV²/Hz."""

    hz: float
    sd_hz: float
    density: float


class Background(NamedTuple):
    """A spectrum that is level at `plateau` up to its knee, and then falls as 1/f^exponent to a `floor`, in µV²/Hz."""

    plateau: float
    knee_hz: float
    exponent: float
    floor: float  # muscle and the amplifier's noise
    peak: Peak

    def density(self, hz: Array) -> Array:
        aperiodic = self.plateau / (1 + (hz / self.knee_hz) ** self.exponent)
        rhythm = self.peak.density * np.exp(-0.5 * ((hz - self.peak.hz) / self.peak.sd_hz) ** 2)
        high_pass = hz**2 / (hz**2 + _HIGH_PASS_HZ**2)
        return (aperiodic + rhythm + self.floor) * high_pass


class Transient(NamedTuple):
    """A wave that swells and fades. Its frequency and duration are drawn from these ranges."""

    hz: tuple[float, float]
    duration_s: tuple[float, float]
    amplitude_uv: float


class Muscle(NamedTuple):
    """The EMG's usual RMS, the standard deviation of its logarithm, and how often it leaps."""

    tone_uv: float
    spread: float
    twitches_per_min: float


class StageSignals(NamedTuple):
    """All that the simulator knows of one stage."""

    background: Background
    alpha_uv: float  # the mean amplitude of the rhythm
    beta_uv: float
    transients_per_min: dict[Transient, float]
    theta_pull: float  # at 0 it gets the shortest theta and longest delta bursts, and from 1 on the reverse
    muscle: Muscle | None = None


_VERTEX_WAVE = Transient(hz=(2.5, 3.5), duration_s=(0.4, 0.6), amplitude_uv=55)
_SPINDLE = Transient(hz=(12, 14), duration_s=(1, 2.2), amplitude_uv=22)
_K_COMPLEX = Transient(hz=(0.8, 1.1), duration_s=(1.3, 1.7), amplitude_uv=95)
_SLOW_WAVES = Transient(hz=(0.7, 1.4), duration_s=(2, 4), amplitude_uv=55)
_SAWTOOTH_WAVES = Transient(hz=(2.5, 4), duration_s=(1.5, 3), amplitude_uv=18)
_RODENT_SPINDLE = Transient(hz=(10, 14), duration_s=(0.8, 2), amplitude_uv=130)

PERSON = {
    "W": StageSignals(
        Background(plateau=130, knee_hz=0.5, exponent=1.7, floor=0.08, peak=Peak(10, 1.5, 1)),
        alpha_uv=10,
        beta_uv=5.5,
        transients_per_min={},
        theta_pull=0.7,
    ),
    "N1": StageSignals(
        Background(plateau=75, knee_hz=0.9, exponent=1.7, floor=0.03, peak=Peak(5.5, 1.5, 3)),
        alpha_uv=2.5,
        beta_uv=2.2,
        transients_per_min={_VERTEX_WAVE: 1.5},
        theta_pull=0.8,
    ),
    "N2": StageSignals(
        Background(plateau=170, knee_hz=1.1, exponent=2.2, floor=0.01, peak=Peak(5.5, 1.5, 2)),
        alpha_uv=2,
        beta_uv=1.2,
        transients_per_min={_SPINDLE: 4, _K_COMPLEX: 1.5},
        theta_pull=0.4,
    ),
    "N3": StageSignals(
        Background(plateau=500, knee_hz=1.1, exponent=2.6, floor=0.01, peak=Peak(5.5, 1.5, 2)),
        alpha_uv=2.5,
        beta_uv=0.8,
        transients_per_min={_SPINDLE: 1.5, _SLOW_WAVES: 12},
        theta_pull=0.1,
    ),
    "REM": StageSignals(
        Background(plateau=55, knee_hz=1.0, exponent=1.8, floor=0.01, peak=Peak(5.5, 1.5, 2)),
        alpha_uv=1.8,
        beta_uv=1.8,
        transients_per_min={_SAWTOOTH_WAVES: 1.5},
        theta_pull=0.9,
    ),
}

RODENT = {
    "W": StageSignals(
        Background(plateau=230, knee_hz=6.5, exponent=2.6, floor=2, peak=Peak(7.3, 1.3, 230)),
        alpha_uv=8,
        beta_uv=8,
        transients_per_min={},
        theta_pull=0.7,
        muscle=Muscle(tone_uv=45, spread=0.5, twitches_per_min=4),
    ),
    "NREM": StageSignals(
        Background(plateau=950, knee_hz=5.5, exponent=3, floor=0.5, peak=Peak(2.5, 1.1, 800)),
        alpha_uv=12,
        beta_uv=8,
        transients_per_min={_RODENT_SPINDLE: 3},
        theta_pull=0.2,
        muscle=Muscle(tone_uv=14, spread=0.12, twitches_per_min=0),
    ),
    "REM": StageSignals(
        Background(plateau=200, knee_hz=7, exponent=2.5, floor=1, peak=Peak(7, 0.7, 1200)),
        alpha_uv=8,
        beta_uv=8,
        transients_per_min={},
        theta_pull=1.2,
        muscle=Muscle(tone_uv=9, spread=0.06, twitches_per_min=2),
    ),
}
