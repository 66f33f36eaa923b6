"""EEGLAB's .set. MNE reads its description, and the samples are streamed from the .set or from its .fdt file."""

import io
import logging
import tempfile
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from importlib.util import find_spec
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
lazy import mne
lazy import scipy.io

from ultradian.errors import InputError
from ultradian.stream.codec import Array
from ultradian.stream.files.eeg.mat_file import HEADER_BYTES, LITTLE_ENDIAN_VERSION_5, Numbers, SetFile, file_reader
from ultradian.stream.files.eeg.mne_raw import from_raw, open_raw, refuse_if_large
from ultradian.stream.files.signal import FileSignal, ReadOptions
from ultradian.stream.files.text.lines import first_bytes
from ultradian.stream.timing.zones import unix_time

log = logging.getLogger(__name__)

_VOLTS_PER_MICROVOLT = 1e-6
_SAVE_AS_VERSION_5 = "In EEGLAB, save it with an .fdt file and not in the format 7.3, or export it as EDF"


def read_eeglab(path: Path, options: ReadOptions) -> FileSignal:
    """`path` is the .set or the .fdt file."""
    path = path if path.suffix.lower() == ".set" else path.with_suffix(".set")
    if not first_bytes(path, HEADER_BYTES).endswith(LITTLE_ENDIAN_VERSION_5):  # MATLAB's format 7.3 is HDF5
        return _read_hdf5(path, options)
    file = SetFile(path)
    with tempfile.TemporaryDirectory(prefix="ultradian-") as folder:
        copy = _write_description(file, Path(folder))
        raw = open_raw(path, "EEGLAB", copy)
        pauses = _removed_stretches(raw, path, copy)
        start = _start(copy, options)
    numbers = file.data if isinstance(file.data, Numbers) else _in_fdt(path, file.data or "")
    width = len(raw.ch_names)
    row_bytes = width * numbers.dtype.itemsize
    if numbers.size != raw.n_times * row_bytes:
        raise InputError(
            f"{path}: it describes {raw.n_times} samples of {width} channels, but {numbers.size / row_bytes:.12g} "
            "are stored. Copy it again, with its .fdt file if it has one."
        )

    def read_samples(columns: list[int], first: int, stop: int) -> Array:
        rows = np.frombuffer(numbers.read(first * row_bytes, (stop - first) * row_bytes), numbers.dtype)
        with np.errstate(invalid="ignore"):
            return rows.reshape(stop - first, width).T[columns].astype(float) * _VOLTS_PER_MICROVOLT

    return replace(from_raw(raw, path, "EEGLAB", options, pauses, read_samples), start=start)


def _read_hdf5(path: Path, options: ReadOptions) -> FileSignal:
    if first_bytes(path).startswith(b"MATLAB 7.3"):
        refuse_if_large(path, "a data set in MATLAB's format 7.3", _SAVE_AS_VERSION_5)
        if find_spec("pymatreader") is None:
            raise InputError(f"{path}: MATLAB's format 7.3 needs pymatreader, which is missing. {_SAVE_AS_VERSION_5}.")
    raw = open_raw(path, "EEGLAB")
    return from_raw(raw, path, "EEGLAB", options, _removed_stretches(raw, path, path))


def _write_description(file: SetFile, folder: Path) -> Path:
    """A data set like the user's, whose samples are said to be in an empty file."""
    (folder / "empty.fdt").touch()
    pointer = io.BytesIO()
    scipy.io.savemat(pointer, {"data": "empty.fdt"})
    copy = folder / "description.set"
    copy.write_bytes(file.header + pointer.getvalue()[HEADER_BYTES:])
    return copy


def _in_fdt(path: Path, stated_name: str) -> Numbers:
    """Files that were renamed together still state their old name."""
    names = (PureWindowsPath(stated_name).name, path.with_suffix(".fdt").name)
    candidates = (path.parent / name for name in names if name.endswith(".fdt"))
    found = next(filter(Path.is_file, candidates), None)
    if found is None:
        raise InputError(f"{path}: its samples are not in it, and {names[1]} is not beside it. Copy both files.")
    return Numbers(np.dtype("<f4"), found.stat().st_size, file_reader(found, 0))


def _start(description: Path, options: ReadOptions) -> float | None:
    """EEGLAB's import of EDF and BDF keeps the start in `etc.T0`, as six numbers."""
    with suppress(LookupError, TypeError, ValueError, OverflowError):
        *whole, second = scipy.io.loadmat(description, variable_names=["etc"], simplify_cells=True)["etc"]["T0"]
        year, month, day, hour, minute = map(int, whole)
        return unix_time(datetime(year, month, day, hour, minute) + timedelta(seconds=float(second)), options.zone)
    return None


def _removed_stretches(raw: Any, path: Path, description: Path) -> list[tuple[int, float]]:
    """EEGLAB marks each cut with a boundary event, whose duration is what was cut out."""
    pauses = []
    removed_s = 0.0
    # The recording's own annotations are cropped to its length.
    for note in mne.read_annotations(description) if "boundary" in raw.annotations.description else ():
        sample = int(np.ceil(note["onset"] * raw.info["sfreq"] - 1e-6))
        if note["description"] != "boundary" or not 0 < sample < raw.n_times:
            continue
        if not note["duration"] > 0:
            log.warning(
                "%s: two stretches are joined at %g s, and it does not say what lay between.", path, note["onset"]
            )
            continue
        removed_s += note["duration"]
        pauses.append((sample, sample / raw.info["sfreq"] + removed_s))
    return pauses
