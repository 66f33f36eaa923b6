"""The EDF and BDF container, a few records at a time.

edfio reads the header. The records are read here, since it joins those of EDF+D and holds a whole file in memory.
"""

import logging
import re
import warnings
from collections.abc import Iterator
from datetime import date, datetime, tzinfo
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import edfio
import numpy as np

from ultradian.errors import InputError
from ultradian.stream.codec import Array
from ultradian.stream.files.text.lines import first_bytes
from ultradian.stream.timing.zones import unix_time

log = logging.getLogger(__name__)

_BATCH_BYTES = 1 << 18
_ONSET = rb"([+-]\d{1,10}(?:\.\d*)?)"
_RECORD_ONSET = re.compile(_ONSET + rb"\x14")
_ANNOTATIONS = re.compile(_ONSET + rb"(?:\x15(\d{1,10}(?:\.\d*)?))?\x14([^\0]*)")


class Annotation(NamedTuple):
    onset_s: float
    duration_s: float | None
    text: str


def is_edf(head: bytes) -> bool:
    return head[:8] in (b"0       ", b"\xffBIOSEMI")


def header_text(field: str) -> str:
    """Headers should be ASCII, but hold µ in Latin-1 or in UTF-8."""
    try:
        return field.encode("latin-1").decode()
    except UnicodeError:
        return field


class EdfFile:
    """`signals` are edfio's, for their headers alone. A header that does not fit its file is refused."""

    def __init__(self, path: Path) -> None:
        self.path = path
        head = first_bytes(path, 256)
        self._width = 3 if head[0] == 255 else 2
        with path.open("rb") as file:
            if not is_edf(file.read(8)):
                raise InputError(f"{path}: this EDF file is compressed. Unpack it first.")
            try:
                count = int(head[252:256])
                self.record_s = float(head[244:252])
                file.seek(0)
                header = file.read(256 * (max(count, 0) + 1))
                if count < 1 or len(header) != 256 * (count + 1) or int(head[184:192]) != len(header):
                    raise ValueError
                sizes = [self._width * int(header[256 + 216 * count + 8 * i :][:8]) for i in range(count)]
                if min(sizes) < 0 or not 0 <= self.record_s < 1e6:
                    raise ValueError
            except ValueError:
                raise self.damaged("or cut short") from None
            self._header_bytes = len(header)
            self._record_bytes = sum(sizes)
            self.records, rest = divmod(path.stat().st_size - len(header), max(1, self._record_bytes))
            if not (self.records and self._record_bytes):
                raise InputError(f"{path}: there is not one whole data record after the header. Copy the file again.")
            self._edf = self._parse(header[:236] + b"1".ljust(8) + header[244:] + file.read(self._record_bytes))
        self.is_whole = not rest and head[236:244].strip() == b"%d" % self.records
        spans = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes).tolist(), strict=True)]
        is_notes = [
            header[256 + 16 * i :][:16].strip() in (b"EDF Annotations", b"BDF Annotations") for i in range(count)
        ]
        self._note_spans = [span for span, notes in zip(spans, is_notes, strict=True) if notes]
        self._spans = [span for span, notes in zip(spans, is_notes, strict=True) if not notes]
        self.signals = self._edf.signals
        if len(self.signals) != len(self._spans):
            raise self.damaged("in the label of its annotations")
        self.variant = head[192:197].decode("latin-1") if head[195:196] == b"+" else "BDF" if head[0] == 255 else "EDF"

    def _parse(self, content: bytes) -> Any:
        with warnings.catch_warnings(action="ignore"):
            try:
                return (edfio.read_bdf if self._width == 3 else edfio.read_edf)(content, header_encoding="latin-1")
            except Exception as error:  # edfio names no exceptions of its own
                raise self.damaged(f"({error})") from None

    def damaged(self, how: str) -> InputError:
        return InputError(f"{self.path}: the EDF header is damaged {how}. Export the recording again.")

    def start(self, zone: tzinfo) -> float | None:
        with warnings.catch_warnings(action="ignore"):
            try:
                try:
                    day = self._edf.startdate
                except edfio.AnonymizedDateError:  # such files mostly keep a made-up date, and the true time of day
                    d, m, y = (int(part) for part in first_bytes(self.path, 176)[168:].split(b"."))
                    day = date(y + (1900 if y >= 85 else 2000), m, d)
                return unix_time(datetime.combine(day, self._edf.starttime), zone)
            except (ValueError, IndexError, ArithmeticError):
                log.warning("%s: its start time cannot be read.", self.path)
                return None

    def _batches(self) -> Iterator[Array]:
        """The records' bytes, one row each."""
        step = max(1, _BATCH_BYTES // self._record_bytes)
        with self.path.open("rb") as file:
            file.seek(self._header_bytes)
            for first in range(0, self.records, step):
                content = file.read(min(step, self.records - first) * self._record_bytes)
                yield np.frombuffer(content, np.uint8).reshape(-1, self._record_bytes)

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
