"""The one way that tables are read: finds the separator, the header below any titles, and the decimal mark."""

import csv
import logging
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, lru_cache
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from ultradian.errors import InputError, quoted
from ultradian.stream.files.text.lines import first_lines, read_lines
from ultradian.stream.files.text.numbers import MISSING, find_decimal_mark, is_number, parse_number
from ultradian.stream.stage_names import UNSCORED, find_stage

log = logging.getLogger(__name__)

type Row = tuple[int, list[str]]  # line number and cells

_SEPARATORS = ("\t", ";", ",", "|", " ")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)")  # but not a spreadsheet's error, such as #DIV/0!
_LETTER = re.compile(r"[^\W\d_]")
_HEAD_LINES = 400
_SAMPLE_ROWS = 2000
_MOST_LINES_IN_A_CELL = 20
_REGULAR_ROWS = 3
_FEWEST_NUMBERED_COLUMNS = 3  # a row of fewer that count from 0 may well be data
SECONDS_IN = {
    word: seconds
    for seconds, words in (
        (1e-9, "ns nsec nanoseconds"),
        (1e-6, "us usec microsec micros microseconds"),
        (1e-3, "ms msec msecs millisec millis millisecond milliseconds"),
        (1.0, "s sec secs second seconds sek sekunden"),
        (60.0, "min mins minute minutes minuten"),
        (3600.0, "h hr hrs hour hours"),
    )
    for word in words.split()
}
_UNIT_WORDS = {*SECONDS_IN, "g", "mg"}
_JOINED_TIME_UNIT = re.compile(r"(?<=[a-z]{3})(?=(?:Ms|Millis\w*|Sec(?:ond)?s?|Min(?:ute)?s|Hours)$)")  # as in startSec
_OTHER_UNIT = re.compile(r"[um]?v|volts?|[a-z]*[/:][a-z:./^²\d]+|%|-*")
_FREE_TEXT_NAMES = ("event", "description", "annotation", "comment", "comments", "note", "notes", "text")


class Column(NamedTuple):
    name: str  # lower case, letters and digits only
    unit: str


@lru_cache(maxsize=4096)
def parse_heading(cell: str) -> Column:
    """`Onset (s)`, `onset_s` and `ONSET [s]` are all the column `onset` in `s`."""
    text = _JOINED_TIME_UNIT.sub(" ", unicodedata.normalize("NFKC", cell).strip())
    text = text.casefold().replace("\N{GREEK SMALL LETTER MU}", "u")
    unit = ""
    if match := re.fullmatch(r"(.+?)\s*[(\[](.*)[)\]]", text):
        text = match[1]
        unit = match[2].strip()
    words = re.findall(r"[^\W_]+|(?<=.)#", text)
    if not unit and len(words) > 1 and words[-1] in _UNIT_WORDS:
        unit = words.pop()
    return Column("".join(words), unit)


def _split(line: str, separator: str) -> list[str]:
    if '"' in line:
        return next(csv.reader([line.strip("\n")], delimiter=separator, skipinitialspace=True))
    return line.split() if separator == " " else line.rstrip("\n").split(separator)


def _rest_of_row(line: str, following: list[str], separator: str, width: int) -> int:
    """How many of the following lines belong to a quoted cell that `line` opens.

    None do, unless the row then has the usual width and they are no rows themselves. So a stray quote swallows nothing.
    """
    for count, later in enumerate(following, 1):
        if later.lstrip('"')[:1].isdigit() and later.count(separator) >= width - 1 > 0:
            return 0
        if later.count('"') % 2:
            joined = " ".join(part.rstrip("\n") for part in (line, *following[:count]))
            return count if len(_split(joined, separator)) == width > 1 else 0
    return 0


def split_rows(lines: Iterable[str], separator: str, path: Path) -> Iterator[Row]:
    """The rows that hold anything, each with the number of its first line."""
    source = iter(lines)
    ahead: list[str] = []
    number = 0
    width = 0
    while (line := ahead.pop(0) if ahead else next(source, None)) is not None:
        number += 1
        first = number
        try:
            if '"' in line and line.count('"') % 2:
                ahead += islice(source, _MOST_LINES_IN_A_CELL - len(ahead))
                count = _rest_of_row(line, ahead, separator, width)
                line = " ".join(part.rstrip("\n") for part in (line, *ahead[:count]))
                del ahead[:count]
                number += count
            cells = _split(line, separator)
        except csv.Error as error:
            raise InputError(f"{path}, line {first}: {error}.") from None
        if (cells and cells[0].strip()) or any(cell.strip() for cell in cells):
            width = len(cells)
            yield first, cells


def _is_value(cell: str) -> bool:
    return bool(cell.strip()) and not _COMMENT.match(cell)


def _bare_unit(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).strip(" ()[]-'").lower().replace("\N{GREEK SMALL LETTER MU}", "u")


