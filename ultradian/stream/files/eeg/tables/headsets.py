"""The tables that headsets' own programs write. All give microvolts."""

import logging
import re

from ultradian.errors import InputError
from ultradian.stream.files.eeg.tables.signal_table import read_signals
from ultradian.stream.files.signal import FileSignal, ReadOptions
from ultradian.stream.files.text.numbers import is_number
from ultradian.stream.files.text.shape import TableShape
from ultradian.stream.files.text.table import Table

log = logging.getLogger(__name__)

_LEAST_UNIX_TIME = 3e8
_OPENBCI_BOARD_CHANNELS = (16, 8, 4)
_SLOWEST_MUSE_HZ = 200
# How many EEG channels follow the counter, by the number of columns
_BRAINFLOW_CHANNELS = {
    7: 4,  # Muse 2016
    8: 4,  # later Muses
    12: 4,  # BrainBit. Neurosity's have four more
    15: 4,  # Ganglion
    24: 8,  # Cyton
    25: 4,  # Ganglion over Wi-Fi
    32: 16,  # Cyton with Daisy
    35: 32,  # FreeEEG32
}


def _openbci_columns(preamble: str, row: list[str]) -> list[str]:
    """Before version 5: a counter, the channels, acceleration, and perhaps the time of day and Unix time in ms."""
    times: list[str] = []
    for cell in reversed(row[1:]):
        if ":" not in cell and not (is_number(cell) and float(cell) > _LEAST_UNIX_TIME):
            break
        times.insert(0, "Time" if ":" in cell else "Timestamp")
    values = len(row) - 1 - len(times)
    stated = re.search(r"Number of channels = (\d{1,3})", preamble)
    count = int(stated[1]) if stated else next((n for n in _OPENBCI_BOARD_CHANNELS if n <= values), values)
    channels = [f"EXG Channel {i}" if i < count else f"Aux {i - count}" for i in range(values)]
    return ["Sample Index", *channels, *times]


def _testbench_columns(preamble: str, _row: list[str]) -> list[str]:
    labels = re.search(r"labels:([^,]*)", preamble)
    return labels[1].split() if labels else []


OPENBCI = TableShape(r"^\W*OpenBCI Raw E[EX]G Data", headings={"exgchannel0"}, columns=_openbci_columns)
MIND_MONITOR = TableShape(r"\b(RAW|Delta)_TP9\b", headings={"timestamp"})
MUSE_LSL = TableShape(r"\btimestamps\W+TP9\b", headings={"timestamps"})
EMOTIV = TableShape(r"\bEEG\.Counter\b", headings={"eegcounter"})
# Its stamps are split over two columns, and are often empty.
EMOTIV_TESTBENCH = TableShape(r"labels:\s*COUNTER ", columns=_testbench_columns, renamed={"timestamp": "Clock"})
# No headings: a counter that wraps, the channels, and near the end Unix time with microseconds.
BRAINFLOW = TableShape(r"\A\d{1,5}\.0{6}([\t,]-?\d+\.\d{6})+?[\t,]\d{10}\.\d{6}([\t,]-?\d+\.\d{6})?$", columns=[])


def read_microvolts(table: Table, name: str, options: ReadOptions) -> FileSignal:
    return read_signals(table, name, options, unit="uV")


def read_brainflow(table: Table, name: str, options: ReadOptions) -> FileSignal:
    width = len(table.headings)
    count = _BRAINFLOW_CHANNELS.get(width)
    if count is None and not options.eeg_channels:
        log.warning("%s: the board is not known, so check that the channel is EEG. Columns count from 1.", table.path)
    types = ["counter", *["eeg"] * count, *["aux"] * (width - 1 - count)] if count else ["counter", *[""] * (width - 1)]
    return read_signals(table, name, options, unit="uV", types=types)


def read_mind_monitor(table: Table, name: str, options: ReadOptions) -> FileSignal:
    """By default it writes one row a second, which is no EEG."""
    remedy = "In Mind Monitor, set the recording interval to Constant"
    if table.find("rawtp9") is None:
        raise InputError(f"{table.path}: it has band powers, but no raw EEG. {remedy}.")
    stamps = [cells[table.find("timestamp") or 0] for _, cells in table.sample]
    seconds = {re.sub(r"[.,]\d*\s*$", "", stamp) for stamp in stamps}
    if ":" in stamps[0] and len(seconds) > 2 + 2 * len(stamps) / _SLOWEST_MUSE_HZ:
        raise InputError(f"{table.path}: it has too few rows a second to hold the raw EEG. {remedy}.")
    return read_microvolts(table, name, options)
