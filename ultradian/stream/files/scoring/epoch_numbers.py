"""Columns that count epochs, and not seconds: by their headings, or else by their values."""

import math
from itertools import pairwise
from statistics import median

from ultradian.errors import InputError
from ultradian.stream.files.scoring.columns import END_NAMES, ONSET_NAMES, heading_of, numbers_in
from ultradian.stream.files.signal import ReadOptions
from ultradian.stream.files.text.numbers import is_number
from ultradian.stream.files.text.table import Column, Table
from ultradian.stream.files.text.times import seconds_per_unit
from ultradian.stream.stage_names import UNSCORED, find_stage

EPOCH_UNITS = ("epoch", "epochs", "epoch #", "epoch no", "epoch number")
_USUAL_COLUMNS = {
    name: column
    for column, names in (
        (Column("startepoch", ""), "firstepoch fromepoch beginepoch onsetepoch epochfrom"),
        (Column("endepoch", ""), "lastepoch toepoch stopepoch offsetepoch epochto"),
        (Column("duration", "epochs"), "epochs nepochs numepochs numberofepochs epochcount durationepochs"),
    )
    for name in names.split()
}
_FEWEST_STEPS_OF_A_COUNT = 4  # fewer bouts may each be longer than the last by chance
_LONGEST_BRIEF_BOUT = 2  # any night has a bout of so few epochs, and nobody scores one of so few seconds


def name_epoch_columns(table: Table) -> None:
    """`first_epoch` and `start (epoch)` are `start epoch`, and so on."""
    for column, (name, unit) in enumerate(table.columns):
        if unit in EPOCH_UNITS and name in (*ONSET_NAMES, *END_NAMES):
            table.columns[column] = Column("endepoch" if name in END_NAMES else "startepoch", "")
        elif name in _USUAL_COLUMNS and not unit:
            usual = _USUAL_COLUMNS[name]
            is_misnamed = usual.name == "duration" and _counts_up(numbers_in(table, column))
            table.columns[column] = Column("epoch", "") if is_misnamed else usual


def _counts_up(values: list[float]) -> bool:
    """A heading such as `Epochs` may stand over their numbers, and not over how many each bout has."""
    steps = [b - a for a, b in pairwise(values)]
    return len(steps) >= _FEWEST_STEPS_OF_A_COUNT and min(steps) > 0 and median(steps) == 1


def end_is_next_start(table: Table, first: int, last: int) -> bool:
    """Whether a bout's end is the number of the epoch after it, and not of its own last."""
    pairs = [(cells[last].strip(), following[first].strip()) for (_, cells), (_, following) in pairwise(table.sample)]
    return sum(end == start for end, start in pairs) > len(pairs) / 2


def refuse_if_epoch_numbers(table: Table, stage: int, onset: int, options: ReadOptions) -> None:
    """For starts and ends with no unit: whole numbers on no grid, which as seconds would make bouts too brief."""
    end = table.find(*END_NAMES)
    if end is None or options.epoch_s == 1 or table.columns[onset].unit or seconds_per_unit(table, onset) != 1:
        return
    spans = [
        (table.number(line, cells[onset]), table.number(line, cells[end]))
        for line, cells in table.sample
        if find_stage(cells[stage], options.stage_codes) not in (None, UNSCORED)
        and is_number(cells[onset])
        and is_number(cells[end])
    ]
    if len(spans) < 2 or not all(number.is_integer() for span in spans for number in span):
        return
    lengths = [last - first for first, last in spans[:-1]]  # the last may be cut short
    is_on_a_grid = math.gcd(*(int(b - a) for (a, _), (b, _) in pairwise(spans))) != 1
    if not is_on_a_grid and (min(lengths) <= _LONGEST_BRIEF_BOUT or median(lengths) < options.default_epoch_s):
        raise InputError(
            f"{table.path}: its {heading_of(table, onset)} and {heading_of(table, end)} may hold the numbers of "
            "epochs. If so, head them 'start epoch' and 'end epoch'. Otherwise name their unit, as in 'start (s)'."
        )


def length_of_one_epoch(table: Table, number: int, duration: int) -> float | None:
    """Where each row is a bout with the number of its first epoch: what one epoch adds to its duration.

    That is 1 if the durations count epochs. None if the numbers and the durations do not go together.
    """
    if table.columns[number].name == "startepoch" and table.columns[duration].unit in EPOCH_UNITS:
        return 1.0
    steps = [b - a for a, b in pairwise(numbers_in(table, number))]
    ratios = [length / step for length, step in zip(numbers_in(table, duration), steps, strict=False) if step > 0]
    only_counts_rows = set(steps) == {1}
    return max(ratios) if ratios and 0 < max(ratios) == median(ratios) and not only_counts_rows else None
