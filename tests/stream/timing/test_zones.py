"""Time zones as files state them."""

from datetime import datetime, timedelta

import pytest

from ultradian.stream.timing.zones import stated_zone

IN_WINTER = datetime(2026, 1, 15)


@pytest.mark.parametrize(
    ("text", "hours"),
    [("utc", 0), ("GMT -5", -5), ("-0330", -3.5), ("(UTC+01:00) Amsterdam, Berlin", 1), ("Asia/Tokyo", 9)],
)
def test_a_zone_is_stated_by_name_or_by_offset(text, hours):
    assert stated_zone(text).utcoffset(IN_WINTER) == timedelta(hours=hours)


@pytest.mark.parametrize("text", ["", "local", "Europe", "UTC+24", "GMT Standard Time"])
def test_any_other_text_states_no_zone(text):
    assert stated_zone(text) is None
