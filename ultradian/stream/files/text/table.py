"""The one way that tables are read: finds the separator, the header below any titles, and the decimal mark."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple, TypeAlias

from ultradian.errors import InputError, quoted
from ultradian.stream.files.text.lines import read_lines
from ultradian.stream.files.text.numbers import find_decimal_mark, is_number, parse_number

Row: TypeAlias = tuple[int, list[str]]  # line number and cells

_SEPARATORS = ("\t", ";", ",", "|", " ")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)")  # but not a spreadsheet's error, such as #DIV/0!
_HEAD_LINES = 400
_SAMPLE_ROWS = 2000
_UNIT_WORDS = {"s", "sec", "secs", "seconds", "ms", "us", "ns", "min", "minutes", "h", "hours", "g", "mg"}


class Column(NamedTuple):
    name: str  # lower case, letters and digits only
    unit: str


def parse_heading(cell: str) -> Column:
    """`Onset (s)`, `onset_s` and `ONSET [s]` are all the column `onset` in `s`."""
    text = unicodedata.normalize("NFKC", cell).casefold().replace("\N{GREEK SMALL LETTER MU}", "u").strip()
    unit = ""
    if match := re.fullmatch(r"(.+?)\s*[(\[](.*)[)\]]", text):
        text = match[1]
        unit = match[2].strip()
    words = re.findall(r"[^\W_]+|(?<=.)#", text)
    if not unit and len(words) > 1 and words[-1] in _UNIT_WORDS:
        unit = words.pop()
    return Column("".join(words), unit)


def split_rows(lines: Iterable[str], separator: str, path: Path) -> Iterator[Row]:
    """The rows that hold anything. A row never spans lines, so one stray quote cannot swallow the rest."""
    for number, line in enumerate(lines, 1):
        if '"' in line:
            try:
                cells = next(csv.reader([line.strip("\n")], delimiter=separator, skipinitialspace=True))
            except csv.Error as error:
                raise InputError(f"{path}, line {number}: {error}.") from None
        else:
            cells = line.split() if separator == " " else line.rstrip("\n").split(separator)
        if (cells and cells[0].strip()) or any(cell.strip() for cell in cells):
            yield number, cells


def _holds_units(row: list[str], below: list[str]) -> bool:
    """A row under the header with no value where the next one begins with one, and no number anywhere."""
    return (
        bool(re.search(r"\d", below[0]))
        and not re.search(r"\d", row[0])
        and not any(map(is_number, row))
        and len(row) > 1
    )


class Table:
    """Streams the rows below line `header_line`. `headings` name their columns."""

    def __init__(self, path: Path, separator: str, header_line: int, headings: list[str]) -> None:
        self.path = path
        self.separator = separator
        self.header_line = header_line
        self.headings = headings
        self.columns = [parse_heading(cell) for cell in headings]
        self.sample = list(islice(self.rows(), _SAMPLE_ROWS))
        if len(self.sample) > 1 and _holds_units(self.sample[0][1], self.sample[1][1]):
            self.header_line = self.sample.pop(0)[0]
        if not self.sample:
            raise InputError(f"{path}: the table has no rows below its header.")
        self._mark = find_decimal_mark(cell for _, cells in self.sample for cell in cells[:64])
        self.plain_numbers = self._mark == "." or (self._mark is None and separator != ";")

    def rows(self) -> Iterator[Row]:
        headings = self.headings
        width = len(self.headings)
        for number, cells in split_rows(read_lines(self.path), self.separator, self.path):
            if number <= self.header_line or cells == headings or _COMMENT.match(cells[0]):
                continue
            if len(cells) < width:
                cells += [""] * (width - len(cells))
            elif len(cells) > width and self.header_line and any(cell.strip() for cell in cells[width:]):
                raise self.error(
                    number,
                    f"{len(cells)} values under {width} headings. If numbers have decimal commas, "
                    "separate the columns with semicolons",
                )
            yield number, cells

    def find(self, *names: str) -> int | None:
        """The column with the first of these names that the table has."""
        have = [column.name for column in self.columns]
        return next((have.index(name) for name in names if name in have), None)

    def number(self, line: int, cell: str) -> float:
        """NaN for an empty cell."""
        if cell.isascii() and cell.isdigit():
            return float(cell)
        try:
            return parse_number(cell, self._mark, dot_is_decimal=self.separator != ";")
        except ValueError as error:
            raise self.error(line, str(error)) from None

    def error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {cause}.")


def head_lines(path: Path) -> list[str]:
    return list(islice(read_lines(path), _HEAD_LINES))


def find_table(path: Path, is_header: Callable[[set[str]], bool]) -> Table | None:
    """The table under the first row whose column names satisfy `is_header`."""
    head = head_lines(path)
    found = []
    for separator in _SEPARATORS:
        rows = list(split_rows(head, separator, path))
        for index, (number, cells) in enumerate(rows):
            if is_header({parse_heading(cell).name for cell in cells[:200] if len(cell) < 100}):
                below = [len(row) for _, row in rows[index + 1 : index + 6]]
                # A title can hold the right words too, but the rows below it do not match its width.
                misfit = sum(width != len(cells) for width in below)
                found.append((separator == " " and len(cells) > 1, misfit, -len(cells), number, separator, cells))
    if not found:
        return None
    *_, number, separator, cells = min(found, key=lambda item: item[:4])
    return Table(path, separator, number, cells)


def not_recognised(path: Path, what: str, expected: str) -> InputError:
    first = next((line.strip() for line in head_lines(path) if line.strip()), "")
    return InputError(f"{path}: not recognised as {what}. It begins {quoted(first, 60)}. Expected {expected}.")
