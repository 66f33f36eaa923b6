"""Dates and times of day, as people and spreadsheets spell them."""

import re
from collections.abc import Iterable
from datetime import UTC, date, datetime, timedelta, timezone
from functools import lru_cache
from itertools import pairwise

from ultradian.errors import quoted
from ultradian.stream.files.signal import DateOrder

_MONTH_NAMES = (
    "jan ene gen", "feb fév fev", "mar mär mrz mrt", "apr avr abr", "may mai mei mag maj", "jun juin giu",
    "jul juil lug", "aug aoû aou ago", "sep set", "oct okt ott out", "nov", "dec dez déc dic",
)  # fmt: skip
_MONTHS = {name: number for number, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}
_CLOCK = re.compile(
    r"(?<![\d:])(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,:](\d+))?)?\s*(?:([ap])\.?\s?m\.?)?"
    r"\s*(z|utc|gmt)?\s*(?:([+-])(\d\d?):?(\d\d)?)?\s*$",
    re.IGNORECASE,
)
_DOTTED_CLOCK = re.compile(r"(?<=\d[ T])(\d\d?)\.(\d\d)\.(\d\d)(?=[.,]\d+$|$)")
_ELAPSED = re.compile(r"(?:(\d{1,4}) days?,? )?(\d{1,4}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b")


def _clock(match: re.Match[str]) -> timedelta:
    hour = int(match[1])
    minute = int(match[2])
    second = float(f"{match[3] or 0}.{match[4] or 0}")
    if hour > (12 if match[5] else 24) or minute > 59 or second >= 61:
        raise ValueError(f"{quoted(match[0])} is not a time of day")
    if match[5]:
        hour = hour % 12 + 12 * (match[5].lower() == "p")
    return timedelta(hours=hour, minutes=minute, seconds=second)


def parse_clock(text: str) -> float | None:
    """Seconds after midnight, if the text is a time of day and nothing else."""
    match = _CLOCK.match(text.strip())
    return _clock(match).total_seconds() if match else None


def parse_elapsed(text: str) -> float | None:
    """Seconds, if the text is a length of time such as `36:00:30` or `1 days 12:00:30`."""
    match = _ELAPSED.fullmatch(text.strip())
    if not match:
        return None
    hours = 24 * int(match[1] or 0) + int(match[2])
    return 3600 * hours + 60 * int(match[3]) + float(match[4].replace(",", "."))


def _with_colons(text: str) -> str:
    """Some countries write a time of day with dots, which only the date before it tells from a date."""
    return _DOTTED_CLOCK.sub(r"\1:\2:\3", text)


def date_part(text: str) -> str:
    text = _with_colons(text)
    match = _CLOCK.search(text)
    return (text[: match.start()] if match else text).strip().removesuffix("T")


@lru_cache(maxsize=256)
def parse_date(text: str, order: DateOrder) -> date:
    parts = re.findall(r"\d+|[^\W\d_]{3,}", _WEEKDAY.sub("", text.lower()))
    try:
        if len(parts) == 1 and len(parts[0]) == 8:
            parts = [parts[0][:4], parts[0][4:6], parts[0][6:]]
        first, second, third = parts
        if len(first) == 4 and first.isdigit():
            year = first
            month = second
            day = third
        elif not first.isdigit() or (second.isdigit() and order == "mdy"):
            month = first
            day = second
            year = third
        else:
            day = first
            month = second
            year = third
        century = 0 if len(year) > 2 else 1900 if int(year) >= 69 else 2000
        number = int(month) if month.isdigit() else _MONTHS.get(month[:4]) or _MONTHS[month[:3]]
        return date(century + int(year), number, int(day))
    except ValueError, KeyError, OverflowError:
        raise ValueError(f"{quoted(text)} is not a time. Write seconds, or dates as 2026-01-05 23:00") from None


def parse_moment(text: str, order: DateOrder) -> datetime:
    """A date with or without a time of day. It has a zone only if the text gives one."""
    text = _with_colons(text.strip())
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        moment = datetime.combine(parse_date(date_part(text), order), datetime.min.time())
    match = _CLOCK.search(text)
    if not match:
        return moment
    zone = UTC if match[6] else None
    if match[7]:
        zone = timezone(int(f"{match[7]}1") * timedelta(hours=int(match[8]), minutes=int(match[9] or 0)))
    return moment.replace(tzinfo=zone) + _clock(match)


def settle_order(dates: Iterable[str]) -> DateOrder:
    """Whether day or month comes first, from a file's dates in the order in which they occur."""
    texts: list[str] = []
    for text in dates:
        if not texts or text != texts[-1]:
            texts.append(text)
        if len(texts) > 40 or re.match(r"\d{4}|.*[^\W\d_]{3}|\d\d?\.\s?\d\d?\.", text):
            break
    if not texts or re.match(r"\d\d?\.\s?\d\d?\.", texts[0]):  # only day-first countries write dots
        return "dmy"
    readings: dict[DateOrder, list[date]] = {}
    for order in ("dmy", "mdy"):
        try:
            readings[order] = [parse_date(text, order) for text in texts]
        except ValueError:
            continue
    if len(readings) < 2 or readings["dmy"] == readings["mdy"]:
        return next(iter(readings), "dmy")  # if neither fits, the reader will name the line
    daily = [order for order, days in readings.items() if any((b - a).days == 1 for a, b in pairwise(days))]
    if len(daily) != 1:
        raise ValueError(
            f"the date {quoted(texts[0])} may have the day or the month first, and no other date settles it. "
            "Give --date-order dmy or --date-order mdy"
        )
    return daily[0]
