"""What the lines above a table state: the sample rate and the start."""

import logging
import re
from contextlib import suppress
from datetime import datetime, time, timedelta
from pathlib import Path

from ultradian.stream.files.signal import ReadOptions
from ultradian.stream.files.text.dates import date_part, parse_clock, parse_moment, settle_order
from ultradian.stream.timing.zones import unix_time

log = logging.getLogger(__name__)

_BEFORE_VALUE = r'(?:\s*[(\[]\w*[)\]])?"?[ ]*[:=,;\t][ \t,;"]*'
_RATE = re.compile(
    rf"\b(?:sampl(?:e|ing)[ _]?(?:rate|freq\w*)|sampling|srate|sfreq|fs){_BEFORE_VALUE}"
    r"(?:eeg_)?(\d+(?:\.\d+)?)(?![\d.]*\s*[mu]?s\b)\s*(khz)?",
    re.IGNORECASE,
)
# From the surest to the vaguest. "Date of birth" and "Export date" are none of them.
_START_KEYS = (
    r"start[ _]?timestamp|timestamp started|orig_time",
    r"(?:recording[ _])?start(?:ed)?(?:[ _]?(?:date|time|at|datetime|date/time))?",
    r"recorded|(?:recording|acquisition)[ _](?:date|time)",
    r"date|time",
)
_UNIX_TIME = re.compile(r"\d{10}(\.\d+)?")
_DOTTED_CLOCK = re.compile(r"(?<= )(\d\d)\.(\d\d)\.(\d\d)$")


def stated_rate_hz(preamble: str) -> float:
    """0 if none is stated."""
    match = _RATE.search(preamble)
    return float(match[1]) * (1000 if match[2] else 1) if match else 0.0


def _values(preamble: str) -> list[str]:
    patterns = (rf'(?:^\W*|, *)(?:{key}){_BEFORE_VALUE}([^,;\t"\n]*\d[^,;\t"\n]*)' for key in _START_KEYS)
    found = (value for pattern in patterns for value in re.findall(pattern, preamble, re.IGNORECASE | re.MULTILINE))
    return [_DOTTED_CLOCK.sub(r"\1:\2:\3", value.strip()) for value in found]


def stated_start(
    path: Path, preamble: str, options: ReadOptions, clock_s: float | None = None
) -> tuple[float | None, float | None]:
    """The start as Unix time, or else as a time of day. `clock_s` is the first row's time of day, if it has one."""
    day: datetime | None = None
    for value in _values(preamble):
        if _UNIX_TIME.fullmatch(value):
            return float(value), None
        with suppress(ValueError, OverflowError):
            date_text = date_part(value)
            if date_text and day is None:
                day = _moment(path, value, options)
            if day and day.tzinfo and clock_s is None:
                return day.timestamp(), None
            clock_s = parse_clock(value.removeprefix(date_text).lstrip("T")) if clock_s is None else clock_s
    if day is None or clock_s is None:
        return None, clock_s
    return unix_time(datetime.combine(day.date(), time()) + timedelta(seconds=clock_s), options.zone), None


def _moment(path: Path, text: str, options: ReadOptions) -> datetime | None:
    try:
        order = options.date_order or settle_order([date_part(text)])
    except ValueError as error:
        log.warning("%s: its date is not used: %s.", path, error)
        return None
    return parse_moment(text, order)
