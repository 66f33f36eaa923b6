"""Open Ephys's older format: a .continuous file for each channel, with a header of text and stamped records.

Neo maps every file whole, and fills a pause with zeros.
"""

import logging
import re
from collections.abc import Iterator, Sequence
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ultradian.stream.files.eeg.ephys.tracks import Block, Track, from_tracks
from ultradian.stream.files.signal import Channel, FileSignal, ReadOptions
from ultradian.stream.files.text.lines import first_bytes
from ultradian.stream.timing.zones import unix_time

log = logging.getLogger(__name__)

_HEADER_BYTES = 1024
_RECORD_SAMPLES = 1024
_RECORD = np.dtype(
    [("stamp", "<i8"), ("count", "<u2"), ("recording", "<u2"), ("steps", ">i2", _RECORD_SAMPLES), ("end", "u1", 10)]
)
_EXPERIMENT_SUFFIX = re.compile(r"(.+_\D*\d+)_(\d+)")  # as in 100_CH1_2


class _File:
    """One channel in one experiment. Its stamps count samples."""

    def __init__(self, path: Path) -> None:
        self.path = path
        text = first_bytes(path, _HEADER_BYTES).decode("latin-1")
        self._header = dict(re.findall(r"header\.(\w+) = '?([^';]*)", text))
        suffixed = _EXPERIMENT_SUFFIX.fullmatch(path.stem)
        self.source = suffixed[1] if suffixed else path.stem
        self.experiment = int(suffixed[2]) if suffixed else 1
        self.label = self._header.get("channel") or self.source.rpartition("_")[2]
        self.rate_hz = float(self._header["sampleRate"])
        self.gain = float(self._header["bitVolts"])
        self.count, self.spare_bytes = divmod(max(0, path.stat().st_size - _HEADER_BYTES), _RECORD.itemsize)

    @property
    def is_input(self) -> bool:
        """Whether it is an auxiliary input, which is in volts, and no channel of the amplifier."""
        return bool(re.search("AUX|ADC", self.label.upper()))

    def created(self, options: ReadOptions) -> float | None:
        text = self._header.get("date_created", "")
        # Some versions leave out leading zeros, and then the digits can be read in several ways.
        if not re.fullmatch(r"\d\d?-[A-Za-z]{3}-\d{4} \d\d:?\d\d:?\d\d", text):
            return None
        return unix_time(datetime.strptime(text.replace(":", ""), "%d-%b-%Y %H%M%S"), options.zone)

    def records(self, first: int) -> Iterator[np.void]:
        with self.path.open("rb") as file:
            file.seek(_HEADER_BYTES + first * _RECORD.itemsize)
            for number in range(first, self.count):
                record = np.frombuffer(file.read(_RECORD.itemsize), _RECORD)[0]
                if record["count"] != _RECORD_SAMPLES:
                    raise ValueError(f"record {number + 1} of {self.path.name} has an impossible length")
                yield record

    def stamp_s(self, record: int) -> float:
        return int(next(self.records(record))["stamp"]) / self.rate_hz


class _Placed(NamedTuple):
    """`shift_s` takes the file's stamps to the time from the first experiment's start."""

    file: _File
    shift_s: float


def _shifts_s(files: Sequence[_File], options: ReadOptions) -> dict[int, float]:
    """For each experiment. Each has a clock of its own, so only the headers say how they lie to each other."""
    start = files[0].created(options)
    shifts_s: dict[int, float] = {}
    due_s = 0.0
    for experiment in sorted({file.experiment for file in files}):
        own = [file for file in files if file.experiment == experiment]
        created = own[0].created(options)
        if created is not None and start is not None:
            due_s = max(due_s, created - start)
        elif shifts_s:
            log.warning("%s: its start is not known, so it is joined to the experiment before.", own[0].path)
        shifts_s[experiment] = due_s - min(file.stamp_s(0) for file in own)
        last_s = max(file.stamp_s(file.count - 1) + _RECORD_SAMPLES / file.rate_hz for file in own)
        due_s = last_s + shifts_s[experiment]
    return shifts_s


def _blocks(parts: Sequence[_Placed], skipped: int) -> Iterator[Block]:
    for file, shift_s in parts:
        for record in file.records(skipped):
            yield Block(int(record["stamp"]) / file.rate_hz + shift_s, record["steps"] * file.gain)
        skipped = max(0, skipped - file.count)


def _order(file: _File) -> tuple[int, bool, list[int]]:
    return file.experiment, file.is_input, [int(digits) for digits in re.findall(r"\d+", file.source)]


def read_continuous(path: Path, options: ReadOptions) -> FileSignal:
    """`path` is the folder, or any of its files."""
    folder = path if path.is_dir() else path.parent
    files = sorted((file for file in map(_File, sorted(folder.glob("*.continuous"))) if file.count), key=_order)
    if any(file.spare_bytes for file in files):
        log.warning("%s: it is cut short. Reading the whole records.", path)
    shifts_s = _shifts_s(files, options) if files else {}
    tracks = []
    for source in dict.fromkeys(file.source for file in files):
        parts = [_Placed(file, shifts_s[file.experiment]) for file in files if file.source == source]
        first = parts[0].file
        if any(part.file.rate_hz != first.rate_hz for part in parts):
            raise ValueError(f"the experiments of {first.label} differ in rate")
        channel = Channel(first.label, first.rate_hz, "V" if first.is_input else "uV")
        tracks.append(Track(channel, sum(part.file.count for part in parts), partial(_blocks, parts)))
    return from_tracks(path, "Open Ephys", tracks, files[0].created(options) if files else None, options)


def is_continuous(path: Path) -> bool:
    return any(path.glob("*.continuous")) if path.is_dir() else path.suffix == ".continuous"
