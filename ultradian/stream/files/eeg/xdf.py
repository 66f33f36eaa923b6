"""The signals of XDF files, as LabRecorder writes them."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from itertools import islice
from pathlib import Path

import numpy as np

from ultradian.errors import InputError, listed, quoted
from ultradian.stream.channels import unique_labels
from ultradian.stream.codec import Array
from ultradian.stream.files.eeg.choice import choose_channels
from ultradian.stream.files.eeg.xdf_file import Stream, XdfFile
from ultradian.stream.files.scoring.hypnogram import StageRow, epochs_from_rows
from ultradian.stream.files.signal import Channel, FileSignal, ReadOptions
from ultradian.stream.files.stamped import even_pieces
from ultradian.stream.packets import MAX_RATE_HZ, Layout, SampledSignal, Samples
from ultradian.stream.stage_names import find_stage
from ultradian.stream.timing.zones import unix_time

log = logging.getLogger(__name__)

_JITTER_S = 0.25  # how much longer than usual a step between stamps may be, and be no hole
_DRIFT = 4e-4  # how fast times may follow stamps that wander, which is within what the timeline takes for drift
_PEEK_S = 30.0
_BATCH_VALUES = 1 << 17


def read_xdf(path: Path, signal: str | None, options: ReadOptions) -> FileSignal:
    """`signal` is the one wanted. Without one, it is EEG if there is any."""
    xdf = XdfFile(path)
    signal, stream = _choose(xdf, signal, options)
    content = _stages(xdf, stream, options) if signal == "stage" else _sampled(xdf, stream, signal, options)
    start = unix_time(datetime.fromisoformat(xdf.written), options.zone) if xdf.written else None
    notes = (("Stream", _describe(one) + (", used" if one is stream else "")) for one in xdf.streams)
    return replace(content, start=start, notes=tuple(notes))


def _describe(stream: Stream) -> str:
    rate = f"{stream.rate_hz:g} Hz" if stream.rate_hz else "irregular"
    return f"{quoted(stream.name)} of type {quoted(stream.kind)}, {rate}, {stream.samples} samples"


def _signal_of(xdf: XdfFile, stream: Stream, options: ReadOptions) -> str | None:
    if stream.dtype is None:
        marks = islice((row[0] for _, rows in xdf.samples(stream) for row in rows), 10_000)
        return "stage" if any(find_stage(mark, options.stage_codes) for mark in marks) else None
    kind = stream.kind.lower()
    return "eeg" if kind in ("eeg", "exg", "") else "accel" if kind.startswith("acc") else None


def _choose(xdf: XdfFile, wanted: str | None, options: ReadOptions) -> tuple[str, Stream]:
    """A stream's type says what it holds. One of another type is taken if it is named, or if there is no other."""
    filled = [(_signal_of(xdf, stream, options), stream) for stream in xdf.streams if stream.samples]
    named = [pair for pair in filled if options.stream in (pair[1].name, pair[1].source_id)]
    have = "; ".join(map(_describe, xdf.streams[:24])) or "no stream"
    if options.stream is not None and not named:
        raise InputError(f"{xdf.path}: no stream with samples is named {quoted(options.stream)}. It has {have}.")
    signal = wanted or next((s for s in ("eeg", "accel", "stage") if s in dict(named or filled)), "eeg")

    def fitting(pairs: list[tuple[str | None, Stream]]) -> list[Stream]:
        untyped = [stream for own, stream in pairs if own is None and stream.dtype and signal != "stage"]
        return [stream for own, stream in pairs if own == signal] or untyped

    found = fitting(named) or fitting(filled)
    if not found:
        raise InputError(f"{xdf.path}: no stream holds {signal}. It has {have}.")
    if len(found) > 1:
        names = [stream.name for stream in found]
        choices = listed(names if len(set(names)) == len(names) else (stream.source_id for stream in found))
        raise InputError(f"{xdf.path}: several streams may hold {signal}. Give --stream with one of {choices}.")
    if len(filled) > 1:
        log.info("%s: using the stream %s.", xdf.path, _describe(found[0]))
    return signal, found[0]


