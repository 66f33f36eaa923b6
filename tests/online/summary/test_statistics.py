import doctest
import json
from datetime import datetime
from itertools import groupby

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ultradian.online.summary import statistics
from ultradian.online.summary.statistics import sleep_statistics
from ultradian.stream.stage_names import STAGES

BOAS_CODES = {0: "W", 1: "N1", 2: "N2", 3: "N3", 4: "REM", 8: "unscored"}
YASA_CODES = {"W": 0, "N1": 1, "N2": 2, "N3": 3, "REM": 4, "unscored": -2}


def even(stages, epoch_s=30):
    return [(epoch_s * place, epoch_s, stage) for place, stage in enumerate(stages)]


def unix(text):
    return datetime.fromisoformat(text).timestamp()


def public_nights(data):
    for path in sorted(data.glob("hypnograms/sleepedf/SC4???.csv")):
        table = pd.read_csv(path)
        yield path.stem, table.stage.repeat(table.duration // 30).tolist()
    for path in sorted(data.glob("hypnograms/boas/sub-*.tsv")):
        yield path.stem, pd.read_csv(path, sep="\t").stage_hum.map(BOAS_CODES).tolist()


def test_the_example():
    assert doctest.testmod(statistics) == (0, 3)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_281_nights_give_yasas_statistics(data):
    import yasa

    nights = dict(public_nights(data))
    assert len(nights) == 281
    for name, stages in nights.items():
        ours = sleep_statistics(even(stages), 0, "UTC")
        theirs = yasa.sleep_statistics([YASA_CODES[stage] for stage in stages], 1 / 30)
        asleep = [place for place, stage in enumerate(stages) if YASA_CODES[stage] > 0]
        expected = {
            "tib_min": theirs["TIB"],
            "tst_min": theirs["TST"],
            "efficiency": theirs["SE"] / 100,
            "sleep_latency_min": theirs["SOL"],
            "rem_latency_min": theirs["Lat_REM"] - theirs["SOL"] if "REM" in stages else None,
            "waso_min": theirs["WASO"],
            "awakenings": [stage for stage, _ in groupby(stages[asleep[0] : asleep[-1]])].count("W"),
        }
        assert {key: ours[key] for key in expected} == pytest.approx(expected, abs=1e-9), name
        for stage in ("N1", "N2", "N3", "REM"):
            assert ours["stage_min"][stage] == pytest.approx(theirs[stage], abs=1e-9), name


def test_unscored_time_and_holes_are_neither_wake_nor_sleep():
    found = sleep_statistics([*even(["W", "N2", "unscored", "W", "N2"]), (210, 30, "REM")], 0, "UTC")
    assert (found["tib_min"], found["tst_min"], found["waso_min"], found["awakenings"]) == (4, 1.5, 0.5, 1)
    assert found["stage_min"] == {"W": 1, "N1": 0, "N2": 1, "N3": 0, "REM": 0.5, "unscored": 1.5}
    assert found["share"]["W"] == 0.4
    assert {name for name, count in found["transitions"].items() if count} == {"W_to_N2"}


def test_only_the_time_between_the_lights_marks_counts():
    epochs = even(["N1", "W", "W", "N2", "REM", "W", "N2"])
    found = sleep_statistics(epochs, 0, "UTC", lights_off_s=45, lights_on_s=165)
    assert (found["tib_min"], found["tst_min"], found["sleep_latency_min"], found["waso_min"]) == (2, 1, 0.75, 0)
    assert sleep_statistics(epochs, 0, "UTC", lights_off_s=45, lights_on_s=10)["end"] == 210
    assert sleep_statistics(epochs, 0, "UTC", lights_off_s=500)["efficiency"] is None


def test_a_mouse_by_zeitgeber_time_and_phase():
    epochs = [(0, 3600, "NREM"), (3600, 900, "REM"), (4500, 2700, "W")]
    start = unix("2026-01-05T18:00+01:00")
    found = sleep_statistics(epochs, start, "Europe/Berlin", species="mouse", lights="06:30-18:30")
    hours = [(hour["zt"], hour["phase"], hour["time"][11:16], hour["tib_min"]) for hour in found["hourly"]]
    assert hours == [(11, "light", "17:30", 30), (12, "dark", "18:30", 60), (13, "dark", "19:30", 30)]
    assert found["hourly"][1]["share"] == {"W": 0.25, "NREM": 0.5, "REM": 0.25}
    light, dark = found["phases"]
    assert (light["bouts"], light["mean_bout_s"]["NREM"]) == ({"W": 0, "NREM": 1, "REM": 0}, 3600)
    assert (dark["bouts"], dark["transitions"]["NREM_to_REM"]) == ({"W": 1, "NREM": 0, "REM": 1}, 1)


def test_the_hour_that_summer_time_repeats_is_counted_twice():
    found = sleep_statistics([(0, 8 * 3600, "W")], unix("2026-10-25T01:00+02:00"), "Europe/Berlin", lights="7:00-19:00")
    assert [(hour["day"], hour["zt"]) for hour in found["hourly"]] == [
        *((1, zt) for zt in (18, 19, 19, 20, 21, 22, 23)),
        (2, 0),
    ]


@given(
    st.lists(st.tuples(st.floats(-5000, 50_000), st.floats(0.1, 600), st.sampled_from(STAGES)), max_size=40),
    st.floats(0, 2e9),
    st.sampled_from(["UTC", "Asia/Kathmandu", "Australia/Lord_Howe"]),
    st.sampled_from(["07:00-19:00", "20:15-09:40"]),
    st.none() | st.floats(-6000, 60_000),
    st.none() | st.floats(-6000, 60_000),
)
def test_hours_and_phases_add_up_to_the_whole(epochs, start, zone, lights, off_s, on_s):
    found = sleep_statistics(epochs, start, zone, lights=lights, lights_off_s=off_s, lights_on_s=on_s)
    json.dumps(found, allow_nan=False)
    assert found["tib_min"] == pytest.approx((found["end"] - found["start"]) / 60)
    for parts in (found["hourly"], found["phases"]):
        for field in ("stage_min", "bouts", "transitions"):
            summed = {key: sum(part[field][key] for part in parts) for key in found[field]}
            assert summed == pytest.approx(found[field], abs=1e-4)
