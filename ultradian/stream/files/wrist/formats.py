"""The formats of activity, each with how it is recognised."""

from pathlib import Path

from ultradian.stream.files.registry import Format, Probe, begins, not_read, says, table_format
from ultradian.stream.files.signal import FileSignal, ReadOptions
from ultradian.stream.files.text.shape import TableShape
from ultradian.stream.files.text.table import find_table
from ultradian.stream.files.wrist import acceleration, actigraphy, actilife, axivity, geneactiv, gt3x
from ultradian.stream.files.wrist.activity import is_activity_header, read_activity, read_bare_counts

_GENEACTIV_CSV = TableShape(sign=r"\ADevice Type,\s*GENEActiv", columns=["time", "x", "y", "z"])


def _is_gt3x(file: Probe) -> bool:
    is_named = file.suffix == ".gt3x" or any(name in file.head[:64] for name in (b"log.bin", b"activity.bin"))
    return file.head.startswith(b"PK\3\4") and is_named


def _may_be_bare_axes(file: Probe) -> object:
    return file.lines and file.options.wanted in (None, "accel")


def _is_given_as_activity(file: Probe) -> object:
    return file.lines and file.options.wanted == "accel"


def _is_daqtometer(file: Probe) -> bool:
    return "start:" in file.top.lower() and "store rate" in file.top.lower()


def _read_table(path: Path, options: ReadOptions) -> FileSignal | None:
    table = find_table(path, is_activity_header)
    return read_activity(table, options) if table else None


WRIST_FORMATS = (
    Format("ActiGraph AGD", "accel", begins(b"SQLite format 3"), actigraphy.read_agd),
    Format("ActiGraph GT3X", "accel", _is_gt3x, gt3x.read_gt3x),
    Format("Axivity", "accel", begins(b"MD\xfc\x03"), axivity.read_axivity),
    Format("GENEActiv", "accel", begins(b"Device Identity"), geneactiv.read_geneactiv),
    table_format("GENEActiv CSV", "accel", _GENEACTIV_CSV, acceleration.read_geneactiv_csv),
    Format("Empatica E4", "accel", lambda file: acceleration.is_empatica(file.lines), acceleration.read_empatica),
    not_read(
        "Avro, as from Empatica's EmbracePlus", "accel", begins(b"Obj\1"), "Convert it to a table of t, x, y and z"
    ),
    Format("Actical", "accel", says(r"^\W*Actical\b.*export"), actigraphy.read_actical),
    Format("MotionWatch", "accel", says("<motionfile"), actigraphy.read_motionwatch),
    Format("ActiGraph CSV", "accel", says("created by actigraph"), actilife.read_actilife),
    Format("ActTrust", "accel", says("condor instruments"), actigraphy.read_acttrust),
    Format("Actiware", "accel", says(r"actiware.*\(.*\d\.\d"), actigraphy.read_actiware),
    Format("Daqtometer", "accel", _is_daqtometer, actigraphy.read_daqtometer),
    Format("Actiwatch AWD", "accel", lambda file: actigraphy.is_awd(file.lines), actigraphy.read_awd),
    Format("table of activity", "accel", lambda file: file.lines, _read_table, fallback=True),
    Format("axes without headings", "accel", _may_be_bare_axes, acceleration.read_bare_axes, fallback=True),
    Format("counts without headings", "accel", _is_given_as_activity, read_bare_counts, fallback=True),
)
