"""The Python API: arrays in, typed updates out."""

import time
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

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
from ultradian.stream.settings import refuse_service_keys
from ultradian.stream.stage_names import parse_stage
from ultradian.stream.timing.zones import DEFAULT_START, find_zone, parse_start
from ultradian.updates import Update


class Pipeline:
    """The live pipeline for one subject.

    Feed it data in pieces of any size. Each ``feed_`` method returns the updates that its data complete, as the
    classes in `ultradian.updates`. The values are those that the monitor would give.

    Parameters
    ----------
    subject : str
        The name that the updates carry.
    start : datetime or str, optional
        When the recording begins, such as ``"2026-01-05T23:00"``. By default, 2000-01-01T00:00.
    **settings
        The analysis settings of docs/configuration.md, such as ``species="mouse"`` or ``windows={"length_s": 5}``.

    Raises
    ------
    InputError
        If a setting cannot be used. The ``feed_`` methods raise it for data that cannot.

    Examples
    --------
    Eight seconds of a 6 Hz rhythm fill two windows, in which theta dominates:

    >>> import numpy as np
    >>> import ultradian
    >>> pipeline = ultradian.Pipeline(species="mouse", stages="given")
    >>> seconds = np.arange(8 * 200) / 200
    >>> for update in pipeline.feed_eeg(50 * np.sin(2 * np.pi * 6 * seconds), rate_hz=200):
    ...     print(update.kind, update.t, update.state)
    ratio 4.0 theta
    ratio 8.0 theta
    >>> [(update.rhythm, update.duration_s) for update in pipeline.finish() if update.kind == "burst"]
    [('theta', 8.0)]
    """

    def __init__(self, *, subject: str = "subject", start: datetime | str | None = None, **settings: Any) -> None:
        refuse_service_keys(settings, "Pipeline")
        self._pipeline = SubjectPipeline(check_subject(subject), Settings.parse(settings, "Pipeline"))
        self._start = parse_start(start or DEFAULT_START, find_zone(self._pipeline.settings.timezone))
        self._next_s: dict[str, float] = {}  # where each signal's data have reached, in seconds from the start

    def feed_eeg(
        self,
        samples: ArrayLike,
        rate_hz: float,
        *,
        t: float | None = None,
        channels: Sequence[str] | None = None,
        unit: str | None = "uV",
    ) -> list[Update]:
        """Feed EEG, with any EOG and EMG.

        Parameters
        ----------
        samples : array of shape (n_samples,) or (n_samples, n_channels)
            NaN is a missing value.
        rate_hz : float
            The sample rate.
        t : float, optional
            When these data begin, in seconds from `start`. By default they follow the signal's previous data.
        channels : sequence of str, optional
            A label for each column, by which an EOG and an EMG are recognised. By default they are numbered from 1.
        unit : {"uV", "mV", "V", "nV"} or None
            None if it is unknown.

        Returns
        -------
        list of Update
        """
        return self._feed_samples("eeg", samples, rate_hz, t, channels, unit)

    def feed_accel(
        self, samples: ArrayLike, rate_hz: float, *, t: float | None = None, unit: str | None = "g"
    ) -> list[Update]:
        """Feed raw acceleration, from which a count is made for each minute.

        Parameters
        ----------
        samples : array of shape (n_samples, 3)
            The axes x, y and z. NaN is a missing value.
        rate_hz : float
            The sample rate.
        t : float, optional
            When these data begin, in seconds from `start`. By default they follow the signal's previous data.
        unit : {"g", "mg", "m/s2"} or None
            With None, it is told from gravity.

        Returns
        -------
        list of Update
        """
        return self._feed_samples("accel", samples, rate_hz, t, None, unit)

    def feed_counts(self, counts: ArrayLike, epoch_s: float, *, t: float | None = None) -> list[Update]:
        """Feed activity counts.

        Parameters
        ----------
        counts : float or array of shape (n_epochs,)
            The count of one epoch, or of several in a row. NaN is a missing value.
        epoch_s : float
            The length of an epoch, in seconds.
        t : float, optional
            When these data begin, in seconds from `start`. By default they follow the signal's previous data.

        Returns
        -------
        list of Update

        Examples
        --------
        >>> updates = Pipeline().feed_counts([12, 0], epoch_s=60)
        >>> [(update.t, update.counts) for update in updates]
        [(60.0, 12.0), (120.0, 0.0)]
        """
        first = self._stamp("counts", t)
        epoch_s = float(epoch_s)
        packets = []
        for index, count in enumerate(_numbers(counts).ravel().tolist()):
            packets.append(Counts(first + index * epoch_s, epoch_s, None if np.isnan(count) else count))
        return self._feed(packets)

    def feed_stages(
        self, stages: str | Sequence[str], epoch_s: float | None = None, *, t: float | None = None
    ) -> list[Update]:
        """Feed a scorer's stages.

        Parameters
        ----------
        stages : str or sequence of str
            The stage of one epoch, or of several in a row: W, N1, N2, N3, NREM, REM or unscored.
        epoch_s : float, optional
            The length of an epoch, in seconds. By default 30, or 4 for rodents.
        t : float, optional
            When these data begin, in seconds from `start`. By default they follow the signal's previous data.

        Returns
        -------
        list of Update

        Examples
        --------
        >>> updates = Pipeline().feed_stages(["N2", "REM", "N2"])
        >>> [update.status for update in updates if update.kind == "propensity"]
        ['no_prior_rem', 'in_rem', 'ok']
        """
        first = self._stamp("stage", t)
        epoch_s = float(epoch_s or self._pipeline.settings.stage_epoch_s)
        names = [stages] if isinstance(stages, str) else stages
        packets = [Scored(first + index * epoch_s, epoch_s, parse_stage(str(name))) for index, name in enumerate(names)]
        return self._feed(packets)

    def finish(self) -> list[Update]:
        """End the session. Data fed afterwards begin a new one.

        Returns
        -------
        list of Update
            What was still open: the last burst, bin and bout.
        """
        end_s = max(self._next_s.values(), default=0)
        self._next_s = dict.fromkeys(("eeg", "accel", "counts", "stage"), end_s)
        return self._pipeline.feed(End())

    def _stamp(self, signal: str, t: float | None) -> float:
        """The Unix time at which the signal's next data begin."""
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


def _numbers(values: ArrayLike) -> NDArray[np.float64]:
    try:
        return np.asarray(values, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"expected an array of numbers: {error}") from None
