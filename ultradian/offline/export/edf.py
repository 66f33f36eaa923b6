"""A stored session as EDF+ or BDF+."""

import heapq
import logging
import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ultradian.errors import InputError, quoted
from ultradian.offline.export.edf_writer import FORMS, EdfWriter, FileChannel, Form, in_file_order
from ultradian.offline.export.long_channel import LongChannel, missing_spans
from ultradian.offline.output import writing
from ultradian.offline.recorded import LAYOUT_CHANGES, Recorded, Signal
from ultradian.offline.trials import Trial
from ultradian.online.settings import Settings
from ultradian.progress import tracked
from ultradian.stream.codec import Array
from ultradian.stream.files.edf_file import Annotation
from ultradian.stream.files.eeg.edf import GAP, MISSING
from ultradian.stream.files.eeg.edf_labels import FileLabel, file_labels, needs_notes
from ultradian.stream.timing.zones import find_zone, local_time

log = logging.getLogger(__name__)

_SHORTEST_GAP_S = 0.2  # a shorter one would be read back as a loose stamp
_STEPS_PER_CHANGE = 20  # a typical change from one sample to the next should span this many digital steps
_TRIAL_WORDS = {"delivered": "stimulus", "sham": "sham", "withheld": "withheld", "unknown": "unconfirmed"}


class _Frame(NamedTuple):
    """The file's time 0 as a session time, and its length."""

    zero_s: float
    length_s: int


def _record_s(rate_hz: float) -> int:
    """The shortest whole number of seconds that holds a whole number of samples."""
    return Fraction(rate_hz).limit_denominator(100).denominator


def _warn_if_coarse(x: LongChannel, low: float, high: float, label: str, unit: str | None, form: Form) -> None:
    """The steps span the whole range, so a moment on the rail makes them coarse for the whole night."""
    step = (high - low) / (2**form.bits - 1)
    if x.mostly_changes_by_less(step * _STEPS_PER_CHANGE):
        log.warning(
            "The channel %s spans %.6g to %.6g, so %s's %d-bit step is %s. That is too coarse for this signal, "
            "and results from the file may differ from the session's. Export it as %s.",
            *(quoted(label), low, high, form.name, form.bits),
            *(f"{step:.2g} {unit or ''}".strip(), form.finer),
        )


def _file_channel(signal: Signal, channel: int, label: FileLabel, frame: _Frame, form: Form) -> FileChannel:
    rate_hz = float(Fraction(signal.rate_hz).limit_denominator(100))
    unit = signal.layout.units[channel]
    x = LongChannel(signal, channel, round((signal.origin_s - frame.zero_s) * rate_hz), round(frame.length_s * rate_hz))
    low, high, count = x.extent()
    _warn_if_coarse(x, low, high, label.original, unit, form)
    level = x.median(count) if 0 < count < x.length else 0.0
    # EDF gives a range eight characters, so the tiny values of an unknown unit are scaled up.
    scale = 1.0 if unit else 10.0 ** (-3 * math.floor(math.log10(max(abs(low), abs(high), 1e-30)) / 3))

    def read(first: int, stop: int) -> Array:
        values = x.read(first, stop)
        return np.where(np.isnan(values), level, values) * scale

    physical_range = (low * scale, high * scale if high * scale > low * scale else low * scale + 1)
    return FileChannel(label.in_file, unit or "", rate_hz, physical_range, read)


def _missing_eeg(eeg: Signal, labels: Sequence[FileLabel], frame: _Frame) -> Iterator[Annotation]:
    absent, *by_channel = missing_spans(eeg)
    for start, stop in absent / eeg.rate_hz:
        yield Annotation(start, stop - start, GAP if stop - start > _SHORTEST_GAP_S else MISSING)
    yield from _missing_channels(eeg, labels, by_channel, frame)
    if (end_s := eeg.values.shape[1] / eeg.rate_hz) < frame.length_s:
        yield Annotation(end_s, frame.length_s - end_s, GAP)


def _missing_accel(accel: Signal, labels: Sequence[FileLabel], frame: _Frame) -> Iterator[Annotation]:
    absent, *by_channel = missing_spans(accel)
    begin_s = accel.origin_s - frame.zero_s
    stretches = [(0.0, begin_s), *(begin_s + absent / accel.rate_hz), (accel.end_s - frame.zero_s, math.inf)]
    for start, stop in np.clip(stretches, 0, frame.length_s):
        if stop - start > 0.5 / accel.rate_hz:
            yield Annotation(start, stop - start, f"{GAP} accel")
    yield from _missing_channels(accel, labels, by_channel, frame)


def _missing_channels(
    signal: Signal, labels: Sequence[FileLabel], by_channel: Sequence[Array], frame: _Frame
) -> Iterator[Annotation]:
    for label, missing in zip(labels, by_channel, strict=True):
        for start, stop in signal.origin_s - frame.zero_s + missing / signal.rate_hz:
            if start >= 0:
                yield Annotation(start, stop - start, f"{MISSING} {label.in_file}")


