"""The EDF and BDF container, a few records at a time.

edfio would join the records of EDF+D, hold a whole file in memory, and refuse it for one bad field of any channel.
"""

import logging
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, datetime, time, timedelta, tzinfo
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ultradian.errors import InputError
from ultradian.stream.codec import Array
from ultradian.stream.files.text.dates import parse_date
from ultradian.stream.files.text.lines import first_bytes
from ultradian.stream.timing.zones import unix_time

log = logging.getLogger(__name__)

_BATCH_BYTES = 1 << 18
_FIELD_BYTES = {
    "label": 16, "transducer": 80, "unit": 8, "physical_min": 8, "physical_max": 8,
    "digital_min": 8, "digital_max": 8, "filters": 80, "samples": 8,
}  # fmt: skip
_ANNOTATION_LABELS = ("EDF Annotations", "BDF Annotations")
_PEEK_PLACES = 8
_PEEK_S = 4.0
_ONSET = rb"([+-]\d{1,10}(?:\.\d*)?)"
_RECORD_ONSET = re.compile(_ONSET + rb"\x14")
_ANNOTATIONS = re.compile(_ONSET + rb"(?:\x15(\d{1,10}(?:\.\d*)?))?\x14([^\0]*)")


class Annotation(NamedTuple):
    onset_s: float
    duration_s: float | None
    text: str


class SignalHeader(NamedTuple):
    """A number that cannot be read is NaN."""

    label: str
    transducer: str
    unit: str
    physical_min: float
    physical_max: float
    digital_min: float
    digital_max: float
    samples: int  # in a record

    @property
    def fault(self) -> str:
        """Why its values cannot be read, if they cannot."""
        ranges = (self.physical_max - self.physical_min, self.digital_max - self.digital_min)
        if not all(1e-30 < abs(extent) < 1e30 for extent in ranges):
            return "has no range"
        return "" if self.samples else "has no samples"


def is_edf(head: bytes) -> bool:
    return head[:8].replace(b"\0", b" ") in (b"0       ", b"\xffBIOSEMI")


def _number(field: str) -> float:
    try:
        return float(field.replace(",", "."))
    except ValueError:
        return math.nan


def _signal_headers(header: str, count: int) -> Iterator[SignalHeader]:
    """The header holds the first field of every signal, then the second of every signal, and so on."""
    for index in range(count):
        fields = {}
        at = 256
        for name, width in _FIELD_BYTES.items():
            fields[name] = header[at + index * width : at + (index + 1) * width].strip(" ")
            at += count * width
        samples = _number(fields["samples"])
        if samples < 0 or not samples.is_integer():
            raise ValueError
        yield SignalHeader(
            label=header_text(fields["label"]),
            transducer=fields["transducer"],
            unit=header_text(fields["unit"]),
            physical_min=_number(fields["physical_min"]),
            physical_max=_number(fields["physical_max"]),
            digital_min=_number(fields["digital_min"]),
            digital_max=_number(fields["digital_max"]),
            samples=int(samples),
        )


def header_text(field: str) -> str:
    """Headers should be ASCII, but hold µ in Latin-1 or in UTF-8."""
    try:
        return field.encode("latin-1").decode()
    except UnicodeError:
        return field


