"""Other senders' JSON on MQTT: Sensor Logger's, and any whose fields the configuration names."""

import json
import math
import re
from collections.abc import Iterator, Sequence
from datetime import datetime
from functools import cache
from itertools import islice, pairwise
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from ultradian.errors import InputError, quoted
from ultradian.stream.channels import Labels, Rate
from ultradian.stream.codec import Array
from ultradian.stream.mqtt.messages import check_size
from ultradian.stream.packets import Counts, Data, Layout, Samples, Scored, check_packet, check_subject
from ultradian.stream.settings import Duration, Frozen
from ultradian.stream.stage_names import parse_stage
from ultradian.stream.units import unit_from_gravity

_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_HOLE_S = 0.25  # between two readings, which then go into separate packets
_PHONE_HZ = 50.0
_MOST_PACKETS = 30_000  # a packet's deduplication key has 15 bits for its position in the message
_LARGEST_ACCELERATION = 1e9  # a reading beyond it counts as missing
_CELL_MARGIN = 1e-3
_SUBJECT_SUFFIXES = {"accelerometer": "", "wrist motion": "-watch"}  # by Sensor Logger's name for the sensor
_XYZ_PATHS = tuple(f"values.{axis}" for axis in "xyz")
_WRIST_PATHS = tuple(f"values.acceleration{axis}" for axis in "XYZ")


class Mapped(NamedTuple):
    """What a message held. `notices` tell of assumptions made in reading it."""

    packets: list[tuple[str, Data]]
    refusals: list[str]
    notices: list[str]


@cache
def _topic_pattern(topic: str) -> re.Pattern[str]:
    """A regular expression with a group for each `+`."""
    levels = ["([^/]*)" if level == "+" else re.escape(level) for level in topic.split("/")]
    return re.compile("/".join(levels))


