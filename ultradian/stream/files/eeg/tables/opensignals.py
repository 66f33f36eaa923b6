"""The text of OpenSignals, for BITalino and biosignalsplux: a line of JSON about each device, above bare rows."""

import json
import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Any

from ultradian.errors import InputError
from ultradian.stream.files.eeg.tables.signal_table import read_signals
from ultradian.stream.files.signal import FileSignal, ReadOptions
from ultradian.stream.files.text.shape import TableShape
from ultradian.stream.files.text.table import Table
from ultradian.stream.packets import Data
from ultradian.stream.timing.zones import unix_time

log = logging.getLogger(__name__)

OPENSIGNALS = TableShape(r"\A\W*OpenSignals Text File Format", columns=[])
_TYPES = ("eeg", "eog", "emg", "ecg")  # with which a sensor's name begins, as in EEGBITREV
_ANY_SENSOR = ("raw", "custom")
_SHORTEST_COUNT = 16  # BITalino's counter has four bits


def _devices(table: Table) -> list[dict[str, Any]]:
    """In the order of their columns."""
    described = re.search(r"^\W*?(\{.*\})", table.preamble, re.MULTILINE)
    devices = [dict(device) for device in json.loads(described[1]).values()] if described else []
    if not devices:
        raise InputError(f"{table.path}: its header does not describe a device. Export it again from OpenSignals.")
    return sorted(devices, key=lambda device: device.get("position", 0))


def _channel(sensor: str, number: int, is_converted: bool) -> tuple[str, str]:
    """The heading and the type. The file's own labels, such as A1 and O1, would pass for electrodes."""
    kind = next((kind for kind in _TYPES if sensor.lower().startswith(kind)), None)
    if kind is None:
        return f"{sensor} {number}", "" if sensor.lower().startswith(_ANY_SENSOR) else "aux"
    unit = " (uV)" if is_converted and kind == "eeg" else ""
    return f"{kind.upper()} {number}{unit}", kind


def _start(device: dict[str, Any], options: ReadOptions) -> float:
    """No field is padded, as in `9:39:1.0`."""
    hours, minutes, seconds = map(float, str(device["time"]).split(":"))
    day = datetime.strptime(device["date"], "%Y-%m-%d")
    return unix_time(day + timedelta(hours=hours, minutes=minutes, seconds=seconds), options.zone)


def _warn_of_lost_samples(table: Table) -> None:
    """By the first device's counter. It comes round too soon to tell how many are lost, so no gap can be left."""
    counts = ((line, int(cells[0])) for line, cells in table.rows() if cells[0].isdecimal() and cells[1])
    skips = (
        line
        for (_, before), (line, count) in pairwise(counts)
        if count != before + 1 and (count != 0 or (before + 1) % _SHORTEST_COUNT)
    )
    if first_line := next(skips, None):
        log.warning(
            "%s: its counter shows lost samples in %d place(s), first before line %d. "
            "The rows are joined, so later times are too early.",
            table.path,
            1 + sum(1 for _ in skips),
            first_line,
        )


def read_opensignals(table: Table, name: str, options: ReadOptions) -> FileSignal:
    """Each device has a counter and digital lines, and then its sensors."""
    devices = _devices(table)
    columns: list[tuple[str, str]] = []
    for device in devices:
        sensors = [str(sensor) for sensor in device["sensor"]]
        digital = device["column"][: len(device["column"]) - len(sensors)]
        is_converted = bool(device.get("convertedValues"))
        columns += [(f"Digital {own}", "marker") for own in digital]
        columns += [_channel(sensor, number, is_converted) for number, sensor in enumerate(sensors, 1)]
    if len(columns) != sum(bool(cell.strip()) for cell in table.sample[0][1]):
        raise InputError(f"{table.path}: its rows do not have the columns that its header lists. Export it again.")
    columns += [("", "")] * (len(table.headings) - len(columns))  # a row ends in a tab
    table.rename([heading for heading, _ in columns])
    content = read_signals(table, name, options, types=[kind for _, kind in columns])

    def packets() -> Iterator[Data]:
        yield from content.packets()
        _warn_of_lost_samples(table)

    return replace(content, packets=packets, start=_start(devices[0], options), clock_s=None)
