"""Cuts EEG into windows on the grid, band-passes them and judges them. All EEG measures start here."""

from collections.abc import Iterator, Sequence
from typing import Annotated

import msgspec
import numpy as np
from pydantic import Field

from ultradian.online.dsp.bandpass import Bandpass
from ultradian.online.dsp.sample_buffer import SampleBuffer
from ultradian.online.eeg.quality import OK, ChannelHistory, ChannelJudge, QualitySettings
from ultradian.online.eeg.summary import summarise
from ultradian.online.estimator import PAUSE, Estimator
from ultradian.stream.codec import Array
from ultradian.stream.events import EegBlock, first_sample_at
from ultradian.stream.packets import Layout
from ultradian.stream.settings import Duration, Frozen, Range
from ultradian.updates import Quality

# A long packet or gap is handed on in batches of about this size at most, which bounds the memory in use.
_BATCH_WINDOWS = 64
_BATCH_VALUES = 2**19

_ROUNDING_SAMPLES = 1e-4  # keeps a count that should be whole from being rounded down


class WindowSettings(Frozen):
    """The windows in which EEG is judged and measured."""

    length_s: Annotated[Duration, Field(ge=2, le=10)] = Field(
        default=4.0, description="The length of a window, in seconds. Windows do not overlap."
    )
    band_hz: Range = Field(
        default=(0.25, 25.0),
        description="The pass band, in Hz, of the causal filter that comes before the ratio and the artefact check.",
    )
    filter_order: Annotated[int, Field(ge=1, le=8)] = Field(
        default=2, description="The order of that band-pass, which is a Butterworth filter."
    )


class Windows(msgspec.Struct, frozen=True, eq=False):
    """One or more consecutive windows of EEG, each judged clean or not. This is what an EEG measure reads.

    Windows last `length_s`, do not overlap, and are numbered from the session's first EEG sample. Each comes once
    and in order. A gap does not shift them: its windows come too, and are not clean. How many come together depends
    on the size of the sender's packets, so a measure's results must not.

    Most measures need only `of_lead`. The lead is the first EEG channel. The arrays are shared by all measures, so
    copy one before you change it.

    Attributes
    ----------
    origin_s : float
        The time at which window 0 begins, in seconds from the session's start.
    layout : Layout
        The signal's `rate_hz`, and the labels (`channels`) and `units` of the rows of `raw`. A unit is "uV", or
        None if it is unknown and the values are as they were sent. The layout can change within a session.
    length_s : float
        The length of a window, in seconds.
    first : int
        The number of the first of these windows.
    clean : ndarray of bool, shape (EEG channels, windows)
        Whether each window is fit to measure: complete, and not flat, railed, swamped by mains or an artefact.
        With the setting `keep_artefacts`, artefacts count as clean. An EOG or EMG has no row here.
    first_sample : int
        The number of the first sample of `raw`. Sample `n` lies at `origin_s + n / layout.rate_hz`.
    raw : ndarray of shape (channels, samples), or None
        The unfiltered samples of all these windows, clean or not, with NaN for a missing one. The first
        `layout.eeg_count` rows are EEG. Any EOG follows them, and any EMG is last. It is None if no sample arrived.
    lead : ndarray of shape (windows, samples in a window), or None
        The lead after the causal band-pass of the setting `windows.band_hz`, clean or not. It is None if no
        sample arrived, and in a partial piece.
    lead_conditions : sequence of str
        The lead's condition in each window: "ok", "missing", "flat", "railed", "mains" or "artefact". It is empty
        in a partial piece.
    partial : bool
        True only for the samples left over after a session's last whole window. `clean` then has one column.

    Examples
    --------
    Two windows at 100 Hz, of which the second has a missing sample:

    >>> raw = np.tile([10.0, -10.0], (1, 400))
    >>> raw[0, 500] = np.nan
    >>> windows = Windows(
    ...     origin_s=0.0,
    ...     layout=Layout(rate_hz=100.0, channels=("Fpz-Cz",), units=("uV",)),
    ...     length_s=4.0,
    ...     first=0,
    ...     clean=np.array([[True, False]]),
    ...     first_sample=0,
    ...     raw=raw,
    ...     lead=None,
    ... )
    >>> for end_s, samples in windows.of_lead():
    ...     print(end_s, None if samples is None else samples.std())
    4.0 10.0
    8.0 None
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
        """The number of the window after the last of these."""
        return self.first + self.clean.shape[1]

    def end_s(self, offset: int) -> float:
        """When one of these windows ends, in seconds from the session's start. The first has the `offset` 0."""
        return self.origin_s + (self.first + offset + 1) * self.length_s

    def of_lead(self) -> Iterator[tuple[float, Array | None]]:
        """Go through the lead channel's whole windows. A partial piece has none.

        Yields
        ------
        end_s : float
            When the window ends, in seconds from the session's start.
        samples : ndarray or None
            A copy of its unfiltered samples, or None if it is not clean. At one rate all windows have the same
            number: `length_s * layout.rate_hz`, rounded down.
        """
        if self.partial:
            return
        rate_hz = self.layout.rate_hz
        length = _samples_in_window(self.length_s, rate_hz)
        for offset, clean in enumerate(self.clean[0]):
            samples = None
            if clean and self.raw is not None:
                start = first_sample_at((self.first + offset) * self.length_s, rate_hz) - self.first_sample
                samples = self.raw[0, start : start + length].copy()
            yield self.end_s(offset), samples


