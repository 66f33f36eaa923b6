"""EEG in a table: one column for each channel, and a time column or a stated rate."""

import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from ultradian.errors import InputError
from ultradian.stream.channels import unique_labels
from ultradian.stream.codec import Array
from ultradian.stream.files.eeg.choice import choose_channels
from ultradian.stream.files.scoring.hypnogram import STAGE_NAMES
from ultradian.stream.files.signal import Channel, FileSignal, ReadOptions
from ultradian.stream.files.stamped import find_rate, read_numbers, row_batches, stamped_packets
from ultradian.stream.files.text.numbers import is_number
from ultradian.stream.files.text.table import Table, find_table, head_lines, split_rows
from ultradian.stream.files.text.times import TIME_NAMES, find_time_column
from ultradian.stream.files.wrist.activity import COUNT_NAMES, axis_names
from ultradian.stream.packets import Samples
from ultradian.stream.units import unit_factor

_NOT_CHANNELS = ("index", "sample", "sampleindex", "epoch", "duration", "end", "brainstate", "confidencescore")


def _find(path: Path) -> Table | None:
    if table := find_table(path, lambda names: len(names) > 1 and not names.isdisjoint(TIME_NAMES)):
        return table
    lines = head_lines(path)
    separator = next((mark for mark in "\t;," if mark in lines[-1]), ",")
    rows = list(split_rows(lines, separator, path))
    first = next((i for i, (_, cells) in enumerate(rows) if all(map(is_number, cells))), None)
    if first is None:
        return None
    line, cells = (
        rows[first - 1]
        if first and len(rows[first - 1][1]) == len(rows[first][1])
        else (rows[first][0] - 1, [""] * len(rows[first][1]))
    )
    return Table(path, separator, line, cells)


def _channel_columns(table: Table) -> list[int]:
    """Those with numbers, but for times, row counters, and what belongs to a hypnogram or to activity."""
    names = [column.name for column in table.columns]
    others = {*TIME_NAMES, *STAGE_NAMES, *COUNT_NAMES, *(axis_names(set(names)) or ()), *_NOT_CHANNELS}

    def is_signal(cells: list[str]) -> bool:
        is_counter = len(cells) > 9 and all(a.isdigit() and b == str(int(a) + 1) for a, b in pairwise(cells))
        return not is_counter and any(map(is_number, cells))

    return [
        i
        for i, name in enumerate(names)
        if name not in others and is_signal([row[i].strip() for _, row in table.sample])
    ]


def _label_and_unit(table: Table, column: int) -> tuple[str, str | None]:
    heading = table.headings[column].strip()
    unit = table.columns[column].unit
    return (re.sub(r"[(\[][^(\[]*[)\]]$", "", heading), unit) if unit_factor("eeg", unit) else (heading, None)


def read_signal_table(path: Path, options: ReadOptions) -> FileSignal | None:
    table = _find(path)
    if table is None or not (numeric := _channel_columns(table)):
        return None
    times = find_time_column(table, options)
    rate_hz = options.rate_hz or 0.0
    step_s = 0.0
    if times:
        measured_hz, step_s = find_rate(path, read_numbers(table, table.sample, times, times.reader(), numeric[:1])[0])
        rate_hz = rate_hz or measured_hz
    elif not rate_hz:
        raise InputError(f"{path}: there is no time column to show the sample rate. Give --rate HZ.")
    labels, units = zip(*(_label_and_unit(table, i) for i in numeric), strict=True)
    available = tuple(Channel(label, rate_hz, unit) for label, unit in zip(unique_labels(labels), units, strict=True))

    def peek(index: int) -> Array:
        return np.array([table.number(line, cells[numeric[index]]) for line, cells in table.sample])

    chosen, layout, available = choose_channels(path, available, options, peek)
    columns = [numeric[i] for i in chosen]

    def packets() -> Iterator[Samples]:
        if times:
            yield from stamped_packets("eeg", table, times, columns, layout, step_s)
            return
        done = 0
        for batch in row_batches(table):
            values = np.array([[table.number(line, cells[i]) for i in columns] for line, cells in batch])
            yield Samples("eeg", done / rate_hz, layout, values)
            done += len(batch)

    start, clock_s = (times.start, times.clock_s) if times else (None, None)
    return FileSignal("table of EEG", "eeg", start, packets, layout, clock_s, available)
