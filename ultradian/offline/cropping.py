"""The part of a session that lies within a range of time. Its times stay those of the session."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from ultradian.offline.hypnograms import Epochs
from ultradian.offline.recorded import Recorded, Signal
from ultradian.offline.sample_file import FiledValues
from ultradian.offline.time_range import Clock, Span
from ultradian.online.current_hypnogram import Review
from ultradian.stream.codec import Array
from ultradian.stream.events import first_sample_at


def extent_of(sessions: Iterable[Recorded], start: float, *known: Span) -> Span:
    """From the earliest of their data to the latest, in seconds from the Unix time `start`. It includes the `known`."""
    times_s = [t for span in known for t in span]
    for recorded in sessions:
        times_s += [round(recorded.start - start + t, 6) for t in _edges_s(recorded)]
    return Span(min(times_s, default=0.0), max(times_s, default=0.0))


def _edges_s(recorded: Recorded) -> Iterator[float]:
    for name in ("eeg", "accel"):
        for signal in _layouts(recorded, name):
            yield from (signal.origin_s, signal.end_s)
    if recorded.counts is not None:
        yield from (float(recorded.counts[0, 0] - recorded.counts[0, 1]), float(recorded.counts[-1, 0]))
    if recorded.stages:
        yield from (recorded.stages.origin_s, float(recorded.stages.ends_s[-1]))
    if recorded.review and recorded.review.epochs:
        yield from (recorded.review.epochs[0].start, recorded.review.epochs[-1].end)


def _layouts(recorded: Recorded, name: str) -> list[Signal]:
    first = getattr(recorded, name)
    return [first, *recorded.later_layouts.get(name, ())] if first else []


def range_remark(span: Span, extent: Span, clock: Clock) -> str:
    """Tells the user what their range was taken to mean."""
    taken = Span(max(span.from_s, extent.from_s), min(span.to_s, extent.to_s))
    remark = f"Only {clock.words(taken)} is taken, which is {taken.from_s:.10g} to {taken.to_s:.10g} s of the session."
    is_cut = any(math.isfinite(asked) and asked != got for asked, got in zip(span, taken, strict=True))
    return remark + (" It has no data for the rest of the range." if is_cut else "")


def crop(recorded: Recorded, span: Span, window_s: float | None = None) -> Recorded:
    """The samples within, and the epochs that are wholly so. With `window_s`, the EEG keeps its grid of windows."""
    signals = {}
    for name, step_s in (("eeg", window_s), ("accel", None)):
        cropped = (_crop_signal(signal, span, step_s) for signal in _layouts(recorded, name))
        signals[name] = [signal for signal in cropped if signal]
    counts = recorded.counts
    if counts is not None:
        counts = counts[[span.holds(end_s - duration_s, end_s) for end_s, duration_s in counts[:, :2].tolist()]]
    return replace(
        recorded,
        eeg=next(iter(signals["eeg"]), None),
        accel=next(iter(signals["accel"]), None),
        counts=counts if counts is not None and len(counts) else None,
        stages=recorded.stages and _crop_epochs(recorded.stages, span),
        gaps=[gap for gap in recorded.gaps if span.overlaps(gap["start"], gap["end"])],
        later_layouts={name: own[1:] for name, own in signals.items() if own[1:]},
        review=recorded.review and crop_review(recorded.review, span),
        span=span,
    )


def is_empty(recorded: Recorded) -> bool:
    return next(_edges_s(recorded), None) is None


def is_kept(recorded: Recorded) -> bool:
    """Whether all its samples can be read."""
    signals = (*_layouts(recorded, "eeg"), *_layouts(recorded, "accel"))
    return all(cast(FiledValues, signal.values).is_kept() for signal in signals)


def _crop_signal(signal: Signal, span: Span, step_s: float | None) -> Signal | None:
    if not span.overlaps(signal.origin_s, signal.end_s):
        return None
    from_s = max(0.0, span.from_s - signal.origin_s)
    if step_s:
        from_s = math.ceil(round(from_s / step_s, 6)) * step_s
    first = first_sample_at(from_s, signal.rate_hz)
    stop = first_sample_at(min(span.to_s, signal.end_s) - signal.origin_s, signal.rate_hz)
    if first >= stop:
        return None
    values = cast(FiledValues, signal.values).between(first, stop)
    return Signal(signal.origin_s + first / signal.rate_hz, signal.layout, cast(Array, values))


def _crop_epochs(epochs: Epochs, span: Span) -> Epochs | None:
    starts_s = np.round(epochs.ends_s - epochs.durations_s, 6)
    kept = np.flatnonzero(list(map(span.holds, starts_s.tolist(), epochs.ends_s.tolist(), strict=True)))
    return Epochs(epochs.stages[kept], epochs.durations_s[kept], float(starts_s[kept[0]])) if len(kept) else None


def crop_review(review: Review, span: Span) -> Review:
    """Lights marks outside the range are dropped, so that its statistics are not of time that it lacks."""
    off_s, on_s = (t if t is not None and span.has(t) else None for t in (review.lights_off_s, review.lights_on_s))
    epochs = [epoch for epoch in review.epochs if span.holds(epoch.start, epoch.end)]
    return Review(epochs, off_s, on_s, [note for note in review.notes if span.has(note.start)])


def is_within(update: Mapping[str, Any], span: Span) -> bool:
    """An update belongs where the data that it describes end. But a mark or a trial belongs where it begins."""
    kind = update["kind"]
    if kind in ("stage", "activity"):
        return span.holds(update["t"] - update["duration_s"], update["t"])
    if kind == "correction":
        return span.overlaps(update["start"], update["end"])
    if kind in ("note", "lights", "trigger", "trigger_output") and update["start"] is not None:
        return span.has(update["start"])
    return span.from_s < update["t"] <= span.to_s
