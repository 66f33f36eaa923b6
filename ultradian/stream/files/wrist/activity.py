"""Activity tables: counts for each epoch, or raw acceleration."""

import logging
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from ultradian.errors import InputError, listed, quoted
from ultradian.stream.files.signal import FileSignal, ReadOptions
from ultradian.stream.files.text.mixed import refuse_several_subjects
from ultradian.stream.files.text.numbers import counts_rows, is_number
from ultradian.stream.files.text.preamble.sampling import with_stated_epoch
from ultradian.stream.files.text.start import CLOCK, DATE, find_start, moment_column, with_colons
from ultradian.stream.files.text.table import Table, find_bare_table
from ultradian.stream.files.text.times import TIME_NAMES, TimeColumn, read_duration
from ultradian.stream.files.wrist.acceleration import from_axes
from ultradian.stream.packets import Counts

log = logging.getLogger(__name__)

COUNT_NAMES = (
    "counts", "count", "activity", "activitycounts", "activitycount", "agcountsvm", "vectormagnitude", "pim",
    "paxinten", "aktivität", "activité", "activiteit", "actividad", "atividade", "attività",
)  # fmt: skip
_COUNTED_AXES = ("axis1", "axis2", "axis3")  # ActiLife's
_AXIS_NAMES = (
    "{}", "acc{}", "accel{}", "a{}", "acceleration{}", "accelerometer{}", "{}axis", "{}acc", "{}accel",
    "linearacceleration{}", "useracceleration{}", "accelerometeracceleration{}",
)  # fmt: skip

RowCount = Callable[[int, list[str]], float]


def axis_names(names: set[str]) -> list[str] | None:
    choices = ([pattern.format(axis) for axis in "xyz"] for pattern in _AXIS_NAMES)
    return next((axes for axes in choices if names.issuperset(axes)), None) or _only_named_axes(names)


def _only_named_axes(names: set[str]) -> list[str] | None:
    """Three headings that speak of acceleration and differ only in x, y and z, unless a second sensor has such too."""
    triples = [
        [name[:at] + axis + name[at + 1 :] for axis in "xyz"]
        for name in names
        if "acc" in name or name == "gfx"
        for at, letter in enumerate(name)
        if letter == "x"
    ]
    found = [axes for axes in triples if names.issuperset(axes)]
    return found[0] if len(found) == 1 else None


def is_activity_header(names: set[str]) -> bool:
    return bool(axis_names(names)) or not names.isdisjoint((*COUNT_NAMES, _COUNTED_AXES[0]))


def read_activity(table: Table, options: ReadOptions) -> FileSignal:
    if axes := axis_names({column.name for column in table.columns}):
        return from_axes(table, "table of acceleration", options, [table.find(name) or 0 for name in axes])
    headed = [column for name in COUNT_NAMES if (column := table.find(name)) is not None]
    columns = [column for name in _COUNTED_AXES if (column := table.find(name)) is not None]
    named = next((column for column in headed if _may_hold_counts(table, column)), None)
    if named is None and not columns:
        named = headed[0]
    refuse_several_subjects(table)
    count_of = vector_length(table, columns) if named is None else in_column(table, named)
    content = counts_from_table(with_colons(table), count_of, "table of counts", options)
    headings = listed(table.headings[column].strip() for column in (columns if named is None else [named]))
    how = "as the length of their vector" if named is None else "by its heading"
    return replace(content, notes=(("Column", f"Counts from {headings}, {how}"), *content.notes))


def _may_hold_counts(table: Table, column: int) -> bool:
    """`Count` may also number the rows, and `Activity` may name what the subject did."""
    cells = [cells[column].strip() for _, cells in table.sample]
    return any(map(is_number, cells)) and not counts_rows(cells)


