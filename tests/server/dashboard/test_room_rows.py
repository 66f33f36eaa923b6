"""What the room view is given: stages on the clock, standing corrections, and dark phases."""

from datetime import datetime

from hypothesis import given
from hypothesis import strategies as st

from ultradian.online.settings import Settings
from ultradian.server.views.overlays import dark_stretches, standing_corrections

CORRECTIONS = st.tuples(st.integers(0, 20), st.integers(1, 8), st.sampled_from(["W", "REM", None]))


@given(st.lists(CORRECTIONS, max_size=12))
def test_the_latest_correction_of_each_second_stands(corrections):
    expected = {}
    for start, length, stage in corrections:
        expected |= dict.fromkeys(range(start, start + length), stage)
    runs = standing_corrections([{"start": s, "end": s + length, "stage": stage} for s, length, stage in corrections])
    seconds = [(second, stage) for start, end, stage in runs for second in range(start, end)]
    assert seconds == sorted((second, stage) for second, stage in expected.items() if stage)


def test_the_dark_phase_follows_the_local_clock_into_summer_time():
    def unix(text):
        return datetime.fromisoformat(f"2026-03-{text}Z").timestamp()

    settings = Settings(species="mouse", lights="07:00-19:00", timezone="Europe/Berlin")
    assert dark_stretches(settings, unix("28T12:00"), unix("29T20:00")) == [
        (unix("28T18:00"), unix("29T05:00")),
        (unix("29T17:00"), unix("29T20:00")),
    ]
    assert dark_stretches(Settings(species="mouse", phase="dark"), 0, 10) == [(0, 10)]
    assert dark_stretches(Settings(species="mouse"), 0, 10) == []
