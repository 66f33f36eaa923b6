"""Several files as one recording: placed in time, cut into packets, and merged in order."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta, tzinfo
from pathlib import Path

from msgspec.structs import replace

from ultradian.errors import InputError, quoted
from ultradian.stream.chunks import interleave, rechunk
from ultradian.stream.files.formats import read_file
from ultradian.stream.files.signal import FileSignal, ReadOptions
from ultradian.stream.files.text.preamble.moment import unused_start
from ultradian.stream.files.text.start import nearest_at_clock
from ultradian.stream.packets import Data, Layout, Scored, check_packet
from ultradian.stream.stage_names import UNSCORED
from ultradian.stream.timing.zones import DEFAULT_START, local_time, unix_time

log = logging.getLogger(__name__)

_DAY_S = 86400.0
_LEAST_LENGTH_RATIO = 0.8
_LEAST_SHARED = 0.5  # of the shorter file
_SMALL_DIFFERENCE_S = 60.0
_SAME_START_S = 300.0
_PLACEHOLDER_YEAR = 1985  # anonymised EDF files are dated 1 January 1985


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


@dataclass
class _Extent:
    """The time that a file's packets have covered so far, without unscored padding at either end."""

    first: float = math.inf
    end: float = -math.inf

    @property
    def length_s(self) -> float:
        return self.end - self.first

    def follow(self, packets: Iterator[Data]) -> Iterator[Data]:
        for packet in packets:
            if not (isinstance(packet, Scored) and packet.stage == UNSCORED):
                self.first = min(self.first, packet.t)
                self.end = packet.t + packet.duration_s
            yield packet


@dataclass(frozen=True)
class Recording:
    parts: Sequence[Part]

    @property
    def signals(self) -> dict[str, Layout | None]:
        return {part.content.signal: part.content.layout for part in self.parts}

    def packets(self, chunk_s: float) -> Iterator[Data]:
        """Lengths are known only once the files have been read, so a warning about them comes last."""
        extents = [_Extent() for _ in self.parts]
        followed = list(zip(self.parts, extents, strict=True))
        yield from interleave([extent.follow(part.packets(chunk_s)) for part, extent in followed])
        for part, extent in followed[1:]:
            _warn_of_lengths(*followed[0], part, extent)


def _warn_of_lengths(lead: Part, lead_extent: _Extent, part: Part, extent: _Extent) -> None:
    shorter_s, longer_s = sorted((lead_extent.length_s, extent.length_s))
    shared_s = min(lead_extent.end, extent.end) - max(lead_extent.first, extent.first)
    is_assumed = any(one.content.start is None and one.content.clock_s is None for one in (lead, part))
    if shorter_s <= 0 or lead.path == part.path:
        return
    if is_assumed and shorter_s < min(_LEAST_LENGTH_RATIO * longer_s, longer_s - _SMALL_DIFFERENCE_S):
        log.warning(
            "%s lasts %.1f min and %s %.1f min. One states no start, so they were taken to begin together. "
            "Check that they belong together, and give --epoch or --start if those are wrong.",
            *(part.path, extent.length_s / 60, lead.path, lead_extent.length_s / 60),
        )
    elif shared_s < min(_LEAST_SHARED * shorter_s, shorter_s - _SMALL_DIFFERENCE_S):
        log.warning(
            "%s and %s overlap for only %.1f min, and the shorter lasts %.1f min. Check their starts and --timezone.",
            *(part.path, lead.path, max(0.0, shared_s) / 60, shorter_s / 60),
        )


def open_recording(
    eeg: Path | None, hypnogram: Path | None, activity: Path | None, options: ReadOptions, start: float | None = None
) -> Recording:
    given = ((eeg, "--eeg"), (activity, "--activity"), (hypnogram, "--hypnogram"))
    return place([(path, read_file(path, flag, options)) for path, flag in given if path], options, start)


def place(files: Sequence[tuple[Path, FileSignal]], options: ReadOptions, start: float | None) -> Recording:
    """A file with no start of its own begins at `start`, or else with the others."""
    for path, content in files if start is None else ():
        warn_of_unused_start(path, content)
    dated = next((content.start for _, content in files if content.start is not None), None)
    common = start if start is not None else dated
    if common is None:
        clock_s = next((content.clock_s for _, content in files if content.clock_s), 0.0)
        common = unix_time(DEFAULT_START + timedelta(seconds=clock_s), options.zone)
    parts = [Part(path, content, _start_of(content, common, options.zone)) for path, content in files]
    for index in range(1, len(parts)):
        if parts[index].path == parts[0].path or _overlap(parts[0], parts[index]):
            continue
        is_placeholder = local_time(parts[0].start, options.zone).year == _PLACEHOLDER_YEAR
        if is_placeholder and index == 1 and parts[1].content.start is not None:
            parts[0] = _aligned(parts[0], parts[1], options.zone)
        else:
            parts[index] = _aligned(parts[index], parts[0], options.zone)
    return Recording(parts)


def warn_of_unused_start(path: Path, content: FileSignal) -> None:
    if content.start is None and (statement := unused_start(content.preamble, content.clock_s is not None)):
        log.warning(
            "%s: %s is not understood as a start with its date and time, and is not used. --start sets the start.",
            *(path, quoted(statement)),
        )


def _start_of(content: FileSignal, common: float, zone: tzinfo) -> float:
    if content.start is not None:
        return content.start
    if content.clock_s is None:
        return common
    return nearest_at_clock(content.clock_s, common, zone)


def _first_time(part: Part) -> float:
    return part.start + next((packet.t for packet in part.content.packets()), 0.0)


def _overlap(one: Part, other: Part) -> bool:
    """The earlier file is read only until it reaches the later."""
    (_, earlier), (later_first, _) = sorted(((_first_time(part), part) for part in (one, other)), key=lambda p: p[0])
    return any(earlier.start + packet.t + packet.duration_s > later_first for packet in earlier.content.packets())


def _aligned(part: Part, fixed: Part, zone: tzinfo) -> Part:
    """Move a file by whole days to where it overlaps another, as when the date of one was anonymised."""
    begins = [local_time(_first_time(one), zone) for one in (part, fixed)]
    told = f"{part.path} begins at {begins[0]:%Y-%m-%d %H:%M:%S} and {fixed.path} at {begins[1]:%Y-%m-%d %H:%M:%S}"
    clock_s = begins[0].hour * 3600 + begins[0].minute * 60 + begins[0].second + begins[0].microsecond / 1e6
    has_date = part.content.start is not None
    # Activity runs for weeks, so a time of day alone does not tell which night is meant.
    has_activity = not {part.content.signal, fixed.content.signal} <= {"eeg", "stage"}
    for days in (0, 1) if has_date or part.content.clock_s is not None else ():
        first = nearest_at_clock(clock_s, begins[1].timestamp() + days * _DAY_S, zone)
        moved = Part(part.path, part.content, round(part.start + first - begins[0].timestamp(), 6))
        is_a_guess = has_date and has_activity and abs(first - begins[1].timestamp()) > _SAME_START_S
        if not is_a_guess and _overlap(moved, fixed):
            log.warning(
                "%s, so they do not overlap. They are aligned by time of day, with the first moved to %s. "
                "Check that they belong together.",
                *(told, f"{local_time(first, zone):%Y-%m-%d}"),
            )
            return moved
    raise InputError(
        f"{told}, and they do not overlap. Check that they belong together, and --timezone and --date-order. "
        "Otherwise run each alone."
    )
