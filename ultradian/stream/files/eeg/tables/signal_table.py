"""EEG in a table: one column for each channel, and a time column or a stated rate."""

import logging
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ultradian.errors import InputError, quoted
from ultradian.stream.channels import unique_labels
from ultradian.stream.codec import Array
from ultradian.stream.files.eeg.choosing.choice import choose_channels
from ultradian.stream.files.eeg.tables.headings import take_labels_from_above
from ultradian.stream.files.signal import Channel, FileSignal, ReadOptions
from ultradian.stream.files.stamped import row_batches, settle_unit_of_time, stamped_packets, table_rate, table_step
from ultradian.stream.files.text.mixed import refuse_interleaved
from ultradian.stream.files.text.numbers import counts_rows, is_number
from ultradian.stream.files.text.preamble.moment import stated_start
from ultradian.stream.files.text.preamble.sampling import stated_rate_hz, stated_rates_hz
from ultradian.stream.files.text.preamble.units import stated_units, warn_of_unused_unit
from ultradian.stream.files.text.table import Table, find_bare_table, find_table
from ultradian.stream.files.text.times import TIME_NAMES, TimeColumn, find_time_by_content, find_time_column
from ultradian.stream.files.wrist.activity import COUNT_NAMES, axis_names
from ultradian.stream.labels import Rank, judge_channels, other_biosignal_in
from ultradian.stream.packets import MAX_CHANNELS, Samples
from ultradian.stream.units import unit_factor

log = logging.getLogger(__name__)

_SLOWEST_HZ = 20.0  # up to this, the rate of EEG whose times are in ms would pass for one in seconds
_LONGEST_STANDSTILL_S = 3.0  # of stamps in whole seconds, or of a burst
_MOST_RATES_SHOWN = 2
_LAST_BRACKETS = re.compile(r"[(\[](?P<within>[^(\[]*)[)\]]$")
# Row numbers, and what belongs to a hypnogram
_NOT_CHANNELS = (
    "index", "sample", "sampleindex", "epoch", "duration", "end", "brainstate", "confidencescore",
    "stage", "sleepstage", "stagehum", "score", "state", "label", "description", "trialtype",
)  # fmt: skip


def read_signal_table(path: Path, options: ReadOptions) -> FileSignal | None:
    """Any table with a column of numbers that is nothing else."""
    table = _find(path)
    if not table or not (columns := _channel_columns(table)):
        return None
    refuse_interleaved(table)
    if set(options.eeg_channels).isdisjoint(filter(None, map(str.strip, table.headings))):
        take_labels_from_above(table, columns)
    if len(columns) > 1 and not options.eeg_channels:
        _refuse_if_mixed(table, columns)
    return read_signals(table, "table of EEG", options)


def _refuse_if_mixed(table: Table, columns: list[int]) -> None:
    """Where the lines above mere numbered columns name another sensor, the first channel need not be EEG."""
    judged = judge_channels(unique_labels([table.headings[column].strip() for column in columns]))
    other = None if other_biosignal_in(" ".join(table.headings)) else other_biosignal_in(table.preamble)
    if other and all(judgement.rank > Rank.PLACED for judgement in judged):
        raise InputError(
            f"{table.path}: its columns have only numbers, and the lines above them name {other}. "
            "Give the EEG's column with --eeg-channel, or head each column with its name."
        )


def _find(path: Path) -> Table | None:
    """Under a header that names the time. Since "Date" or "Time" may begin a title too, the rows below must fit it."""
    try:
        named = find_table(path, lambda names: len(names) > 1 and not names.isdisjoint(TIME_NAMES))
    except InputError:
        bare = find_bare_table(path, takes_headings=True)
        if bare and (any(bare.headings) or stated_rates_hz(bare, "eeg")):
            return bare
        raise
    if named and named.separator != " " and re.search(r"\d", named.sample[0][1][named.find(*TIME_NAMES) or 0]):
        return named
    bare = find_bare_table(path, takes_headings=True)
    return named if named and (not bare or (named.header_line >= bare.header_line and len(bare.headings) > 1)) else bare


