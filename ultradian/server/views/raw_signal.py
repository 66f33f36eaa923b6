"""The last seconds of a subject's EEG and EMG, put together from the packets in the journal."""

import math
from typing import Any

import numpy as np

from ultradian.errors import InputError
from ultradian.server.engine.subject.snapshot import EegExtent, Snapshot
from ultradian.server.journal.records import decode_record
from ultradian.server.journal.store import Store
from ultradian.stream.channels import select
from ultradian.stream.packets import Samples

_SHOWN_S = 10.0
_LOWEST_DRAWN_HZ = 100
_MOST_PACKETS = 20_000
_ROUNDING_EPOCHS = 1e-6
_MOST_DISORDER_S = 1.0  # the search goes back this much further, since packets are stored in order of arrival


def raw_signal(snapshot: Snapshot, store: Store, channel: str | None, whole_epoch: bool) -> dict[str, Any] | None:
    """The last 10 s, or the last whole epoch, of one EEG channel and the EMG. None if there is no EEG."""
    eeg = snapshot.eeg
    if eeg is None:
        return None
    layout = eeg.layout
    length_s = _SHOWN_S
    until_s = eeg.end_s - eeg.start_s  # from the EEG's first sample
    if whole_epoch:
        length_s = snapshot.settings.stage_epoch_s
        until_s = math.floor(until_s / length_s + _ROUNDING_EPOCHS) * length_s

    columns = [layout.channels.index(channel) if channel in layout.channels else 0]
    if layout.has_emg:
        columns.append(len(layout.channels) - 1)
    values = _read_samples(snapshot, eeg, store, columns, until_s, length_s)

    step = max(1, int(layout.rate_hz // _LOWEST_DRAWN_HZ))
    traces = []
    for column, samples in zip(columns, values.T, strict=True):
        rounded = [float(f"{sample:.5g}") for sample in samples[::step].tolist()]
        traces.append({"channel": layout.channels[column], "unit": layout.units[column], "values": rounded})
    return {
        "start": eeg.start_s + until_s - length_s,
        "end": eeg.start_s + until_s,
        "rate_hz": layout.rate_hz / step,
        "traces": traces,
    }


def _read_samples(
    snapshot: Snapshot, eeg: EegExtent, store: Store, columns: list[int], until_s: float, length_s: float
) -> np.ndarray:
    """A row for each sample of the `length_s` before `until_s`, with NaN where no packet has it."""
    rate_hz = eeg.layout.rate_hz
    values = np.full((round(length_s * rate_hz), len(columns)), np.nan)
    for stored in store.recent_inputs(snapshot.subject, "eeg", _MOST_PACKETS):
        packet = decode_record(stored.record)
        assert isinstance(packet, Samples)
        offset = round((packet.t - eeg.start_stamp - until_s + length_s) * rate_hz)  # the row of its first sample
        if offset + len(packet.values) < -_MOST_DISORDER_S * rate_hz:
            break
        try:
            selected = select(packet, snapshot.settings.eeg)
        except InputError:  # the pipeline refused it too
            continue
        first = max(0, offset)
        stop = min(len(values), offset + len(selected.values))
        if first < stop and selected.layout.channels == eeg.layout.channels:
            values[first:stop] = selected.values[first - offset : stop - offset, columns]
    return values
