"""Hypnograms as scoring tools write them: each gives the same night."""

import json
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from tests.stream.files.scoring.nights import (
    BEGINS,
    BOUTS,
    BY_CLOCK,
    DOMINO,
    EMBLA,
    LUNA,
    MARKED,
    NIGHT,
    REMLOGIC,
    STAGED,
    UNDATED,
    at,
    bouts,
    each,
    edf,
    epochs,
    nsrr,
    read,
    saved,
    wonambi,
)
from tests.stream.files.test_damage import fuzz_file
from ultradian.stream.files.describe import describe_file
from ultradian.stream.files.signal import ReadOptions

# Each holds NIGHT, from the start that stands beside it.
VARIATIONS = {
    "a coarser label beside the stage": (
        each("onset,duration,stage,type\n", lambda i, t, s: f"{t},30,{s},{s if s in ('W', 'REM', 'N3') else 'Light'}"),
        UNDATED,
    ),
    "the start's date apart": (each("Start Date,Start Time,Stage\n", lambda i, t, s: f"{at(t):%F,%T},{s}"), BEGINS),
    "a date beside epoch numbers": (each("Date,Epoch,Stage\n", lambda i, t, s: f"2024-03-14,{i + 1},{s}"), UNDATED),
    "a heart rate that rises": (each("epoch,hr,stage\n", lambda i, t, s: f"{i + 1},{60 + i},{s}"), UNDATED),
    "nsrr whose name overrules its code": (nsrr().replace("x|5", "REM sleep|4"), BY_CLOCK),
    "nsrr's first files": (
        nsrr()
        .replace("Stages|Stages", "")
        .replace("x|0", "SDO:WakeState")
        .replace("x|5", "SDO:RapidEyeMovementSleep")
        .replace("x|", "SDO:NonRapidEyeMovementSleep-N"),
        BY_CLOCK,
    ),
    "a stage beside each event too": (
        each(
            REMLOGIC + "Sleep Stage\tTime [hh:mm:ss]\tEvent\tDuration[s]\n",
            lambda i, t, s: f"{s}\t{at(t):%T}\t{s}\t30\n{s}\t{at(t + 5):%T}\tArousal\t4",
        ),
        BEGINS,
    ),
    "commas in the last column's text": (
        each("Start Time,Duration (seconds),Event\n", lambda i, t, s: f"{at(t):%T},30,{s}\n{at(t + 3):%T},0,a, b"),
        BY_CLOCK,
    ),
    "domino with a third column": (each(DOMINO, lambda i, t, s: f"{at(t):%T},000; {s}; High"), BEGINS),
    "one date for the whole night": (each("Date,Time,Stage\n", lambda i, t, s: f"14/03/2024,{at(t):%T},{s}"), BEGINS),
    "dots in the time after a date": (each("Time;Stage\n", lambda i, t, s: f"{at(t):%d.%m.%Y %H.%M.%S};{s}"), BEGINS),
    "pandas' lengths of time": (each("Time,Stage\n", lambda i, t, s: f"0 days 0{timedelta(seconds=t)},{s}"), UNDATED),
    "msec": (bouts("onset (msec),duration (msec),stage\n", lambda a, b, s: f"{a}000,{b - a}000,{s}"), UNDATED),
    "units joined to headings": (bouts("stage,DurationMinutes\n", lambda a, b, s: f"{s},{(b - a) / 60}"), UNDATED),
    "a unit alone as the heading": (bouts("minutes,stage\n", lambda a, b, s: f"{a / 60},{s}") + "4.5,REM\n", UNDATED),
    "t_start and t_end": (bouts("t_start,t_end,state\n", lambda a, b, s: f"{a},{b},{s}"), UNDATED),
    "R's numbered rows": (each('"stage" "time"\n', lambda i, t, s: f'"{i + 1}" "{s}" {t}'), UNDATED),
    "names with a prefix or a gloss": (edf([(30 * i, 30, f"Comment/{s} ({s})") for i, s in enumerate(NIGHT)]), BEGINS),
    "luna's start_hms": (each(LUNA + "start_hms\t23.58.00\n", lambda i, t, s: f"{s}\t{t}\t+30"), BY_CLOCK),
    "luna's numbered days": (each(LUNA, lambda i, t, s: f"{s}\td{at(t).day - 13}-{at(t):%T}\t+30"), BY_CLOCK),
    "luna with the year first": (each(LUNA, lambda i, t, s: f"{s}\t.\t.\t{at(t)}\t+30"), BEGINS),
    "embla names in edf": (edf([(t, d, EMBLA[text.split()[-1]]) for t, d, text in STAGED]), BEGINS),
    "events within epochs": (edf([*STAGED, (60, 30, "Artifact"), (95, 2, "Movement"), (250, 0.5, "REM")]), BEGINS),
    "annotations tied to a channel": (edf([(t, d, f"{text}@@C3") for t, d, text in STAGED]), BEGINS),
    "changes marked among events": (edf([*MARKED, (30, None, "Lights Off"), (101, None, "Movement")]), BEGINS),
    "marks with a token duration": (edf([(t, 1, text) for t, _, text in STAGED]), BEGINS),
    "remlogic with events and dotted times": (
        each(
            REMLOGIC + "Sleep Stage\tPosition\tTime [hh:mm:ss]\tEvent\tDuration[s]\tLocation\n",
            lambda i, t, s: (
                f"{s}\tLeft\t{at(t):%H.%M.%S}\t{EMBLA[s]}\t30\tC4\n{s}\tLeft\t{at(t + 7):%H.%M.%S}\tMCAP-A1\t9\tC4"
            ),
        ),
        BEGINS,
    ),
    "remlogic with a 12 h clock": (
        each(
            REMLOGIC + "Time [hh:mm:ss]\tEvent\tDuration[s]\n", lambda i, t, s: f"{at(t):%I:%M:%S %p}\t{EMBLA[s]}\t30"
        ),
        BEGINS,
    ),
    "domino with times of day": (each(DOMINO, lambda i, t, s: f"{at(t):%H:%M:%S},000; {s}"), BEGINS),
    "domino with dates": (each(DOMINO, lambda i, t, s: f"{at(t):%d.%m.%Y %H:%M:%S},000; {s}"), BEGINS),
    "polyman": (
        each(
            "Date, Time, Recording onset, Duration, Annotation, Linked channel\n",
            lambda i, t, s: f"{at(t):%d.%m.%y, %H.%M.%S}, {t}, 30, Sleep stage {s}, ",
        ),
        BEGINS,
    ),
    "luna grouped by class": (
        LUNA + "".join(sorted(f"{s}\t.\t.\t{a}\t{b}\t.\n" for a, b, s in [*BOUTS, (70, 75, "arousal")])),
        UNDATED,
    ),
    "luna by the clock": (bouts(LUNA, lambda a, b, s: f"{s}\t.\t.\t{at(a):%H:%M:%S}\t+{b - a}\t."), BY_CLOCK),
    "luna by epochs": (each(LUNA, lambda i, t, s: f"{s}\t.\t.\te:{i + 1}\t.\t."), UNDATED),
    "luna with dates": (each(LUNA, lambda i, t, s: f"{s}\t.\t.\t{at(t):%d-%m-%y-%H:%M:%S}\t...\t."), BEGINS),
    "wonambi": (wonambi(("A", NIGHT)), BEGINS),
    "wonambi's csv": (
        each("Wonambi v7\nclock start time,start,end,stage\n", lambda i, t, s: f"{at(t):%H:%M:%S},{t},{t + 30},{s}"),
        BY_CLOCK,
    ),
    "nsrr on one line": (nsrr(), BY_CLOCK),
    "visbrain": (bouts("*Duration_sec\t300.0\n*Datafile\tUnspecified\n", lambda a, b, s: f"{s}\t{b}.0"), UNDATED),
    "mne's text": (
        each(
            f"# MNE-Annotations\n# orig_time : {BEGINS}\n# onset, duration, description\n",
            lambda i, t, s: f"{t}.0,30.0,{s}",
        ),
        BEGINS,
    ),
    "mne's csv with no date": (
        each("onset,duration,description\n", lambda i, t, s: f"1970-01-01 00:{t // 60:02}:{t % 60:02},30.0,{s}"),
        UNDATED,
    ),
    "bids with the stage as a value": (
        each("onset\tduration\ttrial_type\tvalue\n", lambda i, t, s: f"{t}\tn/a\tscoring\t{s}"),
        UNDATED,
    ),
    "bids with events": (
        each("onset\tduration\ttrial_type\n", lambda i, t, s: f"{t}\t30\tsleep_{s}\n{t + 3}\t0.8\ttone"),
        UNDATED,
    ),
    "a score that is a confidence": (each("onset,score,predicted\n", lambda i, t, s: f"{t},0.9{i},{s}"), UNDATED),
    "german": (each("Uhrzeit;Schlafstadium\n", lambda i, t, s: f"{at(t):%H:%M:%S};{s.replace('W', 'Wach')}"), BY_CLOCK),
    "slow-wave sleep beside N2": (each("", lambda i, t, s: s.replace("N3", "SWS")), UNDATED),
    "ends by the clock": (
        bouts("Start,End,Stage\n", lambda a, b, s: f"{at(a):%H:%M:%S},{at(b):%H:%M:%S},{s}"),
        BY_CLOCK,
    ),
    "ends that name the last second": (each("start,end,stage\n", lambda i, t, s: f"{at(t)},{at(t + 29)},{s}"), BEGINS),
    "ends alone": (bouts("stage,end\n", lambda a, b, s: f"{s},{b}"), UNDATED),
    "first and last epochs": (
        bouts("Start Epoch,End Epoch,Stage\n", lambda a, b, s: f"{a // 30 + 1},{b // 30},{s}"),
        UNDATED,
    ),
    "durations in epochs": (bouts("stage,duration (epochs)\n", lambda a, b, s: f"{s},{(b - a) // 30}"), UNDATED),
    "epochs that are seconds": (each("epoch,stage\n", lambda i, t, s: f"{t},{s}"), UNDATED),
    "no headings, durations": (bouts("", lambda a, b, s: f"{a} {b - a} {s}"), UNDATED),
    "no headings, ends": (bouts("", lambda a, b, s: f"{a}\t{b}\t{s}"), UNDATED),
    "no headings, a number and a clock": (each("", lambda i, t, s: f"{i + 1},{at(t):%I:%M:%S %p},{s}"), BY_CLOCK),
    "dates beside the onsets": (each("onset,when,stage\n", lambda i, t, s: f"{t},{at(t)},{s}"), BEGINS),
    "a start above the table": (
        each("Start date:,14.03.2024\nStart time:,23:58:00\nEpoch,Stage\n", lambda i, t, s: f"{i + 1},{s}"),
        BEGINS,
    ),
    "a start above a list": (each(f"Hypnogram\nStart time: {BEGINS}\n\n", lambda i, t, s: s), BEGINS),
    "edfbrowser": (
        each("Onset,Duration,Annotation\n+0.0,,Recording starts\n", lambda i, t, s: f"+{t}.0,30,Sleep stage {s}"),
        UNDATED,
    ),
    "a list of long names": (each("", lambda i, t, s: f"Sleep stage {s}"), UNDATED),
    "a row of units, and events": (
        each("Event,Duration,Start Time\n[],[s],[]\n", lambda i, t, s: f"{s},30,{at(t)}\nMovement,3.2,{at(t + 4)}"),
        BEGINS,
    ),
    "an event on the grid by chance": (edf([*MARKED, (120, None, "Artifact"), (133, None, "Artifact")]), BEGINS),
    "dashes for units": (bouts("stage,end\n,-\n", lambda a, b, s: f"{s},{b}"), UNDATED),
    "onsets and offsets": (bouts("onset,offset,stage\n", lambda a, b, s: f"{a},{b},{s}"), UNDATED),
    "the stage before the dates": (bouts("stage,end,start\n", lambda a, b, s: f"{s},{at(b)},{at(a)}"), BEGINS),
    "a line that gives the unit of time": (
        bouts("Time unit: min\nonset,duration,stage\n", lambda a, b, s: f"{a / 60},{(b - a) / 60},{s}"),
        UNDATED,
    ),
    "rounded hours": (each("hours,stage\n", lambda i, t, s: f"{t / 3600:.4f},{s}"), UNDATED),
    "fitbit": (json.dumps([{"dateTime": f"{at(a)}", "level": s, "seconds": b - a} for a, b, s in BOUTS]), BEGINS),
    "seconds that are durations": (bouts("stage,seconds\n", lambda a, b, s: f"{s},{b - a}"), UNDATED),
    "json names": (json.dumps(NIGHT), UNDATED),
    "json objects": (json.dumps([[{"start": a, "end": b, "stage": s} for a, b, s in BOUTS], []], indent=1), UNDATED),
}


