"""Telling a file's format by its content, and handing it to that format's reader."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from ultradian.errors import InputError
from ultradian.stream.files.eeg.formats import EEG_FORMATS
from ultradian.stream.files.registry import Format, Probe, begins, not_read
from ultradian.stream.files.scoring.formats import SCORING_FORMATS
from ultradian.stream.files.signal import FileSignal, ReadOptions
from ultradian.stream.files.text.table import not_recognised
from ultradian.stream.files.text.workbook import is_workbook, warn_of_other_sheets
from ultradian.stream.files.wrist.formats import WRIST_FORMATS
from ultradian.stream.labels import Rank, judge_channels
from ultradian.stream.packets import Data

FLAGS = {"eeg": "--eeg", "stage": "--hypnogram", "accel": "--activity", "counts": "--activity"}
_WORDS = {"eeg": "EEG", "stage": "stages", "accel": "activity", "counts": "activity"}
_EXPECTED = {
    "eeg": ("EEG", "EDF, BDF, XDF, a format that MNE reads, or a table with a column for each channel"),
    "stage": ("a hypnogram", "a table of onset, duration and stage, or a scoring tool's file"),
    "accel": ("activity", "an actigraph's file, or a table with the columns time and counts, or t, x, y and z"),
    None: ("a recording", "EEG, a hypnogram or activity"),
}


def _is_archive(file: Probe) -> bool:
    return file.head.startswith((b"PK\3\4", b"7z\xbc\xaf", b"Rar!", b"BZh", b"\xfd7zXZ")) and not file.lines


# These may hold any signal, and are named only if no format above has claimed them.
_CONTAINERS = (
    not_read("an .xls workbook or another Office file", "", begins(b"\xd0\xcf\x11\xe0"), "Save it as .xlsx or as CSV"),
    not_read("an archive, or an .ods workbook", "", _is_archive, "Unpack an archive, and save a workbook as CSV"),
    not_read("a MATLAB file", "", begins(b"MATLAB "), "Write EEG as EDF, and any signal as CSV with writetable"),
    not_read("HDF5, such as NWB or Dreem's", "", begins(b"\x89HDF"), "Export EEG as EDF, and other signals as CSV"),
    not_read("a NumPy array", "", begins(b"\x93NUMPY"), "Save it as CSV, or feed it to ultradian.Pipeline"),
    not_read("Parquet", "", begins(b"PAR1"), "Save it as CSV, or give its pandas table to ultradian.run"),
    not_read("a PDF document", "", begins(b"%PDF"), "Export the data themselves, as EDF or CSV"),
)
FORMATS = (*WRIST_FORMATS, *SCORING_FORMATS, *EEG_FORMATS)


@contextmanager
def _naming_damage(path: Path) -> Iterator[None]:
    """A field that is not what its format promises raises one of these, in our readers or in a library's."""
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: it, or a file that it names, cannot be read: {error.strerror}.") from None
    except (ValueError, LookupError, TypeError, ArithmeticError, StopIteration, RuntimeError, struct.error) as error:
        raise InputError(
            f"{path}: the file is damaged ({str(error)[:160] or 'a part is missing'}). Export it again."
        ) from None


def _fitting(file: Probe, fallback: bool) -> Iterator[Format]:
    """Those of the wanted signal come first."""
    formats = sorted(FORMATS, key=lambda entry: entry.signal != file.options.wanted)
    formats += () if fallback else _CONTAINERS
    return (entry for entry in formats if entry.fallback == fallback and entry.recognises(file))


def _is_labelled_as_eeg(content: FileSignal) -> bool:
    """Any numbers can be read as EEG, so only a label shows that a table was given under the wrong flag."""
    return content.layout is not None and judge_channels(content.layout.channels)[0].rank <= Rank.PLACED


def _read(file: Probe) -> FileSignal:
    """As what is wanted, or else as whatever it can be. One table may serve for several signals."""
    wanted = file.options.wanted
    for entry in _fitting(file, fallback=False):
        if content := entry.read(file.path, file.options):
            return content
    if not file.lines:
        what = "folder" if file.path.is_dir() else "binary file"
        raise InputError(f"{file.path}: this {what} is in no known format. Expected {_EXPECTED[wanted][1]}.")
    problem = None
    for entry in _fitting(file, fallback=True):
        try:
            content = entry.read(file.path, file.options)
            if content and (wanted in (None, "eeg") or content.signal != "eeg" or _is_labelled_as_eeg(content)):
                return content
        except InputError as error:
            # Headings show a hypnogram or activity, and then its fault is what matters. Any numbers may be EEG.
            if wanted in (None, entry.signal) and entry.signal != "eeg":
                raise
            problem = error if wanted in (None, entry.signal) else problem
    raise problem or not_recognised(file.path, *_EXPECTED[wanted])


def read_file(path: Path, flag: str | None, options: ReadOptions) -> FileSignal:
    """`flag` says what the file was given as. Without one it is read as whatever it is."""
    wanted = next((signal for signal, own in FLAGS.items() if own == flag), None)
    with _naming_damage(path):
        file = Probe(path, replace(options, wanted=wanted))
        if is_workbook(path, file.head):
            warn_of_other_sheets(path)
        content = _read(file)
    if flag not in (None, FLAGS[content.signal]):
        raise InputError(
            f"{path}: this holds {_WORDS[content.signal]} ({content.format}), not {_WORDS[wanted or 'eeg']}. "
            f"Give it as {FLAGS[content.signal]}."
        )

    def packets() -> Iterator[Data]:
        with _naming_damage(path):
            yield from content.packets()

    return replace(content, packets=packets)
