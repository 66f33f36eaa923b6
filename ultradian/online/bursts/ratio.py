"""The theta/delta ratio of each window (Lombardi et al. 2020)."""

import math
from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import Field

from ultradian.online.dsp.spectrum import low_powers
from ultradian.online.eeg.windows import Windows
from ultradian.online.estimator import Estimator, NoState
from ultradian.stream.settings import Duration, Frozen, Range
from ultradian.updates import Ratio


class RatioSettings(Frozen):
    segment_s: Annotated[Duration, Field(ge=0.5)] = 2.0
    delta_hz: Range = (0.5, 4.0)
    theta_hz: Range = (4.0, 8.0)
    threshold: Annotated[float, Field(ge=1)] = 1.0


class RatioEstimator(Estimator[NoState]):
    reads = (Windows,)

    def __init__(self, settings: RatioSettings) -> None:
        self._settings = settings
        # By nominal frequency, so that a rate of 199.97 Hz does not move the 4 Hz bin into delta.
        self._delta, self._theta = (
            slice(*(math.ceil(edge * settings.segment_s - 1e-9) for edge in band))
            for band in (settings.delta_hz, settings.theta_hz)
        )
        self.state = NoState()

    def update(self, windows: Windows) -> Iterator[Ratio]:
        if windows.partial:
            return
        clean = windows.clean[0].tolist()
        rate_hz = windows.layout.rate_hz
        unit = windows.layout.units[0]
        deltas = thetas = [0.0] * len(clean)
        if windows.lead is not None:
            segment = min(round(self._settings.segment_s * rate_hz), windows.lead.shape[1])
            bins = max(self._delta.stop, self._theta.stop)
            powers = low_powers(windows.lead, segment, bins).tolist()
            deltas = [sum(row[self._delta]) for row in powers]
            thetas = [sum(row[self._theta]) for row in powers]
        for offset, (good, delta, theta) in enumerate(zip(clean, deltas, thetas, strict=True)):
            t = windows.end_s(offset)
            if good and delta > 0:
                ratio = theta / delta
                yield Ratio(t=t, delta=delta, theta=theta, ratio=ratio, state=self._state(ratio), unit=unit)
            else:
                yield Ratio(t=t, unit=unit)

    def _state(self, ratio: float) -> Literal["theta", "delta"] | None:
        threshold = self._settings.threshold
        return "theta" if ratio > threshold else "delta" if ratio < 1 / threshold else None
