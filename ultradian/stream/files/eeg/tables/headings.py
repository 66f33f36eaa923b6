"""The labels of a table's channels, where they stand higher up than just above the rows."""

import re
from collections.abc import Sequence
from itertools import pairwise

from ultradian.stream.files.text.numbers import is_number
from ultradian.stream.files.text.preamble.statements import cells_of
from ultradian.stream.files.text.table import Table
from ultradian.stream.files.text.times import TIME_NAMES
from ultradian.stream.labels import VAGUE_RANKS, Rank, judge_channels
from ultradian.stream.units import unit_factor

_KEY = re.compile(
    r"\W*(?:channel|signal|electrode|column|label|name)s?(?:[ _]?(?:name|label|title|type)s?)?\W*?[:=,;\t]",
    re.IGNORECASE,
)
_QUOTED_AND_SPACED = re.compile(r'(?<=") +(?=")')


def _ranks(labels: Sequence[str]) -> list[Rank]:
    """An empty label says as little as a number."""
    return [judgement.rank for judgement in judge_channels([label.strip() or "0" for label in labels])]


def _labels_in(line: str, width: int, columns: list[int]) -> list[str]:
    """Of these columns, if the line lists channels. Without a key, it takes an EEG's name to show that."""
    key = _KEY.match(line)
    cells = cells_of(_QUOTED_AND_SPACED.sub(",", line[key.end() if key else 0 :].lstrip("#%; ")))
    if len(cells) == width - 1 and 0 not in columns:
        cells = ["", *cells]
    if len(cells) != width or any(re.search(r"=|: ", cell) for cell in cells):
        return []
    labels = [cells[column] for column in columns]
    ranks = _ranks(labels)
    if key:
        return labels if any(rank not in VAGUE_RANKS for rank in ranks) else []
    is_a_list = len(labels) > 1 and ranks.count(Rank.UNKNOWN) < len(labels) / 2
    return labels if is_a_list and min(ranks) <= Rank.PLACED else []


def take_labels_from_above(table: Table, columns: list[int]) -> None:
    """For columns whose own headings say nothing. Their units are kept."""
    width = len(table.headings)
    has_times = table.columns[0].name in TIME_NAMES or _rises(table)
    channels = [column for column in columns if column or not has_times]
    if not channels or any(rank not in VAGUE_RANKS for rank in _ranks([table.headings[column] for column in channels])):
        return
    found = (_labels_in(line, width, channels) for line in reversed(table.preamble.splitlines()))
    for column, label in zip(channels, next(filter(None, found), ()), strict=False):
        own = table.headings[column].strip(" '")
        unit = own if unit_factor("eeg", own) and not own.isdecimal() else table.columns[column].unit
        table.label(column, label, unit)


def _rises(table: Table) -> bool:
    """Whether the first column counts, as times do."""
    cells = [(line, cells[0]) for line, cells in table.sample[:-1]]
    return all(is_number(cell) for _, cell in cells) and all(
        a < b for a, b in pairwise(table.number(*cell) for cell in cells)
    )