def _channel_columns(table: Table) -> list[int]:
    """Those with numbers, but for times, row counters, and what belongs to a hypnogram or to activity."""
    if len(table.headings) > max(MAX_CHANNELS, len(table.sample)):
        raise InputError(
            f"{table.path}: it has {len(table.headings)} columns and fewer rows. "
            "Save it with a row for each sample and a column for each channel."
        )
    names = [column.name for column in table.columns]
    others = {*TIME_NAMES, *COUNT_NAMES, *(axis_names(set(names)) or ()), *_NOT_CHANNELS}

    def is_signal(cells: list[str]) -> bool:
        return not counts_rows(cells) and any(map(is_number, cells))

    return [
        i
        for i, name in enumerate(names)
        if name not in others and is_signal([row[i].strip() for _, row in table.sample])
    ]


def _label_and_unit(table: Table, column: int) -> tuple[str, str | None]:
    """Of `C3 (uV)`, `EEG (C4-A1) (mV)`, `C3_uV`, or `C3` with `uV` in a row of units."""
    heading = table.headings[column].strip()
    brackets = _LAST_BRACKETS.search(heading)
    for unit in (table.columns[column].unit, brackets["within"].strip().lower() if brackets else ""):
        if unit_factor("eeg", unit) and not is_number(unit):
            return _LAST_BRACKETS.sub("", heading), unit
    suffix = re.search(r"[_ /]([uµμmn][vV]|[UMN]V|V)$", heading)
    return heading, suffix[1] if suffix else None


def _leave_out_event_rows(table: Table, numeric: list[int], time_column: int | None) -> None:
    """A row with a time and a text but no value, as Mind Monitor writes for a blink, is not a sample."""
    texts = [i for i in range(len(table.headings)) if i not in numeric and i != time_column]
    if time_column is not None and texts:
        table.keep(lambda cells: any(cells[i].strip() for i in numeric) or not any(_is_text(cells[i]) for i in texts))


def _leave_out_other_sensors(table: Table, numeric: list[int]) -> None:
    """Where each sensor has rows of its own, as from Muse Direct, those without EEG are no missing samples."""
    judged = judge_channels(unique_labels([table.headings[column].strip() for column in numeric]))
    eeg = [column for column, own in zip(numeric, judged, strict=True) if own.role == "eeg" and own.rank < Rank.UNKNOWN]

    def has_eeg(cells: list[str]) -> bool:
        return any(cells[column].strip() for column in eeg)

    with_eeg = [cells for _, cells in table.sample if has_eeg(cells)]
    if with_eeg and any(not any(cells[column].strip() for cells in with_eeg) for column in numeric):
        table.keep(has_eeg)


def _is_text(cell: str) -> bool:
    return bool(re.match(r"\s*[/A-Za-z]", cell))


def read_signals(
    table: Table, name: str, options: ReadOptions, unit: str | None = None, types: Sequence[str] = ()
) -> FileSignal:
    """`unit` and each column's type are given where the format fixes them."""
    numeric = _channel_columns(table)
    if not numeric:
        raise InputError(f"{table.path}: no column of this {name} holds a signal.")
    named_times = _advancing(table, find_time_column(table, options), options)
    times = named_times or find_time_by_content(table, options, may_be_elapsed=not options.rate_hz)
    _leave_out_event_rows(table, numeric, times.column if times else None)
    if times:
        _leave_out_other_sensors(table, numeric)
    rate_hz, step_s = _rate(table, times, options)
    labels, units = zip(*(_label_and_unit(table, i) for i in numeric), strict=True)
    units_above = [unit] * len(numeric) if unit else stated_units(table, "eeg", numeric)
    channels = []
    for column, label, own_unit, unit_above in zip(numeric, unique_labels(labels), units, units_above, strict=True):
        kind = "time" if times and column == times.column else types[column] if types else ""
        channels.append(Channel(label, rate_hz, own_unit or unit_above, kind))

    def peek(index: int) -> Array:
        rows = table.sample[:-1] or table.sample  # the last may be cut short
        return np.array([table.number(line, cells[numeric[index]]) for line, cells in rows])

    chosen, layout, available = choose_channels(table.path, channels, options, peek)
    columns = [numeric[i] for i in chosen]
    if unit is None:
        warn_of_unused_unit(table, has_unit=bool(options.eeg_unit or layout.units[0]))

    def packets() -> Iterator[Samples]:
        if times:
            yield from stamped_packets("eeg", table, times, columns, layout, step_s)
            return
        done = 0
        for batch in row_batches(table):
            values = np.array([[table.number(line, cells[i]) for i in columns] for line, cells in batch])
            yield Samples("eeg", done / rate_hz, layout, values)
            done += len(batch)

    start, clock_s = _start(table, times, options)
    notes = [("Time", _describe_time(table, times, is_named=bool(named_times)))]
    return FileSignal(name, "eeg", start, packets, layout, clock_s, available, tuple(notes), table.preamble)


