"""The start and the time zone that the lines above a table state."""

import logging
import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime, time, timedelta, tzinfo
from functools import lru_cache
from pathlib import Path

from ultradian.errors import quoted
from ultradian.stream.files.signal import ReadOptions
from ultradian.stream.files.text.dates import date_part, parse_clock, parse_moment, settle_order
from ultradian.stream.files.text.preamble.statements import BEFORE_VALUE, VERBOSE_ANY_CASE, bare, statements
from ultradian.stream.timing.zones import local_time, stated_zone, unix_time

log = logging.getLogger(__name__)

_RECORDING = r"(?: recording | record | acquisition | study | test | session | measurement )"
_DATE_AND_TIME = r"date \W{0,3} (?: and[ ] )? time"
# From the surest to the vaguest. "Date of birth" and "Export date" are none of them.
_START_KEYS = (
    r"start [ _]? timestamp | timestamp[ ]started | orig_time",
    # `Start`, `Study start time`, `Begin of recording`, `start_time_ms`
    rf"""
    (?: {_RECORDING} [ _]? )?
    (?: start(?:ed)? | beg[ia]n )
    (?: [ _]? (?: date | time | at | on | {_DATE_AND_TIME} ) )?
    (?: [ ]of[ ] {_RECORDING} | _ms | _unix )?
    | start (?: zeit | datum | tijd )
    | (?: aufzeichnungs )? beginn
    | (?: date[ ]de[ ] | heure[ ]de[ ] )? début
    | (?: fecha[ ]de[ ] | hora[ ]de[ ] )? inicio
    """,
    # `Recorded on`, `Study date`, `Date of recording`
    rf"""
    recorded (?: [ ]on | [ ]at )? | recording[ ]on
    | (?! recording[ ]time ) {_RECORDING} [ _]? (?: date | time | {_DATE_AND_TIME} )
    | date[ ]of[ ] {_RECORDING}
    | (?: aufzeichnungs | aufnahme | opname ) datum
    | date[ ]d.enregistrement
    | fecha[ ]de[ ] (?: registro | grabación )
    """,
    rf"date | time | {_DATE_AND_TIME} | datum | (?:uhr)?zeit | heure | fecha | hora",
    r"recording[ ]time",  # which may also be its length
)

_WORDED_DATE = r"(?: [a-z]{3,9} ,? [ ] )? [a-z]{3,9} \.? [ ] \d\d? ,[ ] \d{4}"  # `Thursday, March 14, 2024`
_DATE = r"\d{1,4} [./-] \w{1,4} [./-] \d{1,4}"  # `2024-03-14`, `14-Mar-24`
_CLOCK = r"\d\d? : \d\d [\d:.]* (?: [ ]? [ap]m )?"  # `23:58`, `11:58:00.5 PM`
_NEXT_KEY = r"\s+ [^\W\d]{2,} [ ]? [^\W\d]* :"  # `  end time:`
# A comma ends a value, unless it stands between a date and a time, or in a date whose month is a word.
_VALUE = rf"""
    (?: {_WORDED_DATE} | {_DATE} ) [,;\t ]+ {_CLOCK} (?= [,;\t"\n] | $ | {_NEXT_KEY} )
    | {_WORDED_DATE}
    | [^,;\t"\n\d]* \d [^,;\t"\n]*  # any cell with a digit
"""
# `# Start (UTC): 2024-03-14 23:58`
_STARTS = [
    re.compile(
        rf"""
        (?: ^ [^\w\n]* | , [ ]* )  # the marks of a comment, or the end of a cell
        (?P<key> {key} ) (?P<utc> _utc )?
        {BEFORE_VALUE} (?P<value> {_VALUE} )
        """,
        VERBOSE_ANY_CASE | re.MULTILINE,
    )
    for key in _START_KEYS
]
_KEY_OF_A_DATE = re.compile(r"date$|datum$|^date (?:of|d)|^fecha", re.IGNORECASE)  # `Start date`, `Date of study`
_MIDNIGHT = re.compile(r"[ T]0?0:00(?::00)?\s*$")
# `1768518000.25`, or the same in ms, µs or ns, as `1768518000250`
_UNIX_TIME = re.compile(
    r"(?P<seconds> \d{10} ) (?: \. (?P<decimals> \d+ ) | (?P<small_units> \d{3} | \d{6} | \d{9} ) )?", re.VERBOSE
)
# Each is applied to the result of the one before.
_RESPELLINGS = (
    # `15 January 2026, at 23:00` becomes `15 January 2026 23:00`
    (r"[,;\t ]+ (?: at[ ] )?", " "),
    # `15.01.26 23.00.00` becomes `15.01.26 23:00:00`
    (r"(?<=[ ]) (\d\d) \. (\d\d) \. (\d\d) [ ]? $", r"\1:\2:\3"),
    # `20260115_230000` becomes `20260115 23:00:00`
    (r"^ (\d{8}) [ _T-]? ( [01]\d | 2[0-3] ) ([0-5]\d) ([0-5]\d) [ ]? $", r"\1 \2:\3:\4"),
    # `Thu Jan 15 23:00:00 2026`, as C's ctime writes it, becomes `Thu Jan 15 2026 23:00:00`
    (r"^ ( \w{3} [ ] \w{3} [ ] \d\d? ) [ ] ( \d\d:\d\d:\d\d ) [ ] (\d{4}) [ ]? $", r"\1 \3 \2"),
)

