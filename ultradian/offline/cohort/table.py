"""A cohort table: one recording a row, with columns named as the input flags."""

import logging
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, replace
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from ultradian.errors import InputError, nearest, quoted
from ultradian.offline.cohort.covariates import is_covariate, read_covariates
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
_FILE_COLUMNS = {"eeg", "hypnogram", "activity"}


class Stores(NamedTuple):
    """How a row that names a stored session, and no file, becomes a member. `offline` cannot read a store itself."""

    open: Callable[[Member, Path, str | None], Member]  # takes the row, the data folder and the session
    default_folder: Path | None = None


def read_cohort(path: Path, defaults: RecordingInputs, stores: Stores | None = None) -> list[Member]:
    """`defaults` apply where a cell is empty. Paths are relative to the table."""
    table = find_table(path, lambda names: "subject" in names and len(names) > 1, lists_names=True)
    if table is None:
        raise not_recognised(path, "a cohort", "a table with the column subject, and eeg, hypnogram or activity")
    names = [column.name for column in table.columns]
    names_stores = stores and (stores.default_folder or "data" in names)
    if not (_FILE_COLUMNS & set(names) or names_stores):
        alternative = ", or for stored sessions a column data or the flag --data" if stores else ""
        raise InputError(f"{path}: it needs a column eeg, hypnogram or activity{alternative}.")
    _warn_of_misspelt_columns(path, [column.name for column in table.columns if not is_covariate(column)])
    warn_of_doubtful_letters(path)
    members = []
    rows = []
    for line, cells in table.rows():
        row = {name: cell.strip() for name, cell in zip(names, cells, strict=False) if cell.strip()}
        member = _read_member(table, line, row, defaults)
        if stores and not member.inputs.has_files:
            given = {
                name: row[name] for name in ("data", "session") if name in row and row[name].lower() not in MISSING
            }
            folder = _read_path(table, given["data"]) if "data" in given else stores.default_folder
            if folder:
                member = stores.open(member, folder, given.get("session"))
        members.append(member)
        rows.append(row)
    covariates = read_covariates(table.columns, rows)
    return [replace(member, covariates=own) for member, own in zip(members, covariates, strict=True)]


def _warn_of_misspelt_columns(path: Path, names: list[str]) -> None:
    """A column that resembles no flag is the user's own."""
    for name in set(names) - {*_FLAG_OF_COLUMN, "subject", "group", "condition", "data", "session"}:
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


def _read_path(table: Table, cell: str) -> Path:
    return (table.path.parent / Path(cell.replace("\\", "/")).expanduser()).absolute()


def _read_value(table: Table, line: int, flag: str, cell: str) -> Any:
    if flag in PATH_FLAGS:
        return _read_path(table, cell)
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
