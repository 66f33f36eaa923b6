"""An .xlsx workbook as the lines of a tab-separated table."""

import errno
import logging
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, time, timedelta
from functools import lru_cache
from itertools import islice, repeat
from pathlib import Path
from typing import Any

from ultradian.errors import InputError, listed, quoted
from ultradian.stream.files.text.sheets import WORKBOOK_XML, Workbook

log = logging.getLogger(__name__)

_ZIP = b"PK\3\4"
_UNSUSPICIOUS_BYTES = 1 << 20
_MOST_GROWTH = 100
_CACHED_LINES = 2500


def is_workbook(path: Path, head: bytes) -> bool:
    if not head.startswith(_ZIP):
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return WORKBOOK_XML in archive.namelist()
    except zipfile.BadZipFile, NotImplementedError, ValueError:
        return False


def _text(value: Any) -> str:
    """A spreadsheet keeps times as fractions of a day, which openpyxl rounds to milliseconds."""
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, datetime | time):
        return value.isoformat()
    return "" if value is None else re.sub(r'[\t\r\n"]', " ", str(value))


@contextmanager
def _opened(path: Path) -> Iterator[Workbook]:
    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            if unpacked > max(_UNSUSPICIOUS_BYTES, _MOST_GROWTH * path.stat().st_size):
                raise InputError(
                    f"{path}: it unpacks to over {_MOST_GROWTH} times its size, as a zip bomb does. Save it as CSV."
                )
            yield Workbook(archive)
    except InputError:
        raise
    except Exception as error:  # zipfile, its decompressors and the XML parser each have their own
        if isinstance(error, OSError) and error.errno == errno.ENOSPC:
            raise InputError(f"{path}: there is no room for its texts. Set TMPDIR to a folder that has some.") from None
        raise InputError(f"{path}: the workbook is damaged ({str(error)[:160]}). Save it again, or as CSV.") from None


def _lines(book: Workbook, title: str) -> Iterator[str]:
    """Without the empty rows at the end, which formatting alone can make."""
    done = 0
    for number, values in book.rows(title):
        if line := "\t".join(map(_text, values)).rstrip("\t"):
            yield from repeat("\n", number - done - 1)
            yield line + "\n"
            done = number


@lru_cache(maxsize=2)  # opening a workbook is slow, and each format that may fit looks at its start
def _start(path: Path, _version: tuple[int, ...]) -> tuple[list[str], list[str]]:
    """The names of the sheets that hold anything, and the first lines of the first."""
    with _opened(path) as book:
        filled = [title for title in book.sheets if next(_lines(book, title), None)]
        if not filled:
            raise InputError(f"{path}: the workbook is empty.")
        return filled, list(islice(_lines(book, filled[0]), _CACHED_LINES))


def _version(path: Path) -> tuple[int, ...]:
    with zipfile.ZipFile(path) as archive:
        return tuple(member.CRC for member in archive.infolist())


def workbook_lines(path: Path) -> Iterator[str]:
    """Of the first sheet that holds anything."""
    names, lines = _start(path, _version(path))
    yield from lines
    if len(lines) == _CACHED_LINES:
        with _opened(path) as book:
            yield from islice(_lines(book, names[0]), _CACHED_LINES, None)


def warn_of_other_sheets(path: Path) -> None:
    first, *others = _start(path, _version(path))[0]
    if others:
        log.warning("%s: reading only the sheet %s, and not %s.", path, quoted(first), listed(others))
