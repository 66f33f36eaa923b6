"""Numbers in table cells, with either decimal mark and with grouped thousands."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import pairwise

from ultradian.errors import quoted

MISSING = frozenset({"", "na", "nan", "n/a", "#n/a", "null", "none", "-", "--"})
_NUMBER = re.compile(r"[+-]?[\d.,]*\d[\d.,]*([eE][+-]?\d+)?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_SPACED_GROUP = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3}(\D|$))")
_FEWEST_COUNTED = 9
_OTHER = {".": ",", ",": "."}


def _tidy(cell: str) -> str:
    return _SPACED_GROUP.sub("", unicodedata.normalize("NFKC", cell).strip().replace("−", "-"))


def _own_mark(text: str) -> str | None:
    """The decimal mark that this one number proves. `1.234` proves none."""
    marks = [char for char in text if char in ".,"]
    if not marks:
        return None
    if len(set(marks)) == 2:
        return marks[-1]
    if _GROUPED[marks[0]].fullmatch(text):
        return _OTHER[marks[0]] if len(marks) > 1 else None
    return marks[0] if len(marks) == 1 else None


def find_decimal_mark(cells: Iterable[str]) -> str | None:
    marks = {_own_mark(text) for cell in cells if _NUMBER.fullmatch(text := _tidy(cell))} - {None}
    return marks.pop() if len(marks) == 1 else None


def is_number(cell: str) -> bool:
    text = _tidy(cell)
    return bool(_NUMBER.fullmatch(text)) and (text.count(".") + text.count(",") < 2 or bool(_own_mark(text)))


def counts_rows(cells: Sequence[str]) -> bool:
    """Whether a column merely numbers its rows."""
    return len(cells) > _FEWEST_COUNTED and all(a.isdecimal() and b == str(int(a) + 1) for a, b in pairwise(cells))


def parse_number(cell: str, mark: str | None, dot_is_decimal: bool) -> float:
    """NaN for a missing value. `mark` is the table's decimal mark, if its other cells show one."""
    text = _tidy(cell)
    if text.lower() in MISSING:
        return math.nan
    if not is_number(text):
        raise ValueError(f"{quoted(cell)} is not a number")
    if "," not in text and "." not in text:
        return float(text)
    mark = _own_mark(text) or mark or ("." if dot_is_decimal and "," not in text else None)
    if mark is None:
        raise ValueError(
            f"{quoted(cell)} may have a decimal mark or a thousands separator, and no other number settles it. "
            "Save the file without thousands separators, with commas between columns and a decimal point"
        )
    return float(text.replace(_OTHER[mark], "").replace(mark, "."))