def _stages(xdf: XdfFile, stream: Stream, options: ReadOptions) -> FileSignal:
    epoch_s = options.epoch_s or options.default_epoch_s

    def rows() -> Iterator[StageRow]:
        first = None
        for stamps, marks in xdf.samples(stream):
            for t, (label, *_) in zip(stamps.tolist(), marks, strict=True):
                if find_stage(label, options.stage_codes):
                    first = t if first is None else first
                    yield StageRow(
                        f"the marker at {t:g} s", first + round((t - first) / epoch_s) * epoch_s, None, label
                    )

    return FileSignal("XDF", "stage", None, epochs_from_rows(xdf.path, rows, options, options.stage_codes))


def _find_rate(xdf: XdfFile, stream: Stream) -> float:
    """The stated rate, unless the stamps between the holes show another."""
    longest_s = _JITTER_S + 1 / (stream.rate_hz or 4)
    steps = 0
    total_s = 0.0
    last = np.nan
    for stamps, _ in xdf.samples(stream):
        between = np.diff(stamps, prepend=last)
        usual = between[np.abs(between) <= longest_s]
        steps = steps + len(usual)
        total_s = total_s + float(usual.sum())
        last = stamps[-1]
    if stream.rate_hz and abs(steps / stream.rate_hz - total_s) <= 2 * _JITTER_S + total_s * _DRIFT / 2:
        return stream.rate_hz
    if not total_s > 0 or not 1 <= steps / total_s <= MAX_RATE_HZ:
        raise InputError(f"{xdf.path}: the stamps of {quoted(stream.name)} show no steady rate. Give --rate HZ.")
    rate_hz = float(f"{steps / total_s:.6g}")
    log.warning(
        "%s: %s states %g Hz, but its stamps show %g Hz, which is used. --rate sets another.",
        *(xdf.path, quoted(stream.name), stream.rate_hz, rate_hz),
    )
    return rate_hz


def _type_of_all(stream: Stream) -> str:
    return "eeg" if stream.kind.lower() == "eeg" else ""


def _first_values(xdf: XdfFile, stream: Stream, samples: float) -> Array:
    pieces = []
    count = 0
    for _, values in xdf.samples(stream):
        pieces.append(values)
        count += len(values)
        if count >= min(samples, _BATCH_VALUES / len(stream.labels)):
            break
    with np.errstate(invalid="ignore"):
        return np.concatenate(pieces).astype(float)


def _sampled(xdf: XdfFile, stream: Stream, wanted: str, options: ReadOptions) -> FileSignal:
    signal: SampledSignal = "accel" if wanted == "accel" else "eeg"
    rate_hz = (options.rate_hz if signal == "eeg" else None) or _find_rate(xdf, stream)
    labels = unique_labels(stream.labels)
    units = tuple(unit or None for unit in stream.units)
    types = stream.types if any(stream.types) else [_type_of_all(stream)] * len(labels)
    channels = tuple(
        Channel(label, rate_hz, unit, kind) for label, unit, kind in zip(labels, units, types, strict=True)
    )
    columns = list(range(len(labels)))
    layout = Layout(rate_hz, labels, units)
    if signal == "eeg":
        head = _first_values(xdf, stream, _PEEK_S * rate_hz)
        columns, layout, channels = choose_channels(xdf.path, channels, options, lambda column: head[:, column])

    def batches() -> Iterator[tuple[Array, Array]]:
        stamps = []
        values = []
        size = 0
        for more_stamps, more in xdf.samples(stream):
            stamps.append(more_stamps)
            with np.errstate(invalid="ignore"):
                values.append(more[:, columns].astype(float))
            if (size := size + values[-1].size + 100) > _BATCH_VALUES:
                yield np.concatenate(stamps), np.concatenate(values)
                stamps = []
                values = []
                size = 0
        if stamps:
            yield np.concatenate(stamps), np.concatenate(values)

    def packets() -> Iterator[Samples]:
        """Each sample has a stamp, so the holes are known, and nothing between them may look like one."""
        due_s = None
        for t, piece, after_hole in even_pieces(batches(), rate_hz, _JITTER_S + 1 / rate_hz):
            if due_s is not None:
                slack_s = _DRIFT * len(piece) / rate_hz
                t = max(t, due_s + _JITTER_S) if after_hole else min(max(t, due_s - slack_s), due_s + slack_s)
            yield Samples(signal, t, layout, piece)
            due_s = t + len(piece) / rate_hz

    return FileSignal("XDF", signal, None, packets, layout, available=channels)
