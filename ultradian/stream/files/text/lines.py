"""Opening text files however they were saved: gzipped or not, in UTF-8, UTF-16 or a code page, or as .xlsx."""

import codecs
import gzip
import io
import logging
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import BinaryIO, cast

from ultradian.errors import InputError, quoted
from ultradian.stream.files.text.workbook import is_workbook, workbook_lines

_LONGEST_LINE = 100_000
_HEAD_LINES = 400
_MOST_BLANK_LINES = 10_000
_UNSUSPICIOUS_BYTES = 1 << 20
_MOST_GROWTH = 100
_PACKED_PIECE_BYTES = 1 << 13
_SNIFF_BYTES = 1 << 16
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


class _Trickle(io.BufferedReader):
    """Gives little at a time, so that its position shows how much gzip has really unpacked."""

    def read(self, size: int | None = -1, /) -> bytes:
        return super().read(min(size, _PACKED_PIECE_BYTES) if size and size > 0 else size)


class _Unpacked(gzip.GzipFile):
    """Stops at what grows far more than recordings do, before it has cost much time."""

    def read(self, size: int | None = -1) -> bytes:
        return self._checked(super().read(size))

    def read1(self, size: int = -1) -> bytes:
        return self._checked(super().read1(size))

    def _checked(self, content: bytes) -> bytes:
        if self.tell() > max(_UNSUSPICIOUS_BYTES, _MOST_GROWTH * cast(BinaryIO, self.fileobj).tell()):
            raise InputError(
                f"{self.name}: it unpacks to over {_MOST_GROWTH} times its size, as a gzip bomb does. "
                "If it is a real recording, unpack it first."
            )
        return content


@contextmanager
def open_bytes(path: Path) -> Iterator[BinaryIO]:
    """The file's content, unpacked if it is gzipped. Whatever goes wrong in reading is an `InputError`."""
    try:
        with path.open("rb") as file:
            if file.peek(2)[:2] != b"\x1f\x8b":
                yield file
                return
        with _Trickle(io.FileIO(path)) as packed:
            yield cast(BinaryIO, _Unpacked(str(path), fileobj=packed))
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: the gzip data are damaged or cut short ({error}). Copy the file again.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}. Check the path.") from None


def first_bytes(path: Path, count: int = _SNIFF_BYTES) -> bytes:
    with open_bytes(path) as file:
        head = file.read(count)
    if not head:
        raise InputError(f"{path}: the file is empty.")
    return head


def find_encoding(head: bytes) -> str | None:
    """None if this is not text."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
        encoding = "utf-16-le" if odd > even else "utf-16-be"
        # Small 16-bit samples have as many zero bytes, but some of them are 0 altogether, as no letter is.
        return None if "\0" in head.decode(encoding, "ignore").rstrip("\0") else encoding
    if b"\0" in head.rstrip(b"\0") or not head.strip(b"\0"):
        return None
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    bad = text.count("\N{REPLACEMENT CHARACTER}")
    good = len(text) - len(text.encode("ascii", "ignore")) - bad
    return "cp1252" if bad > good else "utf-8"  # a code page's letters seldom happen to be valid UTF-8


def warn_of_doubtful_letters(path: Path) -> None:
    """For files whose words reach the results, as names do. Nothing in a file says which code page it is in."""
    encoding = find_encoding(first_bytes(path))
    for number, line in enumerate(read_lines(path), 1):
        if "\N{REPLACEMENT CHARACTER}" in line or (encoding == "cp1252" and not line.isascii()):
            logging.getLogger(__name__).warning(
                "%s, line %d: this is not UTF-8, and is read as %s. If that is wrong, save the file as UTF-8.",
                *(path, number, quoted(line.strip())),
            )
            return


def is_text(path: Path) -> bool:
    """Whether `read_lines` can read it."""
    head = first_bytes(path)
    return bool(find_encoding(head)) or is_workbook(path, head)


def _pieces(path: Path) -> Iterator[str]:
    """The lines, with a huge one in pieces."""
    head = first_bytes(path)
    if is_workbook(path, head):
        yield from workbook_lines(path)
        return
    encoding = find_encoding(head)
    if encoding is None:
        hint = "Save it as .xlsx or as CSV" if head[:2] in (b"PK", b"\xd0\xcf") else "Check that it is the right file"
        raise InputError(f"{path}: this is not a text file. {hint}.")
    with open_bytes(path) as file:
        text = io.TextIOWrapper(file, encoding, errors="replace")
        while piece := text.readline(_LONGEST_LINE):
            yield piece


def first_lines(path: Path) -> list[str]:
    """Enough to tell a format by. They end with the start of a huge line, such as a whole XML or JSON document."""
    lines = []
    for piece in islice(_pieces(path), _HEAD_LINES):
        lines.append(piece.strip("\x1a\0"))
        if len(piece) >= _LONGEST_LINE:
            break
    return lines


def read_lines(path: Path) -> Iterator[str]:
    """Every line, blank ones too, so that a message can name a line by its number. NUL padding is left out."""
    blanks = 0
    for piece in _pieces(path):
        line = piece.strip("\x1a\0")
        blanks = blanks + 1 if not line or line.isspace() else 0
        if len(line) >= _LONGEST_LINE or blanks > _MOST_BLANK_LINES:
            raise InputError(f"{path}: this is not a table: it has a huge line or a huge blank stretch.")
        if piece[-1] == "\0":
            _warn_of_padding(path)
        if line:
            yield line


@lru_cache(maxsize=16)  # a file is read several times, and once is enough to say it
def _warn_of_padding(path: Path) -> None:
    logging.getLogger(__name__).warning("%s: it ends in zero bytes, as after a crash. They are left out.", path)
