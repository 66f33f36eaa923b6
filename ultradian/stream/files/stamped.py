"""Tables whose rows are samples: their rate, and their packets."""

import logging
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import NoReturn

import numpy as np

from ultradian.errors import InputError
from ultradian.stream.codec import Array
from ultradian.stream.files.stamps import (
    DRIFT,
    Count,
    Piece,
    PieceCutter,
    are_exact,
    count_samples,
    longest_step,
    usual_step,
)
from ultradian.stream.files.text.table import Row, Table
from ultradian.stream.files.text.times import RowTime, TimeColumn
from ultradian.stream.packets import MAX_RATE_HZ, Layout, SampledSignal, Samples

log = logging.getLogger(__name__)

_BATCH_CELLS = 80_000
_HEAD_ROWS = 2000
_LEAST_STEP_IN_SMALL_UNITS = 0.02  # in ms, that of 50 kHz. Smaller steps are seconds
_MOST_ROUNDING = 0.15  # of a step that is written in whole milliseconds
_MOST_STRETCH = 0.05  # stamps that disagree more with the rate do not wander: one of the two is wrong
# How far the samples may be from their stamps before some are repeated or left out, which EEG had better be spared.
_MOST_LAG_S = {"eeg": 1.0, "accel": 0.05}


def row_batches(table: Table) -> Iterator[list[Row]]:
    rows = table.rows(may_be_cut=True)
    while batch := list(islice(rows, 1 + _BATCH_CELLS // len(table.headings))):
        yield batch


def read_numbers(
    table: Table, rows: list[Row], times: TimeColumn, time: RowTime, axes: list[int]
) -> tuple[Array, Array]:
    """The rows' stamps, and their values in these columns."""
    if table.plain_numbers and times.is_numeric:
        try:
            block = np.array([[float(cells[i]) for _, cells in rows] for i in (times.column, *axes)])
            stamps = (block[0] - times.zero) * times.scale
            if (np.abs(stamps) < 1e12).all():
                return stamps, block[1:].T
        except ValueError:
            pass  # the careful way reads it, or names the line
    stamps = np.array([time(line, cells) for line, cells in rows])
    return stamps, np.array([[table.number(line, cells[i]) for i in axes] for line, cells in rows])


def _batches(table: Table, times: TimeColumn, columns: list[int]) -> Iterator[tuple[Array, Array]]:
    time = times.reader()
    return (read_numbers(table, batch, times, time, columns) for batch in row_batches(table))


def find_rate(path: Path, stamps: Array) -> tuple[float, float]:
    """The rate, and the usual step between stamps, which is longer where samples come in bursts."""
    return _checked(path, count_samples([stamps], stamps)).round_rate_hz(), usual_step(stamps)


def _checked(path: Path, count: Count, may_be_ms: bool = True) -> Count:
    if not count.rate_hz:
        raise InputError(f"{path}: the times do not advance enough to show a sample rate. Check the time column.")
    if not 1 <= count.rate_hz <= MAX_RATE_HZ:
        advice = "If they are in ms, name the column t_ms" if may_be_ms else "Export the raw samples"
        raise InputError(f"{path}: the times give a rate of {count.rate_hz:g} Hz. {advice}.")
    return count


def table_step(table: Table, times: TimeColumn) -> float:
    """The usual step between stamps."""
    return usual_step(read_numbers(table, table.sample[:-1] or table.sample, times, times.reader(), [])[0])


def settle_unit_of_time(table: Table, times: TimeColumn, rate_hz: float) -> None:
    """A known rate shows when bare numbers under "time" are not seconds."""
    if not times.is_numeric or times.scale != 1 or times.start is not None:
        return
    step = table_step(table, times)
    for unit, unit_s in (("samples", 1 / rate_hz), ("ms", 1e-3), ("microseconds", 1e-6)):
        if step >= _LEAST_STEP_IN_SMALL_UNITS and abs(step * unit_s * rate_hz - 1) < _MOST_ROUNDING:
            log.info("%s: at %g Hz, its times must be in %s.", table.path, rate_hz, unit)
            times.scale = unit_s
            return


def table_rate(table: Table, times: TimeColumn, stated_hz: float = 0.0) -> tuple[float, float]:
    """As `find_rate`, from the whole table unless its first stamps are exact. They may overrule a stated rate."""
    batches = (stamps for stamps, _ in _batches(table, times, []))
    head = np.empty(0)
    while len(head) < _HEAD_ROWS and (stamps := next(batches, None)) is not None:
        head = np.concatenate((head, stamps))
    step_s = usual_step(head[:_HEAD_ROWS])
    if len(head) > 1 and are_exact(head[:_HEAD_ROWS], step_s):
        count = count_samples([head[:_HEAD_ROWS]], head[:_HEAD_ROWS])
    else:
        step_s = usual_step(head)
        count = count_samples(chain([head], batches), head)
    if stated_hz and count._replace(error_s=count.error_s + step_s).agrees_with(stated_hz):
        return stated_hz, step_s
    may_be_ms = times.is_numeric and times.scale == 1 and times.start is None
    rate_hz = _checked(table.path, count, may_be_ms).round_rate_hz()
    if stated_hz:
        log.warning(
            "%s: it states %g Hz, but its stamps show %g Hz, which is used. --rate sets another.",
            *(table.path, stated_hz, rate_hz),
        )
    return rate_hz, step_s


def stamped_packets(
    signal: SampledSignal, table: Table, times: TimeColumn, columns: list[int], layout: Layout, step_s: float
) -> Iterator[Samples]:
    def refuse(at_s: float, by_s: float) -> NoReturn:
        raise InputError(f"{table.path}: {at_s:g} s into it, the time goes back by {by_s:g} s. Sort the rows by time.")

    cutter = PieceCutter(table.path, layout.rate_hz, longest_step(step_s), refuse)
    return placed_packets(table.path, signal, layout, cutter.cut(_batches(table, times, columns)), step_s)


def placed_packets(
    path: Path, signal: SampledSignal, layout: Layout, pieces: Iterable[Piece], step_s: float
) -> Iterator[Samples]:
    """Each piece follows the last without a seam, unless samples were lost between them."""
    rate_hz = layout.rate_hz
    most_lag_s = max(_MOST_LAG_S[signal], step_s)
    due_s = None
    has_warned = False
    for piece in pieces:
        values = piece.values
        length_s = len(values) / rate_hz
        if length_s > 5 + 2 * step_s and piece.end_s - piece.start_s < length_s / 50:
            raise InputError(f"{path}: the time stands still at {piece.start_s:g} s. Check the time column.")
        t = piece.start_s
        if due_s is not None and not piece.after_hole:
            t = min(max(t, due_s - DRIFT * length_s), due_s + DRIFT * length_s)
        lag_s = piece.end_s - t - length_s
        excess_s = lag_s - min(max(lag_s, -most_lag_s), most_lag_s)
        has_lost_samples = piece.longest_step_s > 3 * step_s and lag_s > step_s
        if has_lost_samples or abs(excess_s) > _MOST_STRETCH * length_s + step_s:
            yield Samples(signal, t, layout, values)
            due_s = None  # the next keeps its own time, and the timeline reports what that means
            continue
        if change := round(excess_s * rate_hz):
            if not has_warned:
                log.warning(
                    "%s: its rate wanders from %g Hz. Samples are repeated or left out to keep time.", path, rate_hz
                )
            has_warned = True
            values = values[np.linspace(0, len(values) - 1, max(1, len(values) + change)).round().astype(int)]
        yield Samples(signal, t, layout, values)
        due_s = t + len(values) / rate_hz
