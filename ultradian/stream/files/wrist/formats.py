"""The formats of activity, each with how it is recognised."""

from pathlib import Path

from ultradian.stream.files.registry import Format, Probe, begins, says
from ultradian.stream.files.signal import FileSignal, ReadOptions
from ultradian.stream.files.text.table import find_table
from ultradian.stream.files.wrist import actigraphy
from ultradian.stream.files.wrist.activity import is_activity_header, read_activity


def _is_daqtometer(file: Probe) -> bool:
    return "start:" in file.top.lower() and "store rate" in file.top.lower()


def _read_table(path: Path, options: ReadOptions) -> FileSignal | None:
    table = find_table(path, is_activity_header)
    return read_activity(table, options) if table else None


WRIST_FORMATS = (
    Format("ActiGraph AGD", "accel", begins(b"SQLite format 3"), actigraphy.read_agd),
    Format("MotionWatch", "accel", says("<motionfile"), actigraphy.read_motionwatch),
    Format("ActiGraph CSV", "accel", says("created by actigraph"), actigraphy.read_actigraph_csv),
    Format("ActTrust", "accel", says("condor instruments"), actigraphy.read_acttrust),
    Format("Actiware", "accel", says(r"actiware.*\(.*\d\.\d"), actigraphy.read_actiware),
    Format("Daqtometer", "accel", _is_daqtometer, actigraphy.read_daqtometer),
    Format("Actiwatch AWD", "accel", lambda file: actigraphy.is_awd(file.lines), actigraphy.read_awd),
    Format("table of activity", "accel", lambda file: file.lines, _read_table, fallback=True),
)
