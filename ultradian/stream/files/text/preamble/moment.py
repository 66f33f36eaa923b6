"""The start and the time zone that the lines above a table state."""

import logging
import re
from contextlib import suppress
from datetime import UTC, datetime, time, timedelta, timezone, tzinfo
from functools import lru_cache
from pathlib import Path
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from ultradian.errors import quoted
from ultradian.stream.files.signal import ReadOptions
from ultradian.stream.files.text.dates import date_part, parse_clock, parse_moment, settle_order
from ultradian.stream.files.text.preamble.statements import BEFORE_VALUE, bare, statements
from ultradian.stream.timing.zones import local_time, unix_time

log = logging.getLogger(__name__)

# From the surest to the vaguest. "Date of birth" and "Export date" are none of them.
_RECORDING = r"(?:recording|record|acquisition|study|test|session|measurement)"
_DATE_AND_TIME = r"date\W{0,3}(?:and )?time"
_START_KEYS = (
    r"start[ _]?timestamp|timestamp started|orig_time",
    rf"(?:{_RECORDING}[ _]?)?(?:start(?:ed)?|beg[ia]n)(?:[ _]?(?:date|time|at|on|{_DATE_AND_TIME}))?"
    rf"(?: of {_RECORDING}|_ms|_unix)?|"
    r"start(?:zeit|datum|tijd)|(?:aufzeichnungs)?beginn|(?:date de |heure de )?début|(?:fecha de |hora de )?inicio",
    rf"recorded(?: on| at)?|(?!recording time){_RECORDING}[ _]?(?:date|time|{_DATE_AND_TIME})|date of {_RECORDING}|"
    r"(?:aufzeichnungs|aufnahme|opname)datum|date d.enregistrement|fecha de (?:registro|grabación)",
    rf"date|time|{_DATE_AND_TIME}|datum|(?:uhr)?zeit|heure|fecha|hora",
    r"recording time",  # which may also be its length
)
# A date and a time may have a comma between them, and so may the parts of a date whose month is a word.
_WORDED_DATE = r"(?:[A-Za-z]{3,9},? )?[A-Za-z]{3,9}\.? \d\d?, \d{4}"
_DATE_THEN_CLOCK = rf"(?:{_WORDED_DATE}|\d{{1,4}}[./-]\w{{1,4}}[./-]\d{{1,4}})[,;\t ]+\d\d?:\d\d[\d:.]*(?: ?[ap]m)?"
_VALUE = rf'{_DATE_THEN_CLOCK}(?=[,;\t"\n]|$|\s+[^\W\d][^\W\d]+ ?[^\W\d]*:)|{_WORDED_DATE}|[^,;\t"\n\d]*\d[^,;\t"\n]*'
_UNIX_TIME = re.compile(r"(\d{10})(?:\.(\d+)|(\d{3}|\d{6}|\d{9}))?")  # in seconds, or in a part of them
_RESPELLINGS = (
    (r"[,;\t ]+(?:at )?", " "),
    (r"(?<= )(\d\d)\.(\d\d)\.(\d\d) ?$", r"\1:\2:\3"),
    (r"^(\d{8})[ _T-]?([01]\d|2[0-3])([0-5]\d)([0-5]\d) ?$", r"\1 \2:\3:\4"),
    (r"^(\w{3} \w{3} \d\d?) (\d\d:\d\d:\d\d) (\d{4}) ?$", r"\1 \3 \2"),  # as C's ctime writes it
)

_MONTH = r"(?:jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_LIKE_A_DATE = (
    r"(?<![\w.])(?:\d{4}[./-]\d\d?[./-]\d\d?|\d\d?[./-]\d\d?[./-]\d{4}|\d\d?/\d\d?/\d\d|\d\d[.-]\d\d[.-]\d\d)(?!\d)|"
    rf"\b\d\d?\w{{0,2}}[. /-]+{_MONTH}[, /-]+\d\d|\b{_MONTH} +\d\d?\b.{{1,20}}\d{{4}}|\d{{4}}年|"
    r"\b(?:start|date|time)(?!points)\w*\W+\d{5}"  # such as a spreadsheet's count of days
)
_LIKE_A_CLOCK = r"(?<![\d:])\d\d?:\d\d?(?::\d\d?)?(?![\d:])"
_NOT_THE_START = re.compile(
    r"\b(?:end|stop|birth|born|dob|geb|export|sav|print|download|modif|scored|scoring|build|version|firmware|calib|"
    r"light|dur|length|epoch|period|total|file ?name)",
    re.IGNORECASE,
)
_ZONE = re.compile(rf"^\W*(?:time[ _]?zone|tz|utc[ _]offset|zeitzone){BEFORE_VALUE}(.*)", re.IGNORECASE | re.MULTILINE)
_OFFSET = re.compile(r"\(?(?:utc|gmt)? ?(?:([+-]?)(\d\d?)(?::?(\d\d))?\b|$|\))", re.IGNORECASE)


