"""The files that MNE reads, and any recording that it holds as a Raw."""

import logging
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
lazy import mne

from ultradian.errors import InputError
from ultradian.stream.channels import unique_labels
from ultradian.stream.codec import Array
from ultradian.stream.files.eeg.choosing.choice import choose_channels, peek_spans
from ultradian.stream.files.signal import Channel, FileSignal, ReadOptions
from ultradian.stream.files.text.lines import first_bytes, read_lines
from ultradian.stream.packets import MAX_CHANNELS, Samples
from ultradian.stream.timing.zones import unix_time

log = logging.getLogger(__name__)

# MNE's function for each format. Its `read_raw` chooses by the name's ending.
_READERS = {
    "FIF": "read_raw_fif",
    "BrainVision": "read_raw_brainvision",
    "EEGLAB": "read_raw_eeglab",
    "GDF": "read_raw_gdf",
    "Nihon Kohden": "read_raw_nihon",
    "Persyst": "read_raw_persyst",
    "Nicolet": "read_raw_nicolet",
    "Curry": "read_raw_curry",
    "EGI": "read_raw_egi",
    "Blackrock": "read_raw_nsx",
}
SEAMS = ("EDGE boundary", "BAD boundary")  # MNE's marks where it has joined two recordings
_IN_UTC = ("FIF", "Blackrock", "Neuroelectrics", "MEF")
_PIECE_VALUES = 1 << 18
_LARGEST_LOADED_MB = 100
_IN_VOLTS = ("eeg", "ecog", "seeg", "dbs", "emg", "eog", "ecg")
_NEW_SEGMENT = re.compile(r"Mk\d+=New Segment,[^,]*,(\d+),\d*,-?\d*,([12]\d{19})")

# Of some channels, from one sample up to another: a row for each, in volts
type ReadSamples = Callable[[list[int], int, int], Array]


def read_brainvision(path: Path, options: ReadOptions) -> FileSignal:
    """`path` is any of its three files. Where the recording was paused, the markers say for how long."""
    path = path.with_suffix(".vhdr") if path.suffix in (".eeg", ".dat", ".vmrk") else path
    header = dict(re.findall(rb"(?mi)^\s*(NumberOfChannels|MarkerFile)\s*[=:]\s*(.*?)\s*$", first_bytes(path, 1 << 20)))
    for key, value in header.items():
        if key.lower() == b"numberofchannels" and int(value) > 16 * MAX_CHANNELS:
            raise ValueError(f"it claims {int(value)} channels")
    markers = path.parent / header.get(b"MarkerFile", b"").decode(errors="replace")
    found = map(_NEW_SEGMENT.match, read_lines(markers) if markers.is_file() else ())
    dated = [(int(match[1]) - 1, datetime.strptime(match[2], "%Y%m%d%H%M%S%f")) for match in found if match]
    pauses = [(first, (moment - dated[0][1]).total_seconds()) for first, moment in dated[1:]]
    # MNE would hold every marker. It is left to look for a marker file that is not where the header says.
    raw = open_raw(path, "BrainVision", overrides={"marker_fname": False} if markers.is_file() else None)
    content = from_raw(raw, path, "BrainVision", options, pauses)
    return replace(content, start=unix_time(dated[0][1], options.zone)) if dated else content


def read_curry(path: Path, options: ReadOptions) -> FileSignal:
    samples = path if path.suffix.lower() == ".cdt" else path.with_suffix(".dat")
    refuse_if_large(samples, "a Curry recording", "In Curry, export it as EDF")
    return read_with_mne("Curry", None, path, options)


def refuse_if_large(path: Path, what: str, remedy: str) -> None:
    """For the formats that MNE loads whole when it opens them."""
    size_mb = path.stat().st_size / 1e6
    if size_mb > _LARGEST_LOADED_MB:
        raise InputError(
            f"{path}: {what} can only be loaded whole, and this one has {size_mb:.0f} MB, where "
            f"{_LARGEST_LOADED_MB} MB is the limit. {remedy}."
        )


