"""A causal Butterworth band-pass that starts afresh, at steady state, after each missing sample."""

from functools import lru_cache

import msgspec
import numpy as np

from ultradian.online.dsp import design
from ultradian.online.dsp.compiled import kernel
from ultradian.stream.codec import Array


@lru_cache(maxsize=256)
def _design(order: int, band_hz: tuple[float, float], rate_hz: float) -> tuple[Array, Array]:
    sections = design.butterworth_band(order, band_hz, rate_hz)
    return sections, design.steady_state(sections)


@kernel
def _filter(sections: Array, steady: Array, values: Array, memory: Array, out: Array) -> None:
    """Transposed direct form II, as SciPy's sosfilt."""
    for row in range(len(values)):
        for section in range(len(sections)):
            b0 = sections[section, 0]
            b1 = sections[section, 1]
            b2 = sections[section, 2]
            a1 = sections[section, 4]
            a2 = sections[section, 5]
            z1 = memory[section, row, 0]
            z2 = memory[section, row, 1]
            source = out[row] if section else values[row]
            for i in range(len(source)):
                if z1 != z1:
                    z1 = steady[section, 0] * values[row, i]
                    z2 = steady[section, 1] * values[row, i]
                x = source[i]
                y = out[row, i] = b0 * x + z1
                z1 = b1 * x - a1 * y + z2
                z2 = b2 * x - a2 * y
            memory[section, row, 0] = z1
            memory[section, row, 1] = z2


class Bandpass(msgspec.Struct):
    order: int
    band_hz: tuple[float, float]
    rate_hz: float
    memory: Array | None = None  # (section, channel, 2); NaN for a channel whose last sample was missing

    def reset(self) -> None:
        self.memory = None

    def apply(self, values: Array) -> Array:
        """Filter each row."""
        sections, steady = _design(self.order, self.band_hz, self.rate_hz)
        if self.memory is None:
            self.memory = np.full((len(sections), len(values), 2), np.nan)
        _filter(sections, steady, np.ascontiguousarray(values), self.memory, result := np.empty(values.shape))
        return result
