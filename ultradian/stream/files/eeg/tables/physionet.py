"""The CSV of PhysioNet's rdsamp and PhysioBank ATM: a row of names and a row of units, with texts in single quotes."""

import re
from dataclasses import replace
from pathlib import Path

from ultradian.errors import InputError
from ultradian.stream.files.eeg.tables.signal_table import read_signals
from ultradian.stream.files.signal import FileSignal, ReadOptions
from ultradian.stream.files.text.preamble.statements import cells_of
from ultradian.stream.files.text.rewritten import RewrittenTable
from ultradian.stream.files.text.table import Table, head_lines

SIGN = r"""\A[" ]*'(?:Elapsed time|Time and date|sample interval)'[" ]*[,;\t].*\n[" ]*'"""
_HEADER_LINES = 2
_RATE_DECIMALS = 3  # the interval is rounded, as 0.00277778 sec is for 360 Hz
_DATED = re.compile(r"\[(\S+) (\d\d)/(\d\d)/(\d{4})\]")  # the day comes first


def _usual_time(cell: str) -> str:
    """The time elapsed has its hours only from the first hour on. Times of day are in brackets."""
    text = cell.strip("' ")
    if text.startswith("["):
        return _DATED.sub(r"\4-\3-\2 \1", text).strip("[]")
    if ":" not in text:
        return text
    return str(sum(float(part) * 60**place for place, part in enumerate(reversed(text.split(":")))))


def read_physionet(path: Path, options: ReadOptions) -> FileSignal:
    head = [line.strip() for line in head_lines(path)[:_HEADER_LINES]]
    names, units = map(cells_of, head)
    separator = re.findall("[,;\t]", head[0])[0]  # a spreadsheet may have changed it
    if len(names) != len(units):
        raise InputError(f"{path}: its second row does not give a unit for each column. Export it again.")
    channels = [f"{name} ({unit})" for name, unit in zip(names[1:], units[1:], strict=True)]
    if names[0] == "sample interval":
        interval_s = float(units[0].split()[0])
        options = replace(options, rate_hz=options.rate_hz or round(1 / interval_s, _RATE_DECIMALS))
        table = Table(path, separator, _HEADER_LINES, ["Sample", *channels])
    else:
        table = RewrittenTable(
            Table(path, separator, _HEADER_LINES, [f"Time ({units[0]})", *channels]), [0], _usual_time
        )
    return read_signals(table, "PhysioNet CSV", options)
