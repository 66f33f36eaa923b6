"""When a hypnogram's epochs begin, and how it is aligned with other files."""

import re
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from tests.stream.files.scoring.nights import (
    BEGINS,
    BY_CLOCK,
    EMBLA,
    NIGHT,
    REMLOGIC,
    UNDATED,
    at,
    bouts,
    each,
    edf,
    epochs,
    read,
    saved,
)
from ultradian import InputError


@pytest.mark.parametrize("row", [lambda i, t, s: f"{i + 1},{s}", lambda i, t, s: f"{t},{s}"], ids=["epoch", "onset"])
def test_epochs_that_are_absent_are_not_filled_with_the_stage_before(tmp_path, request, row):
    night = [None, None, *NIGHT, None, None, None, *NIGHT]
    text = each(f"{request.node.callspec.id},stage\n", lambda i, t, s: row(i, t, s) if s else "", night)
    assert read(saved(tmp_path, text)) == epochs(UNDATED, night)


@pytest.mark.parametrize(
    "title",
    [
        "Study Date: 03/14/2024\nStudy Start: 11:58:00 PM",
        "Datum: 14.03.2024\nStartzeit: 23:58:00",
        "Start: March 14, 2024 11:58:00 PM",
        "Start of recording,2024-03-14,23:58:00",
        "# start time: 2024-03-14 23:58:00  end time: 2024-03-15 08:00:00",
    ],
)
def test_the_start_is_found_in_the_words_above_a_table(tmp_path, title):
    assert read(saved(tmp_path, each(f"{title}\nEpoch,Stage\n", lambda i, t, s: f"{i + 1},{s}"))) == epochs(BEGINS)


def mm_ss(seconds):
    return f"{seconds // 60:02d}:{seconds % 60:02d}"


@pytest.mark.parametrize(
    "text",
    [
        each("time (mm:ss),stage\n", lambda i, t, s: f"{mm_ss(t)},{s}"),
        each("time,stage\n", lambda i, t, s: f"{mm_ss(t)}.0,{s}"),
        each("Zeit;Stadium\n", lambda i, t, s: f"{mm_ss(t)},0;{s}"),
        bouts("onset (min),duration (min),stage\n", lambda a, b, s: f"{mm_ss(a)}.0,{mm_ss(b - a)}.0,{s}"),
        bouts("Start [min:sec],End,Stage\n", lambda a, b, s: f"{mm_ss(a)},{mm_ss(b)},{s}"),
        bouts("onset (mm:ss),duration,stage\n", lambda a, b, s: f"{mm_ss(a)},{mm_ss(b - a)},{s}"),
    ],
)
def test_minutes_and_seconds_are_known_by_their_heading_or_a_decimal(tmp_path, caplog, text):
    assert read(saved(tmp_path, text)) == epochs(UNDATED)
    assert not caplog.text


