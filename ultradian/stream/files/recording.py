"""Several files as one recording: placed in time, cut into packets, and merged in order."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta, tzinfo
from pathlib import Path

from msgspec.structs import replace

from ultradian.errors import InputError
from ultradian.stream.chunks import interleave, rechunk
from ultradian.stream.files.formats import read_file
from ultradian.stream.files.signal import FileSignal, ReadOptions
from ultradian.stream.packets import Data, Layout, check_packet
from ultradian.stream.timing.zones import DEFAULT_START, local_time, unix_time


@dataclass(frozen=True)
class Part:
    path: Path
    content: FileSignal
    start: float

    def packets(self, chunk_s: float) -> Iterator[Data]:
        for packet in rechunk(self.content.packets(), chunk_s):
            placed = replace(packet, t=self.start + packet.t)
            try:
                check_packet(placed)
            except InputError as error:
                raise InputError(f"{self.path}: {error}") from None
            yield placed


@dataclass(frozen=True)
class Recording:
    parts: Sequence[Part]

    @property
    def signals(self) -> dict[str, Layout | None]:
        return {part.content.signal: part.content.layout for part in self.parts}

    def packets(self, chunk_s: float) -> Iterator[Data]:
        return interleave([part.packets(chunk_s) for part in self.parts])


def open_recording(
    eeg: Path | None, hypnogram: Path | None, activity: Path | None, options: ReadOptions, start: float | None = None
) -> Recording:
    given = ((eeg, "--eeg"), (activity, "--activity"), (hypnogram, "--hypnogram"))
    return place([(path, read_file(path, flag, options)) for path, flag in given if path], options, start)


def place(files: Sequence[tuple[Path, FileSignal]], options: ReadOptions, start: float | None) -> Recording:
    """A file with no start of its own begins at `start`, or else with the others."""
    dated = next((content.start for _, content in files if content.start is not None), None)
    common = start if start is not None else dated
    if common is None:
        clock_s = next((content.clock_s for _, content in files if content.clock_s), 0.0)
        common = unix_time(DEFAULT_START + timedelta(seconds=clock_s), options.zone)
    return Recording([Part(path, content, _start_of(content, common, options.zone)) for path, content in files])


def _start_of(content: FileSignal, common: float, zone: tzinfo) -> float:
    if content.start is not None:
        return content.start
    if content.clock_s is None:
        return common
    midnight = local_time(common, zone).replace(hour=0, minute=0, second=0, microsecond=0, tzinfo=None)
    days = (unix_time(midnight + timedelta(days=day, seconds=content.clock_s), zone) for day in (-1, 0, 1))
    return min(days, key=lambda unix: abs(unix - common))
