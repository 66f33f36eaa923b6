"""Luna's .annot files, whose times come in several spellings."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from ultradian.errors import InputError, quoted
from ultradian.stream.files.scoring.events import from_timed_rows
from ultradian.stream.files.scoring.hypnogram import StageRow
from ultradian.stream.files.signal import FileSignal, ReadOptions
from ultradian.stream.files.text.dates import parse_moment
from ultradian.stream.files.text.lines import read_lines
from ultradian.stream.timing.zones import unix_time

_DAY_S = 86400.0
_TIMES_BY_WIDTH = {3: 1, 4: 2, 5: 3, 6: 3}  # the column of the start, which the stop follows
_CLOCK = re.compile(r"(0\+|d\d+[- ])?(?:(\d{1,4}[-/.]\d\d?[-/.]\d{2,4})[- T])?(\d{1,3})[:.](\d\d)[:.](\d\d(?:\.\d+)?)")
_ABOUT_THE_FILE = ("class", "start_hms", "duration_hms", "duration_sec", "epoch_sec")


class _Times:
    """Turns starts and stops into seconds, which count from the first time of day if there is one."""

    def __init__(self, options: ReadOptions) -> None:
        self._options = options
        self._latest_s = 0.0
        self._first_day = 0
        self.start: float | None = None
        self.clock_s: float | None = None

    def seconds(self, text: str, is_stop: bool = False) -> float:
        if text.startswith("e:"):  # the epoch's number, and perhaps its length
            number, *lengths = map(float, text[2:].split(":"))
            if len(set(lengths)) > 1:
                raise ValueError(text)
            return (number - 1 + is_stop) * (lengths[0] if lengths else self._options.epoch_s or 30.0)
        clock = _CLOCK.fullmatch(text)
        if clock is None:
            return float(text)
        clock_s = int(clock[3]) * 3600 + int(clock[4]) * 60 + float(clock[5])
        if clock[1] == "0+":
            return clock_s
        if clock[1]:  # the day of the recording, from 1
            self.clock_s = clock_s if self.clock_s is None else self.clock_s
            self._first_day = self._first_day or int(clock[1][1:-1])
            return (int(clock[1][1:-1]) - self._first_day) * _DAY_S + clock_s - self.clock_s
        if clock[2]:
            moment = parse_moment(f"{clock[2]} {clock[3]}:{clock[4]}:{clock[5]}", self._options.date_order or "dmy")
            unix = unix_time(moment, self._options.zone)
            self.start = unix if self.start is None else self.start
            return unix - self.start
        self.clock_s = clock_s if self.clock_s is None else self.clock_s
        self._latest_s += (clock_s - self.clock_s - self._latest_s + _DAY_S / 2) % _DAY_S - _DAY_S / 2
        return self._latest_s

    def span(self, start: str, stop: str) -> tuple[float, float | None]:
        """The onset and the duration. Three dots stand for "until the next"."""
        onset_s = self.seconds(start)
        if stop == "." and start.startswith("e:"):
            stop = start
        if stop in ("...", "-", "."):
            return onset_s, None
        duration_s = float(stop) if stop.startswith("+") else self.seconds(stop, is_stop=True) - onset_s
        if not (abs(onset_s) < 1e9 and 0 <= duration_s < 1e9):
            raise ValueError(start)
        return onset_s, duration_s


def _rows(path: Path, times: _Times) -> Iterator[StageRow]:
    for number, line in enumerate(read_lines(path), 1):
        cells = [cell.strip() for cell in line.strip().split("\t")] if "\t" in line else line.split()
        if cells[:1] == ["start_hms"]:  # seconds and times of day then count from it
            for cell in filter(_CLOCK.fullmatch, cells[1:2]):
                times.seconds(cell)
        if not line.strip() or line.startswith("#") or cells[0].lower() in _ABOUT_THE_FILE:
            continue
        try:
            column = _TIMES_BY_WIDTH[len(cells)]
            onset_s, duration_s = times.span(cells[column], cells[column + 1])
            if not abs(onset_s) < 1e9:
                raise ValueError(line)
        except KeyError, ValueError:
            raise InputError(
                f"{path}, line {number}: cannot read {quoted(line.strip())}. "
                "Expected class, instance, channel, start, stop and meta, with tabs between them."
            ) from None
        # Some files have one class for all stages, and the stage as its instance.
        is_instance = cells[0].lower().replace("_", "") in ("sleepstage", "stage") and len(cells) > 3
        yield StageRow(f"line {number}", onset_s, duration_s, cells[is_instance])


def read_luna(path: Path, options: ReadOptions) -> FileSignal:
    content = from_timed_rows(path, "Luna", lambda: _rows(path, _Times(options)), options)
    times = _Times(options)
    next(_rows(path, times))
    return replace(content, start=times.start, clock_s=times.clock_s)