@pytest.mark.parametrize("minutes", [20, 90])
def test_other_minutes_and_seconds_never_pass_for_hours_in_silence(tmp_path, caplog, minutes):
    night = [NIGHT[number // 7 % len(NIGHT)] for number in range(15 * minutes)]
    text = each("time,stage\n", lambda i, t, s: f"{mm_ss(4 * i)},{s}", night)
    try:
        read(saved(tmp_path, text))
        told = caplog.text
    except InputError as error:
        told = str(error)
    (heading,) = re.findall(r"rename column 'time' to '(.*)'", told)
    assert read(saved(tmp_path, text.replace("time", heading))) == epochs(UNDATED, night, epoch_s=4)


@pytest.mark.parametrize("heading", ["Secs", "RelativeTime"])
def test_times_beside_epoch_numbers_give_the_epochs_length(tmp_path, heading):
    text = each(f"Epoch,{heading},Stage\n", lambda i, t, s: f"{i + 1},{20 * i},{s}")
    assert read(saved(tmp_path, text)) == epochs(UNDATED, epoch_s=20)


@pytest.mark.parametrize(("form", "start"), [("%d/%m/%Y %H:%M", BEGINS), ("%H:%M", BY_CLOCK)])
def test_seconds_that_a_spreadsheet_dropped_are_put_back(tmp_path, caplog, form, start):
    text = each("Time,Stage\n", lambda i, t, s: f"{at(t + 30):{form}},{s}")
    assert read(saved(tmp_path, text)) == epochs(start + timedelta(seconds=30))
    assert "lack seconds" in caplog.text


@pytest.mark.parametrize(
    ("zone", "hours"), [("UTC", 0), ("+0100", 1), ("UTC+01:00", 1), ("UTC+1", 1), ("GMT -5", -5), ("UTC+5:30", 5.5)]
)
def test_a_heading_that_gives_an_offset_overrules_the_zone(tmp_path, zone, hours):
    text = each(f"Time ({zone}),Stage\n", lambda i, t, s: f"{at(t) + timedelta(hours=hours)},{s}")
    assert read(saved(tmp_path, text), zone=ZoneInfo("Asia/Tokyo")) == epochs(BEGINS)


def test_the_time_elapsed_may_pass_24_hours(tmp_path):
    text = "time,stage\n00:00:00,W\n12:00:00,N2\n25:00:00,REM\n"
    assert read(saved(tmp_path, text)) == epochs(UNDATED, ["W"] * 1440 + ["N2"] * 1560 + ["REM"])


def test_remlogic_may_begin_at_midnight(tmp_path):
    text = each(REMLOGIC + "Time\tEvent\tDuration[s]\n", lambda i, t, s: f"{at(t + 120):%T}\t{EMBLA[s]}\t30")
    assert read(saved(tmp_path, text)) == epochs(datetime(2024, 3, 14))


BY_TIME_OF_DAY = each("time,stage\n", lambda i, t, s: f"{at(t):%T},{s}")


def dated(shift):
    return each("time,stage\n", lambda i, t, s: f"{at(t) + shift},{s}")


@pytest.mark.parametrize(
    ("eeg_start", "hypnogram", "said"),
    [
        (BEGINS, dated(timedelta()), None),
        (BEGINS.replace(1985, 1, 1), dated(timedelta()), "aligned by time of day"),
        (BEGINS, dated(timedelta(days=-400)), "aligned by time of day"),
        (BEGINS, BY_TIME_OF_DAY, None),
        (at(240), dated(timedelta()), "overlap for only 1.0 min"),
        (BEGINS, each("", lambda i, t, s: s, NIGHT * 3), "lasts 15.0 min and .* 5.0 min"),
    ],
    ids=["alike", "anonymised eeg", "shifted dates", "times of day", "little overlap", "wrong epoch"],
)
def test_files_given_together_are_aligned(tmp_path, caplog, eeg_start, hypnogram, said):
    eeg = saved(tmp_path, edf(start=eeg_start), "night.edf")
    assert read(saved(tmp_path, hypnogram), eeg)[:10] == epochs(BEGINS)
    assert re.search(said, caplog.text) if said else not caplog.text


def test_files_that_cannot_be_aligned_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"do not overlap.*--timezone"):
        read(saved(tmp_path, dated(timedelta(hours=2))), saved(tmp_path, edf(), "night.edf"))
    days = "time,counts\n" + "".join(f"{at(600 * i - 50_000)},1\n" for i in range(300))
    wrist = saved(tmp_path, days, "wrist.csv")
    with pytest.raises(InputError, match="do not overlap"):  # either night could be meant
        read(saved(tmp_path, dated(timedelta(days=30))), activity=wrist)
    assert read(saved(tmp_path, BY_TIME_OF_DAY), activity=wrist) == epochs(BEGINS)


@pytest.mark.parametrize(
    ("title", "epoch_s"),
    [
        ("Scored in 20-second epochs", 20),
        ("# id=3 epoch_sec=20", 20),
        ("Epoch length: 00:00:20", 20),
        ("Epoch: 1 min", 60),
    ],
)
def test_a_stated_length_of_epoch_is_used(tmp_path, title, epoch_s):
    text = each(f"{title}\nEpoch,Stage\n", lambda i, t, s: f"{i + 1},{s}")
    assert read(saved(tmp_path, text)) == epochs(UNDATED, epoch_s=epoch_s)