def _values(preamble: str) -> list[tuple[str, bool]]:
    """Each in the usual spelling, and whether its key says that it is in UTC."""
    found = []
    for key in _START_KEYS:
        pattern = rf"(?:^[^\w\n]*|, *)(?:{key})(_utc)?{BEFORE_VALUE}({_VALUE})"
        for suffix, note, value in re.findall(pattern, statements(preamble), re.IGNORECASE | re.MULTILINE):
            for old, new in _RESPELLINGS:
                value = re.sub(old, new, value)
            found.append((value.strip(" '}"), bool(suffix) or note.lower() in ("utc", "gmt")))
    return found


def stated_start(
    path: Path, preamble: str, options: ReadOptions, clock_s: float | None = None
) -> tuple[float | None, float | None]:
    """The start as Unix time, or else as a time of day. `clock_s` is the first row's time of day, if it has one."""
    day: datetime | None = None
    zone = options.zone
    for value, is_in_utc in _values(preamble):
        if unix := _UNIX_TIME.fullmatch(value):
            return float(f"{unix[1]}.{unix[2] or unix[3] or 0}"), None
        with suppress(ValueError, OverflowError):
            date_text = date_part(value)
            if date_text and day is None:
                day = _moment(path, value, options)
            if day and day.tzinfo and clock_s is None:
                return day.timestamp(), None
            if clock_s is None:
                clock_s = parse_clock(value.removeprefix(date_text).lstrip("T"))
                zone = UTC if is_in_utc else zone
    if day is None or clock_s is None:
        return None, clock_s
    start = unix_time(datetime.combine(day.date(), time()) + timedelta(seconds=clock_s), zone)
    warn_of_zone(path, preamble, start, zone)
    return start, None


def _moment(path: Path, text: str, options: ReadOptions) -> datetime | None:
    try:
        order = options.date_order or settle_order([date_part(text)])
    except ValueError as error:
        log.warning("%s: its date is not used: %s.", path, error)
        return None
    return parse_moment(text, order)


def unused_start(preamble: str, has_clock: bool) -> str:
    """For a file whose start was not found: a statement that may be about it, if there is one."""
    pattern = _LIKE_A_DATE if has_clock else f"{_LIKE_A_DATE}|{_LIKE_A_CLOCK}"
    for line in statements(preamble).splitlines():
        found = re.search(pattern, line, re.IGNORECASE)
        if found and not _NOT_THE_START.search(line[: found.start()].replace("_", " ").replace("start/end", "")):
            return bare(line)
    return ""


def _zone(text: str) -> tzinfo | None:
    with suppress(ZoneInfoNotFoundError, ValueError, OSError):
        if offset := _OFFSET.match(text):
            size = timedelta(hours=int(offset[2] or 0), minutes=int(offset[3] or 0))
            return timezone(-size if offset[1] == "-" else size)
        return ZoneInfo(text)
    return None


@lru_cache(maxsize=16)  # a file may be read several times, and once is enough to say it
def warn_of_zone(path: Path, preamble: str, start: float, zone: tzinfo) -> None:
    """A stated zone is not applied, since the files given with this one, such as EDF, have the same clock and none."""
    match = _ZONE.search(statements(preamble))
    text = match[2].strip(" ,;\t\"'}") if match else ""
    if not text:
        return
    ours = local_time(start, zone)
    offset = ours.utcoffset() or timedelta()
    stated = _zone(text)
    standard_offset = offset - (ours.dst() or timedelta())  # by which Windows names a zone all year
    if text == ours.tzname() or (stated and local_time(start, stated).utcoffset() in (offset, standard_offset)):
        return
    log.warning(
        "%s: it names the time zone %s, but its times are read in %s. --timezone sets another.",
        *(path, quoted(text), zone),
    )
