"""What the stamps say a signal's rate is: to estimate one that is not given, and to catch one that is wrong."""

import math
import statistics
from collections.abc import Sequence

import msgspec
import numpy as np

from ultradian.stream.packets import Samples

ESTIMATE_S = 8.0  # of packets, from which a rate that is not given is estimated
_HOLE_FACTOR = 1.5  # a step between stamps holds a hole if it is this many times the usual one...
_HOLE_MARGIN_S = 0.3  # ...and this much more
_NEAR_WHOLE = 0.005  # an estimate within this share of a whole number of Hz is that number

_SPAN_S = 0.9
_LARGE_ERROR = 0.2  # as shares of the stated rate
_SMALL_ERROR = 0.01
# How many spans must agree on an error. Too few samples may be lost packets, so they take longer to believe.
_SPANS_IF_FAR_TOO_MANY = 2
_SPANS_IF_FAR_TOO_FEW = 5
_SPANS = 9
_SPANS_TO_RECOVER = 3
# A span starts afresh if the stamps go back, or stand still, for this long.
_LONGEST_STEP_BACK_S = 10
_LONGEST_STANDSTILL_S = 60


def estimate_rate(packets: Sequence[Samples]) -> float | None:
    """The slope of samples against stamps, for packets in order. One that ends before a hole is left out."""
    steps_s = np.diff([packet.t for packet in packets])
    sizes = np.array([len(packet.values) for packet in packets[:-1]])
    if len(steps_s) < 1 or steps_s.sum() <= 0:
        return None
    is_usual = steps_s <= _HOLE_FACTOR * sizes * np.median(steps_s / sizes) + _HOLE_MARGIN_S
    if steps_s[is_usual].sum() <= 0:
        return None
    elapsed_s = np.cumsum(np.r_[0, steps_s[is_usual]])
    samples = np.cumsum(np.r_[0, sizes[is_usual]])
    rate_hz = float(np.polyfit(elapsed_s, samples, 1)[0])
    if abs(round(rate_hz) - rate_hz) < _NEAR_WHOLE * rate_hz:
        return float(round(rate_hz))
    return round(rate_hz, 2)


class RateCheck(msgspec.Struct):
    """Compares samples sent with time passed, over spans of about a second. Lost packets upset some spans, not all."""

    anchor: float | None = None  # the stamp at which the present span began
    sent_s: float = 0.0  # the samples since then, in seconds at the stated rate
    ratios: list[float] = []  # true rate over stated rate, for each of the latest spans
    wrong_by: float | None = None  # that ratio, while the stated rate is known to be wrong

    @property
    def in_doubt(self) -> bool:
        """Too many samples came in the last span, so none should be used before the next has been seen."""
        return bool(self.ratios) and self.ratios[-1] > 1 + 2 * _LARGE_ERROR

    def add(self, packet: Samples) -> None:
        duration_s = packet.duration_s
        elapsed_s = -math.inf if self.anchor is None else packet.t - self.anchor
        if elapsed_s >= _SPAN_S:
            self.ratios = [*self.ratios[1 - _SPANS :], self.sent_s / elapsed_s]
            self._judge()
        if not -_LONGEST_STEP_BACK_S < elapsed_s < _SPAN_S or self.sent_s > _LONGEST_STANDSTILL_S + duration_s:
            self.anchor = packet.t
            self.sent_s = 0.0
        self.sent_s += duration_s

    def _judge(self) -> None:
        """Set or clear `wrong_by`, now that another span has ended."""
        if self.wrong_by is not None:
            error = abs(statistics.median(self.ratios[-_SPANS_TO_RECOVER:]) - 1)
            if error < abs(self.wrong_by - 1) / 4:
                self.wrong_by = None
                self.ratios = []
            return
        last = self.ratios[-1]
        if abs(last - 1) < _SMALL_ERROR / 2:
            return  # spans that agree on a wrong rate would all lie further out
        spans = _spans_needed(last)
        recent = self.ratios[-spans:]
        median = statistics.median(recent)
        error = abs(median - 1)
        spans_agree = max(recent) - min(recent) < error / 3
        if len(recent) == spans and error > _SMALL_ERROR and spans_agree:
            self.wrong_by = median


def _spans_needed(ratio: float) -> int:
    if ratio > 1 + _LARGE_ERROR:
        return _SPANS_IF_FAR_TOO_MANY
    if ratio < 1 - _LARGE_ERROR:
        return _SPANS_IF_FAR_TOO_FEW
    return _SPANS