def read_with_mne(name: str, header_suffix: str | None, path: Path, options: ReadOptions) -> FileSignal:
    """A format of several files is opened by the one that ends in `header_suffix`."""
    if header_suffix and path.suffix.lower() != header_suffix:
        path = path.with_suffix(header_suffix)
    return from_raw(open_raw(path, name), path, name, options)


def open_raw(path: Path, name: str, stand_in: Path | None = None, **arguments: Any) -> Any:
    """MNE's Raw, with no samples loaded. `stand_in` is opened in place of `path`."""
    arguments |= {"ch_type": "eeg"} if name == "Nicolet" else {}
    try:
        with mne.use_log_level("error"):  # MNE logs to standard output, and not every reader heeds `verbose`
            return getattr(mne.io, _READERS.get(name, "read_raw"))(stand_in or path, **arguments)
    except Exception as error:  # MNE names no exceptions of its own
        raise InputError(
            f"{path}: cannot be read as {name}: {' '.join(str(error).split())[:300].rstrip('.')}. "
            "Check that its other files are beside it, or export it as EDF."
        ) from None


def start_of(raw: Any, path: Path, name: str, options: ReadOptions) -> float | None:
    """MNE calls every start UTC. That is so for a few formats, while most hold the local clock's reading."""
    moment = raw.info["meas_date"]
    if moment is None:
        return None
    suffix = path.suffix.lower()
    if suffix == ".cnt" and not first_bytes(path).startswith((b"RIFF", b"RF64")):
        moment = moment.astimezone()  # MNE has taken the reading for this machine's time
    elif name in _IN_UTC or suffix in (".mff", ".cnt"):
        return float(moment.timestamp() + raw.first_time)
    return unix_time(moment.replace(tzinfo=None), options.zone) + float(raw.first_time)


def channels_of(raw: Any) -> list[Channel]:
    pairs = zip(unique_labels(raw.ch_names), raw.get_channel_types(), strict=True)
    return [Channel(label, float(raw.info["sfreq"]), "V" if kind in _IN_VOLTS else None, kind) for label, kind in pairs]


def warn_of_seam(path: Path, onset_s: float) -> None:
    log.warning("%s: the recording was interrupted at %g s, so later times may be too early.", path, onset_s)


def from_raw(
    raw: Any,
    path: Path,
    name: str,
    options: ReadOptions,
    pauses: Sequence[tuple[int, float]] = (),
    read_samples: ReadSamples | None = None,
) -> FileSignal:
    """`pauses` has the sample at which the recording went on after each, and its time.

    `read_samples` takes the place of MNE's own reading.
    """
    channels = channels_of(raw)
    rate_hz = float(raw.info["sfreq"])

    def read(columns: list[int], first: int, stop: int) -> Array:
        if read_samples:
            return read_samples(columns, first, stop)
        try:
            return raw.get_data(columns, first, stop, verbose="error")
        except Exception as error:
            raise InputError(f"{path}: damaged at {first / rate_hz:g} s: {str(error)[:200]}.") from None

    def peek(column: int) -> Array:
        spans = peek_spans(raw.n_times, rate_hz, _PIECE_VALUES)
        return np.concatenate([read([column], first, stop)[0] for first, stop in spans])

    columns, layout, available = choose_channels(path, channels, options, peek)
    if seams := [note for note in raw.annotations if note["description"] in SEAMS]:
        warn_of_seam(path, seams[0]["onset"] - raw.first_time)
    step = max(1, _PIECE_VALUES // len(channels))
    runs = [(0, 0.0), *sorted(pause for pause in pauses if 0 < pause[0] < raw.n_times), (int(raw.n_times), 0.0)]

    def packets() -> Iterator[Samples]:
        due_s = 0.0
        for (begin, stated_s), (end, _) in pairwise(runs):
            due_s = max(due_s, stated_s)
            for first in range(begin, end, step):
                values = read(columns, first, min(first + step, end))
                yield Samples("eeg", due_s + (first - begin) / rate_hz, layout, values.T)
            due_s += (end - begin) / rate_hz

    return FileSignal(name, "eeg", start_of(raw, path, name, options), packets, layout, available=available)
