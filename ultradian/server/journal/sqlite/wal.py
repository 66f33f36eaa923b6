"""SQLite's write-ahead log, read by its published format.

SQLite takes the first bad frame for the end of the log, and drops every later commit without a word.
"""

import struct
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from ultradian.server.journal.sqlite.page_format import PAGE_BYTES
from ultradian.stream.codec import Array

_HEADER_BYTES = 32
_FRAME_HEADER_BYTES = 24
_BIG_ENDIAN_MAGIC = b"\x37\x7f\x06\x83"
_WORD = 1 << 32
_FRAME_HEADER = struct.Struct(">II8s8s")  # page, pages after a commit, salt, checksum
_SUMMED_FRAME_HEADER_BYTES = 8

# Where the log's header has them
_SALT = slice(16, 24)
_CHECKSUM = slice(24, 32)


class _Frame(NamedTuple):
    """One version of one page."""

    page: int
    pages_after: int  # the size of the database if the frame ends a commit, or else 0
    salt: bytes  # changes each time the log starts afresh
    is_sound: bool
    offset: int  # of the page's content


class Log(NamedTuple):
    """What the commits in a log hold."""

    offsets: dict[int, int]  # of the latest sound version of each page
    page_count: int  # of the database, or 0 if there is no commit
    bad_frames: list[int]  # that whole commits follow, by their offsets


@cache
def _weights(words: int) -> Array:
    """SQLite's two running sums come to a weighted sum of the words, with Fibonacci numbers as weights."""
    fibonacci = [0, 1]
    while len(fibonacci) < words + 2:
        fibonacci.append((fibonacci[-1] + fibonacci[-2]) % _WORD)
    first = [fibonacci[words - 1], fibonacci[words], *fibonacci[words - 1 :: -1][:words]]
    second = [fibonacci[words], fibonacci[words + 1], *fibonacci[words:0:-1]]
    return np.array([first, second], np.uint32)


def _checksum(before: bytes, content: bytes, word_type: str) -> bytes:
    """SQLite's checksum of `content`, going on from the checksum `before`."""
    words = np.concatenate([np.frombuffer(before, ">u4"), np.frombuffer(content, word_type)])
    return bytes((_weights(len(content) // 4) @ words).astype(">u4").tobytes())


def _frames(file: BinaryIO, before: bytes, word_type: str) -> Iterator[_Frame]:
    """Each is checked against the sum that the one before it stores, so that one bad frame does not condemn all."""
    size = _FRAME_HEADER_BYTES + PAGE_BYTES
    while True:
        frame = file.read(size)
        if len(frame) < size:
            return
        page, pages_after, salt, stored = _FRAME_HEADER.unpack_from(frame)
        summed = frame[:_SUMMED_FRAME_HEADER_BYTES] + frame[_FRAME_HEADER_BYTES:]
        is_sound = page > 0 and stored == _checksum(before, summed, word_type)
        yield _Frame(page, pages_after, salt, is_sound, file.tell() - PAGE_BYTES)
        before = stored


def read_log(path: Path) -> Log:
    """Unlike SQLite, this goes on past a bad frame if whole commits follow it."""
    try:
        with path.open("rb") as file:
            header = file.read(_HEADER_BYTES).ljust(_HEADER_BYTES, b"\0")
            word_type = ">u4" if header.startswith(_BIG_ENDIAN_MAGIC) else "<u4"
            frames = list(_frames(file, header[_CHECKSUM], word_type))
    except FileNotFoundError:
        return Log({}, 0, [])
    has_header = any(header) and header[_CHECKSUM] == _checksum(bytes(8), header[: _CHECKSUM.start], word_type)
    salt = header[_SALT] if has_header else next((frame.salt for frame in frames if frame.is_sound), None)
    is_good = [frame.is_sound and frame.salt == salt for frame in frames]
    if frames and not has_header:
        is_good[0] = False
    commits = [index for index, frame in enumerate(frames) if frame.pages_after and frame.salt == salt]
    committed = frames[: _committed_frames(commits, is_good)]
    offsets = {}
    bad_frames = []
    for index, frame in enumerate(committed):
        if is_good[index]:
            offsets[frame.page] = frame.offset
        else:
            bad_frames.append(frame.offset)
    page_count = committed[-1].pages_after if committed else 0
    return Log(offsets, page_count, bad_frames)


def _committed_frames(commits: list[int], is_good: list[bool]) -> int:
    """How many frames belong to commits that were completed. `commits` has the index of each one's last frame.

    A power cut can tear the last commit, which nobody was told of. Only damage can tear an earlier one.
    """
    first_bad = is_good.index(False) if False in is_good else len(is_good)
    from_first_bad = [index for index in commits if index >= first_bad]
    is_damaged = any(is_good[index] for index in from_first_bad[1:])
    completed = [index for index in commits if is_good[index] and (is_damaged or index < first_bad)]
    return completed[-1] + 1 if completed else 0


def log_damage(path: Path) -> str | None:
    """What is wrong with the log, if anything. A service may overtake us, so a bad frame must be so twice."""
    bad = read_log(path).bad_frames[:1]
    if bad and read_log(path).bad_frames[:1] == bad:
        return f"{path.name} is broken near byte {bad[0]}, which hides the commits after it"
    return None
