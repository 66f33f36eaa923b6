"""One short night, and ways to write it."""

import re
from datetime import UTC, datetime, timedelta

import edfio

from tests.support.updates import noise
from ultradian.stream.files.recording import open_recording
from ultradian.stream.files.signal import ReadOptions
from ultradian.stream.stage_names import parse_codes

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
