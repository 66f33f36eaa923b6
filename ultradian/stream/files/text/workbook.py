"""An .xlsx workbook as the lines of a tab-separated table."""

import logging
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, time, timedelta
from functools import lru_cache
from itertools import islice, repeat
from pathlib import Path
from typing import Any

lazy import openpyxl

from ultradian.errors import InputError, listed, quoted

log = logging.getLogger(__name__)

_ZIP = b"PK\3\4"
_UNSUSPICIOUS_BYTES = 1 << 20
_MOST_GROWTH = 100
_CACHED_LINES = 2500
_LAST_ROW = 1 << 20  # of any sheet


def is_workbook(path: Path, head: bytes) -> bool:
    if not head.startswith(_ZIP):
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except zipfile.BadZipFile, NotImplementedError, ValueError:
        return False


def _text(value: Any) -> str:
    """A spreadsheet keeps times as fractions of a day, which openpyxl rounds to milliseconds."""
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, datetime | time):
        return value.isoformat()
    if isinstance(value, bool):
        return str(int(value))
    return "" if value is None else re.sub(r'[\t\r\n"]', " ", str(value))


@contextmanager
def _sheets(path: Path) -> Iterator[list[Any]]:
    """The visible ones."""
    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > max(_UNSUSPICIOUS_BYTES, _MOST_GROWTH * path.stat().st_size):
            raise InputError(
                f"{path}: it unpacks to over {_MOST_GROWTH} times its size, as a zip bomb does. Save it as CSV."
            )
        with path.open("rb") as file:
            with warnings.catch_warnings(action="ignore"):  # about styles
                book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            yield [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on those of zipfile, zlib and the XML parser
        raise InputError(f"{path}: the workbook is damaged ({str(error)[:160]}). Save it again, or as CSV.") from None


def _lines(sheet: Any) -> Iterator[str]:
    """Without the empty rows at the end, which formatting alone can make."""
    sheet.reset_dimensions()  # some programs state them wrongly
    blanks = 0
    for row in sheet.iter_rows(values_only=True):
        if row and (line := "\t".join(map(_text, row)).rstrip("\t")):
            yield from repeat("\n", blanks)
            yield line + "\n"
            blanks = 0
        elif (blanks := blanks + 1) > _LAST_ROW:
            raise ValueError("a row's number is impossible")


@lru_cache(maxsize=2)  # opening a workbook is slow, and each format that may fit looks at its start
def _start(path: Path, _version: tuple[int, ...]) -> tuple[list[str], list[str]]:
    """The names of the sheets that hold anything, and the first lines of the first."""
    with _sheets(path) as sheets:
        filled = [sheet for sheet in sheets if next(_lines(sheet), None)]
        if not filled:
            raise InputError(f"{path}: the workbook is empty.")
        return [sheet.title for sheet in filled], list(islice(_lines(filled[0]), _CACHED_LINES))


def _version(path: Path) -> tuple[int, ...]:
    with zipfile.ZipFile(path) as archive:
        return tuple(member.CRC for member in archive.infolist())


def workbook_lines(path: Path) -> Iterator[str]:
    """Of the first sheet that holds anything."""
    names, lines = _start(path, _version(path))
    yield from lines
    if len(lines) == _CACHED_LINES:
        with _sheets(path) as sheets:
            first = next(sheet for sheet in sheets if sheet.title == names[0])
            yield from islice(_lines(first), _CACHED_LINES, None)


def warn_of_other_sheets(path: Path) -> None:
    first, *others = _start(path, _version(path))[0]
    if others:
        log.warning("%s: reading only the sheet %s, and not %s.", path, quoted(first), listed(others))
