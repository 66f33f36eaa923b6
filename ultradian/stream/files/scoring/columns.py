"""Finding a hypnogram's table, and the column of its stages: by heading, and by what the cells hold."""

import logging
import re
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from ultradian.errors import InputError, listed, quoted
from ultradian.stream.files.signal import ReadOptions
from ultradian.stream.files.text.numbers import is_number
from ultradian.stream.files.text.start import CLOCK, DATE
from ultradian.stream.files.text.table import Row, Table, find_table, head_lines, parse_heading, split_rows
from ultradian.stream.files.text.times import TIME_NAMES
from ultradian.stream.stage_names import UNSCORED, find_stage, is_bare_number

log = logging.getLogger(__name__)

STAGE_NAMES = ("stage", "sleepstage", "stagehum", "score", "state", "brainstate", "rodentsleep")
# Columns that may hold events as well
LABEL_NAMES = ("label", "description", "trialtype", "annotation", "event", "class", "ereignis", "name", "type")
ONSET_NAMES = (
    *TIME_NAMES, "recordingonset", "epochstart", "begin", "from", "startdate", "sec", "timefromstart", "tstart",
    "onsettime", "begintime", "beginn", "début", "inicio",
)  # fmt: skip
DURATION_NAMES = ("duration", "dur", "length", "dauer", "durée", "duración", "durata")
END_NAMES = ("end", "endtime", "stop", "stoptime", "epochend", "enddate", "to", "tend", "ende", "fin")
EPOCH_NAMES = ("epoch", "epoch#", "epochno", "epochnr", "epochnumber", "epochindex", "startepoch", "epoche", "époque")
TIMING_NAMES = frozenset((*ONSET_NAMES, *DURATION_NAMES, *END_NAMES, *EPOCH_NAMES, "endepoch"))
_STAGE_HEADING = re.compile(r"stag|stad[ie]|hypno|scor(?:er|ing)|vigilance|numeric$")
_VALUE = re.compile(rf"\s*(?:[+-]?\d[\d.,]*(?:e[+-]\d+)?\s*$|{CLOCK}|{DATE})")
_UNIT = re.compile(r"\s*(?:[\[(]\D*[\])])?\s*")
_SEPARATORS = ("\t", ";", ",", "|", " ")
_MOST_CODES = 12
_LONGEST_CODE = 3  # digits
_FEW_ROWS = 5  # more than this cannot all have stages of their own
_WIDEST = 200  # columns that are looked at
_SLACK_S = 1.0


class StageColumn(NamedTuple):
    column: int
    reason: str


def heading_of(table: Table, column: int) -> str:
    """For messages."""
    heading = table.headings[column].strip()
    return f"column {quoted(heading)}" if heading else f"column {column + 1}"


def _cells(table: Table, column: int) -> list[str]:
    return [cells[column].strip() for _, cells in table.sample]


def _is_stage(cell: str) -> bool:
    return find_stage(cell) not in (None, UNSCORED)


def _holds_codes(cells: list[str]) -> bool:
    codes = set(cells) - {""}
    is_whole = all(is_bare_number(code) and abs(float(code.replace(",", "."))) < 10**_LONGEST_CODE for code in codes)
    is_a_count = len(codes) == len(cells) > _FEW_ROWS
    return 0 < len(codes) <= _MOST_CODES and is_whole and not is_a_count


def _named_by_user(table: Table, said: str) -> StageColumn:
    headings = [heading.strip() for heading in table.headings]
    column = headings.index(said) if said in headings else table.find(parse_heading(said).name)
    if column is None and said.isdecimal() and 1 <= int(said) <= len(headings):
        column = int(said) - 1
    if column is None:
        raise InputError(
            f"{table.path}: --stage-column {quoted(said)} is not among its columns, {listed(headings)}. "
            "Give a heading, or a number from 1."
        )
    return StageColumn(column, "named by --stage-column")


def _the_one(table: Table, columns: list[int], reason: str) -> StageColumn:
    if any(_cells(table, column) != _cells(table, columns[0]) for column in columns[1:]):
        which = ", ".join(heading_of(table, column) for column in columns[:8])
        raise InputError(f"{table.path}: the stages may be in any of {which}. Choose one with --stage-column.")
    return StageColumn(columns[0], reason)