def _advancing(table: Table, times: TimeColumn | None, options: ReadOptions) -> TimeColumn | None:
    """A spreadsheet rounds every Unix time to the same 1.7E+09. If the rate is known, the rows can do without."""
    rate_hz = options.rate_hz or stated_rate_hz(table, "eeg")
    if times is None or not rate_hz or len(table.sample) < _LONGEST_STANDSTILL_S * rate_hz:
        return times
    if not times.is_numeric or len({cells[times.column] for _, cells in table.sample}) > 1:
        return times
    heading = quoted(table.headings[times.column].strip())
    log.warning("%s: the times in its column %s do not advance, and are not used.", table.path, heading)
    return None


def _rate(table: Table, times: TimeColumn | None, options: ReadOptions) -> tuple[float, float]:
    """The user's, or else the file's. With it, the usual step between stamps."""
    stated_hz = stated_rate_hz(table, "eeg")
    if times and (options.rate_hz or stated_hz):
        settle_unit_of_time(table, times, options.rate_hz or stated_hz)
    if options.rate_hz:
        return options.rate_hz, table_step(table, times) if times else 0.0
    if times:
        rate_hz, step_s = table_rate(table, times, stated_hz)
        if rate_hz < _SLOWEST_HZ and times.is_numeric and times.scale == 1 and times.start is None:
            raise InputError(
                f"{table.path}: the times give a rate of {rate_hz:g} Hz. If they are in ms, name the column t_ms, "
                "and if they count samples, give --rate HZ."
            )
        return rate_hz, step_s
    if len(rates := stated_rates_hz(table, "eeg")) > 1:
        found = " and ".join(f"{rate:g}" for rate in rates[:_MOST_RATES_SHOWN])
        raise InputError(f"{table.path}: it states several rates, such as {found} Hz. Give the rows' own with --rate.")
    if not stated_hz:
        raise InputError(f"{table.path}: there is no time column to show the sample rate. Give --rate HZ.")
    log.info("%s: using the rate of %g Hz that it states.", table.path, stated_hz)
    return stated_hz, 0.0


def _start(table: Table, times: TimeColumn | None, options: ReadOptions) -> tuple[float | None, float | None]:
    """Unix time, or else the time of day: from the time column, another column, or the lines above the table."""
    if times and times.start is not None:
        return times.start, None
    if dated := find_time_by_content(table, options, may_be_elapsed=False):
        first_s = times.reader()(*table.sample[0]) if times else 0.0
        if dated.start is not None:
            return dated.start - first_s, None
    return stated_start(table.path, table.preamble, options, times.clock_s if times else None)


def _describe_time(table: Table, times: TimeColumn | None, is_named: bool) -> str:
    if times is None:
        return "no column: the rows are taken as evenly spaced"
    heading = table.headings[times.column].strip()
    return f"column {quoted(heading) if heading else times.column + 1}, by its {'heading' if is_named else 'values'}"