class EdfFile:
    """`signals` are all but the annotations. A header that does not show where the samples lie is refused."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._width = 3 if first_bytes(path, 256)[0] == 255 else 2
        headers = self._read_header()
        sizes = [self._width * signal.samples for signal in headers]
        self._record_bytes = sum(sizes)
        self.records, rest = divmod(path.stat().st_size - len(self._header), max(1, self._record_bytes))
        self.is_whole = not rest and _number(self._header[236:244]) == self.records
        if _number(self._header[184:192]) != len(self._header) and not self.is_whole:
            raise self.damaged("or cut short")
        spans = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes).tolist(), strict=True)]
        is_notes = [signal.label in _ANNOTATION_LABELS for signal in headers]
        self._note_spans = [span for span, notes in zip(spans, is_notes, strict=True) if notes]
        self._spans = [span for span, notes in zip(spans, is_notes, strict=True) if not notes]
        self.signals = [signal for signal, notes in zip(headers, is_notes, strict=True) if not notes]
        self.variant = self._header[192:197] if self._header[195] == "+" else "BDF" if self._width == 3 else "EDF"
        if self._record_bytes and (not self.is_whole or self.variant.endswith("+D")):
            self._drop_zero_tail()
        if not (self.records and self._record_bytes):
            raise InputError(f"{path}: there is not one whole data record after the header. Copy the file again.")

    def _read_header(self) -> list[SignalHeader]:
        with self.path.open("rb") as file:
            if not is_edf(head := file.read(256)):
                raise InputError(f"{self.path}: this EDF file is compressed. Unpack it first.")
            try:
                count = int(head[252:256].replace(b"\0", b" "))
                header = (head + file.read(256 * max(count, 0))).decode("latin-1")
                self._header = header.replace("\0", " ")
                self.record_s = _number(self._header[244:252])
                if count < 1 or len(header) != 256 * (count + 1) or not 0 <= self.record_s < 1e6:
                    raise ValueError
                headers = list(_signal_headers(self._header, count))
            except ValueError:
                raise self.damaged("or cut short") from None
        if "," in self._header[244:252] + self._header[256 + 104 * count : 256 + 136 * count]:
            log.warning("%s: numbers in its header have commas, which are read as decimal marks.", self.path)
        return headers

    def _drop_zero_tail(self) -> None:
        """A recorder that crashes leaves the space that it had reserved. Zeros within the stated length are data."""
        stated = _number(self._header[236:244])
        fewest = int(stated) if 0 < stated < self.records and not self._note_spans else 0
        step = max(1, _BATCH_BYTES // self._record_bytes)
        while self.records > fewest:
            first = max(fewest, self.records - step)
            filled = np.flatnonzero(self._read(first, self.records - first).any(axis=1))
            stop = first + int(filled[-1]) + 1 if len(filled) else first
            self.is_whole = self.is_whole and stop == self.records
            self.records = stop
            if len(filled):
                return

    def _read(self, first: int, count: int) -> Array:
        """The bytes of these records, one row each."""
        with self.path.open("rb") as file:
            file.seek(len(self._header) + first * self._record_bytes)
            return np.frombuffer(file.read(count * self._record_bytes), np.uint8).reshape(-1, self._record_bytes)

    def damaged(self, how: str) -> InputError:
        return InputError(f"{self.path}: the EDF header is damaged {how}. Export the recording again.")

    @property
    def clock_s(self) -> float | None:
        """The time of day at which the first record begins, in seconds. It outlives the blanking of the date."""
        try:
            hour, minute, second = map(int, re.findall(r"\d+", self._header[176:184]))
            time(hour, minute, second)
        except ValueError:
            return None
        notes = self._read(0, 1)[0, self._note_spans[0]].tobytes() if self._note_spans else b""
        onset = re.match(_ONSET + rb"\x14\x14", notes)
        return 3600 * hour + 60 * minute + second + (float(onset[1]) if onset else 0.0)

    def _date(self) -> date | None:
        """EDF+ has the whole year. An anonymised file mostly keeps a made-up date in the older field."""
        with suppress(ValueError):
            if stated := re.match(r"Startdate (\d\d?-[A-Za-z]{3}-\d{4})", self._header[88:168]):
                return parse_date(stated[1], "dmy")
        with suppress(ValueError):
            day, month, year = map(int, re.findall(r"\d+", self._header[168:176]))
            return date(year + (1900 if year >= 85 else 2000), month, day) if year < 100 else None
        return None

    def start(self, zone: tzinfo) -> float | None:
        """Unix time. Where it is None, `clock_s` may still be known."""
        day = self._date()
        clock_s = self.clock_s
        if clock_s is None:
            log.warning("%s: its start time cannot be read.", self.path)
            return None
        if day is None:
            log.warning("%s: its date cannot be read, so only its time of day is used.", self.path)
            return None
        return unix_time(datetime.combine(day, time()) + timedelta(seconds=clock_s), zone)

    def peek(self, channel: int) -> Array:
        """A few seconds of one signal, from each of several places in the file."""
        count = max(1, min(math.ceil(_PEEK_S / self.record_s), _BATCH_BYTES // self._record_bytes))
        firsts = range(0, self.records, max(count, self.records // _PEEK_PLACES))
        pieces = (self._read(first, min(count, self.records - first)) for first in firsts)
        return np.concatenate([self.values(records, channel) for records in pieces])

    def _batches(self) -> Iterator[Array]:
        """The records' bytes, one row each."""
        step = max(1, _BATCH_BYTES // self._record_bytes)
        for first in range(0, self.records, step):
            yield self._read(first, min(step, self.records - first))

    def runs(self) -> Iterator[tuple[float, Array]]:
        """Records that follow each other without a hole, and their onset in seconds from the first record."""
        run_s = 0.0
        in_run = 0
        origin_s = None
        done = 0
        for batch in self._batches():
            first = 0
            for row in range(len(batch)) if self.variant.endswith("+D") and self._note_spans else ():
                match = _RECORD_ONSET.match(batch[row, self._note_spans[0]].tobytes())
                origin_s = float(match[1]) if match and origin_s is None else origin_s or 0.0
                lead_s = float(match[1]) - origin_s - run_s - (in_run + row - first) * self.record_s if match else -1.0
                if lead_s < -0.01:
                    raise InputError(
                        f"{self.path}: record {done + row + 1} has no valid onset. Export the recording again."
                    )
                if lead_s > 0.01:
                    if row > first:
                        yield run_s + in_run * self.record_s, batch[first:row]
                    run_s = run_s + (in_run + row - first) * self.record_s + lead_s
                    in_run = 0
                    first = row
            yield run_s + in_run * self.record_s, batch[first:]
            in_run = in_run + len(batch) - first
            done = done + len(batch)

    def values(self, records: Array, channel: int) -> Array:
        """One signal's samples in these records, in its physical unit."""
        raw = np.ascontiguousarray(records[:, self._spans[channel]]).reshape(-1, self._width)
        signal = self.signals[channel]
        digital = raw.view("<i2")[:, 0] if self._width == 2 else np.pad(raw, ((0, 0), (1, 0))).view("<i4")[:, 0] >> 8
        gain = (signal.physical_max - signal.physical_min) / (signal.digital_max - signal.digital_min)
        return (digital + (signal.physical_max / gain - signal.digital_max)) * gain

    def annotations(self, holding: bytes = b"", only_at_start: bool = False) -> Iterator[Annotation]:
        """In the file's order, with onsets from the first record. Stretches that lack `holding` are passed over."""
        origin_s = None
        for batch in islice(self._batches(), 1 if only_at_start else None) if self._note_spans else ():
            content = np.hstack([np.pad(batch[:, span], ((0, 0), (0, 1))) for span in self._note_spans]).tobytes()
            if origin_s is None:
                match = re.match(_ONSET + rb"\x14\x14", content)
                origin_s = float(match[1]) if match else 0.0
            for onset, duration, texts in _ANNOTATIONS.findall(content) if holding in content else ():
                for text in filter(None, texts.split(b"\x14")):
                    onset_s = round(float(onset) - origin_s, 9)
                    duration_s = float(duration) if duration else None
                    yield Annotation(onset_s, duration_s, header_text(text.decode("latin-1")))
