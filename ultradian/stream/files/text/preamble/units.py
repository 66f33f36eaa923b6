"""The units that the lines above a table state."""

import logging
import re
from collections.abc import Sequence
from functools import lru_cache

from ultradian.errors import quoted
from ultradian.stream.files.text.preamble.statements import BEFORE_VALUE, VERBOSE_ANY_CASE, bare, cells_of, statements
from ultradian.stream.files.text.table import SECONDS_IN, Table
from ultradian.stream.labels import signals_in
from ultradian.stream.units import UNIT_CHOICES, unit_factor

log = logging.getLogger(__name__)

_UNIT_KEY = r"[yx]? units? (?: [ _]label )? | einheit(?:en)? | unités? | unidad(?:es)? | physical [ _]? dimension"
_UNIT = re.compile(
    rf"""
    # EEG units: mV
    ^ \W* (?P<owner> (?: [a-z]+ [ _] ){{0,3}} ) (?: {_UNIT_KEY} ) {BEFORE_VALUE} (?P<value> .* )
    # All values are in mV.
    | \b (?: values | data | amplitudes? ) [ ] (?: are[ ] )? in[ ] (?P<worded> [^\s,;"]* [^\s,;".] )
    """,
    VERBOSE_ANY_CASE,
)
# What has a unit and is no signal, as in `Impedance unit: kOhm` and `X units: s`
_OTHER_QUANTITY = re.compile(r"time|^x|height|weight|filter|imped", re.IGNORECASE)
# `mV` or `Microvolts`, with no letter or digit beside it
_VOLTS = re.compile(r"(?<![^\W_]) (?: [uµμmn]V | (?i: (?: micro | milli )? volts? ) ) (?![^\W_])", re.VERBOSE)
_BINS = re.compile(r"Bins/uV= *(?P<factor>\d+\.?\d*)")  # `Bins/uV= 8.000`, in BESA's and Nihon Kohden's text
# `Resolution: 0.1 uV/bit`, `Scaling factor = 0,5`
_SCALE = re.compile(
    rf"""
    ^ \W* (?: resolution | scale | scal\w+ [ _] factor | lsb | multiplier ) {BEFORE_VALUE}
    (?P<factor> \d* [.,]? \d+ )
    (?! [\d.,] | [ -]* bits? \b )  # Resolution: 16 bits gives no factor
    """,
    VERBOSE_ANY_CASE,
)


@lru_cache(maxsize=8)
def stated_time_unit_s(preamble: str) -> float:
    """Of a line such as `Time unit: min`. 1 if there is none."""
    for match in filter(None, map(_UNIT.search, statements(preamble).splitlines())):
        cells = cells_of(match["value"] or "")
        if cells and (match["owner"] or "").lower().strip(" _") in ("", "time") and cells[0].lower() in SECONDS_IN:
            return SECONDS_IN[cells[0].lower()]
    return 1.0


def _for_columns(cells: list[str], width: int, columns: Sequence[int]) -> list[str]:
    """One unit for all, or one for each column. The key may stand in the first column, over the times."""
    if len(set(cells)) == 1:
        return cells[:1] * len(columns)
    if len(cells) == width - 1 and 0 not in columns:
        cells = ["", *cells]
    return [cells[column] for column in columns] if len(cells) == width else []


def _unit_statement(line: str, signal: str) -> re.Match[str] | None:
    """None unless the line states a unit that may be the signal's."""
    match = _UNIT.search(line)
    if match is None:
        return None
    owner = match["owner"] or ""
    signals = signals_in(owner)
    is_anothers = bool(signals) and signal not in signals
    return None if is_anothers or _OTHER_QUANTITY.search(owner) else match


def stated_units(table: Table, signal: str, columns: Sequence[int]) -> list[str | None]:
    """A unit for each of these columns, or None."""
    found = set()
    for line in statements(table.preamble).splitlines():
        if (bins := _BINS.search(line)) and float(bins["factor"]) == 1:
            found.add(("uV",) * len(columns))
        if match := _unit_statement(line, signal):
            units = _for_columns(cells_of(match["value"] or match["worded"] or ""), len(table.headings), columns)
            if any(_is_unit(signal, unit) for unit in units):
                found.add(tuple(units))
    if len(found) != 1:  # as where each channel has a block of its own
        return [None] * len(columns)
    return [unit if _is_unit(signal, unit) else None for unit in found.pop()]


def _is_unit(signal: str, text: str) -> bool:
    return bool(unit_factor(signal, text)) and not text.lstrip("-").isdecimal()


def warn_of_unused_unit(table: Table, has_unit: bool) -> None:
    """For a table of EEG. A factor is never applied, since the values may have been multiplied already."""
    for line in statements(table.preamble).splitlines():
        scale = _BINS.search(line) or (_SCALE.search(line) if has_unit else None)
        if scale and float(scale["factor"].replace(",", ".")) != 1:
            log.warning(
                "%s: %s is not applied. If its values are steps, convert them first.", table.path, quoted(bare(line))
            )
            return
        match = _unit_statement(line, "eeg")
        cells = cells_of(match["value"] or "") if match else []
        if not has_unit and (_VOLTS.search(line) or any(cell.lower() not in SECONDS_IN for cell in cells)):
            log.warning(
                "%s: %s is not understood as the lead's unit, which stays unknown. If it is %s, give --unit.",
                *(table.path, quoted(bare(line)), UNIT_CHOICES["eeg"]),
            )
            return
