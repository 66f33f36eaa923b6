"""A causal Butterworth band-pass that starts afresh, at steady state, after each missing sample."""

from functools import lru_cache

import msgspec
import numpy as np

from ultradian.online.dsp import design
from ultradian.online.dsp.compiled import kernel
from ultradian.stream.codec import Array

_IDLE_SECTION = (1.0, 0.0, 0.0, 1.0, 0.0, 0.0)


class Bandpass(msgspec.Struct):
    """Filters a signal piece by piece, with the same result as if it came whole.

    Starting at the steady state of the first sample keeps an amplifier's offset from ringing for seconds.
    """

    order: int
    band_hz: tuple[float, float]
    rate_hz: float
    memory: Array | None = None  # (section, channel, 2); NaN for a channel whose last sample was missing

    def reset(self) -> None:
        """Forget the past, as after a gap."""
        self.memory = None

    def apply(self, values: Array) -> Array:
        """Filter the next samples, one row a channel. NaN stays NaN."""
        sections, steady_state = _design(self.order, self.band_hz, self.rate_hz)
        if self.memory is None:
            self.memory = np.full((len(sections), len(values), 2), np.nan)
        filtered = np.empty(values.shape)
        _filter(sections, steady_state, np.ascontiguousarray(values), self.memory, filtered)
        return filtered


@lru_cache(maxsize=256)
def _design(order: int, band_hz: tuple[float, float], rate_hz: float) -> tuple[Array, Array]:
    """The second-order sections, and their steady state. An odd number is made even by one that changes nothing."""
    sections = design.butterworth_band(order, band_hz, rate_hz)
    if len(sections) % 2:
        sections = np.vstack((sections, _IDLE_SECTION))
    return sections, design.steady_state(sections)


@kernel
def _step(section: Array, x: float, z1: float, z2: float) -> tuple[float, float, float]:
    """A section's output for the sample `x`, and its two new delays. A section is (b0, b1, b2, 1, a1, a2)."""
    y = section[0] * x + z1
    return y, (section[1] * x + z2) - section[4] * y, section[2] * x - section[5] * y


@kernel
def _filter(sections: Array, steady_state: Array, values: Array, memory: Array, out: Array) -> None:
    """Transposed direct form II, as SciPy's `sosfilt`.

    Two sections share a pass, since each must wait for its own last output and the processor can work on the other.
    """
    for channel in range(len(values)):
        for first in range(0, len(sections), 2):
            second = first + 1
            first_section = sections[first]
            second_section = sections[second]
            z1 = memory[first, channel, 0]
            z2 = memory[first, channel, 1]
            z3 = memory[second, channel, 0]
            z4 = memory[second, channel, 1]
            source = values[channel] if first == 0 else out[channel]
            for i in range(len(source)):
                if np.isnan(z1):  # the sample before was missing
                    z1 = steady_state[first, 0] * values[channel, i]
                    z2 = steady_state[first, 1] * values[channel, i]
                    z3 = steady_state[second, 0] * values[channel, i]
                    z4 = steady_state[second, 1] * values[channel, i]
                between, z1, z2 = _step(first_section, source[i], z1, z2)
                out[channel, i], z3, z4 = _step(second_section, between, z3, z4)
            memory[first, channel, 0] = z1
            memory[first, channel, 1] = z2
            memory[second, channel, 0] = z3
            memory[second, channel, 1] = z4
