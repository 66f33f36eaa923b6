"""The few numbers by which most windows can be judged, found for many windows at once."""

import msgspec
import numpy as np

from ultradian.online.dsp.compiled import kernel
from ultradian.stream.codec import Array


class WindowSummary(msgspec.Struct, frozen=True, gc=False):
    """One channel in one window."""

    raw_mean: float
    raw_variance: float
    repeats: float  # how many raw samples equal the one before
    filtered_rms: float  # NaN if a sample is missing
    filtered_peak: float


_FIELDS = len(WindowSummary.__struct_fields__)


def summarise(raw: Array, filtered: Array, edges: Array, length: int) -> list[list[WindowSummary]]:
    """By channel and then by window. Each window is the `length` samples from one of the `edges` but the last."""
    table = np.empty((len(raw), len(edges) - 1, _FIELDS))
    _summarise(raw, filtered, edges, length, table)
    return [[WindowSummary(*row) for row in channel] for channel in table.tolist()]


@kernel
def _summarise(raw: Array, filtered: Array, edges: Array, length: int, out: Array) -> None:
    """Fill `out`, which is (channel, window, field of `WindowSummary`). Separate loops suit vector instructions."""
    for channel in range(len(raw)):
        for window in range(len(edges) - 1):
            raw_window = raw[channel, edges[window] :]
            filtered_window = filtered[channel, edges[window] :]

            total = 0.0
            squares = 0.0
            for i in range(length):
                total += raw_window[i]
                squares += filtered_window[i] * filtered_window[i]
            mean = total / length
            rms = np.sqrt(squares / length)
            # At some rates a window spans one sample more than `length`, which counts only if it is missing.
            if np.isnan(raw[channel, edges[window + 1] - 1]):
                rms = np.nan

            squared_deviations = 0.0
            for i in range(length):
                squared_deviations += (raw_window[i] - mean) ** 2

            peak = 0.0
            for i in range(length):
                size = abs(filtered_window[i])
                peak = size if size > peak else peak

            repeats = 0.0
            for i in range(length - 1):
                repeats += 1.0 if raw_window[i + 1] == raw_window[i] else 0.0

            summary = out[channel, window]
            summary[0] = mean
            summary[1] = squared_deviations / length
            summary[2] = repeats
            summary[3] = rms
            summary[4] = peak
