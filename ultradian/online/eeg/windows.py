"""Cuts EEG into windows on the grid, band-passes them and judges them. All EEG measures start here."""

from collections.abc import Iterator, Sequence
from typing import Annotated

import msgspec
import numpy as np
from pydantic import Field

from ultradian.online.dsp.bandpass import Bandpass
from ultradian.online.dsp.sample_buffer import SampleBuffer
from ultradian.online.eeg.quality import OK, LeadHistory, LeadJudge, QualitySettings, summarise
from ultradian.online.estimator import Estimator
from ultradian.stream.codec import Array
from ultradian.stream.events import EegBlock, first_sample_at
from ultradian.stream.packets import Layout
from ultradian.stream.settings import Duration, Frozen, Range
from ultradian.updates import Quality

_BATCH_WINDOWS = 64
_BATCH_VALUES = 1 << 19


class WindowSettings(Frozen):
    length_s: Annotated[Duration, Field(ge=2, le=10)] = 4.0
    band_hz: Range = (0.25, 25.0)
    filter_order: Annotated[int, Field(ge=1, le=8)] = 2


class Windows(msgspec.Struct, frozen=True, eq=False):
    """Consecutive windows. `raw` holds every sample from number `first_sample` on, with the EMG if any.

    `clean` is (EEG channel, window) and `lead` is the filtered lead channel as (window, sample). `raw` and
    `lead` are None when no sample arrived. Only a session's last piece can be `partial`.
    """

    origin_s: float
    layout: Layout
    length_s: float
    first: int
    clean: Array
    first_sample: int
    raw: Array | None
    lead: Array | None
    lead_conditions: Sequence[str] = ()
    partial: bool = False

    @property
    def stop(self) -> int:
        return self.first + self.clean.shape[1]

    def end_s(self, offset: int) -> float:
        return self.origin_s + (self.first + offset + 1) * self.length_s

    def of_lead(self) -> Iterator[tuple[float, Array | None]]:
        """For each whole window, its end in session time and a copy of the lead channel's unfiltered samples.

        The samples are None for a window that is not clean. A partial piece gives nothing.
        """
        if self.partial:
            return
        rate_hz = self.layout.rate_hz
        window_samples = int(self.length_s * rate_hz + 1e-4)
        for offset, clean in enumerate(self.clean[0]):
            if not clean or self.raw is None:
                yield self.end_s(offset), None
                continue
            start = first_sample_at((self.first + offset) * self.length_s, rate_hz) - self.first_sample
            yield self.end_s(offset), self.raw[0, start : start + window_samples].copy()


class WindowState(msgspec.Struct):
    origin_s: float = 0.0
    layout: Layout | None = None
    next: int = 0
    buffer: SampleBuffer = msgspec.field(default_factory=SampleBuffer, name="tape")
    bandpass: Bandpass | None = None
    leads: list[LeadHistory] = []


