"""Intan recordings and Open Ephys's binary format, through Neo's lazy readers."""

import logging
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ultradian.errors import InputError
from ultradian.stream.channels import unique_labels
from ultradian.stream.codec import Array
from ultradian.stream.files.eeg.choosing.choice import at_length, choose_channels
from ultradian.stream.files.signal import Channel, FileSignal, ReadOptions
from ultradian.stream.packets import Samples
from ultradian.stream.timing.zones import unix_time

log = logging.getLogger(__name__)

_PIECE_VALUES = 1 << 18
_PEEK_S = 8.0
_PIECES_PER_OPENING = 2
_INTAN_STAMP_BYTES = 4
_INTAN_SAMPLE_BYTES = 2
_OEBIN = "structure.oebin"
_OEBIN_DEPTHS = ("", "*/", "*/*/", "*/*/*/")  # below a recording, an experiment, a record node and a session


class _Place(NamedTuple):
    """Where Neo keeps a channel."""

    stream: int
    column: int


@contextmanager
def _neo(path: Path, name: str) -> Iterator[Any]:
    try:
        from neo import rawio
    except ImportError:
        raise InputError(f"{path}: {name} files are read through Neo. Install it with: pip install neo") from None
    try:
        with warnings.catch_warnings(action="ignore"):
            yield rawio
    except InputError:
        raise
    except Exception as error:  # Neo names few exceptions of its own
        raise InputError(f"{path}: cannot be read as {name}: {str(error)[:200]}. Export it as EDF.") from None


def read_intan(path: Path, options: ReadOptions) -> FileSignal:
    """Only the name of the file, or of its folder, has the start."""
    named = path.resolve().parent.name if path.stem == "info" else path.stem
    start = _start_in(named, r"\d{6}_\d{6}$", "%y%m%d_%H%M%S", options)
    with _neo(path, "Intan") as rawio:

        class Unchecked(rawio.IntanRawIO):  # type: ignore[misc, name-defined]
            """On opening a file, Neo copies the stamps of all its samples to see that none is missing."""

            def get_intan_timestamps(self, *_: object) -> Array:
                return np.empty(0)

        recording = _Recording(lambda: Unchecked(str(path)), path, "Intan")
        if not _has_all_intan_samples(path, recording.reader):
            rawio.IntanRawIO(str(path)).parse_header()  # which says where they are missing
        return recording.signal(start, options)


def _has_all_intan_samples(path: Path, reader: Any) -> bool:
    """The stamps count samples, so the first and the last show whether any is missing."""
    channels = reader.header["signal_channels"]
    streams = reader.header["signal_streams"]
    sizes = [int(reader.get_signal_size(0, 0, stream)) for stream in range(len(streams))]
    count = max(sizes)
    if path.stem == "info":
        path = path.with_name("time.dat")
        first_at = 0
        last_at = (count - 1) * _INTAN_STAMP_BYTES
    else:  # each block has its stamps, and then its samples. A digital port is one word for all its channels
        ids = channels["stream_id"].tolist()
        widths = [1 if "digital" in stream["name"] else ids.count(stream["id"]) for stream in streams]
        data_bytes = count * _INTAN_STAMP_BYTES + int(np.dot(sizes, widths)) * _INTAN_SAMPLE_BYTES
        block_samples = _intan_block_samples(path)
        first_at = path.stat().st_size - data_bytes
        last_block_at = path.stat().st_size - data_bytes * block_samples // count
        last_at = last_block_at + (block_samples - 1) * _INTAN_STAMP_BYTES
    if min(first_at, last_at) < 0:
        return False
    first, last = (np.fromfile(path, "<u4", 1, offset=at) for at in (first_at, last_at))
    return bool(np.array_equal(last - first, [count - 1]))


def _intan_block_samples(path: Path) -> int:
    """They depend on the version, which follows the signature."""
    version = np.fromfile(path, "<i2", 1, offset=4)[0]
    return 60 if path.suffix == ".rhd" and version < 2 else 128


def open_ephys_folder(path: Path) -> Path | None:
    """The folder to open, if `path` is a folder of Open Ephys, or one of its telling files."""
    if path.name == _OEBIN:
        return path.resolve().parent
    if path.name == "continuous.dat":
        return next((folder for folder in path.resolve().parents[:3] if (folder / _OEBIN).is_file()), None)
    return path.resolve() if path.is_dir() and any(any(path.glob(depth + _OEBIN)) for depth in _OEBIN_DEPTHS) else None


