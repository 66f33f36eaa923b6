"""Hypnograms in tables: when each row begins, and how long it lasts."""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import UTC
from itertools import pairwise

from ultradian.errors import InputError, quoted
from ultradian.stream.files.scoring import columns
from ultradian.stream.files.scoring.columns import StageColumn, heading_of, numbers_in, rises
from ultradian.stream.files.scoring.epoch_numbers import (
    EPOCH_UNITS,
    end_is_next_start,
    length_of_one_epoch,
    name_epoch_columns,
    refuse_if_epoch_numbers,
)
from ultradian.stream.files.scoring.events import from_timed_rows
from ultradian.stream.files.scoring.hypnogram import LONGEST_EPOCH_S, StageRow, epochs_from_rows
from ultradian.stream.files.scoring.minutes import with_minutes_as_seconds
from ultradian.stream.files.signal import FileSignal, ReadOptions
from ultradian.stream.files.text.dates import date_part, parse_clock, parse_moment, settle_order
from ultradian.stream.files.text.mixed import refuse_several_subjects
from ultradian.stream.files.text.numbers import MISSING, is_number
from ultradian.stream.files.text.preamble.sampling import warn_of_unused_epoch, with_stated_epoch
from ultradian.stream.files.text.start import (
    CLOCK,
    DATE,
    Start,
    find_start,
    moment_column,
    with_colons,
)
from ultradian.stream.files.text.table import SECONDS_IN, Column, Table
from ultradian.stream.files.text.times import TimeColumn, read_duration, seconds_per_unit
from ultradian.stream.timing.zones import local_time, unix_time

log = logging.getLogger(__name__)

_DAY_S = 86400.0
_HOUR_S = 3600.0
_FEW_ROWS = 5
_LEAST_UNIX_TIME = 3e8
_WIDEST = 200  # columns that are looked at
_ELAPSED_HEADING = re.compile(r"(?:rel|relative|recording|epoch)time|time(?:relative|offset|elapsed|sincestart)")
_ROW_NUMBER_NAMES = ("", "index", "no", "nr", "n", "e", "page", "unnamed0")

RowLength = Callable[[int, list[str], float], float | None]  # of a line number, its cells and its onset


def from_table(table: Table, name: str, options: ReadOptions, stage: StageColumn) -> FileSignal:
    notes = [("Column", f"Stages from {heading_of(table, stage.column)}, {stage.reason}")]
    is_bare = not any(heading.strip() for heading in table.headings)
    if is_bare:
        columns.head_bare_table(table, stage.column)
    table = with_colons(table)
    options = with_stated_epoch(table.preamble, options)
    refuse_several_subjects(table)
    name_epoch_columns(table)
    _name_lengths(table, stage.column)
    onset = _onset_column(table, stage.column, options)
    number = _number_column(table, stage.column) if onset is None else None
    _refuse_samples(table, onset)
    if onset is not None:
        table = with_minutes_as_seconds(table, onset)
        refuse_if_epoch_numbers(table, stage.column, onset, options)
        content, start = _by_times(table, name, options, stage.column, onset)
    elif number is not None:
        content, start = _by_numbers(table, name, options, stage.column, number)
    else:
        content, start = _in_turn(table, name, options, stage.column)
    for what, column in (("Onsets", onset), ("Epoch numbers", number), ("Lengths", _length_column(table))):
        if column is not None:
            which = f"column {column + 1}" if is_bare else heading_of(table, column)
            is_known = not is_bare and table.columns[column].name in columns.TIMING_NAMES
            notes.append(("Column", f"{what} from {which}, by its {'heading' if is_known else 'values'}"))
    if start.clock_s and start.clock_s <= LONGEST_EPOCH_S:
        log.warning(
            "%s: its times are taken for times of day, from %g s after midnight. If they are the time elapsed, "
            "write them as seconds.",
            *(table.path, start.clock_s),
        )
    if onset is None and _length_column(table) is None and _may_be_bouts(table, stage.column, number):
        log.warning(
            "%s: each row is taken for one epoch, though no stage repeats. If the rows are bouts, head the column "
            "of their lengths 'duration' or 'duration (epochs)'.",
            table.path,
        )
    if start.source:
        notes.append(("Time", f"The start is from {start.source}"))
    if onset is None and _length_column(table) is None:
        warn_of_unused_epoch(table.path, table.preamble, options)
    notes += content.notes
    return replace(content, start=start.unix, clock_s=start.clock_s, notes=tuple(notes), preamble=table.preamble)


