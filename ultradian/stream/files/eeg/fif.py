"""FIF: a chain of tags, of which most are buffers of samples.

MNE indexes every buffer when it opens a file. So it is given a copy with only the first, to read all else from.
"""

import logging
import struct
import tempfile
from collections.abc import Iterator
from itertools import groupby, islice
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ultradian.errors import InputError
from ultradian.stream.codec import Array
from ultradian.stream.files.eeg.choosing.choice import PEEK_PLACES, PEEK_S, choose_channels
from ultradian.stream.files.eeg.mne_raw import SEAMS, channels_of, open_raw, start_of, warn_of_seam
from ultradian.stream.files.signal import FileSignal, ReadOptions
from ultradian.stream.files.text.lines import open_bytes
from ultradian.stream.packets import Samples

log = logging.getLogger(__name__)

_TAG_HEAD = struct.Struct(">iiii")  # kind, type, size, and where the next is: 0 for straight after, -1 for nowhere
_LARGEST_TAG = 1 << 28
# Kinds of tag
_DIRECTORY_POINTER = 101
_DIRECTORY = 102
_BLOCK_START = 104
_BLOCK_END = 105
_NOTHING = 108
_FILE_ROLE = 115
_FILE_NUMBER = 117
_FILE_NAME = 118
_DESCRIPTIONS = 206
_BUFFER = 300
_SKIP = 301  # so many buffers were not recorded
_ONSETS = 3568
_ANNOTATIONS_BLOCK = 3810
_ONSET = struct.Struct(">f")
_ROLE_NEXT_FILE = 2
_SAMPLE_TYPES = {2: ">i2", 3: ">i4", 4: ">f4", 5: ">f8", 16: ">i2"}
_PIECE_VALUES = 1 << 16
_PIECE_BYTES = 1 << 16


class _Tag(NamedTuple):
    kind: int
    type: int
    size: int


class _Buffer(NamedTuple):
    """`first` counts samples from the recording's first, with those that were skipped."""

    first: int
    steps: Array


def _tags(file: BinaryIO) -> Iterator[_Tag]:
    """While a tag is being looked at, the file stands at its content."""
    at = 0
    while at >= 0 and file.seek(at) == at and len(head := file.read(_TAG_HEAD.size)) == _TAG_HEAD.size:
        kind, content_type, size, following = _TAG_HEAD.unpack(head)
        if not 0 <= size <= _LARGEST_TAG or 0 < following < at + _TAG_HEAD.size + size:
            raise ValueError(f"the tag at byte {at} has an impossible size or successor")
        yield _Tag(kind, content_type, size)
        at = following or at + _TAG_HEAD.size + size


def _integer(content: bytes) -> int:
    return int.from_bytes(content, signed=True)


def _first_seam(file: BinaryIO, size: int) -> int | None:
    """Its place in a list of names, which has colons between them."""
    passed = 0
    rest = ""
    for done in range(0, size, _PIECE_BYTES):
        text = rest + file.read(min(_PIECE_BYTES, size - done)).decode("latin-1")
        names = text.split(":")
        rest = names.pop()[-_PIECE_BYTES:] if done + _PIECE_BYTES < size else ""
        if places := [names.index(seam) for seam in SEAMS if seam in names]:
            return passed + min(places)
        passed += len(names)
    return None


class _Part:
    """One file of a recording, which may be split over several."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.buffer_count = 0
        self.next_path: Path | None = None
        self.header = bytearray()  # a FIF file with only the first buffer, which names no other file
        self.seam_s: float | None = None  # where MNE has joined two recordings
        self._role = 0
        self._is_in_annotations = False
        self._onsets_at = 0
        with open_bytes(path) as file:
            for tag in _tags(file):
                self._note(tag, file)
        self.header += _TAG_HEAD.pack(_NOTHING, 0, 0, -1)

    def _note(self, tag: _Tag, file: BinaryIO) -> None:
        self.buffer_count += tag.kind == _BUFFER
        is_later_data = self.buffer_count > 1 if tag.kind == _BUFFER else tag.kind == _SKIP and self.buffer_count
        if is_later_data or tag.kind == _DIRECTORY:
            return
        if self._is_in_annotations:
            self._is_in_annotations = tag.kind != _BLOCK_END
            self._note_annotations(tag, file)
            return
        content = file.read(tag.size)
        if tag.kind == _BLOCK_START and _integer(content) == _ANNOTATIONS_BLOCK:
            self._is_in_annotations = True
            return
        if tag.kind in (_BLOCK_START, _BLOCK_END, _FILE_ROLE):
            self._role = _integer(content) if tag.kind == _FILE_ROLE else 0
        if tag.kind == _DIRECTORY_POINTER:
            content = (-1).to_bytes(4, signed=True)
        if tag.kind not in (_FILE_NAME, _FILE_NUMBER):
            self.header += _TAG_HEAD.pack(tag.kind, tag.type, len(content), 0) + content
        elif self._role == _ROLE_NEXT_FILE and tag.kind == _FILE_NAME:
            self.next_path = self.path.with_name(Path(content.decode("latin-1")).name)
        elif self._role == _ROLE_NEXT_FILE and self.next_path is None:
            number = _integer(content)
            stem, dot, ending = self.path.name.partition(".")
            self.next_path = self.path.with_name(f"{stem.removesuffix(f'-{number - 1}')}-{number}{dot}{ending}")

    def _note_annotations(self, tag: _Tag, file: BinaryIO) -> None:
        """They are as many as the recording is long, and only the first seam matters."""
        if tag.kind == _ONSETS:
            self._onsets_at = file.tell()
        elif tag.kind == _DESCRIPTIONS and (number := _first_seam(file, tag.size)) is not None:
            file.seek(self._onsets_at + number * _ONSET.size)
            (self.seam_s,) = _ONSET.unpack(file.read(_ONSET.size))

    def open(self) -> Any:
        """MNE's Raw of the header."""
        with tempfile.TemporaryDirectory(prefix="ultradian-") as folder:
            copy = Path(folder, "header_raw.fif")
            copy.write_bytes(self.header)
            return open_raw(self.path, "FIF", copy)


