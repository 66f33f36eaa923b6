"""Telling a file's format by its content, and handing it to that format's reader."""

import re
import struct
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from ultradian.errors import InputError
from ultradian.stream.files.edf_file import EdfFile, is_edf
from ultradian.stream.files.eeg.edf import read_edf
from ultradian.stream.files.eeg.mne_raw import read_brainvision, read_fif
from ultradian.stream.files.eeg.signal_table import read_signal_table
from ultradian.stream.files.eeg.xdf import read_xdf
from ultradian.stream.files.scoring import scoring_tools
from ultradian.stream.files.scoring.hypnogram import STAGE_NAMES, from_annotations
from ultradian.stream.files.signal import FileSignal, ReadOptions
from ultradian.stream.files.text.lines import find_encoding, first_bytes
from ultradian.stream.files.text.table import find_table, head_lines, not_recognised
from ultradian.stream.files.wrist import actigraphy
from ultradian.stream.files.wrist.activity import is_activity_header, read_activity
from ultradian.stream.packets import Data

Reader = Callable[[Path, ReadOptions], FileSignal]
FLAGS = {"eeg": "--eeg", "stage": "--hypnogram", "accel": "--activity", "counts": "--activity"}
_WORDS = {"eeg": "EEG", "stage": "stages", "accel": "activity", "counts": "activity"}
_EXPECTED = {
    "eeg": ("EEG", "EDF, BDF, XDF, BrainVision, FIF, or a table with a column for each channel"),
    "stage": ("a hypnogram", "a table of onset, duration and stage, or a scoring tool's file"),
    "accel": ("activity", "an actigraph's file, or a table with the columns time and counts, or t, x, y and z"),
    None: ("a recording", "EEG, a hypnogram or activity"),
}
_BRAINVISION = re.compile(rb"(\xef\xbb\xbf)?Brain ?Vision")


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


def _actigraph(path: Path, head: bytes) -> Reader | None:
    if head.startswith(b"SQLite format 3"):
        return actigraphy.read_agd
    if not find_encoding(head):
        return None
    lines = head_lines(path)
    top = unicodedata.normalize("NFKC", "".join(lines[:8])[:2000]).lower()
    signs: tuple[tuple[bool, Reader], ...] = (
        ("<motionfile" in top, actigraphy.read_motionwatch),
        ("created by actigraph" in top, actigraphy.read_actigraph_csv),
        ("condor instruments" in top, actigraphy.read_acttrust),
        (bool(re.search(r"actiware.*\(.*\d\.\d", top)), actigraphy.read_actiware),
        (
            "start:" in top and "store rate" in "".join(lines[:30]).lower(),
            actigraphy.read_daqtometer,
        ),
        (actigraphy.is_awd(lines), actigraphy.read_awd),
    )
    return next((reader for fits, reader in signs if fits), None)


def _own_format(path: Path, wanted: str | None, options: ReadOptions) -> FileSignal | None:
    """The formats that their first bytes give away. Some hold several signals."""
    head = first_bytes(path)
    if head.startswith(b"XDF:"):
        return read_xdf(path, wanted, options)
    if head.startswith(b"\0\0\0d\0\0\0\x1f"):
        return read_fif(path, options)
    if _BRAINVISION.match(head) or (path.suffix in (".eeg", ".dat") and path.with_suffix(".vhdr").exists()):
        return read_brainvision(path, options)
    if is_edf(head):
        edf = EdfFile(path)
        return read_edf(edf, options) if edf.signals and wanted != "stage" else from_annotations(edf, options)
    if reader := _actigraph(path, head):
        return reader(path, options)
    return scoring_tools.read_nsrr(path, options) if "".join(head_lines(path)[:5]).lstrip().startswith("<") else None


def _activity(path: Path, options: ReadOptions) -> FileSignal | None:
    table = find_table(path, is_activity_header)
    return read_activity(table, options) if table else None


def _hypnogram(path: Path, options: ReadOptions) -> FileSignal | None:
    if table := find_table(path, lambda names: not names.isdisjoint((*STAGE_NAMES, "brainstate"))):
        return scoring_tools.read_table(table, options)
    return scoring_tools.read_stage_list(path, options) if scoring_tools.is_stage_list(head_lines(path)) else None


def _table(path: Path, wanted: str | None, options: ReadOptions) -> FileSignal:
    """As what is wanted, or else as whatever it can be. One table may serve for several signals."""
    readers = {"accel": _activity, "stage": _hypnogram, "eeg": read_signal_table}
    problem = None
    for signal in sorted(readers, key=lambda signal: signal != wanted):
        try:
            if content := readers[signal](path, options):
                return content
        except InputError as error:
            # Headings show a hypnogram or activity, and then its fault is what matters. Any numbers may be EEG.
            if wanted in (None, signal) and signal != "eeg":
                raise
            problem = error if wanted in (None, signal) else problem
    raise problem or not_recognised(path, *_EXPECTED[wanted])


def read_file(path: Path, flag: str | None, options: ReadOptions) -> FileSignal:
    """`flag` says what the file was given as. Without one it is read as whatever it is."""
    wanted = next((signal for signal, own in FLAGS.items() if own == flag), None)
    with _naming_damage(path):
        content = _own_format(path, wanted, options) or _table(path, wanted, options)
    if flag not in (None, FLAGS[content.signal]):
        raise InputError(
            f"{path}: this holds {_WORDS[content.signal]} ({content.format}), not {_WORDS[wanted or 'eeg']}. "
            f"Give it as {FLAGS[content.signal]}."
        )

    def packets() -> Iterator[Data]:
        with _naming_damage(path):
            yield from content.packets()

    return replace(content, packets=packets)
