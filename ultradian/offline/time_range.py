"""A range of time as it is typed after --from and --to, and where it lies in a session."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, tzinfo
from typing import NamedTuple

from ultradian.errors import InputError, quoted
from ultradian.stream.timing.zones import local_time, unix_time

_UNITS_S = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600),
    **dict.fromkeys(("d", "day", "days"), 86400),
}
_NUMBER = r"[0-9]{1,12}(?:\.[0-9]+)?"
_TERM = re.compile(rf"({_NUMBER})([a-z]+)")
_CLOCK = re.compile(r"([0-9]{1,2})(?::([0-9]{2})(?::([0-9]{2}))?)?(am|pm)?")
_DATED = re.compile(r"([0-9]{4})[-/]([0-9]{1,2})[-/]([0-9]{1,2})(?:[ T]+(.+))?", re.IGNORECASE)
_YEARS = range(1800, 3000)
_LONGEST_S = 1e10  # so that any time has a date
_DAY = timedelta(days=1)
_ROUNDING_S = 1e-6
_FORMS = (
    "Write a date and time (2026-01-06 07:00), a time of day (23:00), a time from the session's start (90min, 2d6h), "
    "one before its end (end-24h), or after --to a length (+8h)."
)


class Span(NamedTuple):
    """A range in seconds from the session's start. An end that was not given is infinite."""

    from_s: float = -math.inf
    to_s: float = math.inf

    def holds(self, start_s: float, end_s: float) -> bool:
        """Whether all of an epoch lies within."""
        return self.from_s - _ROUNDING_S <= start_s and end_s <= self.to_s + _ROUNDING_S

    def overlaps(self, start_s: float, end_s: float) -> bool:
        return self.from_s < end_s and start_s < self.to_s

    def widened(self, by_s: float) -> Span:
        return Span(self.from_s - by_s, self.to_s + by_s)

    def has(self, t: float) -> bool:
        return self.from_s <= t < self.to_s


WHOLE = Span()


class Clock(NamedTuple):
    """Turns a session's times into the calendar's and back. `start` is in Unix time."""

    start: float
    zone: tzinfo

    def moment(self, t: float) -> datetime:
        return local_time(self.start + t, self.zone)

    def t(self, moment: datetime) -> float:
        return round(unix_time(moment, self.zone) - self.start, 6)

    def words(self, span: Span) -> str:
        return " to ".join(f"{self.moment(t):%Y-%m-%d %H:%M:%S}" for t in span)


class _Offset(NamedTuple):
    """So many seconds after the session's `start` or `end`, or after `from`, the beginning of the range."""

    anchor: str
    seconds: float


@dataclass(frozen=True)
class TimeRange:
    """The texts of --from and --to. One that is no time is refused at once."""

    first: str | None = None
    last: str | None = None

    def __post_init__(self) -> None:
        self._parsed()

    def __bool__(self) -> bool:
        return self.first is not None or self.last is not None

    def __str__(self) -> str:
        given = (("--from", self.first), ("--to", self.last))
        return " ".join(f"{flag} {quoted(text)}" for flag, text in given if text is not None)

    def _parsed(self) -> list[datetime | date | time | _Offset | None]:
        given = (("--from", self.first), ("--to", self.last))
        return [None if text is None else _parse(flag, text) for flag, text in given]

    def place(self, clock: Clock, extent: Span) -> Span:
        """Where it lies in a session whose data have that `extent`. It must overlap them."""
        first, last = self._parsed()
        from_s = -math.inf
        to_s = math.inf
        if isinstance(first, time):
            from_s = _next_at(first, extent.from_s - _ROUNDING_S, clock)
            day_before_s = clock.t(datetime.combine(clock.moment(from_s).date() - _DAY, first))
            if from_s - extent.to_s > extent.from_s - day_before_s:  # as for 22:00 and a night that began at 22:05
                from_s = day_before_s
        elif first is not None:
            from_s = _seconds(first, clock, extent, extent.from_s)
        begin_s = extent.from_s if first is None else from_s
        if isinstance(last, time):
            to_s = _next_at(last, begin_s, clock)
        elif last is not None:
            is_whole_day = isinstance(last, date) and not isinstance(last, datetime)
            to_s = _seconds(last + _DAY if is_whole_day else last, clock, extent, begin_s)  # type: ignore[operator]
        span = Span(from_s, to_s)
        if not span.overlaps(*extent):
            raise InputError(
                f"{self} is outside the session, which runs from {clock.words(extent)} ({clock.zone}), or from "
                f"{extent.from_s:.10g} to {extent.to_s:.10g} s. Choose times within it, or another --session."
            )
        if from_s >= to_s:
            raise InputError(f"{self} does not end after it begins: it is {clock.words(span)}. Give a later --to.")
        return span