def choose_stage_column(table: Table, options: ReadOptions, may_hold_codes: bool = False) -> StageColumn | None:
    """A column whose values name stages. With `may_hold_codes`, failing that, one that is headed or filled as if."""
    if options.stage_column:
        return _named_by_user(table, options.stage_column)
    names = [own.name for own in table.columns[:_WIDEST]]
    free = [column for column, name in enumerate(names) if name not in TIMING_NAMES]
    headed = [names.index(name) for name in (*STAGE_NAMES, *LABEL_NAMES) if name in names]
    hinted = [column for column in free if _STAGE_HEADING.search(names[column])]
    worded = [column for column in free if _mostly_stages(_cells(table, column), options)]
    for column in headed:
        stages = [find_stage(cell, options.stage_codes) for cell in _cells(table, column)]
        if set(stages) - {None, UNSCORED}:
            for other in headed:
                if names[other] in LABEL_NAMES and _lists_epochs_among_events(table, other, stages):
                    return StageColumn(other, f"since {heading_of(table, column)} is filled in for events too")
            others = {other: [find_stage(cell) for cell in _cells(table, other)] for other in worded}
            rivals = [other for other, own in others.items() if own != stages and None not in own]
            if rivals and None not in stages:
                log.warning(
                    "%s: the stages of %s are used, and %s has others. --stage-column chooses.",
                    *(table.path, heading_of(table, column), heading_of(table, rivals[0])),
                )
            return StageColumn(column, "by its heading and its values")
    if worded:
        return _the_one(table, worded, "by its values")
    if not may_hold_codes:
        return None
    coded = [column for column in free if _holds_codes(_cells(table, column))]
    coded = [column for column in coded if len(set(_cells(table, column))) > 1] or coded
    if sure := [column for column in headed if names[column] in STAGE_NAMES]:
        return StageColumn(sure[0], "by its heading")
    if likely := [column for column in coded if column in hinted] or [column for column in coded if column in headed]:
        return _the_one(table, likely, "by its heading, and since it holds a few codes")
    coded = [column for column in coded if not re.search(r"count|activ|axis|^[xyz]$|sample", names[column])]
    if coded and options.wanted == "stage" and (len(free) < len(names) or not names[0]):
        return _the_one(table, coded, "since no other holds a few codes")
    named = [column for column in headed if names[column] not in ("name", "type")] + hinted
    is_wanted = options.wanted == "stage" or not {"label", "description", "trialtype"}.isdisjoint(names)
    return StageColumn(named[0], "by its heading") if named and is_wanted else None


def _lists_epochs_among_events(table: Table, column: int, stages: list[str | None]) -> bool:
    """Whether the rows in which `column` repeats the stage last one epoch, and the others mostly do not."""
    length = table.find(*DURATION_NAMES)
    if length is None:
        return False
    epochs = []
    events: list[str | None] = []
    for label, stage, duration in zip(_cells(table, column), stages, _cells(table, length), strict=True):
        if find_stage(label) is None:
            events.append(duration)
        elif _is_stage(label):
            epochs.append(duration if find_stage(label) == stage else None)
    are_alike = len(epochs) > _FEW_ROWS and len(set(epochs[:-1])) == 1 and None not in epochs
    return are_alike and events.count(epochs[0]) < len(events) / 2


def _mostly_stages(cells: list[str], options: ReadOptions) -> bool:
    """One letter throughout, such as R for the right side, is too little to go by."""
    words = [cell for cell in cells if _is_stage(cell)]
    codes = sum(len(cell) == 1 and cell.isdigit() for cell in cells)
    kinds = set(words)
    if len(kinds) > 1 and max(map(len, kinds)) > 1:
        return len(words) > len(cells) / 10
    is_telling = len(kinds) > 1 or (bool(kinds) and options.wanted == "stage" and kinds != {"R"})
    return is_telling and len(words) + codes > len(cells) / 2


def _values_in(cells: list[str]) -> set[int]:
    return {column for column, cell in enumerate(cells[:_WIDEST]) if _VALUE.match(cell)}


def _table_around(path: Path, separator: str, rows: list[Row], index: int, stage: int) -> Table:
    """From a row that holds a stage, up to the first that has its form. Above that may be headings."""
    cells = rows[index][1]
    leading = min(_values_in(cells) - {stage}, default=stage)

    def is_staged(row: list[str]) -> bool:
        return len(row) == len(cells) and _is_stage(row[stage])

    def is_data(row: list[str]) -> bool:
        return len(row) > max(leading, stage) and (leading in _values_in(row) or is_staged(row))

    while index and is_data(rows[index - 1][1]):
        index -= 1
    first_line = rows[index][0]
    if index > 1 and all(map(_UNIT.fullmatch, rows[index - 1][1])):
        index -= 1
    line, above = rows[index - 1] if index else (0, [])
    if len(above) == len(cells) and above[stage].strip() and not re.search(r"=|:\s|:$", above[0]):
        return Table(path, separator, line if rows[index][0] == first_line else first_line - 1, above)
    return Table(path, separator, first_line - 1, [""] * len(cells))


def _find_by_stages(path: Path, codes_will_do: bool) -> Table | None:
    """The table in which stages stand beside numbers or times, with or without headings."""
    head = head_lines(path)
    last = next((line for line in reversed(head) if line.strip() and not line.startswith("#")), "")
    separator = next((mark for mark in _SEPARATORS if mark in last.strip()), ",")
    rows = [row for row in split_rows(head, separator, path) if not row[1][0].startswith("#")]
    width = len(rows[-1][1]) if rows else 0
    # The last row may be an event, whose text has the separator in it.
    widths = {width, *(len(cells) for _, cells in rows[-_FEW_ROWS:] if _values_in(cells))}
    for index, (_, cells) in enumerate(rows):
        stage = next((column for column, cell in enumerate(cells[:_WIDEST]) if _is_stage(cell)), None)
        if stage is not None and len(cells) in widths and _values_in(cells):
            return _table_around(path, separator, rows, index, stage)
    if codes_will_do and width > 1 and len(rows) > 1 and len(_values_in(rows[-1][1])) == width:
        return _table_around(path, separator, rows, len(rows) - 1, width - 1)
    return None


