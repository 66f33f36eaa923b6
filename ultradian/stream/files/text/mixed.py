"""Tables that hold more than one series, whose rows must not be taken for one."""

from itertools import groupby, pairwise

from ultradian.errors import InputError, listed, quoted
from ultradian.stream.files.text.numbers import is_number
from ultradian.stream.files.text.table import Table

_SUBJECT_NAMES = tuple(
    who + suffix for who in ("subject", "participant", "patient", "animal", "mouse", "rat") for suffix in ("", "id")
)
_SERIES_NAMES = ("channel", "chan", "ch", "channelname", "electrode", "sensor", "signal", "variable")
_MOST_SERIES = 256
_FEWEST_TURNS = 3  # in which each series must have had a row


def refuse_several_subjects(table: Table) -> None:
    """Without times, nothing else would show where one subject's rows end."""
    column = table.find(*_SUBJECT_NAMES)
    if column is None:
        return
    names = (cells[column].strip() for _, cells in table.rows())
    runs = groupby(filter(None, names))
    first, second = (next(runs, ("",))[0] for _ in range(2))
    if second:
        raise InputError(
            f"{table.path}: it holds several subjects, such as {quoted(first)} and {quoted(second)}. "
            "Save a file for each."
        )


def refuse_interleaved(table: Table) -> None:
    """In a long table, a column says to which channel or sensor each row belongs."""
    column = table.find(*_SERIES_NAMES)
    if column is None:
        return
    names = [cells[column].strip() for _, cells in table.sample]
    series = list(dict.fromkeys(names))
    if not 1 < len(series) <= min(_MOST_SERIES, len(names) / _FEWEST_TURNS) or "" in series:
        return
    # Numbers may be a signal itself, unless each always has the same successor.
    if not is_number(series[0]) or len(set(pairwise(names))) == len(series):
        raise InputError(
            f"{table.path}: its rows belong to several series, {listed(series, 4)}, by the column "
            f"{quoted(table.headings[column].strip())}. Save it with a column for each, or with only one."
        )
