"""A table's time column: seconds, Unix time, times of day, or dates with times."""

import logging
import math
import re
from collections import Counter
from collections.abc import Callable
from datetime import datetime, timedelta, tzinfo
from functools import lru_cache
from itertools import groupby, pairwise
from pathlib import Path

from ultradian.errors import InputError, quoted
from ultradian.stream.files.signal import DateOrder, ReadOptions
from ultradian.stream.files.text.dates import date_part, parse_clock, parse_elapsed, parse_moment, settle_order
from ultradian.stream.files.text.numbers import is_number
from ultradian.stream.files.text.preamble.moment import warn_of_zone
from ultradian.stream.files.text.preamble.units import stated_time_unit_s
from ultradian.stream.files.text.table import SECONDS_IN, Table
from ultradian.stream.timing.zones import local_time, stated_zone, unix_time

log = logging.getLogger(__name__)

TIME_NAMES = (
    "onset", "t", "timestamp", "datetime", "starttime", "start", "time", "binstart", "unixtime", "seconds",
    "secondselapsed", "elapsed", "zeit", "uhrzeit", "heure", "hora", "timestamps", "elapsedtime",
    "tijd", "ora", "millis", "date", "datum", "fecha",
)  # fmt: skip
_DATE_NAMES = ("date", "datum", "fecha", "data")
_DAY_S = 86400.0
# Day 0 of spreadsheets and of MATLAB, as days before 1970
_DAY_COUNTS_FROM = (25569, 719529)
_DAYS_AFTER_1970 = (3650, 47500)  # from 1980 to 2100
_USUAL_STEPS_S = (1, 2, 2.5, 4, 5, 10, 15, 20, 30, 60, 120, 300, 600)
_LEAST_UNIX_TIME = 3e8  # later than 1979 as Unix time, and ten years as a length of recording
_ZONE_OF_HEADING = re.compile(
    r"""
    [ _(\[]
    (?P<zone> (?: utc | gmt ) (?: [ ]? [+-] \d\d? (?: :? [0-5]\d )? )?  # Time (UTC), Time (GMT-5)
            | [+-] [01]\d :? [0-5]\d                                   # timestamp (+0100)
    )
    [)\]]? \s* $
    """,
    re.VERBOSE | re.IGNORECASE,
)
_DAYS_ELAPSED = re.compile(r"\s*\d+ days?\b")  # as pandas writes a length of time
_WHOLE_MINUTE = re.compile(r"(?<![\d:])\d\d?:\d\d(?![\d:])")
_UNIX_SCALES = (1.0, 1e-3, 1e-6, 1e-9)

RowTime = Callable[[int, list[str]], float]


def seconds_per_unit(table: Table, column: int) -> float:
    """The heading may be a unit alone, such as `minutes`."""
    name, unit = table.columns[column]
    return SECONDS_IN.get(unit or name) or (1.0 if unit else stated_time_unit_s(table.preamble))


def serial_day_start(serial_day: float, zone: tzinfo, grain_s: float = 0.001) -> float | None:
    """The Unix time of a day as spreadsheets or MATLAB count them. None unless it is from 1980 to 2100."""
    earliest, latest = _DAYS_AFTER_1970
    for zero in _DAY_COUNTS_FROM:
        if earliest < serial_day - zero < latest:
            wall_s = round((serial_day - zero) * _DAY_S / grain_s) * grain_s
            return unix_time(datetime(1970, 1, 1) + timedelta(seconds=wall_s), zone)
    return None


def read_duration(table: Table, column: int, line: int, cells: list[str]) -> float:
    cell = cells[column]
    try:
        seconds = parse_elapsed(cell)
    except ValueError as error:
        raise table.error(line, str(error)) from None
    if seconds is None:
        seconds = table.number(line, cell) * seconds_per_unit(table, column)
    if not 0 <= seconds < 1e8:
        raise table.error(line, f"the duration {quoted(cell)} is not a length of time")
    return seconds


def _zone_of_heading(heading: str) -> tzinfo | None:
    match = _ZONE_OF_HEADING.search(heading)
    return stated_zone(match["zone"]) if match else None


def _rounded_step_s(times_s: list[float]) -> float:
    """The step of epochs whose times were rounded, as 30 s is to 0.0083 h. 0 for any other times."""
    are_uneven = len({round(b - a, 3) for a, b in pairwise(times_s)}) > 1
    for step_s in _USUAL_STEPS_S if are_uneven else ():
        first = round(times_s[0] / step_s)
        if all(abs(time_s - number * step_s) < step_s / 10 for number, time_s in enumerate(times_s, first)):
            return step_s
    return 0.0


def _date_column(table: Table) -> int | None:
    """A column headed `Day` may also number the days, or name them."""
    column = table.find(*_DATE_NAMES)
    if column is None and (day := table.find("startdate", "day")) is not None:
        return day if re.fullmatch(r"\s*\d+[./-]\w+[./-]\d+\s*", table.sample[0][1][day]) else None
    return column


