"""A session's time, cut at each hour and at each change of the lights."""

from collections.abc import Iterator
from datetime import datetime, time, timedelta, tzinfo
from typing import NamedTuple

from ultradian.online.rem.lights import parse_lights, phase_at
from ultradian.stream.timing.zones import local_time

HOUR_S = 3600
DAY_S = 24 * HOUR_S

_ROUNDING_S = 0.001


class Period(NamedTuple):
    """A stretch within one hour and one phase, in seconds from the session's start.

    With a light schedule, hours and days begin at lights on. Without one they are the clock's, and `zt` is None.
    """

    start_s: float
    end_s: float
    hour_began: datetime
    day: int  # from 1
    zt: int | None  # zeitgeber time: whole hours since lights on
    phase: str | None


def find_periods(
    start_s: float, end_s: float, session_start: float, zone: tzinfo, lights: str | None, phase: str | None = None
) -> Iterator[Period]:
    """The lights follow the local clock, so a change to or from summer time skips or repeats an hour's `zt`."""
    schedule = parse_lights(lights) if lights else None
    day_begins_s = _seconds(schedule[0]) if schedule else 0.0
    first_date = None
    while start_s < end_s - _ROUNDING_S:
        inside = session_start + start_s + _ROUNDING_S  # so that a time on an edge belongs to what follows
        moment = local_time(inside, zone)
        clock_s = _seconds(moment.time())
        into_day_s = (clock_s - day_begins_s) % DAY_S
        left_s = HOUR_S - into_day_s % HOUR_S
        zt = None
        if schedule:
            left_s = min(left_s, (_seconds(schedule[1]) - clock_s) % DAY_S or DAY_S)
            zt = int(into_day_s // HOUR_S)
            phase = phase_at(moment, schedule)
        date = (moment.replace(tzinfo=None) - timedelta(seconds=day_begins_s)).date()
        first_date = first_date or date
        edge_s = min(end_s, round(inside + left_s) - session_start)
        hour_began = local_time(round(inside - into_day_s % HOUR_S), zone)
        yield Period(start_s, edge_s, hour_began, (date - first_date).days + 1, zt, phase)
        start_s = edge_s


def _seconds(clock: time) -> float:
    return clock.hour * HOUR_S + clock.minute * 60 + clock.second + clock.microsecond / 1e6