def _name_lengths(table: Table, stage: int) -> None:
    """A heading that is only a unit, as Fitbit's `seconds`, stands over durations if its numbers rise and fall."""
    labels = [cells[stage] for _, cells in table.sample]
    if _length_column(table) is not None or len(set(labels)) == len(labels):  # which may be each stage's total
        return
    for column, (name, _) in enumerate(table.columns[:_WIDEST]):
        values = numbers_in(table, column) if name in ("seconds", "minutes") and column != stage else []
        is_of_bouts = sum(a == b for a, b in pairwise(labels)) < len(labels) / 2
        if values and min(values) > 0 and is_of_bouts and not rises(values):
            table.columns[column] = Column("duration", name)
            return


def _refuse_samples(table: Table, onset: int | None) -> None:
    """EEGLAB's and BrainVision's lists of events count samples, at a rate that is the recording's."""
    length = _length_column(table)
    counted = [column for column in (onset, length) if column is not None and "sampl" in table.columns[column].unit]
    position = table.find("latency", "position")
    if onset is None and position is not None and rises(numbers_in(table, position)):
        counted.append(position)
    if onset is None and (end := table.find("endsample", "stopsample", "durationsamples")) is not None:
        counted.append(end)
    if counted:
        raise InputError(
            f"{table.path}: its {heading_of(table, counted[0])} counts samples. Divide its times and lengths by "
            "the sample rate, and head them onset and duration."
        )


def _may_be_bouts(table: Table, stage: int, number: int | None) -> bool:
    labels = [cells[stage] for _, cells in table.sample]
    if any(a == b for a, b in pairwise(labels)) or table.find("endepoch") is not None:
        return False
    others = [column for column in range(len(table.headings)) if column not in (stage, number)]
    if len(labels) <= _FEW_ROWS:  # so few may all differ by chance, and only a heading such as "minutes" tells
        others = [column for column in others if table.columns[column].name in SECONDS_IN]
    return any(numbers_in(table, column) for column in others)


def _length_column(table: Table) -> int | None:
    beside_onset = () if table.find("onset") is None else ("offset",)
    return table.find(*columns.DURATION_NAMES, *columns.END_NAMES, *beside_onset)


def _onset_column(table: Table, stage: int, options: ReadOptions) -> int | None:
    column = table.find(*columns.ONSET_NAMES)
    is_only_a_date = column is not None and re.fullmatch(DATE, table.sample[0][1][column].strip())
    if column is None or is_only_a_date:
        column = moment_column(table)
    column = _elapsed_column(table) if column is None else column
    epoch = table.find(*columns.EPOCH_NAMES)
    if column is None and epoch not in (None, stage) and rises(values := numbers_in(table, epoch or 0)):
        steps = {b - a for a, b in pairwise(values)}
        is_in_seconds = len(steps) == 1 and steps <= {options.epoch_s, options.default_epoch_s, 30} - {1}
        return epoch if is_in_seconds or values[0] > _LEAST_UNIX_TIME else None
    return column


def _elapsed_column(table: Table) -> int | None:
    """Numbers that rise from 0, under a heading that speaks of time or is a unit of it."""
    for column, (name, unit) in enumerate(table.columns[:_WIDEST]):
        is_timed = (name in SECONDS_IN and len(name) > 1) or _ELAPSED_HEADING.fullmatch(name)
        values = numbers_in(table, column) if is_timed and (unit in SECONDS_IN or not unit) else []
        if len(values) > 1 and values[0] == 0 and all(a < b for a, b in pairwise(values)):
            return column
    return None


def _epoch_number(table: Table, line: int, cell: str) -> float:
    if not is_number(cell):
        raise table.error(line, f"{quoted(cell)} is not the number of an epoch")
    return table.number(line, cell)


