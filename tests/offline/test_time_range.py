"""What is typed after --from and --to, in a session that begins at 22:05 on the day before summer time."""

import math
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ultradian.errors import InputError
from ultradian.offline.time_range import Clock, Span, TimeRange

BERLIN = ZoneInfo("Europe/Berlin")
CLOCK = Clock(datetime(2026, 3, 28, 22, 5, tzinfo=BERLIN).timestamp(), BERLIN)
NIGHT = Span(0, 9 * 3600)


@pytest.mark.parametrize(
    ("first", "last", "minutes"),
    [
        ("23:00", "07:00", (55, 475)),  # the clocks skip an hour
        ("11 PM", "12:30am", (55, 145)),
        ("22:00", "24:00", (-5, 115)),
        ("22:05", None, (0, math.inf)),
        (None, "1:05:00", (-math.inf, 180)),
        ("2026-03-28 23:00", "2026-03-29T07:00+02:00", (55, 475)),
        ("2026/3/29 1:00", "2026-03-29T05:00Z", (175, 475)),
        ("2026-03-28", "2026-03-28", (-1325, 115)),
        ("2026-03-29 04:00", "06:00", (295, 415)),
        ("600", "1h 30min", (10, 90)),
        ("-60", "0.25d", (-1, 360)),
        ("end-2h", "+30 minutes", (420, 450)),
        (None, "+1h", (-math.inf, 60)),
        ("0", "end", (0, 540)),
    ],
)
def test_what_a_range_is_taken_to_mean(first, last, minutes):
    assert TimeRange(first, last).place(CLOCK, NIGHT) == (60 * minutes[0], 60 * minutes[1])


@pytest.mark.parametrize(
    ("first", "last", "cause"),
    [
        ("12:00", "13:00", "outside the session, which runs from 2026-03-28 22:05:00 to 2026-03-29 08:05:00"),
        ("12:00", None, "outside the session"),
        ("9h", None, "outside the session"),
        ("1774731900", None, "or from 0 to 32400 s"),
        (None, "2026-03-27", "outside the session"),
        ("2h", "1h", "does not end after it begins"),
        ("25:00", None, "--from: '25:00' is not a time. Write a date and time"),
        ("03/04/2026", None, "is not a time"),
        ("2026-02-30", None, "is not a time"),
        (None, "3 weeks", "--to: '3 weeks' is not a time"),
        ("", None, "is not a time"),
        ("nan", None, "is not a time"),
    ],
)
def test_a_range_that_cannot_be_meant_is_refused(first, last, cause):
    with pytest.raises(InputError, match=cause):
        TimeRange(first, last).place(CLOCK, NIGHT)


TYPED = st.none() | st.lists(st.sampled_from([*"019:-+. dhT", "999999999999", "end", "pm", "2026-03-29"])).map("".join)


@given(TYPED, TYPED)
def test_any_text_gives_a_range_in_the_session_or_a_clear_error(first, last):
    try:
        span = TimeRange(first, last).place(CLOCK, NIGHT)
    except InputError:
        return
    assert max(span.from_s, NIGHT.from_s) < min(span.to_s, NIGHT.to_s)