def read_open_ephys(path: Path, options: ReadOptions) -> FileSignal:
    folder = open_ephys_folder(path) or path
    with _neo(path, "Open Ephys") as rawio:
        notes = min(
            (file for depth in _OEBIN_DEPTHS for file in folder.glob(f"{depth}sync_messages.txt")), default=None
        )
        stated = notes and re.search(r"Software Time[^:]*1970 UTC\): (\d{13})", notes.read_text("latin-1"))
        start = int(stated[1]) / 1000 if stated else None
        return _Recording(lambda: rawio.OpenEphysBinaryRawIO(str(folder)), path, "Open Ephys").signal(start, options)


def _start_in(text: str, pattern: str, form: str, options: ReadOptions) -> float | None:
    with suppress(ValueError):
        if match := re.search(pattern, text):
            return unix_time(datetime.strptime(match[0], form), options.zone)
    return None


class _Recording:
    """The channels of all of Neo's streams side by side. Its segments are the stretches between pauses."""

    def __init__(self, make_reader: Callable[[], Any], path: Path, name: str) -> None:
        self._make_reader = make_reader
        self._open()
        reader = self.reader
        if reader.block_count() > 1:
            raise InputError(f"{path}: it holds {reader.block_count()} experiments. Give the folder of one.")
        self._path = path
        self._name = name
        streams = reader.header["signal_streams"]
        stream_ids = streams["id"].tolist()
        rows = reader.header["signal_channels"]
        if not len(rows):
            raise InputError(f"{path}: this {name} recording has no continuous signal.")
        self._places: list[_Place] = []
        self._channels: list[Channel] = []
        for label, row in zip(unique_labels(rows["name"].tolist()), rows, strict=True):
            stream = stream_ids.index(row["stream_id"])
            self._places.append(_Place(stream, sum(place.stream == stream for place in self._places)))
            kind = "eeg" if "amplifier channel" in streams["name"][stream] else ""
            rate_hz = float(f"{row['sampling_rate']:.9g}")
            self._channels.append(Channel(label, rate_hz, str(row["units"]).strip() or None, kind))

    def _open(self) -> None:
        """The pages that Neo has mapped stay in memory until its reader is dropped."""
        self.reader = self._make_reader()
        self.reader.parse_header()

    def _size(self, segment: int, channel: int) -> int:
        return int(self.reader.get_signal_size(0, segment, self._places[channel].stream))

    def _read(self, segment: int, channel: int, first: int, stop: int) -> Array:
        """Samples beyond the channel's end are NaN."""
        stream, index = self._places[channel]
        values = np.full(stop - first, np.nan)
        stop = min(stop, self._size(segment, channel))
        if first < stop:
            raw = self.reader.get_analogsignal_chunk(0, segment, first, stop, stream, [index])
            values[: stop - first] = self.reader.rescale_signal_raw_to_float(raw, "float64", stream, [index])[:, 0]
        return values

    def _peek(self, channel: int) -> Array:
        length = int(np.clip(_PEEK_S * self._channels[channel].rate_hz, 1, _PIECE_VALUES))
        first = max(0, self._size(0, channel) - length) // 2
        return self._read(0, channel, first, first + length)

    def _piece(self, segment: int, columns: list[int], roles: tuple[str, ...], first: int, stop: int) -> Array:
        """`first` and `stop` count the lead's samples."""
        rows = []
        for channel, role in zip(columns, roles, strict=True):
            ratio = self._channels[channel].rate_hz / self._channels[columns[0]].rate_hz
            own_first = round(first * ratio)
            own = self._read(segment, channel, own_first, max(own_first + 1, round(stop * ratio)))
            rows.append(at_length(own, stop - first, role))
        return np.column_stack(rows)

    def signal(self, start: float | None, options: ReadOptions) -> FileSignal:
        """`start` is the time of the first sample."""
        columns, layout, available = choose_channels(self._path, self._channels, options, self._peek)
        lead = columns[0]
        segments = range(self.reader.segment_count(0))
        onsets_s = [float(self.reader.get_signal_t_start(0, i, self._places[lead].stream)) for i in segments]
        zero_s = onsets_s[0]
        step = max(1, _PIECE_VALUES // len(self._channels))

        def packets() -> Iterator[Samples]:
            due_s = 0.0
            for segment in segments:
                size = self._size(segment, lead)
                if onsets_s[segment] - zero_s < due_s - 1:
                    log.warning("%s: the clock starts anew in part %d, which is joined on.", self._path, segment + 1)
                due_s = max(due_s, onsets_s[segment] - zero_s)
                for first in range(0, size, step):
                    with _neo(self._path, self._name):
                        if first and first // step % _PIECES_PER_OPENING == 0:
                            self._open()
                        values = self._piece(segment, columns, layout.roles, first, min(first + step, size))
                    yield Samples("eeg", due_s + first / layout.rate_hz, layout, values)
                due_s += size / layout.rate_hz

        return FileSignal(self._name, "eeg", start, packets, layout, available=available)