def _bout_column(table: Table) -> int | None:
    """That of the durations, unless they are all that of one epoch."""
    column = table.find(*columns.DURATION_NAMES)
    if column is None or table.columns[column].unit in EPOCH_UNITS:
        return column
    return column if len({cells[column] for _, cells in table.sample[:-1]}) > 1 else None


def _number_column(table: Table, stage: int) -> int | None:
    """Epoch numbers, unless they only number the bouts, or begin again."""
    column = table.find(*columns.EPOCH_NAMES)
    is_named = column is not None
    if column is None and table.columns[0].name in _ROW_NUMBER_NAMES:
        column = 0
    if column is None or column == stage or table.find(*columns.END_NAMES) is not None:
        return None
    duration = _bout_column(table)
    if duration is not None and length_of_one_epoch(table, column, duration) is None:
        return None
    if is_named and any(is_number(cells[column]) for _, cells in table.sample):
        values = [_epoch_number(table, line, cells[column]) for line, cells in table.sample]
    else:
        values = numbers_in(table, column)
    if not values or not all(value.is_integer() for value in values) or not (is_named or rises(values)):
        return None
    numbers = (_epoch_number(table, line, cells[column]) for line, cells in table.rows())
    if all(a < b for a, b in pairwise(numbers)):
        return column
    log.warning("%s: its epoch numbers do not always rise, so its rows are taken in turn.", table.path)
    return None


def _by_times(table: Table, name: str, options: ReadOptions, stage: int, onset: int) -> tuple[FileSignal, Start]:
    options = _with_date_order(table, onset, options)
    times = TimeColumn(table, onset, options)
    length = _length_reader(table, times, options)
    # MNE and pandas write the seconds of an undated recording as times on the first day of 1970.
    moment = (
        local_time(times.start, options.zone) if times.start is not None and abs(times.start) < 2 * _DAY_S else None
    )
    shift_s = unix_time(moment.replace(tzinfo=None), UTC) if moment else 0.0

    def rows() -> Iterator[StageRow]:
        read_onset = times.reader()
        for line, cells in table.rows():
            onset_s = read_onset(line, cells)
            yield StageRow(f"line {line}", onset_s + shift_s, length(line, cells, onset_s), cells[stage].strip())

    content = from_timed_rows(table.path, name, rows, options, columns.holds_only_stages(table, stage))
    return content, Start(None, None, "") if moment else find_start(table, times, options, next(rows()).onset_s or 0.0)


def _with_date_order(table: Table, onset: int, options: ReadOptions) -> ReadOptions:
    """The dates of the ends help to settle it. If nothing does, the time column asks."""
    end = table.find(*columns.END_NAMES)
    if options.date_order is None and end is not None and re.match(rf"\s*{DATE}", table.sample[0][1][end]):
        with suppress(ValueError):
            dates = (date_part(cells[column]) for _, cells in table.rows() for column in (onset, end))
            return replace(options, date_order=settle_order(filter(None, dates)))
    return options


def _length_reader(table: Table, times: TimeColumn | None, options: ReadOptions) -> RowLength:
    column = _length_column(table)
    if column is None:
        return lambda _line, _cells, _onset_s: None
    is_duration = table.columns[column].name in columns.DURATION_NAMES
    epoch_s = options.epoch_s or options.default_epoch_s
    scale = epoch_s if table.columns[column].unit in EPOCH_UNITS else 1.0

    def length(line: int, cells: list[str], onset_s: float) -> float | None:
        cell = cells[column].strip()
        if cell.lower() in MISSING:
            return None
        if is_duration:
            return read_duration(table, column, line, cells) * scale
        if times and not times.is_numeric:
            try:
                return _between(cells[times.column].strip(), cell, options)
            except ValueError, TypeError, OverflowError:
                raise table.error(line, f"the end {quoted(cell)} is not written as the start is") from None
        end = table.number(line, cell)
        end_s = (end - times.zero) * times.scale if times else end * seconds_per_unit(table, column)
        if not onset_s - 1e-6 <= end_s < 1e9:
            raise table.error(line, f"the end {quoted(cell)} is not after the start")
        return round(end_s - onset_s, 3)

    return length