_MONTH = r"(?: jan | feb | m[aä]r | apr | ma[iy] | jun | jul | aug | sep | o[ck]t | nov | de[cz] ) [a-z]* \.?"
_LIKE_A_DATE = rf"""
    (?<! [\w.] )
    (?: \d{{4}} [./-] \d\d? [./-] \d\d?                    # 2026-01-15
      | \d\d? [./-] \d\d? [./-] \d{{4}}                    # 15.1.2026
      | \d\d? / \d\d? / \d\d                               # 1/15/26
      | \d\d [.-] \d\d [.-] \d\d                           # 15.01.26, but no version such as 6.13.3
    ) (?!\d)
    | \b \d\d? \w{{0,2}} [. /-]+ {_MONTH} [, /-]+ \d\d     # 15th January 2026
    | \b {_MONTH} [ ]+ \d\d? \b .{{1,20}} \d{{4}}          # Jan 15, 2026
    | \d{{4}} 年                                           # 2026年1月15日
    | \b (?: start | date | time ) (?!points) \w* \W+ \d{{5}}  # Start time,46037.9583, a spreadsheet's count of days
"""
_LIKE_A_CLOCK = r"(?<![\d:]) \d\d? : \d\d? (?: : \d\d? )? (?![\d:])"  # `23:00`, but no part of `20:16:04:12:01:40`
# How a word begins that shows a date or a time to be another, as in `Exported: 2026-02-20`
_NOT_THE_START = re.compile(
    r"""
    \b (?: end | stop | light
         | birth | born | dob | geb
         | export | sav | print | download | modif | scored | scoring | file[ ]?name
         | build | version | firmware | calib
         | dur | length | epoch | period | total )
    """,
    VERBOSE_ANY_CASE,
)
# `# Time zone: Europe/Berlin`
_ZONE = re.compile(
    rf"^ \W* (?: time[ _]?zone | tz | utc[ _]offset | zeitzone ) {BEFORE_VALUE} (?P<zone> .* )",
    VERBOSE_ANY_CASE | re.MULTILINE,
)


def _is_padded_date(statement: re.Match[str]) -> bool:
    """Spreadsheets and pandas write a mere date as `2026-01-15 00:00:00`. A time stated beside it comes first."""
    return bool(_KEY_OF_A_DATE.search(statement["key"]) and _MIDNIGHT.search(statement["value"]))


def _values(preamble: str) -> Iterator[tuple[str, bool]]:
    """Each in the usual spelling, and whether its key says that it is in UTC."""
    for pattern in _STARTS:
        for match in sorted(pattern.finditer(statements(preamble)), key=_is_padded_date):
            value = match["value"]
            for old, new in _RESPELLINGS:
                value = re.sub(old, new, value, flags=re.VERBOSE)
            is_in_utc = bool(match["utc"]) or (match["note"] or "").lower() in ("utc", "gmt")
            yield value.strip(" '}"), is_in_utc


def stated_start(
    path: Path, preamble: str, options: ReadOptions, clock_s: float | None = None
) -> tuple[float | None, float | None]:
    """The start as Unix time, or else as a time of day. `clock_s` is the first row's time of day, if it has one."""
    day: datetime | None = None
    zone = options.zone
    for value, is_in_utc in _values(preamble):
        if unix := _UNIX_TIME.fullmatch(value):
            decimals = unix["decimals"] or unix["small_units"] or "0"
            return float(f"{unix['seconds']}.{decimals}"), None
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
        found = re.search(pattern, line, VERBOSE_ANY_CASE)
        if found and not _NOT_THE_START.search(line[: found.start()].replace("_", " ").replace("start/end", "")):
            return bare(line)
    return ""


@lru_cache(maxsize=16)  # a file may be read several times, and once is enough to say it
def warn_of_zone(path: Path, preamble: str, start: float, zone: tzinfo) -> None:
    """A stated zone is not applied, since the files given with this one, such as EDF, have the same clock and none."""
    match = _ZONE.search(statements(preamble))
    text = match["zone"].strip(" ,;\t\"'}") if match else ""
    if not text:
        return
    ours = local_time(start, zone)
    offset = ours.utcoffset() or timedelta()
    stated = stated_zone(text)
    standard_offset = offset - (ours.dst() or timedelta())  # by which Windows names a zone all year
    if text == ours.tzname() or (stated and local_time(start, stated).utcoffset() in (offset, standard_offset)):
        return
    log.warning(
        "%s: it names the time zone %s, but its times are read in %s. --timezone sets another.",
        *(path, quoted(text), zone),
    )
