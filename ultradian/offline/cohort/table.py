"""A cohort table: one recording a row, with columns named as the input flags."""

import logging
import re
from contextlib import suppress
from dataclasses import fields, replace
from datetime import datetime
from pathlib import Path
from typing import Any

from ultradian.errors import InputError, nearest, quoted
from ultradian.offline.cohort.inputs import PATH_FLAGS, RecordingInputs
from ultradian.offline.cohort.members import Member
from ultradian.stream.files.signal import DateOrder
from ultradian.stream.files.text.dates import date_part, parse_moment, settle_order
from ultradian.stream.files.text.lines import warn_of_doubtful_letters
from ultradian.stream.files.text.numbers import MISSING
from ultradian.stream.files.text.table import Table, find_table, not_recognised

log = logging.getLogger(__name__)

# The table reader gives headings without their underscores.
_FLAG_OF_COLUMN = {field.name.replace("_", ""): field.name for field in fields(RecordingInputs)}
_TRUTH = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}


def read_cohort(path: Path, defaults: RecordingInputs) -> list[Member]:
    """`defaults` apply where a cell is empty. Paths are relative to the table."""
    table = find_table(path, lambda names: "subject" in names and len(names) > 1)
    if table is None:
        raise not_recognised(path, "a cohort", "a table with the column subject, and eeg, hypnogram or activity")
    names = [column.name for column in table.columns]
    if not {"eeg", "hypnogram", "activity"} & set(names):
        raise InputError(f"{path}: it needs a column eeg, hypnogram or activity.")
    _warn_of_misspelt_columns(path, names)
    warn_of_doubtful_letters(path)
    members = []
    for line, cells in table.rows():
        row = {name: cell.strip() for name, cell in zip(names, cells, strict=False) if cell.strip()}
        members.append(_read_member(table, line, row, defaults))
    return members


def _warn_of_misspelt_columns(path: Path, names: list[str]) -> None:
    """A column that resembles no flag is the user's own."""
    for name in set(names) - {*_FLAG_OF_COLUMN, "subject", "group", "condition"}:
        meant = nearest(name, _FLAG_OF_COLUMN)
        if meant:
            log.warning("%s: the column %s is not used. Did you mean %r?", path, quoted(name), meant)


def _read_member(table: Table, line: int, row: dict[str, str], defaults: RecordingInputs) -> Member:
    if "subject" not in row:
        raise table.error(line, "the subject is empty")
    flags = {}
    for column, cell in row.items():
        flag = _FLAG_OF_COLUMN.get(column)
        if flag and cell.lower() not in MISSING:
            flags[flag] = _read_value(table, line, flag, cell)
    if "start" in flags:
        flags["start"] = _read_start(table, line, flags["start"], flags.get("date_order", defaults.date_order))
    return Member(row["subject"], row.get("group", ""), replace(defaults, **flags), line, row.get("condition", ""))


def _read_value(table: Table, line: int, flag: str, cell: str) -> Any:
    if flag in PATH_FLAGS:
        path = Path(cell.replace("\\", "/")).expanduser()
        return (table.path.parent / path).absolute()
    if flag == "eeg_channel":
        return [label.strip() for label in re.split("[|;,]", cell)]
    if flag == "keep_artefacts":
        if cell.lower() not in _TRUTH:
            raise table.error(line, f"keep_artefacts is {quoted(cell)}. Write true or false")
        return _TRUTH[cell.lower()]
    if flag in ("epoch", "rate"):
        return table.number(line, cell)
    return cell


def _read_start(table: Table, line: int, cell: str, order: DateOrder | None) -> str:
    """The start in ISO form. Spreadsheets spell dates their own way."""
    with suppress(ValueError):
        return datetime.fromisoformat(cell).isoformat()
    try:
        telling_date = _date_with_day_above_12(table)
        return parse_moment(cell, order or settle_order([telling_date or date_part(cell)])).isoformat()
    except ValueError as error:
        raise table.error(line, str(error)) from None


def _date_with_day_above_12(table: Table) -> str | None:
    """Rows are not consecutive days, so only such a date tells whether the day or the month comes first."""
    column = table.find("start") or 0
    for _, cells in table.rows():
        date = date_part(cells[column])
        day_and_month = re.findall(r"\d+", date)[:2]
        if any(12 < int(number) <= 31 for number in day_and_month):
            return date
    return None