class WindowCutter(Estimator[WindowState]):
    reads = (EegBlock,)
    signals = ("eeg",)

    def __init__(self, settings: WindowSettings, quality: QualitySettings, keep_artefacts: bool) -> None:
        self._settings = settings
        self._quality = quality
        self._keep_artefacts = keep_artefacts
        self._judges: list[LeadJudge] = []
        self.state = WindowState()

    def update(self, block: EegBlock) -> Iterator[Windows | Quality]:
        state = self.state
        length_s = self._settings.length_s
        if block.layout != state.layout:
            if state.layout:
                yield from self._cut(int(block.first / block.layout.rate_hz / length_s))
            yield from self._restart(block)
        state.buffer.write(block.first, block.values)
        if (stop := int((block.stop + 1e-4) / block.layout.rate_hz / length_s)) > state.next:
            yield from self._cut(stop)

    def finish(self) -> Iterator[Windows]:
        """Hand on the samples after the last whole window, which are as good as that window was."""
        state = self.state
        if state.layout and state.buffer.pieces:
            start = self._edge(state.next)
            raw = state.buffer.read(start, state.buffer.stop)
            good = np.array([lead.condition == OK for lead in state.leads])
            clean = (good & np.isfinite(raw[: len(good)]).all(1))[:, None]
            length_s = self._settings.length_s
            yield Windows(state.origin_s, state.layout, length_s, state.next, clean, start, raw, None, partial=True)

    def _restart(self, block: EegBlock) -> Iterator[Quality]:
        state = self.state
        settings = self._settings
        layout = block.layout
        state.origin_s = block.origin_s
        state.layout = layout
        state.buffer = SampleBuffer(len(layout.channels))
        state.bandpass = Bandpass(settings.filter_order, settings.band_hz, layout.rate_hz)
        state.leads = [LeadHistory() for _ in range(len(layout.channels) - layout.has_emg)]
        if None in layout.units[: len(state.leads)]:
            t = block.origin_s + state.next * settings.length_s
            message = "The unit is unknown, so powers are in the sender's own. Set eeg.unit for µV²."
            yield Quality(t=t, signal="eeg", condition="unknown_unit", start=t, message=message)

    def _edge(self, window: int) -> int:
        assert self.state.layout
        return first_sample_at(window * self._settings.length_s, self.state.layout.rate_hz)

    def _cut(self, stop: int) -> Iterator[Windows | Quality]:
        state = self.state
        if state.next >= stop:
            return
        batch = min(1 + _BATCH_VALUES // max(1, self._edge(1) * state.buffer.channels), _BATCH_WINDOWS)
        while state.next < stop:
            first = state.next
            state.next = min(stop, first + batch)
            yield from self._examine([self._edge(window) for window in range(first, state.next + 1)], first)
        state.buffer.forget(self._edge(stop))

    def _examine(self, edges: list[int], first: int) -> Iterator[Windows | Quality]:
        state = self.state
        length_s = self._settings.length_s
        assert state.layout
        assert state.bandpass
        raw = lead = None
        if state.buffer.has(edges[0], edges[-1]):
            raw = state.buffer.read(edges[0], edges[-1])
            conditions, lead = self._judge(raw[: len(state.leads)], np.array([edge - edges[0] for edge in edges]))
        else:
            state.bandpass.reset()
            conditions = [["missing"] * (len(edges) - 1) for _ in state.leads]
        clean = np.array([[condition == OK for condition in row] for row in conditions])
        windows = Windows(state.origin_s, state.layout, length_s, first, clean, edges[0], raw, lead, conditions[0])
        steady = all(row.count(lead.condition) == len(row) for lead, row in zip(state.leads, conditions, strict=True))
        for offset, column in () if steady else enumerate(zip(*conditions, strict=True)):
            for channel, history, condition in zip(state.layout.channels, state.leads, column, strict=False):
                if condition != history.condition:
                    history.condition = condition
                    t = windows.end_s(offset)
                    yield Quality(t=t, signal="eeg", channel=channel, condition=condition, start=t - length_s)
        yield windows

    def _judge(self, eeg: Array, edges: Array) -> tuple[list[list[str]], Array]:
        state = self.state
        assert state.layout
        assert state.bandpass
        length = int(self._settings.length_s * state.layout.rate_hz + 1e-4)
        filtered = state.bandpass.apply(eeg)
        rate_hz = state.layout.rate_hz
        starts = edges.tolist()
        channels = zip(
            self._current_judges(), eeg, summarise(eeg, filtered, edges, length), state.layout.units, strict=False
        )
        conditions = [
            [
                judge.judge(row[start : start + length], summary, rate_hz, unit is not None)
                for start, summary in zip(starts, summaries, strict=False)
            ]
            for judge, row, summaries, unit in channels
        ]
        if starts[-1] == length * (len(starts) - 1):
            return conditions, filtered[0].reshape(-1, length)
        return conditions, filtered[0, edges[:-1, None] + np.arange(length)]

    def _current_judges(self) -> list[LeadJudge]:
        leads = self.state.leads
        if not self._judges or self._judges[0].history is not leads[0]:  # after a restart or a restore
            length_s = self._settings.length_s
            self._judges = [LeadJudge(self._quality, lead, length_s, self._keep_artefacts) for lead in leads]
        return self._judges
