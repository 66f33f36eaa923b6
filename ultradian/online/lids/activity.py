"""Activity counts: passed on as given, or computed from raw acceleration."""

from collections.abc import Iterator

import msgspec
import numpy as np
from pydantic import Field

from ultradian.online.dsp.bandpass import Bandpass
from ultradian.online.dsp.sample_buffer import SampleBuffer
from ultradian.online.estimator import Estimator, NoState, known
from ultradian.stream.codec import Array
from ultradian.stream.events import AccelBlock, CountEpoch, first_sample_at
from ultradian.stream.packets import Layout
from ultradian.stream.settings import Duration, Frozen, Positive, Range
from ultradian.stream.units import unit_factor, unit_from_gravity
from ultradian.updates import Activity, Quality

_AXES = 3


class CountSettings(Frozen):
    """How raw acceleration becomes activity counts."""

    band_hz: Range = Field(default=(0.3, 1.6), description="The band of movement that is kept on each axis, in Hz.")
    filter_order: int = Field(default=2, ge=1, le=8, description="The order of the Butterworth band-pass filter.")
    dead_band_g: float = Field(
        default=0.068,
        ge=0,
        description="Filtered acceleration below this, in g, is ignored, so that a still wrist gives exactly 0 counts.",
    )
    counts_per_g_s: Positive = Field(
        default=450.0,
        description="The counts for 1 g that lasts 1 s. The default gives counts near an ActiGraph's.",
    )
    epoch_s: Duration = Field(default=60.0, ge=1, le=600, description="The time that one count covers, in seconds.")


class GivenCounts(Estimator[NoState]):
    """Passes on the counts that a device made itself, times `count_scale`."""

    reads = (CountEpoch,)

    def __init__(self, count_scale: float) -> None:
        self._count_scale = count_scale
        self.state = NoState()

    def update(self, epoch: CountEpoch) -> Iterator[Activity]:
        counts = None if epoch.count is None else epoch.count * self._count_scale
        yield Activity(t=epoch.end_s, counts=counts, duration_s=epoch.duration_s, source="counts")


class AccelState(msgspec.Struct):
    """The samples of the epoch in progress, and the filter's memory of those before."""

    layout: Layout | None = None
    epoch: int = msgspec.field(default=0, name="next")  # the number of the epoch in progress
    buffer: SampleBuffer = msgspec.field(default_factory=SampleBuffer, name="tape")
    bandpass: Bandpass | None = None
    to_g: float | None = None  # the factor from the samples' unit to g, once it is known


class AccelCounts(Estimator[AccelState]):
    """Integrates the length of the band-passed acceleration vector, outside a dead band."""

    reads = (AccelBlock,)

    def __init__(self, settings: CountSettings, count_scale: float) -> None:
        self._settings = settings
        self._count_scale = count_scale
        self.state = AccelState()

    def update(self, block: AccelBlock) -> Iterator[Activity | Quality]:
        if block.layout != self.state.layout:
            yield from self._start_layout(block)
        state = self.state
        epoch_s = self._settings.epoch_s
        rate_hz = block.layout.rate_hz
        state.buffer.write(block.first, block.values)
        start = first_sample_at(state.epoch * epoch_s, rate_hz)
        stop = first_sample_at((state.epoch + 1) * epoch_s, rate_hz)
        while stop <= block.stop:
            state.epoch += 1
            yield from self._close_epoch(start, stop, end_s=block.origin_s + state.epoch * epoch_s)
            start = stop
            stop = first_sample_at((state.epoch + 1) * epoch_s, rate_hz)
        oldest_sample, _ = state.buffer.pieces[0]
        if oldest_sample < start:
            state.buffer.forget(start)

    def _start_layout(self, block: AccelBlock) -> Iterator[Quality]:
        """Begin afresh at a new rate or unit. Samples whose unit is known have already been converted to g."""
        settings = self._settings
        layout = block.layout
        unit_is_known = None not in layout.units
        self.state = AccelState(
            layout=layout,
            epoch=self.state.epoch,
            buffer=SampleBuffer(_AXES),
            bandpass=Bandpass(settings.filter_order, settings.band_hz, layout.rate_hz),
            to_g=1.0 if unit_is_known else None,
        )
        if not unit_is_known:
            t = block.origin_s + self.state.epoch * settings.epoch_s
            message = "The unit is unknown. There are no counts until gravity shows it or accel.unit is set."
            yield Quality(t=t, signal="accel", condition="unknown_unit", start=t, message=message)

    def _close_epoch(self, start: int, stop: int, end_s: float) -> Iterator[Activity | Quality]:
        """Report the samples from `start` to `stop`. An epoch with a gap in it has no count."""
        state = self.state
        epoch_s = self._settings.epoch_s
        assert state.bandpass
        if state.buffer.has(start, stop):
            axes = state.buffer.read(start, stop)
            unit = unit_from_gravity(axes) if state.to_g is None else None
            if unit:
                state.to_g = unit_factor("accel", unit)
                message = f"By gravity, the unit is {unit}."
                yield Quality(t=end_s, signal="accel", condition="ok", start=end_s - epoch_s, message=message)
            counts = self._count(state.bandpass.apply(axes))
        else:
            state.bandpass.reset()
            counts = None
        yield Activity(t=end_s, counts=counts, duration_s=epoch_s, source="accel")

    def _count(self, filtered: Array) -> float | None:
        settings = self._settings
        to_g = self.state.to_g
        if to_g is None:
            return None
        length_g = np.sqrt((filtered * filtered).sum(axis=0)) * to_g
        mean_g = np.where(length_g < settings.dead_band_g, 0.0, length_g).mean()
        return known(mean_g * settings.epoch_s * settings.counts_per_g_s * self._count_scale)