class JsonMapping(Frozen):
    """Where another sender's JSON keeps its time and its values. A path to a field is written with dots."""

    topic: str = Field(
        pattern=r"^(\+|[^/+#]*)(/(\+|[^/+#]*))*$",
        min_length=1,
        description="The topic to read. A `+` stands for any one level, and the first `+` names the subject.",
    )
    format: Literal["fields", "sensor-logger"] = Field(
        default="fields", description="Whether the message is read by the paths below, or as the Sensor Logger app's."
    )
    subject: str | None = Field(
        default=None,
        description="Whose data these are. Without it: the topic's first `+`, or else Sensor Logger's `deviceId`.",
    )
    sensor: Literal["accelerometer", "wrist motion"] | None = Field(
        default=None,
        description="Read only this sensor of Sensor Logger: the phone's or the watch's. "
        "Without it both are read, and the watch's subject ends in `-watch`.",
    )
    signal: Literal["eeg", "accel", "counts", "stage"] = Field(default="accel", description="What the values are.")
    records: str | None = Field(
        default=None, description="The path to a list of readings. Without it, the message is one reading or a list."
    )
    time: str = Field(default="t", description="The path to a reading's time, which is Unix time or an ISO date.")
    time_unit: Literal["s", "ms", "us", "ns"] = Field(default="s", description="The unit of a Unix time.")
    values: Labels = Field(
        default=(),
        description="The path to each channel's value, or to its list of samples. The paths are the channels' labels.",
    )
    unit: str | None = Field(
        default=None, description="The unit of the samples: `V`, `mV`, `uV` or `nV` for EEG, or `g`, `mg` or `m/s2`."
    )
    rate_hz: Rate | None = Field(
        default=None,
        description="The sampling rate, in Hz. Sensor Logger's readings are averaged to this rate, or else to 50 Hz.",
    )
    duration_s: Duration | None = Field(
        default=None, description="The length of an epoch, in seconds. Counts and stages need it."
    )

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.format == "fields":
            if not self.values or not (self.subject or "+" in self.topic):
                raise ValueError("a mapping needs values, and a subject or a + in its topic that stands for one")
            if self.signal in ("counts", "stage") and not self.duration_s:
                raise ValueError(f"a mapping of {self.signal} needs duration_s")
        return self

    def matches(self, topic: str) -> re.Match[str] | None:
        return _topic_pattern(self.topic).fullmatch(topic)

    def subject_of(self, match: re.Match[str]) -> str:
        """The subject of a message whose topic has matched. Empty if only the payload can tell."""
        return self.subject or next(iter(match.groups()), "")

    def read(self, match: re.Match[str], payload: bytes) -> Mapped:
        """Each subject's packets. Raises `InputError` for a message that does not fit."""
        check_size(len(payload))
        subject = self.subject_of(match)
        notices: list[str] = []
        try:
            message = json.loads(payload)
            if self.format == "sensor-logger":
                packets = self._sensor_logger(message, subject, notices)
            else:
                packets = self._fields(message, subject)
            found = list(islice(packets, _MOST_PACKETS + 1))
        except InputError:
            raise
        except (ValueError, TypeError, LookupError, AttributeError, OverflowError, OSError, RecursionError) as error:
            raise InputError(f"the payload does not fit its mapping: {quoted(error, 160)}.") from None
        for name, packet in found:
            check_subject(name)
            check_packet(packet)
        return Mapped(found, [], notices)

    def _sensor_logger(self, message: Any, subject: str, notices: list[str]) -> Iterator[tuple[str, Data]]:
        """The phone's acceleration, and the watch's as that of another subject."""
        for sensor, suffix in _SUBJECT_SUFFIXES.items():
            readings = [reading for reading in _field(message, "payload") if reading.get("name") == sensor]
            if not readings or self.sensor not in (None, sensor):
                continue
            name = str(subject or message.get("deviceId") or "sensor-logger")
            if not self.sensor:
                name += suffix
            paths = _WRIST_PATHS if "accelerationX" in _field(readings[0], "values") else _XYZ_PATHS
            rows = [[_field(reading, path) for path in paths] for reading in readings]
            times = [_seconds(_field(reading, "time"), "ns") for reading in readings]
            unit = "m/s2" if sensor == "accelerometer" else (_watch_unit(readings, rows) or self.unit)
            if unit is None:
                notices.append(
                    f"the watch of {quoted(name)} sends no gravity to tell its unit by, so it is taken as g. "
                    'With "Standardise Units & Frames" on, set unit = "m/s2" in its mapping.'
                )
            layout = Layout(self.rate_hz or _PHONE_HZ, ("x", "y", "z"), (unit or "g",) * 3)
            for stamps, values in _stretches(times, rows):
                t, resampled = _on_grid(stamps, values, layout.rate_hz)
                if len(resampled):
                    yield name, Samples("accel", t, layout, resampled)

    def _fields(self, message: Any, subject: str) -> Iterator[tuple[str, Data]]:
        """The packets at this mapping's own paths."""
        found = _field(message, self.records) if self.records else message
        readings = found if isinstance(found, list) else [found]
        times = [_seconds(_field(reading, self.time), self.time_unit) for reading in readings]
        rows = [[_field(reading, path) for path in self.values] for reading in readings]
        if self.signal == "eeg" or self.signal == "accel":
            layout = Layout(self.rate_hz or 0.0, self.values, (self.unit,) * len(self.values))
            for t, values in _sample_blocks(times, rows):
                yield subject, Samples(self.signal, t, layout, values)
        else:
            for t, row in zip(times, rows, strict=True):
                yield subject, self._epoch(t, row[0])

    def _epoch(self, t: float, value: Any) -> Scored | Counts:
        duration_s = self.duration_s or 0.0
        if self.signal == "stage":
            return Scored(t, duration_s, parse_stage("?" if value is None else str(value)))
        count = math.nan if value is None else float(value)
        return Counts(t, duration_s, count if math.isfinite(count) else None)


BUILT_IN = (JsonMapping(topic="sensor-logger", format="sensor-logger"),)


def read_mapped(mappings: Sequence[JsonMapping], topic: str, payload: bytes) -> Mapped | None:
    """None if no mapping has this topic. A message may hold several signals: each takes its first mapping."""
    result = Mapped([], [], [])
    taken = set()
    for mapping in mappings:
        match = mapping.matches(topic)
        if not match or (mapping.signal, mapping.sensor) in taken:
            continue
        taken.add((mapping.signal, mapping.sensor))
        try:
            part = mapping.read(match, payload)
        except InputError as error:
            result.refusals.append(str(error))
        else:
            result.packets.extend(part.packets)
            result.notices.extend(part.notices)
    if len(result.packets) > _MOST_PACKETS:
        return Mapped([], [f"the message holds over {_MOST_PACKETS} separate readings. Send fewer at a time."], [])
    return result if taken else None


