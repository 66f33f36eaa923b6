"""Time zones, and moving between Unix time and the calendar."""

import re
import warnings
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache, lru_cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import tzlocal

from ultradian.errors import InputError, quoted

_UNIX_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# Between these Unix times every platform's `fromtimestamp` works, and it is quicker.
_EARLIEST_PLAIN_TIME = 1e6
_LATEST_PLAIN_TIME = 4e9
DEFAULT_START = datetime(2000, 1, 1)
# `UTC`, `GMT -5`, `+0530`, and how Windows begins a name: `(UTC+01:00) Amsterdam, Berlin`
_OFFSET = re.compile(
    r"""
    \(? (?: utc | gmt )? [ ]?
    (?: (?P<sign> [+-]? ) (?P<hours> \d\d? ) (?: :? (?P<minutes> \d\d ) )? \b | \) | $ )
    """,
    re.VERBOSE | re.IGNORECASE,
)


@cache
def machine_zone() -> str:
    """The name of this machine's time zone, or else of a zone with its present offset."""
    with warnings.catch_warnings(action="ignore"):
        try:
            return ZoneInfo(tzlocal.get_localzone_name() or "").key
        except ZoneInfoNotFoundError, ValueError, OSError:
            offset = datetime.now().astimezone().utcoffset() or timedelta()
            hours = round(offset / timedelta(hours=1))
            return f"Etc/GMT{-hours:+d}" if hours else "UTC"  # these names have the opposite sign


def _named_zone(name: str) -> ZoneInfo | None:
    try:
        return ZoneInfo(name)
    except ZoneInfoNotFoundError, ValueError, OSError:
        return None


def find_zone(name: str) -> ZoneInfo:
    """The zone that the user names."""
    zone = _named_zone(name)
    if zone is None:
        raise InputError(f"{quoted(name)} is not a time zone. Use a name such as Europe/Berlin or UTC")
    return zone


def stated_zone(text: str) -> tzinfo | None:
    """The zone that a file states, by its name or its offset. None if the text is neither."""
    match = _OFFSET.match(text) if text else None
    if match is None:
        return _named_zone(text)
    offset = timedelta(hours=int(match["hours"] or 0), minutes=int(match["minutes"] or 0))
    if offset >= timedelta(days=1):
        return None
    return timezone(-offset if match["sign"] == "-" else offset)


def local_time(unix: float, zone: tzinfo) -> datetime:
    """Works before 1970 too, on every platform."""
    if _EARLIEST_PLAIN_TIME < unix < _LATEST_PLAIN_TIME:
        return datetime.fromtimestamp(unix, zone)
    return (_UNIX_EPOCH + timedelta(seconds=unix)).astimezone(zone)


@lru_cache(maxsize=64)
def iso_time(unix: float, zone: tzinfo) -> str:
    """Several updates, of one subject or of many in step, often share a moment."""
    return local_time(unix, zone).isoformat()


def unix_time(moment: datetime, zone: tzinfo) -> float:
    """A `moment` without a zone of its own is read in `zone`."""
    if not moment.tzinfo:
        moment = moment.replace(tzinfo=zone)
    return (moment - _UNIX_EPOCH).total_seconds()


def parse_start(start: datetime | str, zone: tzinfo) -> float:
    """A start that the user gave, as Unix time."""
    try:
        return unix_time(datetime.fromisoformat(start) if isinstance(start, str) else start, zone)
    except ValueError, OverflowError:
        raise InputError(f"the start {quoted(start)} is not an ISO time. Write it as 2026-01-05T23:00") from None
