"""SQLite's write-ahead log, read by its published format.

SQLite takes the first bad frame for the end of the log, and drops every later commit without a word.
"""

import struct
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from ultradian.server.integrity.rows import PAGE_BYTES
from ultradian.stream.codec import Array

_HEADER_BYTES = 32
_FRAME_HEADER_BYTES = 24
_BIG_ENDIAN_MAGIC = b"\x37\x7f\x06\x83"
_WORD = 1 << 32


class _Frame(NamedTuple):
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
    words = np.concatenate([np.frombuffer(before, ">u4"), np.frombuffer(content, word_type)])
    return bytes((_weights(len(content) // 4) @ words).astype(">u4").tobytes())


def _frames(file: BinaryIO, before: bytes, word_type: str) -> Iterator[_Frame]:
    """Each is checked against the sum that the one before it stores, so that one bad frame does not condemn all."""
    size = _FRAME_HEADER_BYTES + PAGE_BYTES
    while len(frame := file.read(size)) == size:
        page, pages_after, salt, stored = struct.unpack_from(">II8s8s", frame)
        is_sound = page > 0 and stored == _checksum(before, frame[:8] + frame[_FRAME_HEADER_BYTES:], word_type)
        yield _Frame(page, pages_after, salt, is_sound, file.tell() - PAGE_BYTES)
        before = stored


def read_log(path: Path) -> Log:
    try:
        with path.open("rb") as file:
            header = file.read(_HEADER_BYTES).ljust(_HEADER_BYTES, b"\0")
            word_type = ">u4" if header.startswith(_BIG_ENDIAN_MAGIC) else "<u4"
            frames = list(_frames(file, header[24:], word_type))
    except FileNotFoundError:
        return Log({}, 0, [])
    has_header = any(header) and header[24:] == _checksum(bytes(8), header[:24], word_type)
    salt = header[16:24] if has_header else next((frame.salt for frame in frames if frame.is_sound), None)
    good = [frame.is_sound and frame.salt == salt for frame in frames]
    if frames and not has_header:
        good[0] = False
    commits = [at for at, frame in enumerate(frames) if frame.pages_after and frame.salt == salt]
    first_bad = good.index(False) if False in good else len(frames)
    later = [at for at in commits if at >= first_bad]
    # A power cut can tear the last commit, which nobody was told of. Only damage can tear an earlier one.
    is_damaged = any(good[at] for at in later[1:])
    last = max((at for at in commits if good[at] and (is_damaged or at < first_bad)), default=-1)
    return Log(
        offsets={frames[at].page: frames[at].offset for at in range(last + 1) if good[at]},
        page_count=frames[last].pages_after if last >= 0 else 0,
        bad_frames=[frames[at].offset for at in range(last + 1) if not good[at]],
    )


def log_damage(path: Path) -> str | None:
    """A service may overtake the reader, so a frame counts as bad only if it is so twice."""
    bad = read_log(path).bad_frames[:1]
    if bad and read_log(path).bad_frames[:1] == bad:
        return f"{path.name} is broken near byte {bad[0]}, which hides the commits after it"
    return None