@pytest.mark.parametrize("name", VARIATIONS)
def test_every_way_to_write_a_night_gives_that_night(tmp_path, caplog, name):
    content, start = VARIATIONS[name]
    path = saved(tmp_path, content)
    assert read(path) == epochs(start)
    assert not caplog.text
    if not isinstance(content, bytes):
        assert "--hypnogram" in describe_file(path, ReadOptions(), [])


@pytest.mark.parametrize("name", VARIATIONS)
def test_damage_gets_a_message_that_names_the_file(tmp_path, name):
    """`python -m benchmarks.damage` tries many more, under a cap on memory."""
    fuzz_file(saved(tmp_path, VARIATIONS[name][0]), "hypnogram", range(6))


def test_sirenias_names_show_codes_that_a_laboratory_has_changed(tmp_path):
    rows = [(1, "Wake"), (3, "Non REM"), (2, "REM")]
    head = "Epoch #,Start Time,Score #, Score\n"
    text = each(head, lambda i, t, row: f"{i + 1},{at(10 * i):%m/%d/%Y %T},{row[0]},{row[1]}", rows)
    assert read(saved(tmp_path, text)) == epochs(BEGINS, ["W", "NREM", "REM"], 10)


def test_rodent_tools_fix_their_codes_and_epochs(tmp_path):
    spindle = each("", lambda i, t, s: f"{i},{s}", "w1nn2rr3")
    assert read(saved(tmp_path, "Mouse 1,\n" + spindle)) == epochs(UNDATED, ["W"] * 2 + ["NREM"] * 3 + ["REM"] * 3, 4)
    head = "Channels:\t1\nParameters:\t3\nNonRem\t1\nREM\t3\nWake\t2\n\n"
    head += "Date\tTime\tTime Stamp\tTime from Start\ta_Numeric\n"
    sirenia = each(head, lambda i, t, s: f"03/04/24\t09:00:{i}0\t{1709560800 + 10 * i}\t{10 * i}\t{s}", "2113")
    expected = epochs(datetime(2024, 3, 4, 14), ["W", "NREM", "NREM", "REM"], 10)
    assert read(saved(tmp_path, sirenia), zone=ZoneInfo("America/New_York")) == expected


def test_inspect_says_why_each_column_was_chosen(tmp_path):
    told = describe_file(saved(tmp_path, VARIATIONS["remlogic with events and dotted times"][0]), ReadOptions(), [])
    assert "Stages from column 'Event', as the format has it" in told
    assert "Onsets from column 'Time [hh:mm:ss]', by its heading" in told
    assert "with the date above the table" in told
    assert "10 passed over: 'MCAP-A1'" in told