def read_bare_counts(path: Path, options: ReadOptions) -> FileSignal | None:
    """A date with a time, and one number, with no headings."""
    table = find_bare_table(path, takes_headings=True)
    if table is None or table.headings != ["", ""] or not re.match(rf"\s*{DATE}[ T]+{CLOCK}", table.sample[0][1][0]):
        return None
    table.rename(["time", "counts"])
    return counts_from_table(table, in_column(table, 1), "table of counts", options)


def in_column(table: Table, column: int) -> RowCount:
    return lambda line, cells: table.number(line, cells[column])


def vector_length(table: Table, columns: list[int]) -> RowCount:
    def length(line: int, cells: list[str]) -> float:
        counts = [table.number(line, cells[column]) for column in columns]
        if min(counts) < 0:
            raise table.error(line, f"{min(counts):g} is not a count. Head raw acceleration x, y and z")
        return math.hypot(*counts)

    return length


def _time_column(table: Table, options: ReadOptions) -> TimeColumn | None:
    """By its heading, unless that has only the dates, or else by its values."""
    column = table.find(*TIME_NAMES)
    if column is None or re.fullmatch(DATE, table.sample[0][1][column].strip()):
        moment = moment_column(table)
        column = column if moment is None else moment
    return None if column is None else TimeColumn(table, column, options)


def counts_from_table(
    table: Table, count_of: RowCount, name: str, options: ReadOptions, event: int | None = None
) -> FileSignal:
    """A row that is not 0 in the column `event` is stamped with the press of a button within its epoch."""
    times = _time_column(table, options)
    options = with_stated_epoch(table.preamble, options)
    duration = table.find("duration")
    epoch_s = _count_epoch(table, times, options) if duration is None else 0.0

    def packets() -> Iterator[Counts]:
        time = times.reader() if times else None
        end_s = None
        for line, cells in table.rows():
            duration_s = epoch_s if duration is None else read_duration(table, duration, line, cells)
            t = time(line, cells) if time else end_s or 0.0
            count = count_of(line, cells)
            if event is not None and cells[event].strip() != "0" and end_s is not None and 0 < t - end_s < duration_s:
                t = end_s
            if not 0.1 <= duration_s <= 600:
                raise table.error(line, f"an epoch of {duration_s:g} s is not within 0.1 to 600 s. Check the times")
            if end_s is not None and t < end_s - duration_s / 4:
                raise table.error(line, "it begins before the row above ends. Sort by time, and remove repeats")
            if count < 0 or count >= 1e15:
                raise table.error(line, f"{count:g} is not a count. Leave a missing one empty")
            yield Counts(t, duration_s, None if math.isnan(count) else count)
            end_s = t + duration_s

    for _ in packets():  # a bad row is found before any result is given
        pass
    start = find_start(table, times, options, next(packets()).t)
    notes = [("Column", f"Times from {quoted(table.headings[times.column].strip())}")] if times else []
    notes += [("Time", f"The start is from {start.source}")] if start.source else []
    return FileSignal(
        name, "counts", start.unix, packets, clock_s=start.clock_s, notes=tuple(notes), preamble=table.preamble
    )


def _count_epoch(table: Table, times: TimeColumn | None, options: ReadOptions) -> float:
    if times and len(table.sample) > 1:
        time = times.reader()
        stamps = [time(line, cells) for line, cells in table.sample]
        if steps := Counter(round(b - a, 3) for a, b in pairwise(stamps) if b > a):
            epoch_s = steps.most_common(1)[0][0]
            if epoch_s == 1 and times.is_numeric and times.start is None and not table.columns[times.column].unit:
                log.warning(
                    "%s: its times are taken for seconds. If they are minutes, head them 'time (min)', "
                    "and if they number the epochs, head them 'epoch' and give --epoch.",
                    table.path,
                )
            return epoch_s
        raise table.error(table.sample[1][0], "the times do not increase. Sort the rows by time")
    if options.epoch_s is None:
        raise InputError(f"{table.path}: no times show how long an epoch is. Give --epoch SECONDS.")
    return options.epoch_s
