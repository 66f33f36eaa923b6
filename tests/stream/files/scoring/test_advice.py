"""Hypnograms that are refused with advice that works, or read with a warning."""

import json
import re
from datetime import timedelta

import pytest

from tests.stream.files.scoring.nights import (
    BEGINS,
    CODES,
    DOMINO,
    EMBLA,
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
    read,
    saved,
    wonambi,
)
from ultradian import InputError


def renamed(notes, old, new):
    return [(t, d, new if text.endswith(old) else text) for t, d, text in notes]


# Each is refused, and gives NIGHT once the codes in the message are filled in as here.
ASKED = {
    "a stage with an event's word": (edf(renamed(STAGED, " W", "Wake eyes open")), {"wakeeyesopen": "W"}),
    "Dutch for light sleep": (edf(renamed(STAGED, "N1", "Lichte slaap")), {"lichteslaap": "N1"}),
    "headings of several words": (
        each("Epoch\tUser-Defined Stage\tCAST-Defined Stage\n", lambda i, t, s: f"{i + 1}\t{CODES[s]}\t7"),
        None,
    ),
    "like a stage": (edf(renamed(STAGED, "REM", "Sleep stage 5")), {"stage5": "REM"}),
    "fills a hole": (edf(renamed(STAGED, "N1", "Somnolence")), {"somnolence": "N1"}),
    "marked on the grid": (edf(renamed(MARKED, "N2", "Fuseaux")), {"fuseaux": "N2"}),
    "a number among marks": (edf(renamed(MARKED, "N1", "1")), {"1": "N1"}),
    "numbers alone": (edf([(t, d, str(CODES[text.split()[-1]])) for t, d, text in STAGED]), None),
    "an event where an epoch could be": (edf([*STAGED, (300, 30, "Toilet")], 330), {"toilet": "event"}),
    "a slip in a table": (each("time,stage\n", lambda i, t, s: f"{t},{s.replace('N1', 'NI')}"), {"ni": "N1"}),
    "a heading above a list": (each("x\n", lambda i, t, s: s), {"x": "event"}),
    "an arousal as an epoch": (
        each("time,stage\n", lambda i, t, s: f"{t},{s.replace('N1', 'Arousal')}"),
        {"arousal": "N1"},
    ),
    "pandas' numbered codes": (each(",0\n", lambda i, t, s: f"{i},{CODES[s]}"), None),
    "json codes": (json.dumps([CODES[stage] for stage in NIGHT], indent=2), None),
    "numpy's text": (each("", lambda i, t, s: f"{CODES[s]:.18e}"), None),
    "codes under another heading": (each("onset,staging,flag\n", lambda i, t, s: f"{t},{CODES[s]},{i % 2}"), None),
    "codes with no headings": (each("", lambda i, t, s: f"{t}\t{CODES[s]}"), None),
}


@pytest.mark.parametrize("name", ASKED)
def test_following_the_advice_gives_the_right_night(tmp_path, name):
    content, meanings = ASKED[name]
    meanings = meanings or {str(code): stage for stage, code in CODES.items()}
    path = saved(tmp_path, content)
    with pytest.raises(InputError) as refusal:
        read(path)
    blanks = re.search(r'--stage-codes "(.*?)"', str(refusal.value))[1]
    codes = re.sub(r"([^,]+)=STAGE", lambda pair: f"{pair[1]}={meanings[pair[1]]}", blanks)
    assert read(path, codes=codes) == epochs(BEGINS if isinstance(content, bytes) else UNDATED)


