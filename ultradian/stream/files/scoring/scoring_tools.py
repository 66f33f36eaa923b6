"""Hypnograms as particular scoring tools write them."""

import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from ultradian.errors import InputError
from ultradian.stream.files.scoring.hypnogram import StageRow, epochs_from_rows, from_table
from ultradian.stream.files.signal import DateOrder, FileSignal, ReadOptions
from ultradian.stream.files.text import xml
from ultradian.stream.files.text.dates import date_part, parse_clock, parse_date, settle_order
from ultradian.stream.files.text.lines import read_lines
from ultradian.stream.files.text.table import Table, head_lines
from ultradian.stream.stage_names import UNSCORED, find_stage, parse_codes

log = logging.getLogger(__name__)

_NSRR = parse_codes("0=W,1=N1,2=N2,3=N3,4=N3,5=REM,6=unscored,9=unscored")
_SIRENIA = parse_codes("1=W,2=NREM,3=REM,129=W,130=NREM,131=REM,255=unscored")
_ACCUSLEEPY = parse_codes("1=REM,2=W,3=NREM,-1=unscored")
_ACCUSLEEPY_EPOCH_S = 2.5
_ORDERS: tuple[DateOrder, ...] = ("dmy", "mdy")


def read_nsrr(path: Path, options: ReadOptions) -> FileSignal:
    """The National Sleep Research Resource's scored events, or the Compumedics list of stages that they come from."""

    def rows() -> Iterator[StageRow]:
        epoch_s = options.epoch_s or 30.0
        for number, (name, fields) in enumerate(xml.records(path, ("ScoredEvent", "SleepStage", "EpochLength")), 1):
            place = f"element {number}"
            if name == "EpochLength":
                epoch_s = float(fields.get("") or epoch_s)
            elif name == "SleepStage":
                yield StageRow(place, None, epoch_s, fields.get("", ""))
            elif fields.get("EventType", "").lower().startswith("stages"):
                label = fields.get("EventConcept", "").rpartition("|")[2].strip()
                yield StageRow(place, float(fields["Start"]), float(fields["Duration"]), label)

    packets = epochs_from_rows(path, rows, options, {**_NSRR, **options.stage_codes})
    return FileSignal("NSRR XML", "stage", None, packets)


def read_table(table: Table, options: ReadOptions) -> FileSignal:
    """A table with a column of stages, as the tool that its headings show wrote it."""
    names = {column.name for column in table.columns}
    if "brainstate" in names:
        return _read_accusleepy(table, options)
    if names >= {"epoch#", "starttime", "score#"}:
        return _read_dated(table, "Sirenia", options)
    if names >= {"epochno", "time", "stage"} and re.search(r"\d[./-].*:", table.sample[0][1][table.find("time") or 0]):
        return _read_dated(table, "SleepSign", options)
    return from_table(table, "hypnogram table", options)


def _read_dated(table: Table, name: str, options: ReadOptions) -> FileSignal:
    """Sirenia and SleepSign write dates as Windows is set to, so their order has to be worked out."""
    column = table.find("starttime", "time") or 0
    codes = {**(_SIRENIA if name == "Sirenia" else {}), **options.stage_codes}
    stage = table.find("score#") if name == "Sirenia" else None
    try:
        order = options.date_order or settle_order(date_part(cells[column]) for _, cells in table.rows())
    except ValueError:
        first = table.sample[0][1][column]
        titles = "".join(head_lines(table.path)[: table.header_line])
        named = [order for order in _ORDERS if f"{parse_date(date_part(first), order):%Y%m%d}" in titles]
        if len(named) != 1:
            log.warning(
                "%s: only its times of day are used, since its date can be read two ways. --date-order settles it.",
                table.path,
            )
            content = from_table(table, name, replace(options, date_order="dmy", stage_codes=codes), stage)
            return replace(content, start=None, clock_s=parse_clock(first.strip().removeprefix(date_part(first))))
        order = named[0]
    return from_table(table, name, replace(options, date_order=order, stage_codes=codes), stage)


def _read_accusleepy(table: Table, options: ReadOptions) -> FileSignal:
    if options.epoch_s is None:
        log.warning(
            "%s: AccuSleePy does not store its epoch length. Taking its default of 2.5 s; --epoch sets another.",
            table.path,
        )
    chosen = replace(
        options, epoch_s=options.epoch_s or _ACCUSLEEPY_EPOCH_S, stage_codes={**_ACCUSLEEPY, **options.stage_codes}
    )
    return from_table(table, "AccuSleePy", chosen, table.find("brainstate"))


def is_stage_list(lines: list[str]) -> bool:
    words = [word for line in lines if (word := line.strip().strip('",;'))]
    short_codes = sum(
        find_stage(word) is not None or (len(word) < 5 and word.lstrip("-").replace(".", "").isdigit())
        for word in words
    )
    return short_codes > len(words) / 2


def read_stage_list(path: Path, options: ReadOptions) -> FileSignal:
    def rows() -> Iterator[StageRow]:
        blanks = None
        for number, line in enumerate(read_lines(path), 1):
            word = line.strip().strip('",;')
            if not word or word.startswith("#"):
                blanks = None if blanks is None else blanks or (number if not word else 0)
            elif blanks:
                raise InputError(
                    f"{path}, line {blanks}: a blank line may or may not stand for an epoch. "
                    f"Remove it, or write {UNSCORED}."
                )
            else:
                blanks = 0
                yield StageRow(f"line {number}", None, None, word)

    return FileSignal("one stage a line", "stage", None, epochs_from_rows(path, rows, options, options.stage_codes))