def _parts(path: Path) -> list[_Part]:
    parts = [_Part(path)]
    while following := parts[-1].next_path:
        if not following.is_file() or following in (part.path for part in parts):
            raise InputError(f"{path}: it goes on in {following.name}, which is not beside it. Copy all its parts.")
        parts.append(_Part(following))
    return parts


class _Buffers:
    """Streams the buffers of all parts."""

    def __init__(self, parts: list[_Part], width: int) -> None:
        self._parts = parts
        self._width = width
        self._has_warned = False
        self.count = sum(part.buffer_count for part in parts)

    def read(self, every: int = 1, in_a_row: int = 1) -> Iterator[_Buffer]:
        """Of `every` so many buffers, the first few."""
        number = 0
        first = 0
        for part in self._parts:
            skipped = 0
            with open_bytes(part.path) as file:
                for tag in _tags(file):
                    if tag.kind == _SKIP and number:  # MNE has added a skip at the very start to the start
                        skipped = max(0, _integer(file.read(tag.size)))
                    if tag.kind != _BUFFER:
                        continue
                    if tag.type not in _SAMPLE_TYPES:
                        raise ValueError("its samples are not real numbers")
                    dtype = np.dtype(_SAMPLE_TYPES[tag.type])
                    length = tag.size // (dtype.itemsize * self._width)
                    first += skipped * length
                    if number % every < in_a_row:
                        content = file.read(tag.size)
                        if len(content) < tag.size:
                            self._warn_of_cut(part.path)
                            return
                        yield _Buffer(first, np.frombuffer(content, dtype).reshape(length, self._width))
                    skipped = 0
                    first += length
                    number += 1

    def _warn_of_cut(self, path: Path) -> None:
        if not self._has_warned:
            log.warning("%s: it is cut short. Reading the whole buffers.", path)
        self._has_warned = True


def _runs(buffers: Iterator[_Buffer]) -> Iterator[Iterator[_Buffer]]:
    """Buffers with no skip among them, in groups of a bounded size."""
    done = 0

    def group_of(buffer: _Buffer) -> tuple[int, int]:
        nonlocal done
        group = (buffer.first - done, done * buffer.steps.shape[1] // _PIECE_VALUES)
        done += len(buffer.steps)
        return group

    return (run for _, run in groupby(buffers, group_of))


def read_fif(path: Path, options: ReadOptions) -> FileSignal:
    """What was skipped during acquisition becomes a gap."""
    parts = _parts(path)
    raw = parts[0].open()
    channels = channels_of(raw)
    rate_hz = float(raw.info["sfreq"])
    gains = np.array([channel["range"] * channel["cal"] for channel in raw.info["chs"]])
    buffers = _Buffers(parts, len(channels))

    def scaled(steps: Array, columns: list[int]) -> Array:
        with np.errstate(invalid="ignore", over="ignore"):
            return steps[:, columns] * gains[columns]

    def peek(column: int) -> Array:
        in_a_row = int(np.clip(PEEK_S * rate_hz / max(1, raw.n_times), 1, _PIECE_VALUES))
        found = buffers.read(max(1, buffers.count // PEEK_PLACES), in_a_row)
        pieces = (scaled(buffer.steps, [column])[:, 0] for buffer in islice(found, PEEK_PLACES * in_a_row))
        return np.concatenate([np.empty(0), *pieces])

    columns, layout, available = choose_channels(path, channels, options, peek)
    if (seam_s := parts[0].seam_s) is not None:
        warn_of_seam(path, seam_s - (raw.first_time if raw.info["meas_date"] else 0.0))

    def packets() -> Iterator[Samples]:
        for run in map(list, _runs(buffers.read())):
            values = np.concatenate([scaled(buffer.steps, columns) for buffer in run])
            yield Samples("eeg", run[0].first / rate_hz, layout, values)

    return FileSignal("FIF", "eeg", start_of(raw, path, "FIF", options), packets, layout, available=available)