def _find_headed(path: Path, is_header: Callable[[set[str]], bool]) -> Table | None:
    """A row such as `0,30,Sleep stage W` can pass for a header, but then the word recurs below it."""
    table = find_table(path, is_header)
    column = table.find("stage") if table else None
    if table and column is not None and any(cell.lower() == "stage" for cell in _cells(table, column)):
        return None
    return table


def holds_only_stages(table: Table, column: int) -> bool:
    """By its heading."""
    name = table.columns[column].name
    return name in STAGE_NAMES or bool(_STAGE_HEADING.search(name))


def find_stage_table(path: Path, options: ReadOptions) -> tuple[Table, StageColumn] | None:
    """Headings are tried first, but they give way to a table whose values name stages."""
    said = parse_heading(options.stage_column).name if options.stage_column else None
    if said and not said.isdecimal() and (table := find_table(path, lambda names: said in names)):
        return table, _named_by_user(table, options.stage_column or "")
    headed = _find_headed(path, lambda names: not names.isdisjoint((*STAGE_NAMES, *LABEL_NAMES[:3])))
    if headed and (column := choose_stage_column(headed, options)):
        return headed, column
    filled = _find_by_stages(path, codes_will_do=options.wanted == "stage")
    if filled and (column := choose_stage_column(filled, options)):
        return filled, column
    table = headed or filled
    if table is None and options.wanted == "stage":
        with suppress(InputError):  # prose has such words too, and is no faulty table
            table = _find_headed(path, lambda names: not names.isdisjoint(TIMING_NAMES))
            table = table or _find_headed(path, _is_hinted)
    column = choose_stage_column(table, options, may_hold_codes=True) if table else None
    return (table, column) if table and column else None


def _is_hinted(names: set[str]) -> bool:
    return len(names) > 1 and any(map(_STAGE_HEADING.search, names))


def numbers_in(table: Table, column: int) -> list[float]:
    """Of the first rows. Empty unless all are numbers."""
    if not all(is_number(cells[column]) for _, cells in table.sample):
        return []
    return [table.number(line, cells[column]) for line, cells in table.sample]


def rises(values: list[float]) -> bool:
    return len(values) > 1 and values[-1] > values[0] and all(a <= b for a, b in pairwise(values))


def head_bare_table(table: Table, stage: int) -> None:
    """Give headings to the times of a table that has none. What cannot be told from the values is refused."""
    first = table.sample[0][1]
    headings = [""] * len(table.headings)
    others = [column for column in range(min(len(headings), _WIDEST)) if column != stage]
    moments = [column for column in others if re.match(rf"\s*(?:{DATE}[ T]+)?{CLOCK}", first[column])]
    dates = [column for column in others if re.fullmatch(DATE, first[column].strip())]
    numbers = {column: values for column in others if (values := numbers_in(table, column))}
    rising = [column for column, values in numbers.items() if rises(values)]
    if moments:
        for column, heading in (*zip(moments, ("time", "end"), strict=False), *zip(dates, ("date",), strict=False)):
            headings[column] = heading
        if len(moments) > 1 and len(set(_cells(table, moments[1]))) < len(table.sample):
            headings[moments[1]] = "duration"
    elif rising and (rising[0] < stage or len(numbers) > 1 or numbers[rising[0]][0] <= 1):
        counts = [column for column in rising if min(b - a for a, b in pairwise(numbers[column])) == 1]
        onset = next((column for column in rising if column not in counts), rising[0])
        headings[onset] = "onset"
        later = next((column for column in numbers if column > onset), None)
        if later is not None:
            headings[later] = _length_heading(numbers[onset], numbers[later])
        if onset in counts and not any(heading in ("end", "duration") for heading in headings):
            headings[onset] = "epoch"
    elif numbers and not all(_holds_codes(_cells(table, column)) and max(numbers[column]) < 10 for column in numbers):
        raise InputError(
            f"{table.path}: it has no headings, and its numbers may be onsets, ends or durations. "
            "Add a first row that names each column as onset, duration, end or stage."
        )
    table.rename(headings)


def _length_heading(onsets: list[float], values: list[float]) -> str:
    """Whether these values lead from most onsets to the next as an end or as a duration does."""
    steps = list(zip(pairwise(onsets), values, strict=False))
    slack_s = min(_SLACK_S, min(b - a for (a, b), _ in steps if b > a) / 4)
    names_own_last = values != onsets  # as the number of a bout's last epoch does, and a second counter does not
    as_end = sum(abs(value - b) <= slack_s or (names_own_last and value + 1 == b) for (_, b), value in steps)
    as_duration = sum(abs(a + value - b) <= slack_s for (a, b), value in steps)
    if max(as_end, as_duration) <= len(steps) / 4:
        return ""
    return "end" if as_end > as_duration or (as_end == as_duration and rises(values)) else "duration"
