"""ActiLife's CSV exports of ActiGraph devices: ten header lines, then counts or raw acceleration."""

import logging
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np

from ultradian.errors import InputError
from ultradian.stream.files.signal import DateOrder, FileSignal, ReadOptions
from ultradian.stream.files.stamped import row_batches
from ultradian.stream.files.text.dates import parse_clock, parse_date, parse_moment
from ultradian.stream.files.text.numbers import is_number
from ultradian.stream.files.text.rewritten import RewrittenTable
from ultradian.stream.files.text.start import CLOCK, DATE
from ultradian.stream.files.text.table import Row, Table, head_lines, split_rows
from ultradian.stream.files.text.times import TIME_NAMES
from ultradian.stream.files.wrist.acceleration import axes_layout, even_packets, value_batches, without_idle_zeros
from ultradian.stream.files.wrist.actigraphy import even_counts
from ultradian.stream.files.wrist.activity import counts_from_table, vector_length
from ultradian.stream.packets import Layout, Samples
from ultradian.stream.timing.zones import unix_time

log = logging.getLogger(__name__)

_AXES = (("axis1", "accelerometerx", "activity"), ("axis2", "accelerometery"), ("axis3", "accelerometerz"))
_SHORT_YEAR_FIRST = re.compile(r"^\s*(?=\d\d[./-])")
_LEAST_HOLE_S = 1.5  # some exports stamp whole seconds


def _find_table(path: Path, lines: list[str], width_names: list[str]) -> Table:
    rule = next(n for n, line in enumerate(lines, 1) if re.match(r'"?-{20}', line) and "ActiGraph" not in line)
    separator = max(",;\t", key=lines[rule].count)
    _, first = next(split_rows(lines[rule:], separator, path))
    if not any(map(is_number, first)):
        return Table(path, separator, rule + 1, first)
    stamps = ["time" if ":" in cell else "date" for cell in first[:2] if re.match(DATE, cell.strip()) or ":" in cell]
    return Table(path, separator, rule, (stamps + width_names + [""] * len(first))[: len(first)])


def _checked_order(path: Path, stated: DateOrder, start: str, download: str) -> DateOrder:
    """A program that rewrites the file may leave the stated format as it was. A download follows its start."""

    def fits(order: DateOrder) -> bool:
        try:
            return parse_date(start, order) <= parse_date(download, order)
        except ValueError:
            return False

    other: DateOrder = "mdy" if stated == "dmy" else "dmy"
    if fits(stated) or not fits(other):
        return stated
    log.warning("%s: its dates do not fit its stated format, and are read as with --date-order %s.", path, other)
    return other


def read_actilife(path: Path, options: ReadOptions) -> FileSignal:
    """With or without headings and stamps. Dates are written as the computer was set to, which the header states."""
    lines = head_lines(path)
    head = "".join(lines[:20])

    def stated(pattern: str) -> str:
        match = re.search(pattern, head)
        if not match:
            raise InputError(f"{path}: the ActiGraph header is incomplete. Export it again from ActiLife.")
        return match[1]

    def in_full(text: str) -> str:
        """With the century, and without the Z that ActiLife puts after local times."""
        is_short = re.search(r"date format yy[./-]", head)
        return (_SHORT_YEAR_FIRST.sub("20", text) if is_short else text).strip().removesuffix("Z")

    order: DateOrder = options.date_order or ("dmy" if re.search(r"date format d", head) else "mdy")
    day = in_full(stated(rf"Start Date ({DATE}|\d{{4}}[./-]\d\d?[./-]\d)"))
    download = re.search(rf"Download Date ({DATE})", head)
    if download and not options.date_order:
        order = _checked_order(path, order, day, in_full(download[1]))
    time = stated(r"Start Time ([\d:]+(?: ?[AP]M)?)")
    begins = parse_moment(f"{day} {time}", order)
    start = unix_time(begins, options.zone)
    epoch_s = parse_clock(stated(r"ss\) ([\d:]+)"))
    mode = int(stated(r"Mode = (\d+)")) if epoch_s else 12  # bits 2 and 3 say that there is a second and a third axis
    table = _find_table(path, lines, ["axis1", *["axis2"] * (mode >> 2 & 1), *["axis3"] * (mode >> 3 & 1)])
    columns = [column for names in _AXES if (column := table.find(*names)) is not None]
    if len(columns) < (1 if epoch_s else 3):
        raise InputError(f"{path}: the columns of the axes are missing.")
    dated = [column for column, own in enumerate(table.columns) if own.name in TIME_NAMES]
    count_of = vector_length(table, columns)
    if epoch_s and dated:  # rows may have been filtered out, as for wear time
        options = replace(options, date_order=order, epoch_s=epoch_s)
        return counts_from_table(RewrittenTable(table, dated, in_full), count_of, "ActiGraph CSV", options)
    if epoch_s:
        return even_counts(path, "ActiGraph CSV", start, epoch_s, lambda: (count_of(*row) for row in table.rows()))
    first_row = table.sample[0][1]
    if len(first_row) - len(dated) >= 2 * len(columns) and not any(re.search("[.,]", first_row[i]) for i in columns):
        raise table.error(
            table.sample[0][0], "its numbers have decimal commas, and so have its columns. Give the .gt3x file"
        )
    layout = axes_layout(float(stated(r"at ([1-9]\d*) Hz")))

    def packets() -> Iterator[Samples]:
        if dated and re.match(rf"\s*{DATE}[ T]+{CLOCK}:", table.sample[0][1][dated[0]]):
            return _stamped(table, columns, layout, lambda row: parse_moment(in_full(row[1][dated[0]]), order) - begins)
        return even_packets(value_batches(table, columns), layout)

    return FileSignal("ActiGraph raw CSV", "accel", start, without_idle_zeros(path, packets), layout)


def _stamped(
    table: Table, axes: list[int], layout: Layout, since_start: Callable[[Row], timedelta]
) -> Iterator[Samples]:
    """The samples are even, so the stamps are read only to find where rows are missing."""
    due_s = 0.0
    for batch in row_batches(table):
        values = np.array([[table.number(line, cells[i]) for i in axes] for line, cells in batch])
        first = 0
        is_even = abs(since_start(batch[-1]).total_seconds() - due_s - len(batch) / layout.rate_hz) < _LEAST_HOLE_S
        for index, row in enumerate(() if is_even else batch):
            stamp_s = since_start(row).total_seconds()
            lead_s = stamp_s - due_s - (index - first) / layout.rate_hz
            if lead_s < -_LEAST_HOLE_S:
                raise table.error(row[0], "its time is before that of the row above. Export it again from ActiLife")
            if lead_s > _LEAST_HOLE_S:
                if index > first:
                    yield Samples("accel", due_s, layout, values[first:index])
                due_s = stamp_s
                first = index
        yield Samples("accel", due_s, layout, values[first:])
        due_s += (len(batch) - first) / layout.rate_hz