def _stages(recorded: Recorded, zero_s: float) -> Iterator[Annotation]:
    """The current hypnogram, in order."""
    if epochs := recorded.hypnogram:
        for end_s, duration_s, stage in zip(epochs.ends_s, epochs.durations_s, epochs.stages, strict=True):
            text = f"Sleep stage {'?' if stage == 'unscored' else stage}"
            yield Annotation(end_s - duration_s - zero_s, duration_s, text)


def _events(recorded: Recorded, updates: Iterable[dict[str, Any]], zero_s: float) -> Iterator[Annotation]:
    """The lights marks and the notes."""
    if review := recorded.review:
        for mark_s, text in ((review.lights_off_s, "Lights off"), (review.lights_on_s, "Lights on")):
            if mark_s is not None:
                yield Annotation(mark_s - zero_s, None, text)
    for note in (update for update in updates if update["kind"] == "note"):
        yield Annotation(note["start"] - zero_s, None, f"Note: {_printable(note['text'])}")


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _trial_event(trial: Trial, zero_s: float) -> Annotation:
    """It spans the time for which the output was on. The text has no number, so that it names a kind of event."""
    what = _TRIAL_WORDS[trial.outcome] if trial.on_s is not None else f"{_TRIAL_WORDS[trial.outcome]} {trial.arm}"
    text = f"Trial {what}{' (yoked)' if trial.yoked_to else ''}: {_printable(trial.trigger)}"
    if trial.on_s is None:
        return Annotation(trial.start_s - zero_s, None, text)
    return Annotation(trial.on_s - zero_s, None if trial.off_s is None else max(0.0, trial.off_s - trial.on_s), text)


def _rounded(note: Annotation) -> Annotation:
    return Annotation(round(float(note.onset_s), 6), note.duration_s and round(float(note.duration_s), 6), note.text)


def _labels(recorded: Recorded) -> list[FileLabel]:
    channels: list[tuple[str, str]] = []
    if recorded.eeg:
        channels += zip(recorded.eeg.layout.channels, recorded.eeg.layout.roles, strict=True)
    if recorded.accel:
        channels += ((label, "accel") for label in recorded.accel.layout.channels)
    return file_labels(channels)


def _tell_of_differences(recorded: Recorded, labels: Sequence[FileLabel], frame: _Frame, form: Form) -> None:
    for label in labels:
        if label.is_changed:
            log.warning("The channel %r is named %r in the file. An annotation says so.", label.original, label.in_file)
    if recorded.counts is not None:
        log.warning("Activity counts are not written to %s. Export them with --format csv.", form.name)
    if recorded.accel and (early_s := frame.zero_s - recorded.accel.origin_s) >= 1 / recorded.accel.rate_hz:
        log.warning("The file starts with the EEG, so it lacks %.10g s of acceleration. --format csv has all.", early_s)


def write_edf(
    path: Path,
    recorded: Recorded,
    updates: list[dict[str, Any]],
    settings: Settings,
    form: Form = FORMS["edf"],
    trials: Sequence[Trial] = (),
) -> None:
    """The file is continuous. Missing samples hold the channel's median, under an annotation that begins with BAD.

    Of the `updates`, it needs only the notes.
    """
    signals = [signal for signal in (recorded.eeg, recorded.accel) if signal]
    if not signals:
        raise InputError(
            "there is no raw signal of this session or time, or it has been pruned. Export it with --format csv."
        )
    if recorded.later_layouts:
        raise InputError(f"{LAYOUT_CHANGES}, which {form.name} cannot hold. Export it with --format csv or parquet.")
    zero_s = signals[0].origin_s
    record_s = math.lcm(*(_record_s(signal.rate_hz) for signal in signals))
    records = math.ceil((max(signal.end_s for signal in signals) - zero_s) / record_s - 1e-9)
    frame = _Frame(zero_s, records * record_s)
    start = local_time(recorded.start + zero_s, find_zone(settings.timezone))
    labels = _labels(recorded)
    notes = [Annotation(0.0, None, label.note()) for label in labels] if needs_notes(labels) else []
    notes += _events(recorded, updates, zero_s)
    notes += [_trial_event(trial, zero_s) for trial in trials]
    channels: list[FileChannel] = []
    for signal in signals:
        own = labels[len(channels) :][: len(signal.values)]
        for channel, label in enumerate(tracked(own, "Finding each channel's range")):
            channels.append(_file_channel(signal, channel, label, frame, form))
        notes += (_missing_eeg if signal is recorded.eeg else _missing_accel)(signal, own, frame)
    notes = sorted(map(_rounded, notes), key=in_file_order)

    def annotations() -> Iterable[Annotation]:
        return heapq.merge(notes, map(_rounded, _stages(recorded, zero_s)), key=in_file_order)

    try:
        with writing(path) as draft:
            EdfWriter(form, channels, start, record_s, records, annotations).write(draft)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"the session does not fit {form.name} ({error}). Export it with --format parquet.") from None
    _tell_of_differences(recorded, labels, frame, form)
