"""Detrended fluctuation analysis (DFA) of envelopes, one box at a time (Croce et al. 2018).

The profile is the cumulative sum of an envelope. F(s)² is the mean squared residual of a line fitted to the profile in
each box of s seconds, and the exponent is the slope of log F on log s.

The line absorbs whatever came before a box, so a box's residual is computed once, when it ends. It follows from four
sums for each of its seconds. So no envelope is kept, and rounding does not grow over weeks.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import msgspec
import numpy as np

from ultradian.online.dsp.compiled import kernel
from ultradian.online.dsp.slopes import log_slopes
from ultradian.online.fractal.trailing import Trailing
from ultradian.stream.codec import Array

# The four sums of a second, where y is the profile counted from the second's start and x is the sample's number in it.
_LAST_Y = 0
_SUM_Y = 1
_SUM_XY = 2
_SUM_YY = 3
_SUMS = 4


class RunningDfa(msgspec.Struct):
    """DFA of each band's and channel's envelope over the trailing window."""

    sums: Array | None = None  # of as many seconds as the longest box, as (sum, band, channel, second)
    clean: Array | None = None  # of the same seconds, as (channel, second)
    boxes: Trailing = msgspec.field(default_factory=Trailing)  # mean squared residuals, grouped by scale

    def advance(
        self, envelopes: Array, clean: Array, end_s: int, from_s: int, scales_s: tuple[int, ...], scales_used: Array
    ) -> Array:
        """Take in the block that ends at `end_s`, and give the exponents since `from_s`, as (band, channel).

        `envelopes` is (band, channel, sample) and `clean` is (channel, second). `scales_used` is (band, scale), with 1
        where a band uses a scale. An exponent is NaN unless half of its scales, and two at least, have a clean box.
        """
        bands, channels, samples = envelopes.shape
        block_s = clean.shape[1]
        rate_hz = samples // block_s
        sums, clean = self._add_seconds(envelopes, clean, rate_hz, history_s=max(scales_s))

        new = _boxes_ending_in_block(scales_s, end_s % math.lcm(*scales_s), block_s)
        residuals = np.empty((bands, channels, len(new.starts_s)))
        _box_residuals(sums, clean, new.starts_s, new.lengths_s, rate_hz, residuals)
        totals = self.boxes.advance(from_s, end_s + new.starts_s, residuals, new.scale_numbers, len(scales_s))

        used = scales_used.repeat(channels, axis=0)
        squared_fluctuations = totals.sums * used / np.maximum(totals.counts, 1)  # 0 leaves a scale out of the fit
        min_scales = np.maximum(2, used.sum(axis=1) / 2)
        slopes = log_slopes(np.array(scales_s, float), squared_fluctuations, min_scales)
        return slopes.reshape(bands, channels) / 2  # log F is half of log F²

    def _add_seconds(self, envelopes: Array, clean: Array, rate_hz: int, history_s: int) -> tuple[Array, Array]:
        """Give `sums` and `clean` with the block's seconds added, and remember the last `history_s` of them."""
        bands, channels, _ = envelopes.shape
        if self.sums is None or self.clean is None:
            self.sums = np.zeros((_SUMS, bands, channels, history_s))
            self.clean = np.zeros((channels, history_s), bool)
        all_clean = np.concatenate((self.clean, clean), axis=1)
        all_sums = np.empty((_SUMS, bands, channels, all_clean.shape[1]))
        all_sums[..., :history_s] = self.sums
        _sum_seconds(envelopes, rate_hz, history_s, all_sums)
        self.sums = all_sums[..., -history_s:]
        self.clean = all_clean[:, -history_s:]
        return all_sums, all_clean


class _Boxes(NamedTuple):
    """Three arrays, with one entry for each box."""

    scale_numbers: Array
    starts_s: Array  # counted from the end of the block, so below 0
    lengths_s: Array


@lru_cache(maxsize=1024)
def _boxes_ending_in_block(scales_s: tuple[int, ...], block_end_s: int, block_s: int) -> _Boxes:
    """A scale's boxes end at its multiples, so `block_end_s` may be given modulo a common multiple of the scales."""
    scale_numbers = []
    starts_s = []
    lengths_s = []
    for number, scale_s in enumerate(scales_s):
        last_end_s = -(block_end_s % scale_s)
        for end_s in range(last_end_s, -block_s, -scale_s):
            scale_numbers.append(number)
            starts_s.append(end_s - scale_s)
            lengths_s.append(scale_s)
    return _Boxes(np.array(scale_numbers, np.int64), np.array(starts_s, np.int64), np.array(lengths_s, np.int64))


@kernel
def _sum_seconds(envelopes: Array, rate_hz: int, first: int, sums: Array) -> None:
    """Write the four sums of each second of the envelopes into `sums`, from its second number `first` on."""
    for band in range(envelopes.shape[0]):
        for channel in range(envelopes.shape[1]):
            for second in range(envelopes.shape[2] // rate_hz):
                envelope = envelopes[band, channel, second * rate_hz :]
                y = 0.0
                sum_y = 0.0
                sum_xy = 0.0
                sum_yy = 0.0
                for x in range(rate_hz):
                    y += envelope[x]
                    sum_y += y
                    sum_xy += x * y
                    sum_yy += y * y
                sums[_LAST_Y, band, channel, first + second] = y
                sums[_SUM_Y, band, channel, first + second] = sum_y
                sums[_SUM_XY, band, channel, first + second] = sum_xy
                sums[_SUM_YY, band, channel, first + second] = sum_yy


@kernel
def _box_residuals(sums: Array, clean: Array, starts_s: Array, lengths_s: Array, rate_hz: int, out: Array) -> None:
    """The mean squared residual of a line through each box's profile, or NaN if one of its seconds is not clean.

    Here x and y count from the start of the box. So each second's sums are moved along by the samples before it, and
    raised by the `height` that the profile has reached.
    """
    sum_x_in_second = rate_hz * (rate_hz - 1) / 2
    for band in range(out.shape[0]):
        for channel in range(out.shape[1]):
            for box in range(len(starts_s)):
                height = 0.0
                sum_y = 0.0
                sum_xy = 0.0
                sum_yy = 0.0
                for elapsed_s in range(lengths_s[box]):
                    second = clean.shape[1] + starts_s[box] + elapsed_s
                    own_y = sums[_SUM_Y, band, channel, second] if clean[channel, second] else np.nan
                    own_xy = sums[_SUM_XY, band, channel, second]
                    own_yy = sums[_SUM_YY, band, channel, second]
                    raised_y = own_y + rate_hz * height
                    sum_y += raised_y
                    sum_xy += own_xy + height * sum_x_in_second + elapsed_s * rate_hz * raised_y
                    sum_yy += own_yy + height * (own_y + raised_y)
                    height += sums[_LAST_Y, band, channel, second]
                n = float(lengths_s[box] * rate_hz)
                centred_xx = n * (n * n - 1) / 12
                centred_xy = sum_xy - sum_y * (n - 1) / 2
                centred_yy = sum_yy - sum_y * sum_y / n
                out[band, channel, box] = (centred_yy - centred_xy * centred_xy / centred_xx) / n
