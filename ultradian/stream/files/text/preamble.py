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
    rf"\b(?:sampl(?:e|ing)[ _]?(?:rate|freq\w*?)|sampling|srate|sfreq|fs|abtastrate)_?{_BEFORE_VALUE}"
    r"(?:eeg_)?(\d+(?:[.,]\d+)?(?:e\+?\d\d?)?)(?![\d.,]*\s*[mu]?s\b)\s*(k?hz)?",
    re.IGNORECASE,
)
_INTERVAL_MS = re.compile(r"SamplingInterval\[ms\]=(\d+\.?\d*)|^(\d+\.?\d*) msec/sample", re.MULTILINE)
# From the surest to the vaguest. "Date of birth" and "Export date" are none of them.
_RECORDING = r"(?:recording|record|acquisition|study|test|session|measurement)"
_START_KEYS = (
    r"start[ _]?timestamp|timestamp started|orig_time",
    rf"(?:{_RECORDING}[ _]?)?start(?:ed)?(?:[ _]?(?:date|time|at|datetime|date/time))?(?: of {_RECORDING})?|"
    r"start(?:zeit|datum|tijd)|(?:aufzeichnungs)?beginn|(?:date de |heure de )?début|(?:fecha de |hora de )?inicio",
    rf"recorded(?: on| at)?|{_RECORDING}[ _]?(?:date|time)|date of {_RECORDING}|"
    r"(?:aufzeichnungs|aufnahme|opname)datum|date d.enregistrement|fecha de (?:registro|grabación)",
    r"date|time|datum|uhrzeit|heure|fecha|hora",
)
# A date and a time may have a comma between them, and so may the parts of a date whose month is a word.
_WORDED_DATE = r"(?:[A-Za-z]{3,9},? )?[A-Za-z]{3,9}\.? \d\d?, \d{4}"
_DATE_THEN_CLOCK = rf"(?:{_WORDED_DATE}|\d{{1,4}}[./-]\w{{1,4}}[./-]\d{{1,4}})[,;\t ]+\d\d?:\d\d[\d:.]*(?: ?[ap]m)?"
_VALUE = rf'{_DATE_THEN_CLOCK}(?=[,;\t"\n]|$|\s+[^\W\d][^\W\d]+ ?[^\W\d]*:)|{_WORDED_DATE}|[^,;\t"\n]*\d[^,;\t"\n]*'
_UNIX_TIME = re.compile(r"\d{10}(\.\d+)?")
_DOTTED_CLOCK = re.compile(r"(?<= )(\d\d)\.(\d\d)\.(\d\d)$")


def stated_rate_hz(preamble: str) -> float:
    """0 if none is stated."""
    match = _RATE.search(preamble)
    if match is None:
        interval = _INTERVAL_MS.search(preamble)
        interval_ms = float(interval[1] or interval[2]) if interval else 0.0
        return 1000 / interval_ms if interval_ms else 0.0
    number = match[1]
    unit = (match[2] or "").lower()
    if re.fullmatch(r"[1-9]\d?,000|[1-9]\d?,024|[1-9],048", number) and unit != "khz":  # no device has 1.000 Hz
        number = number.replace(",", "")
    elif not unit:  # then a comma may end the cell
        number = number.partition(",")[0]
    return float(number.replace(",", ".")) * (1000 if unit == "khz" else 1)


def _values(preamble: str) -> list[str]:
    patterns = (rf"(?:^\W*|, *)(?:{key}){_BEFORE_VALUE}({_VALUE})" for key in _START_KEYS)
    found = (value for pattern in patterns for value in re.findall(pattern, preamble, re.IGNORECASE | re.MULTILINE))
    return [_DOTTED_CLOCK.sub(r"\1:\2:\3", re.sub(r"[,;\t ]+", " ", value).strip()) for value in found]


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
