"""The Python API: arrays in, typed updates out."""

import time
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ultradian.errors import InputError
from ultradian.online.pipeline import SubjectPipeline
from ultradian.online.settings import Settings
from ultradian.stream.channels import unique_labels
from ultradian.stream.packets import (
    Counts,
    Data,
    End,
    Layout,
    SampledSignal,
    Samples,
    Scored,
    check_packet,
    check_subject,
)
from ultradian.stream.stage_names import parse_stage
from ultradian.stream.timing.zones import DEFAULT_START, find_zone, parse_start
from ultradian.updates import Update


class Pipeline:
    """The live pipeline for one subject. Each `feed_` method returns the updates that its data complete.

    `settings` are the subject settings of the configuration file, such as `species="mouse"`. Data follow on
    from the signal's previous data, unless `t` places them, in seconds from `start`.

    >>> pipeline = Pipeline(species="mouse", stages="given")
    >>> seconds = np.arange(8 * 200) / 200
    >>> [update.state for update in pipeline.feed_eeg(50 * np.sin(2 * np.pi * 6 * seconds), rate_hz=200)]
    ['theta', 'theta']
    """

    def __init__(self, *, subject: str = "subject", start: datetime | str | None = None, **settings: Any) -> None:
        self._pipeline = SubjectPipeline(check_subject(subject), Settings.parse(settings, "Pipeline"))
        self._start = parse_start(start or DEFAULT_START, find_zone(self._pipeline.settings.timezone))
        self._next_s: dict[str, float] = {}

    def feed_eeg(
        self,
        samples: ArrayLike,
        rate_hz: float,
        *,
        t: float | None = None,
        channels: Sequence[str] | None = None,
        unit: str | None = "uV",
    ) -> list[Update]:
        """`samples` is one channel, or one row a sample and one column a channel. NaN is missing."""
        return self._feed_samples("eeg", samples, rate_hz, t, channels, unit)

    def feed_accel(
        self, samples: ArrayLike, rate_hz: float, *, t: float | None = None, unit: str | None = "g"
    ) -> list[Update]:
        """`samples` has one row a sample, with x, y and z."""
        return self._feed_samples("accel", samples, rate_hz, t, None, unit)

    def feed_counts(self, counts: ArrayLike, epoch_s: float, *, t: float | None = None) -> list[Update]:
        """Activity counts of one epoch or of several in a row. NaN is missing."""
        first = self._stamp("counts", t)
        epoch_s = float(epoch_s)
        values = _numbers(counts).ravel().tolist()
        return self._feed(
            [Counts(first + i * epoch_s, epoch_s, None if np.isnan(n) else n) for i, n in enumerate(values)]
        )

    def feed_stages(
        self, stages: str | Sequence[str], epoch_s: float | None = None, *, t: float | None = None
    ) -> list[Update]:
        """A scorer's stages for one epoch or several in a row. Epochs default to 30 s, or 4 s for rodents."""
        first = self._stamp("stage", t)
        step_s = float(epoch_s or self._pipeline.settings.stage_epoch_s)
        names = [parse_stage(str(name)) for name in ([stages] if isinstance(stages, str) else stages)]
        return self._feed([Scored(first + i * step_s, step_s, name) for i, name in enumerate(names)])

    def finish(self) -> list[Update]:
        """End the session, and return what was still open. Data fed afterwards begin a new one."""
        self._next_s = dict.fromkeys(("eeg", "accel", "counts", "stage"), max(self._next_s.values(), default=0))
        return self._pipeline.feed(End())

    def _stamp(self, signal: str, t: float | None) -> float:
        return self._start + (self._next_s.get(signal, 0.0) if t is None else float(t))

    def _feed_samples(
        self,
        signal: SampledSignal,
        samples: ArrayLike,
        rate_hz: float,
        t: float | None,
        channels: Sequence[str] | None,
        unit: str | None,
    ) -> list[Update]:
        values = _numbers(samples)
        if not values.size:
            return []
        values = values.reshape(-1, 1) if values.ndim < 2 else values
        labels = unique_labels([""] * values.shape[1] if channels is None else [str(label) for label in channels])
        layout = Layout(float(rate_hz), labels, (unit,) * len(labels))
        return self._feed([Samples(signal, self._stamp(signal, t), layout, values)])

    def _feed(self, packets: Sequence[Data]) -> list[Update]:
        for packet in packets:
            check_packet(packet)  # all of them first, so that a refusal loses no update
        updates = []
        self._pipeline.set_present(time.time())
        for packet in packets:
            updates += self._pipeline.feed(packet)
            self._next_s[packet.signal] = packet.t - self._start + packet.duration_s
        return updates


def _numbers(values: ArrayLike) -> np.ndarray[Any, Any]:
    try:
        return np.asarray(values, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"expected an array of numbers: {error}") from None
