"""Times with one colon, such as `02:30`, which may be hours and minutes, or minutes and seconds."""

import logging
import re

from ultradian.errors import InputError, quoted
from ultradian.stream.files.scoring.columns import DURATION_NAMES, END_NAMES, heading_of
from ultradian.stream.files.text.rewritten import RewrittenTable
from ultradian.stream.files.text.table import Table

log = logging.getLogger(__name__)

_ONE_COLON = re.compile(r"\s*(\d{1,6}):([0-5]\d)([.,]\d+)?\s*")
_MINUTES_UNIT = re.compile(r"m(?:m|in)?:s(?:s|ec)?(?:[.,]\w+)?")
_HOURS_UNIT = re.compile(r"h+:m(?:m|in)?")
_LAST_HOUR = 24


def with_minutes_as_seconds(table: Table, onset: int) -> Table:
    """The table with such times as seconds, if the heading or a decimal shows them to be minutes and seconds.

    Otherwise they are times of day. The user is told where that is in doubt.
    """
    stamps = [cells[onset] for _, cells in table.sample]
    matches = [match for stamp in stamps if (match := _ONE_COLON.fullmatch(stamp))]
    unit = table.columns[onset].unit
    if len(matches) < len(stamps) or _HOURS_UNIT.fullmatch(unit):
        return table
    if _MINUTES_UNIT.fullmatch(unit) or any(match[3] for match in matches):
        return _in_seconds(table, onset)

    remedy = f"If they are minutes and seconds, rename {heading_of(table, onset)} to 'onset (mm:ss)'."
    first_numbers = [int(match[1]) for match in matches]
    if max(first_numbers) > _LAST_HOUR:
        example = stamps[first_numbers.index(max(first_numbers))]
        raise InputError(f"{table.path}: times such as {quoted(example)} are not times of day. {remedy}")
    has_lost_seconds = len(set(stamps)) < len(stamps)  # a spreadsheet has dropped them, and that is told elsewhere
    if first_numbers[0] == 0 and not has_lost_seconds:
        log.warning("%s: times such as %s are taken for hours and minutes. %s", table.path, quoted(stamps[-1]), remedy)
    return table


def _in_seconds(table: Table, onset: int) -> Table:
    lengths = [i for i, column in enumerate(table.columns) if column.name in (*DURATION_NAMES, *END_NAMES)]
    rewritten = [onset, *lengths]
    for column in rewritten:
        if _ONE_COLON.fullmatch(table.sample[0][1][column]):  # or a heading's `(min)` would be applied again
            table.columns[column] = table.columns[column]._replace(unit="s")
    return RewrittenTable(table, rewritten, _as_seconds)


def _as_seconds(cell: str) -> str:
    match = _ONE_COLON.fullmatch(cell)
    return f"{60 * int(match[1]) + int(match[2])}{match[3] or ''}" if match else cell