class WindowState(msgspec.Struct):
    """The samples that do not yet fill a window, and what the filter and the judges remember."""

    origin_s: float = 0.0
    layout: Layout | None = None
    next_window: int = msgspec.field(default=0, name="next")
    buffer: SampleBuffer = msgspec.field(default_factory=SampleBuffer, name="tape")
    bandpass: Bandpass | None = None
    histories: list[ChannelHistory] = msgspec.field(default_factory=list, name="leads")  # one for each EEG channel


class WindowCutter(Estimator[WindowState]):
    """Makes `Windows` as soon as their last sample is in, and a `Quality` whenever a channel's condition changes."""

    reads = (EegBlock,)
    signals = ("eeg",)

    def __init__(self, settings: WindowSettings, quality: QualitySettings, keep_artefacts: bool) -> None:
        self._settings = settings
        self._quality = quality
        self._keep_artefacts = keep_artefacts
        self._judges: list[ChannelJudge] = []
        self.state = WindowState()

    def update(self, block: EegBlock) -> Iterator[Windows | Quality | None]:
        state = self.state
        length_s = self._settings.length_s
        rate_hz = block.layout.rate_hz
        if block.layout != state.layout:
            if state.layout:  # windows that ended before this block still have the old layout
                yield from self._cut_until(int(block.first / rate_hz / length_s))
            yield from self._restart(block)
        state.buffer.write(block.first, block.values)
        whole_windows = int((block.stop + _ROUNDING_SAMPLES) / rate_hz / length_s)
        if whole_windows > state.next_window:
            yield PAUSE
            yield from self._cut_until(whole_windows)

    def finish(self) -> Iterator[Windows]:
        """Hand on the samples after the last whole window. They are clean if it was, and none of them is missing."""
        state = self.state
        if not state.layout or not state.buffer.pieces:
            return
        first_sample = self._first_sample_of(state.next_window)
        raw = state.buffer.read(first_sample, state.buffer.stop)
        was_clean = np.array([history.condition == OK for history in state.histories])
        complete = np.isfinite(raw[: len(state.histories)]).all(axis=1)
        yield Windows(
            origin_s=state.origin_s,
            layout=state.layout,
            length_s=self._settings.length_s,
            first=state.next_window,
            clean=(was_clean & complete)[:, None],
            first_sample=first_sample,
            raw=raw,
            lead=None,
            partial=True,
        )

    def _restart(self, block: EegBlock) -> Iterator[Quality]:
        """Begin afresh with the block's rate and channels. The windows' numbers go on."""
        state = self.state
        settings = self._settings
        layout = block.layout
        eeg_channels = layout.eeg_count
        state.origin_s = block.origin_s
        state.layout = layout
        state.buffer = SampleBuffer(len(layout.channels))
        state.bandpass = Bandpass(settings.filter_order, settings.band_hz, layout.rate_hz)
        state.histories = [ChannelHistory() for _ in range(eeg_channels)]
        if None in layout.units[:eeg_channels]:
            t = block.origin_s + state.next_window * settings.length_s
            message = (
                "The unit is unknown, so powers are in the sender's own, and a person is staged less well, "
                "without YASA's classifier. Set eeg.unit, or for a file give --unit."
            )
            yield Quality(t=t, signal="eeg", condition="unknown_unit", start=t, message=message)

    def _first_sample_of(self, window: int) -> int:
        assert self.state.layout
        return first_sample_at(window * self._settings.length_s, self.state.layout.rate_hz)

    def _cut_until(self, stop: int) -> Iterator[Windows | Quality]:
        """Hand on every window before number `stop`."""
        state = self.state
        if state.next_window >= stop:
            return
        values_in_window = max(1, self._first_sample_of(1) * state.buffer.channels)
        batch_windows = min(1 + _BATCH_VALUES // values_in_window, _BATCH_WINDOWS)
        while state.next_window < stop:
            first = state.next_window
            state.next_window = min(stop, first + batch_windows)
            yield from self._cut_batch(first, state.next_window)
        state.buffer.forget(self._first_sample_of(stop))

    def _cut_batch(self, first: int, stop: int) -> Iterator[Windows | Quality]:
        """Hand on these windows together, after any changes of condition among them."""
        state = self.state
        assert state.layout
        assert state.bandpass
        edges = [self._first_sample_of(window) for window in range(first, stop + 1)]
        if state.buffer.has(edges[0], edges[-1]):
            raw = state.buffer.read(edges[0], edges[-1])
            eeg = raw[: len(state.histories)]
            filtered = state.bandpass.apply(eeg)
            edges_in_raw = np.array([edge - edges[0] for edge in edges])
            length = _samples_in_window(self._settings.length_s, state.layout.rate_hz)
            conditions = self._judge(eeg, filtered, edges_in_raw, length)
            lead = _one_row_a_window(filtered[0], edges_in_raw, length)
        else:
            state.bandpass.reset()
            raw = None
            lead = None
            conditions = [["missing"] * (stop - first) for _ in state.histories]
        windows = Windows(
            origin_s=state.origin_s,
            layout=state.layout,
            length_s=self._settings.length_s,
            first=first,
            clean=np.array([[condition == OK for condition in channel] for channel in conditions]),
            first_sample=edges[0],
            raw=raw,
            lead=lead,
            lead_conditions=conditions[0],
        )
        if self._any_change(conditions):
            yield from self._announce_changes(windows, conditions)
        yield windows

    def _judge(self, eeg: Array, filtered: Array, edges: Array, length: int) -> list[list[str]]:
        """The conditions, by channel and then by window."""
        layout = self.state.layout
        assert layout
        starts = edges.tolist()
        summaries = summarise(eeg, filtered, edges, length)
        conditions = []
        for channel, judge in enumerate(self._current_judges()):
            samples = eeg[channel]
            in_microvolts = layout.units[channel] is not None
            of_channel = []
            for window, summary in enumerate(summaries[channel]):
                start = starts[window]
                of_channel.append(judge.judge(samples[start : start + length], summary, layout.rate_hz, in_microvolts))
            conditions.append(of_channel)
        return conditions

    def _current_judges(self) -> list[ChannelJudge]:
        """One for each EEG channel, made anew if a restart or a restore has replaced the histories."""
        histories = self.state.histories
        if not self._judges or self._judges[0].history is not histories[0]:
            length_s = self._settings.length_s
            self._judges = [
                ChannelJudge(self._quality, history, length_s, self._keep_artefacts) for history in histories
            ]
        return self._judges

    def _any_change(self, conditions: list[list[str]]) -> bool:
        for history, of_channel in zip(self.state.histories, conditions, strict=True):
            if of_channel.count(history.condition) < len(of_channel):
                return True
        return False

    def _announce_changes(self, windows: Windows, conditions: list[list[str]]) -> Iterator[Quality]:
        """Note each change of a channel's condition in its history, and tell of it, in the order of time."""
        for offset in range(windows.stop - windows.first):
            for channel, history in enumerate(self.state.histories):
                condition = conditions[channel][offset]
                if condition == history.condition:
                    continue
                history.condition = condition
                label = windows.layout.channels[channel]
                end_s = windows.end_s(offset)
                yield Quality(t=end_s, signal="eeg", channel=label, condition=condition, start=end_s - windows.length_s)


def _samples_in_window(length_s: float, rate_hz: float) -> int:
    return int(length_s * rate_hz + _ROUNDING_SAMPLES)


def _one_row_a_window(samples: Array, edges: Array, length: int) -> Array:
    """The first `length` samples of each window. At a rate such as 199.97 Hz some windows span one more."""
    if len(samples) == length * (len(edges) - 1):
        return samples.reshape(-1, length)
    return samples[edges[:-1, None] + np.arange(length)]