def _next_at(of_day: time, after_s: float, clock: Clock) -> float:
    """The first moment after `after_s` at which the clock shows that time."""
    today = clock.moment(after_s).date()
    t = clock.t(datetime.combine(today, of_day))
    return t if t > after_s else clock.t(datetime.combine(today + _DAY, of_day))


def _seconds(moment: datetime | date | _Offset, clock: Clock, extent: Span, from_s: float) -> float:
    if isinstance(moment, _Offset):
        return {"start": 0.0, "end": extent.to_s, "from": from_s}[moment.anchor] + moment.seconds
    return clock.t(moment if isinstance(moment, datetime) else datetime.combine(moment, time()))


def _parse(flag: str, text: str) -> datetime | date | time | _Offset:
    compact = "".join(text.lower().split())
    with suppress(ValueError):
        if dated := _DATED.fullmatch(text.strip()):
            return _with_date(date(*map(int, dated.group(1, 2, 3))), dated[4])
        if ":" in compact or compact.endswith(("am", "pm")):
            return _time_of_day(compact)
        if compact == "end" or compact.startswith("end-"):
            return _Offset("end", -_duration_s(compact[4:]) if compact != "end" else 0.0)
        if compact.startswith("+") and flag == "--to":
            return _Offset("from", _duration_s(compact[1:]))
        if compact.startswith("-"):  # a backlog may precede the session's start
            return _Offset("start", -_duration_s(compact[1:]))
        return _Offset("start", _duration_s(compact.removeprefix("+")))
    raise InputError(f"{flag}: {quoted(text)} is not a time. {_FORMS}")


def _with_date(day: date, rest: str | None) -> datetime | date:
    if day.year not in _YEARS:
        raise ValueError
    if rest is None:
        return day
    compact = "".join(rest.lower().split())
    if compact == "24:00":
        return datetime.combine(day + _DAY, time())
    if _CLOCK.fullmatch(compact):
        return datetime.combine(day, _time_of_day(compact))
    return datetime.combine(day, time.fromisoformat(rest))  # with a fraction of a second, or a zone


def _time_of_day(compact: str) -> time:
    match = _CLOCK.fullmatch("0:00" if compact == "24:00" else compact)
    if not match:
        raise ValueError
    hour, minute, second = (int(part or 0) for part in match.group(1, 2, 3))
    if half := match[4]:
        if not 1 <= hour <= 12:
            raise ValueError
        hour = hour % 12 + (12 if half == "pm" else 0)
    return time(hour, minute, second)


def _duration_s(compact: str) -> float:
    """A bare number is in seconds."""
    if re.fullmatch(_NUMBER, compact):
        compact += "s"
    terms = _TERM.findall(compact)
    if not terms or _TERM.sub("", compact) or any(unit not in _UNITS_S for _, unit in terms):
        raise ValueError
    seconds = sum(float(number) * _UNITS_S[unit] for number, unit in terms)
    if seconds > _LONGEST_S:
        raise ValueError
    return seconds
