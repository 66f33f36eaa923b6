"""AcqKnowledge's text, from Biopac: two lines for each channel, with its name and its unit, above the rows."""

import re
from pathlib import Path

from ultradian.errors import InputError
from ultradian.stream.files.eeg.tables.signal_table import read_signals
from ultradian.stream.files.signal import FileSignal, ReadOptions
from ultradian.stream.files.text.table import Table, head_lines

SIGN = r"^[\d.]+ msec/sample\W*\n\d+ channels?\W*$"
_LINES_A_CHANNEL = 2
_COUNT_OR_EMPTY = re.compile(r"\s*(?:\d+(?: samples)?)?\s*")


def read_acqknowledge(path: Path, options: ReadOptions) -> FileSignal | None:
    """Under the headings `CH1` and so on, a row gives the number of samples of each. Times are optional."""
    head = head_lines(path)
    first = next(number for number, line in enumerate(head, 1) if re.match(r"\d+ channel", line, re.IGNORECASE))
    end = first + _LINES_A_CHANNEL * int(head[first - 1].split()[0])
    described = [line.strip(" ,\t\n") for line in head[first:end]]
    separator = "," if "," in head[end] else "\t"
    cells = [cell.strip() for cell in head[end].split(separator)]
    if not any(re.fullmatch(r"CH\d+", cell) for cell in cells):
        return None
    times = [] if cells[0].startswith("CH") else [f"Time ({cells[0]})"]
    names = described[::_LINES_A_CHANNEL]
    units = described[1::_LINES_A_CHANNEL]
    headings = [*times, *(f"{name} ({unit})" for name, unit in zip(names, units, strict=True))]
    counts = head[end + 1].split(separator)
    has_counts = not counts[0].strip() if times else all(map(_COUNT_OR_EMPTY.fullmatch, counts))
    if has_counts and len({cell.strip() for cell in counts} - {""}) > 1:
        raise InputError(f"{path}: its channels differ in length or rate. In AcqKnowledge, save it as EDF.")
    return read_signals(Table(path, separator, end + 1 + has_counts, headings), "AcqKnowledge", options)