@pytest.mark.parametrize(
    ("content", "column"),
    [
        (each("onset,Ann,Bo\n", lambda i, t, s: f"{t},W,{s}"), "bo"),
        (each("", lambda i, t, s: f"{i % 2}\t{CODES[s]}"), "2"),
        (wonambi(("Ann", ["W"]), ("Bo", NIGHT)), "Bo"),
    ],
    ids=["two scorers", "codes beside flags", "two raters"],
)
def test_one_of_several_columns_is_not_guessed(tmp_path, content, column):
    path = saved(tmp_path, content)
    with pytest.raises(InputError, match="--stage-column"):
        read(path)
    assert [row[2] for row in read(path, codes="0=W,1=N1,2=N2,3=N3,5=REM", stage_column=column)] == NIGHT


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (each("onset,stage\n", lambda i, t, s: f"{1000 * t},{s}", NIGHT * 2), r"onset \(ms\)"),
        (bouts("", lambda a, b, s: f"{s}\t{b}"), "onsets, ends or durations"),
        ("epoch,stage\nNaN,W\n2,N1\n3,N2\n", "line 2.*number of an epoch"),
        ("stage,end\nW,\nN1,120\nN2,240\n", "line 2: column 'end' is empty"),
        ("stage,duration\nW,90\nN1,n/a\nN2,240\n", "line 3: column 'duration' is empty"),
        ("Notes\nfrom the start\nof the night, which was long\n", "not recognised"),
        (bouts("onset (samples),stage\n", lambda a, b, s: f"{100 * a},{s}"), "counts samples"),
        (bouts("latency\tduration\ttype\n", lambda a, b, s: f"{100 * a + 1}\t{100 * (b - a)}\t{s}"), "counts samples"),
        (bouts("start_sample,end_sample,stage\n", lambda a, b, s: f"{100 * a},{100 * b},{s}"), "counts samples"),
        (each("subject,stage\n", lambda i, t, s: f"{'ab'[i // 5]},{s}"), "several subjects"),
        ("<Annotations><Instances/></Annotations>", "'Annotations'.*Export the stages"),
        ("[[0, 1], [2, 2]]", "one flat list"),
        ('["W", "N1", "N', "not a whole JSON list"),
        ('{"stages": [0, 1]}', "JSON object"),
        ('<?xml version="1.0"?>\n<PatientStudy/>', "RML.*EDF"),
        ("time_base 1.0\nepoch_nb 2\nepoch_list\n0\n0\n0\n0\n", "Elan"),
        (DOMINO.replace("Discret", "Impuls") + "00:22:48,246-00:23:00,246; 12;Hypopnea\n", "sleep profile"),
    ],
)
def test_what_cannot_be_read_rightly_is_named(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(saved(tmp_path, content))


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (edf([*MARKED, (120, None, "Cough")]), "passed over: 'Cough'"),
        (each("onset,stage\n", lambda i, t, s: f"{t / 60},{s}"), r"onset \(min\)"),
        (each("onset,duration,stage\n", lambda i, t, s: f"{256 * t},30,{s}"), "most of its time unscored"),
        (each("onset,stage,other\n", lambda i, t, s: f"{t},{s},N2"), "'other' has others"),
        (each("epoch,stage\n", lambda i, t, s: f"{i % 4},{s}"), "taken in turn"),
        (bouts("stage,count\n", lambda a, b, s: f"{s},{(b - a) // 30}"), "If the rows are bouts"),
        (each("time,stage\n", lambda i, t, s: f"{timedelta(seconds=t + 30)},{s}"), "time elapsed"),
        (bouts("onset,duration,stage\n", lambda a, b, s: f"{a}000,{b - a}000,{s}"), "shortest stage lasts 500 min"),
        (each("", lambda i, t, s: "\n".join([s] * 30)), "multiples of 30 lines.*--epoch 1"),
        (each("Epochenlänge: 20 Sek\nEpoch,Stage\n", lambda i, t, s: f"{i + 1},{s}"), "Epochenlänge.*--epoch"),
        (each("# scored from 14 March 2024\n# in bed at 23:58\n", lambda i, t, s: s), "in bed at 23:58.*--start"),
        ("stage,minutes\nW,12\nN2,40\nREM,9\n", "If the rows are bouts"),
        (
            each(f"{REMLOGIC}Time [hh:mm:ss]\tEvent\n", lambda i, t, s: f"{at(t + 600):%T}\t{EMBLA[s]}"),
            "begin at 2024-03-14 00:08:00.*a day too early",
        ),
    ],
    ids=range(13),
)
def test_what_is_doubtful_is_said(tmp_path, caplog, content, said):
    read(saved(tmp_path, content))
    assert re.search(said, caplog.text)