def _between(first: str, last: str, options: ReadOptions) -> float:
    """Seconds from one time of day, or date with time, to another."""
    if re.match(CLOCK, last):
        clocks_s = [parse_clock(text.removeprefix(date_part(text)).lstrip("T")) for text in (first, last)]
        if clocks_s[0] is None or clocks_s[1] is None:
            raise ValueError(last)
        return (clocks_s[1] - clocks_s[0]) % _DAY_S
    begins, ends = (parse_moment(text, options.date_order or "dmy") for text in (first, last))
    by_clock_s = (ends - begins).total_seconds()
    if 0 <= by_clock_s < _HOUR_S / 2:  # as the time column takes it, since most devices ignore daylight saving
        return by_clock_s
    elapsed_s = unix_time(ends, options.zone) - unix_time(begins, options.zone)
    return elapsed_s + _HOUR_S if -_HOUR_S < elapsed_s < 0 else elapsed_s  # within the hour that comes twice


def _by_numbers(table: Table, name: str, options: ReadOptions, stage: int, number: int) -> tuple[FileSignal, Start]:
    """Epochs count from 1, unless the first is 0. Absent ones are unscored, unless only changes are listed."""
    line, cells = table.sample[0]
    numbers = numbers_in(table, number)
    origin = min(1.0, numbers[0])
    last = table.find("endepoch")
    own_last = 0 if last is not None and end_is_next_start(table, number, last) else 1
    counted = _bout_column(table)
    one_epoch = 1.0 if counted is None else length_of_one_epoch(table, number, counted) or 1.0

    def epochs_in(line: int, cells: list[str]) -> float:
        if last is not None:
            return table.number(line, cells[last]) - table.number(line, cells[number]) + own_last
        return 1.0 if counted is None else table.number(line, cells[counted]) / one_epoch

    if counted is None:
        stated_s = (_length_reader(table, None, options)(line, cells, 0.0) or 0.0) / max(1.0, epochs_in(line, cells))
    else:
        counts_epochs = one_epoch == 1 and table.columns[counted].unit not in SECONDS_IN
        stated_s = 0.0 if counts_epochs else one_epoch * seconds_per_unit(table, counted)
    epoch_s = stated_s or options.epoch_s or options.default_epoch_s
    labels = [cells[stage] for _, cells in table.sample]
    lists_changes = all(a != b for a, b in pairwise(labels)) and numbers[-1] - numbers[0] >= 2 * len(numbers)

    def rows() -> Iterator[StageRow]:
        for line, cells in table.rows():
            first = table.number(line, cells[number])
            count = epochs_in(line, cells)
            if not (abs(first) < 1e9 and 0 < count < 1e9):
                raise table.error(line, "these are not the numbers of epochs")
            duration_s = None if lists_changes and last is None and counted is None else count * epoch_s
            yield StageRow(f"line {line}", (first - origin) * epoch_s, duration_s, cells[stage].strip())

    content = from_timed_rows(table.path, name, rows, options, only_stages=True)
    return content, find_start(table, None, options, (numbers[0] - origin) * epoch_s)


def _in_turn(table: Table, name: str, options: ReadOptions, stage: int) -> tuple[FileSignal, Start]:
    """Each row begins where the one before ends."""
    length = _length_reader(table, None, options)
    length_column = _length_column(table)
    if length_column is None:
        for column in range(min(len(table.headings), 4)):
            values = numbers_in(table, column) if column != stage else []
            if len(values) > 2 and rises(values) and any(b - a != 1 for a, b in pairwise(values)):
                log.warning(
                    "%s: each row is taken for one epoch. If %s holds times, head it onset, end or epoch.",
                    *(table.path, heading_of(table, column)),
                )

    def rows() -> Iterator[StageRow]:
        onset_s = 0.0
        for line, cells in table.rows():
            duration_s = length(line, cells, onset_s)
            if duration_s is None and length_column is not None:
                raise table.error(line, f"{heading_of(table, length_column)} is empty, and no onset places the row")
            yield StageRow(f"line {line}", None, duration_s, cells[stage].strip())
            onset_s += duration_s or 0.0

    packets = epochs_from_rows(table.path, rows, options, options.stage_codes)
    return FileSignal(name, "stage", None, packets), find_start(table, None, options)
