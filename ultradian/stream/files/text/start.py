"""When a table of epochs begins, wherever it says so: in its time column, in another column, or above the table."""

import re
from datetime import timedelta, tzinfo
from typing import NamedTuple

from ultradian.errors import quoted
from ultradian.stream.files.signal import ReadOptions
from ultradian.stream.files.text.preamble.moment import stated_start
from ultradian.stream.files.text.rewritten import RewrittenTable
from ultradian.stream.files.text.table import Table
from ultradian.stream.files.text.times import TimeColumn
from ultradian.stream.timing.zones import local_time, unix_time

DATE = r"\d{1,4}[./-] ?\w{1,5}\.?[./-] ?\d{2,4}"
CLOCK = r"\d\d?:\d\d"
_DAY_S = 86400.0
_DOTTED_CLOCK = re.compile(r"^\s*([01]?\d|2[0-3])\.([0-5]\d)\.([0-5]\d)\b")
_CLOCK_HEADINGS = ("time", "starttime", "clocktime", "zeit", "uhrzeit", "heure", "hora", "ora", "tijd")
_NOT_A_ROWS_START = re.compile(r"end|stop|dur|length|elapsed|export|modif|creat|scored|birth|since|from")


class Start(NamedTuple):
    """What time 0 of a file is, as a Unix time or else as a time of day, and where that was found."""

    unix: float | None
    clock_s: float | None
    source: str


def nearest_at_clock(clock_s: float, near: float, zone: tzinfo) -> float:
    """The Unix time nearest to `near` at which the zone's clocks show this time of day."""
    midnight = local_time(near, zone).replace(hour=0, minute=0, second=0, microsecond=0, tzinfo=None)
    days = (unix_time(midnight + timedelta(days=day, seconds=clock_s), zone) for day in (-1, 0, 1))
    return min(days, key=lambda unix: abs(unix - near))


def with_colons(table: Table) -> Table:
    """The table with times of day such as 22.30.00 written as 22:30:00. Only the heading tells them from dates."""
    cells = table.sample[0][1]
    dotted = [i for i, own in enumerate(table.columns) if own.name in _CLOCK_HEADINGS and _DOTTED_CLOCK.match(cells[i])]
    return RewrittenTable(table, dotted, lambda cell: _DOTTED_CLOCK.sub(r"\1:\2:\3", cell)) if dotted else table


def moment_column(table: Table) -> int | None:
    """A column that shows, by its values, at what date and time or time of day each row begins."""
    cells = table.sample[0][1]
    possible = [i for i, own in enumerate(table.columns) if not _NOT_A_ROWS_START.search(own.name)]
    for pattern in (rf"\s*{DATE}[ T]+{CLOCK}", rf"\s*{CLOCK}"):
        for column in possible:
            changes = len(table.sample) == 1 or cells[column] != table.sample[-1][1][column]
            if changes and re.match(pattern, cells[column]):
                return column
    return None


def find_start(table: Table, times: TimeColumn | None, options: ReadOptions, first_s: float = 0.0) -> Start:
    """`first_s` is the time that the reader gives to the first row."""
    if times and times.start is not None:
        return Start(times.start, None, "the time column")
    clock_s = times.clock_s if times else None
    source = "the time column"
    column = moment_column(table)
    if column is not None and (times is None or times.is_numeric):
        cells = table.sample[0][1]
        day = table.find("date", "datum", "fecha")
        moment = cells[column] if day in (None, column) else f"{cells[day or 0].strip()} {cells[column].strip()}"
        unix, clock_s = stated_start(table.path, f"Start: {moment.replace(',', '.')}", options)
        source = f"the column {quoted(table.headings[column].strip())}"
        if unix is not None:
            return Start(unix - first_s, None, source)
        # A column that begins at the first row's own time counts the time elapsed.
        clock_s = (clock_s - first_s) % _DAY_S or None if clock_s else None
    unix, stated_clock_s = stated_start(table.path, table.preamble, options)
    if clock_s is None:
        return Start(unix, stated_clock_s, "the lines above the table" if unix or stated_clock_s else "")
    if unix is not None:
        unix = nearest_at_clock(clock_s, unix, options.zone)
    elif stated_clock_s is None:
        unix, _ = stated_start(table.path, table.preamble, options, clock_s)
    if unix is None:
        return Start(None, clock_s, f"{source}, as a time of day")
    return Start(unix, None, f"{source}, with the date above the table")
