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
from ultradian.stream.files.eeg.choosing.choice import choose_channels
from ultradian.stream.files.eeg.xdf_file import Stream, XdfFile
from ultradian.stream.files.scoring.events import stage_marks
from ultradian.stream.files.scoring.hypnogram import StageRow, epochs_from_rows
from ultradian.stream.files.signal import Channel, FileSignal, ReadOptions
from ultradian.stream.files.stamps import DRIFT, PieceCutter, count_samples, gathered, longest_step, usual_step
from ultradian.stream.packets import MAX_RATE_HZ, Layout, SampledSignal, Samples
from ultradian.stream.stage_names import find_stage
from ultradian.stream.timing.zones import unix_time

log = logging.getLogger(__name__)

_JITTER_S = 0.25  # how much longer than usual a step between stamps may be, and be no hole
_HEAD_SAMPLES = 4000
_PEEK_S = 30.0
_COST_OF_A_CHUNK = 100  # in values
_BATCH_VALUES = 1 << 17


def read_xdf(path: Path, options: ReadOptions) -> FileSignal:
    """The signal that is wanted. If none is, EEG if there is any."""
    xdf = XdfFile(path)
    signal, stream = _choose(xdf, options.wanted, options)
    content = _stages(xdf, stream, options) if signal == "stage" else _sampled(xdf, stream, signal, options)
    notes = (("Stream", _describe(one) + (", used" if one is stream else "")) for one in xdf.streams)
    return replace(content, start=_start(xdf, options), notes=tuple(notes))


def _start(xdf: XdfFile, options: ReadOptions) -> float | None:
    """The file's first sample: by Unix stamps if there are any, or else by when the recorder opened the file."""
    if xdf.unix_start is not None:
        return xdf.unix_start
    try:
        return unix_time(datetime.fromisoformat(xdf.written), options.zone) if xdf.written else None
    except ValueError:
        log.warning("%s: its start, %s, cannot be read.", xdf.path, quoted(xdf.written))
        return None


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

    def markers() -> Iterator[StageRow]:
        for stamps, marks in xdf.samples(stream):
            for t, (label, *_) in zip(stamps.tolist(), marks, strict=True):
                yield StageRow(f"the marker at {t:g} s", t, None, label)

    stages = stage_marks(xdf.path, markers, options)

    def rows() -> Iterator[StageRow]:
        first = None
        for row in stages():
            t = row.onset_s or 0.0
            first = t if first is None else first
            duration_s = epoch_s if row.duration_s else None
            yield StageRow(row.place, first + round((t - first) / epoch_s) * epoch_s, duration_s, row.label)

    return FileSignal("XDF", "stage", None, epochs_from_rows(xdf.path, rows, options, options.stage_codes))


def _find_rate(xdf: XdfFile, stream: Stream) -> float:
    """The stated rate, unless the stamps between the holes show another."""
    head = _first_samples(xdf, stream, _HEAD_SAMPLES)[0]
    stamps = (stamps for stamps, _ in _batches(xdf, stream, []))
    count = count_samples(stamps, head, _JITTER_S + 1 / (stream.rate_hz or 4))
    if count._replace(error_s=2 * _JITTER_S).agrees_with(stream.rate_hz):
        return stream.rate_hz
    if not 1 <= count.rate_hz <= MAX_RATE_HZ:
        raise InputError(f"{xdf.path}: the stamps of {quoted(stream.name)} show no steady rate. Give --rate HZ.")
    rate_hz = float(f"{count.rate_hz:.6g}")
    log.warning(
        "%s: %s states %g Hz, but its stamps show %g Hz, which is used. --rate sets another.",
        *(xdf.path, quoted(stream.name), stream.rate_hz, rate_hz),
    )
    return rate_hz


def _type_of_all(stream: Stream) -> str:
    return "eeg" if stream.kind.lower() == "eeg" else ""


def _first_samples(xdf: XdfFile, stream: Stream, samples: float) -> tuple[Array, Array]:
    pieces = []
    count = 0
    for piece in xdf.samples(stream):
        pieces.append(piece)
        count += len(piece[0])
        if count >= min(samples, _BATCH_VALUES / len(stream.labels)):
            break
    with np.errstate(invalid="ignore"):
        return np.concatenate([stamps for stamps, _ in pieces]), np.concatenate([v for _, v in pieces]).astype(float)


def _batches(xdf: XdfFile, stream: Stream, columns: list[int]) -> Iterator[tuple[Array, Array]]:
    """Chunks may hold a single sample, so they are gathered."""

    def chosen(values: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return values[:, columns].astype(float)

    chunks = ((stamps, chosen(values)) for stamps, values in xdf.samples(stream))
    return gathered(chunks, _BATCH_VALUES, _COST_OF_A_CHUNK)


def _sampled(xdf: XdfFile, stream: Stream, wanted: str, options: ReadOptions) -> FileSignal:
    signal: SampledSignal = "accel" if wanted == "accel" else "eeg"
    if not stream.has_stamps_in_seconds:
        raise InputError(
            f"{xdf.path}: the stamps of {quoted(stream.name)} are not seconds, and may be Unix time in ms or ns. "
            "Have its sender stamp samples by LSL's clock."
        )
    rate_hz = (options.rate_hz if signal == "eeg" else None) or _find_rate(xdf, stream)
    labels = unique_labels(stream.labels)
    units = tuple(unit or None for unit in stream.units)
    types = stream.types if any(stream.types) else [_type_of_all(stream)] * len(labels)
    channels = tuple(
        Channel(label, rate_hz, unit, kind) for label, unit, kind in zip(labels, units, types, strict=True)
    )
    columns = list(range(len(labels)))
    layout = Layout(rate_hz, labels, units)
    first_stamps, head = _first_samples(xdf, stream, _PEEK_S * rate_hz)
    hole_s = max(_JITTER_S + 1 / rate_hz, longest_step(usual_step(first_stamps)))
    if signal == "eeg":
        columns, layout, channels = choose_channels(xdf.path, channels, options, lambda column: head[:, column])

    def warn_of_step(at_s: float, by_s: float) -> None:
        log.warning("%s: at %g s the stamps step back by %g s. The samples are joined on.", xdf.path, at_s, by_s)

    def packets() -> Iterator[Samples]:
        """Each sample has a stamp, so the holes are known, and nothing between them may look like one."""
        due_s = None
        cutter = PieceCutter(xdf.path, rate_hz, hole_s, warn_of_step)
        for t, _, piece, after_hole, _ in cutter.cut(_batches(xdf, stream, columns)):
            if due_s is not None:
                slack_s = DRIFT * len(piece) / rate_hz
                t = max(t, due_s + _JITTER_S) if after_hole else min(max(t, due_s - slack_s), due_s + slack_s)
            yield Samples(signal, t, layout, piece)
            due_s = t + len(piece) / rate_hz

    return FileSignal("XDF", signal, None, packets, layout, available=channels)
