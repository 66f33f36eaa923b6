"""LabChart's text export: lines such as `ChannelTitle=` above rows of a time and the channels."""

import re
from dataclasses import replace

from ultradian.stream.files.eeg.tables.signal_table import read_signals
from ultradian.stream.files.signal import FileSignal, ReadOptions
from ultradian.stream.files.text.shape import TableShape
from ultradian.stream.files.text.table import Table
from ultradian.stream.files.text.times import serial_day_start

_LEADING_COLUMNS = {1: ("Time",), 2: ("Date", "Time")}  # by how many stand before the channels
_NO_UNIT_NAME = "*"  # the channel was not converted, so it is in the unit of its range


def _stated(preamble: str, key: str) -> list[str]:
    """The cells after `key=`."""
    line = re.search(rf"^{key}=\t(.*)$", preamble, re.MULTILINE)
    return [cell.strip() for cell in line[1].split("\t")] if line else []


def _columns(preamble: str, row: list[str]) -> list[str]:
    titles = _stated(preamble, "ChannelTitle")
    units = {place: cell.rpartition(" ")[2] for place, cell in enumerate(_stated(preamble, "Range"))}
    units |= {place: cell for place, cell in enumerate(_stated(preamble, "UnitName")) if cell != _NO_UNIT_NAME}
    channels = [f"{title} ({units[place]})" if units.get(place) else title for place, title in enumerate(titles)]
    values = [cell for cell in row if cell.strip() and not cell.startswith("#")]
    return [*_LEADING_COLUMNS.get(len(values) - len(titles), ()), *channels]


LABCHART = TableShape(r"^ChannelTitle=\t", columns=_columns)


def read_labchart(table: Table, name: str, options: ReadOptions) -> FileSignal:
    """`ExcelDateTime` is when the block began, in days, which unlike the date beside it needs no date order."""
    content = read_signals(table, name, options)
    block_start = _stated(table.preamble, "ExcelDateTime")
    if not block_start or _stated(table.preamble, "TimeFormat") != ["StartOfBlock"]:
        return content
    start = serial_day_start(float(block_start[0].replace(",", ".")), options.zone)
    return replace(content, start=start)
