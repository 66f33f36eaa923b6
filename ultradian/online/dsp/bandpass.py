"""A causal Butterworth band-pass that starts afresh, at steady state, after each missing sample."""

from functools import lru_cache

import msgspec
import numpy as np

from ultradian.online.dsp import design
from ultradian.online.dsp.compiled import kernel
from ultradian.stream.codec import Array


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
    """The second-order sections, and their steady state."""
    sections = design.butterworth_band(order, band_hz, rate_hz)
    return sections, design.steady_state(sections)


@kernel
def _filter(sections: Array, steady_state: Array, values: Array, memory: Array, out: Array) -> None:
    """Transposed direct form II, as SciPy's `sosfilt`. A section is (b0, b1, b2, 1, a1, a2), with delays z1 and z2."""
    for channel in range(len(values)):
        for section in range(len(sections)):
            b0 = sections[section, 0]
            b1 = sections[section, 1]
            b2 = sections[section, 2]
            a1 = sections[section, 4]
            a2 = sections[section, 5]
            z1 = memory[section, channel, 0]
            z2 = memory[section, channel, 1]
            source = values[channel] if section == 0 else out[channel]
            for i in range(len(source)):
                if np.isnan(z1):  # the sample before was missing
                    z1 = steady_state[section, 0] * values[channel, i]
                    z2 = steady_state[section, 1] * values[channel, i]
                x = source[i]
                y = b0 * x + z1
                z1 = b1 * x - a1 * y + z2
                z2 = b2 * x - a2 * y
                out[channel, i] = y
            memory[section, channel, 0] = z1
            memory[section, channel, 1] = z2
