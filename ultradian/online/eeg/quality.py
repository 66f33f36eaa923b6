"""Judging a window of EEG: missing, flat, on the rail, swamped by mains, or an amplitude artefact."""

import math
from typing import Annotated

import msgspec
import numpy as np
from pydantic import Field
from river.stats import RollingQuantile

from ultradian.online.dsp.compiled import kernel
from ultradian.online.dsp.sample_buffer import runs
from ultradian.stream.codec import Array
from ultradian.stream.settings import Count, Duration, Frozen, Positive, Share

OK = "ok"
_MAINS_HZ = (50.0, 60.0)


class QualitySettings(Frozen):
    flat_s: Duration = 0.5
    flat_rms_uv: Annotated[float, Field(ge=0)] = 0.01
    rail_share: Share = 0.05
    mains_ratio: Positive = 10.0
    artefact_factor: Positive = 10.0
    scale_quantile: Share = 0.8
    scale_window_s: Annotated[Duration, Field(le=86400)] = 600.0
    scale_warm_up_windows: Count = 3


class LeadHistory(msgspec.Struct):
    """What is remembered of one channel."""

    rms: list[float] = []
    level: float | None = None  # mean of the last good window
    condition: str = OK


class LeadJudge:
    """Judges one channel's windows in turn. An artefact is a peak far above the channel's running scale.

    The scale is a high quantile of recent windows' RMS, so that deep sleep raises it within minutes and a
    few artefacts do not.
    """

    def __init__(self, settings: QualitySettings, history: LeadHistory, window_s: float, keep_artefacts: bool) -> None:
        self.history = history
        self._settings = settings
        self._keep_artefacts = keep_artefacts
        self._size = max(1, round(settings.scale_window_s / window_s))
        self._scale = RollingQuantile(settings.scale_quantile, self._size)
        for rms in history.rms:
            self._scale.update(rms)

    def judge(self, raw: Array, summary: list[float], rate_hz: float, in_microvolts: bool) -> str:
        settings = self._settings
        history = self.history
        level, variance, repeats, rms, peak = summary
        stuck = max(2, min(len(raw), round(settings.flat_s * rate_hz)))
        fault = OK
        if math.isnan(rms):
            return "missing"
        if rms <= settings.flat_rms_uv * in_microvolts:
            fault = "flat"
        elif repeats >= min(stuck - 1, settings.rail_share * len(raw)) or variance > 2 * rms**2:
            fault = _shape_fault(raw, rate_hz, stuck, settings)  # most windows show neither sign, and are spared this
        ready = len(history.rms) >= min(settings.scale_warm_up_windows, self._size)
        limit = settings.artefact_factor * (self._scale.get() or 0.0) if ready else np.inf
        if fault == "flat" and history.level is not None and abs(np.median(raw) - history.level) > limit:
            return "railed"  # stuck far from where the signal was
        if fault != OK:
            return fault
        self._scale.update(rms)
        history.rms.append(rms)
        del history.rms[: -self._size]
        if peak > limit and not self._keep_artefacts:
            return "artefact"
        history.level = level
        return OK


@kernel
def _summarise(raw: Array, filtered: Array, edges: Array, length: int, out: Array) -> None:
    for channel in range(len(raw)):
        for window in range(len(edges) - 1):
            x = raw[channel, edges[window] :]
            y = filtered[channel, edges[window] :]
            total = spread = squares = peak = repeats = 0.0
            for i in range(length):
                total += x[i]
                squares += y[i] * y[i]
            for i in range(length):
                spread += (x[i] - total / length) ** 2
            for i in range(length):
                peak = abs(y[i]) if abs(y[i]) > peak else peak
            for i in range(length - 1):
                repeats += 1.0 if x[i + 1] == x[i] else 0.0
            # At some rates a window holds one sample more, which counts only if it is missing.
            rms = np.nan if np.isnan(raw[channel, edges[window + 1] - 1]) else np.sqrt(squares / length)
            row = out[channel, window]
            row[0] = total / length
            row[1] = spread / length
            row[2] = repeats
            row[3] = rms
            row[4] = peak


def summarise(raw: Array, filtered: Array, edges: Array, length: int) -> list[list[list[float]]]:
    """By channel and window: the raw mean, variance and number of repeated samples, and the filtered RMS and peak."""
    _summarise(raw, filtered, edges, length, out := np.empty((len(raw), len(edges) - 1, 5)))
    return out.tolist()


def _shape_fault(x: Array, rate_hz: float, stuck: int, settings: QualitySettings) -> str:
    same = x[1:] == x[:-1]
    if same.all():
        return "flat"
    held = same[1:] & same[:-1]
    extreme = (x[2:] == x.max()) | (x[2:] == x.min())
    if (held & extreme).sum() >= settings.rail_share * len(x):
        return "railed"
    if any(stop - start + 1 >= stuck for start, stop in runs(same)):
        return "flat"
    power = np.abs(np.fft.rfft((x - x.mean()) * np.hanning(len(x)))) ** 2
    hz = np.fft.rfftfreq(len(x), 1 / rate_hz)
    hum = np.zeros(len(hz), bool)
    for mains_hz in _MAINS_HZ:
        alias_hz = abs(mains_hz - rate_hz * round(mains_hz / rate_hz))
        hum |= (np.abs(hz - alias_hz) <= 1.5) & (alias_hz > 30)
    return "mains" if power[hum].sum() > settings.mains_ratio * power[~hum & (hz >= 0.5)].sum() else OK
