"""Activity counts: passed on as given, or computed from raw acceleration."""

from collections.abc import Iterator
from typing import Annotated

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


class CountSettings(Frozen):
    band_hz: Range = (0.3, 1.6)
    filter_order: Annotated[int, Field(ge=1, le=8)] = 2
    dead_band_g: Annotated[float, Field(ge=0)] = 0.068
    counts_per_g_s: Positive = 450.0
    epoch_s: Annotated[Duration, Field(ge=1, le=600)] = 60.0


class GivenCounts(Estimator[NoState]):
    reads = (CountEpoch,)

    def __init__(self, count_scale: float) -> None:
        self._count_scale = count_scale
        self.state = NoState()

    def update(self, epoch: CountEpoch) -> Iterator[Activity]:
        counts = None if epoch.count is None else epoch.count * self._count_scale
        yield Activity(t=epoch.end_s, counts=counts, duration_s=epoch.duration_s, source="counts")


class AccelState(msgspec.Struct):
    layout: Layout | None = None
    next: int = 0
    buffer: SampleBuffer = msgspec.field(default_factory=SampleBuffer, name="tape")
    bandpass: Bandpass | None = None
    to_g: float | None = None


class AccelCounts(Estimator[AccelState]):
    """Integrates the length of the band-passed acceleration vector, outside a dead band."""

    reads = (AccelBlock,)

    def __init__(self, settings: CountSettings, count_scale: float) -> None:
        self._settings = settings
        self._count_scale = count_scale
        self.state = AccelState()

    def update(self, block: AccelBlock) -> Iterator[Activity | Quality]:
        settings = self._settings
        layout = block.layout
        if layout != self.state.layout:
            bandpass = Bandpass(settings.filter_order, settings.band_hz, layout.rate_hz)
            to_g = None if None in layout.units else 1.0
            self.state = AccelState(layout, self.state.next, SampleBuffer(3), bandpass, to_g)
            if to_g is None:
                t = block.origin_s + self.state.next * settings.epoch_s
                message = "The unit is unknown. There are no counts until gravity shows it or accel.unit is set."
                yield Quality(t=t, signal="accel", condition="unknown_unit", start=t, message=message)
        state = self.state
        assert state.bandpass
        state.buffer.write(block.first, block.values)
        start = stop = first_sample_at(state.next * settings.epoch_s, layout.rate_hz)
        while (stop := first_sample_at((state.next + 1) * settings.epoch_s, layout.rate_hz)) <= block.stop:
            state.next += 1
            t = block.origin_s + state.next * settings.epoch_s
            counts = None
            if state.buffer.has(start, stop):
                axes = state.buffer.read(start, stop)
                if state.to_g is None and (unit := unit_from_gravity(axes)):
                    state.to_g = unit_factor("accel", unit)
                    message = f"By gravity, the unit is {unit}."
                    yield Quality(t=t, signal="accel", condition="ok", start=t - settings.epoch_s, message=message)
                counts = self._count(state.bandpass.apply(axes))
            else:
                state.bandpass.reset()
            yield Activity(t=t, counts=counts, duration_s=settings.epoch_s, source="accel")
            start = stop
        if state.buffer.pieces[0][0] < start:
            state.buffer.forget(start)

    def _count(self, filtered: Array) -> float | None:
        settings = self._settings
        to_g = self.state.to_g
        if to_g is None:
            return None
        length_g = np.sqrt((filtered * filtered).sum(0)) * to_g
        mean_g = np.where(length_g < settings.dead_band_g, 0.0, length_g).mean()
        return known(mean_g * settings.epoch_s * settings.counts_per_g_s * self._count_scale)
