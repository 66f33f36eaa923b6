"""Hypnograms as scoring tools write them: each is read rightly, or refused with advice that works."""

import json
import re
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import edfio
import pytest

from tests.stream.files.test_damage import fuzz_file
from tests.support.updates import noise
from ultradian import InputError
from ultradian.stream.files.describe import describe_file
from ultradian.stream.files.recording import open_recording
from ultradian.stream.files.signal import ReadOptions
from ultradian.stream.stage_names import find_stage, looks_like_stage, parse_codes, parse_stage

NIGHT = ["W", "W", "N1", "N2", "N2", "N3", "N3", "N2", "REM", "REM"]
BEGINS = datetime(2024, 3, 14, 23, 58)  # so that the night crosses midnight
UNDATED = datetime(2000, 1, 1)
BY_CLOCK = datetime(2000, 1, 1, 23, 58)
EMBLA = {"W": "SLEEP-S0", "N1": "SLEEP-S1", "N2": "SLEEP-S2", "N3": "SLEEP-S4", "REM": "SLEEP-REM"}
CODES = {"W": 0, "N1": 1, "N2": 2, "N3": 3, "REM": 5}
BOUTS = [(0, 60, "W"), (60, 90, "N1"), (90, 150, "N2"), (150, 210, "N3"), (210, 240, "N2"), (240, 300, "REM")]


def at(seconds):
    return BEGINS + timedelta(seconds=seconds)


def each(head, row, night=NIGHT):
    """A line for each epoch, which `row` makes of its number, onset and stage."""
    return head + "".join(row(i, 30 * i, stage) + "\n" for i, stage in enumerate(night))


def bouts(head, row):
    return head + "".join(row(*bout) + "\n" for bout in BOUTS)


def edf(notes=(), seconds=300, start=BEGINS):
    signals = [edfio.EdfSignal(noise(seconds, 100)[:, 0], 100, label="C3", physical_dimension="uV")]
    return edfio.Edf(
        signals,
        recording=edfio.Recording(startdate=start.date()),
        starttime=start.time(),
        annotations=[edfio.EdfAnnotation(*note) for note in notes],
    ).to_bytes()


def saved(tmp_path, content, name="night.txt"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


def read(path, eeg=None, activity=None, codes=None, **options):
    chosen = ReadOptions(stage_codes=parse_codes(codes) if codes else {}, **options)
    packets = open_recording(eeg, path, activity, chosen).packets(30)
    return [(p.t, p.duration_s, p.stage) for p in packets if p.signal == "stage"]


def epochs(start, stages=NIGHT, epoch_s=30):
    first = start.replace(tzinfo=UTC).timestamp()
    return [(first + epoch_s * i, epoch_s, stage) for i, stage in enumerate(stages) if stage]


def wonambi(*raters):
    def rater(name, night):
        epoch = "<epoch><epoch_start>{}</epoch_start><epoch_end>{}</epoch_end><stage>{}</stage></epoch>"
        stages = each("", lambda i, t, s: epoch.format(t, t + 30, re.sub(r"N(\d)", r"NREM\1", s)), night)
        return f'<rater name="{name}"><events/><stages>{stages}</stages></rater>'

    dataset = f"<dataset><filename>a.edf</filename><start_time>{BEGINS.isoformat()}</start_time></dataset>"
    return f'<?xml version="1.0" ?><annotations version="5">{dataset}{"".join(rater(*r) for r in raters)}</annotations>'


def nsrr():
    start = "<ScoredEvent><EventType/><Start>0</Start><ClockTime>00.00.00 23.58.00</ClockTime></ScoredEvent>"
    event = "<ScoredEvent><EventType>Stages|Stages</EventType><EventConcept>x|{}</EventConcept><Start>{}</Start>"
    event += "<Duration>{}</Duration></ScoredEvent>"
    events = "".join(event.format(CODES[s], a, b - a) for a, b, s in BOUTS)
    return f"<PSGAnnotation><ScoredEvents>{start}{events}</ScoredEvents></PSGAnnotation>"


STAGED = [(30 * i, 30, f"Sleep stage {stage}") for i, stage in enumerate(NIGHT)]
MARKED = [(onset, None, f"Stage - {stage}") for onset, _, stage in BOUTS]
REMLOGIC = "RemLogic Event Export\nPatient:\tX\nRecording Date:\t14/03/2024\n\nEvents Included:\nSLEEP-S0\n\n"
DOMINO = "Signal ID: SchlafProfil\\profil\nStart Time: 14.03.2024 23:58:00\nSignal Type: Discret\nRate: 30 s\n\n"
LUNA = "class\tinstance\tchannel\tstart\tstop\tmeta\n"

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


@pytest.mark.parametrize(
    ("stage", "names"),
    [
        ("W", "SLEEP-S0,sleep_wake,Stage - W,Wach,Éveil,Vigilia,Wake|0,Wake X,WK"),
        ("N2", "Stage 2 sleep|2,Stadium 2,Stade 2,Fase II,NREM2,NonREM2,Stage: N2"),
        ("N3", "SLEEP-S4,Sleep stage 3/4,Deep sleep,Tiefschlaf,AsleepDeep"),
        ("REM", "Sleep stage R,Sommeil paradoxal,S. Paradoxal,SP,REM sleep|5,REM-Schlaf"),
        ("unscored", "Stage - No Stage,SLEEP-UNSCORED,SLEEP-MT,Sleep stage ?,Artefakt"),
    ],
)
def test_one_vocabulary_serves_files_and_streams(stage, names):
    assert {parse_stage(name) for name in names.split(",")} == {stage}


def test_what_is_no_stage_or_could_be_several_is_not_guessed():
    for name in ("2", "Sleep spindle", "Sleep onset", "Lights off", "no", "SLEEP-SPINDLE"):
        assert (find_stage(name), looks_like_stage(name)) == (None, False), name
    for name in ("Stage 5", "SLEEP-S6", "Light sleep", "Sleep", "Sleep stage transitional"):
        assert (find_stage(name), looks_like_stage(name)) == (None, True), name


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
        ("stage,minutes\nW,12\nN2,40\nREM,9\n", "If the rows are bouts"),
        (
            each(f"{REMLOGIC}Time [hh:mm:ss]\tEvent\n", lambda i, t, s: f"{at(t + 600):%T}\t{EMBLA[s]}"),
            "begin at 2024-03-14 00:08:00.*a day too early",
        ),
    ],
    ids=range(11),
)
def test_what_is_doubtful_is_said(tmp_path, caplog, content, said):
    read(saved(tmp_path, content))
    assert re.search(said, caplog.text)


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


