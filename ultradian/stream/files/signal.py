"""What a reader is given, and what it gives back."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from typing import Literal, NamedTuple

from ultradian.stream.packets import Data, Layout

DateOrder = Literal["dmy", "mdy"]


class Channel(NamedTuple):
    """One of a file's channels, whether it is read or not."""

    label: str
    rate_hz: float
    unit: str | None
    type: str = ""  # as the file states it
    fault: str = ""  # why it cannot be read, such as "has no range"
    verdict: str = ""  # what it was taken for and why, for `inspect`


@dataclass(frozen=True)
class ReadOptions:
    """What the user has said about a file."""

    zone: tzinfo = UTC
    eeg_channels: tuple[str, ...] = ()
    emg_channel: str | None = None
    epoch_s: float | None = None
    default_epoch_s: float = 30.0
    stage_codes: Mapping[str, str] = field(default_factory=dict)
    date_order: DateOrder | None = None
    rate_hz: float | None = None
    stream: str | None = None
    eog_channel: str | None = None
    eeg_unit: str | None = None
    accel_unit: str | None = None
    stage_column: str | None = None
    wanted: str | None = None  # "eeg", "stage" or "accel", by the flag under which the file was given


@dataclass(frozen=True)
class FileSignal:
    """`packets` streams the file, with `t` in seconds from `start`, a Unix time that the file may lack.

    A file with times of day but no date has `clock_s`, the seconds after midnight at which it starts.
    """

    format: str
    signal: str
    start: float | None
    packets: Callable[[], Iterator[Data]]
    layout: Layout | None = None
    clock_s: float | None = None
    available: tuple[Channel, ...] = ()  # chosen or not
    notes: tuple[tuple[str, str], ...] = ()  # more headings and texts for `inspect`
    preamble: str = ""  # the lines above its table
