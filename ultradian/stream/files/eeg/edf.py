"""The signals of EDF, EDF+ and BDF files."""

import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np

from ultradian.stream.channels import unique_labels
from ultradian.stream.files.edf_file import Annotation, EdfFile, SignalHeader
from ultradian.stream.files.eeg.choosing.choice import at_length, choose_channels
from ultradian.stream.files.eeg.edf_labels import LABEL_NOTE, read_note
from ultradian.stream.files.signal import Channel, FileSignal, ReadOptions
from ultradian.stream.labels import VAGUE_RANKS, judge_channels
from ultradian.stream.packets import Samples

log = logging.getLogger(__name__)

# annotations over samples that `export` had to fill in
GAP = "BAD_gap"
MISSING = "BAD_missing"


def read_edf(path: Path, options: ReadOptions) -> FileSignal | None:
    """None if it has only annotations."""
    edf = EdfFile(path)
    if not edf.signals:
        return None
    if not edf.record_s:
        raise edf.damaged("(its records have no length)")
    in_file = unique_labels([signal.label for signal in edf.signals])
    labels, roles = _original_labels(edf, in_file)
    channels = [
        Channel(label, _rate_hz(signal, edf), signal.unit or None, _type(signal), signal.fault)
        for label, signal in zip(labels, edf.signals, strict=True)
    ]
    options = _by_either_label(options, in_file, labels)
    columns, layout, available = choose_channels(edf.path, channels, options, edf.peek, roles)
    if not edf.is_whole:
        log.warning("%s: its length differs from its header's. Reading the %d whole records.", edf.path, edf.records)
    per_record = edf.signals[columns[0]].samples
    filled = [note for note in edf.annotations(b"BAD_") if note.text == GAP or note.text.startswith(MISSING)]

    def packets() -> Iterator[Samples]:
        for onset_s, records in edf.runs():
            length = len(records) * per_record
            pairs = zip(columns, layout.roles, strict=True)
            values = np.column_stack([at_length(edf.values(records, i), length, role) for i, role in pairs])
            yield from _without_filling(Samples("eeg", onset_s, layout, values), filled, [in_file[i] for i in columns])

    start = edf.start(options.zone)
    return FileSignal(edf.variant, "eeg", start, packets, layout, edf.clock_s if start is None else None, available)


def _rate_hz(signal: SignalHeader, edf: EdfFile) -> float:
    """In fractions, so that 20 samples in 0.1 s are just 200 Hz."""
    return float(signal.samples / Fraction(str(edf.record_s)))


def _type(signal: SignalHeader) -> str:
    """EDF has no field for it, but a transducer is often described as an "EOG electrode" or the like."""
    named = set(re.findall(r"\bE[EOMCK]G\b", signal.transducer.upper()))
    is_vague = judge_channels([signal.label])[0].rank in VAGUE_RANKS
    return named.pop() if len(named) == 1 and is_vague else ""


def _original_labels(edf: EdfFile, in_file: Sequence[str]) -> tuple[Sequence[str], Sequence[str]]:
    """Labels and roles as `export` noted them. Without such notes, the header's labels and no roles."""
    notes = (read_note(note.text) for note in edf.annotations(LABEL_NOTE.encode(), only_at_start=True))
    noted = {note.in_file: note for note in notes if note}
    if not all(label in noted for label in in_file):
        return in_file, ()
    roles = ["other" if noted[label].role == "accel" else noted[label].role for label in in_file]
    labels = [label if role == "other" else noted[label].original for label, role in zip(in_file, roles, strict=True)]
    return unique_labels(labels), roles


def _by_either_label(options: ReadOptions, in_file: Sequence[str], labels: Sequence[str]) -> ReadOptions:
    """A channel may be asked for by its label in the header too."""
    original = {short: label for short, label in zip(in_file, labels, strict=True) if short not in labels}
    eeg_channels = tuple(original.get(label, label) for label in options.eeg_channels)
    emg_channel = options.emg_channel and original.get(options.emg_channel, options.emg_channel)
    eog_channel = options.eog_channel and original.get(options.eog_channel, options.eog_channel)
    return replace(options, eeg_channels=eeg_channels, eog_channel=eog_channel, emg_channel=emg_channel)


def _without_filling(packet: Samples, filled: list[Annotation], in_file: Sequence[str]) -> Iterator[Samples]:
    rate_hz = packet.layout.rate_hz
    there = np.ones(len(packet.values), bool)
    for note in filled:
        rows = slice(
            *(max(0, round((t - packet.t) * rate_hz)) for t in (note.onset_s, note.onset_s + (note.duration_s or 0)))
        )
        if note.text == GAP:
            there[rows] = False
        else:
            packet.values[rows, [note.text in (MISSING, f"{MISSING} {label}") for label in in_file]] = np.nan
    for start, stop in np.flatnonzero(np.diff(there, prepend=False, append=False)).reshape(-1, 2).tolist():
        yield Samples(packet.signal, packet.t + start / rate_hz, packet.layout, packet.values[start:stop])