@pytest.mark.parametrize("heading", ["Secs", "RelativeTime"])
def test_times_beside_epoch_numbers_give_the_epochs_length(tmp_path, heading):
    text = each(f"Epoch,{heading},Stage\n", lambda i, t, s: f"{i + 1},{20 * i},{s}")
    assert read(saved(tmp_path, text)) == epochs(UNDATED, epoch_s=20)


@pytest.mark.parametrize(("form", "start"), [("%d/%m/%Y %H:%M", BEGINS), ("%H:%M", BY_CLOCK)])
def test_seconds_that_a_spreadsheet_dropped_are_put_back(tmp_path, caplog, form, start):
    text = each("Time,Stage\n", lambda i, t, s: f"{at(t + 30):{form}},{s}")
    assert read(saved(tmp_path, text)) == epochs(start + timedelta(seconds=30))
    assert "lack seconds" in caplog.text


def test_a_heading_that_says_utc_overrules_the_zone(tmp_path):
    text = each("Time (UTC),Stage\n", lambda i, t, s: f"{at(t)},{s}")
    assert read(saved(tmp_path, text), zone=ZoneInfo("Asia/Tokyo")) == epochs(BEGINS)


def test_the_time_elapsed_may_pass_24_hours(tmp_path):
    text = "time,stage\n00:00:00,W\n12:00:00,N2\n25:00:00,REM\n"
    assert read(saved(tmp_path, text)) == epochs(UNDATED, ["W"] * 1440 + ["N2"] * 1560 + ["REM"])


def test_remlogic_may_begin_at_midnight(tmp_path):
    text = each(REMLOGIC + "Time\tEvent\tDuration[s]\n", lambda i, t, s: f"{at(t + 120):%T}\t{EMBLA[s]}\t30")
    assert read(saved(tmp_path, text)) == epochs(datetime(2024, 3, 14))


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


def dated(shift):
    return each("time,stage\n", lambda i, t, s: f"{at(t) + shift},{s}")


@pytest.mark.parametrize(
    ("eeg_start", "hypnogram", "said"),
    [
        (BEGINS, dated(timedelta()), None),
        (BEGINS.replace(1985, 1, 1), dated(timedelta()), "aligned by time of day"),
        (BEGINS, dated(timedelta(days=-400)), "aligned by time of day"),
        (BEGINS, VARIATIONS["german"][0], None),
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
    assert read(saved(tmp_path, VARIATIONS["german"][0]), activity=wrist) == epochs(BEGINS)
