"""Activity tables: counts for each epoch, or raw acceleration."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from ultradian.errors import InputError
from ultradian.stream.files.signal import FileSignal, ReadOptions
from ultradian.stream.files.stamped import find_rate, read_numbers, stamped_packets
from ultradian.stream.files.text.table import Table
from ultradian.stream.files.text.times import TimeColumn, find_time_column, read_duration
from ultradian.stream.packets import Counts, Layout
from ultradian.stream.units import unit_factor, unit_from_gravity

log = logging.getLogger(__name__)

COUNT_NAMES = ("counts", "count", "activity", "activitycounts", "activitycount", "agcountsvm", "vectormagnitude")
_AXIS_NAMES = ("{}", "acc{}", "accel{}", "a{}", "acceleration{}", "accelerometer{}", "{}axis")

RowCount = Callable[[int, list[str]], float]


def axis_names(names: set[str]) -> list[str] | None:
    choices = ([pattern.format(axis) for axis in "xyz"] for pattern in _AXIS_NAMES)
    return next((axes for axes in choices if names.issuperset(axes)), None)


def is_activity_header(names: set[str]) -> bool:
    return bool(axis_names(names)) or not names.isdisjoint(COUNT_NAMES)


def read_activity(table: Table, options: ReadOptions) -> FileSignal:
    if axes := axis_names({column.name for column in table.columns}):
        return _acceleration(table, [table.find(name) or 0 for name in axes], options)
    return counts_from_table(table, in_column(table, table.find(*COUNT_NAMES) or 0), "table of counts", options)


def in_column(table: Table, column: int) -> RowCount:
    return lambda line, cells: table.number(line, cells[column])


def counts_from_table(
    table: Table, count_of: RowCount, name: str, options: ReadOptions, event: int | None = None
) -> FileSignal:
    """A row that is not 0 in the column `event` is stamped with the press of a button within its epoch."""
    times = find_time_column(table, options)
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
    start, clock_s = (times.start, times.clock_s) if times else (None, None)
    return FileSignal(name, "counts", start, packets, clock_s=clock_s)


def _count_epoch(table: Table, times: TimeColumn | None, options: ReadOptions) -> float:
    if times and len(table.sample) > 1:
        time = times.reader()
        stamps = [time(line, cells) for line, cells in table.sample]
        if steps := Counter(round(b - a, 3) for a, b in pairwise(stamps) if b > a):
            return steps.most_common(1)[0][0]
        raise table.error(table.sample[1][0], "the times do not increase. Sort the rows by time")
    if options.epoch_s is None:
        raise InputError(f"{table.path}: no times show how long an epoch is. Give --epoch SECONDS.")
    return options.epoch_s


def _acceleration(table: Table, axes: list[int], options: ReadOptions) -> FileSignal:
    times = find_time_column(table, options)
    if times is None:
        raise InputError(f"{table.path}: acceleration needs a time column. Add one named t, in seconds.")
    stamps, values = read_numbers(table, table.sample, times, times.reader(), axes)
    rate_hz, step_s = find_rate(table.path, stamps)
    declared = table.columns[axes[0]].unit
    unit = declared if unit_factor("accel", declared) else unit_from_gravity(values.T)
    if unit is None and np.nanmax(np.abs(values), initial=0) <= 16:
        log.warning("%s: no unit is given and gravity does not show one. Reading it as g.", table.path)
        unit = "g"
    layout = Layout(rate_hz, ("x", "y", "z"), (unit,) * 3)

    packets = partial(stamped_packets, "accel", table, times, axes, layout, step_s)
    return FileSignal("table of acceleration", "accel", times.start, packets, layout, times.clock_s)