def _holds_units(row: list[str], below: list[str]) -> bool:
    """A row under the header with no value where the next one begins with one, and no number, time or stage.

    Dashes alone are such a row too, or a rule under the header.
    """
    if len(row) > 1 and re.fullmatch(r"\s*-[-\s]*", "".join(row)):
        return True
    return (
        bool(re.match(r"\W*\d", below[0]))
        and not re.search(r"\d", row[0])
        and not any(is_number(cell) or re.match(r"\s*\d+[:./-]\d+[:./ -]|\s*\d\d?:\d\d", cell) for cell in row)
        and all(find_stage(cell) in (None, UNSCORED) for cell in row)
        and len(row) > 1
        and not MISSING.issuperset(cell.strip().lower() for cell in row)
    )


class Table:
    """Streams the rows below line `header_line`. `headings` name their columns.

    `lists_names` is for a table of subjects or channels, where a first row of words is no row of units.
    """

    def __init__(
        self, path: Path, separator: str, header_line: int, headings: list[str], lists_names: bool = False
    ) -> None:
        self.path = path
        self.separator = separator
        self.header_line = header_line
        self._in_file = headings  # a repeat of them among the rows is passed over
        self._is_kept: Callable[[list[str]], bool] | None = None
        self._has_warned_of_cut = False
        self.headings = headings
        self.columns = [parse_heading(cell) for cell in headings]
        self.sample = list(islice(self.rows(), _SAMPLE_ROWS))
        if not lists_names and len(self.sample) > 1 and _holds_units(self.sample[0][1], self.sample[1][1]):
            self.header_line, units = self.sample.pop(0)
            pairs = zip(self.columns, units, strict=False)
            self.columns = [own._replace(unit=own.unit or _bare_unit(unit)) for own, unit in pairs]
        if not self.sample:
            raise InputError(f"{path}: the table has no rows below its header.")
        self._mark = find_decimal_mark(cell for _, cells in self.sample for cell in cells[:64])
        self.plain_numbers = self._mark == "." or (self._mark is None and separator != ";")

    def rename(self, headings: list[str]) -> None:
        self.headings = headings
        self.columns = [parse_heading(cell) for cell in headings]

    def label(self, column: int, heading: str, unit: str) -> None:
        """`unit` counts unless the heading has one."""
        self.headings = [heading if at == column else own for at, own in enumerate(self.headings)]
        name, own_unit = parse_heading(heading)
        self.columns[column] = Column(name, own_unit or unit)

    def keep(self, is_kept: Callable[[list[str]], bool]) -> None:
        """From now on, leave out the rows whose cells fail this test."""
        earlier = self._is_kept
        self._is_kept = is_kept if earlier is None else lambda cells: earlier(cells) and is_kept(cells)
        self.sample = [row for row in self.sample if is_kept(row[1])]
        if not self.sample:
            raise InputError(f"{self.path}: the table has no rows of data below its header.")

    @cached_property
    def preamble(self) -> str:
        """The lines above the first row of data, with the header."""
        return "".join(head_lines(self.path)[: self.header_line])

    def _whole_lines(self) -> Iterator[str]:
        """Without a last one that a crash has cut short."""
        previous = ""
        for line in read_lines(self.path):
            if line[-1] == "\n" or (
                line[-1] not in "-+eE" and line.count(self.separator) >= previous.count(self.separator)
            ):
                yield line
            elif not self._has_warned_of_cut:
                self._has_warned_of_cut = True
                log.warning("%s: its last row is cut short, and is left out.", self.path)
            previous = line

    def rows(self, may_be_cut: bool = False) -> Iterator[Row]:
        """`may_be_cut` is for files that a recorder writes as it goes."""
        headings = self._in_file
        width = len(headings)
        is_kept = self._is_kept
        lines = self._whole_lines() if may_be_cut else read_lines(self.path)
        for number, cells in split_rows(lines, self.separator, self.path):
            if number <= self.header_line or cells == headings or _COMMENT.match(cells[0]):
                continue
            if len(cells) < width:
                cells += [""] * (width - len(cells))
            elif len(cells) > width and self.header_line and any(map(_is_value, cells[width:])):
                cells = self._with_text_joined(number, cells)
            if is_kept is None or is_kept(cells):
                yield number, cells

    def _with_text_joined(self, line: int, cells: list[str]) -> list[str]:
        """For a row with too many cells. Only a last column of free text may have the separator in it."""
        last = len(self._in_file) - 1
        if parse_heading(self._in_file[last]).name not in _FREE_TEXT_NAMES or not _LETTER.search(cells[last]):
            raise self.error(
                line,
                f"{len(cells)} values under {last + 1} headings. If numbers have decimal commas, "
                "separate the columns with semicolons",
            )
        return [*cells[:last], self.separator.join(cells[last:])]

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