@lru_cache(maxsize=16)  # a file may be read several times, and once is enough to say it
def _warn_of_lost_seconds(path: Path, step_s: float) -> None:
    log.warning("%s: its times lack seconds. The rows of each minute are taken to be %g s apart.", path, step_s)


class TimeColumn:
    """`reader()` gives each row's time in seconds from `start`, or from `clock_s`, where the file has one."""

    def __init__(self, table: Table, column: int, options: ReadOptions) -> None:
        self._table = table
        self.column = column
        self._zone = _zone_of_heading(table.headings[column]) or options.zone
        self._date_column: int | None = None
        self._order: DateOrder = "dmy"
        self._rows_a_minute = 1
        self.start: float | None = None
        self.clock_s: float | None = None
        line, cells = table.sample[0]
        self.is_numeric = is_number(cells[column])
        try:
            if self.is_numeric:
                self._settle_numbers(table.number(line, cells[column]))
            else:
                self._settle_calendar(cells, options)
                self._settle_lost_seconds()
        except InputError:
            raise
        except ValueError as error:
            raise table.error(line, str(error)) from None

    def _settle_numbers(self, first: float) -> None:
        self.scale = seconds_per_unit(self._table, self.column)
        self.zero = 0.0
        self._grain_s = 0.0
        if not self._table.columns[self.column].unit and self._settle_days(first):
            return
        if self.scale == 1.0:
            self.scale = next((by for by in _UNIX_SCALES if _LEAST_UNIX_TIME < first * by < 1e10), 1.0)
        if first * self.scale > _LEAST_UNIX_TIME:
            self.start = first * self.scale
            self.zero = first
        elif self.scale > 1 and math.isfinite(first * self.scale):
            self._grain_s = _rounded_step_s([value * self.scale for value in _numbers(self._table, self.column)])

    def _settle_days(self, first: float) -> bool:
        """Days as a spreadsheet counts them. As seconds, their steps would mean a rate that no device has."""
        if serial_day_start(first, self._zone) is None:
            return False
        values = _numbers(self._table, self.column)
        steps_s = sorted((b - a) * _DAY_S for a, b in pairwise(values) if b > a)
        step_s = steps_s[len(steps_s) // 2] if steps_s else math.inf
        is_epoch = any(abs(step_s - usual_s) <= min(1.0, usual_s / 40) for usual_s in _USUAL_STEPS_S)
        if not is_epoch and step_s > 1:
            return False
        self._grain_s = 0.5 if is_epoch else 0.001
        self.start = serial_day_start(first, self._zone, self._grain_s)
        self.zero = first
        self.scale = _DAY_S
        return True

    def _settle_calendar(self, cells: list[str], options: ReadOptions) -> None:
        table = self._table
        if _DAYS_ELAPSED.match(cells[self.column]):
            return
        clock_s = parse_clock(cells[self.column])
        if clock_s is not None:
            self._date_column = _date_column(table)
            if self._date_column is None:
                # A file that counts from 00:00:00 gives the time elapsed, not the time of day.
                self.clock_s = clock_s or None
                return
        dates = (date_part(self._text(cells)) for _, cells in table.rows())
        self._order = options.date_order or settle_order(dates)
        first = parse_moment(self._text(cells), self._order)
        self.start = unix_time(first, self._zone)
        if first.tzinfo is None and self._zone is options.zone:
            warn_of_zone(table.path, table.preamble, self.start, self._zone)

    def _settle_lost_seconds(self) -> None:
        """A spreadsheet that saves a file drops the seconds. Then each minute has the same number of rows."""
        stamps = [cells[self.column] for _, cells in self._table.sample]
        if not _WHOLE_MINUTE.search(stamps[0]) or stamps[0].count(":") > 1:
            return
        first, *whole = [len(list(same)) for _, same in groupby(stamps)]
        usual = Counter(whole[:-1]).most_common(1)
        rows, number = usual[0] if usual else (1, 0)
        if rows == 1 or number < max(2, 0.9 * len(whole[:-1])) or max(first, *whole) > rows:
            return
        self._rows_a_minute = rows
        late_s = 60 * (rows - first) / rows
        if self.start is not None:
            self.start += late_s
        elif self.clock_s is not None:
            self.clock_s += late_s
        _warn_of_lost_seconds(self._table.path, 60 / rows)

    def _spread(self, read: RowTime) -> RowTime:
        """Spaces the rows of each minute evenly. Those of the first are at its end."""
        rows = self._rows_a_minute
        _, first_minute = next(groupby(cells[self.column] for _, cells in self._table.sample))
        absent = rows - len(list(first_minute))
        minute_s = None
        place = absent

        def spread(line: int, cells: list[str]) -> float:
            nonlocal minute_s, place
            now_s = read(line, cells)
            place = place if minute_s is None else place + 1 if now_s == minute_s else 0
            minute_s = now_s
            return now_s + 60 * (place - absent) / rows

        return spread

    def _text(self, cells: list[str]) -> str:
        cell = cells[self.column]
        return cell if self._date_column is None else f"{date_part(cells[self._date_column])} {cell.strip()}"

    def reader(self) -> RowTime:
        """For one pass over the rows in order."""
        read = self._number if self.is_numeric else self._clock() if self.start is None else self._calendar()
        read = self._spread(read) if self._rows_a_minute > 1 else read

        def checked(line: int, cells: list[str]) -> float:
            try:
                seconds = read(line, cells)
            except InputError:
                raise
            except (ValueError, OverflowError) as error:
                raise self._table.error(line, str(error)) from None
            if not abs(seconds) < 1e9:
                raise self._table.error(line, f"{quoted(cells[self.column])} is not a time")
            return seconds

        return checked

    def _number(self, line: int, cells: list[str]) -> float:
        seconds = (self._table.number(line, cells[self.column]) - self.zero) * self.scale
        return round(seconds / self._grain_s) * self._grain_s if self._grain_s and math.isfinite(seconds) else seconds

    def _clock(self) -> RowTime:
        first_s = (parse_clock(self._table.sample[0][1][self.column]) or 0.0) if self.clock_s else 0.0
        previous = first_s
        days = 0

        def read(_line: int, cells: list[str]) -> float:
            nonlocal previous, days
            now = parse_elapsed(cells[self.column]) if self.clock_s is None else None
            now = parse_clock(cells[self.column]) if now is None else now
            if now is None:
                return math.nan
            days = days + (now < previous - _DAY_S / 2)
            previous = now
            return now + _DAY_S * days - first_s

        return read

    def _calendar(self) -> RowTime:
        """Most devices ignore daylight saving. An hour's jump just as the zone changes shows one that does not."""
        previous: datetime | None = None
        elapsed_s = 0.0
        start = self.start or 0.0
        night = ""  # a date that has stayed as it was while the time of day passed midnight

        def read(_line: int, cells: list[str]) -> float:
            nonlocal previous, elapsed_s, night
            moment = parse_moment(self._text(cells), self._order)
            if previous is not None:
                if (moment.tzinfo is None) != (previous.tzinfo is None):
                    raise ValueError("some times have a zone and some have none. Write them all alike")
                day = "" if self._date_column is None else cells[self._date_column]
                if day and moment.date() == previous.date() and (previous - moment).total_seconds() > _DAY_S / 2:
                    night = day
                moment += timedelta(days=bool(day) and day == night)
                step_s = (moment - previous).total_seconds()
                if moment.tzinfo is None and not 0 <= step_s < 1800:
                    step_s -= self._zone_shift_s(start + elapsed_s, step_s)
                elapsed_s = round(elapsed_s + step_s, 6)
            previous = moment
            return elapsed_s

        return read

    def _zone_shift_s(self, unix: float, step_s: float) -> float:
        before = local_time(unix, self._zone).utcoffset() or timedelta()
        for shift_s in (3600.0, -3600.0, 1800.0, -1800.0):
            after = local_time(unix + step_s - shift_s, self._zone).utcoffset() or timedelta()
            if step_s > shift_s and (after - before).total_seconds() == shift_s:
                return shift_s
        return 0.0


def find_time_column(table: Table, options: ReadOptions) -> TimeColumn | None:
    column = table.find(*TIME_NAMES)
    return None if column is None else TimeColumn(table, column, options)


def _numbers(table: Table, column: int) -> list[float]:
    return [table.number(line, cells[column]) for line, cells in table.sample if is_number(cells[column])]


def find_time_by_content(table: Table, options: ReadOptions, may_be_elapsed: bool) -> TimeColumn | None:
    """A column of Unix times or of dates with times. Failing that, a first column of seconds or of times of day."""
    first_row = table.sample[0][1]
    for column, cell in enumerate(first_row):
        if re.match(r"\s*\d+[./-]\w+[./-]\d+[ T]+\d\d?:\d\d", cell):
            return TimeColumn(table, column, options)
        first = table.number(table.sample[0][0], cell) if is_number(cell) else 0.0
        scale = next((by for by in _UNIX_SCALES if 1e9 < first * by < 4e9), None)
        if scale and 0 < (_numbers(table, column)[-1] - first) * scale < _DAY_S and _mostly_rises(table, column):
            return TimeColumn(table, column, options)
    if not may_be_elapsed:
        return None
    if re.fullmatch(r"\s*\d\d?:\d\d:[\d.,]+\s*", first_row[0]):
        return TimeColumn(table, 0, options)
    values = _numbers(table, 0)
    steps = sorted(b - a for a, b in pairwise(values))
    is_even = len(steps) > 9 and steps[0] > 0 and steps[len(steps) * 9 // 10] < 1.5 * steps[len(steps) // 10]
    return TimeColumn(table, 0, options) if is_even and steps[len(steps) // 2] < 0.5 else None


def _mostly_rises(table: Table, column: int) -> bool:
    """Raw counts of an amplifier may be as large as Unix time, but fall as often as they rise."""
    steps = [b - a for a, b in pairwise(_numbers(table, column)) if a != b]
    return sum(step > 0 for step in steps) > 0.8 * len(steps)
