"""Detrended fluctuation analysis of envelopes, one box at a time (Croce et al. 2018).

Each second of an envelope is reduced to four sums. A box's residual follows from its seconds' sums, so no
envelope is kept, and every sum is local to its box.
"""

import math
from functools import lru_cache

import msgspec
import numpy as np

from ultradian.online.dsp.compiled import kernel
from ultradian.online.dsp.slopes import log_slopes
from ultradian.online.fractal.trailing import Trailing
from ultradian.stream.codec import Array


@kernel
def _sum_seconds(envelopes: Array, rate_hz: int, first: int, sums: Array) -> None:
    """For each second's running sum c[j]: its last value, and the sums of c, j·c and c², from column `first` on."""
    for band in range(envelopes.shape[0]):
        for channel in range(envelopes.shape[1]):
            for second in range(envelopes.shape[2] // rate_hz):
                x = envelopes[band, channel, second * rate_hz :]
                c = 0.0
                linear = 0.0
                weighted = 0.0
                squares = 0.0
                for j in range(rate_hz):
                    c += x[j]
                    linear = linear + c
                    weighted = weighted + j * c
                    squares = squares + c * c
                sums[0, band, channel, first + second] = c
                sums[1, band, channel, first + second] = linear
                sums[2, band, channel, first + second] = weighted
                sums[3, band, channel, first + second] = squares


@kernel
def _box_residuals(sums: Array, clean: Array, starts: Array, lengths: Array, rate_hz: int, out: Array) -> None:
    """The mean squared residual of a line through each box's profile y, from the sums of y, j·y and y²."""
    for band in range(out.shape[0]):
        for channel in range(out.shape[1]):
            for box in range(len(starts)):
                height = y = jy = yy = 0.0  # the profile's height is where each second begins
                for place in range(lengths[box]):
                    second = clean.shape[1] + starts[box] + place
                    linear = sums[1, band, channel, second] if clean[channel, second] else np.nan
                    own = linear + rate_hz * height
                    y += own
                    jy += (
                        sums[2, band, channel, second] + height * (rate_hz * (rate_hz - 1) / 2) + place * rate_hz * own
                    )
                    yy += sums[3, band, channel, second] + height * (linear + own)
                    height += sums[0, band, channel, second]
                n = float(lengths[box] * rate_hz)
                tilt = jy - y * (n - 1) / 2
                out[band, channel, box] = (yy - y * y / n - tilt * tilt / (n * (n * n - 1) / 12)) / n


@lru_cache(maxsize=1024)
def _new_boxes(scales_s: tuple[int, ...], phase_s: int, step_s: int) -> tuple[Array, ...]:
    """Boxes that end in the step just past: scale number, start (0 is the step's end), and length."""
    boxes = [
        (number, end - scale, scale)
        for number, scale in enumerate(scales_s)
        for end in range(-(phase_s % scale), -step_s, -scale)
    ]
    return tuple(np.array(boxes, np.int64).reshape(-1, 3).T.copy())


class RunningDfa(msgspec.Struct):
    """DFA of (band, channel) envelopes over the trailing window."""

    sums: Array | None = None  # of the latest seconds, as (sum, band, channel, second)
    clean: Array | None = None
    boxes: Trailing = msgspec.field(default_factory=Trailing)

    def advance(
        self, envelopes: Array, clean: Array, end_s: int, from_s: int, scales_s: tuple[int, ...], used: Array
    ) -> Array:
        """Take in a step, and give the exponents by (band, channel).

        `used` is 1 for each band's scales, of which half must have a clean box.
        """
        (bands, channels, length) = envelopes.shape
        step_s = clean.shape[1]
        reach_s = max(scales_s)
        if self.sums is None or self.clean is None:
            self.sums = np.zeros((4, bands, channels, reach_s))
            self.clean = np.zeros((channels, reach_s), bool)
        sums = np.empty((4, bands, channels, reach_s + step_s))
        clean = np.concatenate((self.clean, clean), 1)
        sums[..., :reach_s] = self.sums
        _sum_seconds(envelopes, length // step_s, reach_s, sums)
        self.sums = sums[..., -reach_s:]
        self.clean = clean[:, -reach_s:]
        numbers, starts, lengths = _new_boxes(scales_s, end_s % math.lcm(*scales_s), step_s)
        _box_residuals(
            sums, clean, starts, lengths, length // step_s, residuals := np.empty((bands, channels, len(starts)))
        )
        totals, counts = self.boxes.advance(from_s, end_s + starts, residuals, numbers, len(scales_s))
        used = used.repeat(channels, 0)
        squares = totals * used / np.maximum(counts, 1)
        least = np.maximum(2, used.sum(1) / 2)
        return log_slopes(np.array(scales_s, float), squares, least).reshape(bands, channels) / 2
