"""Hypnograms as particular scoring tools write them."""

import logging
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from ultradian.errors import InputError, quoted
from ultradian.stream.files.edf_file import EdfFile
from ultradian.stream.files.scoring.columns import StageColumn, choose_stage_column, find_stage_table, numbers_in
from ultradian.stream.files.scoring.events import from_timed_rows
from ultradian.stream.files.scoring.hypnogram import StageRow, epochs_from_rows
from ultradian.stream.files.scoring.tables import from_table
from ultradian.stream.files.signal import DateOrder, FileSignal, ReadOptions
from ultradian.stream.files.text.dates import date_part, parse_clock, parse_date, settle_order
from ultradian.stream.files.text.lines import read_lines
from ultradian.stream.files.text.preamble.moment import stated_start
from ultradian.stream.files.text.start import DATE
from ultradian.stream.files.text.table import Table, head_lines
from ultradian.stream.stage_names import code_key, find_stage, parse_codes
from ultradian.stream.timing.zones import local_time

log = logging.getLogger(__name__)

_SIRENIA = parse_codes("1=W,2=NREM,3=REM,129=W,130=NREM,131=REM,255=unscored")
_ACCUSLEEPY = parse_codes("1=REM,2=W,3=NREM,-1=unscored")
_DOMINO = parse_codes("A=unscored")
_SPINDLE = parse_codes("1=W,2=NREM,3=REM,a=unscored")  # the numbers are stages with artefacts
_MOST_CODES = 256
_ACCUSLEEPY_EPOCH_S = 2.5
_SPINDLE_EPOCH_S = 4.0
_SMALL_HOURS = 6
_ORDERS: tuple[DateOrder, ...] = ("dmy", "mdy")
_BY_FORMAT = "as the format has it"


def _with_codes(options: ReadOptions, codes: Mapping[str, str]) -> ReadOptions:
    """The user's codes overrule the format's."""
    return replace(options, stage_codes={**codes, **options.stage_codes})


def read_annotations(path: Path, options: ReadOptions) -> FileSignal | None:
    """An EDF+ file with signals is taken for EEG, unless it was given as a hypnogram."""
    edf = EdfFile(path)
    if edf.signals and options.wanted != "stage":
        return None

    def rows() -> Iterator[StageRow]:
        for onset_s, duration_s, text in edf.annotations():
            if not (abs(onset_s) < 1e9 and (duration_s or 0.0) < 1e9):
                raise edf.damaged(f"the annotation {quoted(text)} has an impossible time")
            # EDF+ puts the channel to which an annotation belongs after @@.
            yield StageRow(f"the annotation at {onset_s:g} s", onset_s, duration_s, text.partition("@@")[0].strip())

    content = from_timed_rows(path, "EDF+ annotations", rows, options, end_s=edf.records * edf.record_s)
    start = edf.start(options.zone)
    return replace(content, start=start, clock_s=edf.clock_s if start is None else None)


def read_table(path: Path, options: ReadOptions) -> FileSignal | None:
    """A table with a column of stages, as the tool that its headings show wrote it."""
    found = find_stage_table(path, options)
    if found is None:
        return None
    table, stage = found
    names = {column.name for column in table.columns}
    if table.columns[stage.column].name == "brainstate":
        return _read_accusleepy(table, options, stage)
    if names >= {"epoch#", "starttime", "score#"}:
        return _read_dated(table, "Sirenia", options, stage)
    if names >= {"epochno", "time", "stage"} and re.search(r"\d[./-].*:", table.sample[0][1][table.find("time") or 0]):
        return _read_dated(table, "SleepSign", options, stage)
    labels = {cells[stage.column].strip() for _, cells in table.sample}
    if names == {""} and numbers_in(table, 0)[:1] == [0] and "n" in labels and labels <= set("wnra123"):
        options = replace(_with_codes(options, _SPINDLE), default_epoch_s=_SPINDLE_EPOCH_S)
        return from_table(table, "SPINDLE", options, stage)
    return from_table(table, "Polyman" if "recordingonset" in names else "hypnogram table", options, stage)


def read_remlogic(path: Path, options: ReadOptions) -> FileSignal | None:
    """The column of sleep stages is filled in for every event, so the stages are taken from among the events."""
    found = find_stage_table(path, options)
    if found is None:
        return None
    table, stage = found
    for column in () if options.stage_column else range(len(table.headings)):
        if any(cells[column].strip().upper().startswith("SLEEP-") for _, cells in table.sample):
            stage = StageColumn(column, _BY_FORMAT)
            table.columns[column] = table.columns[column]._replace(name="event")
    content = from_table(table, "RemLogic", options, stage)
    if content.start is None and content.clock_s is None and "00:00:00" in table.sample[0][1]:
        start, clock_s = stated_start(path, table.preamble, options, clock_s=0.0)  # midnight, and not the time elapsed
        content = replace(content, start=start, clock_s=clock_s)
    rows_are_dated = any(re.match(rf"\s*{DATE}", cell) for cell in table.sample[0][1])
    if content.start is not None and not rows_are_dated:
        _warn_if_after_midnight(path, local_time(content.start, options.zone))
    return content


