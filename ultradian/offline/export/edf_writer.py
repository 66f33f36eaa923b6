"""A continuous EDF+ or BDF+ file, written a few records at a time.

edfio makes the header and the digital values. It would hold the whole file, so the records are put together here.
"""

import io
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import edfio
import numpy as np

from ultradian.progress import tracked
from ultradian.stream.codec import Array
from ultradian.stream.files.edf_file import Annotation

BATCH_BYTES = 1 << 20
_FIELD_BYTES = 8
_RECORDS_FIELD = 236
_BYTES_BEFORE_SAMPLES_FIELD = 216  # of each signal's header
_HEADER_BYTES = 256  # of the file, and of each signal


class Form(NamedTuple):
    name: str
    file: Any
    signal: Any
    bits: int
    finer: str  # the option that keeps more


FORMS = {
    "edf": Form("EDF", edfio.Edf, edfio.EdfSignal, 16, "BDF (--format bdf)"),
    "bdf": Form("BDF", edfio.Bdf, edfio.BdfSignal, 24, "tables (--format parquet)"),
}


class FileChannel(NamedTuple):
    """`read` takes a first sample and a stop. Its values are finite, and within `physical_range`."""

    label: str
    unit: str
    rate_hz: float
    physical_range: tuple[float, float]
    read: Callable[[int, int], Array]


def in_file_order(note: Annotation) -> tuple[float, float, str]:
    return note.onset_s, -1 if note.duration_s is None else note.duration_s, note.text


@dataclass(frozen=True)
class EdfWriter:
    """`annotations` gives them anew at each call, sorted by `in_file_order`."""

    form: Form
    channels: Sequence[FileChannel]
    start: datetime
    record_s: int
    records: int
    annotations: Callable[[], Iterable[Annotation]]

    def write(self, path: Path) -> None:
        """Raises `ValueError` if something does not fit the format."""
        width = self.form.bits // 8
        note_samples = math.ceil(max(map(len, self._annotation_records())) / width)
        note_bytes = note_samples * width
        record_bytes = note_bytes + width * sum(round(one.rate_hz * self.record_s) for one in self.channels)
        step = max(1, BATCH_BYTES // record_bytes)
        notes = self._annotation_records()
        with path.open("wb") as file:
            file.write(self._header(note_samples))
            for first in tracked(range(0, self.records, step), f"Writing {self.form.name}"):
                count = min(step, self.records - first)
                columns = [self._sample_bytes(channel, first, count) for channel in self.channels]
                padded = b"".join(record.ljust(note_bytes, b"\0") for record in islice(notes, count))
                file.write(np.hstack([*columns, np.frombuffer(padded, np.uint8).reshape(count, -1)]).data)

    def _signal(self, channel: FileChannel, first_record: int, records: int) -> Any:
        samples = round(channel.rate_hz * self.record_s)
        return self.form.signal(
            channel.read(first_record * samples, (first_record + records) * samples),
            channel.rate_hz,
            label=channel.label,
            physical_dimension=channel.unit,
            physical_range=channel.physical_range,
        )

    def _sample_bytes(self, channel: FileChannel, first_record: int, records: int) -> Array:
        """One row a record."""
        digital = self._signal(channel, first_record, records).digital
        return digital.astype("<i4").view(np.uint8).reshape(-1, 4)[:, : self.form.bits // 8].reshape(records, -1)

    def _header(self, note_samples: int) -> bytearray:
        """That of a file with the first record alone, with the two fields that differ put right."""
        short = io.BytesIO()
        self.form.file(
            [self._signal(channel, 0, 1) for channel in self.channels],
            recording=edfio.Recording(startdate=self.start.date()),
            starttime=self.start.time(),
            data_record_duration=self.record_s,
            annotations=[],
        ).write(short)
        signals = len(self.channels) + 1  # the annotations are the last
        header = bytearray(short.getvalue()[: _HEADER_BYTES * (signals + 1)])
        note_samples_field = _HEADER_BYTES + signals * _BYTES_BEFORE_SAMPLES_FIELD + (signals - 1) * _FIELD_BYTES
        for field, number in ((_RECORDS_FIELD, self.records), (note_samples_field, note_samples)):
            if number >= 10**_FIELD_BYTES:
                raise ValueError(f"{number} is too large for its header")
            header[field : field + _FIELD_BYTES] = str(number).ljust(_FIELD_BYTES).encode()
        return header

    def _annotation_records(self) -> Iterator[bytes]:
        """Each record's own onset, and the annotations that begin before its end. The last takes all that are left."""
        fraction_s = self.start.microsecond / 1e6  # the header has whole seconds only
        notes = iter(self.annotations())
        note = next(notes, None)
        for number in range(self.records):
            end_s = (number + 1) * self.record_s if number + 1 < self.records else math.inf
            record = _encoded(number * self.record_s + fraction_s, None, "")
            while note and note.onset_s < end_s:
                record += _encoded(note.onset_s + fraction_s, note.duration_s, note.text)
                note = next(notes, None)
            yield record


def _encoded(onset_s: float, duration_s: float | None, text: str) -> bytes:
    timing = np.format_float_positional(onset_s, trim="-", sign=True)
    if duration_s is not None:
        timing += f"\x15{np.format_float_positional(duration_s, trim='-')}"
    return f"{timing}\x14{text}\x14\0".encode()
