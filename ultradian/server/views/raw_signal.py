"""A stretch of a subject's EEG, EMG and EOG for drawing, put together from the packets in the journal."""

import math
from typing import Any

import numpy as np
from fastapi import HTTPException

from ultradian.errors import InputError
from ultradian.server.engine.subject.snapshot import EegExtent, Snapshot
from ultradian.server.journal.records import decode_record
from ultradian.server.journal.store import Store
from ultradian.server.views.session import SessionView
from ultradian.server.views.stored_eeg import StoredEeg
from ultradian.stream.channels import select
from ultradian.stream.codec import Array
from ultradian.stream.packets import Layout, Samples

LONGEST_STRETCH_S = 300.0
_SHOWN_S = 10.0
_LOWEST_DRAWN_HZ = 200
_PASSED_SHARE = 0.8  # of the frequencies that the thinned signal can hold, up to the filter's half-way point
_FILTER_REACH = 16  # thinned samples on either side
_FILTER_REACH_S = _FILTER_REACH / _LOWEST_DRAWN_HZ
_KAISER_BETA = 6.0  # leaves under a thousandth of what would be aliased
_DIGITS = 5
_MOST_PACKETS = 20_000
_ROUNDING_EPOCHS = 1e-6
_MOST_DISORDER_S = 1.0  # the search goes back this much further, since packets are stored in order of arrival


def raw_signal(snapshot: Snapshot, store: Store, channel: str | None, whole_epoch: bool) -> dict[str, Any] | None:
    """The open session's last 10 s, or its last whole epoch. None if there is no EEG."""
    eeg = snapshot.eeg
    if eeg is None:
        return None
    start_s, end_s = _last_stretch(eeg.start_s, eeg.end_s, snapshot.settings.stage_epoch_s if whole_epoch else None)
    columns = _columns(eeg.layout, channel)
    values = _read_samples(snapshot, eeg, store, columns, end_s - eeg.start_s, end_s - start_s)
    return _answer(start_s, end_s, eeg.layout, columns, _thinned(values, _step(eeg.layout)))


def stored_signal(
    view: SessionView, store: Store, stretch_s: tuple[float, float] | None, channel: str | None, whole_epoch: bool
) -> dict[str, Any] | None:
    """A stretch of any session, by default its last 10 s or its last whole epoch. None if it has no EEG."""
    if view.first("ratio") is None:
        return None
    eeg = StoredEeg(view, store.journal)
    epoch_s = view.settings.stage_epoch_s if whole_epoch else None
    start_s, end_s = stretch_s or _last_stretch(eeg.start_s, eeg.end_s, epoch_s)
    found = eeg.read(start_s - _FILTER_REACH_S, end_s + _FILTER_REACH_S)
    layout = found.layout
    if layout is None or (not found.pieces and eeg.recorded_s(start_s, end_s) > 0):
        raise HTTPException(410, "the raw signal of that time has been pruned (keep_raw_days). A backup may have it.")
    inside = [piece for piece in found.pieces if piece.end_s > start_s + _FILTER_REACH_S]
    layout = inside[0].block.layout if inside else layout

    columns = _columns(layout, channel)
    step = _step(layout)
    margin = _FILTER_REACH * step
    values = np.full((round((end_s - start_s) * layout.rate_hz) + 2 * margin, len(columns)), np.nan)
    for piece in found.pieces:
        if piece.block.layout == layout:
            offset = margin + round((piece.start_s - start_s) * layout.rate_hz)
            _copy_overlap(piece.block.values[columns].T, offset, values)
    return _answer(start_s, end_s, layout, columns, _thinned(values, step)[_FILTER_REACH:-_FILTER_REACH])


def _last_stretch(first_s: float, last_s: float, epoch_s: float | None) -> tuple[float, float]:
    """Of an EEG from `first_s` to `last_s`: the last whole epoch, or without `epoch_s` the last 10 s."""
    if epoch_s is None:
        return last_s - _SHOWN_S, last_s
    end_s = first_s + math.floor((last_s - first_s) / epoch_s + _ROUNDING_EPOCHS) * epoch_s
    return end_s - epoch_s, end_s


def _columns(layout: Layout, channel: str | None) -> list[int]:
    """The chosen channel or else the lead, then the EMG, then the EOG."""
    others = [column for role in ("emg", "eog") for column, own in enumerate(layout.roles) if own == role]
    return [layout.channels.index(channel) if channel in layout.channels else 0, *others]


def _step(layout: Layout) -> int:
    return max(1, int(layout.rate_hz // _LOWEST_DRAWN_HZ))


def _thinned(values: Array, step: int) -> Array:
    """Every `step`th row, after a low-pass that keeps fast activity from passing for slow. It has no delay."""
    if step == 1:
        return values
    reach = _FILTER_REACH * step
    weights = np.sinc(np.arange(-reach, reach + 1) * _PASSED_SHARE / step) * np.kaiser(2 * reach + 1, _KAISER_BETA)
    weights /= weights.sum()
    rows = np.arange(len(values))
    thinned = values[::step].copy()
    for samples, result in zip(values.T, thinned.T, strict=True):
        is_known = ~np.isnan(samples)
        if is_known.any():
            bridged = np.pad(np.interp(rows, rows[is_known], samples[is_known]), reach, "edge")
            windows = np.lib.stride_tricks.sliding_window_view(bridged, len(weights))[::step]
            result[:] = np.where(is_known[::step], np.einsum("ij,j->i", windows, weights), np.nan)
    return thinned


def _answer(start_s: float, end_s: float, layout: Layout, columns: list[int], values: Array) -> dict[str, Any]:
    traces = [
        {
            "channel": layout.channels[column],
            "role": layout.roles[column],
            "unit": layout.units[column],
            "values": _rounded(samples),
        }
        for column, samples in zip(columns, values.T, strict=True)
    ]
    return {
        "start": start_s,
        "end": end_s,
        "rate_hz": layout.rate_hz / _step(layout),
        "channels": [label for label, role in zip(layout.channels, layout.roles, strict=True) if role == "eeg"],
        "traces": traces,
    }


def _rounded(samples: Array) -> list[float]:
    """To five digits, or to more where an amplifier's offset is much larger than the signal."""
    known = samples[~np.isnan(samples)]
    spread = float(known.std()) if len(known) else 0.0
    offset = float(abs(known.mean())) if spread else 0.0
    digits = _DIGITS + (math.ceil(math.log10(offset / spread)) if offset > spread else 0)
    return [float(f"{sample:.{digits}g}") for sample in samples.tolist()]


def _copy_overlap(rows: Array, offset: int, values: Array) -> None:
    """Copy `rows` into `values`, where the first belongs at `offset`, as far as they fit."""
    first = max(0, offset)
    stop = min(len(values), offset + len(rows))
    if first < stop:
        values[first:stop] = rows[first - offset : stop - offset]


def _read_samples(
    snapshot: Snapshot, eeg: EegExtent, store: Store, columns: list[int], until_s: float, length_s: float
) -> Array:
    """A row for each sample of the `length_s` before `until_s` into the EEG, with NaN where no packet has it."""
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
        if selected.layout.channels == eeg.layout.channels:
            _copy_overlap(selected.values[:, columns], offset, values)
    return values