def _warn_if_after_midnight(path: Path, start: datetime) -> None:
    """`Recording Date` is the day on which the recorder started, and the scoring may begin on the next."""
    if start.hour < _SMALL_HOURS:
        log.warning(
            "%s: its scoring is taken to begin at %s, by its Recording Date. If the recorder started before "
            "midnight, that is a day too early: export the events with their dates.",
            *(path, f"{start:%F %T}"),
        )


def read_domino(path: Path, options: ReadOptions) -> FileSignal:
    """Lines about the signal, then a time and a stage on each line."""
    head = head_lines(path)
    first = next((number for number, line in enumerate(head) if re.match(r"\s*\d.*:\d\d.*;", line)), None)
    if first is None or re.search(r"^Signal Type: *(?:Impuls|Analog)", "".join(head[:first]), re.MULTILINE):
        raise InputError(f"{path}: this DOMINO export has no stages in it. Export the sleep profile.")
    table = Table(path, ";", first, ["time", "stage", *[""] * (head[first].count(";") - 1)])
    return from_table(table, "DOMINO", _with_codes(options, _DOMINO), StageColumn(1, _BY_FORMAT))


def read_sirenia_tsv(table: Table, name: str, options: ReadOptions) -> FileSignal:
    """Its codes are listed above the table. The Unix times beside its dates show whether day or month comes first."""
    pairs = re.findall(r"^([^\t:\n]+)\t(\d+)\s*$", table.preamble, re.MULTILINE)
    stated = {code_key(code): find_stage(label, options.stage_codes) for label, code in pairs}
    codes = {code: stage for code, stage in {**_SIRENIA, **stated}.items() if stage}
    line, cells = table.sample[0]
    stamp = table.find("timestamp") or 0
    day = datetime.fromtimestamp(table.number(line, cells[stamp]), UTC).date()
    text = cells[table.find("date") or 0]

    def days_off(order: DateOrder) -> float:
        try:
            return abs((parse_date(text, order) - day).days)
        except ValueError:
            return float("inf")

    options = replace(_with_codes(options, codes), date_order=options.date_order or min(_ORDERS, key=days_off))
    table.columns[stamp] = table.columns[stamp]._replace(name="unixtime")  # so that the local time is preferred
    stage = choose_stage_column(table, options, may_hold_codes=True)
    if stage is None:
        raise InputError(f"{table.path}: this Sirenia export has no column of scores. Name one with --stage-column.")
    return from_table(table, name, options, stage)


def read_visbrain(path: Path, options: ReadOptions) -> FileSignal:
    """Each line has a stage and the time at which it ends. Somnotate writes the same."""

    def rows() -> Iterator[StageRow]:
        onset_s = 0.0
        for number, line in enumerate(read_lines(path), 1):
            if not line.strip() or line.lstrip('"').startswith("*"):
                continue
            match = re.fullmatch(r'"?(.*?[^\s,;"])[\s,;"]+(\d{1,9}(?:\.\d*)?)"?', line.strip()[:200])
            if match is None or float(match[2]) < onset_s:
                raise InputError(f"{path}, line {number}: {quoted(line.strip())} is not a stage and a later end.")
            end_s = float(match[2])
            if end_s > onset_s:
                yield StageRow(f"line {number}", onset_s, end_s - onset_s, match[1])
            onset_s = end_s

    return FileSignal("Visbrain", "stage", None, epochs_from_rows(path, rows, options, options.stage_codes))


def _sirenia_codes(table: Table) -> dict[str, str]:
    """A laboratory can give the codes other meanings, which the names beside them show."""
    codes = dict(_SIRENIA)
    code_column = table.find("score#")
    name_column = table.find("score")
    if code_column is not None and name_column is not None:
        for _, cells in table.rows():
            if len(codes) < _MOST_CODES and (stage := find_stage(cells[name_column])):
                codes[code_key(cells[code_column])] = stage
    return codes


def _read_dated(table: Table, name: str, options: ReadOptions, stage: StageColumn) -> FileSignal:
    """Sirenia and SleepSign write dates as Windows is set to, so their order has to be worked out."""
    column = table.find("starttime", "time") or 0
    codes = {**(_sirenia_codes(table) if name == "Sirenia" else {}), **options.stage_codes}
    if name == "Sirenia" and not options.stage_column:
        stage = StageColumn(table.find("score#") or 0, _BY_FORMAT)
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


def _read_accusleepy(table: Table, options: ReadOptions, stage: StageColumn) -> FileSignal:
    if options.epoch_s is None:
        log.warning(
            "%s: AccuSleePy does not store its epoch length. Taking its default of 2.5 s; --epoch sets another.",
            table.path,
        )
    chosen = replace(
        options, epoch_s=options.epoch_s or _ACCUSLEEPY_EPOCH_S, stage_codes={**_ACCUSLEEPY, **options.stage_codes}
    )
    return from_table(table, "AccuSleePy", chosen, stage)
