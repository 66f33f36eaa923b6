"""The formats of hypnograms, each with how it is recognised."""

from pathlib import Path

from ultradian.stream.files.edf_file import EdfFile, is_edf
from ultradian.stream.files.registry import Format, says
from ultradian.stream.files.scoring import scoring_tools
from ultradian.stream.files.scoring.hypnogram import STAGE_NAMES, from_annotations
from ultradian.stream.files.signal import FileSignal, ReadOptions
from ultradian.stream.files.text.table import find_table


def _read_annotations(path: Path, options: ReadOptions) -> FileSignal | None:
    """A file with signals is taken for EEG, unless it was given as a hypnogram."""
    edf = EdfFile(path)
    return from_annotations(edf, options) if options.wanted == "stage" or not edf.signals else None


def _read_table(path: Path, options: ReadOptions) -> FileSignal | None:
    table = find_table(path, lambda names: not names.isdisjoint((*STAGE_NAMES, "brainstate")))
    return scoring_tools.read_table(table, options) if table else None


SCORING_FORMATS = (
    Format("EDF+ annotations", "stage", lambda file: is_edf(file.head), _read_annotations),
    Format("NSRR XML", "stage", says(r"\A\s*<(?![\s\S]*<motionfile)"), scoring_tools.read_nsrr),
    Format("hypnogram table", "stage", lambda file: file.lines, _read_table, fallback=True),
    Format(
        "one stage a line",
        "stage",
        lambda file: scoring_tools.is_stage_list(file.lines),
        scoring_tools.read_stage_list,
        fallback=True,
    ),
)
