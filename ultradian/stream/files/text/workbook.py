"""An .xlsx workbook as the lines of a tab-separated table."""

import logging
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any

from ultradian.errors import InputError, listed, quoted

log = logging.getLogger(__name__)

_ZIP = b"PK\3\4"
_UNSUSPICIOUS_BYTES = 1 << 20
_MOST_GROWTH = 100
_LAST_ROW = 1 << 20  # of any sheet


def is_workbook(path: Path, head: bytes) -> bool:
    if not head.startswith(_ZIP):
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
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


def _rows(path: Path) -> Iterator[tuple[str, Any]]:
    """The rows of every visible sheet, each with the sheet's name."""
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    if unpacked > max(_UNSUSPICIOUS_BYTES, _MOST_GROWTH * path.stat().st_size):
        raise InputError(
            f"{path}: it unpacks to over {_MOST_GROWTH} times its size, as a zip bomb does. Save it as CSV."
        )
    with path.open("rb") as file:
        with warnings.catch_warnings(action="ignore"):  # about styles
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        for sheet in book.worksheets:
            if sheet.sheet_state == "visible":
                sheet.reset_dimensions()  # some programs state them wrongly
                yield from ((sheet.title, row) for row in sheet.iter_rows(values_only=True))


def _lines(path: Path) -> Iterator[tuple[str, str]]:
    """Lines with their sheet's name. Empty rows at a sheet's end are left out."""
    blanks = 0
    previous = None
    try:
        for sheet, row in _rows(path):
            blanks = blanks if sheet == previous else 0
            previous = sheet
            if line := "\t".join(map(_text, row)).rstrip("\t"):
                yield from [(sheet, "\n")] * blanks
                yield sheet, line + "\n"
            blanks = 0 if line else blanks + 1
            if blanks > _LAST_ROW:
                raise ValueError("a row's number is impossible")
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on those of zipfile, zlib and the XML parser
        raise InputError(f"{path}: the workbook is damaged ({str(error)[:160]}). Save it again, or as CSV.") from None


def workbook_lines(path: Path) -> Iterator[str]:
    """Of the first sheet that holds anything."""
    first = None
    for sheet, line in _lines(path):
        if first not in (None, sheet):
            return
        first = sheet
        yield line


def warn_of_other_sheets(path: Path) -> None:
    sheets = list(dict.fromkeys(sheet for sheet, _ in _lines(path)))
    if len(sheets) > 1:
        log.warning("%s: reading only the sheet %s, and not %s.", path, quoted(sheets[0]), listed(sheets[1:]))
