"""Judging a window of EEG. Its condition is `ok`, `missing`, `flat`, `railed`, `mains` or `artefact`."""

import math
from typing import Annotated

import msgspec
import numpy as np
from pydantic import Field
from river.stats import RollingQuantile

from ultradian.online.dsp.sample_buffer import runs
from ultradian.online.eeg.summary import WindowSummary
from ultradian.stream.codec import Array
from ultradian.stream.settings import Count, Duration, Frozen, Positive, Share

OK = "ok"

_MAINS_HZ = (50.0, 60.0)
_HUM_HALF_WIDTH_HZ = 1.5
_LOWEST_HUM_HZ = 30  # mains that a low sample rate folds to below this cannot be told from EEG
_LOWEST_EEG_HZ = 0.5


class QualitySettings(Frozen):
    """When a window of EEG is too poor to measure."""

    flat_s: Duration = Field(
        default=0.5, description="A window is flat if the signal holds one value for this many seconds."
    )
    flat_rms_uv: Annotated[float, Field(ge=0)] = Field(
        default=0.01, description="A window is flat if its band-passed RMS is no more than this, in µV."
    )
    rail_share: Share = Field(
        default=0.05,
        description="A window is railed (clipped) if this share of its samples stay at its highest or lowest value.",
    )
    mains_ratio: Positive = Field(
        default=10.0,
        description="A window is rejected if its power at 50 and 60 Hz is over this many times the rest of its power.",
    )
    artefact_factor: Positive = Field(
        default=10.0,
        description="A window is an artefact if its band-passed peak is over this many times the running scale.",
    )
    scale_quantile: Share = Field(
        default=0.8, description="A channel's running scale is this quantile of the RMS of its recent windows."
    )
    scale_window_s: Annotated[Duration, Field(le=86400)] = Field(
        default=600.0, description="How many seconds of recent windows the running scale is taken from."
    )
    scale_warm_up_windows: Count = Field(
        default=3, description="How many windows the running scale needs before any is called an artefact."
    )


class ChannelHistory(msgspec.Struct):
    """What is remembered of one channel."""

    rms: list[float] = []  # of the recent windows that make up the running scale
    level: float | None = None  # mean of the last clean window
    condition: str = OK  # of the last window


class ChannelJudge:
    """Judges one channel's windows in turn. An artefact is a peak far above the channel's running scale.

    The scale is a high quantile of recent windows' RMS, so that deep sleep raises it within minutes and a
    few artefacts do not. All that must be saved is in `history`.
    """

    def __init__(
        self, settings: QualitySettings, history: ChannelHistory, window_s: float, keep_artefacts: bool
    ) -> None:
        self.history = history
        self._settings = settings
        self._keep_artefacts = keep_artefacts
        self._scale_windows = max(1, round(settings.scale_window_s / window_s))
        self._warm_up_windows = min(settings.scale_warm_up_windows, self._scale_windows)
        self._scale = RollingQuantile(settings.scale_quantile, self._scale_windows)
        for rms in history.rms:
            self._scale.update(rms)

    def judge(self, raw: Array, summary: WindowSummary, rate_hz: float, in_microvolts: bool) -> str:
        """The condition of the next window, whose unfiltered samples are `raw`."""
        if math.isnan(summary.filtered_rms):
            return "missing"
        history = self.history
        limit = self._amplitude_limit()
        fault = self._recording_fault(raw, summary, rate_hz, in_microvolts)
        if fault == "flat" and history.level is not None and abs(np.median(raw) - history.level) > limit:
            return "railed"  # stuck far from where the signal was
        if fault != OK:
            return fault

        # Artefacts count towards the scale too, or it could never follow a lasting rise in amplitude.
        self._scale.update(summary.filtered_rms)
        history.rms.append(summary.filtered_rms)
        del history.rms[: -self._scale_windows]
        if summary.filtered_peak > limit and not self._keep_artefacts:
            return "artefact"
        history.level = summary.raw_mean
        return OK

    def _amplitude_limit(self) -> float:
        if len(self.history.rms) < self._warm_up_windows:
            return math.inf
        return self._settings.artefact_factor * (self._scale.get() or 0.0)

    def _recording_fault(self, raw: Array, summary: WindowSummary, rate_hz: float, in_microvolts: bool) -> str:
        """`flat`, `railed`, `mains` or `ok`: what the window shows by itself, without the channel's past."""
        settings = self._settings
        flat_rms = settings.flat_rms_uv if in_microvolts else 0.0
        if summary.filtered_rms <= flat_rms:
            return "flat"

        # Most windows show neither of these signs, and are spared a closer look.
        flat_samples = max(2, min(len(raw), round(settings.flat_s * rate_hz)))
        many_repeats = summary.repeats >= flat_samples - 1 or summary.repeats >= settings.rail_share * len(raw)
        mostly_outside_band = summary.raw_variance > 2 * summary.filtered_rms**2
        if not (many_repeats or mostly_outside_band):
            return OK

        repeated = raw[1:] == raw[:-1]
        if repeated.all():
            return "flat"
        if _samples_on_rail(raw, repeated) >= settings.rail_share * len(raw):
            return "railed"
        if any(stop - start + 1 >= flat_samples for start, stop in runs(repeated)):
            return "flat"
        if _swamped_by_mains(raw, rate_hz, settings.mains_ratio):
            return "mains"
        return OK


def _samples_on_rail(raw: Array, repeated: Array) -> int:
    """How many samples lie at the window's highest or lowest value, and equal the two before them."""
    held = repeated[1:] & repeated[:-1]
    extreme = (raw[2:] == raw.max()) | (raw[2:] == raw.min())
    return (held & extreme).sum()


def _swamped_by_mains(raw: Array, rate_hz: float, mains_ratio: float) -> bool:
    """Whether the power at the mains frequencies, or at their aliases, is over `mains_ratio` times the rest."""
    tapered = (raw - raw.mean()) * np.hanning(len(raw))
    power = np.abs(np.fft.rfft(tapered)) ** 2
    frequencies_hz = np.fft.rfftfreq(len(raw), 1 / rate_hz)
    is_hum = np.zeros(len(frequencies_hz), bool)
    for mains_hz in _MAINS_HZ:
        alias_hz = abs(mains_hz - rate_hz * round(mains_hz / rate_hz))
        if alias_hz > _LOWEST_HUM_HZ:
            is_hum |= np.abs(frequencies_hz - alias_hz) <= _HUM_HALF_WIDTH_HZ
    is_eeg = ~is_hum & (frequencies_hz >= _LOWEST_EEG_HZ)
    return power[is_hum].sum() > mains_ratio * power[is_eeg].sum()
