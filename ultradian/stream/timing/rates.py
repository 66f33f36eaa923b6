"""What the stamps say a signal's rate is: to estimate one that is not given, and to catch one that is wrong."""

import statistics
from collections.abc import Sequence

import msgspec
import numpy as np

from ultradian.stream.packets import Samples

ESTIMATE_S = 8.0
_SPAN_S = 0.9
_LARGE = 0.2
_SMALL = 0.01
_SPANS = 9


def estimate_rate(packets: Sequence[Samples]) -> float | None:
    """From packets in order. One that ends before a hole is left out."""
    stamps = np.array([p.t for p in packets])
    sizes = np.array([len(p.values) for p in packets[:-1]])
    steps = np.diff(stamps)
    if len(steps) < 1 or steps.sum() <= 0:
        return None
    usual = steps <= 1.5 * sizes * np.median(steps / sizes) + 0.3
    if steps[usual].sum() <= 0:
        return None
    rate_hz = float(np.polyfit(np.cumsum(np.r_[0, steps[usual]]), np.cumsum(np.r_[0, sizes[usual]]), 1)[0])
    return float(round(rate_hz)) if abs(round(rate_hz) - rate_hz) < 0.005 * rate_hz else round(rate_hz, 2)


class RateCheck(msgspec.Struct):
    """Compares samples sent with time passed, over spans of about a second. Lost packets upset some spans, not all."""

    anchor: float | None = None
    sent_s: float = 0.0
    ratios: list[float] = []
    wrong_by: float | None = None

    @property
    def in_doubt(self) -> bool:
        """Too many samples came in the last span, so none should be used before the next has been seen."""
        return bool(self.ratios) and self.ratios[-1] > 1 + 2 * _LARGE

    def add(self, packet: Samples) -> None:
        if self.anchor is not None and packet.t - self.anchor >= _SPAN_S:
            self.ratios = [*self.ratios[1 - _SPANS :], self.sent_s / (packet.t - self.anchor)]
            self._judge()
        if self.anchor is None or not -10 < packet.t - self.anchor < _SPAN_S or self.sent_s > 60 + packet.duration_s:
            self.anchor = packet.t
            self.sent_s = 0.0
        self.sent_s += packet.duration_s

    def _judge(self) -> None:
        if self.wrong_by is not None:
            if abs(statistics.median(self.ratios[-3:]) - 1) < abs(self.wrong_by - 1) / 4:
                self.wrong_by = None
                self.ratios = []
            return
        last = self.ratios[-1]
        if abs(last - 1) < _SMALL / 2:
            return  # spans that agree on a wrong rate would all lie further out
        spans = 2 if last > 1 + _LARGE else 5 if last < 1 - _LARGE else _SPANS
        recent = self.ratios[-spans:]
        middle = statistics.median(self.ratios[-spans:])
        if len(recent) == spans and abs(middle - 1) > _SMALL and max(recent) - min(recent) < abs(middle - 1) / 3:
            self.wrong_by = middle
