"""Samples that each carry a time stamp, as in tables and XDF: their rate, and their unbroken pieces."""

import math
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from ultradian.errors import InputError
from ultradian.stream.codec import Array
from ultradian.stream.files.text.table import Row, Table
from ultradian.stream.files.text.times import RowTime, TimeColumn
from ultradian.stream.packets import Layout, SampledSignal, Samples

_BATCH_CELLS = 80_000
_PIECE_S = 10.0


def row_batches(table: Table) -> Iterator[list[Row]]:
    rows = table.rows()
    while batch := list(islice(rows, 1 + _BATCH_CELLS // len(table.headings))):
        yield batch


def stamped_packets(
    signal: SampledSignal, table: Table, times: TimeColumn, columns: list[int], layout: Layout, step_s: float
) -> Iterator[Samples]:
    def batches() -> Iterator[tuple[Array, Array]]:
        time = times.reader()
        latest = -math.inf
        for batch in row_batches(table):
            stamps, values = read_numbers(table, batch, times, time, columns)
            if len(back := np.flatnonzero(np.diff(stamps, prepend=latest) < -0.1)):
                raise table.error(batch[back[0]][0], "its time is before that of the row above. Sort by time")
            latest = stamps[-1]
            yield stamps, values

    pieces = even_pieces(batches(), layout.rate_hz, longest_step(step_s))
    return (Samples(signal, t, layout, piece) for t, piece, _ in pieces)


def read_numbers(
    table: Table, rows: list[Row], times: TimeColumn, time: RowTime, axes: list[int]
) -> tuple[Array, Array]:
    if table.plain_numbers and times.is_numeric:
        try:
            block = np.array([[float(cells[i]) for _, cells in rows] for i in (times.column, *axes)])
            stamps = (block[0] - times.zero) * times.scale
            if (np.abs(stamps) < 1e9).all():
                return stamps, block[1:].T
        except ValueError:
            pass  # the careful way reads it, or names the line
    stamps = np.array([time(line, cells) for line, cells in rows])
    return stamps, np.array([[table.number(line, cells[i]) for i in axes] for line, cells in rows])


def find_rate(path: Path, stamps: Array) -> tuple[float, float]:
    """The rate, and the usual step between stamps, which is longer where several samples share one."""
    changes = np.flatnonzero(np.diff(stamps) > 0) + 1
    if len(changes) < 2:
        raise InputError(f"{path}: the times do not advance enough to show a sample rate. Check the time column.")
    steps = np.diff(stamps[changes])
    samples = np.diff(changes)
    step_s = float(np.median(steps))
    usual = np.abs(steps) <= longest_step(step_s)
    rate_hz = float(samples[usual].sum() / steps[usual].sum())
    if not 1 <= rate_hz <= 50_000:
        raise InputError(f"{path}: the times give a rate of {rate_hz:g} Hz. If they are in ms, name the column t_ms.")
    return (round(rate_hz) if abs(rate_hz / round(rate_hz) - 1) < 2e-4 else round(rate_hz, 4)) * 1.0, step_s


def longest_step(usual_s: float) -> float:
    """A longer step between two stamps is a hole."""
    return max(1.5 * usual_s, usual_s + 0.1)


def even_pieces(
    batches: Iterator[tuple[Array, Array]], rate_hz: float, hole_s: float
) -> Iterator[tuple[float, Array, bool]]:
    """Cut stamped rows at each hole, and otherwise every few seconds, where a new stamp begins.

    Gives each piece's first stamp, its values, and whether a hole comes before it.
    """
    stamps = np.empty(0)
    values = None
    after_hole = False
    for more_stamps, more_values in batches:
        stamps = np.concatenate((stamps, more_stamps))
        values = more_values if values is None else np.concatenate((values, more_values))
        steps = np.diff(stamps)
        holes = np.flatnonzero(steps > hole_s) + 1
        fresh = np.flatnonzero(steps > 0) + 1
        start = 0
        while True:
            next_hole = holes[np.searchsorted(holes, start, "right") :][:1]
            next_fresh = fresh[np.searchsorted(fresh, start + _PIECE_S * rate_hz) :][:1]
            if not len(next_hole) and not len(next_fresh):
                break
            stop = int(min([*next_hole, *next_fresh]))
            yield float(stamps[start]), values[start:stop], after_hole
            start = stop
            after_hole = stop in next_hole
        stamps = stamps[start:]
        values = values[start:]
        if len(stamps) > 60 * _PIECE_S * rate_hz:
            raise ValueError(f"the time stands still at {stamps[-1]:g} s")
    if values is not None:
        yield float(stamps[0]), values, after_hole