def _with_row_names(headings: list[str], below: list[list[str]]) -> list[str]:
    """R's write.table numbers the rows, and gives that column no heading."""
    is_numbered = all(row[0] == str(n) and len(row) == len(headings) + 1 for n, row in enumerate(below, 1))
    return ["", *headings] if len(below) > 1 and is_numbered else headings


def find_table(path: Path, is_header: Callable[[set[str]], bool], lists_names: bool = False) -> Table | None:
    """The table under the first row whose column names satisfy `is_header`."""
    head = head_lines(path)
    found = []
    for separator in _SEPARATORS:
        rows = list(split_rows(head, separator, path))
        for index, (number, cells) in enumerate(rows):
            if _LETTER.search(head[number - 1]) and is_header(
                {parse_heading(cell).name for cell in cells[:200] if len(cell) < 100}
            ):
                below = [row for _, row in rows[index + 1 : index + 6]]
                cells = _with_row_names(cells, below)
                # A title can hold the right words too, but the rows below it do not match its width.
                misfit = sum(len(row) != len(cells) for row in below)
                if separator == " " and 0 < misfit == len(below) and re.search("[\t;,]", head[number - 1].strip()):
                    continue  # these are the words of longer headings
                if separator == " " and len(cells) > 1 and {len(row) for row in below if row[0][:1] != "#"} == {1}:
                    continue  # and these of a title above a list
                found.append((separator == " " and len(cells) > 1, misfit, -len(cells), number, separator, cells))
    if not found:
        return None
    *_, number, separator, cells = min(found, key=lambda item: item[:4])
    return Table(path, separator, number, cells, lists_names)


def _form(cells: list[str]) -> tuple[bool, ...] | None:
    """Which cells of a row are numbers. None for a comment, and for a row with no number or time."""
    numbers = tuple(map(is_number, cells))
    has_values = any(numbers) or any(re.match(r"\s*\d+[:/.-]\d", cell) for cell in cells)
    return numbers if has_values and not cells[0].lstrip('"').startswith(("#", "%")) else None


def _is_data(cells: list[str]) -> bool:
    """A row with a missing or bad value is no header. pandas' header for unnamed columns is one."""
    numbers = list(map(str, range(len(cells))))
    if cells == ["", *numbers[:-1]] or (cells == numbers and len(cells) > _FEWEST_NUMBERED_COLUMNS):
        return False
    values = [cell for cell in cells if cell.strip().lower() not in MISSING]
    return not values or sum(map(is_number, values)) > len(values) / 2


def _header_above(rows: list[Row], first: int) -> Row | None:
    """The row of headings above the first row of data, or above a row of units that stands between them."""
    below = [cells for _, cells in rows[first : first + _REGULAR_ROWS]]
    if first > 1 and len(rows[first - 2][1]) == len(rows[first - 1][1]) == len(below[0]) > 1:
        units = map(_bare_unit, rows[first - 1][1])
        first -= all(unit in _UNIT_WORDS or _OTHER_UNIT.fullmatch(unit) for unit in units)
    line, cells = rows[first - 1] if first else (0, [])
    headings = _with_row_names(cells, below)
    is_header = cells and len(headings) == len(below[0]) and not re.search(r"=|: ", cells[0])  # as a title has
    return (line, headings) if is_header else None


def find_bare_table(path: Path, takes_headings: bool = False) -> Table | None:
    """The table that begins where several rows have the same form. Its headings are empty.

    With `takes_headings`, a row of the same width just above it gives them.
    """
    head = head_lines(path)
    last = [line for line in head if line.strip()][-2:] or [""]  # the very last may be cut short
    separator = next((mark for mark in _SEPARATORS[:-1] if mark in last[0] or mark in last[-1]), None)
    separator = separator or (" " if all(len(line.split()) > 1 for line in last) else ",")
    rows = list(split_rows(head, separator, path))
    forms = [_form(cells) for _, cells in rows]
    for index, (_, cells) in enumerate(rows):
        form = forms[index]
        is_regular = form and all(later == form for later in forms[index : index + _REGULAR_ROWS])
        is_like_the_end = len(cells) in [len(later) for _, later in rows[-2:]] and form in forms[-_REGULAR_ROWS:]
        if (form and all(form) and _is_data(cells)) or (is_regular and is_like_the_end and not all(form or ())):
            first = index
            while first and len(rows[first - 1][1]) == len(cells) and _is_data(rows[first - 1][1]):
                first -= 1
            if takes_headings and (header := _header_above(rows, first)):
                return Table(path, separator, *header)
            return Table(path, separator, rows[first][0] - 1, [""] * len(cells))
    return None


def not_recognised(path: Path, what: str, expected: str) -> InputError:
    first = next((line.strip() for line in first_lines(path) if line.strip()), "")
    return InputError(f"{path}: not recognised as {what}. It begins {quoted(first, 60)}. Expected {expected}.")
