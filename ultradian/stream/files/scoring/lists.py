"""Hypnograms that are lists: one stage a line, or JSON."""

import io
import json
import logging
import math
import re
from collections.abc import Iterator
from functools import cached_property
from itertools import groupby, pairwise, takewhile
from pathlib import Path
from typing import Any

from ultradian.errors import InputError
from ultradian.stream.files.scoring.columns import choose_stage_column
from ultradian.stream.files.scoring.hypnogram import StageRow, epochs_from_rows
from ultradian.stream.files.scoring.tables import from_table
from ultradian.stream.files.signal import FileSignal, ReadOptions
from ultradian.stream.files.text.lines import find_encoding, first_bytes, open_bytes, read_lines
from ultradian.stream.files.text.preamble.moment import stated_start
from ultradian.stream.files.text.preamble.sampling import warn_of_unused_epoch, with_stated_epoch
from ultradian.stream.files.text.table import Row, Table, head_lines
from ultradian.stream.stage_names import UNSCORED, code_key, find_stage, is_bare_number

log = logging.getLogger(__name__)

_LEAST_DIGITS_AGAINST_CHANCE = 6  # odds of a million to one
_LONGEST_CODE = 4  # characters
_LONGEST_ITEM = 1 << 15
_TITLE = re.compile(r"\s*(?:#|[^\W\d][^:=]{2,}[:=]|\W*(?:hypno\w*|stages|staging|scores|scoring)\W*$)", re.IGNORECASE)
# A list of objects may be the first in a list of lists, as ScoringHero has it.
_OPENING = re.compile(r"\s*\[(?:\s*\[(?=\s*\{))?\s*")
_AFTER_ITEM = re.compile(r"\s*([,\]])\s*")


def _word(line: str) -> str:
    return line.strip().strip('",;')


def is_stage_list(lines: list[str]) -> bool:
    words = [word for line in lines if (word := _word(line)) and not word.startswith("#")]
    short_codes = sum(
        find_stage(word) is not None or (is_bare_number(word) and len(code_key(word)) <= _LONGEST_CODE)
        for word in words
    )
    return short_codes > len(words) / 2


def read_stage_list(path: Path, options: ReadOptions) -> FileSignal:
    """Lines above the stages may state the start and the length of an epoch."""
    titles = list(
        takewhile(lambda line: not find_stage(line) and _TITLE.match(line or "#"), map(_word, head_lines(path)))
    )
    preamble = "\n".join(titles)
    options = with_stated_epoch(preamble, options)

    def rows() -> Iterator[StageRow]:
        blanks = None
        for number, line in enumerate(read_lines(path), 1):
            word = _word(line)
            if number <= len(titles):
                continue
            if not word or word.startswith("#"):
                blanks = None if blanks is None else blanks or (number if not word else 0)
            elif blanks:
                raise InputError(
                    f"{path}, line {blanks}: a blank line may or may not stand for an epoch. "
                    f"Remove it, or write {UNSCORED}."
                )
            else:
                blanks = 0
                yield StageRow(f"line {number}", None, None, word)

    packets = epochs_from_rows(path, rows, options, options.stage_codes)
    if options.epoch_s is None:
        _warn_of_repeats(path, rows(), options.default_epoch_s)
    warn_of_unused_epoch(path, preamble, options)
    start, clock_s = stated_start(path, preamble, options)
    return FileSignal("one stage a line", "stage", start, packets, clock_s=clock_s, preamble=preamble)


def _warn_of_repeats(path: Path, rows: Iterator[StageRow], epoch_s: float) -> None:
    """Some tools write each epoch several times, such as once a second. Then that number divides every bout."""
    divisor = 0
    bouts = 0
    lengths = (sum(1 for _ in bout) for _, bout in groupby(row.label for row in rows))
    for length, _ in pairwise(lengths):  # the last may be cut short
        divisor = math.gcd(divisor, length)
        bouts += 1
    if bouts > 1 and bouts * math.log10(divisor) > _LEAST_DIGITS_AGAINST_CHANCE:
        log.warning(
            "%s: each line is taken for %g s, though every stage comes in multiples of %d lines. "
            "If a line stands for less, give --epoch, as in --epoch %g.",
            *(path, epoch_s, divisor, epoch_s / divisor),
        )


def _items(path: Path) -> Iterator[Any]:
    """The items of a JSON list, without holding it whole."""
    decoder = json.JSONDecoder()
    with open_bytes(path) as file:
        source = io.TextIOWrapper(file, find_encoding(first_bytes(path)), errors="replace")
        text = source.read(2 * _LONGEST_ITEM)
        opening = _OPENING.match(text)
        at = opening.end() if opening else 0
        while True:
            if at > _LONGEST_ITEM:
                text = text[at:] + source.read(at)
                text = text.lstrip()
                at = 0
            try:
                item, at = decoder.raw_decode(text, at)
            except ValueError, RecursionError:
                raise InputError(f"{path}: this is not a whole JSON list of stages. Export it again.") from None
            after = _AFTER_ITEM.match(text, at)
            if after is None:
                raise InputError(f"{path}: the JSON list is cut short, or lacks a comma. Export it again.")
            yield item
            at = after.end()
            if after[1] == "]":
                if opening and opening[0].count("[") == 1 and text[at:].strip():
                    raise InputError(f"{path}: more follows the JSON list. Save one list in each file.")
                return


def _cell(value: object) -> str:
    return "" if value is None else str(value)


class _JsonTable(Table):
    """A list of objects as a table, with the keys of the first as headings."""

    def rows(self, may_be_cut: bool = False) -> Iterator[Row]:
        for number, item in enumerate(_items(self.path), 1):
            if not isinstance(item, dict):
                raise InputError(f"{self.path}: item {number} of the JSON list is not an object, as the first is.")
            yield number, [_cell(item.get(key)) for key in self._in_file]

    @cached_property
    def preamble(self) -> str:
        return ""


def read_json_list(path: Path, options: ReadOptions) -> FileSignal | None:
    """Stages, one for each epoch, or objects whose keys are as a table's headings."""
    first = next(_items(path))
    if isinstance(first, dict):
        table = _JsonTable(path, ",", 0, list(first))
        stage = choose_stage_column(table, options, may_hold_codes=True) if first else None
        return from_table(table, "JSON list", options, stage) if stage else None

    def rows() -> Iterator[StageRow]:
        for number, item in enumerate(_items(path), 1):
            if isinstance(item, list | dict):
                raise InputError(
                    f"{path}: item {number} of the JSON list is not one stage. "
                    "Save one flat list, or a table of onset, duration and stage."
                )
            yield StageRow(f"item {number}", None, None, _cell(item))

    return FileSignal("JSON list", "stage", None, epochs_from_rows(path, rows, options, options.stage_codes))
