"""A table's time column: seconds, Unix time, times of day, or dates with times."""

import math
from collections.abc import Callable
from datetime import datetime, timedelta

from ultradian.errors import InputError, quoted
from ultradian.stream.files.signal import DateOrder, ReadOptions
from ultradian.stream.files.text.dates import date_part, parse_clock, parse_moment, settle_order
from ultradian.stream.files.text.numbers import is_number
from ultradian.stream.files.text.table import Table
from ultradian.stream.timing.zones import local_time, unix_time

TIME_NAMES = (
    "onset", "t", "timestamp", "datetime", "starttime", "start", "time", "binstart", "unixtime", "seconds",
    "secondselapsed", "elapsed", "zeit", "uhrzeit", "heure", "hora", "date", "datum", "fecha",
)  # fmt: skip
_DATE_NAMES = ("date", "datum", "fecha", "data")
_SECONDS_IN = {"ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "minutes": 60.0, "h": 3600.0, "hours": 3600.0}

RowTime = Callable[[int, list[str]], float]


def seconds_per_unit(table: Table, column: int) -> float:
    return _SECONDS_IN.get(table.columns[column].unit, 1.0)


def read_duration(table: Table, column: int, line: int, cells: list[str]) -> float:
    cell = cells[column]
    try:
        seconds = parse_clock(cell) if cell.count(":") == 2 else None
    except ValueError as error:
        raise table.error(line, str(error)) from None
    if seconds is None:
        seconds = table.number(line, cell) * seconds_per_unit(table, column)
    if not 0 <= seconds < 1e8:
        raise table.error(line, f"the duration {quoted(cell)} is not a length of time")
    return seconds


class TimeColumn:
    """`reader()` gives each row's time in seconds from `start`, or from `clock_s`, where the file has one."""

    def __init__(self, table: Table, column: int, options: ReadOptions) -> None:
        self._table = table
        self.column = column
        self._zone = options.zone
        self._date_column: int | None = None
        self._order: DateOrder = "dmy"
        self.start: float | None = None
        self.clock_s: float | None = None
        line, cells = table.sample[0]
        self.is_numeric = is_number(cells[column])
        try:
            if self.is_numeric:
                self._settle_numbers(table.number(line, cells[column]))
            else:
                self._settle_calendar(cells, options)
        except InputError:
            raise
        except ValueError as error:
            raise table.error(line, str(error)) from None

    def _settle_numbers(self, first: float) -> None:
        self.scale = seconds_per_unit(self._table, self.column)
        self.zero = 0.0
        if self.scale == 1.0:
            self.scale = next((by for by in (1e-3, 1e-6, 1e-9) if 3e8 < first * by < 1e10), 1.0)
        if first * self.scale > 3e8:  # later than 1979 as Unix time, and ten years as a length of recording
            self.start = first * self.scale
            self.zero = first

    def _settle_calendar(self, cells: list[str], options: ReadOptions) -> None:
        table = self._table
        clock_s = parse_clock(cells[self.column])
        if clock_s is not None:
            self._date_column = table.find(*_DATE_NAMES)
            if self._date_column is None:
                # A file that counts from 00:00:00 gives the time elapsed, not the time of day.
                self.clock_s = clock_s or None
                return
        dates = (date_part(self._text(cells)) for _, cells in table.rows())
        self._order = options.date_order or settle_order(dates)
        self.start = unix_time(parse_moment(self._text(cells), self._order), self._zone)

    def _text(self, cells: list[str]) -> str:
        cell = cells[self.column]
        return cell if self._date_column is None else f"{date_part(cells[self._date_column])} {cell.strip()}"

    def reader(self) -> RowTime:
        """For one pass over the rows in order."""
        read = self._number if self.is_numeric else self._clock() if self.start is None else self._calendar()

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
        return (self._table.number(line, cells[self.column]) - self.zero) * self.scale

    def _clock(self) -> RowTime:
        previous = self.clock_s or 0.0
        days = 0

        def read(_line: int, cells: list[str]) -> float:
            nonlocal previous, days
            now = parse_clock(cells[self.column])
            if now is None:
                return math.nan
            days = days + (now < previous - 43200)
            previous = now
            return now + 86400 * days - (self.clock_s or 0.0)

        return read

    def _calendar(self) -> RowTime:
        """Most devices ignore daylight saving. An hour's jump just as the zone changes shows one that does not."""
        previous: datetime | None = None
        elapsed_s = 0.0
        start = self.start or 0.0

        def read(_line: int, cells: list[str]) -> float:
            nonlocal previous, elapsed_s
            moment = parse_moment(self._text(cells), self._order)
            if previous is not None:
                if (moment.tzinfo is None) != (previous.tzinfo is None):
                    raise ValueError("some times have a zone and some have none. Write them all alike")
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