def _watch_unit(readings: list[Any], rows: list[Any]) -> str | None:
    """The watch sends g, or m/s² if the app standardises units, and its gravity vector is in the same unit."""
    gravity = [[reading["values"].get(f"gravity{axis}") for axis in "XYZ"] for reading in readings]
    with np.errstate(over="ignore"):
        unit = unit_from_gravity(np.array(gravity, float).T)
        if unit:
            return unit
        # Acceleration itself tells only m/s²: a wrist can keep up 1 m/s², but never 9.8 g.
        return "m/s2" if unit_from_gravity(np.array(rows, float).T) == "m/s2" else None


def _seconds(stamp: Any, unit: str) -> float:
    """Unix time from an ISO date, or from a number of `unit`, which may be written as text."""
    if isinstance(stamp, str) and not re.fullmatch(r"[0-9]+(\.[0-9]*)?", stamp):
        return datetime.fromisoformat(stamp).timestamp()
    if isinstance(stamp, bool) or not isinstance(stamp, int | float | str) or not math.isfinite(float(stamp)):
        raise InputError(f"{quoted(stamp)} is not a time. Send Unix time or an ISO date.")
    return float(stamp) / _PER_SECOND[unit]


def _field(node: Any, path: str) -> Any:
    """What a dotted path leads to in decoded JSON."""
    for key in path.split("."):
        try:
            node = node[int(key)] if isinstance(node, list) else node[key]
        except LookupError, TypeError, ValueError:
            raise InputError(f"the payload has no field {quoted(path)}.") from None
    return node


def _sample_blocks(times: list[float], rows: list[Any]) -> list[tuple[float, Array]]:
    """The time of each packet's first sample, and its samples. A reading is one sample, or a list for each channel."""
    if rows and isinstance(rows[0][0], list):
        blocks = [(t, np.array(row, float).T) for t, row in zip(times, rows, strict=True)]
    else:
        blocks = [(float(stamps[0]), values) for stamps, values in _stretches(times, rows)]
    if any(values.ndim != 2 for _, values in blocks):
        raise InputError("each path in values must lead to a number, or to a list of one channel's samples.")
    return blocks


def _stretches(times: list[float], rows: list[Any]) -> Iterator[tuple[Array, Array]]:
    """The stamps and rows in order of time, cut at their holes."""
    if times:
        order = np.argsort(times, kind="stable")
        stamps = np.array(times)[order]
        values = np.array(rows, float)[order]
        after_holes = np.flatnonzero(np.diff(stamps) > _HOLE_S) + 1
        for start, stop in pairwise([0, *after_holes, len(stamps)]):
            yield stamps[start:stop], values[start:stop]


def _on_grid(stamps: Array, values: Array, rate_hz: float) -> tuple[float, Array]:
    """A phone's rate changes with its load, so its readings are averaged into cells of even length.

    The cells are fixed in Unix time, so that those of consecutive messages join. Returns the first one's time too.
    """
    if values.ndim != 2:
        raise InputError("a reading's x, y and z must be numbers.")
    origin = math.floor(stamps[0] * rate_hz)
    positions = (stamps - origin / rate_hz) * rate_hz  # in cells, from the origin

    # A reading stands for the time from halfway to the one before it until halfway to the next.
    span = positions[-1] - positions[0]
    half_step = span / (len(positions) - 1) / 2 if span > 0 else 0.5
    midpoints = (positions[1:] + positions[:-1]) / 2
    edges = np.r_[positions[0] - half_step, midpoints, positions[-1] + half_step]

    # The margin keeps rounding from giving a cell to both messages or neither, when their border is its centre.
    cells = np.arange(math.ceil(edges[0] - _CELL_MARGIN), math.ceil(edges[-1] - _CELL_MARGIN))
    if not len(cells):
        return 0.0, values[:0]
    borders = np.clip(np.r_[cells - 0.5, cells[-1] + 0.5], edges[0], edges[-1])

    def cell_means(column: Array) -> Array:
        area = np.r_[0.0, np.cumsum(column * np.diff(edges))]
        return np.asarray(np.diff(np.interp(borders, edges, area)) / np.diff(borders))

    is_missing = ~(np.abs(values) < _LARGEST_ACCELERATION).all(axis=1)
    resampled = np.column_stack([cell_means(np.where(is_missing, 0.0, column)) for column in values.T])
    resampled[cell_means(np.asarray(is_missing)) > 0] = np.nan
    return (origin + int(cells[0])) / rate_hz, resampled
